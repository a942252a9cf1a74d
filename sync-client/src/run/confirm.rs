//! `--confirm`: no round of a run does more than the user has seen.

use super::decide::Decision;
use super::ends::Ends;
use super::report;
use state::{Action, Effect, Problem, RelPath, Side};
use std::collections::BTreeMap;

/// What an action does to what is there.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Harm {
    None,
    Replaces,
    /// With the number of files.
    Deletes(u64),
}

fn harm(action: &Action) -> Harm {
    match &action.effect {
        Effect::Delete { old } => Harm::Deletes(old.totals().files),
        Effect::Write { old: Some(old), .. } if old.is_folder() => Harm::Deletes(old.totals().files),
        Effect::Write { old: Some(_), .. } => Harm::Replaces,
        Effect::Write { old: None, .. } | Effect::Adjust { .. } => Harm::None,
    }
}

/// The actions that the user has agreed to, and whether each stands for all below its path.
#[derive(Default)]
pub(super) struct Confirmed(BTreeMap<(Side, RelPath), (Harm, bool)>);

impl Confirmed {
    fn covers(&self, action: &Action) -> bool {
        let path = action.path();
        path.lineage().any(|above| {
            let Some(&(shown, is_whole)) = self.0.get(&(action.side(), above.clone())) else { return false };
            let is_no_worse = match (harm(action), shown) {
                (Harm::Deletes(now), Harm::Deletes(then)) => now <= then,
                (Harm::None, Harm::Deletes(_)) => above == path,
                (Harm::None, _) => true,
                (now, then) => now == then,
            };
            is_no_worse && (above == path || is_whole)
        })
    }

    /// Asks, if the job says to and `decision` holds anything new. Ends the job on a no.
    pub(super) async fn obtain(&mut self, ends: &mut Ends<'_>, decision: &Decision) -> Result<(), Problem> {
        let shown = || decision.plan.actions.iter().filter(|action| !action.is_silent());
        if !ends.job.confirm || shown().all(|action| self.covers(action)) {
            return Ok(());
        }
        let unchanged = if self.0.is_empty() { "nothing was changed" } else { "nothing more was changed" };
        ends.confirm(unchanged, |ui| report::changes(ui, decision, None)).await?;
        for action in shown() {
            let is_whole = !matches!(action.effect, Effect::Adjust { .. });
            self.0.insert((action.side(), action.path()), (harm(action), is_whole));
        }
        Ok(())
    }
}

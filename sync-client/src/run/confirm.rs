//! Asking before a plan is carried out: for a first sync, and with `--confirm`, under which no round
//! of a run does more than the user has seen.

use super::base::Base;
use super::decide::Decision;
use super::ends::Ends;
use super::report;
use super::survey::Survey;
use crate::event::Question;
use crate::event::ui::Ui;
use state::text::count;
use state::{Action, Cause, Effect, Entry, Problem, RelPath, Side};
use std::collections::BTreeMap;

/// Whether the run would mix two folders that may have nothing to do with each other, and someone is
/// there to be asked. `--undo` could not part them again, as it removes nothing that a sync added.
pub(super) fn is_risky_first_sync(
    Ends { job, ui, .. }: &Ends<'_>,
    base: &Base,
    survey: &Survey,
    decision: &Decision,
) -> bool {
    let is_asked_for = job.scope.merge || job.scope.dry_run || job.confirm;
    // What lies outside `--only` counts, since the next whole run will not ask.
    let holds_files = |tree: &Entry| tree.totals().files + tree.totals().skipped > 0;
    !base.is_trusted()
        && !is_asked_for
        && survey.trees.0.iter().all(holds_files)
        && decision.changes_something()
        && ui.checks_first_sync()
}

/// Shows the plan of a first sync, and ends the job unless the user agrees.
pub(super) async fn first_sync(ends: &mut Ends<'_>, decision: &Decision) -> Result<(), Problem> {
    let show = |ui: &Ui| {
        report::changes(ui, decision, None);
        report::conflicts(ui, decision);
        let replaced = decision.plan.actions.iter().filter(|action| harm(action) == Harm::Replaces).count();
        if replaced > 0 {
            ui.alert(&format!(
                "this replaces {} with the other side's version",
                count(replaced as u64, "file")
            ));
        }
    };
    if ends.ui.propose(show, |planned| Question::FirstSync(planned)).await {
        return Ok(());
    }
    ends.close().await?;
    Err(Problem::new(Cause::Stopped, "not confirmed; nothing was changed"))
}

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

/// What `decision` does before its plan, and to properties.
fn prelude(decision: &Decision) -> impl Iterator<Item = ((Side, RelPath), Harm)> {
    Side::BOTH
        .into_iter()
        .flat_map(|side| {
            let moves = decision.renames.steps[side].iter().map(|step| (step.path(), Harm::None));
            let merges = decision.merging.merges.iter().map(|merged| (&merged.path, Harm::Replaces));
            moves.chain(merges).map(move |(path, harm)| ((side, path.clone()), harm))
        })
        .chain(decision.properties.adjusted().map(|(side, path)| ((side, path.clone()), Harm::None)))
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
        let is_seen = |(place, harm): ((Side, RelPath), Harm)| {
            self.0.get(&place).is_some_and(|seen| seen.0 == harm || harm == Harm::None)
        };
        if !ends.job.confirm || (shown().all(|action| self.covers(action)) && prelude(decision).all(is_seen))
        {
            return Ok(());
        }
        let unchanged = if self.0.is_empty() { "nothing was changed" } else { "nothing more was changed" };
        ends.confirm(unchanged, |ui| report::changes(ui, decision, None)).await?;
        self.0.extend(prelude(decision).map(|(place, harm)| (place, (harm, false))));
        for action in shown() {
            let is_whole = !matches!(action.effect, Effect::Adjust { .. });
            self.0.insert((action.side(), action.path()), (harm(action), is_whole));
        }
        Ok(())
    }
}

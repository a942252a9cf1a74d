//! Giving new folders and links the times of their originals, once nothing more is put into them.
//! The times are never compared, so no scan has to keep them.

use super::base::Base;
use super::decide::Decision;
use super::ends::Ends;
use crate::peer::exchange::Outcome;
use state::ledger::{Notes, escape, unescape};
use state::{Action, Cause, Effect, Entry, Problem, RelPath, Side, Source, Time};
use std::collections::BTreeSet;

/// So many are asked for at once, which bounds the memory.
const BATCH: usize = 8192;
/// The reminders of what is [`Undated`], and the most of them.
const TOPIC: &str = "undated:";
const MAX_NOTED: usize = 20_000;

/// Each of `paths` with the time of its source on the side `holder`, where that is known.
pub(crate) async fn read(
    ends: &mut Ends<'_>,
    holder: Side,
    paths: Vec<RelPath>,
    sources: &[Source],
) -> Result<Vec<(RelPath, Time)>, Problem> {
    let times = match holder {
        _ if paths.is_empty() => Vec::new(),
        Side::Local => ends.local.times(sources).await,
        Side::Remote => ends.remote.times(sources).await?,
    };
    Ok(paths.into_iter().zip(times).filter_map(|(path, time)| Some((path, time?))).collect())
}

/// Gives each path on the side `receiver` the time of its source on the side `holder`.
pub(crate) async fn copy(
    ends: &mut Ends<'_>,
    [holder, receiver]: [Side; 2],
    mut all: impl Iterator<Item = (RelPath, Source)>,
) -> Result<(), Problem> {
    while !turn::stopping() && takes_times(ends, receiver) {
        let (paths, sources): (Vec<_>, Vec<_>) = all.by_ref().take(BATCH).unzip();
        if paths.is_empty() {
            break;
        }
        let times = read(ends, holder, paths, &sources).await?;
        match receiver {
            Side::Local => ends.local.set_times(&times).await,
            Side::Remote => ends.remote.set_times(&times).await?,
        }
    }
    Ok(())
}

/// How the keys of `side` start. The roots of a pair can change places.
fn prefix(base: &Base, side: Side) -> String {
    format!("{side} {} ", base.remote_id)
}

/// The path in `key`, if that is about `side`.
fn top(base: &Base, key: &str, side: Side) -> Option<RelPath> {
    RelPath::parse(&unescape(key.strip_prefix(&prefix(base, side))?)?).ok()
}

/// The tops of the folders and links that a run is about to make, or that an earlier one made
/// without getting to their times.
pub(super) struct Undated {
    earlier: Notes,
    all: Notes,
}

impl Undated {
    /// Comes before the first step, so that the run after an interruption can finish the job.
    pub(super) fn note(ends: &Ends<'_>, base: &mut Base, decision: &Decision) -> Self {
        let earlier = base.reminders.about(TOPIC);
        let mut all = earlier.clone();
        for side in Side::BOTH.into_iter().filter(|&side| takes_times(ends, side)) {
            let room = MAX_NOTED.saturating_sub(all.len());
            let made = writes(decision, side).map(Action::path).chain(followed(decision, side));
            all.extend(made.take(room).map(|top| (prefix(base, side) + &escape(top.bytes()), String::new())));
        }
        base.reminders.set(TOPIC, all.clone());
        Self { earlier, all }
    }

    /// Comes after the last step, and gives all of them their times.
    pub(super) async fn give(
        &self,
        ends: &mut Ends<'_>,
        base: &Base,
        decision: &Decision,
        outcome: &mut Outcome,
    ) -> Result<(), Problem> {
        copy_new(ends, decision, outcome).await?;

        for side in Side::BOTH
            .into_iter()
            .filter(|&side| !self.earlier.is_empty() && ends.job.direction.changes(side))
        {
            let tree = if side == Side::Local { ends.local.tree() } else { outcome.remote.tree() };
            let tops = self.earlier.keys().filter_map(|key| top(base, key, side));
            let entries = tops.filter_map(|top| Some(state::walk(top.clone(), tree.at(&top)?))).flatten();
            let paths = entries.filter(|(_, entry)| entry.file().is_none() && entry.skip().is_none());
            copy(ends, [side.other(), side], paths.map(|(path, _)| (path.clone(), path.into()))).await?;
        }
        Ok(())
    }

    /// Comes after the record, which shows that the other side has got as far.
    pub(super) fn forget(mut self, ends: &Ends<'_>, base: &mut Base, outcome: &Outcome) {
        // What comes into a folder on another try moves its time again.
        let retried = outcome.failures.iter().filter(|failure| {
            failure.reused || matches!(failure.problem.cause, Cause::Changed | Cause::Full)
        });
        let unfinished: BTreeSet<_> = retried.flat_map(|failure| failure.path.lineage()).collect();
        let is_partial = !ends.job.scope.only.is_empty();
        self.all.retain(|key, _| {
            (is_partial && self.earlier.contains_key(key))
                || Side::BOTH
                    .into_iter()
                    .any(|side| top(base, key, side).is_some_and(|top| unfinished.contains(&top)))
        });
        if !turn::stopping() {
            base.reminders.set(TOPIC, self.all);
        }
    }
}

fn takes_times(ends: &Ends<'_>, receiver: Side) -> bool {
    let abilities = ends.remote.abilities();
    receiver == Side::Local || (abilities.takes_times && abilities.writes)
}

/// The actions that make a folder or a link on `side`.
fn writes(decision: &Decision, side: Side) -> impl Iterator<Item = &Action> {
    let actions = decision.plan.actions_of(side);
    actions.filter(|action| matches!(action.effect, Effect::Write { .. }) && action.entry().file().is_none())
}

/// The folders that `side` makes to follow a rename.
fn followed(decision: &Decision, side: Side) -> impl Iterator<Item = RelPath> {
    let made = decision.renames.steps[side].iter().filter(|step| matches!(step, state::Step::Write { .. }));
    made.map(|step| step.path().clone())
}

/// [`copy`] for all that the plan has made.
async fn copy_new(ends: &mut Ends<'_>, decision: &Decision, outcome: &mut Outcome) -> Result<(), Problem> {
    for side in Side::BOTH {
        let after = if side == Side::Local { ends.local.tree() } else { outcome.remote.tree() };
        let moves = &decision.reuse(side).moves;
        let is_made = |(path, entry): &(RelPath, Entry)| {
            let is_there = |now: &Entry| now.same_content(entry) || (now.is_folder() && entry.is_folder());
            entry.file().is_none()
                && after.at(path).is_some_and(is_there)
                && (moves.is_empty() || !path.lineage().any(|above| moves.contains_key(&above)))
        };
        let entries = writes(decision, side).flat_map(|action| state::walk(action.path(), action.entry()));
        let paths = entries.filter(is_made).map(|(path, _)| path).chain(followed(decision, side));
        copy(ends, [side.other(), side], paths.map(|path| (path.clone(), path.into()))).await?;
    }
    Ok(())
}

//! Giving new folders and links the times of their originals, once nothing more is put into them.
//! The times are never compared, so no scan has to keep them.

use super::decide::Decision;
use super::ends::Ends;
use crate::peer::exchange::Outcome;
use state::{Effect, Entry, Problem, RelPath, Side, Source, Time};

/// So many are asked for at once, which bounds the memory.
const BATCH: usize = 8192;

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
    let abilities = ends.remote.abilities();
    while !turn::stopping() && (receiver == Side::Local || abilities.takes_times) {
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

/// [`copy`] for all that the plan has made.
pub(super) async fn copy_new(
    ends: &mut Ends<'_>,
    decision: &Decision,
    outcome: &mut Outcome,
) -> Result<(), Problem> {
    for side in Side::BOTH {
        let after = if side == Side::Local { ends.local.tree() } else { outcome.remote.tree() };
        let moves = &decision.reuse(side).moves;
        let is_made = |(path, entry): &(RelPath, Entry)| {
            let is_there = |now: &Entry| now.same_content(entry) || (now.is_folder() && entry.is_folder());
            entry.file().is_none()
                && after.at(path).is_some_and(is_there)
                && (moves.is_empty() || !path.lineage().any(|above| moves.contains_key(&above)))
        };
        let writes =
            decision.plan.actions_of(side).filter(|action| matches!(action.effect, Effect::Write { .. }));
        let entries = writes
            .filter(|action| action.entry().file().is_none())
            .flat_map(|action| state::walk(action.path(), action.entry()));
        let followed =
            decision.renames.steps[side].iter().filter(|step| matches!(step, state::Step::Write { .. }));
        let paths =
            entries.filter(is_made).map(|(path, _)| path).chain(followed.map(|step| step.path().clone()));
        copy(ends, [side.other(), side], paths.map(|path| (path.clone(), path.into()))).await?;
    }
    Ok(())
}

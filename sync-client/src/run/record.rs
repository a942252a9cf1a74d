//! The last stage of a run: making both sides durable, and only then the base. If either cannot be,
//! the old base stands.

use super::base::Base;
use super::ends::Ends;
use super::properties;
use super::{arrears, intent, lineage};
use crate::job::Task;
use crate::peer::exchange::{Failure, Outcome};
use state::{Plan, Problem, RelPath, Side, Sides};

/// Records all that was done, and closes both roots. `changed` is the run's number, if it is a sync
/// that changed a tree. False if the record failed, which `outcome` then tells.
pub(crate) async fn record(
    ends: &mut Ends<'_>,
    base: &mut Base,
    outcome: &mut Outcome,
    changed: Option<u64>,
) -> Result<bool, Problem> {
    let saved = save(ends, base, outcome, changed, true).await?;
    ends.finish_closing().await?;
    let is_saved = saved.is_ok();
    outcome.failures.extend(saved.err());
    Ok(is_saved)
}

/// Records what was done so far. If that fails, the record at the end will say why.
pub(super) async fn checkpoint(
    ends: &mut Ends<'_>,
    base: &mut Base,
    outcome: &mut Outcome,
    changed: Option<u64>,
) -> Result<(), Problem> {
    save(ends, base, outcome, changed, false).await.map(drop)
}

/// Has the `sources` of `plan` record what their scans found, which renews their marks. False if
/// one could not; the record at the end will say why.
pub(super) async fn record_sources(
    ends: &mut Ends<'_>,
    base: &mut Base,
    plan: &Plan,
    sources: Sides<bool>,
) -> Result<bool, Problem> {
    // A side that only gives is done with this. Under the same generation, the record at the end
    // costs it no second flush.
    let will_change = |side| sources[side] && plan.actions_of(side).next().is_some();
    let generation = match Side::BOTH.into_iter().any(will_change) {
        true => base.fresh_generation(),
        false => base.upcoming_generation(),
    };
    let Some(generation) = generation else { return Ok(false) };
    if sources[Side::Remote] {
        ends.remote.record(Some(generation)).await?;
        turn::pause().await;
    }
    let local = !sources[Side::Local] || ends.local.save(Some((&base.remote_id, generation))).await.is_ok();
    let remote = !sources[Side::Remote] || ends.remote.recorded().await?.is_ok();
    Ok(local && remote)
}

/// The outer error is the connection's.
async fn save(
    ends: &mut Ends<'_>,
    base: &mut Base,
    outcome: &mut Outcome,
    changed: Option<u64>,
    is_last: bool,
) -> Result<Result<(), Failure>, Problem> {
    let trees = Sides([ends.local.tree(), outcome.remote.tree()]);
    properties::note_inherited(base, &trees, &mut outcome.wishes);
    let agreed = state::agree(&base.tree, &trees);
    // A mirror changes a tree and not the base, and still has to use up its run's number.
    let changed = changed.filter(|_| std::mem::take(&mut outcome.has_unrecorded));
    let generation = base.generation_for(&agreed, changed.is_some());
    let traced = if is_last { lineage::traced(ends, base, &trees).await? } else { None };
    ends.remote.record(generation).await?;
    if is_last && traced.is_none() {
        ends.remote.end().await?;
    }
    // The other side flushes while this one does.
    turn::pause().await;
    let local = ends.local.save(generation.map(|generation| (&*base.remote_id, generation))).await;
    let mut taught = lineage::Learned::default();
    if let Some(traced) = traced {
        taught = lineage::teach(ends, base, &traced).await?;
        ends.remote.end().await?;
    }
    let remote = ends.remote.recorded().await?;
    let noted = lineage::noted(ends, taught).await?;
    let on = |side| move |problem| Failure::at(side, RelPath::default(), problem);
    Ok(local.map_err(on(Side::Local)).and(remote.map_err(on(Side::Remote))).and_then(|()| {
        let is_sync = matches!(ends.job.task, Task::Sync);
        let left = ends.meeting.as_ref().map(|meeting| meeting.arrears(&agreed, &trees, is_sync));
        left.iter().for_each(|left| arrears::add(base, left));
        noted.into_iter().for_each(|noted| noted.store(base, generation));
        if let Some(generation) = generation {
            base.save(agreed, generation, changed, |key| intent::is_about_unseen_path(key, &trees))
                .map_err(on(Side::Local))?;
        }
        left.iter().for_each(|left| arrears::store(base, left));
        Ok(())
    }))
}

//! Keeping the text of each file that may have to be merged, while the local side still has it.

use super::bases::Bases;
use super::text::MAX_SIZE;
use super::{fingerprint_of, matches};
use crate::run::base::Base;
use crate::run::ends::Ends;
use state::{Plan, Problem, RelPath, unit};
use std::collections::BTreeSet;

/// Adds the local files that are in sync, or that `plan` brings in sync.
pub(in crate::run) async fn gather(ends: &mut Ends<'_>, base: &Base, plan: &Plan) {
    if !ends.job.merge_text.is_empty()
        && let Err(problem) = add_missing(ends, base, plan).await
    {
        ends.ui.notice(&format!("warning: later edits may not be merged: {problem}"));
    }
}

async fn add_missing(ends: &mut Ends<'_>, base: &Base, plan: &Plan) -> Result<(), Problem> {
    let failed = |error| base.store.problem("keep texts with", error);
    let (mut shelf, mut reader) =
        (Bases::of(base).create(ends.local.algorithm()).map_err(failed)?, ends.local.reader());
    let conflicts = plan.conflicts.iter().map(|conflict| &conflict.path);
    let unsettled: BTreeSet<_> = conflicts.chain(plan.troubles.iter().map(|(_, path, _)| path)).collect();
    let tree = reader.tree().clone();
    for (path, entry) in state::walk(RelPath::default(), &tree).take_while(|_| !turn::stopping()) {
        turn::spend(1).await;
        let is_missing = entry.file().is_some_and(|file| file.size <= MAX_SIZE as u64 && !file.corrupt)
            && !fingerprint_of(&entry).is_some_and(|fingerprint| shelf.has(&fingerprint));
        let is_based = || base.tree.at(&path).is_some_and(|old| old.same_content(&entry));
        if is_missing
            && matches(ends.job, &path)
            && (is_based() || !path.lineage().any(|above| unsettled.contains(&above)))
            && !unit::is_in_unit(&path, [&tree], &ends.job.atomic)
            && let Ok(bytes) = reader.bytes(&path).await
        {
            shelf.add(&bytes).map_err(failed)?;
            turn::spend(50 + bytes.len() as u64 / 100).await;
        }
    }
    Ok(())
}

/// Drops the texts that the base, which has just been recorded, no longer has a use for.
pub(in crate::run) fn tidy(ends: &Ends<'_>, base: &Base) {
    let _ = Bases::of(base).tidy(&base.tree, !ends.job.merge_text.is_empty());
}

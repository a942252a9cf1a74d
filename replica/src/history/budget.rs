//! How much of a history has to go, for its size limit and for the reserve of its disks.

use super::folder::{OVERHEAD, RunFolder};
use super::head::Sizes;
use super::worth::{Candidate, Worth, pair_of};
use crate::disk::{Filesystem, Handle};
use std::collections::{BTreeMap, BTreeSet};

/// Pruning frees this fraction more than it has to, so that the next runs need none.
pub(super) const SLACK: u64 = 16;

/// The size at which pruning stops.
pub(super) fn goal(limit: u64) -> u64 {
    limit - limit / SLACK
}

/// The free room that a history leaves on the disk of `folder`.
pub(super) fn reserve(folder: &Handle) -> u64 {
    folder.capacity().unwrap_or(0) / 10
}

/// How much the history on each device has to give back, for those that have to. One that takes
/// under a tenth of the room that it could leave free is not what fills the disk.
pub(super) fn shortfalls(histories: &[Handle], sizes: &Sizes) -> BTreeMap<u64, u64> {
    let shortfall = |history: &Handle| {
        let (device, Filesystem { free, .. }) = (history.stat().ok()?.device, history.filesystem().ok()?);
        let size = sizes.on(device);
        let spare = size.saturating_sub(free.saturating_add(size) / 10);
        let missing = reserve(history).saturating_sub(free).min(spare);
        (missing > 0).then_some((device, missing.saturating_add(size / SLACK)))
    };
    histories.iter().filter_map(shortfall).collect()
}

/// What does not count towards the limit: sheltered deletions, and last runs of over half the limit.
/// Otherwise one large file would push out all small ones. Also gives the pairs of those runs.
pub(super) fn excused(
    folders: &[RunFolder],
    candidates: &[Candidate],
    limit: u64,
) -> (u64, BTreeSet<String>) {
    let (mut sheltered, mut last_runs) = (0u64, BTreeMap::<_, u64>::new());
    for candidate in candidates {
        let run = &folders[candidate.folder].run;
        let cost = match candidate.worth {
            Worth::Sheltered => &mut sheltered,
            Worth::Undoable => last_runs.entry((pair_of(run), &run.id)).or_default(),
            _ => continue,
        };
        *cost = cost.saturating_add(candidate.cost());
    }
    last_runs.retain(|_, cost| *cost > limit / 2);
    let pairs = last_runs.keys().map(|&(pair, _)| pair.into()).collect();
    (last_runs.into_values().fold(sheltered, u64::saturating_add), pairs)
}

/// The first of `candidates`, as many as free `excess` bytes and make up each disk's shortfall.
pub(super) fn choose(
    folders: &[RunFolder],
    mut candidates: Vec<Candidate>,
    mut excess: u64,
    mut shortfalls: BTreeMap<u64, u64>,
) -> Vec<Candidate> {
    let mut held: Vec<_> = folders.iter().map(|folder| (folder.device(), folder.run.files)).collect();
    candidates.retain(|candidate| {
        let (device, versions) = &mut held[candidate.folder];
        let short = shortfalls.entry(*device).or_default();
        let goes = match candidate.worth {
            Worth::Undoable => false,
            Worth::Sheltered => *short > 0,
            _ => *short > 0 || excess > 0,
        };
        if goes {
            // A run's folder goes with its last version.
            let freed = candidate.cost().saturating_add(if *versions == 1 { OVERHEAD } else { 0 });
            *versions = versions.saturating_sub(1);
            (*short, excess) = (short.saturating_sub(freed), excess.saturating_sub(freed));
        }
        goes
    });
    candidates
}

//! Which versions a history gives up first.

use super::Run;
use super::folder::{OVERHEAD, RunFolder};
use crate::disk::Stat;
use crate::retention::Retention;
use state::{Digest, Entry, RelPath, Time};
use std::cmp::Reverse;
use std::collections::{BTreeMap, HashSet};

pub(super) const DAY: i64 = 24 * 3600;
/// How long a pair that no longer runs keeps its last run, unless the limit is longer.
const LAST_RUN_DAYS: u32 = 365;
/// How many of the last day's huge deletions are kept beyond the size limit.
const SHELTERED_DELETIONS: usize = 2;

/// The least worth comes first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Worth {
    /// It would not fit even if all else went.
    Oversize,
    /// The file still exists, or the history has a later version of it.
    Superseded,
    /// The last version of a deleted file.
    Last,
    /// The same, from a large deletion of the last day.
    RecentlyDeleted,
    /// From one of over half the limit. It goes only if the disk is short.
    Sheltered,
    /// `--undo` needs it. It goes only to make room for a write.
    Undoable,
}

/// One version, or a run that holds none.
pub(super) struct Candidate {
    /// The index of its folder.
    pub folder: usize,
    pub path: Option<RelPath>,
    pub size: u64,
    pub worth: Worth,
}

impl Candidate {
    pub(super) fn cost(&self) -> u64 {
        self.size.saturating_add(OVERHEAD)
    }
}

/// For each folder, whether it is of a pair's last sync, or of a restore since. A restore may have
/// replaced work that was never synchronized.
pub(super) fn undoable(folders: &[RunFolder], limits: Retention, now: Time) -> Vec<bool> {
    let mut last_syncs = BTreeMap::<&str, &str>::new();
    let mut verdicts: Vec<_> = (folders.iter().rev())
        .map(|RunFolder { run, .. }| {
            // Version 1 clients count as one pair. The restores of release 0.1 name none.
            let pair = Run::pair_and_number(&run.id).map(|(pair, _)| pair);
            let is_lapsed = now.seconds - run.time.seconds > i64::from(limits.days.max(LAST_RUN_DAYS)) * DAY;
            if run.id.starts_with(Run::RESTORE) {
                return pair.map_or(last_syncs.is_empty(), |pair| !last_syncs.contains_key(pair))
                    && !is_lapsed;
            }
            let is_newest = last_syncs.values().all(|id| *id == run.id);
            *last_syncs.entry(pair.unwrap_or_default()).or_insert(&run.id) == run.id
                && (is_newest || !is_lapsed)
        })
        .collect();
    verdicts.reverse();
    verdicts
}

/// All that `folders` hold, in the order in which it is given up. `tree` is what exists now.
pub(super) async fn rank(
    folders: &[RunFolder],
    tree: &Entry,
    limits: Retention,
    now: Time,
) -> Vec<Candidate> {
    let undoable = undoable(folders, limits, now);
    let (mut candidates, mut seen) = (Vec::new(), HashSet::new());
    let mut deleted_lately = BTreeMap::<&str, u64>::new();
    for (index, folder) in folders.iter().enumerate().rev() {
        let (first, is_recent) = (candidates.len(), now.seconds - folder.run.time.seconds < DAY);
        let add = |path: RelPath, stat: &Stat| {
            let is_last = seen.insert(Digest::of(path.bytes()).short())
                && tree.at(&path).is_none_or(|now| now.is_folder());
            let worth = if is_last { Worth::Last } else { Worth::Superseded };
            let candidate = Candidate { folder: index, path: Some(path), size: stat.size, worth };
            if is_last && is_recent && !undoable[index] {
                let cost = deleted_lately.entry(&folder.run.id).or_default();
                *cost = cost.saturating_add(candidate.cost());
            }
            candidates.push(candidate);
        };
        folder.each_version(add).await;
        if candidates.len() == first {
            candidates.push(Candidate {
                folder: index,
                path: None,
                size: folder.run.bytes,
                worth: Worth::Superseded,
            });
        }
    }
    let mut huge: Vec<_> = deleted_lately.iter().filter(|(_, cost)| **cost > limits.bytes / 2).collect();
    huge.sort_by_key(|(_, cost)| Reverse(**cost));
    huge.truncate(SHELTERED_DELETIONS);
    for candidate in &mut candidates {
        let id = &*folders[candidate.folder].run.id;
        let deletion = deleted_lately.get(id).filter(|_| candidate.worth == Worth::Last);
        candidate.worth = match deletion {
            _ if undoable[candidate.folder] => Worth::Undoable,
            Some(_) if huge.iter().any(|(huge, _)| **huge == id) => Worth::Sheltered,
            _ if candidate.cost() > limits.bytes => Worth::Oversize,
            Some(&cost) if cost > limits.bytes / 16 => Worth::RecentlyDeleted,
            _ => candidate.worth,
        };
    }
    // Old and large goes before young and small, so that one film does not cost a thousand letters.
    let weight =
        |candidate: &Candidate| candidate.cost().saturating_mul((folders.len() - candidate.folder) as u64);
    candidates.sort_by_key(|candidate| (candidate.worth, Reverse(weight(candidate))));
    candidates
}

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

/// Empty for the runs of version 1 clients, which count as one pair, and for the restores of release 0.1.
pub(super) fn pair_of(run: &Run) -> &str {
    Run::pair_and_number(&run.id).map_or("", |(pair, _)| pair)
}

/// The age of each folder in seconds. None is older than one that came before it, whatever the
/// clock said when it was made.
pub(super) fn ages(folders: &[RunFolder], now: Time) -> Vec<i64> {
    let mut youngest = i64::MAX;
    let age = |folder: &RunFolder| match now.seconds.saturating_sub(folder.run.time.seconds) {
        // A time in the future says nothing about the runs that follow.
        ..0 => 0,
        age => {
            youngest = youngest.min(age);
            youngest
        }
    };
    folders.iter().map(age).collect()
}

/// For each folder, whether it is of a pair's last sync, or of a restore since. A restore may have
/// replaced work that was never synchronized.
pub(super) fn undoable(folders: &[RunFolder], ages: &[i64], limits: Retention) -> Vec<bool> {
    let (mut last_syncs, mut newest) = (BTreeMap::<&str, &str>::new(), None);
    let is_undoable = |(index, &age): (usize, &i64)| {
        let run = &folders[index].run;
        let is_lapsed = age > i64::from(limits.days.max(LAST_RUN_DAYS)) * DAY;
        match pair_of(run) {
            "" if run.id.starts_with(Run::RESTORE) => last_syncs.is_empty() && !is_lapsed,
            pair if run.id.starts_with(Run::RESTORE) => !last_syncs.contains_key(pair) && !is_lapsed,
            pair => {
                let is_newest = *newest.get_or_insert(&run.id) == &run.id;
                *last_syncs.entry(pair).or_insert(&run.id) == run.id && (is_newest || !is_lapsed)
            }
        }
    };
    let mut verdicts: Vec<_> = ages.iter().enumerate().rev().map(is_undoable).collect();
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
    let ages = ages(folders, now);
    let undoable = undoable(folders, &ages, limits);
    let (mut candidates, mut seen) = (Vec::new(), HashSet::new());
    let mut deleted_lately = BTreeMap::<&str, u64>::new();
    for (index, folder) in folders.iter().enumerate().rev() {
        let (first, is_recent) = (candidates.len(), ages[index] < DAY);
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
    for candidate in &mut candidates {
        let id = &*folders[candidate.folder].run.id;
        let deletion = deleted_lately.get(id).filter(|_| candidate.worth == Worth::Last);
        candidate.worth = match deletion {
            _ if undoable[candidate.folder] => Worth::Undoable,
            Some(&cost) if cost > limits.bytes / 2 => Worth::Sheltered,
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

//! The guard against a backup that was restored in place, whose files would pass for edits.
//!
//! What our own runs write goes into the index, so a `--restore` or an `--undo` is never suspected.

use crate::root::guard::Refusal;
use crate::root::index::{self, REWOUND};
use crate::root::{Root, past};
use crate::scope::Scope;
use state::{Entry, Guard, RelPath, Time};
use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

/// So many files that go back to earlier versions at once are taken for a restored backup.
const SEVERAL: usize = 3;
/// In a watch, files that go back this soon after one another count together.
const SAME_RESTORE: Duration = Duration::from_secs(5);

/// A file with other content than the index has, and an earlier time.
pub(super) struct Older {
    pub path: RelPath,
    pub size: u64,
    pub time: Time,
    pub coarse: bool,
}

/// Refuses if several of `older` are versions that the root has held before. Gives whether the
/// user wants them merged instead.
pub(super) fn check(
    root: &Root,
    scope: &Scope,
    index: &Entry,
    mut older: Vec<Older>,
) -> Result<bool, Refusal> {
    let mut recent = root.replica.rollback.borrow_mut();
    if recent.until.map_or(older.is_empty(), |until| turn::now() > until) {
        recent.paths.clear();
    }
    if older.is_empty() || was_rewound_elsewhere(root) {
        return Ok(false);
    }
    let mut past = past::load(root).unwrap_or_default();
    past.sort_unstable();
    older.retain(|file| {
        // A time without a fraction may have been rounded by the backup's own disk or format.
        let (seconds, slack) = (file.time.seconds, if file.coarse || file.time.nanos == 0 { 2 } else { 0 });
        (seconds.saturating_sub(slack)..=seconds.saturating_add(slack))
            .any(|seconds| past.binary_search(&past::key(&file.path, file.size, seconds)).is_ok())
    });
    drop_moved(&mut older, index);
    let Some(example) = older.first() else { return Ok(false) };
    recent.paths.extend(older.iter().map(|file| file.path.clone()));
    let files = recent.paths.len();
    if files < SEVERAL {
        recent.until = Some(turn::now() + SAME_RESTORE);
        return Ok(false);
    }
    recent.until = None;
    if scope.allow_mass_delete || scope.merge {
        return Ok(scope.merge);
    }
    let text = format!(
        "{files} files in {}, such as {}, have gone back to earlier versions with their old times, as after a \
         restore from a backup. Nothing was changed. Run with --merge to keep the other side's work and get \
         conflicts for these, or with --allow-mass-delete to roll the other side back too",
        root.replica.name(),
        example.path
    );
    Err(Refusal::by(Guard::Rollback, text))
}

/// Whether another machine's run has put earlier versions here since our last, as on a carried stick.
fn was_rewound_elsewhere(root: &Root) -> bool {
    let index = root.index.borrow();
    index::rewound_elsewhere(root, index.note("id")).is_some_and(|now| index.note(REWOUND) != Some(&now))
}

/// A version that the index has under another name was moved back, and no backup brought it.
fn drop_moved(older: &mut Vec<Older>, index: &Entry) {
    fn strike(entry: &Entry, unseen: &mut BTreeSet<(u64, Time)>) {
        if let Some(file) = entry.file() {
            unseen.remove(&(file.size, file.time));
        }
        entry.children().iter().for_each(|child| strike(child, unseen));
    }
    if older.is_empty() {
        return;
    }
    // Many files of one size and time are a package's, and one that stayed says nothing of the rest.
    let mut counts = BTreeMap::<_, u32>::new();
    for file in older.iter() {
        *counts.entry((file.size, file.time)).or_default() += 1;
    }
    let mut unseen = counts.keys().copied().collect();
    strike(index, &mut unseen);
    older.retain(|file| {
        unseen.contains(&(file.size, file.time)) || counts[&(file.size, file.time)] >= SEVERAL as u32
    });
}

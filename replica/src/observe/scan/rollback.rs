//! The guard against a backup that was restored in place, whose files would pass for edits.
//!
//! What our own runs write goes into the index, so a `--restore` or an `--undo` is never suspected.

use crate::root::guard::Refusal;
use crate::root::index::{self, REWOUND};
use crate::root::stores::is_quiet;
use crate::root::{Root, past};
use crate::scope::Scope;
use crate::sight::is_out_of_sight;
use state::{Draft, Entry, Guard, Problem, RelPath, Time};
use std::collections::BTreeMap;
use std::time::Duration;

/// So many files that go back to earlier versions at once are taken for a restored backup.
const SEVERAL: usize = 3;
/// In a watch, files that go back this soon after one another count together.
const SAME_RESTORE: Duration = Duration::from_secs(5);
/// How long another run that is changing the root is waited for.
const OTHER_RUN: Duration = Duration::from_secs(3);

/// A file with other content than the index has, and an earlier time.
pub(super) struct Older {
    pub path: RelPath,
    pub size: u64,
    pub time: Time,
    pub coarse: bool,
}

/// Refuses if several of `older` are versions that the root has held before. Gives whether the
/// user wants them merged instead.
pub(super) async fn check(
    root: &Root,
    scope: &Scope,
    index: &Entry,
    tree: &Draft,
    mut older: Vec<Older>,
) -> Result<bool, Refusal> {
    keep_once_held(root, &mut older);
    if !older.is_empty() {
        drop_moved(&mut older, index, tree);
        drop_indexed_meanwhile(root, index, &mut older).await?;
    }
    let mut recent = root.replica.rollback.borrow_mut();
    if recent.until.map_or(older.is_empty(), |until| turn::now() > until) {
        recent.paths.clear();
    }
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

/// Keeps the versions that the root has held before, unless another machine has put such back.
fn keep_once_held(root: &Root, older: &mut Vec<Older>) {
    if older.is_empty() || was_rewound_elsewhere(root) {
        return older.clear();
    }
    let mut past = past::load(root).unwrap_or_default();
    past.sort_unstable();
    older.retain(|file| past::holds(&past, &file.path, file.size, file.time, file.coarse));
}

/// Whether another machine's run has put earlier versions here since our last, as on a carried stick.
fn was_rewound_elsewhere(root: &Root) -> bool {
    let index = root.index.borrow();
    index::rewound_elsewhere(root, index.note("id")).is_some_and(|now| index.note(REWOUND) != Some(&now))
}

/// Another run may be putting these versions back on purpose. Its index says so once it has ended.
async fn drop_indexed_meanwhile(root: &Root, before: &Entry, older: &mut Vec<Older>) -> Result<(), Problem> {
    let deadline = turn::now() + OTHER_RUN;
    while !root.dry_run && !is_quiet(root) && turn::now() < deadline {
        turn::sleep(Duration::from_millis(20)).await;
    }
    let mut index = root.index.borrow_mut();
    index.refresh()?;
    older.retain(|file| {
        let is_news = |now: &&Entry| !before.at(&file.path).is_some_and(|before| before.same(now));
        let indexed = index.tree().at(&file.path).filter(is_news).and_then(|entry| entry.file());
        !indexed.is_some_and(|indexed| {
            indexed.size == file.size && file.time.could_stand_for(indexed.time, file.coarse)
        })
    });
    Ok(())
}

/// A version that has left another name was moved back, and no backup brought it.
fn drop_moved(older: &mut Vec<Older>, index: &Entry, tree: &Draft) {
    let look = |entry: &Entry| entry.file().map(|file| (file.size, file.time));
    let mut departures: BTreeMap<_, usize> = older.iter().map(|file| ((file.size, file.time), 0)).collect();
    for (path, entry) in state::walk(RelPath::default(), index) {
        let Some(count) = look(&entry).and_then(|look| departures.get_mut(&look)) else { continue };
        let is_unseen = is_out_of_sight(&path, |above| tree.get(above));
        *count += usize::from(!is_unseen && tree.get(&path).and_then(look) != look(&entry));
    }
    older.retain(|file| {
        let departure = departures.get_mut(&(file.size, file.time)).filter(|count| **count > 0);
        departure.map(|count| *count -= 1).is_none()
    });
}

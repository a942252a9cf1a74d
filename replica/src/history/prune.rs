//! Giving up versions: at the end of a sync that finds it due, and to make room for a write.

use super::folder::{DOOMED, RunFolder};
use super::head::{Head, Sizes};
use super::worth::{self, Candidate, DAY, Worth};
use super::{budget, limits, list};
use crate::disk::destroy;
use crate::names::ANNEX;
use crate::retention::Retention;
use crate::root::Root;
use crate::root::stores::{drop_partials, is_quiet, stores};
use state::{Cause, Problem, Time};
use std::cell::Cell;
use std::collections::BTreeSet;
use std::rc::Rc;

/// The limit in days is applied this often, in seconds.
const INTERVAL: i64 = 3600;

/// Ends a run: remembers the limits that it stated, applies them if it is a sync, and removes
/// leftovers. After a `complete` run no partial file is of use any more.
pub(crate) async fn tidy(
    root: &Rc<Root>,
    stated: Retention,
    is_sync: bool,
    complete: bool,
) -> Option<String> {
    let now = root.replica.disk().now();
    let trouble = apply_limits(root, stated, is_sync, now).await.err();
    for store in stores(root).unwrap_or_default() {
        drop_partials(&store, |stat| complete || now.seconds.saturating_sub(stat.changed.seconds) > 7 * DAY);
    }
    if complete {
        let volumes = root.volumes.borrow();
        let tops = volumes.values().chain([&root.top.volume]).map(|volume| &volume.handle);
        tops.filter(|top| top.stat_at(ANNEX).is_ok()).for_each(|top| _ = top.remove_folder(ANNEX));
    }
    let problem = trouble.filter(|problem| problem.cause != Cause::Full)?;
    Some(format!("the history of {} was not pruned: {problem}", root.replica.name()))
}

/// Whether [`tidy`] would find nothing to do after a sync that has changed nothing.
pub(crate) fn is_tidy(root: &Rc<Root>, stated: Retention) -> Result<bool, Problem> {
    let (limits, has_partials) = (limits::in_force(root, stated)?, Cell::new(false));
    for store in stores(root)? {
        drop_partials(&store, |_| {
            has_partials.set(true);
            false
        });
    }
    Ok(!limits.1
        && !has_partials.get()
        && !is_due(root, limits, &Head::read(root)?, root.replica.disk().now())?)
}

fn is_due(
    root: &Rc<Root>,
    (limits, are_new): (Retention, bool),
    head: &Head,
    now: Time,
) -> Result<bool, Problem> {
    let size = head.sizes.total();
    let is_due = are_new
        || size.saturating_sub(head.excused) > limits.bytes
        || now.seconds.abs_diff(head.pruned) >= INTERVAL.min(i64::from(limits.days) * DAY).unsigned_abs()
        || !budget::shortfalls(&list::histories(root)?, &head.sizes).is_empty();
    Ok(is_due && limits.enabled && (head.last > 0 || size > 0))
}

async fn apply_limits(root: &Rc<Root>, stated: Retention, is_sync: bool, now: Time) -> Result<(), Problem> {
    let ((limits, are_new), head) = (limits::in_force(root, stated)?, Head::read(root)?);
    let size = head.sizes.total();
    // On a full disk, pruning is what makes room to remember them.
    let is_remembered = !are_new || limits::remember(root, limits).is_ok();
    if is_sync && is_due(root, (limits, are_new), &head, now)? {
        prune(root, limits, now, head.pruned).await?;
    }
    // A read-only root has no history to limit.
    if !is_remembered && size > 0 {
        limits::remember(root, limits)?;
    }
    Ok(())
}

/// The folders that no other client is still filling.
async fn finished_folders(root: &Rc<Root>, now: Time) -> Result<Vec<RunFolder>, Problem> {
    let mut folders = list::folders(root)?;
    let is_abandoned = |folder: &RunFolder| now.seconds.saturating_sub(folder.run.time.seconds) > DAY;
    folders.retain(|folder| folder.sealed || is_abandoned(folder) || is_quiet(root));
    for folder in &mut folders {
        folder.measure().await;
    }
    Ok(folders)
}

async fn prune(root: &Rc<Root>, limits: Retention, now: Time, last_pruned: i64) -> Result<(), Problem> {
    let histories = list::histories(root)?;
    for history in &histories {
        for name in history.list()?.iter().filter(|name| name.starts_with(DOOMED)) {
            let _ = destroy(history, name).await;
        }
    }
    // A clock that has leapt ahead may be wrong, so it is believed only from the next time on.
    let believed = match last_pruned {
        0 => now,
        last => now.min(Time { seconds: last.saturating_add(DAY), nanos: 0 }),
    };
    let mut folders = expire(finished_folders(root, now).await?, limits, believed).await;
    let (mut sizes, mut excused, mut excused_pairs) = (Sizes::of(&folders), 0, BTreeSet::new());
    let (shortfalls, goal) = (budget::shortfalls(&histories, &sizes), budget::goal(limits.bytes));
    if sizes.total() > limits.bytes || !shortfalls.is_empty() {
        let tree = root.index.borrow().tree().clone();
        let candidates = worth::rank(&folders, &tree, limits, believed).await;
        (excused, excused_pairs) = budget::excused(&folders, &candidates, limits.bytes);
        let counted = sizes.total().saturating_sub(excused);
        let excess = if counted > limits.bytes { counted - goal } else { 0 };
        let doomed = budget::choose(&folders, candidates, excess, shortfalls);
        folders = remove(folders, doomed).await;
        sizes = Sizes::of(&folders);
        // What could not go must not make every later run list the history again.
        if sizes.total().saturating_sub(excused) > limits.bytes {
            excused = sizes.total() - goal;
        }
    }
    Head::edit(root, |head| {
        *head = Head { sizes, excused, excused_pairs, pruned: now.seconds, ..std::mem::take(head) };
    })
}

/// Removes the runs that are too old, and gives the rest.
async fn expire(folders: Vec<RunFolder>, limits: Retention, now: Time) -> Vec<RunFolder> {
    let ages = worth::ages(&folders, now);
    let (undoable, mut rest) = (worth::undoable(&folders, &ages, limits), Vec::new());
    for ((folder, age), is_undoable) in folders.into_iter().zip(ages).zip(undoable) {
        if is_undoable || age < i64::from(limits.days) * DAY {
            rest.push(folder);
        } else {
            folder.destroy().await;
        }
    }
    rest
}

/// Gives the folders that remain.
async fn remove(folders: Vec<RunFolder>, mut doomed: Vec<Candidate>) -> Vec<RunFolder> {
    doomed.sort_by_key(|candidate| candidate.folder);
    let (mut by_folder, mut rest) = (doomed.chunk_by(|a, b| a.folder == b.folder).peekable(), Vec::new());
    for (index, mut folder) in folders.into_iter().enumerate() {
        if let Some(versions) = by_folder.next_if(|versions| versions[0].folder == index) {
            let mut held = 0;
            folder.each_version(|_, _| held += 1).await;
            if versions.len() >= held {
                folder.destroy().await;
                continue;
            }
            thin_out(&mut folder, versions).await;
        }
        rest.push(folder);
    }
    rest
}

async fn thin_out(folder: &mut RunFolder, versions: &[Candidate]) {
    for version in versions {
        if version.path.as_ref().is_some_and(|path| folder.remove(path).is_ok()) {
            folder.run.files = folder.run.files.saturating_sub(1);
            folder.run.bytes = folder.run.bytes.saturating_sub(version.size);
        }
        turn::spend(20).await;
    }
    // An interrupted run stays unsealed, since its notes are not complete.
    if folder.sealed {
        folder.seal();
    }
}

/// Frees at least `missing` bytes on `disk`, or on any, or else nothing. The run `own` is never given up.
pub(super) async fn give_up(root: &Rc<Root>, own: &str, disk: Option<u64>, missing: u64, least: u64) -> bool {
    let now = root.replica.disk().now();
    let limits =
        limits::in_force(root, Retention::default()).map_or(Retention::default(), |(limits, _)| limits);
    let Ok(folders) = finished_folders(root, now).await else { return false };
    let tree = root.index.borrow().tree().clone();
    let mut candidates = worth::rank(&folders, &tree, limits, now).await;
    let may_go: Vec<_> = folders
        .iter()
        .map(|folder| folder.run.id != own && disk.is_none_or(|disk| folder.device() == disk))
        .collect();
    candidates.retain(|candidate| may_go[candidate.folder]);
    let mut freed = 0u64;
    let enough = candidates.iter().position(|candidate| {
        freed = freed.saturating_add(candidate.size.max(least));
        freed >= missing
    });
    let Some(last) = enough else { return false };
    // Some more of what is worth least, so that each next write need not list the history again.
    let cheap = candidates.partition_point(|candidate| candidate.worth <= Worth::Superseded);
    candidates.truncate((last + 1).max(cheap / budget::SLACK as usize));
    remove(folders, candidates).await;
    true
}

//! Keeping the history within its limits, and its disk from filling up.

use super::HISTORY;
use super::folder::{self, DOOMED, OVERHEAD, RunFolder};
use super::head::{self, Head};
use super::worth::{self, Candidate, DAY, Worth};
use crate::disk::{Filesystem, Handle, Open, destroy};
use crate::names::ANNEX;
use crate::retention::Retention;
use crate::root::Root;
use crate::root::stores::{drop_partials, is_quiet, stores};
use state::{Cause, Problem, Time};
use std::collections::BTreeMap;
use std::rc::Rc;

/// The limit in days is applied this often, in seconds.
const INTERVAL: i64 = 3600;
/// Pruning frees this fraction more than it has to, so that the next runs need none.
const SLACK: u64 = 16;

/// The free room that a history leaves on the disk of `folder`.
pub(super) fn reserve(folder: &Handle) -> u64 {
    folder.capacity().unwrap_or(0) / 10
}

/// How much a history of `size` has to give back to its disk. One that takes under a tenth of the
/// room that it could leave free is not what fills the disk.
fn shortfall(folder: &Handle, size: u64) -> u64 {
    let Ok(Filesystem { free, .. }) = folder.filesystem() else { return 0 };
    reserve(folder).saturating_sub(free).min(size.saturating_sub(free.saturating_add(size) / 10))
}

/// Ends a run: remembers the limits that it stated, applies them if it is a sync, and removes
/// leftovers. After a `complete` run no partial file is of use any more.
pub(crate) async fn tidy(
    root: &Rc<Root>,
    stated: Retention,
    is_sync: bool,
    complete: bool,
) -> Option<String> {
    let now = root.replica.disk().now();
    let pruned = async {
        let (limits, are_new) = head::limits(root, stated)?;
        let head = Head::read(root)?;
        if are_new {
            // A read-only root has no history to limit.
            head::remember_limits(root, limits)
                .or_else(|error| if head.size == 0 { Ok(()) } else { Err(error) })?;
        }
        let is_due = are_new
            || head.size.saturating_sub(head.excused) > limits.bytes
            || (now.seconds - head.pruned).abs() >= INTERVAL.min(i64::from(limits.days) * DAY)
            || stores(root)?.iter().any(|store| shortfall(store, head.size) > 0);
        if is_due && is_sync && limits.enabled && head.last + head.size > 0 {
            prune(root, limits, now).await?;
        }
        Ok::<_, Problem>(())
    };
    let trouble = pruned.await.err().filter(|problem| problem.cause != Cause::Full);
    for store in stores(root).unwrap_or_default() {
        drop_partials(&store, |stat| complete || now.seconds - stat.changed.seconds > 7 * DAY);
    }
    if complete {
        let volumes = root.volumes.borrow();
        let tops = volumes.values().chain([&root.top.volume]).map(|volume| &volume.handle);
        tops.filter(|top| top.stat_at(ANNEX).is_ok()).for_each(|top| _ = top.remove_folder(ANNEX));
    }
    trouble.map(|problem| format!("the history of {} was not pruned: {problem}", root.replica.name()))
}

/// The folders that no other client is still filling.
async fn finished_folders(root: &Rc<Root>, now: Time) -> Result<Vec<RunFolder>, Problem> {
    let mut folders = folder::list(root)?;
    folders.retain(|folder| folder.sealed || now.seconds - folder.run.time.seconds > DAY || is_quiet(root));
    for folder in &mut folders {
        folder.measure().await;
    }
    Ok(folders)
}

fn total(folders: &[RunFolder]) -> u64 {
    folders.iter().map(RunFolder::cost).fold(0, u64::saturating_add)
}

fn device(folder: &RunFolder) -> u64 {
    folder.history.stat().map_or(0, |stat| stat.device)
}

async fn prune(root: &Rc<Root>, limits: Retention, now: Time) -> Result<(), Problem> {
    for history in stores(root)?.iter().filter_map(|store| store.open(HISTORY, Open::Folder).ok()) {
        for name in history.list()?.iter().filter(|name| name.starts_with(DOOMED)) {
            let _ = destroy(&history, name).await;
        }
    }
    let all = finished_folders(root, now).await?;
    let mut folders = Vec::new();
    for (is_undoable, folder) in worth::undoable(&all, limits, now).into_iter().zip(all) {
        if !is_undoable && (now.seconds - folder.run.time.seconds).max(0) >= i64::from(limits.days) * DAY {
            folder.destroy().await;
        } else {
            folders.push(folder);
        }
    }
    let size = total(&folders);
    let is_short = stores(root)?.iter().any(|store| shortfall(store, size) > 0);
    let (mut left, mut excused) = (size, 0);
    if size > limits.bytes || is_short {
        let tree = root.index.borrow().tree().clone();
        let candidates = worth::rank(&folders, &tree, limits, now).await;
        excused = excused_cost(&folders, &candidates, limits);
        let doomed = choose(&folders, candidates, size.saturating_sub(excused), limits);
        left = size.saturating_sub(remove(&mut folders, doomed).await);
        // What could not go must not make every later run list the history again.
        excused = excused.max(left.saturating_sub(limits.bytes - limits.bytes / SLACK));
    }
    Head::edit(root, |head| (head.size, head.excused, head.pruned) = (left, excused, now.seconds))
}

/// What does not count towards the limit: sheltered deletions, and last runs of over half the limit.
/// Otherwise one large file would push out all small ones.
fn excused_cost(folders: &[RunFolder], candidates: &[Candidate], limits: Retention) -> u64 {
    let (mut sheltered, mut last_runs) = (0u64, BTreeMap::<&str, u64>::new());
    for candidate in candidates {
        match candidate.worth {
            Worth::Sheltered => sheltered = sheltered.saturating_add(candidate.cost()),
            Worth::Undoable => {
                let cost = last_runs.entry(&folders[candidate.folder].run.id).or_default();
                *cost = cost.saturating_add(candidate.cost());
            }
            _ => {}
        }
    }
    last_runs.into_values().filter(|&cost| cost > limits.bytes / 2).fold(sheltered, u64::saturating_add)
}

/// The first of `candidates`, as many as bring `size` within the limit and give each disk its reserve.
fn choose(
    folders: &[RunFolder],
    mut candidates: Vec<Candidate>,
    size: u64,
    limits: Retention,
) -> Vec<Candidate> {
    let mut excess = if size > limits.bytes { size - (limits.bytes - limits.bytes / SLACK) } else { 0 };
    let devices: Vec<_> = folders.iter().map(device).collect();
    let mut on_disk = BTreeMap::<u64, (&Handle, u64)>::new();
    for (folder, &device) in folders.iter().zip(&devices) {
        let (_, size) = on_disk.entry(device).or_insert((&folder.history, 0));
        *size = size.saturating_add(folder.cost());
    }
    let missing = |(device, (history, size)): (u64, (&Handle, u64))| match shortfall(history, size) {
        0 => (device, 0),
        missing => (device, missing.saturating_add(size / SLACK)),
    };
    let mut shortfalls: BTreeMap<_, _> = on_disk.into_iter().map(missing).collect();
    let mut versions: Vec<_> = folders.iter().map(|folder| folder.run.files).collect();
    candidates.retain(|candidate| {
        let short = shortfalls.entry(devices[candidate.folder]).or_default();
        let goes = match candidate.worth {
            Worth::Undoable => false,
            Worth::Sheltered => *short > 0,
            _ => *short > 0 || excess > 0,
        };
        if goes {
            // A run's folder goes with its last version.
            let freed =
                candidate.cost().saturating_add(if versions[candidate.folder] == 1 { OVERHEAD } else { 0 });
            versions[candidate.folder] = versions[candidate.folder].saturating_sub(1);
            (*short, excess) = (short.saturating_sub(freed), excess.saturating_sub(freed));
        }
        goes
    });
    candidates
}

/// Gives the cost of what went.
async fn remove(folders: &mut [RunFolder], mut doomed: Vec<Candidate>) -> u64 {
    doomed.sort_by_key(|candidate| candidate.folder);
    let mut freed = 0u64;
    for versions in doomed.chunk_by(|a, b| a.folder == b.folder) {
        let folder = &mut folders[versions[0].folder];
        let before = folder.cost();
        let mut held = 0;
        folder.each_version(|_, _| held += 1).await;
        if versions.len() >= held {
            folder.destroy().await;
            freed = freed.saturating_add(before);
            continue;
        }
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
        freed = freed.saturating_add(before - folder.cost());
    }
    freed
}

/// Frees at least `missing` bytes on `disk`, or on any, or else nothing. The run `own` is never given up.
pub(super) async fn give_up(root: &Rc<Root>, own: &str, disk: Option<u64>, missing: u64, least: u64) -> bool {
    let now = root.replica.disk().now();
    let limits = head::limits(root, Retention::default()).map_or(Retention::default(), |(limits, _)| limits);
    let Ok(mut folders) = finished_folders(root, now).await else { return false };
    let tree = root.index.borrow().tree().clone();
    let mut candidates = worth::rank(&folders, &tree, limits, now).await;
    let may_go: Vec<_> = folders
        .iter()
        .map(|folder| folder.run.id != own && disk.is_none_or(|disk| device(folder) == disk))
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
    candidates.truncate((last + 1).max(cheap / SLACK as usize));
    remove(&mut folders, candidates).await;
    true
}

//! Finding the runs of a root, on all its filesystems, and putting them in order.

use super::folder::RunFolder;
use super::{HISTORY, Run};
use crate::disk::{Handle, Open, if_present};
use crate::root::stores::stores;
use crate::root::{Folders, Root, index};
use state::Problem;
use std::rc::Rc;

/// Opens the history in a store, unless a later release has one there.
pub(super) fn open_history(store: &Handle) -> Result<Option<Handle>, Problem> {
    let version = |name: &[u8]| str::from_utf8(name.strip_prefix(b"history-")?).ok()?.parse::<u64>().ok();
    if let Some(newer) = store.list()?.iter().filter_map(|name| version(name)).find(|&version| version > 1) {
        return Err(Problem::refused(format_args!(
            "the history has format version {newer}, from a newer tlvsync. Upgrade this program"
        )));
    }
    Ok(if_present(store.open(HISTORY, Open::Folder))?)
}

/// The history of each filesystem that has one.
pub(super) fn histories(root: &Rc<Root>) -> Result<Vec<Handle>, Problem> {
    // Entering the mount points is what makes their annexes known.
    let mounts = index::mounts(&root.index.borrow());
    mounts.keys().for_each(|path| _ = Folders::new(root).open(path));
    stores(root)?.iter().filter_map(|store| open_history(store).map_err(unreadable).transpose()).collect()
}

fn unreadable(problem: Problem) -> Problem {
    problem.during("cannot read the history")
}

/// The folders of all runs of a root, oldest first.
pub(super) fn folders(root: &Rc<Root>) -> Result<Vec<RunFolder>, Problem> {
    let mut all = Vec::new();
    for history in histories(root)? {
        let names = history.list().map_err(|error| unreadable(error.into()))?;
        all.extend(names.into_iter().filter_map(|name| RunFolder::parse(&history, name)));
    }
    all.sort_by_key(|folder| (folder.order, folder.run.time));
    // Release 0.1 notes no order, and may have used the history between two runs of ours.
    let ordered = all.split_off(all.partition_point(|folder| folder.order.is_none()));
    let (mut unordered, mut merged) = (all.into_iter().peekable(), Vec::new());
    for folder in ordered {
        merged.extend(std::iter::from_fn(|| unordered.next_if(|old| is_earlier(&old.run, &folder.run))));
        merged.push(folder);
    }
    merged.extend(unordered);
    Ok(merged)
}

fn is_earlier(one: &Run, other: &Run) -> bool {
    match Run::pair_and_number(&one.id).zip(Run::pair_and_number(&other.id)) {
        Some(((pair, number), (other_pair, other_number))) if pair == other_pair => {
            (number, one.time) < (other_number, other.time)
        }
        _ => one.time < other.time,
    }
}

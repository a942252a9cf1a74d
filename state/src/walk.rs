//! Going through trees, alone or side by side.

use crate::{Entry, Kind, RelPath};
use std::rc::Rc;

/// The children of several entries, name by name. An absent entry or a file has none.
pub(crate) fn align<const N: usize>(
    entries: [Option<&Entry>; N],
) -> impl Iterator<Item = (&[u8], [Option<&Entry>; N])> {
    let mut lists = entries.map(|entry| entry.map_or(&[][..], |entry| entry.children()));
    std::iter::from_fn(move || {
        let name = lists.iter().filter_map(|list| Some(&*list.first()?.name)).min()?;
        let row = lists.each_mut().map(|list| match list.first() {
            Some(first) if *first.name == *name => list.split_off_first(),
            _ => None,
        });
        Some((name, row))
    })
}

/// `entry`, which lies at `path`, and all below it; each folder before its children.
pub fn walk(path: RelPath, entry: &Entry) -> impl Iterator<Item = (RelPath, Entry)> + use<> {
    let mut first = Some((path, entry.clone()));
    let mut open: Vec<(RelPath, Entry, usize)> = Vec::new();
    std::iter::from_fn(move || {
        let (path, entry) = first.take().or_else(|| {
            loop {
                let (path, folder, next) = open.last_mut()?;
                if let Some(child) = folder.children().get(*next) {
                    *next += 1;
                    return Some((path.join(&child.name), child.clone()));
                }
                open.pop();
            }
        })?;
        if entry.is_folder() {
            open.push((path.clone(), entry.clone(), 0));
        }
        Some((path, entry))
    })
}

/// One difference between two trees. A folder stands for itself: its children follow.
#[derive(Clone, Copy)]
pub struct Change<'a> {
    /// The folder in which it lies.
    pub folder: &'a RelPath,
    /// The name that differs.
    pub name: &'a [u8],
    /// What has that name now.
    pub new: Option<&'a Entry>,
}

/// Tells `visit` what turns `old` into `new`, until it fails. With `stamps`, a moved stamp counts.
pub fn changes<E>(
    old: &Entry,
    new: &Entry,
    stamps: bool,
    visit: &mut impl FnMut(Change<'_>) -> Result<(), E>,
) -> Result<(), E> {
    changes_in(&RelPath::default(), Some(old), new, stamps, visit)
}

fn changes_in<E>(
    folder: &RelPath,
    old: Option<&Entry>,
    new: &Entry,
    stamps: bool,
    visit: &mut impl FnMut(Change<'_>) -> Result<(), E>,
) -> Result<(), E> {
    for (name, [old, new]) in align([old, Some(new)]) {
        let unchanged = match old.zip(new) {
            Some((old, new)) if Rc::ptr_eq(old, new) || (!stamps && old.same(new)) => continue,
            Some((old, new)) => match (&old.kind, &new.kind) {
                (Kind::Folder(old), Kind::Folder(new)) => {
                    old.mode == new.mode && (!stamps || old.stamp == new.stamp)
                }
                (Kind::File(a), Kind::File(b)) => old.same(new) && a.stamp == b.stamp,
                _ => old.same(new),
            },
            None => false,
        };
        if !unchanged {
            visit(Change { folder, name, new })?;
        }
        if let Some(new) = new.filter(|new| new.is_folder()) {
            changes_in(&folder.join(name), old, new, stamps, visit)?;
        }
    }
    Ok(())
}

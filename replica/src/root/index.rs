//! The index: the stamps and fingerprints that a replica keeps between runs.
//!
//! Nothing enters the index before it is flushed, whether we wrote it or the user did. The base is
//! saved after both indexes, so a power cut cannot take back a version that the base relies on.

use super::{Folders, Root};
use crate::disk::{Open, if_present};
use crate::store::ledger::Ledger;
use state::ledger::{Notes, escape, unescape};
use state::{Cause, Draft, Entry, Problem, RelPath, changes};
use std::collections::{BTreeMap, BTreeSet};
use std::convert::Infallible;
use std::rc::Rc;

/// Up to this many entries are flushed one by one; more, with one `syncfs`.
pub(crate) const FEW: usize = 16;
const MOUNT: &str = "mount:";
pub(crate) const PEER: &str = "peer:";

/// The mount points inside the root, each with its identity.
pub(crate) fn mounts(index: &Ledger) -> BTreeMap<RelPath, String> {
    let parsed =
        |(path, identity): (&str, &str)| Some((RelPath::parse(&unescape(path)?).ok()?, identity.into()));
    index.notes_under(MOUNT).filter_map(parsed).collect()
}

pub(crate) fn generations(index: &Ledger) -> BTreeMap<String, u64> {
    index.notes_under(PEER).filter_map(|(peer, number)| Some((peer.into(), number.parse().ok()?))).collect()
}

pub(crate) fn set_mounts(notes: &mut Notes, mounts: &BTreeMap<RelPath, String>) {
    notes.retain(|key, _| !key.starts_with(MOUNT));
    notes.extend(
        mounts.iter().map(|(path, identity)| (format!("{MOUNT}{}", escape(path.bytes())), identity.clone())),
    );
}

/// `tree` without its unread files.
pub(crate) fn known(tree: &Entry) -> Entry {
    if tree.digest().is_some() || !tree.is_folder() {
        return tree.clone();
    }
    let is_read = |child: &&Entry| child.file().is_none_or(|file| file.fingerprint.get().is_some());
    tree.with_children(tree.children().iter().filter(is_read).map(known).collect())
}

/// Flushes what a view has learned between `before` and `after`, and then adds it to the index.
/// The rest of the view may be out of date, and must not undo what other views have added.
pub(crate) fn save(
    root: &Rc<Root>,
    before: &Entry,
    after: &Entry,
    annotate: impl FnOnce(&mut Notes),
) -> Result<(), Problem> {
    root.index.borrow_mut().update(|contents| {
        let tree = if Rc::ptr_eq(before, &contents.tree) && after.is_whole() {
            after.clone()
        } else {
            let mut draft = Draft::new(contents.tree.clone());
            let Ok(()) = changes(before, after, true, &mut |change| {
                match change.new {
                    // What is skipped now keeps its stamps for the day when it no longer is.
                    Some(entry) if entry.skip().is_some() => {}
                    Some(entry) if entry.is_folder() => {
                        draft.update(&change.folder.join(change.name), entry.with_children(Vec::new()))
                    }
                    entry => draft.set(&change.folder.join(change.name), entry.cloned()),
                }
                Ok::<(), Infallible>(())
            });
            draft.tree()
        };
        flush_changes(root, &contents.tree, &tree)
            .map_err(|problem| problem.during(format_args!("cannot flush {}", root.replica.name())))?;
        contents.tree = tree;
        annotate(&mut contents.notes);
        Ok(())
    })
}

fn flush_changes(root: &Rc<Root>, old: &Entry, new: &Entry) -> Result<(), Problem> {
    let (mut files, mut folders) = (Vec::new(), BTreeSet::new());
    // FUSE and network filesystems may ignore `syncfs`.
    let native = root.top.volume.abilities.native
        && root.volumes.borrow().values().all(|volume| volume.abilities.native);
    let listed = changes(old, new, true, &mut |change| {
        let path = change.folder.join(change.name);
        match change.new {
            Some(entry) if entry.is_folder() => _ = folders.insert(path),
            Some(entry) if entry.file().is_some() => files.push(path),
            _ => {}
        }
        folders.insert(change.folder.clone());
        if native && files.len() + folders.len() > FEW { Err(()) } else { Ok(()) }
    });
    if listed.is_err() {
        root.top.handle.flush_all()?;
        return root.volumes.borrow().values().try_for_each(|volume| Ok(volume.handle.flush_all()?));
    }
    let mut cursor = Folders::new(root);
    let mut flush = |folder: &RelPath, file: Option<&[u8]>| -> Result<(), Problem> {
        let place = match cursor.open(folder) {
            Ok(place) => place,
            // What took its place is unknown, so all of it is flushed.
            Err(_) => return Ok(root.top.handle.flush_all()?),
        };
        match file.map(|name| if_present(place.handle.open(name, Open::Read))) {
            None => Ok(place.handle.flush()?),
            Some(Ok(Some(file))) => Ok(file.flush()?),
            Some(_) => Ok(place.handle.flush_all()?),
        }
    };
    files.iter().try_for_each(|path| flush(&path.parent(), Some(path.name())))?;
    folders
        .iter()
        .try_for_each(|path| flush(path, None))
        .map_err(|problem| Problem::new(Cause::Failed, problem))
}

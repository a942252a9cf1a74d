//! The private folders of a root: one for each filesystem that it spans, and what runs share there.

use super::unlock::writable;
use super::{Place, Root, Volume};
use crate::disk::{Handle, Lock, Open, Stat, destroy, ensure_folder};
use crate::names::ANNEX;
use state::{Digest, RelPath};
use std::io;
use std::rc::Rc;

pub(crate) const PARTIAL: &[u8] = b"partial";

/// The private folder from which a rename reaches `volume`.
pub(crate) fn store_for(root: &Rc<Root>, volume: &Rc<Volume>) -> io::Result<Handle> {
    let store = root.store.create()?;
    if store.stat()?.volume() == volume.id {
        return Ok(store);
    }
    let top = Place { path: volume.top.clone(), handle: volume.handle.clone(), volume: volume.clone() };
    writable(root, &[&top], || ensure_folder(&top.handle, ANNEX))
}

/// Every such folder that exists.
pub(crate) fn stores(root: &Root) -> io::Result<Vec<Handle>> {
    let tops = root.volumes.borrow().values().map(|volume| volume.handle.clone()).collect::<Vec<_>>();
    let annexes = tops.iter().chain([&root.top.handle]).filter_map(|top| top.open(ANNEX, Open::Folder).ok());
    Ok(root.store.open()?.into_iter().chain(annexes).collect())
}

/// The folder in the store that every run locks, shared, while it has anything staged.
pub(crate) const STAGING_LOCK: &str = "staging";

/// Whether no run, in any process, is changing this replica.
pub(crate) fn is_quiet(root: &Root) -> bool {
    root.store.at(STAGING_LOCK).create().and_then(|folder| folder.lock(Lock::Try)).unwrap_or(false)
}

pub(crate) fn partial_name(path: &RelPath) -> Vec<u8> {
    Digest::of(path.bytes()).to_string().into_bytes()
}

/// Opens a partial file that no transfer is using.
pub(crate) fn claim(folder: &Handle, name: &[u8]) -> Option<Handle> {
    let file = folder.open(name, Open::Write).ok()?;
    // Its last owner may have moved it into the tree just before letting go of the lock.
    (file.lock(Lock::Try).ok()? && folder.stat_at(name).ok()?.same_inode(&file.stat().ok()?)).then_some(file)
}

pub(crate) fn find_partial(root: &Root, path: &RelPath) -> Option<Handle> {
    let stores = stores(root).ok()?;
    stores.iter().find_map(|store| claim(&store.open(PARTIAL, Open::Folder).ok()?, &partial_name(path)))
}

/// Removes the partial files in `store` that are idle and `useless`.
pub(crate) fn drop_partials(store: &Handle, useless: impl Fn(&Stat) -> bool) {
    let Ok(folder) = store.open(PARTIAL, Open::Folder) else { return };
    for name in folder.list().unwrap_or_default() {
        let Ok(file) = folder.open(&name, Open::Write).or_else(|_| folder.open(&name, Open::Read)) else {
            continue;
        };
        if file.lock(Lock::Try).unwrap_or(false) && file.stat().is_ok_and(|stat| useless(&stat)) {
            let _ = folder.remove(&name);
        }
    }
    let _ = store.remove_folder(PARTIAL);
}

/// Removes a staged entry at once. Whatever stays is swept by the next scan.
pub(crate) fn discard(root: &Rc<Root>, place: &Place, name: &[u8]) {
    let _ = writable(root, &[place], || turn::at_once(destroy(&place.handle, name)));
}

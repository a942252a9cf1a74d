//! Building a new version out of sight.

use crate::content::file::OpenFile;
use crate::disk::{Handle, Lock, Open, Rename, changed_if_gone, destroy, ensure_folder};
use crate::names::staging_name;
use crate::root::stores::{PARTIAL, claim, discard, is_quiet, partial_name, store_for};
use crate::root::unlock::writable;
use crate::root::{Folders, Place, Root};
use state::{Problem, RelPath};
use std::io;
use std::rc::Rc;

/// From this size on, an interrupted transfer is kept so that it can be resumed.
pub const RESUMABLE: u64 = 8 << 20;

/// An entry under a staging name, which is removed when this is dropped.
pub(crate) struct Staged {
    root: Rc<Root>,
    /// The folder of the tree that it is meant for.
    pub folder: RelPath,
    pub name: Vec<u8>,
    /// A partial file lies in the store instead: this folder of it, and the locked file.
    pub elsewhere: Option<(Handle, Handle)>,
    armed: bool,
}

impl Staged {
    /// Has `create` make the entry, given its name.
    pub(crate) fn new<T>(
        root: &Rc<Root>,
        place: &Place,
        create: impl Fn(&[u8]) -> io::Result<T>,
    ) -> io::Result<(Self, T)> {
        let name = staging_name(root.replica.disk());
        let created = writable(root, &[place], || create(&name))?;
        Ok((
            Self { root: root.clone(), folder: place.path.clone(), name, elsewhere: None, armed: true },
            created,
        ))
    }

    /// A file that outlives an interruption. It is born in its folder, to inherit the group and
    /// access list there, and waits in the store, so that the tree stays clean.
    pub(crate) fn resumable(root: &Rc<Root>, place: &Place, path: &RelPath) -> io::Result<(Self, Handle)> {
        let (name, folder) = (
            partial_name(path),
            store_for(root, &place.volume).and_then(|store| ensure_folder(&store, PARTIAL)),
        );
        if let Ok(folder) = &folder
            && let Some(file) = claim(folder, &name)
        {
            let elsewhere = Some((folder.clone(), file.clone()));
            return Ok((
                Self { root: root.clone(), folder: place.path.clone(), name, elsewhere, armed: true },
                file,
            ));
        }
        let (mut staged, file) = Self::new(root, place, |name| place.handle.open(name, Open::PRIVATE))?;
        if let Ok(folder) = folder
            && file.lock(Lock::Try).unwrap_or(false)
            && writable(root, &[place], || {
                place.handle.rename(&staged.name, &folder, &name, Rename::NoReplace)
            })
            .is_ok()
        {
            (staged.name, staged.elsewhere) = (name, Some((folder, file.clone())));
        }
        Ok((staged, file))
    }

    /// It is in place, or is to be kept.
    pub(crate) fn disarm(&mut self) {
        self.armed = false;
    }

    /// Removes it for good, partial or not.
    pub(crate) fn abandon(self) {
        if let Some((folder, _)) = &self.elsewhere {
            let _ = folder.remove(&self.name);
        }
    }
}

impl Drop for Staged {
    fn drop(&mut self) {
        match &self.elsewhere {
            _ if !self.armed => {}
            // Being dropped unfinished is the very interruption that a partial file is for.
            Some(_) => {}
            None => {
                if let Ok(place) = Folders::new(&self.root).open(&self.folder) {
                    discard(&self.root, &place, &self.name);
                }
            }
        }
    }
}

/// Removes staged entries, if no run in any process is staging: then their owners are dead.
pub(crate) async fn sweep(root: &Rc<Root>, litter: &[RelPath]) {
    if litter.is_empty() || !is_quiet(root) {
        return;
    }
    let mut folders = Folders::new(root);
    for path in litter {
        let Ok(place) = folders.open(&path.parent()) else { continue };
        // A run on a root around or inside this one has another lock. If the entry is that run's,
        // it must fail to find it, not commit a folder that is half swept.
        let name = staging_name(root.replica.disk());
        let renamed = writable(root, &[&place], || {
            place.handle.rename(path.name(), &place.handle, &name, Rename::NoReplace)
        });
        if renamed.is_ok() && destroy(&place.handle, &name).await.is_err() {
            discard(root, &place, &name);
        }
    }
}

/// Whether this root and its sibling lie on one filesystem that can share blocks between files.
pub(crate) fn can_reflink(root: &Root) -> bool {
    let sibling = root.replica.options.sibling.as_ref().and_then(|path| root.replica.disk().open(path).ok());
    sibling.is_some_and(|sibling| sibling.stat().is_ok_and(|stat| stat.device == root.top.volume.id.0))
        && root.top.handle.filesystem().is_ok_and(|filesystem| filesystem.reflinks)
}

/// Opens `path` in the other root of a local pair.
pub(crate) fn open_in_sibling(root: &Root, path: &RelPath) -> Result<OpenFile, Problem> {
    let sibling = root
        .replica
        .options
        .sibling
        .as_ref()
        .ok_or_else(|| Problem::refused("there is no other local root"))?;
    let folder = path
        .parent()
        .parts()
        .try_fold(root.replica.disk().open(sibling)?, |folder, name| folder.open(name, Open::Folder));
    OpenFile::new(&folder.map_err(changed_if_gone)?, path.name(), root.top.volume.abilities)
}

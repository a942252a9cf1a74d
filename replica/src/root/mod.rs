//! An open root, and the only way to the folders in it: one name at a time, through no link.

pub(crate) mod corruption;
pub(crate) mod guard;
pub(crate) mod index;
pub(crate) mod replica;
pub(crate) mod stores;
pub(crate) mod unlock;

use crate::disk::abilities::Abilities;
use crate::disk::{Handle, Open, Stat, changed_if_gone};
use crate::store::ledger::Ledger;
use corruption::Corruption;
use replica::Replica;
use state::{Problem, RelPath};
use std::cell::RefCell;
use std::collections::BTreeMap;
use std::io::{self, ErrorKind};
use std::rc::Rc;

/// The part of one filesystem that lies in a root.
pub(crate) struct Volume {
    pub id: (u64, u64),
    /// The root, or the mount point inside it.
    pub top: RelPath,
    pub handle: Handle,
    pub abilities: Abilities,
}

/// An open folder of the tree.
#[derive(Clone)]
pub(crate) struct Place {
    pub path: RelPath,
    pub handle: Handle,
    pub volume: Rc<Volume>,
}

pub(crate) struct Root {
    pub replica: Rc<Replica>,
    pub top: Place,
    pub index: Rc<RefCell<Ledger>>,
    pub corruption: RefCell<Corruption>,
    pub dry_run: bool,
    /// The state folder.
    pub home: Option<Stat>,
    /// The mounts inside the root that this run has entered.
    pub volumes: RefCell<BTreeMap<RelPath, Rc<Volume>>>,
    /// The folder of the history that was last read from, by name.
    pub last_shelf: RefCell<Option<(String, Handle)>>,
}

impl Root {
    pub(crate) fn is_home(&self, stat: &Stat) -> bool {
        self.home.is_some_and(|home| home.same_inode(stat))
    }

    /// Opens the folder at `path`, a child of `parent`.
    pub(crate) fn enter(&self, parent: &Place, path: RelPath) -> io::Result<(Place, Stat)> {
        let handle = parent.handle.open(path.name(), Open::Folder)?;
        let stat = handle.stat()?;
        if self.is_home(&stat) {
            return Err(ErrorKind::PermissionDenied.into());
        }
        let mut volume = parent.volume.clone();
        if stat.volume() != volume.id {
            let abilities = self.replica.abilities(&handle, &path, self.dry_run)?;
            volume =
                Rc::new(Volume { id: stat.volume(), top: path.clone(), handle: handle.clone(), abilities });
            self.volumes.borrow_mut().insert(path.clone(), volume.clone());
        }
        Ok((Place { path, handle, volume }, stat))
    }
}

/// Opens folders by path. Steps come in tree order, so it keeps the way to the last one open.
pub(crate) struct Folders {
    pub root: Rc<Root>,
    open: Vec<Place>,
}

/// Bounds the descriptors that one deep path holds.
const KEPT_OPEN: usize = 24;

impl Folders {
    pub(crate) fn new(root: &Rc<Root>) -> Self {
        Self { root: root.clone(), open: Vec::new() }
    }

    /// Makes the next [`Self::open`] see a folder that was moved or replaced meanwhile.
    pub(crate) fn forget(&mut self) {
        self.open.clear();
    }

    pub(crate) fn open(&mut self, path: &RelPath) -> Result<Place, Problem> {
        while self.open.pop_if(|last| !path.is_within(&last.path)).is_some() {}
        let mut place = self.open.last().unwrap_or(&self.root.top).clone();
        for name in path.parts().skip(place.path.parts().count()) {
            place = self.root.enter(&place, place.path.join(name)).map_err(changed_if_gone)?.0;
            if self.open.len() == KEPT_OPEN {
                self.open.remove(0);
            }
            self.open.push(place.clone());
        }
        Ok(place)
    }
}

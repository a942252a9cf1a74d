//! An open root, and the only way to the folders in it: one name at a time, through no link.

pub(crate) mod corruption;
pub(crate) mod foreign;
pub(crate) mod guard;
pub(crate) mod identity;
pub(crate) mod index;
pub(crate) mod lineage;
pub(crate) mod mark;
pub(crate) mod open;
pub(crate) mod past;
pub(crate) mod replica;
pub(crate) mod stores;
pub(crate) mod unlock;

use crate::content::file::OpenFile;
use crate::disk::abilities::Abilities;
use crate::disk::access::mode_at;
use crate::disk::flush::{flush, flush_all};
use crate::disk::stamping::Stamping;
use crate::disk::{Handle, Open, Stat, Type, changed_if_gone};
use crate::store::Store;
use crate::store::ledger::Ledger;
use crate::terms::Terms;
use corruption::Corruption;
use identity::Address;
use replica::Replica;
use state::ledger::Contents;
use state::{Algorithm, Mode, Problem, RelPath, STICKY, Time};
use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::io::{self, ErrorKind};
use std::rc::Rc;

/// The part of one filesystem that lies in a root.
#[derive(Clone)]
pub(crate) struct Volume {
    pub id: (u64, u64),
    /// The root, or the mount point inside it.
    pub top: RelPath,
    pub handle: Handle,
    pub abilities: Abilities,
    /// Others can change it, and what `stat` says may come from a cache.
    pub networked: bool,
    /// One flush of the whole filesystem can stand for those of many files.
    pub flushes_at_once: bool,
}

impl Volume {
    pub(crate) fn new(
        replica: &Replica,
        top: &RelPath,
        handle: &Handle,
        stat: &Stat,
        abilities: Abilities,
    ) -> io::Result<Rc<Self>> {
        Ok(Rc::new(Self {
            id: stat.volume(),
            top: top.clone(),
            handle: handle.clone(),
            abilities,
            networked: !abilities.native && handle.filesystem()?.networked,
            // FUSE and network filesystems may ignore `syncfs`.
            flushes_at_once: abilities.native && replica.disk().flush_all_reports_errors(),
        }))
    }
}

/// When all of a filesystem was last written back, and how many single files have been since.
#[derive(Clone, Copy, Default)]
pub(crate) struct WriteBacks {
    all_at: Time,
    singles: u32,
}

/// How the notes of an index start that hold the generations of its peers.
pub(crate) const PEER: &str = "peer:";

/// An index of release 0.1 does not name its algorithm.
fn own_algorithm(index: &Contents) -> Option<Algorithm> {
    let is_used = index.tree.totals().files > 0 || index.notes.keys().any(|key| key.starts_with(PEER));
    Some(index.algorithm()).filter(|&algorithm| is_used || algorithm != Algorithm::default())
}

/// The kernel writes pages back within half a minute. This allows for far lazier settings.
const MAY_BE_DIRTY: i64 = 3600;
/// After so many single files, the whole filesystem is written back.
const SINGLE_WRITE_BACKS: u32 = 2;

/// An open folder of the tree.
#[derive(Clone)]
pub(crate) struct Place {
    pub path: RelPath,
    pub handle: Handle,
    pub volume: Rc<Volume>,
}

/// An open folder, and a name in it.
type Located = (Handle, Box<[u8]>);

/// A root while a run has it open.
#[derive(Clone)]
pub(crate) struct Root {
    pub replica: Rc<Replica>,
    pub top: Place,
    /// The private folder of this directory, wherever it has been moved, and its index there.
    pub store: Store,
    pub address: Address,
    pub index: Rc<RefCell<Ledger>>,
    /// Why no peer's base holds any more.
    pub doubt: Option<String>,
    pub terms: Terms,
    /// How the run hashes content.
    pub algorithm: Cell<Algorithm>,
    pub corruption: RefCell<Corruption>,
    pub dry_run: bool,
    /// Still set if the flush for the index was given up, along with any error that it met.
    pub is_flushing: Cell<bool>,
    /// The state folder.
    pub home: Option<Stat>,
    /// The mounts inside the root that this run has entered.
    pub volumes: RefCell<BTreeMap<RelPath, Rc<Volume>>>,
    pub write_backs: RefCell<BTreeMap<(u64, u64), WriteBacks>>,
    /// Where each run's folder was when the history was last listed, by the name that a source has for it.
    pub run_folders: RefCell<BTreeMap<String, Located>>,
}

impl Root {
    /// That of the fingerprints in the index. `None` until a run has saved there.
    pub(crate) fn own_algorithm(&self) -> Option<Algorithm> {
        own_algorithm(self.index.borrow().contents())
    }

    /// Comes between the choice of an algorithm for a new index and the first scan. Earlier readers keep the old root.
    pub(crate) fn stamp_as_the_index_does(self: &mut Rc<Self>) {
        let stamping = Stamping::of_index(self.index.borrow().algorithm());
        if stamping != self.top.volume.abilities.stamping {
            Rc::make_mut(&mut Rc::make_mut(self).top.volume).abilities.stamping = stamping;
        }
    }

    /// Whether the run hashes in another way.
    pub(crate) fn is_foreign(&self) -> bool {
        self.own_algorithm().is_some_and(|own| own != self.algorithm.get())
    }

    pub(crate) fn is_home(&self, stat: &Stat) -> bool {
        self.home.is_some_and(|home| home.same_inode(stat))
    }

    /// The mode to report for a folder, whose mode was `remembered`.
    pub(crate) fn folder_mode(&self, place: &Place, stat: &Stat, remembered: Mode) -> io::Result<Mode> {
        let abilities = place.volume.abilities;
        let mode = mode_at(&place.handle, b"", abilities, stat, remembered)?;
        // Some shares drop the bit without a word.
        let kept = if abilities.native { 0 } else { remembered.unwrap_or(0) };
        let shown = if abilities.modes { stat.mode } else { 0 };
        let sticky = if self.terms.sticky { (shown | kept) & STICKY } else { 0 };
        Ok(mode.map(|mode| mode & 0o777 | sticky))
    }

    /// Comes before reading a file for its fingerprint. A store through a mapping moves the file's
    /// time only if the page is clean, so a page that stayed dirty could change unseen after the read.
    pub(crate) async fn write_back(&self, file: &OpenFile) -> io::Result<()> {
        let (stat, now) = (&file.stat, self.replica.disk().now());
        let last = self.write_backs.borrow().get(&stat.volume()).copied().unwrap_or_default();
        let is_clean = stat.modified.seconds < now.seconds - MAY_BE_DIRTY || stat.changed < last.all_at;
        if self.dry_run || stat.size == 0 || is_clean {
            return Ok(());
        }
        let next = if last.singles < SINGLE_WRITE_BACKS || !file.abilities.native {
            flush(&file.handle).await?;
            WriteBacks { singles: last.singles.saturating_add(1), ..last }
        } else {
            flush_all(&file.handle).await?;
            WriteBacks { all_at: now, singles: 0 }
        };
        self.write_backs.borrow_mut().insert(stat.volume(), next);
        Ok(())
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
            let abilities = Abilities { stamping: self.top.volume.abilities.stamping, ..abilities };
            volume = Volume::new(&self.replica, &path, &handle, &stat, abilities)?;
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

    /// Whether `path` is the folder that was opened last.
    pub(crate) fn is_at(&self, path: &RelPath) -> bool {
        self.open.last().is_some_and(|last| last.path == *path)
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

/// What is at `name` now. A share answers `stat` from a cache, but looks anew when the entry is opened.
pub(crate) fn fresh_stat(place: &Place, folder: &Handle, name: &[u8]) -> io::Result<Stat> {
    let stat = folder.stat_at(name)?;
    if !place.volume.networked || !matches!(stat.kind, Type::File | Type::Folder) {
        return Ok(stat);
    }
    match folder.open(name, Open::Read) {
        Err(error) if error.kind() == ErrorKind::PermissionDenied => Ok(stat),
        entry => entry?.stat(),
    }
}

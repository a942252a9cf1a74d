//! Putting into the history what one run takes away.

use super::attributes::Attributes;
use super::{HISTORY, OVERHEAD, Run, Shelf, folder_name, open_history, shelves};
use crate::content::file::OpenFile;
use crate::content::fill::Filling;
use crate::content::piece::Piece;
use crate::disk::{Handle, Open, Rename, Stat, Type, ensure_folder, if_present, try_set_time};
use crate::names::staging_name;
use crate::retention::Retention;
use crate::root::stores::{discard, store_for, stores};
use crate::root::{Place, Root};
use state::text::count;
use state::{Cause, Entry, Mode, Problem, RelPath};
use std::cell::Cell;
use std::collections::BTreeMap;
use std::rc::Rc;

/// Whether not even a few folders fit any more.
pub(crate) fn is_full(place: &Place) -> bool {
    place.handle.filesystem().is_ok_and(|filesystem| filesystem.free < 1 << 20)
}

/// A free name for a version that is about to leave the tree.
pub(crate) struct Slot {
    pub folder: Handle,
    pub name: Vec<u8>,
    /// If not, it is a staging name beside the file, and the version is removed once it is checked.
    is_history: bool,
    spared: Cell<bool>,
}

impl Slot {
    /// Fills the slot with a copy of the file or link at `name`.
    pub(crate) async fn copy_from(&self, place: &Place, name: &[u8], stat: &Stat) -> Result<(), Problem> {
        if !self.is_history {
            return Ok(());
        }
        if stat.kind == Type::Link {
            return Ok(self.folder.create_link(&self.name, &place.handle.read_link(name)?)?);
        }
        let source = OpenFile::new(&place.handle, name, place.volume.abilities)?;
        // Under a staging name, so that a crash cannot leave half a version in the history.
        let draft = b".tlvsync-0000000000000000";
        if_present(self.folder.remove(draft))?;
        let (copy, file) = (self.folder.open(draft, Open::PRIVATE)?, place.volume.abilities.file(stat, None));
        let copied = async {
            let mut filling = Filling::new(&copy, &file, false);
            let fingerprint = filling.copy(&source).await?;
            filling.add(&Piece::End(fingerprint)).await?;
            file.mode.map(|mode| copy.set_mode(mode)).transpose()?;
            try_set_time(&copy, file.time)?;
            copy.flush()?;
            self.folder.rename(draft, &self.folder, &self.name, Rename::NoReplace)?;
            Ok(self.folder.flush()?)
        };
        copied.await.inspect_err(|_: &Problem| _ = self.folder.remove(draft))
    }

    /// The slot holds something that nobody has seen. Without a history, it gets a name in plain sight.
    pub(crate) fn spare(&self) {
        if !self.is_history {
            let _ = self.folder.rename(
                &self.name,
                &self.folder,
                &[b"rescued", &self.name[..]].concat(),
                Rename::NoReplace,
            );
        }
        self.spared.set(true);
    }
}

/// The folder that one run is filling on one filesystem.
struct OpenShelf {
    history: Handle,
    name: String,
    files: u64,
    bytes: u64,
    /// The mirror of the folder that was last kept from.
    last: (RelPath, Handle),
    attributes: Attributes,
}

impl OpenShelf {
    /// Gives the mirror of the folder at `path` its mode, as far as that leaves it writable.
    fn set_mode(&mut self, place: &Place, mirror: &Handle, path: &RelPath, mode: Mode) {
        let Some(mode) = mode else { return };
        if place.volume.abilities.modes && mode & 0o700 == 0o700 {
            self.attributes.forget(path);
        } else {
            self.attributes.note(path, Some(mode), None);
        }
        if place.volume.abilities.modes {
            let _ = mirror.set_mode(mode | 0o700);
        }
    }

    /// Writes the run's totals into its name, so that pruning need not count them again. Gives its cost.
    fn seal(self) -> u64 {
        let Self { history, name, files, bytes, attributes, .. } = self;
        if history.remove_folder(name.as_bytes()).is_err() {
            let _ = history.open(name.as_bytes(), Open::Folder).and_then(|top| attributes.save(&top));
            let sealed = format!("{name}_{files}_{bytes}");
            let _ = history.rename(name.as_bytes(), &history, sealed.as_bytes(), Rename::NoReplace);
        }
        bytes.saturating_add((files + 1) * OVERHEAD)
    }
}

/// Keeps what one run takes away.
pub(crate) struct Keeper {
    root: Rc<Root>,
    run: String,
    retention: Retention,
    open: BTreeMap<(u64, u64), OpenShelf>,
    sealed: u64,
    /// How many files a full disk left no way to keep.
    pub unkept: u64,
}

impl Keeper {
    pub(crate) fn new(root: &Rc<Root>, run: &str, retention: Retention) -> Result<Self, Problem> {
        if run.is_empty()
            || run.len() > 64
            || !run.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'-')
        {
            return Err(Problem::failed("a run's id must be up to 64 letters, digits and dashes"));
        }
        Ok(Self {
            root: root.clone(),
            run: run.into(),
            // Unlike a sync, a restore replaces work that exists nowhere else.
            retention: Retention { enabled: retention.enabled || run.starts_with(Run::RESTORE), ..retention },
            open: BTreeMap::new(),
            sealed: 0,
            unkept: 0,
        })
    }

    /// Whether a copy of this size can be kept without crowding out what exists nowhere else.
    pub(crate) fn can_spare(&self, bytes: u64) -> bool {
        self.retention.enabled && bytes <= self.retention.bytes / 8
    }

    fn beside(&self, place: &Place) -> Slot {
        Slot {
            folder: place.handle.clone(),
            name: staging_name(self.root.replica.disk()),
            is_history: false,
            spared: false.into(),
        }
    }

    pub(crate) async fn slot(&mut self, place: &Place, path: &RelPath) -> Result<Slot, Problem> {
        if !self.retention.enabled {
            return Ok(self.beside(place));
        }
        let mut slot = self.find_slot(place, path);
        if slot.as_ref().is_err_and(|problem| problem.cause == Cause::Full) && self.make_room(place, 0).await
        {
            slot = self.find_slot(place, path);
        }
        slot.map_err(|problem| {
            problem.during("cannot keep the old version in the history (--no-history goes without)")
        })
    }

    /// For a deletion, which has to work on a full disk: it is how the user makes room.
    pub(crate) async fn slot_or_none(&mut self, place: &Place, path: &RelPath) -> Result<Slot, Problem> {
        match self.slot(place, path).await {
            Err(problem) if problem.cause == Cause::Full && is_full(place) => {
                self.unkept += 1;
                Ok(self.beside(place))
            }
            slot => slot,
        }
    }

    fn find_slot(&mut self, place: &Place, path: &RelPath) -> Result<Slot, Problem> {
        // A second version of one path, which a version 1 client can cause, starts a new folder.
        let is_free = |folder: &Handle| folder.stat_at(path.name()).is_err();
        let folder = match self.mirror(place, &path.parent()).ok().filter(is_free) {
            Some(folder) => folder,
            None => {
                if let Some(shelf) = self.open.remove(&place.volume.id) {
                    self.sealed += shelf.seal();
                }
                self.mirror(place, &path.parent())?
            }
        };
        Ok(Slot { folder, name: path.name().into(), is_history: true, spared: false.into() })
    }

    /// The folder of this run that stands for `path`.
    fn mirror(&mut self, place: &Place, path: &RelPath) -> Result<Handle, Problem> {
        if !self.open.contains_key(&place.volume.id) {
            let store = store_for(&self.root, &place.volume)?;
            let history = open_history(&store)?.map_or_else(|| ensure_folder(&store, HISTORY), Ok)?;
            let name = folder_name(self.root.replica.history_time(), &self.run);
            history.create_folder(name.as_bytes(), 0o700)?;
            let last = (RelPath::default(), history.open(name.as_bytes(), Open::Folder)?);
            self.open.insert(
                place.volume.id,
                OpenShelf { history, name, files: 0, bytes: 0, last, attributes: Attributes::default() },
            );
        }
        let shelf = self.open.get_mut(&place.volume.id).ok_or_else(Problem::changed)?;
        if shelf.last.0 != *path {
            let top = shelf.history.open(shelf.name.as_bytes(), Open::Folder)?;
            let (mut folder, mut above, known) =
                (top, RelPath::default(), self.root.index.borrow().tree().clone());
            for name in path.parts() {
                above = above.join(name);
                folder = match if_present(folder.open(name, Open::Folder))? {
                    Some(inner) => inner,
                    None => {
                        let inner = ensure_folder(&folder, name)?;
                        let mode = known.at(&above).and_then(|known| known.folder()?.mode);
                        shelf.set_mode(place, &inner, &above, mode);
                        inner
                    }
                };
            }
            shelf.last = (path.clone(), folder);
        }
        Ok(shelf.last.1.clone())
    }

    /// Counts the version that a slot now holds, or removes it if there is no history.
    pub(crate) fn filled(&mut self, place: &Place, slot: Slot, path: &RelPath, old: &Entry) {
        match self.open.get_mut(&place.volume.id).filter(|_| slot.is_history) {
            Some(shelf) => {
                (shelf.files, shelf.bytes) =
                    (shelf.files + 1, shelf.bytes.saturating_add(old.totals().bytes));
                if let Some(file) =
                    old.file().filter(|file| file.corrupt || !place.volume.abilities.nanoseconds)
                {
                    shelf.attributes.note(path, file.mode, Some(file));
                }
            }
            None if slot.spared.get() => {}
            None => discard(&self.root, place, &slot.name),
        }
    }

    /// Notes a folder that is about to be removed, with its mode. Its files are kept already.
    pub(crate) async fn keep_folder(&mut self, place: &Place, path: &RelPath, mode: Mode) {
        if self.retention.enabled
            && let Ok(folder) = self.mirror(place, path)
            && let Some(shelf) = self.open.get_mut(&place.volume.id)
        {
            shelf.set_mode(place, &folder, path, mode);
        }
        turn::spend(30).await;
    }

    /// Gives up old runs, oldest first, until `needed` bytes fit. If even all of them would not be
    /// enough, they stay. The run at hand is never given up.
    pub(crate) async fn make_room(&mut self, place: &Place, needed: u64) -> bool {
        let free = || place.handle.filesystem().map_or(0, |filesystem| filesystem.free);
        let on_this_disk = |store: &Handle| store.stat().is_ok_and(|stat| stat.device == place.volume.id.0);
        let stores: Vec<_> =
            stores(&self.root).unwrap_or_default().into_iter().filter(on_this_disk).collect();
        self.give_up(&stores, needed.saturating_add(64 * 1024).saturating_sub(free()), 4096).await
    }

    /// Frees at least `missing` bytes of old runs in `stores`, or nothing. `least` is what a file
    /// counts at least. A restore gives up nothing, since it may be reading from any run.
    pub(crate) async fn give_up(&self, stores: &[Handle], missing: u64, least: u64) -> bool {
        let (mut shelves, now) =
            (shelves(stores).unwrap_or_default(), self.root.replica.disk().now().seconds);
        // Another client may still be filling a run that is not sealed.
        shelves.retain(|shelf| {
            shelf.run.id != self.run && (shelf.sealed || now - shelf.run.time.seconds > 3600)
        });
        for shelf in &mut shelves {
            shelf.measure().await;
        }
        let mut freed = 0u64;
        let enough = shelves.iter().position(|Shelf { run, .. }| {
            freed = freed.saturating_add(run.bytes.max(run.files.saturating_mul(least)));
            freed >= missing
        });
        let Some(last) = enough.filter(|_| missing > 0 && !self.run.starts_with(Run::RESTORE)) else {
            return false;
        };
        for shelf in &shelves[..=last] {
            shelf.destroy().await;
        }
        self.root.replica.history_size.set(None);
        true
    }

    /// Ends the run, and gives what it added to the history.
    pub(crate) fn seal(self, notices: &mut Vec<String>) -> u64 {
        if self.unkept > 0 {
            notices.push(format!(
                "the disk is full, so {} deleted without a copy in the history",
                count(self.unkept, "file")
            ));
        }
        self.sealed + self.open.into_values().map(OpenShelf::seal).sum::<u64>()
    }
}

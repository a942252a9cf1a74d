//! Putting into the history what one run takes away, and noting what else it does.

use super::folder::{OVERHEAD, RunFolder, open_history};
use super::head::{self, Head};
use super::notes::NoteWriter;
use super::slot::Slot;
use super::{Deed, HISTORY, Record, Run, prune};
use crate::disk::access::inherit;
use crate::disk::flush::{flush, flush_all};
use crate::disk::{Handle, Open, Stat, ensure_folder, if_present};
use crate::names::staging_name;
use crate::retention::Retention;
use crate::root::stores::{discard, store_for};
use crate::root::{Place, Root, Volume};
use state::text::count;
use state::{Cause, Entry, Node, Problem, RelPath, STICKY};
use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::rc::Rc;

/// How many folders may wait for their flush.
const MAX_UNFLUSHED: usize = 16;
/// How many new folders are remembered in case a move goes into one. Those that do come first.
const MAX_NEW_FOLDERS: usize = 10_000;
/// The head names so many runs of at most so many versions, to look for later writes to them.
const RECENT: (usize, u64) = (4, 256);

/// The folder that one run is filling on one filesystem.
struct OpenRun {
    folder: RunFolder,
    top: Handle,
    volume: Rc<Volume>,
    /// The mirror of the folder that was last kept from.
    last: (RelPath, Handle),
    notes: NoteWriter,
    /// What has changed since the last flush. Without a journal, no other flush covers it.
    unflushed: Vec<Handle>,
    /// So much has that the whole filesystem is to be flushed.
    needs_whole_flush: bool,
}

impl OpenRun {
    fn touch(&mut self, handle: &Handle) {
        if self.needs_whole_flush || self.unflushed.iter().any(|other| Rc::ptr_eq(other, handle)) {
            return;
        }
        self.unflushed.push(handle.clone());
        if self.unflushed.len() > MAX_UNFLUSHED && self.volume.abilities.native {
            (self.unflushed, self.needs_whole_flush) = (Vec::new(), true);
        } else if self.unflushed.len() > MAX_UNFLUSHED {
            let _ = self.unflushed.remove(0).flush();
        }
    }

    fn write_notes(&mut self) {
        if let Ok(Some(file)) = self.notes.write(&self.top) {
            self.touch(&file);
            self.touch(&self.top.clone());
        }
    }

    async fn flush(&mut self) -> io::Result<()> {
        self.write_notes();
        if self.needs_whole_flush {
            flush_all(&self.top).await?;
        }
        for handle in &self.unflushed {
            flush(handle).await?;
        }
        (self.unflushed, self.needs_whole_flush) = (Vec::new(), false);
        Ok(())
    }

    /// Gives the mirror of the folder `known` its mode, as far as that leaves it writable.
    fn set_mode(&mut self, mirror: &Handle, path: &RelPath, known: &Entry) {
        let (Some(mode), has_modes) = (known.mode(), self.volume.abilities.modes) else { return };
        if !has_modes || mode & (0o700 | STICKY) != 0o700 {
            self.notes.attributes(path, known);
        }
        if has_modes {
            let _ = mirror.set_mode(mode & 0o777 | 0o700);
        }
    }

    fn mirror(&mut self, path: &RelPath, known: &Entry) -> io::Result<Handle> {
        if self.last.0 != *path {
            let (mut folder, mut above) = (self.top.clone(), RelPath::default());
            for name in path.parts() {
                above = above.join(name);
                folder = match if_present(folder.open(name, Open::Folder))? {
                    Some(inner) => inner,
                    None => {
                        let inner = ensure_folder(&folder, name)?;
                        self.touch(&folder);
                        self.touch(&inner);
                        if let Some(known) = known.at(&above).filter(|known| known.is_folder()) {
                            self.set_mode(&inner, &above, known);
                        }
                        inner
                    }
                };
            }
            self.last = (path.clone(), folder);
        }
        Ok(self.last.1.clone())
    }

    fn seal(mut self, root: &Rc<Root>) {
        self.write_notes();
        let mut folder = self.folder;
        // The overhead covers a few notes.
        folder.run.bytes += self.notes.size().saturating_sub(OVERHEAD * (folder.run.files + 1));
        let _ = Head::edit(root, |head| {
            if folder.history.remove_folder(&folder.name).is_ok() {
                return;
            }
            folder.seal();
            head.size = head.size.saturating_add(folder.cost());
            if (1..=RECENT.1).contains(&folder.run.files) && self.volume.abilities.native {
                head.recent.insert(0, String::from_utf8_lossy(&folder.name).into());
                head.recent.truncate(RECENT.0);
            }
        });
    }
}

/// A version that has just left the tree.
pub(crate) struct Taken<'a> {
    pub path: &'a RelPath,
    pub entry: &'a Entry,
    /// How it looked there.
    pub stat: &'a Stat,
    pub deed: Deed,
    /// What has its name now.
    pub successor: Option<&'a Entry>,
}

/// Keeps what one run takes away.
pub(crate) struct Keeper {
    root: Rc<Root>,
    run: String,
    retention: Retention,
    open: BTreeMap<(u64, u64), OpenRun>,
    new_folders: BTreeSet<RelPath>,
    /// Set once old runs have failed to make room for this one's folders.
    is_out_of_room: bool,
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
        // Unlike a sync, a restore replaces work that exists nowhere else.
        let enabled = (retention.enabled || run.starts_with(Run::RESTORE)) && !root.terms.visiting;
        Ok(Self {
            root: root.clone(),
            run: run.into(),
            retention: Retention { enabled, ..retention },
            open: BTreeMap::new(),
            new_folders: BTreeSet::new(),
            is_out_of_room: false,
            unkept: 0,
        })
    }

    pub(crate) fn is_restore(&self) -> bool {
        self.run.starts_with(Run::RESTORE)
    }

    /// Whether a copy of this size can be kept without crowding out what exists nowhere else.
    pub(crate) fn can_spare(&self, bytes: u64) -> bool {
        self.retention.enabled
            && head::limits(&self.root, self.retention).is_ok_and(|(limits, _)| bytes <= limits.bytes / 8)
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
        if slot.as_ref().is_err_and(|problem| problem.cause == Cause::Full) && !self.is_out_of_room {
            // A disk with free blocks can be out of inodes or quota, so some versions go in any case.
            let missing = self.shortfall(place, 0).max(OVERHEAD);
            self.is_out_of_room = !self.give_up(Some(place.volume.id.0), missing, 4096).await;
            slot = self.find_slot(place, path);
        }
        slot.map_err(|problem| {
            problem.during("cannot keep the old version in the history (--no-history goes without)")
        })
    }

    /// For a deletion, which has to work on a full disk: it is how the user makes room.
    pub(crate) async fn slot_or_none(&mut self, place: &Place, path: &RelPath) -> Result<Slot, Problem> {
        match self.slot(place, path).await {
            Err(problem) if problem.cause == Cause::Full => {
                self.unkept += 1;
                Ok(self.beside(place))
            }
            slot => slot,
        }
    }

    fn find_slot(&mut self, place: &Place, path: &RelPath) -> Result<Slot, Problem> {
        let (known, parent) = (self.root.index.borrow().tree().clone(), path.parent());
        let is_taken = match self.open_run(place)?.mirror(&parent, &known) {
            Ok(folder) => folder.stat_at(path.name()).is_ok(),
            Err(error) if error.kind() == io::ErrorKind::NotADirectory => true,
            Err(error) => return Err(error.into()),
        };
        // A second version of one path, which a version 1 client can cause, starts a new folder.
        if is_taken && let Some(mut full) = self.open.remove(&place.volume.id) {
            turn::at_once(full.flush())?;
            full.seal(&self.root);
        }
        let open = self.open_run(place)?;
        let folder = open.mirror(&parent, &known)?;
        open.touch(&folder);
        Ok(Slot { folder, name: path.name().into(), is_history: true, spared: false.into() })
    }

    fn open_run(&mut self, place: &Place) -> Result<&mut OpenRun, Problem> {
        let vacancy = match self.open.entry(place.volume.id) {
            std::collections::btree_map::Entry::Occupied(open) => return Ok(open.into_mut()),
            std::collections::btree_map::Entry::Vacant(vacancy) => vacancy,
        };
        let store = store_for(&self.root, &place.volume)?;
        let mut unflushed = Vec::new();
        let history = match open_history(&store)? {
            Some(history) => history,
            None => {
                unflushed.extend([store.clone(), place.volume.handle.clone()]);
                ensure_folder(&store, HISTORY)?
            }
        };
        let time = self.root.replica.history_time();
        let create = |head: &mut Head| {
            let number = Run::pair_and_number(&self.run).map_or(0, |(_, number)| number);
            head.last = head.last.saturating_add(1).max(number);
            RunFolder::create(&history, &self.run, time, head.last)
        };
        let folder = match Head::edit(&self.root, create) {
            Ok(folder) => folder?,
            // The root's own filesystem may be read-only, and this one a mount inside it.
            Err(_) if !place.volume.top.is_root() => {
                let last = super::folder::list(&self.root)?.iter().filter_map(|folder| folder.order).max();
                create(&mut Head { last: last.unwrap_or(0), ..Head::default() })?
            }
            Err(problem) => return Err(problem),
        };
        let top = folder.open()?;
        unflushed.extend([history, top.clone()]);
        Ok(vacancy.insert(OpenRun {
            folder,
            last: (RelPath::default(), top.clone()),
            top,
            volume: place.volume.clone(),
            notes: NoteWriter::default(),
            unflushed,
            needs_whole_flush: false,
        }))
    }

    /// Counts the version that a slot now holds, or removes it if there is no history.
    pub(crate) async fn filled(&mut self, place: &Place, slot: Slot, taken: Taken<'_>) {
        let Taken { path, entry, stat, deed, successor } = taken;
        let Some(open) = self.open.get_mut(&place.volume.id).filter(|_| slot.is_history) else {
            if !slot.spared.get() {
                discard(&self.root, place, &slot.name);
            }
            return;
        };
        let run = &mut open.folder.run;
        (run.files, run.bytes) = (run.files + 1, run.bytes.saturating_add(entry.totals().bytes));
        let shown = place.volume.abilities.file(stat, None);
        if entry.file().is_some_and(|file| {
            file.corrupt || !file.same_attributes(&shown) || !place.volume.abilities.times
        }) {
            open.notes.attributes(path, entry);
        }
        // A plain deletion needs no note, and the file still tells when it was made.
        if deed != Deed::Deleted {
            open.notes.deed(path, &deed, entry, successor.and_then(Record::token), stat.born);
        }
        if open.notes.is_full() {
            open.write_notes();
        }
        slot.unshare(place, stat).await;
    }

    /// Keeps a folder that is about to be removed, with its owner and attributes. Its files are kept already.
    pub(crate) async fn keep_folder(&mut self, place: &Place, path: &RelPath, old: &Entry) {
        let known = self.root.index.borrow().tree().clone();
        if self.retention.enabled
            && let Ok(open) = self.open_run(place)
            && let Ok(mirror) = open.mirror(path, &known)
        {
            open.set_mode(&mirror, path, old);
            open.touch(&mirror);
            if let Some(mode) = old.mode().filter(|_| place.volume.abilities.modes)
                && let Ok(folder) = place.handle.open(path.name(), Open::Folder)
            {
                let special = folder.stat().map_or(0, |stat| stat.mode & 0o6000);
                let _ = inherit(&mirror, &folder, Some(mode), special | mode & 0o777 | 0o700);
                if !mirror.stat().is_ok_and(|stat| stat.mode & 0o777 == mode) {
                    open.notes.attributes(path, old);
                }
            }
        }
        turn::spend(30).await;
    }

    /// Notes a deed that takes no version. `old` was at `path`, and the run leaves `new`.
    pub(crate) fn note(&mut self, place: &Place, path: &RelPath, deed: &Deed, [old, new]: [&Entry; 2]) {
        if !self.retention.enabled {
            return;
        }
        let made: Vec<_> = match deed {
            Deed::Moved(to) => to.lineage().filter(|above| self.new_folders.remove(above)).collect(),
            _ => Vec::new(),
        };
        // Without room for the note the step still stands; it only cannot be undone.
        let Ok(open) = self.open_run(place) else { return };
        open.notes.deed(path, deed, old, Record::token(new), None);
        for folder in made {
            open.notes.deed(&folder, &Deed::Made, &Node::empty(), Record::token(&Node::empty()), None);
        }
        if open.notes.is_full() {
            open.write_notes();
        }
    }

    /// Hears that the run has made `entry` under a name that was free.
    pub(crate) fn made(&mut self, path: &RelPath, entry: &Entry) {
        if self.is_restore() {
            self.note(&self.root.top.clone(), path, &Deed::Made, [entry; 2]);
        } else if entry.is_folder() && self.new_folders.len() < MAX_NEW_FOLDERS {
            self.new_folders.insert(path.clone());
        }
    }

    /// Makes what was kept so far durable.
    pub(crate) async fn flush(&mut self) -> io::Result<()> {
        for open in self.open.values_mut() {
            open.flush().await?;
        }
        Ok(())
    }

    fn shortfall(&self, place: &Place, needed: u64) -> u64 {
        needed.saturating_add(64 * 1024).saturating_sub(place.handle.filesystem().map_or(0, |disk| disk.free))
    }

    /// Gives up old versions until `needed` bytes fit. If even all of them would not be enough, they stay.
    pub(crate) async fn make_room(&mut self, place: &Place, needed: u64) -> bool {
        self.give_up(Some(place.volume.id.0), self.shortfall(place, needed), 4096).await
    }

    /// Frees at least `missing` bytes on `device`, or on any, or else nothing. `least` is what a file
    /// counts at least. A restore gives up nothing, since it may be reading from any run.
    pub(crate) async fn give_up(&self, device: Option<u64>, missing: u64, least: u64) -> bool {
        missing > 0
            && !self.is_restore()
            && prune::give_up(&self.root, &self.run, device, missing, least).await
    }

    /// Ends the run.
    pub(crate) fn seal(self, notices: &mut Vec<String>) {
        if self.unkept > 0 {
            notices.push(format!(
                "the disk is full, so {} deleted without a copy in the history",
                count(self.unkept, "file")
            ));
        }
        self.open.into_values().for_each(|open| open.seal(&self.root));
    }
}

//! Putting into the history what one run takes away, and noting what else it does.

use super::folder::OVERHEAD;
use super::open_run::OpenRun;
use super::slot::Slot;
use super::{Deed, Record, Run, limits, prune};
use crate::disk::{Open, Stat};
use crate::names::staging_name;
use crate::retention::Retention;
use crate::root::stores::discard;
use crate::root::{Place, Root};
use state::properties::Properties;
use state::text::count;
use state::{Cause, Entry, Node, Problem, RelPath};
use std::collections::btree_map::Entry::{Occupied, Vacant};
use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::rc::Rc;

/// How many new folders are remembered in case a move goes into one. Those that do come first.
const MAX_NEW_FOLDERS: usize = 10_000;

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
            && limits::in_force(&self.root, self.retention).is_ok_and(|(limits, _)| bytes <= limits.bytes / 8)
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
            problem
                .during("cannot keep the old version in the history (--no-history syncs without keeping it)")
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
        Ok(match self.open.entry(place.volume.id) {
            Occupied(open) => open.into_mut(),
            Vacant(vacancy) => vacancy.insert(OpenRun::create(&self.root, &place.volume, &self.run)?),
        })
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
        open.count(entry);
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
        open.write_notes_if_many();
        slot.unshare(place, stat).await;
    }

    /// Keeps a folder that is about to be removed, with its owner and attributes. Its files are kept already.
    pub(crate) async fn keep_folder(&mut self, place: &Place, path: &RelPath, old: &Entry) {
        let known = self.root.index.borrow().tree().clone();
        if self.retention.enabled
            && let Ok(open) = self.open_run(place)
        {
            open.keep_folder(path, old, &known, place.handle.open(path.name(), Open::Folder).ok());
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
        open.write_notes_if_many();
    }

    /// Notes the properties that the entry at `path` had, and those that the run leaves. Unless
    /// its mode or time was noted too, the adjustment tells nothing of the content that was left.
    pub(crate) fn note_properties(
        &mut self,
        place: &Place,
        path: &RelPath,
        entry: &Entry,
        change: [&Properties; 2],
    ) {
        if self.retention.enabled
            && let Ok(open) = self.open_run(place)
        {
            open.notes.deed(path, &Deed::Adjusted, entry, None, None);
            open.notes.properties(path, change);
            open.write_notes_if_many();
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
    /// counts at least. Only a sync gives anything up: a restore may be reading from any run, and
    /// the history of a folder that only receives some files is somebody else's.
    pub(crate) async fn give_up(&self, device: Option<u64>, missing: u64, least: u64) -> bool {
        missing > 0
            && !self.is_restore()
            && !self.root.terms.visiting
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

//! What syncs replaced or deleted. See `docs/formats.md`.
//!
//! Each run has a folder that mirrors the tree, so the files are their own catalogue: there is no
//! list that a crash could leave out of step, and `cp` can bring a version back.

use crate::abilities::Abilities;
use crate::disk::{Handle, Open, Rename, Stat, Type, destroy, ensure_folder, if_present};
use crate::read::Opened;
use crate::root::{ANNEX, Folders, Place, Root, Volume, is_reserved, staging_name};
use jiff::Timestamp;
use state::text::count;
use state::{Cause, Entry, Folder, Kind, Mode, Node, Problem, RelPath, Stamp, Time};
use std::cell::Cell;
use std::collections::BTreeMap;
use std::io::{self, ErrorKind};
use std::rc::Rc;

/// The number is the version of the format.
pub(crate) const HISTORY: &[u8] = b"history-1";
pub(crate) const PARTIAL: &[u8] = b"partial";
const TIME_FORMAT: &str = "%Y%m%dT%H%M%S%.9fZ";
const DAY: i64 = 24 * 3600;
/// What a run or a version costs beside its bytes, so that many tiny ones are bounded too.
const OVERHEAD: u64 = 8192;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Retention {
    pub enabled: bool,
    pub days: u32,
    pub bytes: u64,
}

impl Default for Retention {
    fn default() -> Self {
        Self { enabled: true, days: 30, bytes: 2 << 30 }
    }
}

/// One folder of the history. A run that spans filesystems, or was interrupted, has several.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Run {
    /// The same on both sides.
    pub id: String,
    pub time: Time,
    pub files: u64,
    pub bytes: u64,
}

impl Run {
    /// How the id of a run starts that only brought versions back.
    pub const RESTORE: &str = "restore-";
}

/// One version in the history.
#[derive(Clone, Debug)]
pub struct Kept {
    pub run: String,
    pub time: Time,
    pub path: RelPath,
    pub entry: Entry,
}

impl Kept {
    /// What [`state::Source::kept`] calls the folder that holds it.
    pub fn folder(&self) -> String {
        folder_name(self.time, &self.run)
    }
}

fn folder_name(time: Time, id: &str) -> String {
    format!(
        "{}_{id}",
        Timestamp::new(time.seconds, time.nanos as i32).unwrap_or_default().strftime(TIME_FORMAT)
    )
}

/// A run's folder: `TIME_ID`, and once it is sealed `TIME_ID_FILES_BYTES`.
struct Shelf {
    history: Handle,
    name: Box<[u8]>,
    run: Run,
    sealed: bool,
}

impl Shelf {
    fn parse(history: &Handle, name: Box<[u8]>) -> Option<Self> {
        let mut fields = std::str::from_utf8(&name).ok()?.split('_');
        let time = jiff::civil::DateTime::strptime("%Y%m%dT%H%M%S%.fZ", fields.next()?).ok()?;
        let time = jiff::tz::Offset::UTC.to_timestamp(time).ok()?;
        let time = Time { seconds: time.as_second(), nanos: time.subsec_nanosecond().try_into().ok()? };
        let (id, mut number) = (fields.next()?.into(), || fields.next()?.parse().ok());
        let totals = number().zip(number());
        let (files, bytes) = totals.unwrap_or_default();
        Some(Self {
            history: history.clone(),
            run: Run { id, time, files, bytes },
            sealed: totals.is_some(),
            name,
        })
    }

    fn cost(&self) -> u64 {
        self.run.bytes.saturating_add(self.run.files.saturating_add(1).saturating_mul(OVERHEAD))
    }

    /// Counts what an interrupted or unfinished run holds.
    async fn measure(&mut self) {
        if !self.sealed {
            let (mut files, mut bytes) = (0, 0);
            let add = async |_, entry: Entry| {
                (files, bytes) = (files + entry.totals().files, bytes + entry.totals().bytes);
                Ok(())
            };
            let _ =
                visit(&self.history, &self.name, RelPath::default(), Abilities::NATIVE, &mut { add }).await;
            (self.run.files, self.run.bytes) = (files, bytes);
        }
    }

    async fn destroy(&self) {
        // Renamed first, so that a crash cannot leave part of a run that passes for the whole.
        let doomed = [b"doomed_", &self.name[..]].concat();
        let renamed = self.history.rename(&self.name, &self.history, &doomed, Rename::NoReplace).is_ok();
        let _ = destroy(&self.history, if renamed { &doomed } else { &self.name }).await;
    }
}

/// The private folder from which a rename reaches `volume`.
pub(crate) fn store(root: &Rc<Root>, volume: &Rc<Volume>) -> io::Result<Handle> {
    let store = root.replica.store.create()?;
    if store.stat()?.volume() == volume.id {
        return Ok(store);
    }
    let top = Place { path: volume.top.clone(), handle: volume.handle.clone(), volume: volume.clone() };
    crate::unlock::writable(root, &[&top], || ensure_folder(&top.handle, ANNEX))
}

/// Every such folder that exists.
pub(crate) fn stores(root: &Root) -> io::Result<Vec<Handle>> {
    let tops = root.volumes.borrow().values().map(|volume| volume.handle.clone()).collect::<Vec<_>>();
    let annexes = tops.iter().chain([&root.top.handle]).filter_map(|top| top.open(ANNEX, Open::Folder).ok());
    Ok(root.replica.store.open()?.into_iter().chain(annexes).collect())
}

/// Opens the history in a store, unless a later release has one there.
fn open_history(store: &Handle) -> Result<Option<Handle>, Problem> {
    let version =
        |name: &[u8]| std::str::from_utf8(name.strip_prefix(b"history-")?).ok()?.parse::<u64>().ok();
    if let Some(newer) = store.list()?.iter().filter_map(|name| version(name)).find(|&version| version > 1) {
        return Err(Problem::refused(format_args!(
            "the history has format version {newer}, from a newer tlvsync. Upgrade this program"
        )));
    }
    Ok(if_present(store.open(HISTORY, Open::Folder))?)
}

/// Oldest first.
fn shelves(stores: &[Handle]) -> Result<Vec<Shelf>, Problem> {
    let mut shelves = Vec::new();
    for store in stores {
        if let Some(history) = open_history(store)? {
            shelves.extend(history.list()?.into_iter().filter_map(|name| Shelf::parse(&history, name)));
        }
    }
    shelves.sort_by_key(|shelf| shelf.run.time);
    Ok(shelves)
}

fn all_shelves(root: &Rc<Root>) -> Result<Vec<Shelf>, Problem> {
    // Entering the mount points is what makes their annexes known.
    let mounts = crate::index::mounts(&root.index.borrow());
    mounts.keys().for_each(|path| _ = Folders::new(root).open(path));
    shelves(&stores(root)?).map_err(|problem| problem.during("cannot read the history"))
}

pub(crate) async fn runs(root: &Rc<Root>) -> Result<Vec<Run>, Problem> {
    let mut runs = Vec::new();
    for mut shelf in all_shelves(root)? {
        shelf.measure().await;
        runs.push(shelf.run);
    }
    Ok(runs)
}

pub(crate) async fn versions(
    root: &Rc<Root>,
    run: Option<&str>,
    path: &RelPath,
    mut emit: impl AsyncFnMut(Kept) -> Result<(), Problem>,
) -> Result<(), Problem> {
    for shelf in all_shelves(root)?.iter().filter(|shelf| run.is_none_or(|id| id == shelf.run.id)) {
        turn::spend(20).await;
        let Ok((folder, name)) = descend(shelf, path) else { continue };
        let abilities = abilities_of(root, &folder)?;
        let mut kept = async |path: RelPath, entry| match path.is_root() {
            true => Ok(()),
            false => emit(Kept { run: shelf.run.id.clone(), time: shelf.run.time, path, entry }).await,
        };
        if folder.stat_at(name).is_ok() {
            for above in path.parent().lineage() {
                let (parent, name) = descend(shelf, &above)?;
                let folder =
                    Folder::new(abilities.mode(&parent.stat_at(name)?, None), Stamp::NONE, Vec::new());
                kept(above.clone(), Node::new(name, Kind::Folder(folder))).await?;
            }
        }
        visit(&folder, name, path.clone(), abilities, &mut kept).await?;
    }
    Ok(())
}

fn abilities_of(root: &Root, folder: &Handle) -> io::Result<Abilities> {
    let (id, volumes) = (folder.stat()?.volume(), root.volumes.borrow());
    Ok(volumes
        .values()
        .chain([&root.top.volume])
        .find(|volume| volume.id == id)
        .map_or(Abilities::NATIVE, |volume| volume.abilities))
}

/// The folder that would hold `path` in a run, and its name there.
fn descend<'a>(shelf: &'a Shelf, path: &'a RelPath) -> io::Result<(Handle, &'a [u8])> {
    path.parts().try_fold((shelf.history.clone(), &*shelf.name), |(folder, name), next| {
        Ok((folder.open(name, Open::Folder)?, next))
    })
}

async fn visit(
    folder: &Handle,
    name: &[u8],
    path: RelPath,
    abilities: Abilities,
    emit: &mut impl AsyncFnMut(RelPath, Entry) -> Result<(), Problem>,
) -> Result<(), Problem> {
    turn::spend(5).await;
    let Some(stat) = if_present(folder.stat_at(name))?.filter(|_| !is_reserved(name)) else { return Ok(()) };
    let kind = match stat.kind {
        Type::File => Kind::File(abilities.file(&stat, None)),
        Type::Link => Kind::Link(folder.read_link(name)?.into()),
        Type::Folder => Kind::Folder(Folder::new(abilities.mode(&stat, None), Stamp::NONE, Vec::new())),
        Type::Special => return Ok(()),
    };
    emit(path.clone(), Node::new(path.name(), kind)).await?;
    if stat.kind == Type::Folder {
        let inner = folder.open(name, Open::Folder)?;
        let mut names = inner.list()?;
        names.sort_unstable();
        for name in names {
            Box::pin(visit(&inner, &name, path.join(&name).within_limits()?, abilities, emit)).await?;
        }
    }
    Ok(())
}

pub(crate) fn open_kept(root: &Rc<Root>, folder: &str, path: &RelPath) -> Result<Opened, Problem> {
    let cached = root.last_shelf.borrow().clone().filter(|(name, _)| name == folder);
    let shelf = match cached {
        Some((_, shelf)) => shelf,
        None => {
            let found = all_shelves(root)?
                .into_iter()
                .find(|shelf| folder_name(shelf.run.time, &shelf.run.id) == folder);
            let found = found.ok_or_else(|| Problem::failed("that run is no longer in the history"))?;
            found.history.open(&found.name, Open::Folder)?
        }
    };
    root.last_shelf.replace(Some((folder.into(), shelf.clone())));
    let parent = path.parent().parts().try_fold(shelf, |folder, name| folder.open(name, Open::Folder))?;
    Opened::new(&parent, path.name(), abilities_of(root, &parent)?)
}

/// Applies the limits, given the cost of a run that was just sealed, and removes leftovers.
/// After a `complete` run no partial file is of use any more.
pub(crate) async fn tidy(root: &Rc<Root>, retention: Retention, added: u64, complete: bool) {
    let now = root.replica.disk().now().seconds;
    let counted = root.replica.history_size.get().map(|(size, at)| (size.saturating_add(added), at));
    root.replica.history_size.set(counted);
    // A watch comes here after every change, and must not list its whole history each time.
    let due =
        counted.is_none_or(|(size, at)| (added > 0 && size > retention.bytes) || (now - at).abs() > 3600);
    if due
        && retention.enabled
        && let Ok(mut shelves) = all_shelves(root)
    {
        for shelf in &mut shelves {
            shelf.measure().await;
        }
        let mut size = shelves.iter().map(Shelf::cost).fold(0, u64::saturating_add);
        let goal =
            if size > retention.bytes { retention.bytes - retention.bytes / 16 } else { retention.bytes };
        // Restoring one file of the latest sync must not cost the rest of it.
        let latest = [shelves.last(), shelves.iter().rfind(|shelf| !shelf.run.id.starts_with(Run::RESTORE))];
        for shelf in
            shelves.iter().filter(|shelf| latest.iter().flatten().all(|latest| latest.run.id != shelf.run.id))
        {
            // Another client may still be filling a run that is not sealed.
            let age = now - shelf.run.time.seconds;
            if (size > goal || age >= i64::from(retention.days) * DAY)
                && (shelf.sealed || age > DAY || crate::write::is_quiet(root))
            {
                shelf.destroy().await;
                size = size.saturating_sub(shelf.cost());
            }
        }
        root.replica.history_size.set(Some((size, now)));
    }
    for store in stores(root).unwrap_or_default().iter().filter(|_| due || complete) {
        if let Ok(history) = store
            .open(HISTORY, Open::Folder)
            .and_then(|history| due.then_some(history).ok_or(ErrorKind::Other.into()))
        {
            for name in history.list().unwrap_or_default().iter().filter(|name| name.starts_with(b"doomed_"))
            {
                let _ = destroy(&history, name).await;
            }
        }
        crate::stage::drop_partials(store, |stat| complete || now - stat.changed.seconds > 7 * DAY);
    }
    if complete {
        let volumes = root.volumes.borrow();
        let tops = volumes.values().chain([&root.top.volume]).map(|volume| &volume.handle);
        tops.filter(|top| top.stat_at(ANNEX).is_ok()).for_each(|top| _ = top.remove_folder(ANNEX));
    }
}

/// Whether not even a few folders fit any more.
pub(crate) fn is_full(place: &Place) -> bool {
    place.handle.filesystem().is_ok_and(|filesystem| filesystem.free < 1 << 20)
}

/// A free name for a version that is about to leave the tree.
pub(crate) struct Slot {
    pub folder: Handle,
    pub name: Vec<u8>,
    /// If not, it is a staging name beside the file, and the version is removed once it is checked.
    pub is_history: bool,
    spared: Cell<bool>,
}

impl Slot {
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
struct Filling {
    history: Handle,
    name: String,
    files: u64,
    bytes: u64,
    /// The mirror of the folder that was last kept from.
    last: (RelPath, Handle),
}

/// Keeps what one run takes away.
pub(crate) struct Keeper {
    root: Rc<Root>,
    run: String,
    retention: Retention,
    open: BTreeMap<(u64, u64), Filling>,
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
            retention,
            open: BTreeMap::new(),
            sealed: 0,
            unkept: 0,
        })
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
                self.open.remove(&place.volume.id).inspect(|filling| self.sealed += seal(filling));
                self.mirror(place, &path.parent())?
            }
        };
        Ok(Slot { folder, name: path.name().into(), is_history: true, spared: false.into() })
    }

    /// The folder of this run that stands for `path`.
    fn mirror(&mut self, place: &Place, path: &RelPath) -> Result<Handle, Problem> {
        if !self.open.contains_key(&place.volume.id) {
            let store = store(&self.root, &place.volume)?;
            let history = open_history(&store)?.map_or_else(|| ensure_folder(&store, HISTORY), Ok)?;
            let name = folder_name(self.root.replica.history_time(), &self.run);
            history.create_folder(name.as_bytes(), 0o700)?;
            let last = (RelPath::default(), history.open(name.as_bytes(), Open::Folder)?);
            self.open.insert(place.volume.id, Filling { history, name, files: 0, bytes: 0, last });
        }
        let filling = self.open.get_mut(&place.volume.id).ok_or_else(Problem::changed)?;
        if filling.last.0 != *path {
            let top = filling.history.open(filling.name.as_bytes(), Open::Folder)?;
            filling.last =
                (path.clone(), path.parts().try_fold(top, |folder, name| ensure_folder(&folder, name))?);
        }
        Ok(filling.last.1.clone())
    }

    /// Counts the version that a slot now holds, or removes it if there is no history.
    pub(crate) fn filled(&mut self, place: &Place, slot: Slot, stat: &Stat) {
        match self.open.get_mut(&place.volume.id).filter(|_| slot.is_history) {
            Some(filling) => {
                (filling.files, filling.bytes) = (filling.files + 1, filling.bytes.saturating_add(stat.size))
            }
            None if slot.spared.get() => {}
            None => crate::stage::discard(&self.root, place, &slot.name),
        }
    }

    /// Notes a folder that is about to be removed, with its mode. Its files are kept already.
    pub(crate) async fn keep_folder(&mut self, place: &Place, path: &RelPath, mode: Mode) {
        if self.retention.enabled
            && let Ok(folder) = self.mirror(place, path)
        {
            let _ = folder.set_mode(mode.unwrap_or(0o755) | 0o700);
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
        self.sealed + self.open.values().map(seal).sum::<u64>()
    }
}

/// Writes a run's totals into its name, so that pruning need not count them again.
fn seal(filling: &Filling) -> u64 {
    let Filling { history, name, files, bytes, .. } = filling;
    if history.remove_folder(name.as_bytes()).is_err() {
        let _ = history.rename(
            name.as_bytes(),
            history,
            format!("{name}_{files}_{bytes}").as_bytes(),
            Rename::NoReplace,
        );
    }
    bytes.saturating_add((files + 1) * OVERHEAD)
}

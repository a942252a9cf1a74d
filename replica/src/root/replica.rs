//! What all users of one root share.

use crate::disk::abilities::Abilities;
use crate::disk::access::mode_at;
use crate::disk::{Disk, Handle, Open, Type, if_present};
use crate::inotify::Watcher;
use crate::names::staging_name;
use crate::retention::Retention;
use crate::store::Store;
use crate::store::ledger::Ledger;
use crate::store::lineage::Journal;
use state::ledger::escape;
use state::text::printable;
use state::{Digest, Mode, Problem, RelPath, RuleSource, STICKY, Time};
use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, BTreeSet};
use std::io::{self, ErrorKind};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::rc::{Rc, Weak};
use std::time::Duration;

/// How a replica is set up.
#[derive(Clone, Default)]
pub struct Options {
    /// The limits of its history.
    pub retention: Retention,
    /// The most bytes that the tree, its history and staged files may take together.
    pub quota: Option<u64>,
    /// The other root of a local pair, from which files can be reflinked.
    pub sibling: Option<PathBuf>,
}

/// How many files are remembered as busy.
const MAX_BUSY: usize = 4096;

/// A root, by its path. The directory found there may be missing, or another than last time.
pub struct Replica {
    pub(crate) path: PathBuf,
    pub(crate) options: Options,
    /// The whole state folder, which no run may read or write, even where it lies in a root.
    pub(crate) home: Store,
    /// The hash of the path, and the folder of that name under `replicas`.
    pub(crate) key: String,
    pub(crate) store: Store,
    /// Notes about the path: which directory was there, and what its filesystems can keep.
    pub(crate) record: RefCell<Ledger>,
    /// The index that was last read, with its path.
    pub(crate) index: RefCell<Option<(PathBuf, Rc<RefCell<Ledger>>)>>,
    /// The same for the fingerprints of [runs in another algorithm](super::foreign).
    pub(crate) foreign: RefCell<Option<(PathBuf, Ledger)>>,
    /// The lineage that was last read.
    pub(crate) lineage: RefCell<Journal>,
    probed: RefCell<BTreeMap<(u64, u64), Abilities>>,
    /// The read-only folders that this process has opened up and closed again.
    pub(crate) unlocked: RefCell<BTreeSet<RelPath>>,
    /// The files that changed before they could be read.
    pub(crate) busy: RefCell<BTreeSet<RelPath>>,
    pub(crate) rollback: RefCell<Rollback>,
    pub(crate) usage: Usage,
    history_time: Cell<Time>,
    pub(crate) watcher: RefCell<Weak<Watcher>>,
}

impl Replica {
    /// Looks up the root at `path`, with its state under `home`. Writes nothing.
    pub fn new(home: &Store, path: &Path, options: Options) -> Result<Rc<Self>, Problem> {
        let path = locate(&*home.disk, path)?;
        let key = Digest::of(path.as_os_str().as_bytes()).to_string()[..16].to_owned();
        let store = home.at("replicas").at(&key);
        Ok(Rc::new(Self {
            record: Ledger::load(&store, "root")?.into(),
            path,
            options,
            home: home.clone(),
            key,
            store,
            index: RefCell::default(),
            foreign: RefCell::default(),
            lineage: RefCell::default(),
            probed: RefCell::default(),
            unlocked: RefCell::default(),
            busy: RefCell::default(),
            rollback: RefCell::default(),
            usage: Usage::default(),

            history_time: Cell::default(),
            watcher: RefCell::default(),
        }))
    }

    /// The root's absolute path, without links.
    pub fn path(&self) -> &Path {
        &self.path
    }

    /// The most bytes that it may take.
    pub fn quota(&self) -> Option<u64> {
        self.options.quota
    }

    /// The path, fit to print.
    pub fn name(&self) -> String {
        printable(self.path.as_os_str().as_bytes())
    }

    /// Whether a run has opened this root before.
    pub fn is_known(&self) -> bool {
        self.record.borrow().note("directory").is_some()
    }

    /// The private folder for what belongs to this root.
    pub fn store(&self) -> &Store {
        &self.store
    }

    pub(crate) fn disk(&self) -> &dyn Disk {
        &*self.home.disk
    }

    /// The time for a new folder in the history: now, but never the same twice.
    pub(crate) fn history_time(&self) -> Time {
        let nanos = self.disk().now().as_nanos().max(self.history_time.get().as_nanos() + 1);
        self.history_time
            .set(Time { seconds: (nanos / 1_000_000_000) as i64, nanos: (nanos % 1_000_000_000) as u32 });
        self.history_time.get()
    }

    pub(crate) fn open_folder(&self) -> Result<Option<Handle>, Problem> {
        if_present(self.disk().open(&self.path)).map_err(|error| match error.kind() {
            ErrorKind::NotADirectory => Problem::failed(format_args!("{} is not a folder", self.name())),
            _ => self.cannot_open(error),
        })
    }

    pub(crate) fn cannot_open(&self, error: io::Error) -> Problem {
        unreachable_root(error).during(format_args!("cannot open {}", self.name()))
    }

    /// Who may use the root folder itself. `None` if it is missing.
    pub fn mode(&self) -> Mode {
        let folder = self.open_folder().ok()??;
        let stat = folder.stat().ok()?;
        let mode = mode_at(&folder, b"", Abilities::NATIVE, &stat, None).ok()??;
        Some(mode | stat.mode & STICKY)
    }

    pub(crate) fn note_busy(&self, path: &RelPath) {
        let mut busy = self.busy.borrow_mut();
        if busy.len() == MAX_BUSY {
            busy.clear();
        }
        busy.insert(path.clone());
    }

    /// The root's `.syncignore`, if it has one.
    pub fn rules(&self) -> Result<Option<RuleSource>, Problem> {
        let Some(root) = self.open_folder()? else { return Ok(None) };
        let rules = read_rules(&root, &RelPath::default().join(b".syncignore"));
        let in_root = |text: &str| format!("{}/{text}", self.name());
        let rules = rules.map_err(|problem| Problem::new(problem.cause, in_root(&problem.text)))?;
        Ok(rules.map(|rules| RuleSource { origin: in_root(&rules.origin), ..rules }))
    }

    /// What the filesystem that starts at `folder` can keep. A dry run may not probe, so the
    /// answer is stored for it.
    pub(crate) fn abilities(&self, folder: &Handle, path: &RelPath, dry_run: bool) -> io::Result<Abilities> {
        if folder.filesystem()?.native {
            return Ok(Abilities::NATIVE);
        }
        let (volume, key) = (folder.stat()?.volume(), format!("abilities:{}", escape(path.bytes())));
        if let Some(&abilities) = self.probed.borrow().get(&volume) {
            return Ok(abilities);
        }
        let mut record = self.record.borrow_mut();
        let noted = record.note(&key).map(Abilities::decode);
        let probe =
            || (!dry_run).then(|| Abilities::probe(folder, &staging_name(self.disk())).ok()).flatten();
        // A call that fails once must not pass for something that the filesystem cannot do.
        let first = probe();
        let second = if first.is_some() && first == noted { None } else { probe() };
        let Some(abilities) = first.into_iter().chain(second).reduce(Abilities::best) else {
            return Ok(noted.unwrap_or(Abilities::LEAST));
        };
        self.probed.borrow_mut().insert(volume, abilities);
        let _ = record.set_note(&key, Some(abilities.encode()));
        Ok(abilities)
    }
}

/// A disk or share that is down is refused like a missing one, so that a watch waits for it. The
/// other errors are mistakes that waiting would not mend.
pub(crate) fn unreachable_root(error: io::Error) -> Problem {
    use ErrorKind::{InvalidFilename, InvalidInput, NotADirectory, PermissionDenied};
    let is_mistake =
        matches!(error.kind(), InvalidFilename | InvalidInput | NotADirectory | PermissionDenied)
            || error.raw_os_error() == Some(rustix::io::Errno::LOOP.raw_os_error());
    let problem = Problem::from(error);
    if is_mistake { problem } else { Problem::refused(problem) }
}

/// Resolves links and dots, so that a root's state does not depend on how its path is spelled.
fn locate(disk: &dyn Disk, path: &Path) -> Result<PathBuf, Problem> {
    let name = printable(path.as_os_str().as_bytes());
    let failed = |error| unreachable_root(error).during(format_args!("cannot open {name}"));
    if let Some(path) = if_present(disk.canonical(path)).map_err(failed)? {
        return Ok(path);
    }
    let parent =
        path.parent().map(|parent| if parent.as_os_str().is_empty() { Path::new(".") } else { parent });
    let parent =
        parent.map(|parent| if_present(disk.canonical(parent))).transpose().map_err(failed)?.flatten();
    parent.zip(path.file_name()).map(|(parent, name)| parent.join(name)).ok_or_else(|| {
        Problem::refused(format_args!(
            "neither {name} nor the folder above it exists. Nothing was changed. Check the path, and that its disk is mounted"
        ))
    })
}

/// The rules in the file `path`, which lies in `folder`.
pub(crate) fn read_rules(folder: &Handle, path: &RelPath) -> Result<Option<RuleSource>, Problem> {
    let failed = |error| unreachable_root(error).during(format_args!("{path}: cannot read these rules"));
    let Some(stat) = if_present(folder.stat_at(path.name())).map_err(failed)? else { return Ok(None) };
    if stat.kind != Type::File {
        return Err(Problem::failed(format_args!(
            "{path}: rules must be a regular file, not a link or a folder"
        )));
    }
    let mut bytes = vec![0; stat.size.min(RuleSource::MAX_SIZE as u64) as usize + 1];
    let count =
        folder.open(path.name(), Open::Read).and_then(|file| file.read_at(&mut bytes, 0)).map_err(failed)?;
    RuleSource::from_file(path, &bytes[..count]).map(Some)
}

/// An upper bound on what a replica uses of its quota. Writes raise it, and only a new count lowers it.
#[derive(Default)]
pub(crate) struct Usage {
    /// The last count plus all that was committed since, and the time of that count.
    pub counted: Cell<Option<(u64, Duration)>>,
    /// All bytes ever committed, by which a count allows for what lands while it walks.
    pub committed: Cell<u64>,
    /// What all clients have announced and not yet committed.
    pub reserved: Cell<u64>,
}

/// The files that have lately gone back to earlier versions. A watch sees a restore in instalments.
#[derive(Default)]
pub(crate) struct Rollback {
    pub paths: BTreeSet<RelPath>,
    /// When they are forgotten. Never while they are refused, or waiting would lift the refusal.
    pub until: Option<Duration>,
}

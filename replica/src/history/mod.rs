//! What syncs replaced or deleted. See `docs/formats.md`.
//!
//! Each run has a folder that mirrors the tree, so the files are their own catalogue: there is no
//! list that a crash could leave out of step, and `cp` can bring a version back.

mod attributes;
pub(crate) mod keeper;
mod prune;
mod read;

pub(crate) use prune::tidy;
pub(crate) use read::{open_kept, runs, versions};

use crate::disk::abilities::Abilities;
use crate::disk::{Handle, Open, Rename, destroy, if_present};
use crate::root::stores::stores;
use crate::root::{Folders, Root, index};
use jiff::Timestamp;
use read::visit;
use state::{Entry, Problem, RelPath, Source, Time};
use std::rc::Rc;

/// The number is the version of the format.
pub(crate) const HISTORY: &[u8] = b"history-1";
const TIME_FORMAT: &str = "%Y%m%dT%H%M%S%.9fZ";
/// What a run or a version costs beside its bytes, so that many tiny ones are bounded too.
const OVERHEAD: u64 = 8192;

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
    /// Where its content can be read.
    pub fn source(&self) -> Source {
        Source { kept: Some(folder_name(self.time, &self.run)), path: self.path.clone() }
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
    let mounts = index::mounts(&root.index.borrow());
    mounts.keys().for_each(|path| _ = Folders::new(root).open(path));
    shelves(&stores(root)?).map_err(|problem| problem.during("cannot read the history"))
}

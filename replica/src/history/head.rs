//! A summary of the history, which spares a run the listing of it. It lies beside the runs, and is
//! made anew by listing if anyone else has touched them.

use super::folder::RunFolder;
use super::list::{self, histories, open_history};
use super::{HISTORY, Run, notes};
use crate::disk::{Handle, Lock, Open, ensure_folder, if_present};
use crate::names::ANNEX;
use crate::root::Root;
use crate::root::stores::store_for;
use serde_json::json;
use state::Problem;
use state::ledger::{Flaw, Notes};
use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::rc::Rc;

const HEAD: &[u8] = b"history-head";
/// A peer names its runs, and must not use up the numbers.
const MAX_NUMBER: u64 = 1 << 48;

/// What the runs on each device cost together.
#[derive(Clone, Default)]
pub(super) struct Sizes(BTreeMap<u64, u64>);

impl Sizes {
    pub(super) fn of<'a>(folders: impl IntoIterator<Item = &'a RunFolder>) -> Self {
        let mut sizes = Self::default();
        folders.into_iter().for_each(|folder| sizes.add(folder));
        sizes
    }

    pub(super) fn add(&mut self, folder: &RunFolder) {
        let size = self.0.entry(folder.device()).or_default();
        *size = size.saturating_add(folder.cost());
    }

    pub(super) fn on(&self, device: u64) -> u64 {
        self.0.get(&device).copied().unwrap_or(0)
    }

    pub(super) fn total(&self) -> u64 {
        self.0.values().copied().fold(0, u64::saturating_add)
    }
}

#[derive(Clone, Default)]
pub(super) struct Head {
    /// The highest order or number of any run.
    pub last: u64,
    pub sizes: Sizes,
    /// How much does not count towards the limit.
    pub excused: u64,
    /// The pairs whose last run is among that, until they sync again.
    pub excused_pairs: BTreeSet<String>,
    /// When the limits were last applied, in Unix seconds. 0 if that is not known.
    pub pruned: i64,
    /// The folders of the last few runs, while nothing is known to have written to their versions.
    pub recent: Vec<String>,
}

/// What changes whenever a run comes or goes, on any filesystem of the root.
fn stamp(root: &Rc<Root>) -> Result<String, Problem> {
    let mut stamps = BTreeSet::new();
    for history in histories(root)? {
        let stat = history.stat()?;
        stamps.insert(format!("{} {} {};", stat.device, stat.modified.as_nanos(), stat.changed.as_nanos()));
    }
    Ok(stamps.into_iter().collect())
}

fn number_of(id: &str) -> u64 {
    Run::pair_and_number(id).map_or(0, |(_, number)| number.min(MAX_NUMBER))
}

impl Head {
    /// `None` if the file is missing, damaged or out of date.
    fn load(root: &Rc<Root>, store: &Handle) -> Option<Self> {
        let notes = notes::load(store, HEAD).ok()?;
        let (last, sizes, excused, excused_pairs, pruned, recent) =
            serde_json::from_str(notes.get("head")?).ok()?;
        let head = Self { last, sizes: Sizes(sizes), excused, excused_pairs, pruned, recent };
        (*notes.get("stamp")? == stamp(root).ok()?).then_some(head)
    }

    pub(super) fn count(root: &Rc<Root>) -> Result<Self, Problem> {
        let folders = list::folders(root)?;
        let numbers = folders.iter().map(|folder| folder.order.unwrap_or(0).max(number_of(&folder.run.id)));
        let sizes = Sizes::of(folders.iter().filter(|folder| folder.sealed));
        Ok(Self { last: numbers.max().unwrap_or(0), sizes, ..Self::default() })
    }

    /// Written in place and not flushed: a torn or lost head only costs a listing.
    fn save(&self, root: &Rc<Root>, store: &Handle) -> Result<(), Problem> {
        if matches!(notes::load(store, HEAD), Err(Flaw::Newer(_))) {
            return Ok(());
        }
        let head =
            json!([self.last, self.sizes.0, self.excused, self.excused_pairs, self.pruned, self.recent]);
        let notes = Notes::from([("head".into(), head.to_string()), ("stamp".into(), stamp(root)?)]);
        let bytes = notes::encode(notes, true)?;
        let file =
            if_present(store.open(HEAD, Open::Write))?.map_or_else(|| store.open(HEAD, Open::PRIVATE), Ok)?;
        file.write_at(&bytes, 0)?;
        Ok(file.set_size(bytes.len() as u64)?)
    }

    /// Writes nothing.
    pub(super) fn read(root: &Rc<Root>) -> Result<Self, Problem> {
        main_store(root)?.and_then(|store| Self::load(root, &store)).map_or_else(|| Self::count(root), Ok)
    }

    /// Has `change` work on the history and its head, while no other process does.
    pub(super) fn edit<T>(root: &Rc<Root>, change: impl FnOnce(&mut Self) -> T) -> Result<T, Problem> {
        let store = store_for(root, &root.top.volume)?;
        let history = open_history(&store)?.map_or_else(|| ensure_folder(&store, HISTORY), Ok)?;
        // Some shares have no locks. Two runs may then get one order, and their times decide.
        let _ = history.lock(Lock::Wait);
        let mut head = Self::load(root, &store).map_or_else(|| Self::count(root), Ok)?;
        let result = change(&mut head);
        if head.save(root, &store).is_err() {
            let _ = store.remove(HEAD);
        }
        Ok(result)
    }

    /// The place of a new folder of the run `id`.
    pub(super) fn next_order(&mut self, id: &str) -> u64 {
        self.last = self.last.saturating_add(1).max(number_of(id));
        self.last
    }
}

/// The highest number that a run in the history has.
pub(crate) fn last_number(root: &Rc<Root>) -> Result<u64, Problem> {
    Ok(Head::read(root)?.last)
}

/// The store on the root's own filesystem, if there is one yet.
pub(super) fn main_store(root: &Root) -> io::Result<Option<Handle>> {
    match root.store.open()? {
        Some(store) if store.stat()?.volume() == root.top.volume.id => Ok(Some(store)),
        _ => Ok(root.top.handle.open(ANNEX, Open::Folder).ok()),
    }
}

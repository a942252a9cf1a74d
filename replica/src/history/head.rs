//! The two small files beside a history: its limits, and what a run would otherwise have to list
//! the whole history for. They lie with the runs, so they are moved and restored only with them.

use super::folder::{self, RunFolder, open_history};
use super::{HISTORY, Run, notes};
use crate::disk::{Handle, Lock, Open, Rename, ensure_folder, if_present};
use crate::names::ANNEX;
use crate::retention::Retention;
use crate::root::Root;
use crate::root::stores::store_for;
use state::Problem;
use state::ledger::{self, Contents, Flaw, Notes};
use std::io;
use std::rc::Rc;

const HEAD: &[u8] = b"history-head";
const LIMITS: &[u8] = b"history-limits";

/// A summary of the history. It is made anew by listing if anyone else has touched the history.
#[derive(Clone, Default, PartialEq, Eq)]
pub(super) struct Head {
    /// The highest order or number of any run.
    pub last: u64,
    /// What the runs cost together, and how much of that does not count towards the limit.
    pub size: u64,
    pub excused: u64,
    /// When the limits were last applied, in Unix seconds. 0 if they have to be.
    pub pruned: i64,
    /// The folders of the last few runs, while nothing is known to have written to their versions.
    pub recent: Vec<String>,
}

fn stamp(history: &Handle) -> io::Result<String> {
    history.stat().map(|stat| format!("{} {}", stat.modified.as_nanos(), stat.changed.as_nanos()))
}

fn ledger_of(notes: Notes) -> io::Result<Vec<u8>> {
    let (mut bytes, empty) = (ledger::header().into_bytes(), Contents::default());
    ledger::write_batch(&mut bytes, &empty, &Contents { notes, ..empty.clone() }, false)?;
    Ok(bytes)
}

impl Head {
    /// `None` if the file is missing, damaged or out of date.
    fn load(store: &Handle, history: &Handle) -> Option<Self> {
        let notes = notes::load(store, HEAD).ok()?;
        let (last, size, excused, pruned, recent) = serde_json::from_str(notes.get("head")?).ok()?;
        (*notes.get("stamp")? == stamp(history).ok()?).then_some(Self { last, size, excused, pruned, recent })
    }

    fn count(root: &Rc<Root>) -> Result<Self, Problem> {
        let folders = folder::list(root)?;
        let number = |folder: &RunFolder| {
            folder.order.max(Run::pair_and_number(&folder.run.id).map(|(_, number)| number))
        };
        let size = folders.iter().map(RunFolder::cost).fold(0, u64::saturating_add);
        Ok(Self { last: folders.iter().filter_map(number).max().unwrap_or(0), size, ..Self::default() })
    }

    /// Written in place and not flushed: a torn or lost head only costs a listing.
    fn save(&self, store: &Handle, history: &Handle) -> io::Result<()> {
        if matches!(notes::load(store, HEAD), Err(Flaw::Newer(_))) {
            return Ok(());
        }
        let head = serde_json::json!([self.last, self.size, self.excused, self.pruned, self.recent]);
        let bytes =
            ledger_of(Notes::from([("head".into(), head.to_string()), ("stamp".into(), stamp(history)?)]))?;
        let file =
            if_present(store.open(HEAD, Open::Write))?.map_or_else(|| store.open(HEAD, Open::PRIVATE), Ok)?;
        file.write_at(&bytes, 0)?;
        file.set_size(bytes.len() as u64)
    }

    /// Writes nothing. The default if there is no history.
    pub(super) fn read(root: &Rc<Root>) -> Result<Self, Problem> {
        let history =
            main_store(root)?.and_then(|store| Some((store.open(HISTORY, Open::Folder).ok()?, store)));
        let Some((history, store)) = history else { return Ok(Self::default()) };
        Self::load(&store, &history).map_or_else(|| Self::count(root), Ok)
    }

    /// Has `change` work on the history and its head, while no other process does.
    pub(super) fn edit<T>(root: &Rc<Root>, change: impl FnOnce(&mut Self) -> T) -> Result<T, Problem> {
        let store = store_for(root, &root.top.volume)?;
        let history = open_history(&store)?.map_or_else(|| ensure_folder(&store, HISTORY), Ok)?;
        // Some shares have no locks. Two runs may then get one order, and their times decide.
        let _ = history.lock(Lock::Wait);
        let mut head = Self::load(&store, &history).map_or_else(|| Self::count(root), Ok)?;
        let result = change(&mut head);
        if head.save(&store, &history).is_err() {
            let _ = store.remove(HEAD);
        }
        Ok(result)
    }
}

/// The highest number that a run in the history has.
pub(crate) fn last_number(root: &Rc<Root>) -> Result<u64, Problem> {
    Ok(Head::read(root)?.last)
}

/// The store on the root's own filesystem, if there is one yet.
fn main_store(root: &Root) -> io::Result<Option<Handle>> {
    match root.store.open()? {
        Some(store) if store.stat()?.volume() == root.top.volume.id => Ok(Some(store)),
        _ => Ok(root.top.handle.open(ANNEX, Open::Folder).ok()),
    }
}

/// The limits that hold: those in `stated` or the run's terms, which are remembered, and for the
/// rest those that were stated before. Also gives whether they have changed.
pub(super) fn limits(root: &Rc<Root>, stated: Retention) -> Result<(Retention, bool), Problem> {
    let old = main_store(root)?.map(|store| notes::load(&store, LIMITS)).transpose();
    let default = Retention::default();
    // A value that is the default counts as stated only if the terms say so.
    let days = root.terms.history_days.or(Some(stated.days).filter(|&days| days != default.days));
    let bytes = root.terms.history_bytes.or(Some(stated.bytes).filter(|&bytes| bytes != default.bytes));
    let old = match old {
        Ok(notes) => notes.unwrap_or_default(),
        Err(Flaw::Damaged) if days.is_some() || bytes.is_some() => Notes::new(),
        Err(_) => {
            return Err(Problem::failed("its limits cannot be read; state them again with --history-days"));
        }
    };
    let before = Retention {
        days: old.get("days").and_then(|days| days.parse().ok()).unwrap_or(default.days),
        bytes: old.get("bytes").and_then(|bytes| bytes.parse().ok()).unwrap_or(default.bytes),
        enabled: stated.enabled,
    };
    let now = Retention { days: days.unwrap_or(before.days), bytes: bytes.unwrap_or(before.bytes), ..before };
    Ok((now, now != before))
}

pub(super) fn remember_limits(root: &Rc<Root>, limits: Retention) -> io::Result<()> {
    let (store, draft) = (store_for(root, &root.top.volume)?, [LIMITS, b".new"].concat());
    let notes =
        Notes::from([("days".into(), limits.days.to_string()), ("bytes".into(), limits.bytes.to_string())]);
    if_present(store.remove(&draft))?;
    let file = store.open(&draft, Open::PRIVATE)?;
    file.write_at(&ledger_of(notes)?, 0)?;
    file.flush()?;
    store.rename(&draft, &store, LIMITS, Rename::Replace)?;
    store.flush()
}

//! The limits that a history remembers. They lie beside its runs, and so move and are restored with them.

use super::head::main_store;
use super::notes;
use crate::disk::{Open, Rename, if_present};
use crate::retention::Retention;
use crate::root::Root;
use crate::root::stores::store_for;
use state::Problem;
use state::ledger::{Flaw, Notes};
use std::io;
use std::rc::Rc;

const LIMITS: &[u8] = b"history-limits";

/// The limits that hold: those in `stated` or the run's terms, and for the rest those that were
/// stated before. Also gives whether they have yet to be remembered.
pub(super) fn in_force(root: &Rc<Root>, stated: Retention) -> Result<(Retention, bool), Problem> {
    let default = Retention::default();
    // A value that is the default counts as stated only if the terms say so.
    let days = root.terms.history_days.or(Some(stated.days).filter(|&days| days != default.days));
    let bytes = root.terms.history_bytes.or(Some(stated.bytes).filter(|&bytes| bytes != default.bytes));
    let old = match main_store(root)?.map(|store| notes::load(&store, LIMITS)).transpose() {
        Ok(notes) => notes.unwrap_or_default(),
        Err(Flaw::Newer(_)) => {
            return Err(Problem::failed("a newer tlvsync wrote its limits. Upgrade this program"));
        }
        Err(Flaw::Io(error)) => return Err(Problem::from(error).during("cannot read its limits")),
        // The default is no stand-in for a lost limit, which may have been far higher.
        Err(_) => {
            let (days, bytes) = days.zip(bytes).ok_or_else(|| {
                Problem::failed(
                    "its limits are damaged. Set them again with both --history-days and --history-size",
                )
            })?;
            return Ok((Retention { days, bytes, ..stated }, true));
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

pub(super) fn remember(root: &Rc<Root>, limits: Retention) -> io::Result<()> {
    let (store, draft) = (store_for(root, &root.top.volume)?, [LIMITS, b".new"].concat());
    let notes =
        Notes::from([("days".into(), limits.days.to_string()), ("bytes".into(), limits.bytes.to_string())]);
    if_present(store.remove(&draft))?;
    let file = store.open(&draft, Open::PRIVATE)?;
    file.write_at(&notes::encode(notes, true)?, 0)?;
    file.flush()?;
    store.rename(&draft, &store, LIMITS, Rename::Replace)?;
    store.flush()
}

//! Keeping the history within its limits.

use super::{HISTORY, Run, Shelf, all_shelves};
use crate::disk::{Open, destroy};
use crate::names::ANNEX;
use crate::retention::Retention;
use crate::root::Root;
use crate::root::stores::{drop_partials, is_quiet, stores};
use std::collections::BTreeSet;
use std::rc::Rc;

const DAY: i64 = 24 * 3600;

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
        // The latest sync stays whole, and so do the restores since, which may have replaced unsynced work.
        let last_sync = shelves.iter().rposition(|shelf| !shelf.run.id.starts_with(Run::RESTORE));
        let latest: BTreeSet<_> =
            shelves[last_sync.unwrap_or(0)..].iter().map(|shelf| &shelf.run.id).collect();
        for shelf in shelves.iter().filter(|shelf| !latest.contains(&shelf.run.id)) {
            // Another client may still be filling a run that is not sealed.
            let age = now - shelf.run.time.seconds;
            if (size > goal || age >= i64::from(retention.days) * DAY)
                && (shelf.sealed || age > DAY || is_quiet(root))
            {
                shelf.destroy().await;
                size = size.saturating_sub(shelf.cost());
            }
        }
        root.replica.history_size.set(Some((size, now)));
    }
    for store in stores(root).unwrap_or_default().iter().filter(|_| due || complete) {
        if due && let Ok(history) = store.open(HISTORY, Open::Folder) {
            for name in history.list().unwrap_or_default().iter().filter(|name| name.starts_with(b"doomed_"))
            {
                let _ = destroy(&history, name).await;
            }
        }
        drop_partials(store, |stat| complete || now - stat.changed.seconds > 7 * DAY);
    }
    if complete {
        let volumes = root.volumes.borrow();
        let tops = volumes.values().chain([&root.top.volume]).map(|volume| &volume.handle);
        tops.filter(|top| top.stat_at(ANNEX).is_ok()).for_each(|top| _ = top.remove_folder(ANNEX));
    }
}

//! The cap on a served folder: its tree, its history and what is staged, together.

use crate::disk::{Handle, Open, Type};
use crate::history;
use crate::history::keeper::Keeper;
use crate::root::Root;
use crate::root::replica::{Replica, Usage};
use crate::root::stores::PARTIAL;
use state::text::size;
use state::{Cause, Problem};
use std::rc::Rc;
use std::time::Duration;

/// What every entry counts at least, so that empty files cannot fill the disk.
const LEAST: u64 = 512;
/// A count older than this may have missed what was written beside the server.
const FRESH: Duration = Duration::from_secs(60);

/// One writer's share of [`Usage::reserved`].
pub(crate) struct Reservation {
    replica: Rc<Replica>,
    bytes: u64,
    /// Whether this run has paid for a count; it gets no second one by being refused again.
    recounted: bool,
}

impl Reservation {
    pub(crate) fn new(replica: &Rc<Replica>) -> Self {
        Self { replica: replica.clone(), bytes: 0, recounted: false }
    }

    /// Claims room for a write, before a byte of it is stored.
    pub(crate) async fn add(&mut self, root: &Root, keeper: &Keeper, bytes: u64) -> Result<(), Problem> {
        let Some(quota) = self.replica.options.quota else { return Ok(()) };
        let (usage, bytes) = (&self.replica.usage, bytes.max(LEAST));
        let used =
            || usage.counted.get().map_or(0, |(counted, _)| counted).saturating_add(usage.reserved.get());
        let excess = || used().saturating_add(bytes).saturating_sub(quota);
        let stale = usage.counted.get().is_none_or(|(_, at)| !self.recounted && turn::now() > at + FRESH);
        if stale || (excess() > 0 && !self.recounted) {
            self.recounted = true;
            usage.count(root).await;
        }
        // Old history gives way, or deleting files could never bring a folder back under its quota.
        if excess() > 0 && bytes <= quota && keeper.give_up(None, excess(), LEAST).await {
            usage.count(root).await;
        }
        if excess() > 0 {
            let text = format!(
                "the folder's quota of {} has no room for {} more; it already holds {}",
                size(quota),
                size(bytes),
                size(used())
            );
            return Err(Problem::new(Cause::Refused, text));
        }
        usage.reserved.set(usage.reserved.get() + bytes);
        self.bytes += bytes;
        Ok(())
    }

    /// The batch is over: what it claimed now counts as used.
    pub(crate) fn settle(&mut self) {
        let (usage, bytes) = (&self.replica.usage, std::mem::take(&mut self.bytes));
        usage.reserved.set(usage.reserved.get() - bytes);
        usage.committed.set(usage.committed.get().wrapping_add(bytes));
        usage.counted.set(usage.counted.get().map(|(counted, at)| (counted.saturating_add(bytes), at)));
    }
}

impl Drop for Reservation {
    fn drop(&mut self) {
        self.settle();
    }
}

impl Usage {
    async fn count(&self, root: &Root) {
        let before = self.committed.get();
        let mut total = measure(root, &root.top.handle).await;
        if let Ok(Some(store)) = root.store.open() {
            for name in [history::HISTORY, PARTIAL] {
                if let Ok(folder) = store.open(name, Open::Folder) {
                    total = total.saturating_add(measure(root, &folder).await);
                }
            }
        }
        self.counted
            .set(Some((total.saturating_add(self.committed.get().wrapping_sub(before)), turn::now())));
    }
}

/// Counts everything, ignored files too: a client chooses its own rules.
async fn measure(root: &Root, folder: &Handle) -> u64 {
    let mut total = 0u64;
    for name in folder.list().unwrap_or_default() {
        turn::spend(3).await;
        let Ok(stat) = folder.stat_at(&name) else { continue };
        total = total.saturating_add(match stat.kind {
            Type::Folder if root.is_home(&stat) => 0,
            Type::Folder => match folder.open(&name, Open::Folder) {
                Ok(inner) => Box::pin(measure(root, &inner)).await.saturating_add(LEAST),
                Err(_) => LEAST,
            },
            _ => stat.size.max(LEAST),
        });
    }
    total
}

//! One vault on one store, as one device has it open.

use crate::device::memory::Memory;
use crate::format::keys::Keys;
use state::{Problem, Time};
use std::cell::RefCell;
use std::rc::Rc;
use storage::Storage;

/// How many objects are asked for at once, which hides the round trip.
pub(crate) const AT_ONCE: usize = 16;

/// What every layer uses.
#[derive(Clone)]
pub(crate) struct Site<'a> {
    pub storage: &'a dyn Storage,
    pub keys: Rc<Keys>,
    pub memory: Rc<Memory>,
}

impl Site<'_> {
    pub(crate) fn may_write(&self) -> bool {
        !self.memory.dry_run && self.storage.is_writable()
    }

    pub(crate) fn now(&self) -> Time {
        self.memory.store.disk.now()
    }

    /// A number below `limit`, which is above 0.
    pub(crate) fn pick(&self, limit: usize) -> usize {
        (self.memory.store.disk.random() % limit as u64) as usize
    }
}

/// Runs `task` for all of `items` side by side, and gives the results in their order.
pub(crate) async fn side_by_side<I, T>(items: &[I], task: impl AsyncFn(&I) -> T) -> Vec<T> {
    let results: Vec<_> = items.iter().map(|_| RefCell::new(None)).collect();
    let mut tasks = turn::Tasks::default();
    for (item, result) in items.iter().zip(&results) {
        tasks.add(async { _ = result.replace(Some(task(item).await)) });
    }
    tasks.finish().await;
    drop(tasks);
    results.into_iter().filter_map(RefCell::into_inner).collect()
}

/// Whether a problem is with one object, so that work on the others can go on.
pub(crate) fn is_local(problem: &Problem) -> bool {
    problem.cause == state::Cause::Failed
}

//! Hearing of changes through inotify, and waiting for them to come to rest.
//!
//! An event is only a hint that a place needs scanning. The scan adds the watches, one a folder,
//! so ignored trees take none and a folder is always watched before it is listed.

use crate::inotify::{Heard, Last, MAX_PATHS, Wake, Watcher};
use crate::root::Place;
use crate::root::replica::Replica;
use notify::{ErrorKind, RecursiveMode, Watcher as _};
use state::{RelPath, Rules};
use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, BTreeSet};
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::rc::Rc;
use std::time::Duration;

/// How long a path must be left alone before it is looked at.
const REST: Duration = Duration::from_millis(8);
/// The same once its writer has closed it, and nothing else is under way.
const SHORT_REST: Duration = Duration::from_millis(2);
/// A file that is closed sooner than this after the last release may be a log that a script adds to.
const LULL: Duration = Duration::from_millis(100);
/// In a burst the rest grows by a millisecond with each new path, up to this.
const BURST_REST: Duration = Duration::from_millis(250);
/// Neither a burst nor a file that keeps changing is waited for longer.
const PATIENCE: Duration = Duration::from_secs(2);
/// A path that was released this often within a minute is then taken only every few seconds.
const BUSY: u32 = 100;

/// The changes that one view has not scanned yet.
#[derive(Default)]
struct Pending {
    /// When each path was first and last heard of.
    waiting: BTreeMap<RelPath, (Duration, Duration)>,
    /// Whether all that waits is one file, which its writer has closed.
    is_saved: bool,
    last_release: Option<Duration>,
    /// When the burst at hand began and last grew.
    burst: Option<(Duration, Duration)>,
    /// When to look again; kept so that a turn without events costs nothing.
    due: Option<Duration>,
    /// How often each path was released since the time given.
    releases: (Duration, BTreeMap<RelPath, u32>),
}

impl Pending {
    fn add(&mut self, path: RelPath, last: Last) {
        let now = turn::now();
        let path = if self.waiting.len() < MAX_PATHS { path } else { RelPath::default() };
        if !self.waiting.contains_key(&path) && !self.is_busy(&path) {
            self.burst = Some((self.burst.map_or(now, |(began, _)| began), now));
        }
        let (first, latest) = self.waiting.entry(path).or_insert((now, now));
        *latest = now;
        let follows_lull = self.last_release.is_none_or(|then| *first >= then + LULL);
        let is_lone = self.waiting.len() == 1 && follows_lull;
        self.is_saved = last == Last::Closed && is_lone;
    }

    fn rest(&self) -> Duration {
        if self.is_saved { SHORT_REST } else { REST }
    }

    fn is_busy(&self, path: &RelPath) -> bool {
        self.releases.1.get(path).is_some_and(|&releases| releases >= BUSY)
    }

    fn ready_at(&self, path: &RelPath, (first, last): (Duration, Duration)) -> Duration {
        if self.is_busy(path) { first + 2 * PATIENCE } else { (last + self.rest()).min(first + PATIENCE) }
    }

    fn schedule(&mut self) {
        let rest = (self.rest() + Duration::from_millis(self.waiting.len() as u64)).min(BURST_REST);
        let calm = self.burst.map(|(began, grew)| (grew + rest).min(began + PATIENCE)).unwrap_or_default();
        self.due = self
            .waiting
            .iter()
            .map(|(path, &times)| self.ready_at(path, times))
            .min()
            .map(|ready| ready.max(calm));
    }
}

/// A view's share of a [`Watcher`].
pub(crate) struct Subscription {
    watcher: Rc<Watcher>,
    /// Not yet held against the view's rules.
    heard: Rc<Heard>,
    pending: RefCell<Pending>,
    misses_changes: Cell<bool>,
    warning: RefCell<Option<String>>,
    warned: Cell<bool>,
    /// The folders that the whole scan at hand has watched.
    confirmed: RefCell<Option<BTreeSet<PathBuf>>>,
}

impl Subscription {
    pub(crate) fn new(replica: &Replica, wake: &Wake) -> Self {
        let running = replica.watcher.borrow().upgrade();
        let watcher = running.unwrap_or_else(|| Rc::new(Watcher::new(&replica.path, wake)));
        replica.watcher.replace(Rc::downgrade(&watcher));
        let heard = Rc::default();
        watcher.subscribers.borrow_mut().push(Rc::downgrade(&heard));
        Self {
            watcher,
            heard,
            pending: RefCell::default(),
            misses_changes: false.into(),
            warning: None.into(),
            warned: false.into(),
            confirmed: None.into(),
        }
    }

    pub(crate) fn watch(&self, place: &Place) {
        let path =
            self.watcher.root.join(OsStr::from_bytes(place.path.bytes())).components().collect::<PathBuf>();
        if place.volume.networked {
            self.misses_changes.set(true);
        }
        let trouble = match &self.watcher.inotify {
            Ok(inotify) => inotify.borrow_mut().watch(&path, RecursiveMode::NonRecursive).err().and_then(|error| match error.kind {
                ErrorKind::PathNotFound => None,
                ErrorKind::MaxFilesWatch => {
                    Some("there are more folders than inotify may watch, so the folder is scanned every few seconds instead; to avoid that, raise the sysctl fs.inotify.max_user_watches".into())
                }
                _ => Some(format!("cannot watch {}, so the folder is scanned every few seconds instead", place.path)),
            }),
            Err(trouble) => Some(trouble.clone()),
        };
        if trouble.is_some() {
            self.misses_changes.set(true);
            if !self.warned.replace(true) {
                self.warning.replace(trouble);
            }
        }
        if let Some(confirmed) = &mut *self.confirmed.borrow_mut() {
            confirmed.insert(path);
        }
    }

    pub(crate) fn begin_whole_scan(&self) {
        self.misses_changes.set(false);
        self.confirmed.replace(Some(BTreeSet::new()));
    }

    /// Drops the watches of folders that are ignored now, unless another view may need them.
    pub(crate) fn end_whole_scan(&self) {
        let (Some(confirmed), Ok(inotify)) = (self.confirmed.take(), &self.watcher.inotify) else { return };
        let mut inotify = inotify.borrow_mut();
        if Rc::strong_count(&self.watcher) == 1 {
            for watched in inotify
                .watched_paths()
                .unwrap_or_default()
                .iter()
                .filter(|watched| !confirmed.contains(&watched.path))
            {
                let _ = inotify.unwatch(&watched.path);
            }
        }
    }

    pub(crate) fn must_be_polled(&self) -> bool {
        self.misses_changes.get()
    }

    pub(crate) fn take_warning(&self) -> Option<String> {
        self.warning.take()
    }

    pub(crate) fn has_settled_changes(&self, rules: &Rules) -> bool {
        self.watcher.distribute();
        let mut pending = self.pending.borrow_mut();
        let heard = self.heard.take();
        if !heard.is_empty() {
            let holds_rules = |path: &RelPath| matches!(path.name(), b".syncignore" | b".gitignore");
            let ignored = |path: &RelPath| {
                rules.matches(path, false) && rules.matches(path, true) && !holds_rules(path)
            };
            heard
                .into_iter()
                .filter(|(path, _)| !ignored(path))
                .for_each(|(path, last)| pending.add(path, last));
            pending.schedule();
        }
        pending.due.is_some_and(turn::reached)
    }

    /// Adds the paths that have come to rest to `places`. `None` is a whole scan, which takes all.
    pub(crate) fn take(&self, rules: &Rules, places: Option<Vec<RelPath>>) -> Option<Vec<RelPath>> {
        self.has_settled_changes(rules);
        let (pending, now) = (&mut *self.pending.borrow_mut(), turn::now());
        let Some(mut places) = places else {
            *pending = Pending::default();
            return None;
        };
        // A run that the other side began must not cut a burst here in two.
        if pending.due.is_some_and(|due| due <= now) {
            // In a burst the old name of a move has to go with its new one, however fresh.
            let ready = |(path, times): &(&RelPath, &(Duration, Duration))| {
                pending.ready_at(path, **times) <= now || (times.0 == times.1 && !pending.is_busy(path))
            };
            let ready: Vec<_> = pending.waiting.iter().filter(ready).map(|(path, _)| path.clone()).collect();
            if now > pending.releases.0 + Duration::from_secs(60) || pending.releases.1.len() > MAX_PATHS {
                pending.releases = (now, BTreeMap::new());
            }
            for path in &ready {
                pending.waiting.remove(path);
                *pending.releases.1.entry(path.clone()).or_default() += 1;
            }
            places.extend(ready);
            (pending.burst, pending.last_release) = (None, Some(now));
            pending.schedule();
        }
        Some(places)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn wait_after(events: &[(&str, Last)]) -> Duration {
        let mut pending = Pending::default();
        events.iter().for_each(|(name, last)| pending.add(RelPath::default().join(name.as_bytes()), *last));
        pending.schedule();
        pending.due.unwrap() - turn::now()
    }

    #[test]
    fn only_a_lone_file_that_is_closed_rests_briefly() {
        assert!(wait_after(&[("f", Last::Other), ("f", Last::Closed)]) < REST);
        assert!(wait_after(&[("f", Last::Closed), ("f", Last::Other)]) >= REST);
        assert!(wait_after(&[("old", Last::Other), ("f", Last::Closed)]) >= REST);
    }

    #[test]
    fn a_file_that_is_closed_again_and_again_rests_as_long_as_any() {
        let mut pending = Pending { last_release: Some(turn::now()), ..Pending::default() };
        pending.add(RelPath::default().join(b"log"), Last::Closed);
        assert_eq!(pending.rest(), REST);
        turn::complete(turn::sleep(2 * LULL));
        pending.add(RelPath::default().join(b"log"), Last::Closed);
        assert_eq!(pending.rest(), REST);
    }
}

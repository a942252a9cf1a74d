//! Hearing of changes through inotify, and waiting for them to come to rest.
//!
//! An event is only a hint that a place needs scanning. The scan adds the watches, one a folder,
//! so ignored trees take none and a folder is always watched before it is listed.

use crate::replica::Replica;
use crate::root::{Place, is_reserved};
use notify::{Config, ErrorKind, Event, EventKindMask, INotifyWatcher, RecursiveMode, Watcher as _};
use state::{RelPath, Rules};
use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, BTreeSet};
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::rc::{Rc, Weak};
use std::sync::{Arc, Mutex};
use std::time::Duration;

/// Wakes the event loop from the thread inside `notify`.
pub type Wake = Arc<dyn Fn() + Send + Sync>;

/// How long a path must be left alone before it is looked at.
const REST: Duration = Duration::from_millis(8);
/// In a burst the rest grows with each new path, up to this.
const BURST_REST: Duration = Duration::from_millis(250);
/// Neither a burst nor a restless file is waited for longer.
const PATIENCE: Duration = Duration::from_secs(2);
/// A path that was released this often within a minute is then taken only every few seconds.
const BUSY: u32 = 100;
/// More waiting paths than this become one whole scan.
const MAX_PATHS: usize = 50_000;

/// One inotify instance for a replica, shared by its views.
pub(crate) struct Watcher {
    root: PathBuf,
    inotify: Result<RefCell<INotifyWatcher>, String>,
    /// Filled by the other thread. The root's own path stands for "anything may have changed".
    inbox: Arc<Mutex<BTreeSet<PathBuf>>>,
    subscribers: RefCell<Vec<Weak<RefCell<Pending>>>>,
}

impl Watcher {
    fn new(root: &std::path::Path, wake: &Wake) -> Self {
        let inbox = Arc::new(Mutex::new(BTreeSet::new()));
        let (sink, wake, everything) = (inbox.clone(), wake.clone(), root.to_owned());
        let handler = move |event: notify::Result<Event>| {
            let Ok(mut inbox) = sink.lock() else { return };
            let was_empty = inbox.is_empty();
            match event {
                Ok(event) if !event.need_rescan() && inbox.len() < MAX_PATHS => inbox.extend(event.paths),
                _ => _ = inbox.insert(everything.clone()),
            }
            if was_empty {
                wake();
            }
        };
        let config = Config::default().with_follow_symlinks(false).with_event_kinds(EventKindMask::CORE);
        let inotify = INotifyWatcher::new(handler, config).map(RefCell::new).map_err(|error| {
            format!("cannot start inotify ({error}), so changes are polled for; raise the sysctl fs.inotify.max_user_instances")
        });
        Self { root: root.into(), inotify, inbox, subscribers: RefCell::default() }
    }

    fn distribute(&self) {
        let heard = self.inbox.lock().map(|mut inbox| std::mem::take(&mut *inbox)).unwrap_or_default();
        if heard.is_empty() {
            return;
        }
        let relative =
            |path: &PathBuf| RelPath::parse(path.strip_prefix(&self.root).ok()?.as_os_str().as_bytes()).ok();
        let paths: Vec<_> =
            heard.iter().filter_map(relative).filter(|path| !path.parts().any(is_reserved)).collect();
        self.subscribers.borrow_mut().retain(|pending| {
            pending
                .upgrade()
                .inspect(|pending| pending.borrow_mut().fresh.extend(paths.iter().cloned()))
                .is_some()
        });
    }
}

/// The changes that one view has not scanned yet.
#[derive(Default)]
struct Pending {
    /// Heard, but not yet held against the view's rules.
    fresh: BTreeSet<RelPath>,
    /// When each path was first and last heard of.
    waiting: BTreeMap<RelPath, (Duration, Duration)>,
    /// When the burst at hand began and last grew.
    burst: Option<(Duration, Duration)>,
    /// When to look again; kept so that a turn without events costs nothing.
    due: Option<Duration>,
    /// How often each path was released since the time given.
    releases: (Duration, BTreeMap<RelPath, u32>),
}

impl Pending {
    fn add(&mut self, path: RelPath) {
        let now = turn::now();
        let path = if self.waiting.len() < MAX_PATHS { path } else { RelPath::default() };
        if !self.waiting.contains_key(&path) && !self.is_busy(&path) {
            self.burst = Some((self.burst.map_or(now, |(began, _)| began), now));
        }
        self.waiting.entry(path).or_insert((now, now)).1 = now;
    }

    fn is_busy(&self, path: &RelPath) -> bool {
        self.releases.1.get(path).is_some_and(|&releases| releases >= BUSY)
    }

    fn ready_at(&self, path: &RelPath, (first, last): (Duration, Duration)) -> Duration {
        if self.is_busy(path) { first + 2 * PATIENCE } else { (last + REST).min(first + PATIENCE) }
    }

    fn schedule(&mut self) {
        let rest = (REST + REST * self.waiting.len() as u32 / 8).min(BURST_REST);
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
    pending: Rc<RefCell<Pending>>,
    deaf: Cell<bool>,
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
        let pending = Rc::default();
        watcher.subscribers.borrow_mut().push(Rc::downgrade(&pending));
        Self {
            watcher,
            pending,
            deaf: false.into(),
            warning: None.into(),
            warned: false.into(),
            confirmed: None.into(),
        }
    }

    pub(crate) fn watch(&self, place: &Place) {
        let path =
            self.watcher.root.join(OsStr::from_bytes(place.path.bytes())).components().collect::<PathBuf>();
        if place.volume.top == place.path
            && place.handle.filesystem().is_ok_and(|filesystem| filesystem.networked)
        {
            self.deaf.set(true);
        }
        let trouble = match &self.watcher.inotify {
            Ok(inotify) => inotify.borrow_mut().watch(&path, RecursiveMode::NonRecursive).err().and_then(|error| match error.kind {
                ErrorKind::PathNotFound => None,
                ErrorKind::MaxFilesWatch => {
                    Some("there are more folders than inotify may watch, so changes are polled for; raise the sysctl fs.inotify.max_user_watches".into())
                }
                _ => Some(format!("cannot watch {}, so changes are polled for", place.path)),
            }),
            Err(trouble) => Some(trouble.clone()),
        };
        if trouble.is_some() {
            self.deaf.set(true);
            if !self.warned.replace(true) {
                self.warning.replace(trouble);
            }
        }
        if let Some(confirmed) = &mut *self.confirmed.borrow_mut() {
            confirmed.insert(path);
        }
    }

    pub(crate) fn begin_whole_scan(&self) {
        self.deaf.set(false);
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

    pub(crate) fn is_deaf(&self) -> bool {
        self.deaf.get()
    }

    pub(crate) fn take_warning(&self) -> Option<String> {
        self.warning.take()
    }

    pub(crate) fn is_ripe(&self, rules: &Rules) -> bool {
        self.watcher.distribute();
        let mut pending = self.pending.borrow_mut();
        if !pending.fresh.is_empty() {
            let holds_rules = |path: &RelPath| matches!(path.name(), b".syncignore" | b".gitignore");
            let ignored = |path: &RelPath| {
                rules.matches(path, false) && rules.matches(path, true) && !holds_rules(path)
            };
            std::mem::take(&mut pending.fresh)
                .into_iter()
                .filter(|path| !ignored(path))
                .for_each(|path| pending.add(path));
            pending.schedule();
        }
        pending.due.is_some_and(turn::reached)
    }

    /// Adds the paths that have come to rest to `places`. `None` is a whole scan, which takes all.
    pub(crate) fn take(&self, rules: &Rules, places: Option<Vec<RelPath>>) -> Option<Vec<RelPath>> {
        self.is_ripe(rules);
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
            pending.burst = None;
            pending.schedule();
        }
        Some(places)
    }
}

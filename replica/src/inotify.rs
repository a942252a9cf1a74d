//! One inotify instance for a root, and the paths that it reports.

use crate::names::is_reserved;
use notify::event::{AccessKind, AccessMode, ModifyKind};
use notify::{Config, Event, EventKind, EventKindMask, INotifyWatcher, Watcher as _};
use state::RelPath;
use std::cell::RefCell;
use std::collections::BTreeMap;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::rc::Weak;
use std::sync::{Arc, Mutex};

/// Wakes the event loop from the thread inside `notify`.
pub type Wake = Arc<dyn Fn() + Send + Sync>;

/// More waiting paths than this become one whole scan.
pub(crate) const MAX_PATHS: usize = 50_000;

const CLOSED: EventKind = EventKind::Access(AccessKind::Close(AccessMode::Write));

/// The paths that one subscriber has not yet taken.
pub(crate) type Heard = RefCell<BTreeMap<RelPath, Last>>;

/// The last thing that was heard of a path.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Last {
    /// A program that wrote to it has closed it.
    Closed,
    Other,
}

/// One inotify instance for a replica, shared by its views.
pub(crate) struct Watcher {
    pub root: PathBuf,
    pub inotify: Result<RefCell<INotifyWatcher>, String>,
    /// Filled by the other thread. The root's own path stands for "anything may have changed".
    inbox: Arc<Mutex<BTreeMap<PathBuf, Last>>>,
    pub subscribers: RefCell<Vec<Weak<Heard>>>,
}

impl Watcher {
    pub(crate) fn new(root: &std::path::Path, wake: &Wake) -> Self {
        let inbox = Arc::new(Mutex::new(BTreeMap::new()));
        let (sink, wake, everything) = (inbox.clone(), wake.clone(), root.to_owned());
        let handler = move |event: notify::Result<Event>| {
            let Ok(mut inbox) = sink.lock() else { return };
            let was_empty = inbox.is_empty();
            match event {
                // Each run renews the root's mark, and nothing else about the root itself travels.
                Ok(event) if is_about_attributes(&event) && event.paths == [everything.clone()] => return,
                Ok(event) if !event.need_rescan() && inbox.len() < MAX_PATHS => {
                    let last = if event.kind == CLOSED { Last::Closed } else { Last::Other };
                    inbox.extend(event.paths.into_iter().map(|path| (path, last)));
                }
                _ => _ = inbox.insert(everything.clone(), Last::Other),
            }
            if was_empty {
                wake();
            }
        };
        // A write through a mapping raises no event, but closing the file does.
        let kinds = EventKindMask::CORE | EventKindMask::ACCESS_CLOSE;
        let config = Config::default().with_follow_symlinks(false).with_event_kinds(kinds);
        let inotify = INotifyWatcher::new(handler, config).map(RefCell::new).map_err(|error| {
            format!("cannot start inotify ({error}), so the folder is scanned every few seconds instead; to avoid that, raise the sysctl fs.inotify.max_user_instances")
        });
        Self { root: root.into(), inotify, inbox, subscribers: RefCell::default() }
    }

    pub(crate) fn distribute(&self) {
        let heard = self.inbox.lock().map(|mut inbox| std::mem::take(&mut *inbox)).unwrap_or_default();
        if heard.is_empty() {
            return;
        }
        let relative =
            |path: &PathBuf| RelPath::parse(path.strip_prefix(&self.root).ok()?.as_os_str().as_bytes()).ok();
        let paths: Vec<_> = heard
            .iter()
            .filter_map(|(path, last)| Some((relative(path)?, *last)))
            .filter(|(path, _)| !path.parts().any(is_reserved))
            .collect();
        self.subscribers.borrow_mut().retain(|pending| {
            pending.upgrade().inspect(|pending| pending.borrow_mut().extend(paths.iter().cloned())).is_some()
        });
    }
}

fn is_about_attributes(event: &Event) -> bool {
    matches!(event.kind, EventKind::Modify(ModifyKind::Metadata(_)))
}

//! The event loop: the one place where a process sleeps.

use mio::unix::SourceFd;
use mio::{Events, Interest, Poll, Registry, Token, Waker};
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};
use std::cell::{Cell, RefCell};
use std::collections::HashMap;
use std::fs::File;
use std::io::{self, ErrorKind};
use std::os::fd::{AsRawFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::rc::Rc;
use std::sync::Arc;
use std::time::{Duration, Instant};
use turn::Turn;

const WAKER: Token = Token(usize::MAX);

#[derive(Default)]
struct Readiness {
    readable: Cell<bool>,
    writable: Cell<bool>,
}

/// The process's one event loop.
pub struct Reactor {
    poll: RefCell<Poll>,
    registry: Registry,
    sources: RefCell<HashMap<Token, Rc<Readiness>>>,
    waker: Arc<Waker>,
    start: Instant,
}

/// A non-blocking descriptor. mio reports edges, so it counts as ready until a call would block.
pub(crate) struct Descriptor {
    pub file: File,
    pub reactor: Rc<Reactor>,
    readiness: Rc<Readiness>,
}

impl Reactor {
    /// Starts listening for signals and wake-ups.
    pub fn new() -> io::Result<Rc<Self>> {
        let poll = Poll::new()?;
        let (registry, waker) = (poll.registry().try_clone()?, Arc::new(Waker::new(poll.registry(), WAKER)?));
        Ok(Rc::new(Self {
            poll: poll.into(),
            registry,
            sources: RefCell::default(),
            waker,
            start: Instant::now(),
        }))
    }

    /// A function with which another thread can start a turn.
    pub fn waker(&self) -> Arc<dyn Fn() + Send + Sync> {
        let waker = self.waker.clone();
        Arc::new(move || _ = waker.wake())
    }

    pub(crate) fn register(self: &Rc<Self>, descriptor: OwnedFd) -> io::Result<Descriptor> {
        rustix::io::ioctl_fionbio(&descriptor, true)?;
        let (raw, readiness) = (descriptor.as_raw_fd(), Rc::<Readiness>::default());
        self.registry.register(
            &mut SourceFd(&raw),
            Token(raw as usize),
            Interest::READABLE | Interest::WRITABLE,
        )?;
        self.sources.borrow_mut().insert(Token(raw as usize), readiness.clone());
        Ok(Descriptor { file: descriptor.into(), reactor: self.clone(), readiness })
    }

    /// Runs `task` to its end. SIGINT, SIGTERM and SIGHUP set [`turn::stopping`].
    pub fn run<T>(self: &Rc<Self>, task: impl Future<Output = T>) -> io::Result<T> {
        let (signals, sender) = UnixStream::pair()?;
        for signal in
            [SIGINT, SIGTERM, SIGHUP].into_iter().filter(|&signal| signal != SIGHUP || !ignores_hangup())
        {
            signal_hook::low_level::pipe::register(signal, sender.try_clone()?)?;
        }
        let signals = self.register(signals.into())?;
        let (mut task, mut events) = (Box::pin(task), Events::with_capacity(256));
        loop {
            let timeout = match turn::take(task.as_mut(), self.start.elapsed()) {
                Turn::Finished(value) => return Ok(value),
                Turn::Moved => Some(Duration::ZERO),
                Turn::Idle(alarm) => alarm.map(|alarm| alarm.saturating_sub(self.start.elapsed())),
            };
            while let Err(error) = self.poll.borrow_mut().poll(&mut events, timeout) {
                if error.kind() != ErrorKind::Interrupted {
                    return Err(error);
                }
            }
            for event in &events {
                if let Some(Readiness { readable, writable }) =
                    self.sources.borrow().get(&event.token()).map(|ready| &**ready)
                {
                    readable.set(
                        readable.get() || event.is_readable() || event.is_read_closed() || event.is_error(),
                    );
                    writable.set(
                        writable.get() || event.is_writable() || event.is_write_closed() || event.is_error(),
                    );
                }
            }
            if signals.is_readable() {
                turn::set_stopping(true);
            }
        }
    }
}

/// Whether the process was started by `nohup`, which a handler of ours must not undo.
fn ignores_hangup() -> bool {
    let status = std::fs::read_to_string("/proc/self/status").unwrap_or_default();
    let mask =
        status.lines().find_map(|line| u64::from_str_radix(line.strip_prefix("SigIgn:")?.trim(), 16).ok());
    mask.is_none_or(|mask| mask & 1 << (SIGHUP - 1) != 0)
}

impl Descriptor {
    pub(crate) fn is_readable(&self) -> bool {
        self.readiness.readable.get()
    }

    pub(crate) fn is_writable(&self) -> bool {
        self.readiness.writable.get()
    }

    /// Makes a reading call. `None` if it has to be made again later.
    pub(crate) fn read<T>(&self, call: impl FnOnce(&File) -> io::Result<T>) -> Option<io::Result<T>> {
        attempt(&self.readiness.readable, || call(&self.file))
    }

    pub(crate) fn write<T>(&self, call: impl FnOnce(&File) -> io::Result<T>) -> Option<io::Result<T>> {
        attempt(&self.readiness.writable, || call(&self.file))
    }
}

fn attempt<T>(ready: &Cell<bool>, call: impl FnOnce() -> io::Result<T>) -> Option<io::Result<T>> {
    match ready.get().then(call)? {
        Err(error) if error.kind() == ErrorKind::Interrupted => None,
        Err(error) if error.kind() == ErrorKind::WouldBlock => {
            ready.set(false);
            None
        }
        result => Some(result),
    }
}

impl Drop for Descriptor {
    fn drop(&mut self) {
        let raw = self.file.as_raw_fd();
        let _ = self.reactor.registry.deregister(&mut SourceFd(&raw));
        self.reactor.sources.borrow_mut().remove(&Token(raw as usize));
    }
}

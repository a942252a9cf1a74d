//! The processes that answer the page.

use link::{Reactor, Socket};
use std::cell::{Cell, RefCell};
use std::io;
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::process::{Child, Command, Stdio};
use std::rc::Rc;
use std::time::Duration;

const MAX_HELPERS: usize = 16;
/// The request whose helper prints a line with the state of all pairs whenever that changes.
const FOLLOW: &[u8] = br#"{"do":"follow"}"#;
const MAX_STATE: usize = 16 << 20;

pub(crate) struct Helpers<'a> {
    reactor: &'a Rc<Reactor>,
    command: &'a dyn Fn() -> Command,
    running: Cell<usize>,
    /// The last line of the follower, and how many it has printed.
    latest: RefCell<(u64, Option<Rc<[u8]>>)>,
}

pub(crate) struct Helper<'a> {
    child: Child,
    /// Its end tells the helper that nobody listens any more.
    input: Socket,
    pub output: Socket,
    running: &'a Cell<usize>,
}

impl<'a> Helpers<'a> {
    pub(crate) fn new(reactor: &'a Rc<Reactor>, command: &'a dyn Fn() -> Command) -> Self {
        Self { reactor, command, running: Cell::default(), latest: RefCell::default() }
    }

    pub(crate) async fn start(&self, request: &[u8]) -> io::Result<Helper<'_>> {
        if self.running.get() >= MAX_HELPERS {
            return Err(io::ErrorKind::ResourceBusy.into());
        }
        let socket = |end: OwnedFd| Socket::new(self.reactor, end);
        let ((our_input, input), (our_output, output)) = (UnixStream::pair()?, io::pipe()?);
        let (ours, theirs) = ((socket(our_input.into())?, socket(our_output.into())?), OwnedFd::from(input));
        let child = (self.command)().stdin(theirs).stdout(Stdio::from(output)).spawn()?;
        self.running.update(|running| running + 1);
        let helper = Helper { child, input: ours.0, output: ours.1, running: &self.running };
        // One that has died already shows that by printing nothing.
        let _ = helper.input.send(&[request, b"\n"].concat()).await;
        Ok(helper)
    }

    /// The state of all pairs, with its revision.
    pub(crate) async fn latest(&self) -> (u64, Rc<[u8]>) {
        turn::wait(|| {
            let (revision, line) = self.latest.borrow().clone();
            Some((revision, line?))
        })
        .await
    }

    /// Keeps that state up to date for ever. However often browsers ask for it, no watch is woken.
    pub(crate) async fn follow(&self) {
        loop {
            if let Ok(helper) = self.start(FOLLOW).await {
                let mut input = Vec::new();
                while let Ok(line) = helper.output.receive_line(&mut input, MAX_STATE).await {
                    self.latest.replace_with(|(revision, _)| (*revision + 1, Some(line.into())));
                }
                self.latest.borrow_mut().1 = None;
                helper.finish().await;
            }
            turn::sleep(Duration::from_secs(1)).await;
        }
    }
}

impl Helper<'_> {
    /// Hangs up, and waits for its end. One that only reads then stops, and one that acts finishes.
    pub(crate) async fn finish(self) {
        let Self { mut child, input, output, running } = self;
        drop((input, output));
        let mut rest = Duration::from_millis(1);
        while child.try_wait().is_ok_and(|status| status.is_none()) {
            turn::sleep(rest).await;
            rest = (2 * rest).min(Duration::from_millis(500));
        }
        running.update(|running| running - 1);
    }
}

//! The progress line: one line on a terminal, drawn only when work takes a while.

use super::Ui;
use state::text::size;
use std::cell::{Cell, RefCell};
use std::io::Write;
use std::rc::Rc;
use std::time::Duration;

const DELAY: Duration = Duration::from_millis(400);
const REDRAW: Duration = Duration::from_millis(100);

#[derive(Default)]
pub(crate) enum Phase {
    #[default]
    Idle,
    /// With the count of entries so far.
    Scanning(Rc<Cell<u64>>),
    /// Going through a known number of files and bytes.
    Working(&'static str, u64, u64),
}

#[derive(Default)]
pub(crate) struct Progress {
    wanted: bool,
    phase: RefCell<Phase>,
    /// When the phase began, and when the last idle one ended.
    began: Cell<Duration>,
    busy_since: Cell<Duration>,
    done: Cell<(u64, u64)>,
    drawn: Cell<bool>,
}

impl Progress {
    pub(super) fn new(wanted: bool) -> Self {
        Self { wanted, ..Self::default() }
    }

    pub(crate) fn set_phase(&self, phase: Phase) {
        if matches!(self.phase.replace(phase), Phase::Idle) {
            self.busy_since.set(turn::now());
        }
        self.began.set(turn::now());
        self.done.set((0, 0));
        self.clear();
    }

    pub(crate) fn begin(&self, verb: &'static str, files: u64, bytes: u64) {
        self.set_phase(Phase::Working(verb, files, bytes));
    }

    pub(crate) fn advance(&self, files: u64, bytes: u64) {
        self.done.update(|done| (done.0 + files, done.1.saturating_add(bytes)));
    }

    pub(super) fn clear(&self) {
        if self.drawn.replace(false) {
            let _ = std::io::stderr().write_all(b"\r\x1b[K");
        }
    }

    fn text(&self) -> Option<String> {
        match &*self.phase.borrow() {
            Phase::Idle => None,
            Phase::Scanning(seen) => Some(format!("scanning: {} entries", seen.get())),
            Phase::Working(_, 0, _) => Some("working".into()),
            Phase::Working(verb, files, bytes) => {
                let (done, seconds) =
                    (self.done.get(), (turn::now() - self.began.get()).as_secs_f64().max(0.1));
                let rate = done.1 as f64 / seconds;
                let left = match (bytes.saturating_sub(done.1) as f64 / rate).ceil() as u64 {
                    _ if done.1 == 0 => String::new(),
                    left @ ..120 => format!(", {left} s left"),
                    left @ ..7200 => format!(", {} min left", left / 60),
                    left => format!(", {} h left", left / 3600),
                };
                Some(format!(
                    "{verb}: {} of {files} files, {} of {}, {}/s{left}",
                    done.0,
                    size(done.1),
                    size(*bytes),
                    size(rate as u64)
                ))
            }
        }
    }

    async fn draw(&self) -> std::convert::Infallible {
        loop {
            turn::until(|| {
                self.wanted
                    && !matches!(*self.phase.borrow(), Phase::Idle)
                    && turn::reached(self.busy_since.get() + DELAY)
            })
            .await;
            let columns = rustix::termios::tcgetwinsize(std::io::stderr())
                .map_or(0, |window| usize::from(window.ws_col));
            if let Some(text) = self.text() {
                // A line that wrapped could not be drawn over.
                let _ = std::io::stderr().write_all(
                    format!("\r{text:.*}\x1b[K", if columns == 0 { 79 } else { columns - 1 }).as_bytes(),
                );
                self.drawn.set(true);
            }
            turn::sleep(REDRAW).await;
        }
    }
}

impl Ui {
    pub(crate) async fn showing_progress<T>(&self, work: impl Future<Output = T>) -> T {
        let result = turn::race(work, async { match self.progress.draw().await {} }).await;
        self.progress.clear();
        result
    }
}

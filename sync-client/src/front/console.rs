//! The two output streams, which the front ends of one job share.

use crate::event::{Event, Front};
use settings::{complain, say};
use std::cell::Cell;
use std::fmt::Display;
use std::rc::Rc;

pub(crate) struct Console {
    /// The profile, where several share the output.
    pub label: Option<String>,
    /// Only trouble is shown.
    pub quiet: bool,
    pub colour: bool,
    /// Whether the progress line is on the screen.
    pub has_progress_line: Cell<bool>,
}

impl Console {
    pub(super) fn clear_progress(&self) {
        if self.has_progress_line.replace(false) {
            settings::tell("\r\x1b[K");
        }
    }

    /// One line on standard output.
    pub(super) fn print(&self, text: impl Display) {
        self.clear_progress();
        match &self.label {
            Some(label) => say(format_args!("{label}: {text}")),
            None => say(text),
        }
    }

    /// One line on standard error.
    pub(super) fn warn(&self, text: impl Display) {
        self.clear_progress();
        match &self.label {
            Some(label) => complain("sync-client", format_args!("{label}: {text}")),
            None => complain("sync-client", text),
        }
    }

    /// `text` in an ANSI colour, where that is wanted.
    pub(super) fn paint(&self, colour: u8, text: impl Display) -> String {
        if self.colour { format!("\x1b[{colour}m{text}\x1b[0m") } else { text.to_string() }
    }
}

/// Notices and failures go to standard error as text, whatever the format of the output.
impl Front for Rc<Console> {
    fn show(&self, event: Event<'_>) {
        match event {
            Event::Notice(text) => self.warn(text),
            Event::Remark(text) if !self.quiet => self.warn(text),
            Event::Paused(problem) => {
                self.warn(format_args!("{problem} (paused; the watch goes on when that is mended)"))
            }
            Event::Failed { problem, is_repeat: false, .. } => self.warn(problem),
            _ => {}
        }
    }
}

impl Drop for Console {
    fn drop(&mut self) {
        self.clear_progress();
    }
}

//! The two output streams, which the front ends of one job share.

use crate::event::{Event, Front};
use replica::Linux;
use replica::disk::Disk;
use settings::{complain, format_time, say, wrapped};
use std::cell::Cell;
use std::fmt::Display;
use std::io::stdout;
use std::rc::Rc;

#[derive(Default)]
pub(crate) struct Console {
    /// The profile, where several share the output.
    pub label: Option<String>,
    /// Only trouble is shown.
    pub quiet: bool,
    pub colour: bool,
    /// Whether lines start with the time, on standard output and on standard error.
    pub has_times: [bool; 2],
    /// Whether the progress line is on the screen.
    pub has_progress_line: Cell<bool>,
}

fn time_if(is_wanted: bool) -> String {
    if is_wanted { format_time(Linux.now(), "%F %T ") } else { String::new() }
}

impl Console {
    pub(super) fn clear_progress(&self) {
        if self.has_progress_line.replace(false) {
            settings::tell("\r\x1b[K");
        }
    }

    /// One line on standard output.
    pub(super) fn print(&self, text: impl Display) {
        self.print_hanging(text, 2);
    }

    /// The same. If a terminal is too narrow for the line, the rest starts in the column `indent`.
    pub(super) fn print_hanging(&self, text: impl Display, indent: usize) {
        self.clear_progress();
        say(time_if(self.has_times[0]) + &wrapped(stdout(), &self.labelled(text), indent));
    }

    /// Whether a line can be printed without being wrapped.
    pub(super) fn fits(&self, text: &str) -> bool {
        !wrapped(stdout(), &self.labelled(text), 0).contains('\n')
    }

    fn labelled(&self, text: impl Display) -> String {
        self.label.as_ref().map_or_else(|| text.to_string(), |label| format!("{label}: {text}"))
    }

    /// One line on standard error.
    pub(super) fn warn(&self, text: impl Display) {
        self.clear_progress();
        complain(&(time_if(self.has_times[1]) + "sync-client"), self.labelled(text));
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
                self.warn(format_args!("{problem} (the watch is paused, and goes on by itself when it can)"))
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

//! The progress line: one line on a terminal, drawn only when work takes a while.

use super::console::Console;
use crate::event::progress::{Phase, Progress};
use crate::event::{Event, Front, Later};
use state::text::size;
use std::rc::Rc;
use std::time::Duration;

const DELAY: Duration = Duration::from_millis(400);
const REDRAW: Duration = Duration::from_millis(100);

pub(crate) struct ProgressLine {
    pub console: Rc<Console>,
    pub progress: Rc<Progress>,
}

impl Front for ProgressLine {
    fn show(&self, _: Event<'_>) {}

    fn background(&self) -> Later<'_, ()> {
        Box::pin(async {
            let progress = &self.progress;
            loop {
                turn::until(|| !progress.is_idle() && turn::reached(progress.busy_since.get() + DELAY)).await;
                self.draw();
                if turn::unless(turn::sleep(REDRAW), turn::until(|| progress.is_idle())).await.is_some() {
                    self.console.clear_progress();
                }
            }
        })
    }
}

impl ProgressLine {
    fn draw(&self) {
        let Some(text) = text(&self.progress) else { return };
        // A line that wrapped could not be drawn over.
        let width = match rustix::termios::tcgetwinsize(std::io::stderr()).map_or(0, |window| window.ws_col) {
            0 => 79,
            columns => usize::from(columns) - 1,
        };
        settings::tell(format_args!("\r{text:.width$}\x1b[K"));
        self.console.has_progress_line.set(true);
    }
}

fn text(progress: &Progress) -> Option<String> {
    match &*progress.phase.borrow() {
        Phase::Idle => None,
        Phase::Scanning(seen) => Some(format!("scanning: {} entries", seen.get())),
        Phase::Working(_, 0, _) => Some("working".into()),
        Phase::Working(verb, files, bytes) => {
            let (done, seconds) =
                (progress.done.get(), (turn::now() - progress.began.get()).as_secs_f64().max(0.1));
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

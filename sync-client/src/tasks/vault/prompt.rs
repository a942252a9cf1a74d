//! Reading a secret at the terminal.

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::termios::{LocalModes, OptionalActions, SpecialCodeIndex, Termios, tcgetattr, tcsetattr};
use state::{Cause, Problem};
use std::cell::Cell;
use std::io::stdin;
use std::time::Duration;

/// How often the terminal is looked at.
const GLANCE: Duration = Duration::from_millis(20);

thread_local! {
    static IS_TAKEN: Cell<bool> = const { Cell::new(false) };
}

/// One job's turn at the terminal, so that several profiles do not ask at once.
pub(super) struct Turn(());

impl Turn {
    pub(super) async fn take() -> Self {
        while IS_TAKEN.replace(true) {
            turn::sleep(GLANCE).await;
        }
        Self(())
    }
}

impl Drop for Turn {
    fn drop(&mut self) {
        IS_TAKEN.set(false);
    }
}

/// Puts the terminal back, however the question ends.
struct Hidden(Termios);

impl Hidden {
    /// Ctrl-C ends the line in place of raising a signal.
    fn begin() -> std::io::Result<Self> {
        let before = tcgetattr(stdin())?;
        let mut hidden = before.clone();
        hidden.local_modes.remove(LocalModes::ECHO | LocalModes::ISIG);
        hidden.local_modes.insert(LocalModes::ICANON);
        hidden.special_codes[SpecialCodeIndex::VEOL] = before.special_codes[SpecialCodeIndex::VINTR];
        tcsetattr(stdin(), OptionalActions::Now, &hidden)?;
        Ok(Self(before))
    }
}

impl Drop for Hidden {
    fn drop(&mut self) {
        let _ = tcsetattr(stdin(), OptionalActions::Now, &self.0);
        settings::tell("\n");
    }
}

fn has_input() -> bool {
    poll(&mut [PollFd::new(&stdin(), PollFlags::IN)], Some(&Timespec::default())).unwrap_or(0) > 0
}

/// Reads a line of at most `limit` bytes, with its end, and does not show it.
pub(super) async fn hidden_line(question: &str, limit: usize) -> Result<Vec<u8>, Problem> {
    let none_given = || Problem::new(Cause::Stopped, "no passphrase was given. Nothing was changed");
    let _hidden = Hidden::begin()?;
    settings::tell(question);
    while !has_input() {
        if turn::stopping() {
            return Err(none_given());
        }
        turn::sleep(GLANCE).await;
    }
    let mut line = vec![0; limit];
    let count = rustix::io::read(stdin(), &mut line[..]).unwrap_or(0);
    line.truncate(count);
    if line.ends_with(b"\n") { Ok(line) } else { Err(none_given()) }
}

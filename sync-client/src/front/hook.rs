//! `--on-conflict`.

use super::console::Console;
use super::shell::{self, Shell};
use crate::event::line::Op;
use crate::event::{Event, Front, Later};
use crate::job::Job;
use state::{Problem, RelPath};
use std::cell::{Cell, RefCell};
use std::collections::BTreeSet;
use std::ffi::{OsStr, OsString};
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::rc::Rc;

/// Runs a command for each new conflict, one at a time, once the run that found it has ended.
pub(crate) struct ConflictHook {
    console: Rc<Console>,
    command: OsString,
    shell: Shell,
    /// The conflicts of the run at hand.
    found: RefCell<BTreeSet<RelPath>>,
    /// Those that wait for the command. As a set it stays bounded while the command hangs.
    waiting: RefCell<BTreeSet<RelPath>>,
    is_running: Cell<bool>,
}

impl ConflictHook {
    pub(crate) fn new(console: &Rc<Console>, command: &OsStr, job: &Job) -> Self {
        Self {
            console: console.clone(),
            command: command.into(),
            shell: Shell::new(job),
            found: RefCell::default(),
            waiting: RefCell::default(),
            is_running: Cell::default(),
        }
    }

    async fn run(&self, path: &RelPath) -> io::Result<()> {
        let mut child = self
            .shell
            .command(&self.command)?
            .env("TLVSYNC_PATH", OsStr::from_bytes(path.bytes()))
            .spawn()?;
        shell::wait(|| child.try_wait().transpose()).await.map(drop)
    }
}

impl Front for ConflictHook {
    fn show(&self, event: Event<'_>) {
        match event {
            Event::Line { line, .. } if line.op == Op::Conflict => {
                _ = self.found.borrow_mut().insert(line.path.clone())
            }
            Event::Ended { .. } | Event::Failed { .. } => {
                self.waiting.borrow_mut().append(&mut self.found.borrow_mut())
            }
            _ => {}
        }
    }

    fn background(&self) -> Later<'_, ()> {
        Box::pin(async {
            loop {
                let path = turn::wait(|| self.waiting.borrow_mut().pop_first()).await;
                self.is_running.set(true);
                if let Err(error) = self.run(&path).await {
                    self.console.warn(Problem::from(error).during("cannot run the --on-conflict command"));
                }
                self.is_running.set(false);
            }
        })
    }

    fn is_busy(&self) -> bool {
        self.is_running.get() || !self.waiting.borrow().is_empty()
    }
}

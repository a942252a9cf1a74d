//! `--on-conflict`.

use super::console::Console;
use crate::event::line::Op;
use crate::event::{Event, Front, Later};
use crate::job::Job;
use state::{Problem, RelPath, Side, Sides};
use std::cell::{Cell, RefCell};
use std::collections::BTreeSet;
use std::ffi::{OsStr, OsString};
use std::io::{self, stderr};
use std::os::fd::AsFd;
use std::os::unix::ffi::OsStrExt;
use std::process::{Command, Stdio};
use std::rc::Rc;
use std::time::Duration;

/// Runs a command for each new conflict, one at a time, once the run that found it has ended.
pub(crate) struct ConflictHook {
    console: Rc<Console>,
    command: OsString,
    roots: Sides<OsString>,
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
            roots: Sides([
                std::path::absolute(&job.local).unwrap_or_default().into(),
                job.target.unescaped(),
            ]),
            found: RefCell::default(),
            waiting: RefCell::default(),
            is_running: Cell::default(),
        }
    }

    /// The path is never part of the command's text, so no name can become a command.
    async fn run(&self, path: &RelPath) -> io::Result<()> {
        let mut shell = Command::new("/bin/sh");
        shell.arg("-c").arg(&self.command).stdin(Stdio::null());
        shell.env("TLVSYNC_PATH", OsStr::from_bytes(path.bytes()));
        shell.env("TLVSYNC_LOCAL", &self.roots[Side::Local]).env("TLVSYNC_REMOTE", &self.roots[Side::Remote]);
        // Its output must not land among the JSON lines.
        let mut child = shell.stdout(stderr().as_fd().try_clone_to_owned()?).spawn()?;
        // Most hooks end at once, and there may be thousands.
        let mut rest = Duration::from_millis(1);
        while child.try_wait()?.is_none() {
            turn::sleep(rest).await;
            rest = (2 * rest).min(Duration::from_millis(10));
        }
        Ok(())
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

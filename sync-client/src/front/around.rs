//! `--before` and `--after`.

use super::console::Console;
use super::shell::{self, Shell};
use crate::event::Later;
use crate::event::hooks::{AFTER, BEFORE, Hooks, NESTING};
use crate::job::Job;
use rustix::fs::{MemfdFlags, memfd_create};
use state::{Problem, RelPath};
use std::cell::{Cell, RefCell};
use std::collections::BTreeSet;
use std::ffi::{OsStr, OsString};
use std::fs::File;
use std::io::{self, BufWriter, Write};
use std::os::fd::AsRawFd;
use std::os::unix::process::ExitStatusExt;
use std::process::Child;
use std::rc::Rc;

pub(crate) struct Around {
    console: Rc<Console>,
    shell: Shell,
    /// The name of the pair.
    pair: String,
    before: Option<OsString>,
    after: Option<OsString>,
    paths: RefCell<BTreeSet<RelPath>>,
    running: RefCell<Option<Running>>,
    is_after_owed: Cell<bool>,
    has_refused: Cell<bool>,
}

struct Running {
    flag: &'static str,
    child: Child,
    /// The list of paths is in memory, and lasts as long as this.
    _list: File,
}

impl Around {
    pub(crate) fn new(console: &Rc<Console>, job: &Job, pair: String) -> Self {
        Self {
            console: console.clone(),
            shell: Shell::new(job),
            pair,
            before: job.before.clone(),
            after: job.after.clone(),
            paths: RefCell::default(),
            running: RefCell::default(),
            is_after_owed: Cell::default(),
            has_refused: Cell::default(),
        }
    }

    fn start(&self, flag: &'static str, text: &OsStr, status: Option<u8>) -> io::Result<()> {
        let mut list = BufWriter::new(File::from(memfd_create("paths", MemfdFlags::CLOEXEC)?));
        for path in self.paths.take() {
            list.write_all(path.bytes()).and_then(|()| list.write_all(b"\0"))?;
        }
        let list = list.into_inner()?;
        let place = format!("/proc/{}/fd/{}", std::process::id(), list.as_raw_fd());
        let outer = std::env::var(NESTING).unwrap_or_default();
        let mut command = self.shell.command(text)?;
        command.stdin(File::open(format!("/proc/self/fd/{}", list.as_raw_fd()))?).env("TLVSYNC_PATHS", place);
        command.env(NESTING, format!("{flag}={} {outer}", self.pair).trim_end());
        command.envs(status.map(|status| ("TLVSYNC_STATUS", status.to_string())));
        self.console.clear_progress();
        self.running.replace(Some(Running { flag, child: command.spawn()?, _list: list }));
        Ok(())
    }

    /// Waits for the command that is running, if there is one. Gives what is wrong with a `--before`.
    async fn finish(&self) -> Result<(), String> {
        let Some(flag) = self.running() else { return Ok(()) };
        let end = shell::wait(|| self.running.borrow_mut().as_mut()?.child.try_wait().transpose()).await;
        self.running.take();
        let result =
            end.map_err(|error| format!("was lost: {error}")).and_then(|status| match status.code() {
                Some(0) => Ok(()),
                Some(code) => Err(format!("failed with status {code}")),
                None => Err(format!("was ended by signal {}", status.signal().unwrap_or_default())),
            });
        if flag == BEFORE {
            self.is_after_owed.set(result.is_ok());
            return result;
        }
        result.unwrap_or_else(|how| self.console.warn(format_args!("warning: the {AFTER} command {how}")));
        Ok(())
    }
}

fn cannot_start(error: io::Error) -> String {
    format!("could not be started: {}", Problem::from(error))
}

impl Hooks for Around {
    fn add(&self, path: &RelPath) {
        self.paths.borrow_mut().insert(path.clone());
    }

    fn is_before_due(&self) -> bool {
        self.before.is_some() && !self.is_after_owed.get()
    }

    fn before(&self) -> Later<'_, Result<(), Problem>> {
        Box::pin(async {
            let Some(text) = self.before.as_ref().filter(|_| self.is_before_due()) else {
                self.is_after_owed.set(true);
                return Ok(());
            };
            let result = match self.start(BEFORE, text, None) {
                Ok(()) => self.finish().await,
                Err(error) => Err(cannot_start(error)),
            };
            self.has_refused.set(result.is_err());
            result.map_err(|how| {
                Problem::refused(format_args!(
                    "the {BEFORE} command {how}, so the run is held back. Nothing was changed"
                ))
            })
        })
    }

    fn after(&self, status: u8) -> Later<'_, ()> {
        Box::pin(async move {
            self.has_refused.set(false);
            // A run that was stopped during `--before` is not told how that ends.
            let _ = self.finish().await;
            let is_owed = self.is_after_owed.take();
            match self.after.as_ref().filter(|_| is_owed).map(|text| self.start(AFTER, text, Some(status))) {
                Some(Ok(())) => _ = self.finish().await,
                Some(Err(error)) => {
                    self.console.warn(format_args!("warning: the {AFTER} command {}", cannot_start(error)))
                }
                None => _ = self.paths.take(),
            }
        })
    }

    fn running(&self) -> Option<&'static str> {
        self.running.borrow().as_ref().map(|running| running.flag)
    }

    fn has_refused(&self) -> bool {
        self.has_refused.get()
    }
}

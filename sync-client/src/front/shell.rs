//! Running a command of the user's. No path is ever part of its text, so no name can become a command.

use crate::job::Job;
use state::{Side, Sides};
use std::ffi::{OsStr, OsString};
use std::io::{self, stderr};
use std::os::fd::AsFd;
use std::process::{Command, Stdio};
use std::time::Duration;

/// What every command is told of its pair.
pub(super) struct Shell {
    roots: Sides<OsString>,
}

impl Shell {
    pub(super) fn new(job: &Job) -> Self {
        Self {
            roots: Sides([
                std::path::absolute(&job.local).unwrap_or_default().into(),
                job.target.unescaped(),
            ]),
        }
    }

    pub(super) fn command(&self, text: &OsStr) -> io::Result<Command> {
        let mut shell = Command::new("/bin/sh");
        shell.arg("-c").arg(text).stdin(Stdio::null());
        shell.env("TLVSYNC_LOCAL", &self.roots[Side::Local]).env("TLVSYNC_REMOTE", &self.roots[Side::Remote]);
        // Its output must not land among the JSON lines.
        shell.stdout(stderr().as_fd().try_clone_to_owned()?);
        Ok(shell)
    }
}

/// Asks `try_wait` until a command has ended. Most end at once, and there may be thousands.
pub(super) async fn wait<T>(mut try_wait: impl FnMut() -> Option<T>) -> T {
    let mut rest = Duration::from_millis(1);
    loop {
        if let Some(end) = try_wait() {
            return end;
        }
        turn::sleep(rest).await;
        rest = (2 * rest).min(Duration::from_millis(10));
    }
}

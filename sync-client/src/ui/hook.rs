//! `--on-conflict`.

use super::Ui;
use crate::Job;
use state::Problem;
use std::io::stderr;
use std::os::fd::AsFd;
use std::os::unix::ffi::OsStrExt;
use std::process::{Command, Stdio};
use std::time::Duration;

impl Ui {
    pub(crate) fn has_hooks(&self) -> bool {
        !self.hooks.borrow().is_empty()
    }

    /// Runs `--on-conflict` for each new conflict, one at a time. The path is never part of the
    /// command's text, so no name can become a command.
    pub(crate) async fn run_hooks(&self, job: &Job) {
        while let Some((path, command)) =
            turn::wait(|| Some(self.hooks.borrow_mut().pop_first())).await.zip(job.on_conflict.as_ref())
        {
            let mut shell = Command::new("/bin/sh");
            shell.arg("-c").arg(command).stdin(Stdio::null());
            shell
                .env("TLVSYNC_PATH", std::ffi::OsStr::from_bytes(path.bytes()))
                .env("TLVSYNC_REMOTE", job.target.unescaped());
            shell.env("TLVSYNC_LOCAL", std::path::absolute(&job.local).unwrap_or_default());
            // Its output must not land among the JSON lines.
            match stderr().as_fd().try_clone_to_owned().and_then(|stderr| shell.stdout(stderr).spawn()) {
                Ok(mut child) => {
                    // Most hooks end at once, and there may be thousands.
                    let mut rest = Duration::from_millis(1);
                    while child.try_wait().is_ok_and(|status| status.is_none()) && !turn::stopping() {
                        turn::sleep(rest).await;
                        rest = (2 * rest).min(Duration::from_millis(10));
                    }
                }
                Err(error) => self.warn(Problem::from(error).during("cannot run the --on-conflict command")),
            }
        }
    }
}

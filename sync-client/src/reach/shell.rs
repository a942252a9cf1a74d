//! Starting the server through a remote shell.

use crate::job::Job;
use rustix::fs::{OFlags, fcntl_getfl};
use rustix::process::{Pid, Signal, getpgrp, kill_process};
use rustix::termios::{OptionalActions, Termios, tcgetattr, tcgetpgrp, tcsetattr};
use state::text::{printable, shell_quoted};
use state::{Cause, Problem};
use std::ffi::OsStr;
use std::fs::File;
use std::io::stderr;
use std::os::unix::ffi::OsStrExt;
use std::process::Command;

/// What ssh changes in the streams that it shares with us, as it was before.
pub(super) struct BeforeLogin {
    terminal: Option<(File, Termios)>,
    stderr_blocks: bool,
}

impl BeforeLogin {
    pub(super) fn note() -> Self {
        let terminal = File::open("/dev/tty").ok();
        Self {
            terminal: terminal.and_then(|file| tcgetattr(&file).ok().map(|modes| (file, modes))),
            stderr_blocks: fcntl_getfl(stderr()).is_ok_and(|flags| !flags.contains(OFlags::NONBLOCK)),
        }
    }

    /// Our own writes wait for a full pipe, but a hook's, or those of the rest of a script, would fail.
    pub(super) fn restore_blocking(&self) {
        if self.stderr_blocks {
            let _ = rustix::io::ioctl_fionbio(stderr(), false);
        }
    }

    /// A password prompt that was cut short may have left the echo off.
    pub(super) fn restore_terminal(&self) {
        // In the background the terminal is not ours to set.
        if let Some((terminal, modes)) = &self.terminal
            && tcgetpgrp(terminal) == Ok(getpgrp())
        {
            let _ = tcsetattr(terminal, OptionalActions::Now, modes);
        }
    }
}

/// Ends a remote shell that is still logging in, and so ignores both Ctrl-C and its closed input.
/// The one that asks for a password may be a child: of a wrapper script, or for a jump host.
pub(super) fn terminate_with_descendants(process: Pid) {
    let id = process.as_raw_nonzero();
    let children = std::fs::read_to_string(format!("/proc/{id}/task/{id}/children")).unwrap_or_default();
    let _ = kill_process(process, Signal::TERM);
    for child in children.split_whitespace().filter_map(|id| Pid::from_raw(id.parse().ok()?)) {
        terminate_with_descendants(child);
    }
}

/// What the login shell of the other machine runs, be it sh, fish or csh.
fn server_command_line(job: &Job, path: &[u8]) -> Vec<u8> {
    // A login starts in the home folder. After `./`, no path is an option, and `~//a` is not `/a`.
    let path = match path {
        [b'/', ..] => path.to_vec(),
        b"~" => b"./".to_vec(),
        _ => [b"./", path.strip_prefix(b"~/").unwrap_or(path)].concat(),
    };
    let command = [job.server_command.as_bytes(), b" --stdio "].concat();
    if !path.contains(&b'\n') {
        return [command, shell_quoted(&path)].concat();
    }
    // No quoting of a line feed suits both sh and csh, so `printf` makes it. The slash keeps one at
    // the end from being dropped.
    let mut escaped = Vec::new();
    for byte in path {
        match byte {
            b'\n' => escaped.extend(br"\n"),
            b'\\' => escaped.extend(br"\\"),
            _ => escaped.push(byte),
        }
    }
    let script = [&command[..], b"\"$(printf %b/ ", &shell_quoted(&escaped), b")\""].concat();
    [&b"sh -c "[..], &shell_quoted(&script)].concat()
}

/// The user's `--rsh` and `--server-command` are shell text. The host and the path are only data.
pub(super) fn remote_shell(job: &Job, host: &OsStr, path: &OsStr) -> Command {
    let remote = server_command_line(job, path.as_bytes());
    // ssh has to outlive Ctrl-C for the run to record what it finished. In a process group of its
    // own it could not ask for a password, so it stays in ours and ignores the signal.
    let script = [b"trap '' INT; exec ", job.rsh.as_bytes(), b" \"$@\""].concat();
    let mut command = Command::new("/bin/sh");
    command.arg("-c").arg(OsStr::from_bytes(&script)).arg("sh").arg(host).arg(OsStr::from_bytes(&remote));
    command
}

pub(super) fn shell_problem(job: &Job, host: &OsStr, exit: Option<i32>, problem: Problem) -> Problem {
    let [host, rsh, server] = [host, &job.rsh, &job.server_command].map(|word| printable(word.as_bytes()));
    Problem::new(
        Cause::Lost,
        match (problem.cause, exit) {
            (Cause::Failed, _) => format!(
                "{host}: {problem}. A login script there, such as ~/.bashrc, is probably printing; make it print nothing when there is no terminal"
            ),
            (_, Some(126 | 127)) => format!(
                "{server} was not found on {host}, or {rsh} was not found here. Install tlvsync there, or give its path with --server-command"
            ),
            (_, Some(255)) => format!("{rsh} could not log in to {host}"),
            _ => format!("{host}: {problem}"),
        },
    )
}

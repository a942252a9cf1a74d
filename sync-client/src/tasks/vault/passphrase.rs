//! Getting a passphrase: from a file, a command, the environment or the terminal.

use crate::job::{Job, Passphrase};
use rustix::termios::{LocalModes, OptionalActions, SpecialCodeIndex, tcgetattr, tcsetattr};
use state::Problem;
use state::text::printable;
use std::ffi::OsStr;
use std::io::{Read, stdin};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::process::{Command, Stdio};
use vault::Asking;

/// The longest passphrase, in bytes.
const MAX_LENGTH: usize = 4096;

/// The passphrase of the job's vault.
pub(super) fn get(job: &Job, asking: Asking) -> Result<Vec<u8>, Problem> {
    let found = match job.vault.as_ref().map(|options| &options.passphrase) {
        Some(Passphrase::File(path)) => std::fs::File::open(path).and_then(read).map_err(|error| {
            Problem::from(error).during(format_args!(
                "cannot read the passphrase from {}",
                printable(path.as_os_str().as_bytes())
            ))
        }),
        Some(Passphrase::Command(command)) => {
            run(command).map_err(|problem| problem.during("the passphrase command failed"))
        }
        _ => {
            let ways = "set TLVSYNC_PASSPHRASE, or give --passphrase-file or --passphrase-command";
            unstated(job, "TLVSYNC_PASSPHRASE", asking, ways)
        }
    };
    checked(found?)
}

/// The one that `--change-passphrase` sets.
pub(super) fn replacement(job: &Job) -> Result<Vec<u8>, Problem> {
    checked(unstated(job, "TLVSYNC_NEW_PASSPHRASE", Asking::New, "set TLVSYNC_NEW_PASSPHRASE")?)
}

/// One line end is no part of a passphrase.
fn checked(mut bytes: Vec<u8>) -> Result<Vec<u8>, Problem> {
    if bytes.pop_if(|last| *last == b'\n').is_some() {
        bytes.pop_if(|last| *last == b'\r');
    }
    match bytes.len() {
        1..=MAX_LENGTH => Ok(bytes),
        0 => Err(Problem::failed("the passphrase is empty. Nothing was changed")),
        _ => Err(Problem::failed(format_args!(
            "the passphrase is longer than {MAX_LENGTH} bytes. Nothing was changed"
        ))),
    }
}

fn read(source: impl Read) -> std::io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    source.take(MAX_LENGTH as u64 + 3).read_to_end(&mut bytes).map(|_| bytes)
}

fn run(command: &OsStr) -> Result<Vec<u8>, Problem> {
    let mut child = Command::new("sh").arg("-c").arg(command).stdout(Stdio::piped()).spawn()?;
    let printed = child.stdout.take().map(read).transpose();
    match child.wait()? {
        status if status.success() => Ok(printed?.unwrap_or_default()),
        status => Err(Problem::failed(status)),
    }
}

fn unstated(job: &Job, variable: &str, asking: Asking, ways: &str) -> Result<Vec<u8>, Problem> {
    if let Some(value) = std::env::var_os(variable) {
        return Ok(value.into_vec());
    }
    if !job.vault.as_ref().is_some_and(|options| options.may_prompt) {
        return Err(Problem::failed(format_args!(
            "the vault needs a passphrase, and nobody can be asked. Nothing was changed; {ways}"
        )));
    }
    if asking != Asking::New {
        return prompt(&format!("Passphrase or recovery key of the vault at {}: ", job.target));
    }
    let first = prompt(&format!("New passphrase for the vault at {}: ", job.target))?;
    if prompt("The same again: ")? == first {
        Ok(first)
    } else {
        Err(Problem::failed("the two passphrases differ. Nothing was changed"))
    }
}

/// Reads a line without showing it. Ctrl-C ends the line in place of raising a signal, so that the
/// terminal is always put back.
fn prompt(question: &str) -> Result<Vec<u8>, Problem> {
    let before = tcgetattr(stdin()).map_err(std::io::Error::from)?;
    let (mut hidden, interrupt) = (before.clone(), before.special_codes[SpecialCodeIndex::VINTR]);
    hidden.local_modes =
        hidden.local_modes.difference(LocalModes::ECHO | LocalModes::ISIG).union(LocalModes::ICANON);
    hidden.special_codes[SpecialCodeIndex::VEOL] = interrupt;
    tcsetattr(stdin(), OptionalActions::Now, &hidden).map_err(std::io::Error::from)?;
    settings::tell(question);
    let mut line = vec![0; MAX_LENGTH + 3];
    let count = rustix::io::read(stdin(), &mut line[..]);
    let _ = tcsetattr(stdin(), OptionalActions::Now, &before);
    settings::tell("\n");
    line.truncate(count.unwrap_or(0));
    if line.ends_with(b"\n") {
        Ok(line)
    } else {
        Err(Problem::new(state::Cause::Stopped, "no passphrase was given. Nothing was changed"))
    }
}

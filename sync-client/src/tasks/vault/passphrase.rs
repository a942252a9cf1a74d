//! Getting a passphrase: from a file, a command, the environment or the terminal. The loop keeps running
//! meanwhile, so that a server does not hang up.

use super::prompt::{Turn, hidden_line};
use crate::context::Context;
use crate::job::{Job, Passphrase};
use state::Problem;
use state::text::printable;
use std::ffi::OsStr;
use std::fs::File;
use std::io::Read;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::process::{Command, Stdio};
use vault::Asking;

/// The longest passphrase, in bytes.
const MAX_LENGTH: usize = 4096;

/// The passphrase of the job's vault.
pub(super) async fn get(context: &Context, job: &Job, asking: Asking) -> Result<Vec<u8>, Problem> {
    checked(match job.vault.as_ref().map(|options| &options.passphrase) {
        Some(Passphrase::File(path)) => {
            let (name, path) = (printable(path.as_os_str().as_bytes()), path.clone());
            let found = apart(context, move || File::open(path).and_then(read)).await?;
            found.map_err(|error| {
                Problem::from(error).during(format_args!("cannot read the passphrase from {name}"))
            })?
        }
        Some(Passphrase::Command(command)) => {
            let (_terminal, command) = (Turn::take().await, command.clone());
            let printed = apart(context, move || run(&command)).await?;
            printed.map_err(|error| Problem::from(error).during("the passphrase command failed"))?
        }
        _ => {
            let ways = "set TLVSYNC_PASSPHRASE, or give --passphrase-file or --passphrase-command";
            unstated(job, "TLVSYNC_PASSPHRASE", asking, ways).await?
        }
    })
}

/// The one that `--change-passphrase` sets.
pub(super) async fn replacement(job: &Job) -> Result<Vec<u8>, Problem> {
    checked(unstated(job, "TLVSYNC_NEW_PASSPHRASE", Asking::New, "set TLVSYNC_NEW_PASSPHRASE").await?)
}

/// Does `work` on a thread, since a command or a named pipe may be waiting for the user.
async fn apart<T: Send + 'static>(
    context: &Context,
    work: impl FnOnce() -> T + Send + 'static,
) -> Result<T, Problem> {
    let (wake, (sender, answer)) = (context.reactor.waker(), std::sync::mpsc::channel());
    std::thread::Builder::new().spawn(move || (sender.send(work()).is_ok(), wake()))?;
    let done = turn::unless(turn::until(turn::stopping), turn::wait(|| answer.try_recv().ok()));
    done.await.ok_or_else(Problem::stopped)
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

fn run(command: &OsStr) -> std::io::Result<Vec<u8>> {
    let mut child = Command::new("sh").arg("-c").arg(command).stdout(Stdio::piped()).spawn()?;
    let printed = child.stdout.take().map(read).transpose();
    match child.wait()? {
        status if status.success() => Ok(printed?.unwrap_or_default()),
        status => Err(std::io::Error::other(status.to_string())),
    }
}

async fn unstated(job: &Job, variable: &str, asking: Asking, ways: &str) -> Result<Vec<u8>, Problem> {
    if let Some(value) = std::env::var_os(variable) {
        return Ok(value.into_vec());
    }
    if !job.vault.as_ref().is_some_and(|options| options.may_prompt) {
        return Err(Problem::failed(format_args!(
            "the vault needs a passphrase, and nobody can be asked. Nothing was changed; {ways}"
        )));
    }
    let _terminal = Turn::take().await;
    let ask = async |question: &str| hidden_line(question, MAX_LENGTH + 3).await;
    if asking != Asking::New {
        return ask(&format!("Passphrase or recovery key of the vault at {}: ", job.target)).await;
    }
    let first = ask(&format!("New passphrase for the vault at {}: ", job.target)).await?;
    if ask("The same again: ").await? == first {
        Ok(first)
    } else {
        Err(Problem::failed("the two passphrases differ. Nothing was changed"))
    }
}

//! What both programs need before they start: their folders, their keys, the configuration file,
//! and the way values are written on a command line.

mod advice;
mod config;
mod layout;
mod spelling;
mod values;

pub use config::{Config, Section, Services, flags_over};
pub use layout::{padded, width, wrapped};
pub use spelling::similar_folder;
pub use values::{HistoryArgs, format_time, parse_duration, parse_size, parse_time};

use clap::error::ContextValue;
use replica::{Ledger, Linux, Store};
use rustix::event::{PollFd, PollFlags, poll};
use rustix::io::Errno;
use state::Problem;
use state::text::harmless;
use std::io::{stderr, stdout};
use std::os::fd::AsFd;
use std::path::PathBuf;
use std::rc::Rc;

/// The exit status of a program that could not run.
pub const COULD_NOT_RUN: u8 = 3;

/// `$variable/tlvsync`, or the default below the user's home.
fn folder(variable: &str, default: &str) -> Result<PathBuf, Problem> {
    let absolute = |path: &PathBuf| path.is_absolute();
    let base = std::env::var_os(variable).map(PathBuf::from).filter(absolute);
    let base = base.or_else(|| std::env::home_dir().filter(absolute).map(|home| home.join(default)));
    base.map(|base| base.join("tlvsync")).ok_or_else(|| {
        Problem::failed(format_args!(
            "cannot find your home folder; set HOME or {variable} to an absolute path"
        ))
    })
}

/// Where state, keys and history live.
pub fn home() -> Result<Store, Problem> {
    Ok(Store { disk: Rc::new(Linux), path: folder("XDG_STATE_HOME", ".local/state")? })
}

/// The seed of this user's key as a `client` or as a `server`. With `new`, a missing one is made.
pub fn key_seed(home: &Store, role: &str, new: Option<[u8; 32]>) -> Result<Option<[u8; 32]>, Problem> {
    let store = home.at("keys");
    let mut ledger = Ledger::load(&store, role)?;
    if ledger.is_damaged() {
        let path = store.path.join(role);
        return Err(Problem::failed(format_args!(
            "the key in {} is damaged. Restore that file from a backup, or delete it and pair again",
            path.display()
        )));
    }
    if let Some(new) = new.filter(|_| ledger.note("seed").is_none()) {
        ledger.update(|contents| {
            contents.notes.entry("seed".into()).or_insert(state::text::hex(&new));
            Ok(())
        })?;
    }
    Ok(ledger.note("seed").and_then(state::text::unhex))
}

/// Writes all of `text`. Whoever shares the stream, as ssh does, may have made it non-blocking, so a
/// full pipe is waited for. A closed one is no reason to abandon a sync.
fn write_waiting(stream: impl AsFd, text: &str) {
    let mut rest = text.as_bytes();
    while !rest.is_empty() {
        match rustix::io::write(&stream, rest) {
            Err(Errno::INTR) => {}
            Err(Errno::AGAIN) => _ = poll(&mut [PollFd::new(&stream, PollFlags::OUT)], None),
            Ok(0) | Err(_) => return,
            Ok(written) => rest = &rest[written..],
        }
    }
}

/// Prints a line.
pub fn say(line: impl std::fmt::Display) {
    write_waiting(stdout().lock(), &format!("{line}\n"));
}

/// Prints `text` to standard error as it is, with no line end.
pub fn tell(text: impl std::fmt::Display) {
    write_waiting(stderr().lock(), &text.to_string());
}

/// Prints a line to standard error, as one write and with nothing in it that could steer a terminal.
/// On a terminal it is wrapped.
pub fn complain(program: &str, text: impl std::fmt::Display) {
    let line = format!("{program}: {}", harmless(&text.to_string()));
    tell(format_args!("{}\n", wrapped(stderr(), &line, 2)));
}

/// Clap's text with the arguments in it escaped: a glob can make one of any file's name.
fn escaped_text(error: &clap::Error) -> String {
    let mut text = error.to_string();
    // The line feeds of an argument have to be told from clap's own.
    for (_, value) in error.context() {
        if let ContextValue::String(word) = value
            && word.contains('\n')
        {
            text = text.replace(&format!("{word}'"), &format!("{}'", harmless(word)));
        }
    }
    text.split('\n').map(harmless).collect::<Vec<_>>().join("\n")
}

/// Clap's complaint as one line, without the usage.
pub fn gist(error: &clap::Error) -> String {
    let text = escaped_text(error);
    text.trim_start_matches("error: ")
        .split("\n\n")
        .next()
        .unwrap_or_default()
        .split_whitespace()
        .collect::<Vec<_>>()
        .join(" ")
}

/// Prints clap's help, version or complaint, and gives the exit status.
pub fn explain(error: &clap::Error) -> u8 {
    if error.use_stderr() {
        let lines: Vec<_> = escaped_text(error).split('\n').map(|line| wrapped(stderr(), line, 2)).collect();
        tell(lines.join("\n"));
        COULD_NOT_RUN
    } else {
        write_waiting(stdout().lock(), &error.to_string());
        0
    }
}

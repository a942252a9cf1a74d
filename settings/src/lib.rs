//! What both programs need before they start: their folders, their keys, the configuration file,
//! and the way values are written on a command line.

mod config;
mod values;

pub use config::{Config, Section, flags_over};
pub use values::{HistoryArgs, format_time, parse_duration, parse_size, parse_time};

use replica::{Ledger, Linux, Store};
use state::Problem;
use std::io::Write;
use std::path::PathBuf;
use std::rc::Rc;

/// The exit status of a program that could not run.
pub const COULD_NOT_RUN: u8 = 3;

/// `$variable/tlvsync`, or the default below the user's home.
fn folder(variable: &str, default: &str) -> Result<PathBuf, Problem> {
    let absolute = |path: &PathBuf| path.is_absolute();
    let base = std::env::var_os(variable).map(PathBuf::from).filter(absolute);
    let base = base.or_else(|| std::env::home_dir().filter(absolute).map(|home| home.join(default)));
    base.map(|base| base.join("tlvsync"))
        .ok_or_else(|| Problem::failed(format_args!("set HOME or {variable} to an absolute path")))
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
            "the key in {} is damaged; restore it, or remove it and pair again",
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

/// Prints a line. A closed pipe is no reason to abandon a sync.
pub fn say(line: impl std::fmt::Display) {
    let _ = writeln!(std::io::stdout(), "{line}");
}

/// Prints a line to standard error, as one write and with nothing in it that could steer a terminal.
pub fn complain(program: &str, text: impl std::fmt::Display) {
    let line = format!("{program}: {}\n", state::text::harmless(&text.to_string()));
    let _ = std::io::stderr().write_all(line.as_bytes());
}

/// Clap's complaint as one line, without the usage.
pub fn gist(error: &clap::Error) -> String {
    let text = error.to_string();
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
    let _ = error.print();
    if error.use_stderr() { COULD_NOT_RUN } else { 0 }
}

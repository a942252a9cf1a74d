//! Which flags of a command line describe the pair, and not just one run.

use clap::parser::ValueSource;
use clap::{Arg, ArgMatches};
use std::ffi::{OsStr, OsString};

/// Consent to one run, secrets, and how a run is shown.
const FORGOTTEN: &[&str] = &[
    "allow-mass-delete",
    "batch",
    "confirm",
    "conflict",
    "dry-run",
    "json",
    "no-history",
    "passphrase-command",
    "passphrase-file",
    "poll",
    "progress",
    "quiet",
    "repair",
    "verbose",
    "verify",
    "watch",
    "yes",
];

/// A flag and its value as one word.
pub(super) fn word(name: &str, value: &OsStr) -> OsString {
    [OsStr::new("--"), name.as_ref(), "=".as_ref(), value].join(OsStr::new(""))
}

/// The lasting flags among the `given` words, each as one word.
pub(super) fn flags<'a>(
    known: impl Iterator<Item = &'a Arg>,
    given: &[OsString],
    matches: &ArgMatches,
) -> Vec<OsString> {
    let mut words = Vec::new();
    for flag in known {
        let (id, name) = (flag.get_id().as_str(), flag.get_long().unwrap_or_default());
        let switched_off = word(name, "false".as_ref());
        if matches.value_source(id) == Some(ValueSource::CommandLine) {
            let values = matches.get_raw(id).into_iter().flatten().filter(|_| !FORGOTTEN.contains(&name));
            let is_switch = !flag.get_action().takes_values();
            words.extend(
                values.map(|value| if is_switch { format!("--{name}").into() } else { word(name, value) }),
            );
        } else if given.contains(&switched_off) {
            words.push(switched_off);
        }
    }
    words
}

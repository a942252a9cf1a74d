//! The command line of `sync-client`. Help, the man page, completions and the keys of a profile all
//! come from this one definition.

mod attending;
mod reaching;
mod syncing;

pub(crate) use reaching::Vault;
pub(crate) use syncing::{OnConflict, Way};

use super::{habits, lasting};
use attending::{Output, Watching};
use clap::{CommandFactory, FromArgMatches, Parser, ValueHint};
use reaching::Network;
use settings::HistoryArgs;
use std::ffi::OsString;
use std::path::PathBuf;
use syncing::{Merging, Restoring, Safety, Travel, pattern};

const USAGE: &str = "sync-client [OPTIONS] DIR1 DIR2
       sync-client [OPTIONS] DIR HOST PORT
       sync-client [OPTIONS] DIR [USER@]HOST:PATH
       sync-client [OPTIONS] --peer NAME DIR
       sync-client [OPTIONS] [--profile] NAME";

const EXAMPLES: &str = "Examples:
  sync-client ~/notes /media/stick/notes   keep two folders the same
  sync-client -d ~/notes me@desk:notes     preview a sync over ssh
  sync-client -w ~/notes desk 4210         stay in sync with a sync-server";

const STATUSES: &str = "Exit status: 0 in sync, 1 conflicts remain, 2 some paths failed, 3 the run could not start, was refused or lost its connection.";

/// Keep two folders the same, whichever of them you change
#[derive(Parser, Clone)]
#[command(name = "sync-client", version, override_usage = USAGE, before_help = EXAMPLES, after_long_help = STATUSES)]
#[command(
    args_override_self = true,
    disable_help_flag = true,
    disable_version_flag = true,
    max_term_width = 80
)]
pub(crate) struct Args {
    /// The local folder and then the remote one: a folder, HOST PORT, [USER@]HOST:PATH, or for a vault s3://BUCKET/PREFIX. Or the name of a profile
    #[arg(value_name = "ROOTS", value_hint = ValueHint::DirPath, hide_short_help = true)]
    pub roots: Vec<OsString>,
    /// Show what would happen, and change nothing (also -n)
    #[arg(short, short_alias = 'n', long)]
    pub dry_run: bool,
    /// Keep running, and sync each change as it happens
    #[arg(short, long)]
    pub watch: bool,
    /// Do not ask before a first sync
    #[arg(short, long)]
    pub yes: bool,
    /// ask, skip, keep-both, newer, local or remote
    #[arg(
        long,
        value_name = "POLICY",
        hide_possible_values = true,
        long_help = "How to settle a conflict: ask, skip, keep-both, newer, local or remote [default: ask on a terminal, else skip]"
    )]
    pub conflict: Option<OnConflict>,
    /// Skip matching paths, as in .gitignore; repeatable
    #[arg(long, alias = "exclude", value_name = "PATTERN", value_parser = pattern)]
    pub ignore: Vec<String>,
    /// List what syncs replaced or deleted
    ///
    /// A name or a pattern, like '*.pdf', is looked for in every folder. A path with a slash lists only that path
    #[arg(long, value_name = "PATH", num_args = 0..=1, default_missing_value = "", group = "task", value_hint = ValueHint::AnyPath)]
    pub history: Option<OsString>,
    /// Bring back a deleted or replaced file or folder
    ///
    /// PATH starts at the top of the synced folder. It comes back on both sides
    #[arg(long, value_name = "PATH", group = "task", value_hint = ValueHint::AnyPath)]
    pub restore: Option<OsString>,
    /// Take back the last sync or restore
    ///
    /// What it replaced, deleted or renamed comes back. Files that a sync added stay, and so does whatever you have changed since
    #[arg(long, group = "task")]
    pub undo: bool,
    /// Show each pair's last sync, watch and conflicts
    ///
    /// Name a folder, two roots or a profile to see only those pairs
    #[arg(long, group = "task")]
    pub status: bool,
    /// Print help; --help has every option
    #[arg(short, long, action = clap::ArgAction::Help, long_help = "Print help; -h is a summary")]
    help: Option<bool>,
    /// Print the version
    #[arg(short = 'V', long, action = clap::ArgAction::Version, hide_short_help = true)]
    version: Option<bool>,

    #[command(flatten)]
    pub travel: Travel,
    #[command(flatten)]
    pub merging: Merging,
    #[command(flatten)]
    pub metadata: super::metadata::Metadata,
    #[command(flatten)]
    pub safety: Safety,
    #[command(flatten)]
    pub restoring: Restoring,
    #[command(flatten)]
    pub limits: HistoryArgs,
    #[command(flatten)]
    pub watching: Watching,
    #[command(flatten)]
    pub network: Network,
    #[command(flatten)]
    pub vault: Vault,
    #[command(flatten)]
    pub output: Output,

    /// Read this file instead of ~/.config/tlvsync/config.toml
    #[arg(long, value_name = "FILE", help_heading = "Profiles", hide_short_help = true, value_hint = ValueHint::FilePath)]
    pub config: Option<PathBuf>,
    /// Sync the pair of this name in the configuration file
    #[arg(
        long,
        value_name = "NAME",
        help_heading = "Profiles",
        hide_short_help = true,
        conflicts_with = "all"
    )]
    pub profile: Option<String>,
    /// Sync every pair in the configuration file
    #[arg(long, help_heading = "Profiles", hide_short_help = true)]
    pub all: bool,
    /// Drop a pair from --status, and make its next sync a first sync. Files and history stay
    #[arg(long, help_heading = "Profiles", hide_short_help = true, group = "task", conflicts_with = "all")]
    pub forget: bool,
    /// The words as given, to be laid over a profile's.
    #[arg(skip)]
    pub given: Vec<OsString>,
    /// Those of its flags that describe the pair, each as one word.
    #[arg(skip)]
    pub lasting: Vec<OsString>,
}

/// The definition from which help, the man page and completions are made.
pub fn command() -> clap::Command {
    // Only the options without a heading are in the summary, so that it fits a screen.
    Args::command()
        .mut_args(|flag| if flag.get_help_heading().is_some() { flag.hide_short_help(true) } else { flag })
}

/// Whether a flag describes a pair, and not one thing to do to it.
pub fn fits_a_profile(flag: &clap::Arg) -> bool {
    let one_off = [
        "history",
        "restore",
        "undo",
        "at",
        "to",
        "merge",
        "status",
        "pause",
        "resume",
        "wait",
        "web",
        "pair",
        "peer",
        "peers",
        "list",
        "get",
        "change-passphrase",
        "help",
        "version",
    ];
    flag.get_help_heading() != Some("Profiles")
        && flag.get_long().is_some_and(|name| !one_off.contains(&name))
}

impl Args {
    pub(crate) fn read(given: Vec<OsString>) -> Result<Self, clap::Error> {
        let given = habits::respell(given);
        let definition = command();
        let words = settings::flags_over(&definition, given.clone());
        let matches = command().arg_required_else_help(true).try_get_matches_from(words);
        let matches = matches.map_err(|error| habits::advise(&command(), &given, error))?;
        let flags = definition.get_arguments().filter(|flag| fits_a_profile(flag));
        let lasting = lasting::flags(flags, &given, &matches);
        Ok(Self { lasting, given, ..Self::from_arg_matches(&matches)? })
    }

    /// Whether these flags answer a conflict or a guard, or ask for a check.
    pub(crate) fn is_for_one_run(&self) -> bool {
        let Safety { confirm, allow_mass_delete, merge, verify, repair, .. } = self.safety;
        let is_narrowed = !self.travel.only.is_empty();
        self.conflict.is_some() || is_narrowed || confirm || allow_mass_delete || merge || verify || repair
    }

    /// Whether a lasting flag that starts so is on the command line, and not only in a profile.
    pub(crate) fn has_typed(&self, start: &str) -> bool {
        self.lasting.iter().any(|flag| flag.as_encoded_bytes().starts_with(start.as_bytes()))
    }
}

//! The command line of `sync-client`. Help, the man page, completions and the keys of a profile all
//! come from this one definition.

use super::{habits, lasting};
use clap::{CommandFactory, FromArgMatches, Parser, ValueEnum, ValueHint};
use protocol::Invitation;
use settings::{HistoryArgs, parse_duration, parse_size};
use state::{RuleSource, Rules};
use std::ffi::OsString;
use std::path::PathBuf;
use std::time::Duration;

const USAGE: &str = "sync-client [OPTIONS] DIR1 DIR2
       sync-client [OPTIONS] DIR HOST PORT
       sync-client [OPTIONS] DIR [USER@]HOST:PATH
       sync-client [OPTIONS] [--profile] NAME";

const EXAMPLES: &str = "Examples:
  sync-client ~/notes /media/stick/notes   keep two folders the same
  sync-client -d ~/notes me@desk:notes     preview a sync over ssh
  sync-client -w ~/notes desk 4210         stay in sync with a sync-server";

const STATUSES: &str = "Exit status: 0 in sync, 1 conflicts remain, 2 some paths failed, 3 the run could not start, was refused or lost its connection.";

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
pub(crate) enum OnConflict {
    Ask,
    Skip,
    KeepBoth,
    Newer,
    Local,
    Remote,
}

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
pub(crate) enum Way {
    Both,
    Push,
    Pull,
}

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

#[derive(clap::Args, Clone)]
#[command(next_help_heading = "What travels")]
pub(crate) struct Travel {
    /// Also skip what .gitignore files ignore, in any folder
    #[arg(long)]
    pub gitignore: bool,
    /// Sync only this file or folder, named from the top of the synced folder; repeatable
    #[arg(long, value_name = "PATH", value_hint = ValueHint::AnyPath)]
    pub only: Vec<OsString>,
    /// Skip files larger than this
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    pub max_size: Option<u64>,
    /// push changes only the remote side, pull only the local one
    #[arg(long, value_name = "WAY", default_value = "both")]
    pub direction: Way,
    /// With push or pull: make the receiving side an exact copy. Its own changes go to its history
    #[arg(long)]
    pub mirror: bool,
    /// Keep each matching folder in one piece: changes to it on both sides are one conflict, and are never mixed; repeatable
    #[arg(long, value_name = "PATTERN", value_parser = pattern)]
    pub atomic: Vec<String>,
}

#[derive(clap::Args, Clone)]
#[command(next_help_heading = "Merging")]
pub(crate) struct Merging {
    /// When both sides have edited a matching text file, and in different lines, give both the two edits together. Up to 1 MiB and 20,000 lines; repeatable
    #[arg(long, value_name = "PATTERN", value_parser = pattern)]
    pub merge_text: Vec<String>,
    /// Merge with this instead, in sh. It reads the files $TLVSYNC_MERGE_BASE, $TLVSYNC_MERGE_LOCAL and $TLVSYNC_MERGE_REMOTE, and writes $TLVSYNC_MERGE_RESULT. Without --merge-text it gets every text file
    #[arg(long, value_name = "COMMAND", value_hint = ValueHint::CommandString)]
    pub merge_tool: Option<OsString>,
}

#[derive(clap::Args, Clone)]
#[command(next_help_heading = "Safety")]
pub(crate) struct Safety {
    /// Show the plan, and ask before changing anything
    #[arg(long)]
    pub confirm: bool,
    /// Behave as in a script, even at a terminal: skip conflicts, and do not ask about a first sync or a refused run
    #[arg(long)]
    pub batch: bool,
    /// Go ahead with a run that was refused because it deletes many files, or because one side was restored from a backup. The other side loses those files or versions too
    #[arg(long)]
    pub allow_mass_delete: bool,
    /// Start over with a first sync: copy what either side lacks, and delete nothing. This is the safe answer when a run is refused because files are missing or were restored from a backup
    #[arg(long, conflicts_with = "only")]
    pub merge: bool,
    /// Read every file on both sides, and report corruption
    #[arg(long)]
    pub verify: bool,
    /// Like --verify, but replace each corrupt file with the other side's copy
    #[arg(long)]
    pub repair: bool,
}

#[derive(clap::Args, Clone)]
#[command(next_help_heading = "History")]
pub(crate) struct Restoring {
    /// With --restore: go back to this time ('2026-12-18 10:30', yesterday, '2h ago', 1w), or to just before this run from --history
    #[arg(long, value_name = "RUN|TIME", requires = "restore")]
    pub at: Option<String>,
    /// With --restore: put the old version here, and overwrite nothing. A relative PATH starts in the local folder
    #[arg(long, value_name = "PATH", requires = "restore", value_hint = ValueHint::AnyPath)]
    pub to: Option<PathBuf>,
}

#[derive(clap::Args, Clone)]
#[command(next_help_heading = "Watching")]
pub(crate) struct Watching {
    /// With --watch: look for changes this often, instead of being told of them by the system
    #[arg(long, value_name = "SECONDS", value_parser = parse_duration)]
    pub poll: Option<Duration>,
    /// Run this in sh for each new conflict, with its path in $TLVSYNC_PATH
    #[arg(long, value_name = "COMMAND", value_hint = ValueHint::CommandString)]
    pub on_conflict: Option<OsString>,
    /// Run this in sh before each run that changes something. If it fails, the run is held back. The paths are on its standard input and in the file $TLVSYNC_PATHS, each ended by a NUL
    #[arg(long, value_name = "COMMAND", value_hint = ValueHint::CommandString)]
    pub before: Option<OsString>,
    /// The same after each such run, with its exit status in $TLVSYNC_STATUS
    #[arg(long, value_name = "COMMAND", value_hint = ValueHint::CommandString)]
    pub after: Option<OsString>,
    /// Pause the pair's watch until --resume, or for a time like 30min. With --all, every watch
    #[arg(long, value_name = "DURATION", num_args = 0..=1, default_missing_value = "", group = "task")]
    pub pause: Option<OsString>,
    /// Let a paused watch go on
    #[arg(long, group = "task")]
    pub resume: bool,
    /// Wait until the pair's watch has synced all that was saved so far, but no longer than a --timeout that you give. The exit status is that of its run, or 3 if it is paused or held
    #[arg(long, group = "task")]
    pub wait: bool,
    /// Serve a page for all your pairs, to this machine only, and print its address. PORT 0 picks a free one
    #[arg(long, value_name = "PORT", num_args = 0..=1, group = "task")]
    pub web: Option<Option<u16>>,
}

#[derive(clap::Args, Clone)]
#[command(next_help_heading = "Servers")]
pub(crate) struct Network {
    /// Pair with a server, using the token from sync-server --invite. Needed only once
    #[arg(long, value_name = "TOKEN")]
    pub pair: Option<Invitation>,
    /// Sync DIR with the server of this name, wherever it is: on the local network, through a punched hole, or through its relay. With --pair, give it that name. With --forget and no DIR, drop the name
    #[arg(long, value_name = "NAME", conflicts_with = "all")]
    pub peer: Option<String>,
    /// List the paired servers and how each is reached, and other servers nearby
    #[arg(long, group = "task", conflicts_with_all = ["roots", "pair", "peer", "profile", "all"])]
    pub peers: bool,
    /// Use this folder of a server that offers several
    #[arg(long, value_name = "NAME")]
    pub share: Option<String>,
    /// Show the server's name, key and folders. With PATH, list the files there and their fingerprints
    #[arg(long, value_name = "PATH", num_args = 0..=1, default_missing_value = "", group = "task")]
    pub list: Option<OsString>,
    /// Fetch one file or folder into the local folder, without syncing
    #[arg(long, value_name = "PATH|FINGERPRINT", group = "task")]
    pub get: Option<OsString>,
    /// Connect to a server on another machine without pairing or encryption
    #[arg(long)]
    pub insecure: bool,
    /// The command that logs in for HOST:PATH, like 'ssh -p 2222'
    #[arg(long, value_name = "COMMAND", default_value = "ssh", value_hint = ValueHint::CommandString)]
    pub rsh: OsString,
    /// Where sync-server is on the other machine, for HOST:PATH
    #[arg(long, value_name = "COMMAND", default_value = "sync-server")]
    pub server_command: OsString,
    /// Do not compress what is sent
    #[arg(long)]
    pub no_compress: bool,
    /// Transfer at most this much a second in each direction. A bare number means KiB, as in rsync
    #[arg(long, value_name = "SIZE", value_parser = rate)]
    pub bwlimit: Option<u64>,
    /// Give up on a server that is silent this long
    #[arg(long, value_name = "SECONDS", value_parser = parse_duration, default_value = "30")]
    pub timeout: Duration,
}

#[derive(clap::Args, Clone)]
#[command(next_help_heading = "Vaults")]
pub(crate) struct Vault {
    /// The remote side is a vault: it holds only ciphertext, and keeps every version. It can be a folder, HOST PORT, --peer NAME, HOST:PATH or s3://BUCKET/PREFIX
    #[arg(long = "vault", id = "vault")]
    pub is_used: bool,
    /// Take the vault's passphrase, or its recovery key, from this file, and not from $TLVSYNC_PASSPHRASE or a prompt. A device needs it only once
    #[arg(long, value_name = "FILE", value_hint = ValueHint::FilePath, overrides_with = "passphrase_command")]
    pub passphrase_file: Option<PathBuf>,
    /// The same, from what this prints when it is run in sh
    #[arg(long, value_name = "COMMAND", value_hint = ValueHint::CommandString)]
    pub passphrase_command: Option<OsString>,
    /// Give the vault a new passphrase, from $TLVSYNC_NEW_PASSPHRASE or a prompt
    #[arg(long, group = "task")]
    pub change_passphrase: bool,
    /// Keep a full copy of the vault here too: a folder, HOST:PATH, s3://BUCKET/PREFIX, tlvsync://HOST:PORT[/SHARE] or tlvsync://@PEER[/SHARE]; repeatable
    #[arg(long, value_name = "PLACE", value_hint = ValueHint::DirPath)]
    pub copy_to: Vec<OsString>,
}

#[derive(clap::Args, Clone)]
#[command(next_help_heading = "Output")]
pub(crate) struct Output {
    /// List every path, instead of one line for a whole folder
    #[arg(short, long, overrides_with = "quiet")]
    pub verbose: bool,
    /// Print only errors, and warnings and conflicts that are new
    #[arg(short, long)]
    pub quiet: bool,
    /// Print one JSON object a line
    #[arg(long)]
    pub json: bool,
    /// Accepted for rsync's sake: progress shows on a terminal without it
    #[arg(long)]
    pub progress: bool,
}

fn pattern(text: &str) -> Result<String, String> {
    if text.starts_with('#') || text.contains('\n') {
        return Err("a pattern is one line; write `\\#` for a name that starts with `#`".into());
    }
    let checked = Rules::default().add(&RuleSource {
        origin: String::new(),
        folder: Default::default(),
        text: text.into(),
    });
    checked.map(|()| text.into()).map_err(|problem| problem.text.trim_start_matches(":1: ").into())
}

fn rate(text: &str) -> Result<u64, &'static str> {
    // With its unit added, `1.000` would pass for one.
    if text.rsplit_once('.').is_some_and(|(_, part)| part == "000") {
        parse_size(text)?;
    }
    parse_size(&format!("{text}{}", if text.ends_with(char::is_alphabetic) { "" } else { "K" }))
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

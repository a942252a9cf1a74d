//! The flags for what a run changes, and for what it may do to get there.

use clap::{ValueEnum, ValueHint};
use settings::parse_size;
use state::{RuleSource, Rules};
use std::ffi::OsString;
use std::path::PathBuf;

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

pub(super) fn pattern(text: &str) -> Result<String, String> {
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

//! The flags for seeing and steering runs.

use clap::ValueHint;
use settings::parse_duration;
use std::ffi::OsString;
use std::time::Duration;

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

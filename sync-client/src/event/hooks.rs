//! `--before` and `--after`, as a run sees them, and how a process knows that one of them started it.

use super::Later;
use state::{Problem, RelPath};

/// Lists the commands that a process runs under, each as its flag and the name of its pair.
pub(crate) const NESTING: &str = "TLVSYNC_HOOKS";
pub(crate) const BEFORE: &str = "--before";
pub(crate) const AFTER: &str = "--after";

/// The commands around a run that changes something. Their waits can be dropped, and the commands go on.
pub(crate) trait Hooks {
    /// Notes a path that the run is about to change.
    fn add(&self, path: &RelPath);
    /// Whether there is a `--before` that has yet to run.
    fn is_before_due(&self) -> bool;
    /// Runs `--before`, unless this run has. From then on `--after` is owed.
    fn before(&self) -> Later<'_, Result<(), Problem>>;
    /// Runs `--after`, if it is owed.
    fn after(&self, status: u8) -> Later<'_, ()>;
    /// The flag of the command that is running.
    fn running(&self) -> Option<&'static str>;
    /// Whether `--before` has held the last run back.
    fn has_refused(&self) -> bool;
}

/// Whether any such command has started this process.
pub(crate) fn is_nested() -> bool {
    std::env::var_os(NESTING).is_some()
}

/// Whether one of these `flags` has, for the pair of this name.
pub(crate) fn is_inside(flags: &[&str], pair: &str) -> bool {
    let nesting = std::env::var(NESTING).unwrap_or_default();
    let mut commands = nesting.split(' ').filter_map(|command| command.split_once('='));
    commands.any(|(flag, name)| name == pair && flags.contains(&flag))
}

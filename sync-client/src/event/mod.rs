//! What a run reports and asks, as plain data. A run never prints, and a front end never touches a tree.

pub(crate) mod hooks;
pub(crate) mod line;
pub(crate) mod news;
pub(crate) mod progress;
pub(crate) mod summary;
pub(crate) mod ui;
pub(crate) mod watch;
pub(crate) mod way;

use line::Line;
use replica::Record;
use state::{Conflict, Entry, Guard, Policy, Problem, RelPath, Side, Sides, Time, Totals};
use std::pin::Pin;
use summary::Summary;

/// The result of an `async` method of a trait that is used through `dyn`.
pub(crate) type Later<'a, T> = Pin<Box<dyn Future<Output = T> + 'a>>;

/// Something for the user to know.
#[derive(Clone, Copy)]
pub(crate) enum Event<'a> {
    /// What happened to one path. It `is_repeat` if the user has seen that very line already.
    Line { line: &'a Line, is_repeat: bool },
    /// A line of the plan that the user is about to be asked about.
    Proposed(&'a Line),
    /// Neither a change nor a failure.
    Notice(&'a str),
    /// A notice that a quiet run leaves out.
    Remark(&'a str),
    /// A watch has to wait.
    Paused(&'a Problem),
    /// The job could not run. It `is_repeat` if the user has just been asked about that.
    Failed { problem: &'a Problem, summary: &'a Summary, is_repeat: bool },
    /// The last event of a run.
    Ended { summary: &'a Summary, ending: Ending, dry_run: bool },
    /// The answer to `--forget`, with the pair's roots as `--status` has them.
    Forgotten { roots: &'a [String; 2], dry_run: bool },
    /// The answer to `--status`.
    Status(&'a [Standing]),
    /// The answer to `--pause`, `--resume` or `--wait`.
    Steered(&'a watch::Steered),
    /// The answer to `--peers`.
    Peers(&'a [way::Sighting]),
    /// The token of what a dry run for the page has found.
    Seen(state::Digest),
    /// The two sides of a conflict; or else a file as it is, and the version that a restore would bring.
    Compared { versions: &'a [Version; 2], conflict: Option<&'a Contested> },
    /// The answer to `--history`.
    History(&'a History),
    /// The answer to `--list`.
    Offer(&'a Offer),
    /// Part of the answer to `--list PATH`.
    Entry(&'a RelPath, &'a Entry),
}

/// What is or was at a path.
pub(crate) struct Version {
    pub entry: Option<Entry>,
    /// Only a small file is read.
    pub content: Option<Result<Vec<u8>, Problem>>,
}

/// What kind of job has ended.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Ending {
    Sync,
    /// A restore, an undo or a `--get`.
    Fetch,
    Listing,
}

/// What one run did on both sides, as far as their histories tell.
pub(crate) struct PastRun {
    pub id: String,
    pub time: Time,
    pub records: Vec<(Side, Record)>,
}

impl PastRun {
    /// The totals of the versions that it took.
    pub(crate) fn kept(&self) -> Totals {
        let mut totals = Totals::default();
        for (_, record) in self.records.iter().filter(|(_, record)| record.deed.keeps()) {
            totals += record.kept.entry.totals();
        }
        totals
    }
}

pub(crate) struct History {
    /// What was asked for.
    pub path: RelPath,
    /// Oldest first.
    pub runs: Vec<PastRun>,
    /// The bytes that each side's whole history holds.
    pub sizes: Sides<u64>,
}

/// How a pair's last run went.
pub(crate) struct Standing {
    /// `local`, `remote`, and perhaps `profile`, `error` and `conflicts`.
    pub notes: state::ledger::Notes,
    pub synced: Option<Time>,
    /// If its remote root is a vault, the stores that hold it.
    pub stores: Vec<vault::Health>,
    /// Set if a watch runs.
    pub watch: Option<watch::WatchState>,
}

/// A server's name, its key, and the folders that this client may use and may write to.
pub(crate) struct Offer {
    pub name: String,
    pub key: String,
    pub shares: Vec<(String, bool)>,
}

/// One way of showing events.
pub(crate) trait Front {
    fn show(&self, event: Event<'_>);

    /// Work that goes on beside the job. It never ends.
    fn background(&self) -> Later<'_, ()> {
        Box::pin(std::future::pending())
    }

    /// Whether that work has something left that the process should wait for.
    fn is_busy(&self) -> bool {
        false
    }
}

/// Something that only the user can decide.
pub(crate) enum Question<'a> {
    /// Whether to carry out the lines that were just shown, with these totals.
    Confirm(&'a Summary),
    /// The same, for the first sync of two folders that both hold files.
    FirstSync(&'a Summary),
    /// Whether to overrule a guard.
    Consent(Guard, &'a Problem),
    /// How to settle one of `total` conflicts. It has a `sequel` if it is asked again.
    Conflict {
        conflict: &'a Conflict,
        reason: &'a str,
        index: usize,
        total: usize,
        /// Whether the edits merge cleanly, and whether the versions are texts that the user could combine.
        can_merge: bool,
        can_edit: bool,
        sequel: Option<&'a Sequel>,
    },
}

/// What there is to show of a conflict beside its versions.
pub(crate) struct Contested {
    pub reason: String,
    /// Both versions in one text, if they are texts, and whether that has no conflict markers.
    pub combined: Option<(Vec<u8>, bool)>,
}

/// What came of an answer that did not settle a conflict.
pub(crate) enum Sequel {
    /// Of [`Answer::ShowDiff`]: both contents.
    Diff(Sides<Result<Vec<u8>, Problem>>),
    /// Why an edit cannot be used.
    Failure(Problem),
}

#[derive(Clone, PartialEq, Eq)]
pub(crate) enum Answer {
    No,
    Yes,
    /// To a guard: start over as a first sync instead.
    Merge,
    Settle {
        policy: Policy,
        for_all: bool,
    },
    ShowDiff,
    /// Take the clean merge. With `for_all`, also wherever else there is one.
    MergeText {
        for_all: bool,
    },
    /// Combine the versions in the user's editor.
    Edit,
    /// Both sides are to get this text.
    Text(Vec<u8>),
}

/// Someone who can answer questions.
pub(crate) trait Asker {
    /// Whether conflicts are put to the user, and not skipped.
    fn settles_conflicts(&self) -> bool;
    /// Whether a guard's refusal is put to the user.
    fn overrules_guards(&self) -> bool;
    /// Whether the plan of a first sync is put to the user.
    fn checks_first_sync(&self) -> bool;
    fn ask<'a>(&'a self, question: Question<'a>) -> Later<'a, Answer>;
}

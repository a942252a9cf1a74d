//! What to do with one pair, as plain data.

use crate::event::way::Route;
use crate::target::Target;
use protocol::Invitation;
use replica::{Retention, Scope, Terms};
use state::{Digest, Direction, Policy, Problem, RelPath, Rules, Time};
use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::rc::Rc;
use std::time::Duration;

/// One thing to do with one pair. The default is a plain two-way sync that skips conflicts.
#[derive(Clone, Default)]
pub struct Job {
    /// The local root.
    pub local: PathBuf,
    /// What the run covers, and what the user has consented to.
    pub scope: Scope,
    /// `None` asks, or skips where nobody can be asked.
    pub policy: Option<Policy>,
    /// Which sides may be changed.
    pub direction: Direction,
    /// The limits of the histories.
    pub retention: Retention,
    /// Whether to compress, which does not pay between two folders of one machine.
    pub compress: bool,
    /// Whether to send only the changed parts of a file. Nor does that.
    pub deltas: bool,
    /// Says which limits the user has stated.
    pub(crate) terms: Terms,
    pub(crate) target: Target,
    pub(crate) task: Task,
    pub(crate) profile: Option<String>,
    pub(crate) atomic: Rules,
    /// The files whose edits are merged, and what merges them if we do not.
    pub(crate) merge_text: Rules,
    pub(crate) merge_tool: Option<OsString>,
    pub(crate) repair: bool,
    /// The properties that are to travel.
    pub(crate) carried: state::properties::Selection,
    pub(crate) no_perms: bool,
    pub(crate) no_links: bool,
    pub(crate) confirm: bool,
    pub(crate) watch: bool,
    pub(crate) poll: Option<Duration>,
    pub(crate) on_conflict: Option<OsString>,
    pub(crate) before: Option<OsString>,
    pub(crate) after: Option<OsString>,
    /// What to remember of the command line.
    pub(crate) recipe: Option<Recipe>,
    /// Set for a job of the page that shows something, or acts on what was shown.
    pub(crate) review: Option<Review>,
    /// Whether `--only` narrows this one run, and not the pair.
    pub(crate) is_excerpt: bool,
    pub(crate) token: Option<Invitation>,
    /// How the target is reached at the moment.
    pub(crate) route: Rc<Route>,
    pub(crate) share: String,
    pub(crate) insecure: bool,
    pub(crate) rsh: OsString,
    pub(crate) server_command: OsString,
    pub(crate) rate: Option<u64>,
    pub(crate) timeout: Duration,
    /// Set if the remote root is a vault.
    pub(crate) vault: Option<VaultOptions>,
}

#[derive(Clone)]
pub(crate) struct Review {
    pub subject: Subject,
    /// The token of what the user saw. `None` in the dry run that shows it.
    pub seen: Option<Digest>,
}

/// What the user is shown.
#[derive(Clone)]
pub(crate) enum Subject {
    Conflict(RelPath),
    Deletions,
    /// What a restore would replace, or which run would be undone.
    Past,
}

/// How to run a pair with its own flags.
#[derive(Clone)]
pub(crate) struct Recipe {
    /// Where relative paths start.
    pub folder: PathBuf,
    pub flags: Vec<OsString>,
    /// The words that come last: the configuration file, and the profile or the roots.
    pub rest: Vec<OsString>,
}

/// What only a job with a vault has.
#[derive(Clone)]
pub(crate) struct VaultOptions {
    pub passphrase: Passphrase,
    /// Whether someone is at the terminal who can be asked for one.
    pub may_prompt: bool,
    /// The other stores, each with its share if it is a server.
    pub copies: Vec<(Target, String)>,
}

/// Where the passphrase comes from.
#[derive(Clone)]
pub(crate) enum Passphrase {
    File(PathBuf),
    Command(OsString),
    /// The environment, or else the terminal.
    Unstated,
}

#[derive(Clone, Default)]
pub(crate) enum Task {
    #[default]
    Sync,
    History(RelPath),
    Restore(Restore),
    Undo,
    Forget,
    ChangePassphrase,
    List(Option<RelPath>),
    Get(RelPath),
}

/// What `--restore` asks for.
#[derive(Clone)]
pub(crate) struct Restore {
    pub path: RelPath,
    pub at: Option<At>,
    pub to: Option<PathBuf>,
}

/// The value of `--at`.
#[derive(Clone)]
pub(crate) enum At {
    Run(String),
    Time(Time),
}

/// A path inside the roots: relative to them, or absolute within the local one.
pub(crate) fn inside(local: &Path, word: &OsStr) -> Result<RelPath, Problem> {
    let expanded =
        Path::new(word).strip_prefix("~").ok().zip(std::env::home_dir()).map(|(rest, home)| home.join(rest));
    let word = expanded.as_ref().map_or(word, |path| path.as_os_str());
    let roots = [std::path::absolute(local).ok(), local.canonicalize().ok()];
    let relative = roots
        .iter()
        .flatten()
        .find_map(|root| Path::new(word).strip_prefix(root).ok())
        .map_or(word, Path::as_os_str);
    RelPath::parse(relative.as_bytes()).map_err(|bad| {
        Problem::from(bad).during(format_args!(
            "{} is not a path inside the synced folder",
            state::text::printable(word.as_bytes())
        ))
    })
}

//! All that the user sees and is asked: text or JSON, progress, questions.

mod ask;
mod hook;
mod line;
mod listing;
mod plan;
mod progress;
mod summary;

pub(crate) use ask::settle;
pub(crate) use line::{Line, Op};
pub(crate) use progress::{Phase, Progress};
pub use summary::Summary;

use crate::args::{Args, OnConflict};
use serde_json::{Value, json};
use settings::{COULD_NOT_RUN, complain, say};
use state::{Problem, RelPath};
use std::cell::{Cell, RefCell};
use std::collections::BTreeSet;
use std::io::{IsTerminal, stderr, stdin, stdout};

/// How many notices a watch remembers having given.
const REMEMBERED: usize = 1000;

#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
enum Detail {
    #[default]
    Nothing,
    Trouble,
    Folded,
    Every,
}

/// The default prints nothing and asks nothing.
#[derive(Default)]
pub struct Ui {
    detail: Detail,
    json: bool,
    colour: bool,
    /// Whether someone at a terminal can answer, and whether conflicts are put to them.
    attended: bool,
    asks: bool,
    watching: bool,
    has_hook: bool,
    /// The profile, where several share the output.
    label: Option<String>,
    pub(crate) progress: Progress,
    summary: RefCell<Summary>,
    /// Set while lines are only counted, because the user has just seen them.
    muted: Cell<bool>,
    /// The conflicts and errors of the last run and of this one: a watch reports each once.
    standing: RefCell<[BTreeSet<(Op, RelPath)>; 2]>,
    notices: RefCell<BTreeSet<String>>,
    has_run: Cell<bool>,
    paused: RefCell<Option<state::Cause>>,
    /// The conflicts that wait for their hook. As a set it stays bounded while a hook hangs.
    hooks: RefCell<BTreeSet<RelPath>>,
}

/// Prints one line of JSON. What could steer a terminal is escaped, which changes nothing for a parser.
pub(crate) fn say_json(object: &Value) {
    let text = object.to_string();
    if state::text::harmless(&text) == text {
        return say(text);
    }
    let escape = |letter: char| {
        let plain = letter.to_string();
        if state::text::harmless(&plain) == plain { plain } else { format!("\\u{:04x}", u32::from(letter)) }
    };
    say(text.chars().map(escape).collect::<String>());
}

impl Ui {
    pub(crate) fn new(args: &Args, label: Option<&str>) -> Self {
        let (output, watching) = (&args.output, args.watch && !args.dry_run);
        let plain_terminal = std::env::var_os("TERM").is_some_and(|name| name == "dumb");
        let attended = stdin().is_terminal() && stderr().is_terminal() && !watching && !output.json;
        Self {
            detail: match (output.quiet, output.verbose || output.json) {
                (true, _) => Detail::Trouble,
                (_, true) => Detail::Every,
                _ => Detail::Folded,
            },
            json: output.json,
            colour: stdout().is_terminal()
                && !plain_terminal
                && std::env::var_os("NO_COLOR").is_none_or(|value| value.is_empty()),
            attended: attended && !args.dry_run,
            asks: !watching && (attended || args.conflict == Some(OnConflict::Ask)),
            watching,
            has_hook: args.watching.on_conflict.is_some() && !args.dry_run,
            label: label.map(state::text::harmless),
            progress: Progress::new(
                stderr().is_terminal()
                    && stdout().is_terminal()
                    && !plain_terminal
                    && !output.quiet
                    && !output.json,
            ),
            ..Self::default()
        }
    }

    fn print(&self, text: impl std::fmt::Display) {
        self.progress.clear();
        match &self.label {
            _ if self.detail == Detail::Nothing => {}
            Some(label) => say(format_args!("{label}: {text}")),
            None => say(text),
        }
    }

    fn print_json(&self, mut object: Value) {
        if let Some(label) = &self.label {
            object["profile"] = json!(label);
        }
        say_json(&object);
    }

    fn warn(&self, text: impl std::fmt::Display) {
        self.progress.clear();
        match &self.label {
            _ if self.detail == Detail::Nothing => {}
            Some(label) => complain("sync-client", format_args!("{label}: {text}")),
            None => complain("sync-client", text),
        }
    }

    fn paint(&self, colour: u8, text: impl std::fmt::Display) -> String {
        if self.colour { format!("\x1b[{colour}m{text}\x1b[0m") } else { text.to_string() }
    }

    /// Counts a line, and prints it if it is wanted and new.
    pub(crate) fn line(&self, line: Line) {
        self.summary.borrow_mut().count(&line);
        if line.op.stands() {
            let ([before, now], key) = (&mut *self.standing.borrow_mut(), (line.op, line.path.clone()));
            if now.insert(key.clone()) && before.contains(&key) {
                return;
            }
        }
        self.summary.borrow_mut().news = true;
        if line.op == Op::Conflict && self.has_hook {
            self.hooks.borrow_mut().insert(line.path.clone());
        }
        let needed = if line.op.is_trouble() { Detail::Trouble } else { Detail::Folded };
        if self.muted.get() || self.detail < needed {
            return;
        }
        if self.json {
            self.print_json(line.json());
        } else if line.op == Op::Error {
            self.warn(line.sentence());
        } else {
            self.print(format_args!(
                "{} {}",
                self.paint(line.op.colour(), format!("{:13}", line.op.name())),
                line.columns()
            ));
        }
    }

    /// Says something once that is neither a change nor a failure.
    pub(crate) fn notice(&self, text: &str) {
        let mut given = self.notices.borrow_mut();
        if given.len() < REMEMBERED && given.insert(text.into()) {
            self.warn(text);
        }
    }

    /// A [`Self::notice`] that `-q` leaves out.
    pub(crate) fn remark(&self, text: &str) {
        if self.detail > Detail::Trouble {
            self.notice(text);
        }
    }

    /// A first sync where none was expected is worth a warning even under `-q`.
    pub(crate) fn first_sync(&self, reason: &str, surprising: bool, deletes: bool) {
        if surprising || self.detail > Detail::Trouble {
            let (warning, promise) = (
                if surprising { "warning: " } else { "" },
                if deletes { "" } else { ": nothing is deleted" },
            );
            self.notice(&format!("{warning}first sync ({reason}){promise}"));
        }
    }

    pub(crate) fn begin_run(&self) {
        self.summary.take();
    }

    /// Reports that a job could not run, and gives the exit status.
    pub(crate) fn fail(&self, problem: &Problem) -> u8 {
        if !self.muted.take() {
            self.warn(problem);
        }
        if self.json {
            self.print_json(json!({"op": "error", "message": problem.text}));
            self.print_json(self.summary.take().json(COULD_NOT_RUN, false));
        }
        COULD_NOT_RUN
    }

    /// Says, once for each kind of trouble, that a watch has to wait.
    pub(crate) fn pause(&self, problem: &Problem) {
        self.progress.set_phase(Phase::Idle);
        if self.paused.replace(Some(problem.cause)) != Some(problem.cause) {
            self.warn(format_args!("{problem} (paused; the watch goes on when that is mended)"));
            if self.json {
                self.print_json(json!({"op": "paused", "message": problem.text}));
            }
        }
    }

    /// Prints the last line of a run. A watch prints it only if something happened.
    pub(crate) fn end_run(&self, dry_run: bool) -> Summary {
        let [_, now] = self.standing.take();
        self.standing.replace([now, BTreeSet::new()]);
        let (summary, resumed) = (self.summary.take(), self.paused.take().is_some());
        if resumed {
            self.warn("running again");
        }
        let is_first = !self.has_run.replace(true);
        if self.watching && !summary.news && !is_first && !resumed {
            return summary;
        }
        if self.json {
            self.print_json(summary.json(summary.status(), dry_run));
        } else if self.detail > Detail::Trouble {
            self.print(self.paint(if summary.status() == 0 { 1 } else { 33 }, summary.sentence(dry_run)));
        }
        summary
    }
}

//! Output for people.

use super::console::Console;
use super::listing;
use crate::event::line::{Line, Op};
use crate::event::summary::Summary;
use crate::event::{Ending, Event, Front};
use settings::padded;
use state::text::{count, harmless, printable, size};
use state::{RelPath, Totals};
use std::cell::RefCell;
use std::collections::BTreeMap;
use std::rc::Rc;

/// Paths are padded to this, so that most details line up.
const PATH_WIDTH: usize = 36;
/// The column in which paths start.
const PATH_COLUMN: usize = 14;

pub(crate) struct Text {
    console: Rc<Console>,
    verbose: bool,
    /// The kinds of line that have had a message, and whether the advice on each has been given.
    advised: RefCell<BTreeMap<Op, bool>>,
}

impl Text {
    pub(crate) fn new(console: &Rc<Console>, verbose: bool) -> Self {
        Self { console: console.clone(), verbose, advised: RefCell::default() }
    }

    /// Operation, path and details. Details that a terminal has no room for go below the path.
    fn line(&self, line: &Line) {
        let console = &*self.console;
        let op = console.paint(colour(line.op), padded(&line.op.name(), PATH_COLUMN - 1));
        let (paths, details) = (paths(line), details(line));
        if !details.is_empty() {
            let whole = format!("{op} {}  {details}", padded(&paths, PATH_WIDTH));
            if console.fits(&whole) {
                return console.print(whole);
            }
        }
        console.print_hanging(format_args!("{op} {paths}"), PATH_COLUMN);
        if !details.is_empty() {
            console.print_hanging(format_args!("{:PATH_COLUMN$}  {details}", ""), PATH_COLUMN + 2);
        }
    }

    /// Says what to do about the lines above, once for each kind.
    fn advise(&self) {
        for (op, is_given) in self.advised.borrow_mut().iter_mut() {
            if let Some(advice) = advice(*op).filter(|_| !std::mem::replace(is_given, true)) {
                self.console.print_hanging(advice, 0);
            }
        }
    }
}

impl Front for Text {
    fn show(&self, event: Event<'_>) {
        let console = &*self.console;
        if matches!(event, Event::Ended { .. }) {
            self.advise();
        }
        match event {
            Event::Line { line, is_repeat: false } if line.op == Op::Error => console.warn(line.sentence()),
            Event::Line { line, is_repeat: false } if line.op.is_trouble() || !console.quiet => {
                self.line(line);
                if !line.message.is_empty() {
                    self.advised.borrow_mut().entry(line.op).or_default();
                }
            }
            Event::Proposed(line) => self.line(line),
            Event::Status(pairs) => super::status::show(pairs, false),
            Event::Forgotten { roots: [local, remote], dry_run } if !console.quiet => {
                let verb = if dry_run { "Dry run: would forget" } else { "Forgot" };
                console.print(harmless(&format!(
                    "{verb} the pair {local} <-> {remote}. Its files and history stay."
                )));
            }
            Event::Ended { summary, ending: Ending::Sync, dry_run } if !console.quiet => {
                console.print(
                    console.paint(if summary.status() == 0 { 1 } else { 33 }, sentence(summary, dry_run)),
                );
            }
            Event::Ended { summary, ending: Ending::Fetch, dry_run } if !console.quiet => {
                let verdict = if dry_run { "Dry run" } else { "Done" };
                console.print(
                    console
                        .paint(1, format_args!("{verdict}{}: {}.", via(summary), counts(summary, dry_run))),
                );
            }
            Event::Steered(steered)
                if !console.quiet || steered.verdict.as_ref().is_some_and(|verdict| verdict.status() > 0) =>
            {
                console.print(super::watch::steered(steered))
            }
            Event::Peers(sightings) => super::peers::text(console, sightings),
            Event::History(history) => listing::history(console, history, self.verbose),
            Event::Offer(offer) => listing::offer(console, offer),
            Event::Entry(path, entry) => listing::entry(console, path, entry),
            _ => {}
        }
    }
}

/// An ANSI colour.
fn colour(op: Op) -> u8 {
    match op {
        Op::Import | Op::Export | Op::Restore | Op::Merged => 32,
        Op::Delete(_) | Op::Error | Op::Corrupt => 31,
        Op::Move(_) | Op::Adjust(_) => 36,
        Op::Conflict | Op::Spared => 33,
        Op::Skip | Op::Remains | Op::Held => 2,
    }
}

/// How much an entry holds, in words.
pub(super) fn amount(kind: &str, totals: Totals) -> String {
    match kind {
        "file" => size(totals.bytes),
        "folder" if totals.files > 0 => format!("{}, {}", count(totals.files, "file"), size(totals.bytes)),
        "link" => "link".into(),
        _ => String::new(),
    }
}

fn advice(op: Op) -> Option<&'static str> {
    Some(match op {
        Op::Conflict => "To settle conflicts, run with --conflict keep-both, newer, local, remote or ask.",
        Op::Corrupt => {
            "To replace corrupt files with the other side's copies, run with --repair. To keep one as it is, touch it."
        }
        Op::Held => {
            "Held changes go against --direction, so they stay where they are. --mirror would revert them."
        }
        Op::Restore => "Files that are overwritten go to the history.",
        Op::Spared => "To get the old version of a spared path too, use `--restore PATH --to NEW-PATH`.",
        _ => return None,
    })
}

fn paths(line: &Line) -> String {
    let name = |path: &RelPath| {
        format!("{}{}", printable(path.bytes()), if line.kind == Some("folder") { "/" } else { "" })
    };
    line.from
        .as_ref()
        .map_or_else(|| name(&line.path), |from| format!("{} -> {}", name(from), name(&line.path)))
}

fn details(line: &Line) -> String {
    let details = [
        amount(line.kind.filter(|_| line.totals.files > 0).unwrap_or_default(), line.totals),
        harmless(&line.message),
    ];
    details.into_iter().filter(|detail| !detail.is_empty()).collect::<Vec<_>>().join(", ")
}

/// The counts, as in `2 exported, 1 deleted (3.0 KiB); 1 conflict`.
pub(super) fn counts(summary: &Summary, dry_run: bool) -> String {
    let changes = summary.changes().into_iter().filter(|(number, ..)| *number > 0);
    let changes: Vec<_> = changes
        .map(
            |(number, done, verb)| {
                if dry_run { format!("{number} to {verb}") } else { format!("{number} {done}") }
            },
        )
        .collect();
    let mut text = match (changes.is_empty(), summary.has_news && summary.status() == 0 && summary.held == 0)
    {
        (true, true) => "no file changed".into(),
        (true, false) => "nothing changed".into(),
        (false, _) => changes.join(", "),
    };
    if summary.bytes > 0 {
        text += &format!(" ({})", size(summary.bytes));
    }
    let left = [
        (summary.conflicts.len() as u64, "conflict"),
        (summary.errors, "error"),
        (summary.held, "held change"),
        (summary.spared, "spared path"),
    ];
    left.into_iter()
        .filter(|(number, _)| *number > 0)
        .fold(text, |text, (number, noun)| format!("{text}; {}", count(number, noun)))
}

fn via(summary: &Summary) -> String {
    summary.via.map(|via| format!(" (via {})", via.name())).unwrap_or_default()
}

fn sentence(summary: &Summary, dry_run: bool) -> String {
    let verdict = match summary.status() {
        _ if dry_run => "Dry run",
        0 if summary.held == 0 => "In sync",
        0 => "Done",
        _ => "Not in sync",
    };
    format!(
        "{verdict}{}: {}.",
        via(summary),
        counts(summary, dry_run)
            .replace("nothing changed", if dry_run { "nothing to do" } else { "nothing changed" })
    )
}

//! Output for the page: one JSON object a line, each with a single field that says what it is.
//! Paths are in their printable form, from which the exact bytes can be had back.

use super::compare;
use crate::event::line::{Line, kind};
use crate::event::progress::{Extent, Progress};
use crate::event::{Answer, Asker, Event, Front, History, Later, Question, Sequel};
use replica::{Deed, Record};
use serde_json::{Value, json};
use state::{Policy, RelPath, Side};
use std::cell::Cell;
use std::rc::Rc;
use std::time::Duration;

/// The most lines, or versions, in one answer.
const LISTED: usize = 50_000;
const TICK: Duration = Duration::from_millis(250);

pub(crate) fn tell(what: &str, value: Value) {
    settings::say(json!({what: value}));
}

pub(crate) struct Page {
    progress: Rc<Progress>,
    lines: Cell<usize>,
}

impl Page {
    pub(crate) fn new(progress: &Rc<Progress>) -> Self {
        Self { progress: progress.clone(), lines: Cell::default() }
    }
}

impl Front for Page {
    fn show(&self, event: Event<'_>) {
        match event {
            Event::Line { line, .. } if self.lines.replace(self.lines.get() + 1) < LISTED => {
                tell("line", of_line(line))
            }
            Event::Notice(text) => tell("notice", json!(text)),
            Event::Remark(text) => tell("remark", json!(text)),
            Event::Failed { problem, .. } => tell("error", json!(problem.text)),
            Event::Ended { summary, dry_run, .. } => {
                let mut object = super::json::of_summary(summary, summary.status(), dry_run);
                (object["text"], object["last_error"]) =
                    (json!(super::text::counts(summary, dry_run)), json!(summary.first_error));
                tell("summary", object);
            }
            Event::Steered(steered) => tell(
                "summary",
                steered.verdict.as_ref().map_or(json!({"status": 0}), |verdict| verdict.to_json()),
            ),
            Event::History(history) => tell("history", of_history(history)),
            Event::Seen(token) => tell("seen", json!(token.to_string())),
            Event::Compared { versions, conflict } => tell("compared", compare::describe(versions, conflict)),
            _ => {}
        }
    }

    fn background(&self) -> Later<'_, ()> {
        Box::pin(async {
            loop {
                turn::sleep(TICK).await;
                if let Some(extent) = Extent::of(&self.progress) {
                    tell("progress", extent.to_json());
                }
            }
        })
    }
}

fn of_line(line: &Line) -> Value {
    json!({
        "op": line.op.name(), "path": line.path.to_string(), "from": line.from.as_ref().map(RelPath::to_string),
        "kind": line.kind, "size": line.totals.bytes, "message": line.message,
    })
}

/// The newest first.
fn of_history(History { runs, sizes, .. }: &History) -> Value {
    let (mut listed, mut room) = (Vec::new(), LISTED);
    for run in runs.iter().rev() {
        let version = |(side, Record { kept, deed, .. }): &(Side, Record)| {
            let to = if let Deed::Moved(to) = deed { Some(to.to_string()) } else { None };

            json!({
                "path": kept.path.to_string(), "side": side.to_string(), "why": super::listing::why(deed), "to": to,
                "kind": kind(&kept.entry), "size": kept.entry.totals().bytes,
            })
        };
        let versions: Vec<_> = run.records.iter().take(room).map(version).collect();
        room -= versions.len();
        listed.extend(
            (!versions.is_empty())
                .then(|| json!({"id": run.id, "time": run.time.unix(), "versions": versions})),
        );
    }
    json!({"runs": listed, "total": runs.iter().map(|run| run.records.len()).sum::<usize>(), "bytes": sizes.0})
}

/// The user's answer to one conflict. It is given once, since a later round may find other versions.
pub(crate) struct Choice {
    pub path: RelPath,
    pub answer: Cell<Option<Answer>>,
}

impl Asker for Choice {
    fn settles_conflicts(&self) -> bool {
        true
    }

    fn overrules_guards(&self) -> bool {
        false
    }

    fn checks_first_sync(&self) -> bool {
        false
    }

    fn ask<'a>(&'a self, question: Question<'a>) -> Later<'a, Answer> {
        let Question::Conflict { conflict, sequel, .. } = question else {
            return Box::pin(async { Answer::No });
        };
        if let Some(Sequel::Failure(problem)) = sequel {
            tell("error", json!(format!("{problem}, so nothing was changed")));
        }
        let chosen = (conflict.path == self.path).then(|| self.answer.take()).flatten();
        Box::pin(async move { chosen.unwrap_or(Answer::Settle { policy: Policy::Skip, for_all: false }) })
    }
}

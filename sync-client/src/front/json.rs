//! Output for scripts: one JSON object a line.

use super::console::Console;
use crate::event::line::{Line, kind};
use crate::event::summary::Summary;
use crate::event::watch::{Steered, Verdict};
use crate::event::{Event, Front, History, Offer};
use replica::{Deed, Record};
use serde_json::{Value, json};
use settings::say;
use state::text::hex;
use state::{Entry, Kind, RelPath};
use std::rc::Rc;

pub(crate) struct Json {
    pub console: Rc<Console>,
}

impl Front for Json {
    fn show(&self, event: Event<'_>) {
        match event {
            Event::Line { line, .. } if line.op.is_trouble() || !self.console.quiet => {
                self.print(of_line(line))
            }
            Event::Proposed(line) if !self.console.quiet => self.print(of_line(line)),
            Event::Forgotten { roots, dry_run } => {
                self.print(with_roots(json!({"op": "forgotten", "dry_run": dry_run}), roots))
            }
            Event::Steered(Steered { roots, profile, state, verdict }) => {
                let mut object = verdict.as_ref().map_or_else(|| json!({"status": 0}), Verdict::to_json);
                (object["op"], object["profile"], object["watch"]) =
                    (json!("watch"), json!(profile), state.to_json());
                self.print(with_roots(object, roots));
            }
            Event::Paused(problem) => self.print(json!({"op": "paused", "message": problem.text})),
            Event::Failed { problem, summary, .. } => {
                self.print(json!({"op": "error", "message": problem.text}));
                self.print(of_summary(summary, settings::COULD_NOT_RUN, false));
            }
            Event::Ended { summary, dry_run, .. } => {
                self.print(of_summary(summary, summary.status(), dry_run))
            }
            Event::Status(pairs) => super::status::show(pairs, true),
            Event::Peers(sightings) => sightings.iter().for_each(|one| self.print(super::peers::json(one))),
            Event::History(history) => self.history(history),
            Event::Offer(Offer { name, key, shares }) => {
                self.print(
                    json!({"op": "server", "name": name, "key": Some(key).filter(|key| !key.is_empty())}),
                );
                for (name, writable) in shares {
                    self.print(
                        json!({"op": "share", "name": name, "access": super::listing::access(*writable)}),
                    );
                }
            }
            Event::Entry(path, entry) => self.print(describe("entry", path, entry)),
            _ => {}
        }
    }
}

impl Json {
    fn print(&self, mut object: Value) {
        if let Some(label) = &self.console.label {
            object["profile"] = json!(label);
        }
        say_json(&object);
    }

    fn history(&self, history: &History) {
        for run in &history.runs {
            let totals = run.kept();
            self.print(json!({"op": "run", "run": run.id, "time": run.time.unix(), "files": totals.files, "bytes": totals.bytes}));
            for (side, Record { kept, deed, .. }) in &run.records {
                let mut object = describe("version", &kept.path, &kept.entry);
                if let Deed::Moved(to) = deed {
                    object = json!({"op": "renamed"});
                    put_path(&mut object, "from", kept.path.bytes());
                    put_path(&mut object, "path", to.bytes());
                }
                object["why"] = json!(super::listing::why(deed));
                (object["run"], object["side"], object["time"]) =
                    (json!(run.id), json!(side.to_string()), json!(kept.time.unix()));
                self.print(object);
            }
        }
    }
}

/// Prints one line of JSON. What could steer a terminal is escaped, which changes nothing for a parser.
pub(super) fn say_json(object: &Value) {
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

/// Sets a field to a path, and if that is not UTF-8, a second one to its bytes in hex.
pub(super) fn put_path(object: &mut Value, field: &str, bytes: &[u8]) {
    object[field] = json!(String::from_utf8_lossy(bytes));
    if std::str::from_utf8(bytes).is_err() {
        object[format!("{field}_hex")] = json!(hex(bytes));
    }
}

fn describe(op: &str, path: &RelPath, entry: &Entry) -> Value {
    let mut object = json!({"op": op, "kind": kind(entry)});
    put_path(&mut object, "path", path.bytes());
    match &entry.kind {
        Kind::File(file) => {
            (object["size"], object["mtime"]) = (json!(file.size), json!(file.time.unix()));
            if let Some(fingerprint) = file.fingerprint.get() {
                object["fingerprint"] = json!(fingerprint.to_string());
            }
        }
        Kind::Link(target) => put_path(&mut object, "target", target),
        _ => {}
    }
    object
}

fn of_line(line: &Line) -> Value {
    let mut object = json!({"op": line.op.name()});
    if !line.path.is_root() {
        put_path(&mut object, "path", line.path.bytes());
    }
    if let Some(from) = &line.from {
        put_path(&mut object, "from", from.bytes());
    }
    if let Some(names) = &line.names {
        ["local_path", "remote_path"]
            .iter()
            .zip(&names.0)
            .for_each(|(field, name)| put_path(&mut object, field, name.bytes()));
    }
    let size = (line.kind == Some("file") && line.totals.files > 0).then_some(line.totals.bytes);
    let message = Some(&line.message).filter(|message| !message.is_empty());
    let extras = [
        ("kind", json!(line.kind)),
        ("side", json!(line.side.map(|side| side.to_string()))),
        ("size", json!(size)),
        ("message", json!(message)),
    ];
    extras.into_iter().filter(|(_, value)| !value.is_null()).for_each(|(field, value)| object[field] = value);
    object
}

fn with_roots(mut object: Value, roots: &[String; 2]) -> Value {
    for (field, root) in ["local", "remote"].into_iter().zip(roots) {
        put_path(&mut object, field, &crate::stored_name::unescaped(root));
    }
    object
}

pub(super) fn of_summary(summary: &Summary, status: u8, dry_run: bool) -> Value {
    let mut object = json!({
        "op": "summary", "status": status, "dry_run": dry_run, "conflicts": summary.conflicts.len(), "errors": summary.errors,
        "held": summary.held, "bytes": summary.bytes,
    });
    summary.via.iter().for_each(|via| object["via"] = json!(via.name()));
    summary.changes().into_iter().for_each(|(number, field, _)| object[field] = json!(number));
    object
}

//! The output of the jobs that are not a sync.

use super::line::{amount, kind, put_path};
use super::{Detail, Line, Op, Summary, Ui};
use crate::apply::Failure;
use replica::Kept;
use serde_json::{Value, json};
use settings::format_time;
use state::text::{count, harmless, printable, size};
use state::{Entry, Kind, RelPath, Side, Totals};
use std::collections::BTreeMap;

/// How many versions of a run the overview of a history shows.
const SHOWN: usize = 8;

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

fn name(path: &RelPath, entry: &Entry) -> String {
    match &entry.kind {
        Kind::Folder(_) => format!("{path}/"),
        Kind::Link(target) => format!("{path} -> {}", printable(target)),
        _ => path.to_string(),
    }
}

impl Ui {
    /// Lists versions, oldest first, under their runs.
    pub(crate) fn history(&self, versions: &[(Side, Kept)], path: &RelPath) {
        if versions.is_empty() && !self.json {
            return self.print(if path.is_root() {
                "The history is empty.".into()
            } else {
                format!("The history has no version of {path}.")
            });
        }
        let (mut order, mut runs) = (Vec::new(), BTreeMap::<&str, Vec<_>>::new());
        for version in versions {
            let of_run = runs.entry(&version.1.run).or_default();
            if of_run.is_empty() {
                order.push(&version.1);
            }
            of_run.push(version);
        }
        for first in order {
            let (versions, mut totals) = (&runs[&*first.run], Totals::default());
            versions.iter().for_each(|(_, kept)| totals += kept.entry.totals());
            if self.json {
                self.print_json(json!({"op": "run", "run": first.run, "time": first.time.unix(), "files": totals.files, "bytes": totals.bytes}));
            } else {
                let title = format!("run {}  {}", harmless(&first.run), format_time(first.time, "%F %T"));
                self.print(format_args!(
                    "{}  took {}, {}",
                    self.paint(1, title),
                    count(totals.files, "file"),
                    size(totals.bytes)
                ));
            }
            let shown = if path.is_root() && self.detail < Detail::Every { SHOWN } else { usize::MAX };
            for (side, Kept { path, entry, run, time }) in versions.iter().take(shown) {
                if self.json {
                    let mut object = describe("version", path, entry);
                    (object["run"], object["side"], object["time"]) =
                        (json!(run), json!(side.to_string()), json!(time.unix()));
                    self.print_json(object);
                } else {
                    let saved = entry.file().map(|file| format_time(file.time, "%F %T")).unwrap_or_default();
                    self.print(format_args!(
                        "  {side:6}  {:>10}  {saved:19}  {}",
                        amount(kind(entry), entry.totals()),
                        name(path, entry)
                    ));
                }
            }
            if versions.len() > shown {
                self.print(format_args!("  and {} more; -v lists them", versions.len() - shown));
            }
        }
    }

    pub(crate) fn offer(&self, name: &str, key: &str, shares: &[(String, bool)]) {
        let access = |writable: bool| if writable { "read-write" } else { "read-only" };
        if self.json {
            self.print_json(
                json!({"op": "server", "name": name, "key": Some(key).filter(|key| !key.is_empty())}),
            );
            return shares.iter().for_each(|(name, writable)| {
                self.print_json(json!({"op": "share", "name": name, "access": access(*writable)}))
            });
        }
        self.print(format_args!("server  {}", harmless(name)));
        self.print(format_args!(
            "key     {}",
            if key.is_empty() { "none in use".into() } else { harmless(key) }
        ));
        for (name, writable) in shares.iter().filter(|(name, _)| !name.is_empty()) {
            self.print(format_args!("folder  {}  ({})", harmless(name), access(*writable)));
        }
    }

    /// One line of `--list PATH`.
    pub(crate) fn entry(&self, path: &RelPath, entry: &Entry) {
        if self.json {
            return self.print_json(describe("entry", path, entry));
        }
        let fingerprint =
            entry.file().and_then(|file| file.fingerprint.get()).map(ToString::to_string).unwrap_or_default();
        self.print(format_args!(
            "{fingerprint:40}  {:>10}  {}",
            size(entry.totals().bytes),
            name(path, entry)
        ));
    }

    pub(crate) fn end_listing(&self) -> Summary {
        let summary = self.summary.take();
        if self.json {
            self.print_json(summary.json(summary.status(), false));
        }
        summary
    }

    /// Lists what a restore or a fetch writes.
    pub(crate) fn fetched(&self, op: Op, entries: &BTreeMap<RelPath, Entry>) {
        let mut lines = Vec::<Line>::new();
        for (path, entry) in entries {
            match lines.last_mut().filter(|last| self.detail < Detail::Every && path.is_within(&last.path)) {
                Some(folder) => folder.totals += entry.totals(),
                None => lines.push(Line::of(op, path, entry, entry.totals())),
            }
        }
        lines.into_iter().for_each(|line| self.line(line));
        self.muted.set(false);
    }

    /// Reports a restore or a fetch, given what it has written on either side.
    pub(crate) fn end_fetch(
        &self,
        op: Op,
        entries: &BTreeMap<RelPath, Entry>,
        failures: &[Failure],
        dry_run: bool,
    ) -> Summary {
        self.fetched(op, entries);
        self.failures(failures);
        if turn::stopping() {
            self.line(Line::about(Op::Error, &RelPath::default(), "stopped before the end"));
        }
        if !self.json && self.detail > Detail::Trouble {
            let counts = self.summary.borrow().counts(dry_run);
            self.print(
                self.paint(1, format_args!("{}: {counts}.", if dry_run { "Dry run" } else { "Done" })),
            );
        }
        self.end_listing()
    }
}

//! The totals of a run, and its exit status.

use super::{Line, Op};
use serde_json::{Value, json};
use state::RelPath;
use state::text::{count, size};

#[derive(Clone, Debug, Default)]
pub struct Summary {
    pub conflicts: Vec<RelPath>,
    pub errors: u64,
    pub first_error: Option<String>,
    exported: u64,
    imported: u64,
    moved: u64,
    deleted: u64,
    adjusted: u64,
    restored: u64,
    held: u64,
    spared: u64,
    bytes: u64,
    /// Whether the run had anything to say that the one before did not.
    pub(super) news: bool,
}

impl Summary {
    /// 0 in sync, 1 conflicts remain, 2 some paths failed.
    pub fn status(&self) -> u8 {
        if self.errors > 0 { 2 } else { u8::from(!self.conflicts.is_empty() || self.spared > 0) }
    }

    /// Changes are counted in files and links, so that the totals do not depend on folding.
    pub(super) fn count(&mut self, line: &Line) {
        let files = line.totals.files;
        match line.op {
            Op::Export => self.exported += files,
            Op::Import => self.imported += files,
            Op::Restore => self.restored += files,
            Op::Move(_) => self.moved += files,
            Op::Delete(_) => self.deleted += files,
            Op::Adjust(_) => self.adjusted += 1,
            Op::Held => self.held += 1,
            Op::Spared => self.spared += 1,
            Op::Conflict => self.conflicts.push(line.path.clone()),
            Op::Error | Op::Corrupt => {
                self.errors += 1;
                self.first_error.get_or_insert_with(|| line.sentence());
            }
            Op::Skip | Op::Remains => {}
        }
        if matches!(line.op, Op::Export | Op::Import | Op::Restore) {
            self.bytes = self.bytes.saturating_add(line.totals.bytes);
        }
    }

    fn changes(&self) -> [(u64, &'static str, &'static str); 6] {
        [
            (self.exported, "exported", "export"),
            (self.imported, "imported", "import"),
            (self.restored, "restored", "restore"),
            (self.moved, "moved", "move"),
            (self.deleted, "deleted", "delete"),
            (self.adjusted, "adjusted", "adjust"),
        ]
    }

    pub(super) fn json(&self, status: u8, dry_run: bool) -> Value {
        let mut object = json!({
            "op": "summary", "status": status, "dry_run": dry_run, "conflicts": self.conflicts.len(), "errors": self.errors,
            "held": self.held, "bytes": self.bytes,
        });
        self.changes().into_iter().for_each(|(number, field, _)| object[field] = json!(number));
        object
    }

    /// The counts, as in `2 exported, 1 deleted (3.0 KiB); 1 conflict`.
    pub(super) fn counts(&self, dry_run: bool) -> String {
        let changes = self.changes().into_iter().filter(|(number, ..)| *number > 0);
        let changes: Vec<_> = changes
            .map(
                |(number, done, verb)| {
                    if dry_run { format!("{number} to {verb}") } else { format!("{number} {done}") }
                },
            )
            .collect();
        let mut text = match (changes.is_empty(), self.news && self.status() == 0 && self.held == 0) {
            (true, true) => "no file changed".into(),
            (true, false) => "nothing changed".into(),
            (false, _) => changes.join(", "),
        };
        if self.bytes > 0 {
            text += &format!(" ({})", size(self.bytes));
        }
        let left = [
            (self.conflicts.len() as u64, "conflict"),
            (self.errors, "error"),
            (self.held, "held change"),
            (self.spared, "spared path"),
        ];
        left.into_iter()
            .filter(|(number, _)| *number > 0)
            .fold(text, |text, (number, noun)| format!("{text}; {}", count(number, noun)))
    }

    pub(super) fn sentence(&self, dry_run: bool) -> String {
        let verdict = match self.status() {
            _ if dry_run => "Dry run",
            0 if self.held == 0 => "In sync",
            0 => "Done",
            _ => "Not in sync",
        };
        format!(
            "{verdict}: {}.",
            self.counts(dry_run)
                .replace("nothing changed", if dry_run { "nothing to do" } else { "nothing changed" })
        )
    }
}

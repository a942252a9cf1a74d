//! The totals of a run, and its exit status.

use super::line::{Line, Op};
use state::RelPath;

/// What a run did, and what it left.
#[derive(Clone, Debug, Default)]
pub struct Summary {
    /// The conflicts that stay open.
    pub conflicts: Vec<RelPath>,
    /// How many paths failed.
    pub errors: u64,
    /// The first of those failures, as a sentence.
    pub first_error: Option<String>,
    exported: u64,
    imported: u64,
    moved: u64,
    deleted: u64,
    adjusted: u64,
    restored: u64,
    merged: u64,
    pub(crate) held: u64,
    pub(crate) spared: u64,
    pub(crate) bytes: u64,
    /// How the server was reached, if it had to be found.
    pub(crate) via: Option<super::way::Via>,
    /// Whether the run had anything to say that the one before did not.
    pub(crate) has_news: bool,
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
            Op::Merged => self.merged += files,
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

    /// Each count of changes, with the words for it as done and as planned.
    pub(crate) fn changes(&self) -> [(u64, &'static str, &'static str); 7] {
        [
            (self.exported, "exported", "export"),
            (self.imported, "imported", "import"),
            (self.restored, "restored", "restore"),
            (self.merged, "merged", "merge"),
            (self.moved, "moved", "move"),
            (self.deleted, "deleted", "delete"),
            (self.adjusted, "adjusted", "adjust"),
        ]
    }
}

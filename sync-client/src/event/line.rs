//! One line of output about one path.

use state::{Conflict, Entry, Kind, RelPath, Side, Sides, Totals};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Op {
    Import,
    Export,
    Delete(Side),
    Move(Side),
    Adjust(Side),
    Restore,
    /// Both sides got one text made of their two.
    Merged,
    Conflict,
    Error,
    Corrupt,
    /// Too large to travel.
    Skip,
    /// A deleted folder that holds ignored files.
    Remains,
    /// A change against the direction of the run.
    Held,
    /// Later work that `--undo` leaves alone.
    Spared,
}

impl Op {
    pub(crate) fn name(self) -> String {
        match self {
            Self::Delete(side) => format!("delete-{side}"),
            Self::Move(side) => format!("move-{side}"),
            Self::Adjust(side) => format!("adjust-{side}"),
            other => format!("{other:?}").to_lowercase(),
        }
    }

    pub(crate) fn is_trouble(self) -> bool {
        matches!(self, Self::Conflict | Self::Error | Self::Corrupt | Self::Spared)
    }

    /// Whether it describes a state that the next run may find again, and not something done.
    pub(crate) fn stands(self) -> bool {
        self.is_trouble() || matches!(self, Self::Skip | Self::Remains | Self::Held)
    }
}

#[derive(Clone)]
pub(crate) struct Line {
    pub op: Op,
    pub path: RelPath,
    /// The old path of a move.
    pub from: Option<RelPath>,
    /// For a conflict between two renames, the new path on each side.
    pub names: Option<Sides<RelPath>>,
    /// The side on which something failed or is held.
    pub side: Option<Side>,
    pub kind: Option<&'static str>,
    /// What the line stands for: one entry, or a whole folder.
    pub totals: Totals,
    pub message: String,
}

pub(crate) fn kind(entry: &Entry) -> &'static str {
    match entry.kind {
        Kind::File(_) => "file",
        Kind::Link(_) => "link",
        Kind::Folder(_) => "folder",
        Kind::Skipped(_) => "other",
    }
}

impl Line {
    pub(crate) fn about(op: Op, path: &RelPath, message: impl Into<String>) -> Self {
        Self {
            op,
            path: path.clone(),
            from: None,
            names: None,
            side: None,
            kind: None,
            totals: Totals::default(),
            message: message.into(),
        }
    }

    pub(crate) fn of(op: Op, path: &RelPath, entry: &Entry, totals: Totals) -> Self {
        Self { kind: Some(kind(entry)), totals, ..Self::about(op, path, "") }
    }

    /// An error as one sentence.
    pub(crate) fn sentence(&self) -> String {
        match self.side {
            _ if self.path.is_root() => self.message.clone(),
            Some(side) => format!("{} on the {side} side: {}", self.path, self.message),
            None => format!("{}: {}", self.path, self.message),
        }
    }
}

/// What a conflict is about.
pub(crate) fn reason(conflict: &Conflict) -> String {
    let present = Side::BOTH.map(|side| conflict.versions[side].is_some());
    match Side::BOTH.into_iter().find(|&side| !present[side as usize]) {
        _ if conflict.mode_only => "the two sides have different permissions".into(),
        Some(side) => format!("deleted on the {side} side, changed on the other"),
        None if conflict.base.is_none() => "the two sides have different versions".into(),
        None => "changed on both sides".into(),
    }
}

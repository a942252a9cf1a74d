//! One line of output about one path.

use serde_json::{Value, json};
use state::text::{count, harmless, hex, printable, size};
use state::{Entry, Kind, RelPath, Side, Totals};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Op {
    Import,
    Export,
    Delete(Side),
    Move(Side),
    Adjust(Side),
    Restore,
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
    pub(super) fn name(self) -> String {
        match self {
            Self::Delete(side) => format!("delete-{side}"),
            Self::Move(side) => format!("move-{side}"),
            Self::Adjust(side) => format!("adjust-{side}"),
            other => format!("{other:?}").to_lowercase(),
        }
    }

    /// An ANSI colour.
    pub(super) fn colour(self) -> u8 {
        match self {
            Self::Import | Self::Export | Self::Restore => 32,
            Self::Delete(_) | Self::Error | Self::Corrupt => 31,
            Self::Move(_) | Self::Adjust(_) => 36,
            Self::Conflict | Self::Spared => 33,
            Self::Skip | Self::Remains | Self::Held => 2,
        }
    }

    pub(super) fn is_trouble(self) -> bool {
        matches!(self, Self::Conflict | Self::Error | Self::Corrupt | Self::Spared)
    }

    /// Whether it describes a state that the next run may find again, and not something done.
    pub(super) fn stands(self) -> bool {
        self.is_trouble() || matches!(self, Self::Skip | Self::Remains | Self::Held)
    }
}

pub(crate) struct Line {
    pub op: Op,
    pub path: RelPath,
    /// The old path of a move.
    pub from: Option<RelPath>,
    /// The side on which something failed or is held.
    pub side: Option<Side>,
    pub kind: Option<&'static str>,
    /// What the line stands for: one entry, or a whole folder.
    pub totals: Totals,
    pub message: String,
}

pub(super) fn kind(entry: &Entry) -> &'static str {
    match entry.kind {
        Kind::File(_) => "file",
        Kind::Link(_) => "link",
        Kind::Folder(_) => "folder",
        Kind::Skipped(_) => "other",
    }
}

/// Sets a field to a path, and if that is not UTF-8, a second one to its bytes in hex.
pub(super) fn put_path(object: &mut Value, field: &str, bytes: &[u8]) {
    object[field] = json!(String::from_utf8_lossy(bytes));
    if std::str::from_utf8(bytes).is_err() {
        object[format!("{field}_hex")] = json!(hex(bytes));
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

/// Paths are padded to this, so that most details line up.
const PATH_WIDTH: usize = 36;

impl Line {
    pub(crate) fn about(op: Op, path: &RelPath, message: impl Into<String>) -> Self {
        Self {
            op,
            path: path.clone(),
            from: None,
            side: None,
            kind: None,
            totals: Totals::default(),
            message: message.into(),
        }
    }

    pub(super) fn of(op: Op, path: &RelPath, entry: &Entry, totals: Totals) -> Self {
        Self { kind: Some(kind(entry)), totals, ..Self::about(op, path, "") }
    }

    pub(super) fn json(&self) -> Value {
        let mut object = json!({"op": self.op.name()});
        if !self.path.is_root() {
            put_path(&mut object, "path", self.path.bytes());
        }
        if let Some(from) = &self.from {
            put_path(&mut object, "from", from.bytes());
        }
        let size = (self.kind == Some("file") && self.totals.files > 0).then_some(self.totals.bytes);
        let message = Some(&self.message).filter(|message| !message.is_empty());
        let extras = [
            ("kind", json!(self.kind)),
            ("side", json!(self.side.map(|side| side.to_string()))),
            ("size", json!(size)),
            ("message", json!(message)),
        ];
        extras
            .into_iter()
            .filter(|(_, value)| !value.is_null())
            .for_each(|(field, value)| object[field] = value);
        object
    }

    /// All but the operation.
    pub(super) fn columns(&self) -> String {
        let name = |path: &RelPath| {
            format!("{}{}", printable(path.bytes()), if self.kind == Some("folder") { "/" } else { "" })
        };
        let paths = self
            .from
            .as_ref()
            .map_or_else(|| name(&self.path), |from| format!("{} -> {}", name(from), name(&self.path)));
        let details = [
            amount(self.kind.filter(|_| self.totals.files > 0).unwrap_or_default(), self.totals),
            harmless(&self.message),
        ];
        let details =
            details.iter().filter(|detail| !detail.is_empty()).cloned().collect::<Vec<_>>().join(", ");
        if details.is_empty() { paths } else { format!("{paths:PATH_WIDTH$}  {details}") }
    }

    /// An error as one sentence.
    pub(super) fn sentence(&self) -> String {
        match self.side {
            _ if self.path.is_root() => self.message.clone(),
            Some(side) => format!("{} on the {side} side: {}", self.path, self.message),
            None => format!("{}: {}", self.path, self.message),
        }
    }
}

//! What runs replaced, deleted and renamed. See `docs/formats.md`.
//!
//! Each run has a folder that mirrors the tree, so the files are their own catalogue: a crash cannot
//! leave it out of step, and `cp` can bring a version back. Notes beside them tell the rest.

mod budget;
mod folder;
pub(crate) mod head;
pub(crate) mod keeper;
mod limits;
mod list;
mod notes;
mod open_run;
pub(crate) mod prune;
pub(crate) mod read;
pub(crate) mod slot;
mod worth;

use state::{Digest, Entry, Hasher, Kind, RelPath, Source, Time};

/// The number is the version of the format.
pub(crate) const HISTORY: &[u8] = b"history-1";

/// One folder of the history. A run that spans filesystems, or was interrupted, has several.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Run {
    /// The same on both sides.
    pub id: String,
    /// When its folder was made.
    pub time: Time,
    /// How many files and links it holds.
    pub files: u64,
    /// Their size together.
    pub bytes: u64,
}

impl Run {
    /// How the id of a run starts that only brought versions back.
    pub const RESTORE: &str = "restore-";
    /// How the id of an undo starts.
    pub const UNDO: &str = "restore-undo-";

    /// The pair that a run's id names, and the run's number in it. Of two runs of one pair, the
    /// later has the higher number, on both sides.
    pub fn pair_and_number(id: &str) -> Option<(&str, u64)> {
        let rest =
            [Self::UNDO, Self::RESTORE].iter().find_map(|prefix| id.strip_prefix(prefix)).unwrap_or(id);
        let mut fields = rest.split('-');
        Some((fields.next().filter(|pair| pair.len() == 6)?, fields.next()?.parse().ok()?))
    }
}

/// One version in the history.
#[derive(Clone, Debug)]
pub struct Kept {
    /// The id of the run that took it.
    pub run: String,
    /// When that run's folder was made.
    pub time: Time,
    /// Where it was in the tree.
    pub path: RelPath,
    /// What it is, without its content or children.
    pub entry: Entry,
}

impl Kept {
    /// Where its content can be read.
    pub fn source(&self) -> Source {
        Source { kept: Some(folder::source_name(self.time, &self.run)), path: self.path.clone() }
    }
}

/// What a run did at a path.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Deed {
    /// It took the version, and the history does not say why. A folder may only have held one.
    Took,
    /// It deleted the version.
    Deleted,
    /// It wrote another version in its place.
    Replaced,
    /// It renamed another file onto it.
    MovedOver,
    /// It renamed the entry to this path.
    Moved(RelPath),
    /// It changed the mode or the time, and the entry has the old ones. If [`Record::left`] is
    /// missing, it changed only the owner, an access list or an attribute.
    Adjusted,
    /// It made the entry. Only a restore notes this, and a move for the folders that it needed.
    Made,
}

impl Deed {
    /// Whether the history holds the version.
    pub fn keeps(&self) -> bool {
        matches!(self, Self::Took | Self::Deleted | Self::Replaced | Self::MovedOver)
    }
}

/// One thing that a run did.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Record {
    /// The run, the path, and the entry that was there.
    pub kept: Kept,
    /// What became of it.
    pub deed: Deed,
    /// When the file was made on this side, if its filesystem can tell.
    pub born: Option<Time>,
    /// The [`Self::token`] of what the run left at the path, or at the new path of a move.
    pub left: Option<Digest>,
}

impl Record {
    /// A record that tells no more than this.
    pub fn new(kept: Kept, deed: Deed) -> Self {
        Self { kept, deed, born: None, left: None }
    }

    /// What tells the content of `entry` from later work. `None` for an unread file.
    pub fn token(entry: &Entry) -> Option<Digest> {
        match &entry.kind {
            Kind::File(file) => file.fingerprint.get().copied(),
            Kind::Link(target) => Some(Hasher::default().field(b"link").add(target).digest()),
            Kind::Folder(_) | Kind::Skipped(_) => Some(Digest::default()),
        }
    }
}

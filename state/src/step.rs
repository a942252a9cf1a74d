//! Steps: single changes to a replica, into which a plan is broken up.

use crate::{Draft, Entry, File, Kind, Node, RelPath};

/// One change. It applies only if its paths still hold what the scan saw.
#[derive(Clone, Debug)]
pub enum Step {
    /// Writes a file, a link or an empty folder. Without `replace` the name must be free, so a step
    /// that counted on an earlier one to free it fails when that did.
    Write {
        /// Where it goes.
        path: RelPath,
        /// What is written, without children.
        entry: Entry,
        /// Where a file's content comes from.
        origin: Origin,
        /// Whether it takes the place of a file or link.
        replace: bool,
    },
    /// Renames a file, which takes the attributes of `entry`, or a whole folder.
    Move {
        /// The old path.
        from: RelPath,
        /// The new path.
        path: RelPath,
        /// The attributes that it gets.
        entry: Entry,
        /// Whether it takes the place of a file or link.
        replace: bool,
    },
    /// Removes a file, a link, or a folder with all that the scan saw in it.
    Remove {
        /// What goes.
        path: RelPath,
    },
    /// Sets the mode and time of `entry`.
    Adjust {
        /// What is changed.
        path: RelPath,
        /// The new mode and time.
        entry: Entry,
    },
}

/// Where a file's content comes from.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Origin {
    /// The other side sends it.
    Peer(Source),
    /// The replica has it already.
    Own(Source),
    /// The same path of the other root, on a filesystem where two files can share blocks.
    Sibling,
}

/// A file of a replica: the present one, or the version that a run put in its history.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Source {
    /// The run's folder in the history, for a kept version.
    pub kept: Option<String>,
    /// Its path in the tree.
    pub path: RelPath,
}

impl From<RelPath> for Source {
    fn from(path: RelPath) -> Self {
        Self { kept: None, path }
    }
}

impl Step {
    /// The path that it changes; for a move, the new one.
    pub fn path(&self) -> &RelPath {
        let (Self::Write { path, .. }
        | Self::Move { path, .. }
        | Self::Remove { path }
        | Self::Adjust { path, .. }) = self;
        path
    }

    /// The file whose content the other side has to send for this step.
    pub fn transfer(&self) -> Option<(&File, &Source)> {
        let Self::Write { entry, origin: Origin::Peer(source), .. } = self else { return None };
        Some((entry.file()?, source))
    }

    /// Brings a picture of a replica up to date after this step succeeded there.
    pub fn record(&self, draft: &mut Draft) {
        match self {
            Self::Write { path, entry, .. } => draft.set(path, Some(entry.clone())),
            Self::Remove { path } => draft.set(path, None),
            Self::Move { from, path, entry, .. } => {
                let moved = draft.subtree(from).map(|old| adjusted(&old, entry));
                draft.set(from, None);
                draft.set(path, moved);
            }
            Self::Adjust { path, entry } => {
                if let Some(new) = draft.get(path).map(|old| adjusted(old, entry)) {
                    draft.update(path, new);
                }
            }
        }
    }
}

fn adjusted(old: &Entry, attributes: &Entry) -> Entry {
    match (&old.kind, &attributes.kind) {
        (Kind::File(old), Kind::File(new)) if old.same_content(new) => attributes.clone(),
        (Kind::File(old), Kind::File(new)) => {
            Node::new(&attributes.name, Kind::File(old.with_attributes(new)))
        }
        (Kind::Folder(old), Kind::Folder(new)) => {
            Node::new(&attributes.name, Kind::Folder(old.with_mode(new.mode)))
        }
        _ => old.clone(),
    }
}

//! Moving the base along with a rename that is followed.

use super::{Dispute, is_vacant};
use crate::{Draft, Entry, Folder, Kind, Node, RelPath, Side, Sides};

/// What the base knows of one path is to hold for another, once `side` shows that it has followed.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Shift {
    /// The side that follows the other's rename.
    pub side: Side,
    /// The old path.
    pub from: RelPath,
    /// The new path.
    pub to: RelPath,
    /// What follows.
    pub what: Shifted,
}

/// The things that can follow a rename.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Shifted {
    /// An entry, with all below it.
    Entry,
    /// The deletion of an entry in a renamed folder.
    Deletion,
    /// A folder's own mode. Its children go one by one.
    Folder,
}

impl Shift {
    /// A shift with these fields.
    pub fn new(side: Side, from: RelPath, to: RelPath, what: Shifted) -> Self {
        Self { side, from, to, what }
    }

    fn is_shown_by(&self, tree: &Entry) -> bool {
        let is_folder = |path: &RelPath| tree.at(path).is_some_and(|entry| entry.is_folder());
        match self.what {
            Shifted::Entry => {
                is_vacant(tree, &self.from) && tree.at(&self.to).is_some_and(|now| now.skip().is_none())
            }
            Shifted::Deletion => is_vacant(tree, &self.from) && is_folder(&self.to.parent()),
            Shifted::Folder => is_folder(&self.to),
        }
    }
}

/// `base` after those of `shifts` that `trees` show to have happened.
pub fn shifted(base: &Entry, trees: &Sides<Entry>, shifts: &[Shift], disputed: &[Dispute]) -> Entry {
    let mut draft = Draft::new(base.clone());
    for Shift { from, to, what, .. } in shifts.iter().filter(|shift| shift.is_shown_by(&trees[shift.side])) {
        let recalled = || {
            let found = disputed.binary_search_by(|dispute| dispute.path.cmp(from));
            found.ok().map(|index| disputed[index].base.clone())
        };
        let Some(mut old) = draft.subtree(from).or_else(recalled) else { continue };
        match what {
            Shifted::Folder => old = old.with_children(Vec::new()),
            _ => draft.set(from, None),
        }
        if draft.get(to).is_none() {
            insert(&mut draft, to, old);
        }
    }
    draft.tree()
}

/// Sets `path`, with folders of no known mode above it where there are none.
pub(crate) fn insert(draft: &mut Draft, path: &RelPath, entry: Entry) {
    let missing: Vec<_> = path.parent().lineage().take_while(|above| draft.get(above).is_none()).collect();
    for above in missing.iter().rev() {
        draft.set(above, Some(Node::new(above.name(), Kind::Folder(Folder::default()))));
    }
    draft.set(path, Some(entry));
}

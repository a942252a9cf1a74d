//! Letting a lineage follow properties too. To it, the rows of a table are files in one more folder.

use super::table::{OWN, path_of, shifted};
use super::{Selection, Table};
use crate::lineage::GRAFT;
use crate::{Draft, Entry, RelPath};

impl Selection {
    /// The name of that folder. What a row says depends on the selection, so each has its own.
    pub fn graft_name(&self) -> Vec<u8> {
        [GRAFT, self.encode().as_bytes()].concat()
    }
}

impl Table {
    /// `tree` with that folder in it.
    pub fn grafted(&mut self, selection: &Selection, tree: &Entry) -> Entry {
        let mut rows = Draft::new(self.tree());
        mark_skipped(&RelPath::default(), tree, &mut rows);
        let (graft, mut children) = (rows.tree().named(&selection.graft_name()), tree.children().to_vec());
        children.insert(children.partition_point(|child| child.name < graft.name), graft);
        tree.with_children(children)
    }

    /// Whether it and `other` each have a row at `place`, a path in [`Self::tree`], and not the same.
    pub fn differs_at(&self, other: &Self, place: &RelPath) -> bool {
        let [own, other] = [self, other].map(|table| table.rows.get(place).and_then(|row| row.file()));
        own.zip(other).is_some_and(|(own, other)| !own.same_content(other))
    }

    /// Takes over the row that `other` has at `place`.
    pub fn adopt(&mut self, other: &Self, place: &RelPath) {
        let is_folder = place.name() == OWN;
        let path = path_of(&if is_folder { place.parent() } else { place.clone() });
        if let Some(properties) = other.get(&path) {
            self.set(&path, is_folder, properties, Default::default());
        }
    }
}

/// What a run cannot see has no row, which must not pass for a removal.
fn mark_skipped(place: &RelPath, folder: &Entry, rows: &mut Draft) {
    for child in folder.children().iter().filter(|child| !child.is_whole()) {
        let place = place.join(&shifted(&child.name));
        match child.skip() {
            Some(_) => rows.set(&place, Some(child.clone())),
            None => mark_skipped(&place, child, rows),
        }
    }
}

//! Editing a tree.

use crate::{Entry, Folder, Kind, Node, RelPath, Stamp};
use std::collections::BTreeMap;

/// A tree with edits laid over it. Edits are merged in bulk, since rebuilding a folder for each
/// would be quadratic in a huge one.
#[derive(Clone)]
pub struct Draft {
    root: Layer,
    edits: usize,
}

/// Bounds the memory of the overlay.
const MERGE_AFTER: usize = 8 * 1024;

#[derive(Clone)]
struct Layer {
    entry: Option<Entry>,
    below: BTreeMap<Box<[u8]>, Layer>,
}

impl Layer {
    fn of(entry: Option<Entry>) -> Self {
        Self { entry, below: BTreeMap::new() }
    }

    fn merge(&mut self) {
        let Some(entry) = self.entry.as_ref().filter(|_| !self.below.is_empty()) else { return };
        let mut old = entry.children();
        let mut children = Vec::with_capacity(old.len() + self.below.len());
        for (name, mut layer) in std::mem::take(&mut self.below) {
            let before = old.partition_point(|child| *child.name < *name);
            children.extend_from_slice(&old[..before]);
            old = &old[before + usize::from(old.get(before).is_some_and(|child| *child.name == *name))..];
            layer.merge();
            children.extend(layer.entry);
        }
        children.extend_from_slice(old);
        self.entry = Some(entry.with_children(children));
    }

    /// The layer of a child, if this is a folder.
    fn open(&mut self, name: &[u8]) -> Option<&mut Self> {
        let folder = self.entry.as_ref().filter(|entry| entry.is_folder())?;
        Some(self.below.entry(name.into()).or_insert_with(|| Self::of(folder.child(name).cloned())))
    }

    /// A folder that takes the place of a folder keeps the old children.
    fn update(&mut self, name: &[u8], entry: Entry) {
        match (self.entry.as_ref().and_then(|old| old.folder()), entry.folder()) {
            (Some(old), Some(&Folder { mode, stamp, .. })) => {
                let mut folder = old.with_mode(mode);
                folder.stamp = stamp;
                self.entry = Some(Node::new(name, Kind::Folder(folder)));
            }
            _ => *self = Self::of(Some(entry.named(name))),
        }
    }
}

impl Default for Draft {
    fn default() -> Self {
        Self::new(Node::empty())
    }
}

impl Draft {
    /// `tree` with no edits yet.
    pub fn new(tree: Entry) -> Self {
        Self { root: Layer::of(Some(tree)), edits: 0 }
    }

    /// The tree with every edit so far.
    pub fn tree(&mut self) -> Entry {
        self.edits = 0;
        self.root.merge();
        self.root.entry.clone().unwrap_or_else(Node::empty)
    }

    /// The entry at `path`. A folder's children may be out of date: [`Self::subtree`] has them.
    pub fn get(&self, path: &RelPath) -> Option<&Entry> {
        let (mut layer, mut entry) = (Some(&self.root), self.root.entry.as_ref()?);
        for name in path.parts() {
            layer = layer.and_then(|layer| layer.below.get(name));
            entry = layer.map_or_else(|| entry.child(name), |layer| layer.entry.as_ref())?;
        }
        Some(entry)
    }

    /// The entry at `path`, up to date at any depth.
    pub fn subtree(&mut self, path: &RelPath) -> Option<Entry> {
        if let Some(layer) = path.parts().try_fold(&mut self.root, |layer, name| layer.below.get_mut(name)) {
            layer.merge();
        }
        self.get(path).cloned()
    }

    /// A tree of just the entry at `path` and the way to it.
    pub fn only(&self, path: &RelPath) -> Entry {
        let wrap = |child: Entry, above: RelPath| {
            Node::new(above.name(), Kind::Folder(Folder::new(None, Stamp::NONE, vec![child])))
        };
        let folders = path.lineage().map(|below| below.parent());
        self.get(path).map_or_else(Node::empty, |entry| folders.fold(entry.clone(), wrap))
    }

    /// Replaces or removes what is at `path`. Does nothing unless its parent is a folder.
    pub fn set(&mut self, path: &RelPath, entry: Option<Entry>) {
        if let Some(layer) = self.layer(path) {
            *layer = Layer::of(entry.map(|entry| entry.named(path.name())));
        }
    }

    /// Like [`Self::set`], but a folder that takes the place of a folder keeps the old children.
    pub fn update(&mut self, path: &RelPath, entry: Entry) {
        if let Some(layer) = self.layer(path) {
            layer.update(path.name(), entry);
        }
    }

    /// [`Self::update`] for many children of one folder, which is looked up only once.
    pub(crate) fn update_in(&mut self, folder: &RelPath, entries: impl ExactSizeIterator<Item = Entry>) {
        self.edits += entries.len();
        let Some(layer) = self.layer(folder) else { return };
        for entry in entries {
            if let Some(child) = layer.open(&entry.name) {
                child.update(&entry.name, entry.clone());
            }
        }
    }

    fn layer(&mut self, path: &RelPath) -> Option<&mut Layer> {
        if self.edits >= MERGE_AFTER {
            self.tree();
        }
        self.edits += 1;
        path.parts().try_fold(&mut self.root, Layer::open)
    }
}

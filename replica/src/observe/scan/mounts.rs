//! Guarding the mount points inside a root, as the root itself is guarded.

use crate::disk::Stat;
use crate::root::guard::{Refusal, lost_everything};
use crate::root::identity::by_stat;
use crate::root::{Place, Root, index, mark};
use crate::scope::Scope;
use crate::sight::is_out_of_sight;
use crate::store::ledger::Ledger;
use state::ledger::{Contents, Notes};
use state::{Draft, Entry, File, Kind, Node, Problem, RelPath, Stamp, walk};
use std::collections::BTreeMap;

/// The mount points, as far as a scan has confirmed or changed them.
pub(crate) struct Mounts {
    /// What `stat` says of each.
    identities: BTreeMap<RelPath, String>,
    /// Those that are new, gone, or show another disk; each with the token that the index had for it.
    changed: BTreeMap<RelPath, Option<String>>,
    /// The tree may have gone back to an older state, so every peer has to start over.
    pub distrusts_peers: bool,
}

/// What the index has at a mount point, for another disk there. A snapshot can have the same stamps, and other contents.
pub(super) fn without_stamps(entry: &Entry) -> Entry {
    match &entry.kind {
        Kind::File(file) => {
            Node::new(&entry.name, Kind::File(File { stamp: Stamp::UNTRUSTED.into(), ..file.clone() }))
        }
        Kind::Folder(_) => entry.with_children(entry.children().iter().map(without_stamps).collect()),
        _ => entry.clone(),
    }
}

fn unstamped_at(tree: &Entry, paths: impl Iterator<Item = RelPath>) -> Entry {
    let mut draft = Draft::new(tree.clone());
    paths.for_each(|path| draft.set(&path, tree.at(&path).map(without_stamps)));
    draft.tree()
}

impl Mounts {
    pub(super) fn new(index: &Ledger) -> Self {
        Self { identities: index::mounts(index), changed: BTreeMap::new(), distrusts_peers: false }
    }

    /// Whether there is anything to tell the index.
    pub(crate) fn has_news(&self) -> bool {
        self.distrusts_peers || !self.changed.is_empty()
    }

    /// Tells an index what the scan that gave `tree` has found. A scan in another algorithm `is_foreign`.
    pub(crate) fn record(&self, index: &mut Contents, tree: &Entry, is_foreign: bool) {
        self.annotate(&mut index.notes);
        // Where the scan brings no fingerprints for another disk, those of the old one must not be believed.
        let tops = self.changed.keys().filter_map(|path| Some((path, tree.at(path)?)));
        let entries = tops.filter(|(_, top)| !top.is_whole()).flat_map(|(path, top)| walk(path.clone(), top));
        let skipped = entries.filter(|(_, entry)| entry.skip().is_some()).map(|(path, _)| path);
        index.tree = if is_foreign {
            self.without_old_stamps(&index.tree)
        } else {
            unstamped_at(&index.tree, skipped)
        };
    }

    /// `known` without its stamps at the mount points that have changed.
    pub(crate) fn without_old_stamps(&self, known: &Entry) -> Entry {
        unstamped_at(known, self.changed.keys().cloned())
    }

    fn annotate(&self, notes: &mut Notes) {
        if self.distrusts_peers {
            index::forget_peers(notes);
        }
        index::set_mounts(notes, &self.identities);
        for (path, token) in &self.changed {
            // Another run may have marked the disk meanwhile, and a new mark has to go on from that one.
            let key = index::mount_token(path);
            if notes.get(&key) == token.as_ref() {
                notes.remove(&key);
            }
        }
    }

    /// False for a folder that has become a mount point, ceased to be one, or shows another disk.
    pub(super) fn is_as_known(&self, root: &Root, place: &Place, stat: &Stat) -> Result<bool, Problem> {
        let is_mount = place.volume.top == place.path;
        let Some(known) = self.identities.get(&place.path) else { return Ok(!is_mount) };
        let key = index::mount_token(&place.path);
        if root.index.borrow().note(&key).is_some() {
            return Ok(is_mount && mark::is_current(&place.handle, &root.index, &key, &root.store)?);
        }
        Ok(is_mount && *known == by_stat(&place.handle, stat, place.volume.abilities)?)
    }

    /// Takes such a folder as it is now, unless it has lost its files.
    pub(super) fn admit(
        &mut self,
        root: &Root,
        scope: &Scope,
        index: &Entry,
        place: &Place,
    ) -> Result<(), Refusal> {
        if let Some(known) = index.at(&place.path).filter(|known| known.totals().files > 0) {
            if lost_everything(&place.handle, known) {
                self.consent_to_loss(root, scope, &place.path, known)?;
            } else {
                self.distrusts_peers = true;
            }
        }
        self.note_change(root, &place.path);
        self.identities.remove(&place.path);
        if place.volume.top == place.path {
            let identity =
                place.handle.stat().and_then(|stat| by_stat(&place.handle, &stat, place.volume.abilities));
            self.identities.insert(place.path.clone(), identity.map_err(Problem::from)?);
        }
        Ok(())
    }

    /// Automounters remove the mount point along with the disk.
    pub(super) fn check_vanished(
        &mut self,
        root: &Root,
        scope: &Scope,
        index: &Entry,
        tree: &Draft,
    ) -> Result<(), Refusal> {
        for path in self.identities.keys().cloned().collect::<Vec<_>>() {
            let unknown = is_out_of_sight(&path, |above| tree.get(above));
            if unknown || tree.get(&path).is_some_and(|entry| entry.is_folder()) || !scope.covers(&path) {
                continue;
            }
            if let Some(known) = index.at(&path).filter(|known| known.totals().files > 0) {
                self.consent_to_loss(root, scope, &path, known)?;
            }
            self.identities.remove(&path);
            self.note_change(root, &path);
        }
        Ok(())
    }

    fn note_change(&mut self, root: &Root, path: &RelPath) {
        let token = root.index.borrow().note(&index::mount_token(path)).map(String::from);
        self.changed.insert(path.clone(), token);
    }

    fn consent_to_loss(
        &mut self,
        root: &Root,
        scope: &Scope,
        path: &RelPath,
        known: &Entry,
    ) -> Result<(), Refusal> {
        self.distrusts_peers |= scope.merge;
        if scope.allow_mass_delete || scope.merge {
            return Ok(());
        }
        Err(Refusal::of_stranger(&format!("{}/{path}", root.replica.name()), 0, known))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use state::Skip;

    #[test]
    fn what_is_skipped_on_another_disk_loses_its_stamps() {
        let file =
            |name: &[u8]| Node::new(name, Kind::File(File { stamp: Stamp(7).into(), ..File::default() }));
        let tree = |last| {
            let disk = Node::empty().with_children(vec![file(b"seen"), last]).named(b"disk");
            Node::empty().with_children(vec![disk])
        };
        let changed = BTreeMap::from([(RelPath::default().join(b"disk"), None)]);
        let mut index = Contents { tree: tree(file(b"unseen")), notes: Notes::new() };
        Mounts { identities: BTreeMap::new(), changed, distrusts_peers: true }.record(
            &mut index,
            &tree(Node::new(b"unseen", Kind::Skipped(Skip::Outside))),
            false,
        );
        let stamps =
            index.tree.children()[0].children().iter().map(|entry| entry.file().unwrap().stamp.get());
        assert_eq!(stamps.collect::<Vec<_>>(), [Stamp(7), Stamp::UNTRUSTED]);
    }
}

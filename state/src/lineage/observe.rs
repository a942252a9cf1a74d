//! Bringing the records up to date with a tree. What has changed loses its dot; none is given here.

use super::record::{Key, Leaves, Look, Marks, Record, Shape, by_key, find, is_graft, keyed, paired};
use super::value::Lineage;
use crate::Entry;

/// The result of [`Lineage::observe`].
#[non_exhaustive]
pub struct Observed {
    /// Its head is the same unless it has to be stored.
    pub lineage: Lineage,
    /// Another run has seen something else at a path where this one saw a change, and its record stands.
    pub is_contested: bool,
    /// Whether something that had a record is gone.
    pub has_lost: bool,
}

impl Lineage {
    /// Whether it has recorded anything since `basis` that `tree` does not show.
    pub fn is_ahead_of(&self, basis: &Self, tree: &Entry) -> bool {
        let [theirs, ours] = [basis, self].map(|basis| self.observe(basis, tree).lineage);
        !theirs.root.says_the_same(&ours.root)
    }

    /// With the changes between `basis` and `tree`. That is an earlier state of this lineage, which was
    /// read before the scan: what other runs have recorded since is newer than the tree may be.
    pub fn observe(&self, basis: &Self, tree: &Entry) -> Observed {
        let mut observer = Observer {
            serial: self.next_serial(),
            leaves: Leaves::default(),
            is_contested: false,
            has_lost: false,
        };
        let root = match self.root.covers(tree) || basis.root.covers(tree) {
            true => self.root.clone(),
            false => {
                let (children, content) = observer.children(Some(&self.root), Some(&basis.root), tree, None);
                Record::root(content, children)
            }
        };
        let Observer { is_contested, has_lost, .. } = observer;
        Observed { lineage: self.succeeded_by(Self { root, ..self.clone() }), is_contested, has_lost }
    }
}

struct Observer {
    serial: u32,
    leaves: Leaves,
    is_contested: bool,
    has_lost: bool,
}

/// Whether both are records of the same versions, whatever dots those have got.
fn look_alike(one: Option<&Record>, other: Option<&Record>) -> bool {
    match one.zip(other) {
        Some((one, other)) if one.is_folder() && other.is_folder() => {
            one.says_the_same(other)
                || paired(by_key(one.children()), by_key(other.children()))
                    .all(|(_, one, other)| look_alike(one, other))
        }
        Some((one, other)) => one.look == other.look && one.is_folder() == other.is_folder(),
        None => one.is_none() && other.is_none(),
    }
}

/// Whether `record` is just that of `entry`, as far as anything can be said of that.
fn fits(record: Option<&Record>, entry: Option<&Entry>) -> bool {
    match (record, entry) {
        (Some(record), Some(entry)) if entry.is_folder() => {
            record.covers(entry) && record.look.mode == Look::of(entry).mode
        }
        (Some(record), Some(entry)) => {
            !record.is_folder() && record.look.content != 0 && record.look == Look::of(entry)
        }
        (None, Some(entry)) => entry.is_hidden(),
        (record, None) => record.is_none(),
    }
}

impl Observer {
    /// Also gives the content of the folder's look. `since` is that of a placeholder that stood for it.
    fn children(
        &mut self,
        current: Option<&Record>,
        basis: Option<&Record>,
        folder: &Entry,
        since: Option<u32>,
    ) -> (Vec<Record>, u32) {
        let [current, basis] = [current, basis].map(|record| record.map_or(&[][..], Record::children));
        let (mut records, mut is_exact) = (Vec::with_capacity(folder.children().len()), true);
        for (key, record, child) in paired(by_key(current), keyed(folder)) {
            let record = match child {
                // Names that share a key never get a dot, and so are left to the base.
                Some(None) => record
                    .filter(|record| record.is_unshared())
                    .cloned()
                    .or(Some(self.placeholder(key, since))),
                None if is_graft(key) => record.cloned(),
                _ if fits(record, child.flatten()) => record.cloned(),
                _ => self.entry(key, record, find(basis, key), child.flatten(), since),
            };
            is_exact &= fits(record.as_ref(), child.flatten());
            records.extend(record);
        }
        (records, if is_exact { Look::of(folder).content } else { 0 })
    }

    fn placeholder(&self, key: Key, since: Option<u32>) -> Record {
        let marks = Marks { since: since.unwrap_or(self.serial), ..Marks::default() };
        Record::new(key, Look::default(), marks, Shape::Unshared)
    }

    fn entry(
        &mut self,
        key: Key,
        current: Option<&Record>,
        basis: Option<&Record>,
        entry: Option<&Entry>,
        since: Option<u32>,
    ) -> Option<Record> {
        if let Some(skip) = entry.and_then(|entry| entry.skip()) {
            return current.cloned().or_else(|| (!skip.hides()).then(|| self.placeholder(key, since)));
        }
        if fits(basis, entry) {
            return current.cloned();
        }
        let are_folders =
            current.is_some_and(Record::is_folder) && entry.is_some_and(|entry| entry.is_folder());
        if !are_folders && !look_alike(current, basis) {
            self.is_contested = true;
            return current.cloned();
        }
        let Some(entry) = entry else {
            self.has_lost = true;
            return None;
        };
        let (mut look, is_folder) = (Look::of(entry), entry.is_folder());
        let since =
            current.filter(|record| record.is_unshared()).map(|record| record.marks().since).or(since);
        let kept = current.filter(|record| !record.is_unshared() && !record.is_replaced_by(look, is_folder));
        let marks = Marks {
            dots: current.map_or(look.first_dots(), |record| record.dots_for(look, is_folder)),
            since: kept.map(|record| record.marks().since).or(since).unwrap_or(self.serial),
        };
        if !is_folder {
            // Once the file is read, it may turn out to be the version that was recorded.
            look.content =
                kept.filter(|_| look.content == 0).map_or(look.content, |record| record.look.content);
            return Some(self.leaves.make(key, look, marks));
        }
        let children;
        (children, look.content) = self.children(current, basis, entry, since);
        Some(Record::new(key, look, marks, Shape::Folder(children.into())))
    }
}

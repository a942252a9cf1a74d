//! The versions that a side's latest edits, renames and deletions have started from.
//!
//! A pair's base can be older than what both sides have since had through others. A merge against it
//! would bring back lines that one side has taken out again, and a rename would not be recognized. A
//! lineage has no room for past versions, but until a change is recorded, the index still has the last one.

use super::correct::Meeting;
use super::excerpt::{Excerpt, Query};
use super::knowledge::Known;
use super::record::{Look, MADE, MODE, Record, find, key_of};
use super::value::Lineage;
use crate::renames::{insert, is_vacant};
use crate::{Digest, Draft, Entry, File, Kind, Mode, Node, RelPath, Side, Sides, align};
use std::collections::BTreeSet;

/// An excerpt tells of at most so many.
pub(super) const MAX_FORMER: usize = 10_000;

/// A file that has come since the pair's base, that the other side knows, and that is no longer there.
#[derive(Debug)]
pub(super) struct Former {
    pub path: RelPath,
    pub size: u64,
    pub fingerprint: Digest,
    /// If the other side knows that too.
    pub mode: Mode,
}

impl Lineage {
    /// [`Self::answer`], by a replica whose tree was `indexed` when it last recorded.
    pub fn answer_after(&self, indexed: &Entry, tree: &Entry, query: &Query) -> Excerpt {
        let mut excerpt = self.answer(tree, query);
        if let Some(noted) = query.reach(excerpt.noted) {
            let mut search = Search { noted, found: &mut excerpt.former };
            search.folder(&RelPath::default(), &self.root, indexed, Some(tree), &query.knowledge.top());
        }
        excerpt
    }
}

struct Search<'a> {
    noted: u32,
    found: &'a mut Vec<Former>,
}

impl Search<'_> {
    fn folder(
        &mut self,
        path: &RelPath,
        record: &Record,
        old: &Entry,
        now: Option<&Entry>,
        asker: &Known<'_>,
    ) {
        for (name, [old, now]) in align([Some(old), now]) {
            let is_changed = |old: &&Entry| {
                now.is_none_or(|now| now.skip().is_none() && !now.same(old) && !now.same_content(old))
            };
            let Some(old) = old.filter(is_changed) else { continue };
            let Some(record) = find(record.children(), key_of(name)) else { continue };
            let (asker, marks) = (asker.child(record.key), record.marks());
            if old.is_folder() {
                self.folder(&path.join(name), record, old, now, &asker);
            } else if let Some(file) = old.file()
                && let Some(&fingerprint) = file.fingerprint.get()
                && !record.is_folder()
                && record.look.content == Look::of(old).content
                && marks.since > self.noted
                && asker.knows(MADE, marks.dots[MADE])
                && self.found.len() < MAX_FORMER
            {
                let mode = file.mode.filter(|_| asker.knows(MODE, marks.dots[MODE]));
                self.found.push(Former { path: path.join(name), size: file.size, fingerprint, mode });
            }
        }
    }
}

impl Meeting {
    /// `corrected` with the former versions, at the paths that both sides have changed since. Such a path
    /// stays changed on both, so this makes neither side give way. `base` is what was corrected.
    pub(super) fn with_former(
        &self,
        [stored, base, corrected]: [&Entry; 3],
        trees: &Sides<Entry>,
        unread: &mut Sides<Vec<RelPath>>,
    ) -> Entry {
        let mut draft = Draft::new(corrected.clone());
        for former in self.excerpts.0.iter().flat_map(|excerpt| &excerpt.former) {
            let Former { path, size, fingerprint, mode } = former;
            let (old, now) = (corrected.at(path), Sides(trees.0.each_ref().map(|tree| tree.at(path))));
            let mode = mode.or(old.and_then(|old| old.mode()));
            let file = File { size: *size, mode, fingerprint: (*fingerprint).into(), ..File::default() };
            let entry = Node::new(path.name(), Kind::File(file));
            let mut has_left_it = |side: Side| match now[side].map(|now| (now, now.file())) {
                None => is_vacant(&trees[side], path),
                Some((_, None)) => false,
                Some((_, Some(file))) if file.fingerprint.get().is_none() && file.size == *size => {
                    unread[side].push(path.clone());
                    false
                }
                Some((now, _)) => !now.same_content(&entry) && !old.is_some_and(|old| old.same_content(now)),
            };
            let have_left_it = Side::BOTH.map(&mut has_left_it) == [true; 2];
            let is_contested = match now.0 {
                [Some(local), Some(remote)] => {
                    !local.same_content(remote) && !self.place(path).is_parted(Sides([local, remote]))
                }
                [None, None] => true,
                _ => old.is_some(),
            };
            // What an unrecorded run has delivered is later still.
            let is_advanced =
                base.at(path).is_some_and(|base| !stored.at(path).is_some_and(|old| old.same(base)));
            // A folder that is put in the base must not pass for deleted on one side.
            let has_room = path.parent().lineage().all(|above| match corrected.at(&above) {
                Some(folder) => folder.is_folder(),
                None => trees[Side::Local].at(&above).is_some() == trees[Side::Remote].at(&above).is_some(),
            });
            if have_left_it
                && is_contested
                && has_room
                && !is_advanced
                && old.is_none_or(|old| old.file().is_some())
            {
                insert(&mut draft, path, entry);
            }
        }
        draft.tree()
    }
}

fn fingerprint(entry: &Entry) -> Option<Digest> {
    entry.file()?.fingerprint.get().copied()
}

/// `corrected` without the names in `base` that a file has left on both sides, if it has got a later one.
/// With two old names, its next rename could not be traced.
pub(super) fn without_old_names(base: &Entry, corrected: &Entry, trees: &Sides<Entry>) -> Entry {
    fn note_added(old: Option<&Entry>, new: &Entry, added: &mut BTreeSet<Digest>) {
        for (_, [old, new]) in align([old, Some(new)]) {
            if let Some(new) = new.filter(|new| !old.is_some_and(|old| old.same(new))) {
                added.extend(fingerprint(new).filter(|_| old.is_none()));
                note_added(old, new, added);
            }
        }
    }
    fn prune(old: &Entry, new: &Entry, now: [Option<&Entry>; 2], added: &BTreeSet<Digest>) -> Option<Entry> {
        if now.iter().flatten().any(|now| now.same(old) || !now.is_folder()) {
            return Some(new.clone());
        }
        if !new.is_folder() {
            let is_old_name = now.iter().all(Option::is_none)
                && old.same_content(new)
                && fingerprint(new).is_some_and(|fingerprint| added.contains(&fingerprint));
            return (!is_old_name).then(|| new.clone());
        }
        let rows = align([Some(old), Some(new), now[0], now[1]]);
        let children = rows.filter_map(|(_, [old, new, local, remote])| match old {
            Some(old) => prune(old, new?, [local, remote], added),
            None => new.cloned(),
        });
        Some(new.with_children(children.collect()))
    }
    let mut added = BTreeSet::new();
    note_added(Some(base), corrected, &mut added);
    let pruned = (!added.is_empty()).then(|| prune(base, corrected, trees.0.each_ref().map(Some), &added));
    pruned.flatten().unwrap_or_else(|| corrected.clone())
}

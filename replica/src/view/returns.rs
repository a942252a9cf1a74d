//! The files that a restored tree has at names which they had left.
//!
//! The loss of such a name may have reached other replicas, while the new name was only here. So the
//! file has to count as a new version, or that loss would come back and take the last copy. Any peer
//! may hold the old version, so each gets a new one once.

use super::View;
use super::lineage::teacher;
use crate::root::Root;
use crate::root::foreign::is_unknown;
use crate::root::identity::Address;
use crate::root::index::{FORMER_PEER, PREDECESSOR};
use crate::sight::is_out_of_sight;
use crate::store::ledger::Ledger;
use state::ledger::{Notes, escape, unescape};
use state::lineage::Lineage;
use state::{Digest, Entry, File, Problem, RelPath, Skip, walk};
use std::collections::{BTreeMap, BTreeSet};

/// How the notes of such files start. The value is the peers that have got it as a new version.
const RETURNED: &str = "returned:";
/// The places that were out of sight whenever the tree was held against its predecessor. Without a note, all is.
const UNJUDGED: &str = "unjudged:";
/// Of each kind. A run tells of no more.
const MAX_NOTES: usize = 10_000;

fn key(topic: &str, path: &RelPath) -> String {
    format!("{topic}{}", escape(path.bytes()))
}

fn noted<'a>(notes: &'a Notes, topic: &'a str) -> impl Iterator<Item = (RelPath, &'a str)> {
    let parse = move |(key, value): (&String, &'a String)| {
        Some((RelPath::parse(&unescape(key.strip_prefix(topic)?)?).ok()?, value.as_str()))
    };
    notes.iter().filter_map(parse)
}

fn lists(taught: &str, peer: &str) -> bool {
    taught.split(' ').any(|one| one.parse() == Ok(teacher(peer)))
}

/// Replaces the notes that this file keeps. A run has to work on a full disk, so a failure is no error.
fn store(root: &Root, new: &Notes) {
    let is_ours = |key: &String| key == PREDECESSOR || key.starts_with(RETURNED) || key.starts_with(UNJUDGED);
    if !root.dry_run && !root.terms.visiting && root.index.borrow().notes() != new {
        let _ = root.index.borrow_mut().update(|contents| {
            contents.notes.retain(|key, _| !is_ours(key));
            contents.notes.extend(new.clone().into_iter().filter(|(key, _)| is_ours(key)));
            Ok(())
        });
    }
}

impl View {
    /// Those files that `peer` has yet to get as new versions.
    pub fn returns(&mut self, peer: &str) -> Result<Vec<RelPath>, Problem> {
        let Some(root) = self.root.clone() else { return Ok(Vec::new()) };
        let (mut notes, tree) = (root.index.borrow().notes().clone(), self.tree.tree());
        let is_new = self.generations.is_empty();
        let found = match notes.get(PREDECESSOR).and_then(|note| Address::parse(note)) {
            Some(address) if is_new || !self.distrusts_peers() => self.judge(&address, &tree, &mut notes)?,
            _ if is_new || self.distrusts_peers() => {
                moved(&self.indexed(), &tree, root.own_algorithm() == Some(self.algorithm))
            }
            _ => Vec::new(),
        };
        for path in found.iter().take(MAX_NOTES) {
            notes.entry(key(RETURNED, path)).or_default();
        }
        let (mut due, mut gone) = (Vec::new(), Vec::new());
        for (path, taught) in
            noted(&notes, RETURNED).filter(|(path, _)| !is_out_of_sight(path, |above| tree.at(above)))
        {
            match tree.at(&path).and_then(|entry| entry.file()) {
                None => gone.push(key(RETURNED, &path)),
                Some(_) if lists(taught, peer) => {}
                Some(_) => due.push(path),
            }
        }
        gone.iter().for_each(|key| _ = notes.remove(key));
        store(&root, &notes);
        self.tracing.returns = (peer.into(), due.clone());
        Ok(due)
    }

    /// Holds the parts of `tree` that are in sight for the first time against the predecessor at `address`.
    /// What moves there later is the user's doing.
    fn judge(&self, address: &Address, tree: &Entry, notes: &mut Notes) -> Result<Vec<RelPath>, Problem> {
        let mut places: BTreeSet<_> = noted(notes, UNJUDGED).map(|(path, _)| path).collect();
        if places.is_empty() {
            places.insert(RelPath::default());
        } else if places.iter().all(|place| is_out_of_sight(place, |above| tree.at(above))) {
            return Ok(Vec::new());
        }
        let is_due = |path: &RelPath| {
            places.contains(&RelPath::default()) || path.lineage().any(|above| places.contains(&above))
        };
        let before = Ledger::load(&address.store(&self.replica), &address.name())?;
        let mut found = moved(before.tree(), tree, before.algorithm() == self.algorithm);
        found.retain(is_due);

        let skipped = walk(RelPath::default(), tree)
            .filter(|(path, entry)| entry.skip().is_some_and(|skip| *skip != Skip::Special) && is_due(path));
        let unseen = places.iter().filter(|place| is_out_of_sight(place, |above| tree.at(above))).cloned();
        let left = unseen.chain(skipped.map(|(path, _)| path)).take(MAX_NOTES);
        let left: Notes = left.map(|path| (key(UNJUDGED, &path), String::new())).collect();
        notes.retain(|key, _| !key.starts_with(UNJUDGED));
        if left.is_empty() || before.tree().totals().files == 0 {
            notes.remove(PREDECESSOR);
        } else {
            notes.extend(left);
        }
        Ok(found)
    }

    /// Notes which of those files the run has given to its peer, as the lineage has just `learned`.
    pub(super) fn note_returned(&self, root: &Root, learned: &Lineage) {
        let (peer, paths) = &self.tracing.returns;
        if paths.is_empty() {
            return;
        }
        let mut notes = root.index.borrow().notes().clone();
        let former: Vec<_> =
            root.index.borrow().notes_under(FORMER_PEER).map(|(id, _)| id.to_owned()).collect();
        for path in paths.iter().filter(|path| learned.has_just_returned(path)) {
            let Some(taught) = notes.remove(&key(RETURNED, path)) else { continue };
            let taught = format!("{taught} {}", teacher(peer));
            if former.is_empty() || !former.iter().all(|peer| lists(&taught, peer)) {
                notes.insert(key(RETURNED, path), taught);
            }
        }
        store(root, &notes);
    }
}

/// The files of `now` that `before` had at another path. Where fingerprints cannot be compared, the size decides.
fn moved(before: &Entry, now: &Entry, is_comparable: bool) -> Vec<RelPath> {
    let old = |file: &File| file.fingerprint.get().copied().filter(|_| is_comparable && !is_unknown(file));
    let may_be = |file: &File, old: Option<Digest>| {
        old.zip(file.fingerprint.get()).is_none_or(|(old, new)| old == *new)
    };
    let has_stayed = |path: &RelPath| {
        let [was, is] = [before, now].map(|tree| tree.at(path).and_then(|entry| entry.file()));
        was.zip(is).is_some_and(|(was, is)| was.size == is.size && may_be(is, old(was)))
    };
    // An empty file tells of no move.
    let others = |tree| {
        walk(RelPath::default(), tree)
            .filter(|(path, entry)| entry.file().is_some_and(|file| file.size > 0) && !has_stayed(path))
    };
    let mut left = BTreeMap::<u64, BTreeSet<Option<Digest>>>::new();
    for (_, entry) in others(before) {
        entry.file().iter().for_each(|file| _ = left.entry(file.size).or_default().insert(old(file)));
    }
    let had_left = |file: &File| {
        let new = file.fingerprint.get().copied();
        left.get(&file.size).is_some_and(|old| new.is_none() || old.contains(&None) || old.contains(&new))
    };
    if left.is_empty() {
        return Vec::new();
    }
    others(now).filter(|(_, entry)| entry.file().is_some_and(had_left)).map(|(path, _)| path).collect()
}

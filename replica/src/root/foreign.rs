//! Runs that hash with another algorithm than the index does, because the other side's state is in that one.
//!
//! The index stays the one account of the root, so that every guard sees all that has happened. Such a run
//! takes its fingerprints from a ledger beside it, whose loss only costs reading the files again.

use super::Root;
use crate::store::ledger::Ledger;
use state::{Algorithm, Digest, Entry, File, Kind, Node, Problem, Stamp};

/// `file` with a stamp and a fingerprint that match nothing, so that the next scan reads it.
pub(super) fn unknown(file: &File) -> File {
    File {
        fingerprint: Digest::default().into(),
        stamp: Stamp::UNTRUSTED.into(),
        corrupt: false,
        ..file.clone()
    }
}

pub(crate) fn is_unknown(file: &File) -> bool {
    file.fingerprint.get() == Some(&Digest::default())
}

fn other_than(algorithm: Algorithm) -> Algorithm {
    if algorithm == Algorithm::Sha1 { Algorithm::Blake3 } else { Algorithm::Sha1 }
}

/// The algorithm that the run does not use, and what is known in that one.
pub(crate) fn other_account(root: &Root) -> Result<(Algorithm, Entry), Problem> {
    let other = other_than(root.algorithm.get());
    let tree = match root.is_foreign() {
        true => root.index.borrow().tree().clone(),
        false => with_ledger(root, other, |ledger| ledger.refresh().map(|()| ledger.tree().clone()))?,
    };
    Ok((other, tree))
}

/// Gives `work` the ledger of the fingerprints in `algorithm`, which is not that of the index.
fn with_ledger<T>(
    root: &Root,
    algorithm: Algorithm,
    work: impl FnOnce(&mut Ledger) -> Result<T, Problem>,
) -> Result<T, Problem> {
    let name = format!("{}-{}", algorithm.name(), root.address.index);
    let (path, mut last) = (root.store.path.join(&name), root.replica.foreign.borrow_mut());
    let ledger = match last.take().filter(|(known, _)| *known == path) {
        Some((_, ledger)) => ledger,
        None => Ledger::load(&root.store, &name)?.keeping_stamps(),
    };
    work(&mut last.insert((path, ledger)).1)
}

/// The tree of the index, with fingerprints that the run can use.
pub(crate) fn indexed(root: &Root) -> Result<Entry, Problem> {
    let tree = root.index.borrow().tree().clone();
    if !root.is_foreign() {
        return Ok(tree);
    }
    with_ledger(root, root.algorithm.get(), |ledger| {
        ledger.refresh().map(|()| translated(&tree, Some(ledger.tree())))
    })
}

/// A file in `known` may be out of date, but then so is its stamp.
fn translated(entry: &Entry, known: Option<&Entry>) -> Entry {
    match (entry.file(), known) {
        (Some(own), Some(known))
            if known.file().is_some_and(|file| file.size == own.size && file.same_attributes(own)) =>
        {
            known.clone()
        }
        (Some(own), _) => Node::new(&entry.name, Kind::File(unknown(own))),
        (None, _) => {
            let inner = |child: &Entry| translated(child, known.and_then(|known| known.child(&child.name)));
            entry.with_children(entry.children().iter().map(inner).collect())
        }
    }
}

/// What the index is to hold for an `entry` that the run has seen or written, in place of `indexed`.
pub(super) fn for_index(entry: &Entry, indexed: Option<&Entry>) -> Entry {
    let Some(file) = entry.file() else { return entry.clone() };
    let is_same = |old: &&File| old.stamp == file.stamp && old.stamp.get() != Stamp::UNTRUSTED;
    let kept = match indexed.and_then(|old| old.file()).filter(is_same) {
        Some(old) => File { fingerprint: old.fingerprint.clone(), corrupt: false, ..file.clone() },
        None => unknown(file),
    };
    Node::new(&entry.name, Kind::File(kept))
}

/// Keeps the fingerprints in what `edit` makes of the known ones.
pub(super) fn remember(root: &Root, edit: impl FnOnce(&Entry) -> Entry) {
    let _ = with_ledger(root, root.algorithm.get(), |ledger| {
        ledger.update(|contents| {
            contents.tree = edit(&contents.tree);
            contents.set_algorithm(root.algorithm.get());
            Ok(())
        })
    });
}

/// Has `edit` take back what no longer holds of the fingerprints beside the index, whichever algorithm the run uses.
pub(crate) fn revise(root: &Root, edit: impl FnOnce(&Entry) -> Entry) -> Result<(), Problem> {
    let Some(own) = root.own_algorithm() else { return Ok(()) };
    with_ledger(root, other_than(own), |ledger| {
        ledger.update(|contents| {
            contents.tree = edit(&contents.tree);
            Ok(())
        })
    })
}

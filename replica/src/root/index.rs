//! The index: the stamps and fingerprints that a replica keeps between runs.
//!
//! Nothing enters the index before it is flushed, whether we wrote it or the user did. The base is
//! saved after both indexes, so a power cut cannot take back a version that the base relies on.

use super::identity::{Directory, TOKEN};
use super::past::Superseded;
use super::{Folders, PEER, Root, foreign, mark, own_algorithm};
use crate::disk::Open;
use crate::disk::flush::{flush, flush_all};
use crate::store::ledger::Ledger;
use state::ledger::{Contents, Notes, escape, unescape};
use state::{Algorithm, Draft, Entry, Kind, Node, Problem, RelPath, changes};
use std::collections::{BTreeMap, BTreeSet};
use std::convert::Infallible;
use std::rc::Rc;

/// Up to this many entries are flushed one by one; more, with one `syncfs`.
pub(crate) const FEW: usize = 16;
const MOUNT: &str = "mount:";

/// How the notes start that name the peers of a replica which this one is a copy of, or has replaced.
pub(crate) const FORMER_PEER: &str = "former peer:";
/// The note of where the index is of the replica that this one has replaced, until all of the tree has been held against it.
pub(crate) const PREDECESSOR: &str = "predecessor";
/// The note of what other machines' marks last said about their restores.
pub(crate) const REWOUND: &str = "rewound elsewhere";

/// The note that holds the token of the mark on a mount point.
pub(crate) fn mount_token(path: &RelPath) -> String {
    format!("{TOKEN}:{}", escape(path.bytes()))
}

/// Makes the next run of every pair a first sync.
pub(crate) fn forget_peers(notes: &mut Notes) {
    notes.retain(|key, _| !key.starts_with(PEER));
}

/// Changes when a run with another state folder has put earlier versions into the root.
pub(crate) fn rewound_elsewhere(root: &Root, own_id: Option<&str>) -> Option<String> {
    let marks = mark::read(&root.top.handle, None).unwrap_or_default();
    let others = marks.into_iter().filter(|mark| Some(&*mark.id) != own_id && mark.rewound != mark::NONE);
    others.map(|mark| mark.rewound).reduce(|all, next| all + " " + &next)
}

/// The mount points inside the root, each with its identity.
pub(crate) fn mounts(index: &Ledger) -> BTreeMap<RelPath, String> {
    let parsed =
        |(path, identity): (&str, &str)| Some((RelPath::parse(&unescape(path)?).ok()?, identity.into()));
    index.notes_under(MOUNT).filter_map(parsed).collect()
}

pub(crate) fn generations(index: &Ledger) -> BTreeMap<String, u64> {
    index.notes_under(PEER).filter_map(|(peer, number)| Some((peer.into(), number.parse().ok()?))).collect()
}

pub(crate) fn set_mounts(notes: &mut Notes, mounts: &BTreeMap<RelPath, String>) {
    notes.retain(|key, _| !key.starts_with(MOUNT));
    notes.extend(
        mounts.iter().map(|(path, identity)| (format!("{MOUNT}{}", escape(path.bytes())), identity.clone())),
    );
}

/// `tree` without its unread files. One that was `indexed` stays, with a stamp and a fingerprint
/// that match nothing: a base may have it, so the next scan has to confirm its absence.
pub(crate) fn known(tree: &Entry, indexed: Option<&Entry>) -> Entry {
    if tree.digest().is_some() || !tree.is_folder() {
        return tree.clone();
    }
    let children = tree.children().iter().filter_map(|child| {
        let before = indexed.and_then(|indexed| indexed.child(&child.name));
        let Some(file) = child.file().filter(|file| file.fingerprint.get().is_none()) else {
            return Some(known(child, before));
        };
        before.map(|_| Node::new(&child.name, Kind::File(foreign::unknown(file))))
    });
    tree.with_children(children.collect())
}

/// Makes `algorithm` that of an index which has none yet, before a long first sync comes to rely on it. A
/// run in SHA-1 need not: its pair stays in that, whatever becomes of this index.
pub(crate) fn claim_algorithm(root: &Root, algorithm: Algorithm) -> Result<(), Problem> {
    if root.own_algorithm().is_some() || algorithm == Algorithm::Sha1 {
        return Ok(());
    }
    let claimed = root.index.borrow_mut().update(|contents| {
        contents.set_algorithm(own_algorithm(contents).unwrap_or(algorithm));
        Ok(contents.algorithm())
    });
    match claimed {
        Ok(own) if own != algorithm => Err(Problem::refused(format_args!(
            "another first sync of {} has just ended. Nothing was changed. Run again",
            root.replica.name()
        ))),
        _ => Ok(()),
    }
}

/// Flushes what a view has learned between `before` and `after`, and then adds it to the index.
/// The rest of the view may be out of date, and must not undo what other views have added.
/// `scanned_with` is the index at the view's last scan. If a base is about to rely on it, `renew` gives the root's mark a new token.
pub(crate) async fn save(
    root: &Rc<Root>,
    [before, after]: [&Entry; 2],
    scanned_with: Option<&Entry>,
    renew: bool,
    annotate: impl FnOnce(&mut Contents),
) -> Result<(), Problem> {
    if root.is_flushing.replace(true) {
        return Err(Problem::stopped());
    }
    let flushed = flush_changes(root, before, after).await;
    root.is_flushing.set(false);
    flushed.map_err(|problem| problem.during(format_args!("cannot flush {}", root.replica.name())))?;
    if root.terms.visiting {
        return Ok(());
    }
    let mut is_foreign = false;
    root.index.borrow_mut().update(|contents| {
        if own_algorithm(contents).is_none() {
            contents.set_algorithm(root.algorithm.get());
        }
        is_foreign = contents.algorithm() != root.algorithm.get();
        let tree = merged(&contents.tree, before, after, is_foreign);
        let old = std::mem::replace(&mut contents.tree, tree);
        annotate(contents);
        let superseded = Superseded::between(&old, &contents.tree, [scanned_with.unwrap_or(&old), before]);
        let _ = superseded.save(root);
        renew_marks(root, &old, contents, renew, superseded.rewound);
        Ok(())
    })?;
    if is_foreign {
        foreign::remember(root, |known| merged(known, known, after, false));
    }
    Ok(())
}

/// `indexed` with the changes from `before` to `after`, whose fingerprints may be `foreign` to it.
fn merged(indexed: &Entry, before: &Entry, after: &Entry, is_foreign: bool) -> Entry {
    if Rc::ptr_eq(before, indexed) && after.is_whole() && !is_foreign {
        return after.clone();
    }
    let mut draft = Draft::new(indexed.clone());
    let Ok(()) = changes(before, after, true, &mut |change| {
        match change.new {
            // What is skipped now keeps its stamps for the day when it no longer is.
            Some(entry) if entry.skip().is_some() => {}
            Some(entry) if entry.is_folder() => {
                draft.update(&change.folder.join(change.name), entry.with_children(Vec::new()))
            }
            Some(entry) if is_foreign => {
                let path = change.folder.join(change.name);
                draft.set(&path, Some(foreign::for_index(entry, indexed.at(&path))));
            }
            entry => draft.set(&change.folder.join(change.name), entry.cloned()),
        }
        Ok::<(), Infallible>(())
    });
    draft.tree()
}

fn renew_marks(
    root: &Root,
    old: &Entry,
    Contents { tree, notes }: &mut Contents,
    renew: bool,
    rewound: bool,
) {
    let replica = &*root.replica;
    if renew || rewound {
        let top = Directory { replica, handle: &root.top.handle, abilities: root.top.volume.abilities };
        top.renew_mark(&root.address, notes, rewound);
    }
    for (path, volume) in root.volumes.borrow().iter() {
        let (key, Some(now)) = (mount_token(path), tree.at(path)) else { continue };
        if !notes.contains_key(&key) || !old.at(path).is_some_and(|before| before.same(now)) {
            Directory { replica, handle: &volume.handle, abilities: volume.abilities }
                .renew_inner_mark(&key, notes);
        }
    }
}

async fn flush_changes(root: &Rc<Root>, old: &Entry, new: &Entry) -> Result<(), Problem> {
    let volumes: Vec<_> = root.volumes.borrow().values().chain([&root.top.volume]).cloned().collect();
    let at_once = volumes.iter().all(|volume| volume.flushes_at_once);
    let (mut files, mut folders, mut has_links) = (Vec::new(), BTreeSet::new(), false);
    let listed = changes(old, new, true, &mut |change| {
        let path = change.folder.join(change.name);
        match change.new.map(|entry| &entry.kind) {
            Some(Kind::Folder(_)) => _ = folders.insert(path),
            Some(Kind::File(_)) => files.push(path),
            // A link cannot be opened to flush it, and without a journal its folder's flush leaves it out.
            Some(Kind::Link(_)) => has_links = true,
            Some(Kind::Skipped(_)) => return Ok(()),
            None => {}
        }
        folders.insert(change.folder.clone());
        if at_once && files.len() + folders.len() > FEW { Err(()) } else { Ok(()) }
    });
    let is_many = files.len() + folders.len() > FEW;
    for volume in volumes.iter().filter(|volume| volume.abilities.native && (is_many || has_links)) {
        flush_all(&volume.handle).await?;
    }
    if listed.is_err() {
        return Ok(());
    }
    let mut cursor = Folders::new(root);
    for path in &files {
        flush_entry(&mut cursor, &path.parent(), Some(path.name())).await?;
    }
    for path in &folders {
        flush_entry(&mut cursor, path, None).await.map_err(Problem::failed)?;
    }
    Ok(())
}

/// Flushes a folder or a file in it. If something else has taken its place, all is flushed.
async fn flush_entry(cursor: &mut Folders, folder: &RelPath, file: Option<&[u8]>) -> Result<(), Problem> {
    let Ok(place) = cursor.open(folder) else { return Ok(flush_all(&cursor.root.top.handle).await?) };
    match file.map(|name| place.handle.open(name, Open::Read)) {
        None => flush(&place.handle).await?,
        Some(Ok(file)) => flush(&file).await?,
        Some(Err(_)) => flush_all(&place.handle).await?,
    }
    Ok(())
}

//! The index: the stamps and fingerprints that a replica keeps between runs.
//!
//! Nothing enters the index before it is flushed, whether we wrote it or the user did. The base is
//! saved after both indexes, so a power cut cannot take back a version that the base relies on.

use super::identity::{Directory, TOKEN};
use super::past::Superseded;
use super::{Folders, Root, mark};
use crate::disk::Open;
use crate::disk::flush::{flush, flush_all};
use crate::store::ledger::Ledger;
use state::ledger::{Contents, Notes, escape, unescape};
use state::{Digest, Draft, Entry, Kind, Node, Problem, RelPath, Stamp, changes};
use std::collections::{BTreeMap, BTreeSet};
use std::convert::Infallible;
use std::rc::Rc;

/// Up to this many entries are flushed one by one; more, with one `syncfs`.
pub(crate) const FEW: usize = 16;
const MOUNT: &str = "mount:";
pub(crate) const PEER: &str = "peer:";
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
        let unknown = state::File {
            fingerprint: Digest::default().into(),
            stamp: Stamp::UNTRUSTED.into(),
            ..file.clone()
        };
        before.map(|_| Node::new(&child.name, Kind::File(unknown)))
    });
    tree.with_children(children.collect())
}

/// Flushes what a view has learned between `before` and `after`, and then adds it to the index.
/// The rest of the view may be out of date, and must not undo what other views have added.
/// If a base is about to rely on it, `renew` gives the root's mark a new token.
pub(crate) async fn save(
    root: &Rc<Root>,
    [before, after]: [&Entry; 2],
    renew: bool,
    annotate: impl FnOnce(&mut Notes),
) -> Result<(), Problem> {
    let flushed = flush_changes(root, before, after).await;
    flushed.map_err(|problem| problem.during(format_args!("cannot flush {}", root.replica.name())))?;
    if root.terms.visiting {
        return Ok(());
    }
    root.index.borrow_mut().update(|contents| {
        let tree = merged(&contents.tree, before, after);
        let old = std::mem::replace(&mut contents.tree, tree);
        annotate(&mut contents.notes);
        let superseded = Superseded::between(&old, &contents.tree);
        let _ = superseded.save(root);
        renew_marks(root, &old, contents, renew, superseded.rewound);
        Ok(())
    })
}

/// `indexed` with the changes from `before` to `after`.
fn merged(indexed: &Entry, before: &Entry, after: &Entry) -> Entry {
    if Rc::ptr_eq(before, indexed) && after.is_whole() {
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

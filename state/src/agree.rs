//! The next base.

use crate::{Entry, File, Folder, Kind, Node, Sides, Stamp, align};

/// The base after a run: wherever both sides now hold the same, that; elsewhere the old base.
///
/// `trees` have only the steps that succeeded, so the base records what happened, never a plan.
pub fn agree(base: &Entry, Sides([local, remote]): &Sides<Entry>) -> Entry {
    base.with_children(children(Some(base), Some(local), Some(remote)))
}

fn children(base: Option<&Entry>, local: Option<&Entry>, remote: Option<&Entry>) -> Vec<Entry> {
    align([base, local, remote]).filter_map(|(_, [base, local, remote])| entry(base, local, remote)).collect()
}

fn entry(base: Option<&Entry>, local: Option<&Entry>, remote: Option<&Entry>) -> Option<Entry> {
    let present = || local.into_iter().chain(remote);
    if present().next().is_none() || present().any(|entry| entry.is_hidden()) {
        return None;
    }
    if present().any(|entry| entry.skip().is_some()) {
        return base.cloned();
    }
    if let Some((local, remote)) = local.zip(remote) {
        if local.same(remote) {
            // Sharing the local entry, rather than an equal one, keeps one tree in memory.
            if local.is_whole() && remote.is_whole() {
                return Some(local.clone());
            }
            // Equal digests say nothing of hidden entries, but then the base has none of their names.
            if base.is_some_and(|base| base.same(local)) {
                return base.cloned();
            }
        }
        let old = base.filter(|base| base.is_folder() == local.is_folder());
        let mode = match (local.mode(), remote.mode(), old.and_then(|old| old.mode())) {
            (local, remote, _) if local == remote => local,
            // A side that keeps no modes does not dispute the one that the other gave a new entry.
            (mode, None, None) | (None, mode, None) => mode,
            (.., old) => old,
        };
        match (&local.kind, &remote.kind) {
            (Kind::Folder(_), Kind::Folder(_)) => {
                let folder = Folder::new(mode, Stamp::NONE, children(base, Some(local), Some(remote)));
                return Some(Node::new(&local.name, Kind::Folder(folder)));
            }
            (Kind::File(own), Kind::File(other)) if own.same_content(other) => {
                let old = old.and_then(|old| old.file()).filter(|_| own.time != other.time);
                let exact = match (own.coarse, other.coarse) {
                    (false, true) => own.time,
                    (true, false) => other.time,
                    _ => own.time.min(other.time),
                };
                let attributes = File { mode, time: old.map_or(exact, |old| old.time), ..File::default() };
                return Some(Node::new(&local.name, Kind::File(own.with_attributes(&attributes))));
            }
            _ => {}
        }
    }
    // A folder that is gone from one side may be half gone from the other.
    base.map(|base| base.with_children(children(Some(base), local, remote)))
}

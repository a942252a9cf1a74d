//! The tree of a version 1 server.
//!
//! Such a server lists only the size and time of regular files. The client keeps an index for it,
//! in which a file's stamp is made of those two. The index also holds what the server cannot
//! (modes, nanoseconds, links, empty folders), so that their absence is not taken for a change.

use super::Version1;
use crate::peer::Scanned;
use protocol::v1;
use replica::{Ledger, Scope, Store};
use state::text::count;
use state::{
    Digest, Draft, Entry, File, Folder, Gitignores, Guard, Kind, Node, Problem, RelPath, Skip, Stamp,
};

impl Version1<'_> {
    pub(super) async fn scan(&mut self, scope: &Scope, store: &Store) -> Result<Scanned, Problem> {
        let index = self.index.insert(Ledger::load(store, "server")?.keeping_stamps());
        let (known, generation) =
            (index.tree().clone(), index.note("generation").and_then(|number| number.parse().ok()));
        self.clock = Some((store.clone(), store.disk.now()));
        // With no id to go by, a server that has none of the known files is taken for another one.
        let files =
            state::walk(RelPath::default(), &known).filter(|(_, entry)| entry.file().is_some()).count();
        let is_stranger = files > 1 && !self.listing.keys().any(|path| known.at(path).is_some());
        if is_stranger && !scope.allow_mass_delete && !scope.merge {
            self.guard = Some(Guard::Deletion);
            return Err(Problem::refused(format_args!(
                "the server holds none of the {} known there, so it may be serving another folder. Nothing was changed. \
                 Run with --merge to fill it from this side, or with --allow-mass-delete to delete them here too",
                count(files as u64, "file")
            )));
        }
        self.tree = Draft::new(unstorable(&known).unwrap_or_else(Node::empty));
        for (path, item) in &self.listing {
            let folders: Vec<_> = path
                .parent()
                .lineage()
                .take_while(|folder| !self.tree.get(folder).is_some_and(|entry| entry.is_folder()))
                .collect();
            for folder in folders.iter().rev() {
                let mode = known.at(folder).filter(|known| known.is_folder()).and_then(|known| known.mode());
                self.tree.set(
                    folder,
                    Some(Node::new(folder.name(), Kind::Folder(Folder::new(mode, Stamp::NONE, Vec::new())))),
                );
            }
            let old = known.at(path).filter(|old| old.file().is_some());
            let entry = old
                .filter(|old| old.file().is_some_and(|old| old.stamp.get() == item.stamp()))
                .cloned()
                .unwrap_or_else(|| {
                    let file = File {
                        coarse: true,
                        stamp: item.stamp().into(),
                        ..v1::file(item.mtime, item.size, old.and_then(|old| old.mode()))
                    };
                    Node::new(path.name(), Kind::File(file))
                });
            self.tree.set(path, Some(entry));
        }
        let (rules, mut gitignores) = (scope.compile()?, Gitignores::default());
        scope.unshared.iter().try_for_each(|(one, other)| gitignores.push([one, other]))?;
        let is_ignored =
            |path: &RelPath, is_folder| rules.matches(path, is_folder) || gitignores.matches(path, is_folder);
        self.scanned = masked(&RelPath::default(), &self.tree.tree(), scope, &is_ignored);
        let mut notices: Vec<_> = scope.unshared.iter().flat_map(|(_, theirs)| theirs.notices()).collect();
        if scope.verify {
            notices.extend(self.verify().await?);
        }
        Ok(Scanned { generation: generation.unwrap_or(0), notices })
    }

    /// Reads the files whose size and time are as they were. Such a server cannot tell whether other
    /// content there is an edit or decay. It is taken for an edit, with a warning, except by `--repair`.
    async fn verify(&mut self) -> Result<Option<String>, Problem> {
        let (tree, is_repair) = (self.scanned.clone(), self.is_repair);
        let is_known =
            |(_, entry): &(RelPath, Entry)| entry.file().is_some_and(|file| file.fingerprint.get().is_some());
        let paths: Vec<_> =
            state::walk(RelPath::default(), &tree).filter(is_known).map(|(path, _)| path).collect();
        let mut differing = Vec::new();
        let compare = |path: &RelPath, found: Result<Digest, Problem>| {
            if let Some((file, found)) = tree.at(path).and_then(|entry| entry.file()).zip(found.ok())
                && !file.learn(found)
            {
                differing.push((path.clone(), file, found));
            }
        };
        self.download_to_hash(&paths, compare).await?;
        let mut verified = Draft::new(tree.clone());
        for &(ref path, file, found) in &differing {
            let file = if is_repair {
                File { corrupt: true, ..file.clone() }
            } else {
                File { fingerprint: found.into(), ..file.clone() }
            };
            let entry = Node::new(path.name(), Kind::File(file));
            if !is_repair {
                self.tree.set(path, Some(entry.clone()));
            }
            verified.set(path, Some(entry));
        }
        self.scanned = verified.tree();
        Ok(differing.first().filter(|_| !is_repair).map(|(example, ..)| {
            let files = count(differing.len() as u64, "file");
            format!("warning: {files} on the server, such as {example}, changed but kept size and time; that can be corruption. If nobody edited them, --undo brings back the old content")
        }))
    }

    pub(super) fn save(&mut self) -> Result<(), Problem> {
        let (Some(index), Some((store, began))) = (&mut self.index, &self.clock) else { return Ok(()) };
        // A file of this very second could change again and keep its stamp, so the next run reads it.
        let (fresh, mut tree) =
            (v1::seconds(*began).saturating_sub(2)..=v1::seconds(store.disk.now()) + 2, self.tree.clone());
        for path in self.listing.iter().filter(|(_, item)| fresh.contains(&item.mtime)).map(|(path, _)| path)
        {
            if let Some(file) = tree.get(path).and_then(|entry| entry.file()) {
                let file = File { stamp: Stamp::UNTRUSTED.into(), ..file.clone() };
                tree.set(path, Some(Node::new(path.name(), Kind::File(file))));
            }
        }
        index.update(|contents| {
            contents.tree = tree.tree();
            contents
                .notes
                .extend(self.generation.map(|generation| ("generation".into(), generation.to_string())));
            Ok(())
        })
    }
}

/// The part of a remembered tree that the server never held: links, and folders without files.
fn unstorable(entry: &Entry) -> Option<Entry> {
    if !entry.is_folder() {
        return entry.file().is_none().then(|| entry.clone());
    }
    let children: Vec<_> = entry.children().iter().filter_map(unstorable).collect();
    (entry.children().is_empty() || !children.is_empty()).then(|| entry.with_children(children))
}

/// `folder` as a scan under `scope` would have seen it.
fn masked(
    path: &RelPath,
    folder: &Entry,
    scope: &Scope,
    is_ignored: &dyn Fn(&RelPath, bool) -> bool,
) -> Entry {
    let mask = |child: &Entry| {
        let path = path.join(&child.name);
        let skip = match child.file() {
            _ if !scope.covers(&path) => Skip::Outside,
            _ if is_ignored(&path, child.is_folder()) => Skip::Ignored,
            Some(file) if scope.max_size.is_some_and(|limit| file.size > limit) => Skip::TooLarge,
            _ => return masked(&path, child, scope, is_ignored),
        };
        Node::new(&child.name, Kind::Skipped(skip))
    };
    folder.with_children(folder.children().iter().map(mask).collect())
}

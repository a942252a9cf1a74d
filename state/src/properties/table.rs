//! The properties of a whole tree.
//!
//! A table is itself a tree, and so is shared, compared, listed and stored like one. Each row is an
//! empty file whose fingerprint is the digest of its properties, and equal properties are held
//! once. The row of a folder lies in it, under the name `=`. Other names that start so get one more.

use super::{Properties, Property};
use crate::ledger::{Contents, escape, unescape};
use crate::text::unhex;
use crate::{Digest, Draft, Entry, File, Folder, Kind, Node, RelPath, Stamp, changes};
use std::borrow::Cow;
use std::collections::{BTreeMap, BTreeSet};
use std::convert::Infallible;
use std::rc::Rc;

pub(super) const OWN: &[u8] = b"=";
/// How the key of a note starts that says what a digest stands for.
const ROW: &str = "row:";

/// Properties by path. Nothing is known of a path without a row.
#[derive(Clone, Default)]
pub struct Table {
    pub(super) rows: Draft,
    meanings: Rc<BTreeMap<Digest, Properties>>,
}

pub(super) fn shifted(name: &[u8]) -> Cow<'_, [u8]> {
    if name.starts_with(OWN) { [OWN, name].concat().into() } else { name.into() }
}

/// Where the row of a file, or the rows of a folder, lie.
fn place_of(path: &RelPath) -> RelPath {
    match path.parts().any(|name| name.starts_with(OWN)) {
        true => path.parts().fold(RelPath::default(), |place, name| place.join(&shifted(name))),
        false => path.clone(),
    }
}

pub(super) fn path_of(place: &RelPath) -> RelPath {
    place.parts().fold(RelPath::default(), |path, name| path.join(name.strip_prefix(OWN).unwrap_or(name)))
}

fn empty_folder(name: &[u8]) -> Entry {
    Node::new(name, Kind::Folder(Folder::default()))
}

fn add_digests(rows: &Entry, found: &mut BTreeSet<Digest>) {
    found.extend(rows.file().and_then(|row| row.fingerprint.get()));
    rows.children().iter().for_each(|child| add_digests(child, found));
}

impl Table {
    /// The table whose [`Self::tree`] is `rows`, with the meanings that the tables in `like` have.
    /// Also gives the digests that are still to be [defined](Self::define).
    pub fn from_tree(rows: Entry, like: &[&Self]) -> (Self, Vec<Digest>) {
        let (mut digests, mut meanings) = (BTreeSet::new(), BTreeMap::new());
        add_digests(&rows, &mut digests);
        digests.retain(|digest| {
            let meaning = like.iter().find_map(|table| table.meaning(digest));
            meaning.map(|meaning| meanings.insert(*digest, meaning.clone())).is_none()
        });
        (Self { rows: Draft::new(rows), meanings: meanings.into() }, digests.into_iter().collect())
    }

    /// Its rows as a tree.
    pub fn tree(&mut self) -> Entry {
        self.rows.tree()
    }

    /// What a digest in [`Self::tree`] stands for.
    pub fn meaning(&self, digest: &Digest) -> Option<&Properties> {
        self.meanings.get(digest)
    }

    /// Lets rows have the digest of `properties`.
    pub fn define(&mut self, properties: &Properties) {
        if self.meaning(&properties.digest()).is_none() {
            Rc::make_mut(&mut self.meanings).insert(properties.digest(), properties.clone());
        }
    }

    fn row(&self, path: &RelPath, is_folder: Option<bool>) -> Option<&File> {
        let place = place_of(path);
        let entry =
            self.rows.get(&place).filter(|entry| is_folder.is_none_or(|is| is == entry.is_folder()))?;
        entry.file().or_else(|| self.rows.get(&place.join(OWN))?.file())
    }

    /// The properties at `path`.
    pub fn get(&self, path: &RelPath) -> Option<&Properties> {
        self.meaning(self.row(path, None)?.fingerprint.get()?)
    }

    /// Whether any row has a property that `suits`.
    pub fn any(&mut self, suits: impl Fn(&Property) -> bool) -> bool {
        crate::walk(RelPath::default(), &self.tree())
            .filter_map(|(_, row)| self.meaning(row.file()?.fingerprint.get()?))
            .any(|row| row.values().keys().any(&suits))
    }

    /// How the entry at `path` looked when its row was read, if it was of this kind.
    pub fn stamp(&self, path: &RelPath, is_folder: bool) -> Option<Stamp> {
        Some(self.row(path, Some(is_folder))?.stamp.get())
    }

    /// Sets the row of `path`. The rows below a folder stay.
    pub fn set(&mut self, path: &RelPath, is_folder: bool, properties: &Properties, stamp: Stamp) {
        let place = if is_folder { place_of(path).join(OWN) } else { place_of(path) };
        // The very longest paths get no row, so that a ledger can hold the table under a name.
        if path.is_root() || RelPath::parse(&[&[b'_'; 80][..], b"/", place.bytes()].concat()).is_err() {
            return;
        }
        self.define(properties);
        let row = File { fingerprint: properties.digest().into(), stamp: stamp.into(), ..File::default() };
        self.put(&place, Node::new(place.name(), Kind::File(row)));
    }

    fn put(&mut self, place: &RelPath, rows: Entry) {
        let is_missing = |above: &RelPath| !self.rows.get(above).is_some_and(|entry| entry.is_folder());
        let missing: Vec<_> = place.parent().lineage().take_while(is_missing).collect();
        for above in missing.iter().rev() {
            self.rows.set(above, Some(empty_folder(above.name())));
        }
        self.rows.set(place, Some(rows));
    }

    /// Removes the rows at and below `path`. True if there were any.
    pub fn remove(&mut self, path: &RelPath) -> bool {
        let place = place_of(path);
        let is_there = self.rows.get(&place).is_some();
        if is_there {
            self.rows.set(&place, None);
        }
        is_there
    }

    /// Removes the row of `path` alone.
    pub fn unset(&mut self, path: &RelPath) {
        match place_of(path) {
            place if self.rows.get(&place.join(OWN)).is_some() => self.rows.set(&place.join(OWN), None),
            place if self.rows.get(&place).is_some_and(|row| !row.is_folder()) => self.rows.set(&place, None),
            _ => {}
        }
    }

    /// Gives the rows at and below each old path to the new one.
    pub fn rename<'a>(&mut self, moves: impl Iterator<Item = (&'a RelPath, &'a RelPath)>) {
        let moved: Vec<_> = moves.map(|(from, to)| (from, to, self.rows.subtree(&place_of(from)))).collect();
        moved.iter().for_each(|(from, ..)| _ = self.remove(from));
        for (_, to, rows) in moved {
            match rows {
                Some(rows) => self.put(&place_of(to), rows),
                None => _ = self.remove(to),
            }
        }
    }

    /// Removes the rows at and below `path` that `entry`, which lies there, has nothing for.
    pub fn trim(&mut self, path: &RelPath, entry: Option<&Entry>) {
        fn trimmed(rows: &Entry, entry: Option<&Entry>) -> Option<Entry> {
            let entry =
                entry.filter(|entry| entry.skip().is_none() && entry.is_folder() == rows.is_folder())?;
            let kept = rows.children().iter().filter_map(|row| match row.name.strip_prefix(OWN) {
                Some([]) => Some(row.clone()),
                name => trimmed(row, entry.child(name.unwrap_or(&row.name))),
            });
            Some(rows.with_children(kept.collect()))
        }
        let place = place_of(path);
        if let Some(rows) = self.rows.subtree(&place) {
            self.rows.set(&place, trimmed(&rows, entry));
        }
    }

    /// The paths whose rows are not those of `old`. Of what is gone, only the top is named.
    pub fn changed_since(&mut self, old: &mut Self) -> Vec<RelPath> {
        let mut paths = Vec::new();
        let Ok(()) = changes(&old.tree(), &self.tree(), false, &mut |change| {
            if !change.new.is_some_and(|new| new.is_folder()) {
                paths.push(path_of(&change.folder.join(change.name)));
            }
            Ok::<_, Infallible>(())
        });
        paths
    }

    /// The table called `name` among those that [`Self::store`] has put in `contents`.
    pub fn load(tree: &Entry, notes: &crate::ledger::Notes, name: &str) -> Self {
        let meaning = |(key, text): (&String, &String)| {
            Some((Digest(unhex(key.strip_prefix(ROW)?)?), Properties::decode(&unescape(text)?)?))
        };
        let rows = tree.child(name.as_bytes()).map_or_else(Node::empty, |rows| rows.named(b""));
        Self { rows: Draft::new(rows), meanings: Rc::new(notes.iter().filter_map(meaning).collect()) }
    }

    /// Makes `tables` all that the tree of `contents` holds, each under a name of up to 80 bytes.
    pub fn store(contents: &mut Contents, tables: &mut [(&str, &mut Self)]) {
        tables.sort_by_key(|(name, _)| *name);
        let named = tables.iter_mut().map(|(name, table)| table.tree().named(name.as_bytes()));
        contents.tree = Node::empty().with_children(named.collect());
        let key = |digest: &Digest| format!("{ROW}{digest}");
        let mut digests = tables.iter().flat_map(|(_, table)| table.meanings.keys());
        if digests.all(|digest| contents.notes.contains_key(&key(digest))) {
            return;
        }
        // Only new meanings can make the notes grow, so only they are a reason to look for dead ones.
        let mut used = BTreeSet::new();
        add_digests(&contents.tree, &mut used);
        contents.notes.retain(|key, _| !key.starts_with(ROW));
        for (_, table) in tables {
            Rc::make_mut(&mut table.meanings).retain(|digest, _| used.contains(digest));
            let notes = table.meanings.iter().map(|(digest, row)| (key(digest), escape(&row.encode())));
            contents.notes.extend(notes);
        }
    }
}

//! Files that only make sense together: an SQLite database with its logs, and a git repository.

use crate::{Entry, RelPath, Rules};
use std::collections::BTreeSet;

/// What SQLite adds to the name of a database for the files that belong to it, in sorted order.
pub(crate) const SIDECARS: [&[u8]; 3] = [b"-journal", b"-shm", b"-wal"];
/// A database is a whole number of pages, and every page size is a multiple of this.
const SMALLEST_PAGE: u64 = 512;

/// The name of the database to which a file called `name` would belong as its log.
pub fn database_name(name: &[u8]) -> Option<&[u8]> {
    SIDECARS.iter().find_map(|suffix| name.strip_suffix(*suffix)).filter(|stem| !stem.is_empty())
}

/// The database to which the file at `path` would belong as its log.
pub fn database_of(path: &RelPath) -> Option<RelPath> {
    // Most names are told by their end alone.
    database_name(path.bytes())?;
    database_name(path.name()).map(|name| path.parent().join(name))
}

/// The database at `path`, and then each file that may belong to it.
pub fn database_parts(path: &RelPath) -> [RelPath; 4] {
    part_names(path.name()).map(|name| path.parent().join(&name))
}

/// [`database_parts`] by name. They come in sorted order.
pub(crate) fn part_names(database: &[u8]) -> [Vec<u8>; 4] {
    let [journal, index, log] = SIDECARS.map(|suffix| [database, suffix].concat());
    [database.into(), journal, index, log]
}

/// The names of the databases that have a log in any of these versions of a folder.
pub(crate) fn databases_in<const N: usize>(folders: [Option<&Entry>; N]) -> BTreeSet<&[u8]> {
    let children = folders.into_iter().flatten().flat_map(|folder| folder.children());
    let logs = children.filter(|child| !child.is_folder() && !child.is_hidden());
    let mut names: BTreeSet<_> = logs.filter_map(|log| database_name(&log.name)).collect();
    // One that is too large or unreadable has no size to tell by.
    let suits = |entry: &Entry| may_be_database(entry) || entry.skip().is_some_and(|skip| !skip.hides());
    names.retain(|name| folders.iter().flatten().any(|folder| folder.child(name).is_some_and(suits)));
    names
}

/// Whether `entry` may be a database, as far as can be told without reading it.
pub fn may_be_database(entry: &Entry) -> bool {
    entry.file().is_some_and(|file| file.size.is_multiple_of(SMALLEST_PAGE))
}

/// Whether `entry` is git's own folder: a `.git`, or a bare repository.
pub fn is_repository(entry: &Entry) -> bool {
    entry.is_folder()
        && (*entry.name == *b".git"
            || [&b"HEAD"[..], b"objects", b"refs"].iter().all(|name| entry.child(name).is_some()))
}

/// Whether `path` lies among the objects or the refs of a repository in `tree`.
pub(crate) fn is_object_or_ref(tree: &Entry, path: &RelPath) -> bool {
    let is_store = |name: &[u8]| matches!(name, b"objects" | b"refs");
    path.parts().any(is_store)
        && path
            .lineage()
            .any(|above| is_store(above.name()) && tree.at(&above.parent()).is_some_and(is_repository))
}

/// Whether `path` cannot be dealt with on its own: it is a file of ignore rules, or in any of `trees`
/// it is part of a database with a log, or lies in a repository or an `atomic` folder.
pub fn is_in_unit<const N: usize>(path: &RelPath, trees: [&Entry; N], atomic: &Rules) -> bool {
    let any =
        |path: &RelPath, suits: fn(&Entry) -> bool| trees.iter().any(|tree| tree.at(path).is_some_and(suits));
    let [database, logs @ ..] = database_parts(&database_of(path).unwrap_or(path.clone()));
    let is_whole = |folder: RelPath| {
        folder.name() == b".git" || atomic.matches(&folder, true) || any(&folder, is_repository)
    };
    matches!(path.name(), b".gitignore" | b".syncignore")
        || (logs.iter().any(|log| any(log, |log| !log.is_folder()))
            && any(&database, |entry| may_be_database(entry) || entry.skip().is_some()))
        || path.parent().lineage().chain([RelPath::default()]).any(is_whole)
}

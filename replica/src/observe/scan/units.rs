//! Second looks at files that belong together, so that a scan never pairs two moments of them.

use super::{ATTEMPTS, Scanned, Scanner, file, unreadable};
use crate::root::Place;
use state::{Entry, Node, Problem, RelPath, unit};
use std::collections::BTreeSet;
use std::rc::Rc;

const OBJECTS: &[u8] = b"objects";

fn position(children: &[Entry], name: &[u8]) -> Result<usize, usize> {
    children.binary_search_by(|child| (*child.name).cmp(name))
}

fn get(children: &[Entry], name: &[u8]) -> Option<Entry> {
    position(children, name).ok().map(|at| children[at].clone())
}

fn set(children: &mut Vec<Entry>, name: &[u8], entry: Option<Entry>) {
    children.splice(position(children, name).map_or_else(|at| at..at, |at| at..at + 1), entry);
}

/// Whether `children` are a repository's, with news in what was scanned after its objects.
fn may_be_ahead_of_objects(children: &[Entry], prior: &Entry) -> bool {
    let is_news = |child: &Entry| {
        child.skip().is_none() && !prior.child(&child.name).is_some_and(|old| Rc::ptr_eq(old, child))
    };
    position(children, OBJECTS).is_ok_and(|at| children[at + 1..].iter().any(is_news))
        && unit::is_repository(&Node::empty().with_children(children.into()))
}

impl Scanner<'_> {
    /// Mends the freshly scanned `children` of a folder, which holds logs of `databases`.
    pub(super) async fn steady_units(
        &mut self,
        place: &Place,
        prior: &Entry,
        databases: BTreeSet<RelPath>,
        children: &mut Vec<Entry>,
    ) -> Scanned<()> {
        for database in databases {
            for (path, entry) in
                self.steady_database(place, &database, get(children, database.name())).await?
            {
                set(children, path.name(), entry);
            }
        }
        // Git writes objects before the ref that names them, and packs a ref before it deletes the
        // loose one. Looking in the opposite order misses nothing that the refs rely on.
        if may_be_ahead_of_objects(children, prior) {
            for name in [b"packed-refs", OBJECTS] {
                let seen = get(children, name);
                let entry = self.entry(place, &place.path.join(name), seen.as_ref()).await?;
                set(children, name, entry);
            }
        }
        Ok(())
    }

    /// A log fits its database only if that did not change between the looks at the two. Gives the
    /// parts anew if it did.
    pub(super) async fn steady_database(
        &mut self,
        place: &Place,
        database: &RelPath,
        mut seen: Option<Entry>,
    ) -> Scanned<Vec<(RelPath, Option<Entry>)>> {
        let mut parts = Vec::new();
        for _ in 0..ATTEMPTS {
            let database_file =
                seen.as_ref().filter(|seen| unit::may_be_database(seen)).and_then(|seen| seen.file());
            if database_file.is_none_or(|file| file::is_unchanged(place, database.name(), file)) {
                return Ok(parts);
            }
            parts.clear();
            for path in unit::database_parts(database) {
                let prior = self.index.at(&path).cloned();
                parts.push((path.clone(), self.entry(place, &path, prior.as_ref()).await?));
            }
            seen = parts[0].1.clone();
        }
        Ok(vec![(database.clone(), unreadable(database, Problem::changed()))])
    }
}

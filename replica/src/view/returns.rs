//! The files that a restored tree has at names which they had left.
//!
//! The loss of such a name may have reached other replicas, while the new name was only here. So the
//! file has to count as a new version, or that loss would come back and take the last copy.

use super::View;
use crate::root::foreign::is_unknown;
use crate::root::identity::Address;
use crate::root::index::PREDECESSOR;
use crate::store::ledger::Ledger;
use state::{Digest, Entry, File, Problem, RelPath, walk};
use std::collections::BTreeSet;

/// The size of a file, and its fingerprint if that is known.
type Content = (u64, Option<Digest>);

impl View {
    /// Those files, if the tree has gone back and no whole run has taught its lineage since.
    pub fn returns(&mut self) -> Result<Vec<RelPath>, Problem> {
        let Some(root) = self.root.clone() else { return Ok(Vec::new()) };
        let predecessor = root.index.borrow().note(PREDECESSOR).and_then(Address::parse);
        let is_new = self.generations.is_empty();
        let (before, algorithm) = match predecessor.filter(|_| is_new || !self.distrusts_peers()) {
            Some(address) => {
                let ledger = Ledger::load(&address.store(&self.replica), &address.name())?;
                (ledger.tree().clone(), Some(ledger.algorithm()))
            }
            None if is_new || self.distrusts_peers() => (self.indexed(), root.own_algorithm()),
            None => return Ok(Vec::new()),
        };
        if before.totals().files == 0 {
            return Ok(Vec::new());
        }
        Ok(moved(&before, &self.tree.tree(), algorithm == Some(self.algorithm)))
    }

    /// The lineage has learned from a run, which has dealt with those files if it saw them all.
    pub(super) fn forget_returns(&self) {
        let Some(root) = self.root.as_ref().filter(|_| self.scope.only.is_empty()) else { return };
        if root.index.borrow().note(PREDECESSOR).is_some() {
            let _ = root.index.borrow_mut().set_note(PREDECESSOR, None);
        }
    }
}

/// The files of `now` that `before` had at another path. Where fingerprints cannot be compared, the size decides.
fn moved(before: &Entry, now: &Entry, is_comparable: bool) -> Vec<RelPath> {
    let old = |file: &File| -> Content {
        (file.size, file.fingerprint.get().copied().filter(|_| is_comparable && !is_unknown(file)))
    };
    let new =
        |file: &File| -> [Content; 2] { [(file.size, file.fingerprint.get().copied()), (file.size, None)] };
    let has_stayed = |path: &RelPath| {
        let [was, is] = [before, now].map(|tree| tree.at(path).and_then(|entry| entry.file()));
        was.zip(is).is_some_and(|(was, is)| new(is).contains(&old(was)))
    };
    // An empty file tells of no move.
    let others = |tree| {
        walk(RelPath::default(), tree)
            .filter(|(path, entry)| entry.file().is_some_and(|file| file.size > 0) && !has_stayed(path))
    };
    let left: BTreeSet<_> = others(before).filter_map(|(_, entry)| entry.file().map(old)).collect();
    let had_left = |file: &File| new(file).iter().any(|content| left.contains(content));
    others(now).filter(|(_, entry)| entry.file().is_some_and(had_left)).map(|(path, _)| path).collect()
}

//! Guarding the good copy of a corrupt file that was renamed, whose old name would be deleted.

use crate::{Draft, Entry, Kind, Node, Plan, RelPath, Side, Sides, Skip, Trouble, walk};
use std::collections::BTreeMap;

/// `trees` with such copies left out of the run, each with a trouble in `plan` that says why.
pub(super) fn guarded(base: &Entry, trees: &Sides<Entry>, plan: &mut Plan) -> Sides<Entry> {
    Sides(Side::BOTH.map(|side| {
        let (own, other) = (&trees[side], &trees[side.other()]);
        let holds = |tree: &Entry, path: &RelPath, entry: &Entry| {
            tree.at(path).is_some_and(|there| there.same_content(entry))
        };
        let mut strays = BTreeMap::new();
        if other.totals().skipped > 0 {
            for (path, entry) in walk(RelPath::default(), other) {
                let good = entry.file().filter(|file| file.corrupt).and_then(|file| file.fingerprint.get());
                strays.extend(good.filter(|_| !holds(base, &path, &entry)).map(|good| (*good, path)));
            }
        }
        if strays.is_empty() {
            return own.clone();
        }
        let mut draft = Draft::new(own.clone());
        for (path, entry) in walk(RelPath::default(), own) {
            let stray = entry.file().and_then(|file| strays.get(file.fingerprint.get()?));
            if let Some(stray) = stray.filter(|_| holds(base, &path, &entry) && !holds(other, &path, &entry))
            {
                draft.set(&path, Some(Node::new(path.name(), Kind::Skipped(Skip::Outside))));
                plan.troubles.push((side, path, Trouble::GoodCopy(stray.clone())));
            }
        }
        draft.tree()
    }))
}

//! Holding back the first half of a move whose second half is an open conflict, or cannot be read on the other side.
//!
//! The side that made the move would be the only one to hold the file. If it then went back to a backup, or
//! moved the file back after a run without a record, the loss of the old name would travel to it too.

use super::unseen_moves::{self, Doubt};
use state::{Digest, Effect, Entry, Plan, RelPath, Side, Sides, Trouble, walk};
use std::collections::{BTreeMap, BTreeSet};

/// What the user should know of the `doubts` that [`find`] has about `plan`.
pub(super) fn notices(doubts: Vec<Doubt>, plan: &Plan) -> Vec<String> {
    let conflicts: BTreeSet<_> = plan.conflicts.iter().map(|conflict| &conflict.path).collect();
    let (contested, unreadable): (Vec<_>, Vec<_>) =
        doubts.into_iter().partition(|doubt| conflicts.contains(&doubt.to));
    [
        unseen_moves::notices(&contested, ["is a conflict", "settle that"]),
        unseen_moves::notices(&unreadable, ["cannot be read", "make that readable"]),
    ]
    .concat()
}

/// The files at and below `path`, by content. Empty ones are all alike, and so tell of no move.
fn contents(path: RelPath, entry: &Entry) -> impl Iterator<Item = (Digest, RelPath)> + use<> {
    walk(path, entry).filter_map(|(path, entry)| {
        Some((*entry.file().filter(|file| file.size > 0)?.fingerprint.get()?, path))
    })
}

/// The old copies that have to stay, in a `plan` that starts from `agreed` and `trees`.
pub(super) fn find(agreed: &Entry, trees: &Sides<Entry>, plan: &Plan) -> Vec<Doubt> {
    let holds = |tree: &Entry, path: &RelPath, content: &Digest| {
        tree.at(path).and_then(|entry| entry.file()?.fingerprint.get()) == Some(content)
    };
    let mut doubts = Vec::new();
    for side in Side::BOTH {
        let is_news = |(content, path): &(Digest, RelPath)| {
            !holds(agreed, path, content) && !holds(&trees[side], path, content)
        };
        // What cannot come to `side`, each with the place that it waits for.
        let mut blocked = Vec::new();
        for conflict in &plan.conflicts {
            let theirs =
                conflict.versions[side.other()].iter().flat_map(|new| contents(conflict.path.clone(), new));
            blocked.extend(theirs.filter(is_news).map(|(content, _)| (content, &conflict.path)));
        }
        for (_, place, _) in plan
            .troubles
            .iter()
            .filter(|(troubled, _, why)| *troubled == side && matches!(why, Trouble::Unreadable(_)))
        {
            let theirs =
                trees[side.other()].at(place).into_iter().flat_map(|new| contents(place.clone(), new));
            blocked.extend(theirs.filter(is_news).map(|(content, _)| (content, place)));
        }
        let mut leaving = BTreeMap::<Digest, Vec<_>>::new();
        for (number, action) in plan.actions_of(side).enumerate().take_while(|_| !blocked.is_empty()) {
            let (Effect::Delete { old } | Effect::Write { old: Some(old), .. }) = &action.effect else {
                continue;
            };
            for (content, path) in contents(action.path(), old) {
                leaving.entry(content).or_default().push((path, number));
            }
        }
        let mut writes: Vec<_> =
            plan.actions_of(side).take_while(|_| !leaving.is_empty()).map(Some).collect();
        while let Some((content, place)) = blocked.pop() {
            for (path, number) in leaving.remove(&content).unwrap_or_default() {
                doubts.push(Doubt { side, path, to: place.clone() });
                // What was to take its name cannot come either, as in a swap.
                if let Some(action) = writes[number].take()
                    && let Effect::Write { new, .. } = &action.effect
                {
                    blocked.extend(
                        contents(action.path(), new).filter(is_news).map(|(content, _)| (content, place)),
                    );
                }
            }
        }
    }
    doubts
}

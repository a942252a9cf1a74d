//! Holding back the first half of a move whose second half is an open conflict, or is in a place that the other side skips.
//!
//! The side that made the move would be the only one to hold the file. If it then went back to a backup, or
//! moved the file back after a run without a record, the loss of the old name would travel to it too.

use super::unseen_moves::{self, Doubt};
use state::renames::Dispute;
use state::{Action, Digest, Effect, Entry, Plan, RelPath, Side, Sides, Trouble, walk};
use std::collections::{BTreeMap, BTreeSet};

/// What the user should know of the `doubts` that [`find`] has about `plan`.
pub(super) fn notices(doubts: Vec<Doubt>, plan: &Plan) -> Vec<String> {
    let conflicts: BTreeSet<_> = plan.conflicts.iter().map(|conflict| &conflict.path).collect();
    let unreadable = plan.troubles.iter().filter(|(.., why)| matches!(why, Trouble::Unreadable(_)));
    let unreadable: BTreeSet<_> = unreadable.map(|(_, path, _)| path).collect();
    let (contested, others): (Vec<_>, Vec<_>) =
        doubts.into_iter().partition(|doubt| conflicts.contains(&doubt.to));
    let (closed, skipped): (Vec<_>, Vec<_>) =
        others.into_iter().partition(|doubt| unreadable.contains(&doubt.to));
    [
        unseen_moves::notices(&contested, ["is a conflict", "settle that"]),
        unseen_moves::notices(&closed, ["cannot be read", "make that readable"]),
        unseen_moves::notices(&skipped, ["is taken by something that is not synchronized", "move that away"]),
    ]
    .concat()
}

/// Adds the places below `folder` where `own` is skipped and the `other` side has something to give.
fn find_skipped<'a>(folder: &RelPath, [own, other]: [&'a Entry; 2], found: &mut Vec<(RelPath, &'a Entry)>) {
    for own in own.children().iter().filter(|own| !own.is_whole()) {
        match other.child(&own.name) {
            Some(other) if own.is_folder() => find_skipped(&folder.join(&own.name), [own, other], found),
            Some(other) => found.push((folder.join(&own.name), other)),
            None => {}
        }
    }
}

/// The files at and below `path`, by content. Empty ones are all alike, and so tell of no move.
fn contents(path: RelPath, entry: &Entry) -> impl Iterator<Item = (Digest, RelPath)> + use<> {
    walk(path, entry).filter_map(|(path, entry)| {
        Some((*entry.file().filter(|file| file.size > 0)?.fingerprint.get()?, path))
    })
}

/// The old copies that have to stay, in a `plan` that starts from `agreed` and `trees`.
pub(super) fn find(agreed: &Entry, trees: &Sides<Entry>, plan: &Plan, disputes: &[Dispute]) -> Vec<Doubt> {
    let holds = |tree: &Entry, path: &RelPath, content: &Digest| {
        tree.at(path).and_then(|entry| entry.file()?.fingerprint.get()) == Some(content)
    };
    let mut doubts = Vec::new();
    for side in Side::BOTH {
        let is_news = |(content, path): &(Digest, RelPath)| {
            !holds(agreed, path, content) && !holds(&trees[side], path, content)
        };
        let is_leaving = |action: &Action| {
            matches!(action.effect, Effect::Delete { .. } | Effect::Write { old: Some(_), .. })
        };
        if !plan.actions_of(side).any(is_leaving) {
            continue;
        }
        // What cannot come to `side`, each with the place that it waits for.
        let (mut blocked, mut skipped) = (Vec::new(), Vec::new());
        let renamed = disputes
            .iter()
            .filter_map(|dispute| Some((dispute.open.as_ref()?, &dispute.names[side.other()])));
        for (conflict, name) in
            plan.conflicts.iter().map(|conflict| (conflict, &conflict.path)).chain(renamed)
        {
            let theirs = conflict.versions[side.other()].iter().flat_map(|new| contents(name.clone(), new));
            blocked.extend(theirs.filter(is_news).map(|(content, _)| (content, &conflict.path)));
        }
        find_skipped(&RelPath::default(), [&trees[side], &trees[side.other()]], &mut skipped);
        for (place, new) in &skipped {
            blocked.extend(contents(place.clone(), new).filter(is_news).map(|(content, _)| (content, place)));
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

//! Holding back the deletions that may be moves to a place which cannot be read.
//!
//! Where the size of the unreadable file is known, only files of that size are in doubt. Any other
//! place could hold anything. But one that stays unreadable must not stop deletions for good, so it
//! holds only those of the run that first met it, for as long as it cannot be read.

use super::base::Base;
use super::survey::Survey;
use state::ledger::{Notes, escape};
use state::{
    Action, Digest, Draft, Effect, Entry, Kind, Node, Plan, RelPath, Reuse, Side, Sides, Skip, Trouble,
};
use std::collections::{BTreeMap, BTreeSet};

/// The reminders of the unreadable places, and of the deletions that they hold. Those that were
/// first met in one run have the same value.
const PLACES: &str = "unreadable:";
const HELD: &str = "held:";

/// An old copy that stays, since it may have moved `to` there on the other side.
pub(super) struct Doubt {
    pub side: Side,
    pub path: RelPath,
    pub to: RelPath,
}

/// The deletions that have to wait, in a `plan` that starts from `agreed` and `trees`.
pub(super) fn find(
    base: &mut Base,
    survey: &Survey,
    agreed: &Entry,
    trees: &Sides<Entry>,
    plan: &Plan,
) -> Vec<Doubt> {
    let mut memory = Memory::recall(base, survey);
    let mut doubts = Vec::new();
    for side in Side::BOTH {
        let (by_size, opaque) = unreadable_places(survey, plan, side.other());
        if by_size.is_empty() && opaque.is_empty() {
            continue;
        }
        let (tree, batches) = (&trees[side], memory.meet(opaque));
        let moved = Reuse::find(plan, side, tree).sources;
        let removals = plan.actions_of(side).filter(|action| removes(action)).map(Action::path);
        for top in removals.filter(|top| agreed.at(top).is_some()) {
            let holder = memory.holder(&top, &batches);
            let destination = |entry: &Entry| holder.or_else(|| by_size.get(&entry.file()?.size)).cloned();
            let mut pending = vec![top];
            while let Some(path) = pending.pop() {
                let Some(entry) = tree.at(&path).filter(|_| !moved.contains(&path)) else { continue };
                let loses_part = moved.range(&path..).next().is_some_and(|from| from.is_within(&path));
                match destination(entry).filter(|_| !loses_part) {
                    Some(to) => doubts.push(Doubt { side, path, to }),
                    None => pending.extend(entry.children().iter().map(|child| path.join(&child.name))),
                }
            }
        }
    }
    base.reminders.set(HELD, memory.now.held);
    base.reminders.set(PLACES, memory.now.places);
    doubts
}

/// `trees` with the old copies left out of the run. A database or a repository then waits as a whole.
pub(super) fn left_out(trees: &Sides<Entry>, doubts: &[Doubt]) -> Sides<Entry> {
    let mut drafts = Sides(trees.0.clone().map(Draft::new));
    for Doubt { side, path, .. } in doubts {
        drafts[*side].set(path, Some(Node::new(path.name(), Kind::Skipped(Skip::Outside))));
    }
    Sides(drafts.0.map(|mut draft| draft.tree()))
}

/// Ends a notice of [`find`].
pub(super) const UNREADABLE: [&str; 2] = ["cannot be read", "make that readable or ignore it"];

/// What the user should know: one line for each place, with what is wrong there and what to do.
pub(super) fn notices(doubts: &[Doubt], [trouble, remedy]: [&str; 2]) -> Vec<String> {
    let mut by_place = BTreeMap::<_, Vec<_>>::new();
    doubts.iter().for_each(|doubt| by_place.entry(&doubt.to).or_default().push(doubt));
    let notice = |(to, doubts): (&RelPath, Vec<&Doubt>)| {
        let Doubt { side, path, .. } = doubts.first()?;
        let others = if doubts.len() > 1 { format!(" and {} more", doubts.len() - 1) } else { String::new() };
        Some(format!(
            "{path}{others} may have moved to {to}, which {trouble}, so the {side} copy stays; \
             {remedy}, or delete the copy yourself"
        ))
    };
    by_place.into_iter().filter_map(notice).collect()
}

fn removes(action: &Action) -> bool {
    match &action.effect {
        Effect::Delete { .. } => true,
        Effect::Write { old, .. } => old.as_ref().is_some_and(|old| old.is_folder()),
        Effect::Adjust { .. } => false,
    }
}

/// Where something may have moved to on `sender`: files by their size, and places of which nothing is known.
fn unreadable_places(
    survey: &Survey,
    plan: &Plan,
    sender: Side,
) -> (BTreeMap<u64, RelPath>, BTreeSet<RelPath>) {
    let (mut by_size, mut opaque) = (BTreeMap::new(), BTreeSet::new());
    for (side, path, trouble) in &plan.troubles {
        if *side != sender || !matches!(trouble, Trouble::Unreadable(_)) {
            continue;
        }
        match survey.unread[sender].get(path) {
            Some(&size) => _ = by_size.insert(size, path.clone()),
            // A file that both sides have is hardly a new name.
            None if survey.trees[sender.other()].at(path).is_some_and(|entry| entry.file().is_some()) => {}
            None => _ = opaque.insert(path.clone()),
        }
    }
    (by_size, opaque)
}

#[derive(Clone, Default)]
struct Noted {
    places: Notes,
    held: Notes,
}

/// The reminders as earlier runs left them, and as this one will.
struct Memory {
    before: Noted,
    now: Noted,
}

/// The unreadable places of one side, by the runs that first met them. One place stands for each run.
#[derive(Default)]
struct Batches {
    places: BTreeMap<String, RelPath>,
    /// The name of this run's batch, if it has one.
    new: Option<String>,
}

impl Memory {
    fn recall(base: &Base, survey: &Survey) -> Self {
        let before = Noted { places: base.reminders.about(PLACES), held: base.reminders.about(HELD) };
        // A run that sees part of the tree cannot tell what is over.
        let now = if survey.scope.only.is_empty() { Noted::default() } else { before.clone() };
        Self { before, now }
    }

    fn meet(&mut self, places: BTreeSet<RelPath>) -> Batches {
        let mut batches = Batches::default();
        for place in places {
            let key = escape(place.bytes());
            let batch = self.before.places.get(&key).cloned().unwrap_or_else(|| {
                batches.new.get_or_insert_with(|| Digest::of(place.bytes()).to_string()).clone()
            });
            self.now.places.insert(key, batch.clone());
            batches.places.entry(batch).or_insert(place);
        }
        batches
    }

    /// The place that holds the deletion of `path`.
    fn holder<'a>(&mut self, path: &RelPath, batches: &'a Batches) -> Option<&'a RelPath> {
        let earlier = path.lineage().filter_map(|above| self.before.held.get(&escape(above.bytes())));
        let (batch, place) =
            earlier.chain(&batches.new).find_map(|batch| batches.places.get_key_value(batch))?;
        self.now.held.insert(escape(path.bytes()), batch.clone());
        Some(place)
    }
}

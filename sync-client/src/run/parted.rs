//! Finishing with a database that was only half set aside.
//!
//! No call renames a database and its logs at once, and either is of little use under another name
//! than the other. So a run notes these renames first, and the next one makes those that are left.

use super::base::Base;
use crate::peer::exchange::Failure;
use state::ledger::{Notes, escape, unescape};
use state::{Aside, Direction, Draft, Entry, Plan, RelPath, Side, Sides, unit};
use std::collections::{BTreeMap, BTreeSet};

/// The reminders: for the side and the old path of each part, how it looks and its new path.
const TOPIC: &str = "aside:";

fn database(path: &RelPath) -> RelPath {
    unit::database_of(path).unwrap_or(path.clone())
}

/// How the keys of `side` start. The roots of a pair can change places.
fn prefix(base: &Base, side: Side) -> String {
    format!("{side} {} ", base.remote_id)
}

/// What a rename leaves as it is.
fn look(entry: &Entry) -> Option<String> {
    entry.file().map(|file| format!("{}@{}", file.size, file.time.as_nanos()))
}

/// A noted rename.
struct Part {
    aside: Aside,
    look: String,
}

impl Part {
    fn parse(side: Side, from: &str, value: &str) -> Option<Self> {
        let path = |text| RelPath::parse(&unescape(text)?).ok();
        let (look, to) = value.split_once(' ')?;
        Some(Self { aside: Aside { side, from: path(from)?, to: path(to)? }, look: look.into() })
    }

    fn note(&self, base: &Base) -> (String, String) {
        let Self { aside: Aside { side, from, to }, look } = self;
        (prefix(base, *side) + &escape(from.bytes()), format!("{look} {}", escape(to.bytes())))
    }

    fn is_done(&self, tree: &Entry) -> bool {
        self.is_at(&self.aside.to, tree) && tree.at(&self.aside.from).is_none()
    }

    fn is_left(&self, tree: &Entry) -> bool {
        self.is_at(&self.aside.from, tree) && tree.at(&self.aside.to).is_none()
    }

    fn is_at(&self, path: &RelPath, tree: &Entry) -> bool {
        tree.at(path).and_then(look).is_some_and(|look| look == self.look)
    }
}

/// The parts of each noted database that is still as an interruption left it.
fn halfway(base: &Base, trees: &Sides<Entry>) -> Vec<Part> {
    let mut databases = BTreeMap::<_, Vec<Part>>::new();
    for side in Side::BOTH {
        let notes = base.reminders.about(&format!("{TOPIC}{}", prefix(base, side)));
        for part in notes.iter().filter_map(|(from, value)| Part::parse(side, from, value)) {
            databases.entry((side, database(&part.aside.from))).or_default().push(part);
        }
    }
    databases.retain(|(side, _), parts| {
        let done = parts.iter().filter(|part| part.is_done(&trees[*side])).count();
        let left = parts.iter().filter(|part| part.is_left(&trees[*side])).count();
        done > 0 && left > 0 && done + left == parts.len()
    });
    databases.into_values().flatten().collect()
}

/// The renames that an earlier run has left. `trees` become what they will be after them.
pub(super) fn finish(base: &Base, trees: &mut Sides<Entry>, direction: Direction) -> Vec<Aside> {
    let mut parts = halfway(base, trees);
    parts.retain(|part| direction.changes(part.aside.side) && part.is_left(&trees[part.aside.side]));
    for Part { aside: Aside { side, from, to }, .. } in &parts {
        let mut draft = Draft::new(trees[*side].clone());
        draft.set(to, trees[*side].at(from).map(|entry| entry.named(to.name())));
        draft.set(from, None);
        trees[*side] = draft.tree();
    }
    parts.into_iter().map(|part| part.aside).collect()
}

/// Notes the databases that `plan` sets aside together with a log.
pub(super) fn note(base: &mut Base, trees: &Sides<Entry>, plan: &Plan) {
    let logs = plan.asides.iter().filter_map(|aside| Some((aside.side, unit::database_of(&aside.from)?)));
    let databases: BTreeSet<_> = logs.collect();
    let asides = plan.asides.iter().filter(|aside| databases.contains(&(aside.side, database(&aside.from))));
    let parts = asides.filter_map(|aside| {
        Some(Part { aside: aside.clone(), look: look(trees[aside.side].at(&aside.from)?)? })
    });
    let notes: Notes = parts.chain(halfway(base, trees)).map(|part| part.note(base)).collect();
    base.reminders.set(TOPIC, notes);
}

/// The databases that take no further step, since a part has failed to get out of the way: the
/// winner must not land beside the loser's log, and half a loser must not travel.
pub(super) struct Stuck(BTreeSet<RelPath>);

impl Stuck {
    pub(super) fn after(plan: &Plan, failures: &[Failure]) -> Self {
        let failed: BTreeSet<_> = failures.iter().filter_map(|failure| failure.from.as_ref()).collect();
        let asides = plan.asides.iter().filter(|aside| failed.contains(&aside.from));
        Self(asides.flat_map(|aside| [database(&aside.from), database(&aside.to)]).collect())
    }

    pub(super) fn holds(&self, path: &RelPath) -> bool {
        !self.0.is_empty() && self.0.contains(&database(path))
    }
}

//! Holding back the steps that are safe only once others have succeeded.
//!
//! - The old copy of something that has moved stays until the new one exists.
//! - A repository gets its objects before the refs that name them, and loses nothing before both.
//! - The parts of a database come one after another, so that the replica can take them as one.

use super::decide::Decision;
use super::repositories::{Repositories, is_content, is_objects};
use crate::peer::exchange::Failure;
use state::text::fold_together;
use state::{Effect, Entry, RelPath, Side, Sides, Step, unit};
use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet};

/// The steps of one side that wait.
pub(super) struct Schedule {
    /// The old path of each move, and its new one.
    moves: BTreeMap<RelPath, RelPath>,
    repositories: Repositories,
    databases: BTreeSet<RelPath>,
    waiting: RefCell<Vec<Step>>,
    /// The paths of the waiting removals and new folders. Whatever needs them waits too.
    pending: RefCell<BTreeSet<RelPath>>,
}

fn database(path: &RelPath) -> RelPath {
    unit::database_of(path).unwrap_or(path.clone())
}

/// Where names fold, the old spelling has to go before the new one can be made.
fn changes_only_case(from: &RelPath, to: &RelPath) -> bool {
    from.parts()
        .zip(to.parts())
        .find(|(old, new)| old != new)
        .is_some_and(|(old, new)| fold_together(old, new))
}

impl Schedule {
    pub(super) fn new(decision: &Decision, side: Side, trees: &Sides<Entry>) -> Self {
        let moves = decision.found[side].moves.iter().filter(|(to, from)| !changes_only_case(from, to));
        let has = |path: &RelPath, suits: fn(&Entry) -> bool| {
            trees.0.iter().any(|tree| tree.at(path).is_some_and(suits))
        };
        let is_database = |path: &RelPath| {
            has(path, unit::may_be_database)
                && unit::database_parts(path)[1..].iter().any(|log| has(log, |log| log.file().is_some()))
        };
        let files = decision.plan.actions_of(side).filter(|action| {
            action.entry().file().is_some() && !matches!(action.effect, Effect::Adjust { .. })
        });
        Self {
            moves: moves.map(|(to, from)| (from.clone(), to.clone())).collect(),
            repositories: Repositories::new(&trees[side.other()]),
            databases: files.map(|action| database(&action.path())).filter(is_database).collect(),
            waiting: RefCell::default(),
            pending: RefCell::default(),
        }
    }

    /// The moves out of `path`, or of the whole of it.
    fn moves_from<'a>(&'a self, path: &'a RelPath) -> impl Iterator<Item = (&'a RelPath, &'a RelPath)> {
        self.moves.range(path..).take_while(|(from, _)| from.is_within(path))
    }

    /// Gives `step` back if it can be taken in its turn, and otherwise keeps it.
    pub(super) fn admit(&self, step: Step) -> Option<Step> {
        let (path, mut pending) = (step.path(), self.pending.borrow_mut());
        let repository = self.repositories.above(path);
        let (must_wait, is_needed) = match &step {
            Step::Adjust { .. } => (false, false),
            Step::Remove { .. } => (repository.is_some() || self.moves_from(path).next().is_some(), true),
            Step::Write { entry, replace, .. } | Step::Move { entry, replace, .. } => {
                let is_plain_folder = entry.is_folder() && !replace && matches!(step, Step::Write { .. });
                let names_objects =
                    repository.is_some_and(|repository| !is_objects(&repository, path)) && !is_plain_folder;
                let follows =
                    !pending.is_empty() && (pending.contains(path) || pending.contains(&path.parent()));
                (names_objects || follows, entry.is_folder())
            }
        };
        let is_part = !self.databases.is_empty()
            && self.databases.contains(&database(path))
            && !matches!(step, Step::Adjust { .. });
        if !must_wait && !is_part {
            return Some(step);
        }
        if is_needed {
            pending.insert(path.clone());
        }
        self.waiting.borrow_mut().push(step);
        None
    }

    pub(super) fn is_empty(&self) -> bool {
        self.waiting.borrow().is_empty()
    }

    /// The waiting steps that can be taken, now that the side holds `tree`.
    pub(super) fn release(&self, tree: &Entry, failures: &[Failure]) -> Vec<Step> {
        let waiting = self.waiting.take();
        let is_blocked = |step: &Step| {
            matches!(step, Step::Write { .. } | Step::Move { .. })
                && tree.at(step.path()).is_some_and(|old| old.is_folder())
        };
        let writes = waiting.iter().filter(|step| !matches!(step, Step::Remove { .. }) && !is_blocked(step));
        let mut keeps_all: BTreeSet<_> =
            writes.filter_map(|step| self.repositories.above(step.path())).collect();
        let mut lacks_objects = BTreeSet::new();
        for Failure { path, .. } in failures {
            let Some(repository) = self.repositories.above(path) else { continue };
            keeps_all.extend(is_content(&repository, path).then(|| repository.clone()));
            lacks_objects.extend(is_objects(&repository, path).then_some(repository));
        }
        let is_ready = |step: &Step| {
            let repository = self.repositories.above(step.path());
            match step {
                Step::Remove { path } => {
                    repository.is_none_or(|repository| !keeps_all.contains(&repository))
                        && self.moves_from(path).all(|(from, to)| has_arrived(tree, from, to))
                }
                _ => {
                    !is_blocked(step)
                        && repository.is_none_or(|repository| !lacks_objects.contains(&repository))
                }
            }
        };
        let (mut ready, rest): (Vec<_>, Vec<_>) = waiting.iter().cloned().partition(is_ready);
        self.waiting.replace(rest);
        ready.sort_by_cached_key(|step| {
            Some(database(step.path())).filter(|path| self.databases.contains(path))
        });
        ready
    }

    /// Gives up on what still waits. On a full disk, deletions have to work all the same, so a
    /// folder then loses all but the old copies. Gives those steps, and a path that was given up.
    pub(super) fn give_up(&self, tree: &Entry, is_full: bool) -> (Vec<Step>, Option<RelPath>) {
        let (waiting, mut steps) = (self.waiting.take(), Vec::new());
        for step in waiting.iter().filter(|_| is_full) {
            if let Step::Remove { path } = step
                && self.repositories.above(path).is_none()
            {
                self.remove_around_old_copies(tree, path, &mut steps);
            }
        }
        (steps, waiting.first().map(|step| step.path().clone()))
    }

    fn remove_around_old_copies(&self, tree: &Entry, path: &RelPath, steps: &mut Vec<Step>) {
        match self.moves_from(path).find(|(from, to)| !has_arrived(tree, from, to)) {
            None => steps.push(Step::Remove { path: path.clone() }),
            Some((from, _)) if from == path => {}
            Some(_) => {
                for child in tree.at(path).map_or(&[][..], |folder| folder.children()) {
                    self.remove_around_old_copies(tree, &path.join(&child.name), steps);
                }
            }
        }
    }
}

/// Whether `to` holds all that is still at `from`.
fn has_arrived(tree: &Entry, from: &RelPath, to: &RelPath) -> bool {
    let Some(old) = tree.at(from) else { return true };
    state::walk(to.clone(), old).all(|(path, old)| {
        tree.at(&path).is_some_and(|new| new.same_content(&old) || (new.is_folder() && old.is_folder()))
    })
}

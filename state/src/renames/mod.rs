//! Following renames, before the reconciler looks at the trees.
//!
//! The reconciler knows only paths, so to it a rename is a deletion and a new file. That is right as
//! long as the other side has left the old name alone. Where it has not, what it changed there is
//! moved to the new name first, and the base with it. The reconciler then sees an ordinary change.

mod dispute;
mod follow;
mod shift;
mod traces;
mod twins;

pub use dispute::Dispute;
pub(crate) use shift::insert;
pub use shift::{Shift, Shifted, shifted};
pub use twins::with_twin_copies;

use crate::unit::is_in_unit;
use crate::{Direction, Draft, Entry, RelPath, Settings, Side, Sides, Step, align};

/// One side's renames can bring the other's within reach. They are looked at so many times at most.
const PASSES: usize = 8;

/// What the trees do not tell.
pub trait Surroundings {
    /// Whether `side` can be told to rename.
    fn can_move(&self, side: Side) -> bool;
    /// Whether `side` can be changed at all.
    fn can_write(&self, _side: Side) -> bool {
        true
    }
    /// Whether a rule or a limit of the run would keep `path` out of it.
    fn leaves_out(&self, path: &RelPath, is_folder: bool) -> bool;
    /// Whether a run that left no record was about to change `path`, so that what is there may be no edit of the base.
    fn may_have_delivered(&self, _path: &RelPath) -> bool {
        false
    }
    /// Whether `side` may have had the other's deletions through a third replica, and used such a name again.
    fn may_know_deletions(&self, _side: Side) -> bool {
        false
    }
    /// The renamed folders that the last run began to follow.
    fn begun(&self) -> &[Shift];
    /// The disputes that earlier runs found, sorted. The base forgets a name that neither side has.
    fn disputed(&self) -> &[Dispute];
}

/// What comes before a plan.
#[derive(Debug, Default)]
#[non_exhaustive]
pub struct Renames {
    /// The moves, and the new folders that they go into. A moved folder has its children, which a
    /// replica is not to be sent.
    pub steps: Sides<Vec<Step>>,
    /// What becomes of the base once those are taken.
    pub shifts: Vec<Shift>,
    /// What the two sides have renamed differently.
    pub disputes: Vec<Dispute>,
}

impl Renames {
    /// Finds the renames that meet a change. `base` and `trees` become what the reconciler is to see.
    pub fn follow(
        base: &mut Entry,
        trees: &mut Sides<Entry>,
        settings: &Settings<'_>,
        surroundings: &dyn Surroundings,
    ) -> Self {
        let mut work = Work { base, trees, settings, surroundings, found: Self::default() };
        if matches!(settings.direction, Direction::Mirror(_)) {
            return work.found;
        }
        for _ in 0..PASSES {
            if work.contested().is_empty() && surroundings.disputed().is_empty() {
                break;
            }
            let before = work.found.extent();
            Side::BOTH.into_iter().for_each(|mover| work.follow(mover));
            // A rename inside a folder that the other side renamed is no dispute, so these come last.
            if work.found.extent() == before {
                work.settle_disputes();
            }
            if work.found.extent() == before {
                break;
            }
        }
        work.found
    }

    /// Whether a side has to take a step.
    pub fn has_steps(&self) -> bool {
        !self.steps.0.iter().all(Vec::is_empty)
    }

    /// `trees` after the steps.
    pub fn applied_to(&self, trees: &Sides<Entry>) -> Sides<Entry> {
        Sides(Side::BOTH.map(|side| {
            let mut draft = Draft::new(trees[side].clone());
            self.steps[side].iter().for_each(|step| step.record(&mut draft));
            draft.tree()
        }))
    }

    /// Where `side` has, before the steps, what will be at `path` after them.
    pub fn origin(&self, side: Side, path: &RelPath) -> RelPath {
        self.steps[side].iter().rev().fold(path.clone(), |path, step| match (step, path.below(step.path())) {
            (Step::Move { from, .. }, Some(rest)) => from.join(rest),
            _ => path,
        })
    }

    fn extent(&self) -> usize {
        self.steps.0.iter().map(Vec::len).sum::<usize>() + self.shifts.len()
    }
}

struct Work<'a> {
    base: &'a mut Entry,
    trees: &'a mut Sides<Entry>,
    settings: &'a Settings<'a>,
    surroundings: &'a dyn Surroundings,
    found: Renames,
}

impl Work<'_> {
    /// The topmost paths of the base that one side lacks, and that the other has not left as they were.
    fn contested(&self) -> Vec<RelPath> {
        fn visit(folder: &RelPath, base: &Entry, [local, remote]: [&Entry; 2], found: &mut Vec<RelPath>) {
            for (name, [old, local, remote]) in align([Some(base), Some(local), Some(remote)]) {
                let is_quiet = |old: &Entry, now: &Entry| now.skip().is_some() || now.same(old);
                let Some(old) =
                    old.filter(|old| ![local, remote].into_iter().flatten().any(|now| is_quiet(old, now)))
                else {
                    continue;
                };
                match local.zip(remote) {
                    None => found.push(folder.join(name)),
                    Some((local, remote)) if local.is_folder() && remote.is_folder() => {
                        visit(&folder.join(name), old, [local, remote], found);
                    }
                    Some(_) => {}
                }
            }
        }
        let mut found = Vec::new();
        let is_unchanged =
            |tree: &Entry| tree.digest().is_some_and(|digest| self.base.digest() == Some(digest));
        if !self.base.children().is_empty() && !self.trees.0.iter().any(is_unchanged) {
            visit(&RelPath::default(), self.base, self.trees.0.each_ref(), &mut found);
        }
        found
    }

    fn may_move(&self, side: Side) -> bool {
        self.settings.direction.changes(side) && self.surroundings.can_move(side)
    }

    /// Whether `path` has a meaning where it is, which a new place would change.
    fn is_bound(&self, path: &RelPath) -> bool {
        let trees = [&*self.base, &self.trees[Side::Local], &self.trees[Side::Remote]];
        is_in_unit(path, trees, self.settings.atomic)
    }

    /// Notes `shifts`, whose steps the trees show already.
    fn shift(&mut self, shifts: Vec<Shift>) {
        *self.base = shifted(self.base, self.trees, &shifts, self.surroundings.disputed());
        self.found.shifts.extend(shifts);
    }
}

/// Whether `tree` is known to have nothing at `path`, nor anything but folders on the way there.
pub(crate) fn is_vacant(tree: &Entry, path: &RelPath) -> bool {
    let mut entry = tree;
    for name in path.parts() {
        match entry.child(name) {
            None => return entry.is_folder(),
            Some(child) => entry = child,
        }
    }
    false
}

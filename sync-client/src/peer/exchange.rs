//! One stretch of steps on both sides, whatever the protocol, and where its outcomes go.

use super::wishes::Wishes;
use crate::event::progress::Progress;
use replica::{Overlap, Piece, View};
use state::properties::Wish;
use state::{Draft, Entry, Origin, Problem, RelPath, Side, Sides, Step};
use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

/// The steps that one side has still to take.
pub(crate) struct Steps<'a>(std::iter::Peekable<Box<dyn Iterator<Item = Step> + 'a>>);

impl<'a> Steps<'a> {
    pub(crate) fn new(steps: impl Iterator<Item = Step> + 'a) -> Self {
        Self((Box::new(steps) as Box<dyn Iterator<Item = Step>>).peekable())
    }

    pub(crate) fn none() -> Self {
        Self::new(std::iter::empty())
    }

    pub(crate) fn is_empty(&mut self) -> bool {
        self.0.peek().is_none()
    }
}

/// A step that did not succeed. The root stands for trouble with the run as a whole.
pub(crate) struct Failure {
    pub side: Side,
    pub path: RelPath,
    pub problem: Problem,
    /// The old path of a move.
    pub from: Option<RelPath>,
    /// Whether the step relied on content that was not sent, which sending may mend.
    pub reused: bool,
}

impl Failure {
    pub(crate) fn of(side: Side, step: &Step, problem: Problem) -> Self {
        let from = if let Step::Move { from, .. } = step { Some(from.clone()) } else { None };
        let reused =
            from.is_some() || matches!(step, Step::Write { origin: Origin::Own(_) | Origin::Sibling, .. });
        Self { side, path: step.path().clone(), problem, from, reused }
    }

    pub(crate) fn at(side: Side, path: RelPath, problem: Problem) -> Self {
        Self { side, path, problem, from: None, reused: false }
    }
}

/// What the steps of a run have done so far.
pub(crate) struct Outcome {
    /// The remote tree with the steps that succeeded. The local view keeps its own.
    pub remote: Draft,
    pub failures: Vec<Failure>,
    /// Whether a step has succeeded since the base was last recorded.
    pub has_unrecorded: bool,
    pub wishes: Wishes,
}

impl Outcome {
    pub(crate) fn new(remote: &Entry, failures: Vec<Failure>) -> Self {
        Self {
            remote: Draft::new(remote.clone()),
            failures,
            has_unrecorded: false,
            wishes: Wishes::default(),
        }
    }
}

/// What the receiver of a file has of it already.
pub(crate) struct Patch {
    /// The receiver's file that has it.
    pub model: RelPath,
    pub overlaps: Vec<Overlap>,
}

/// For each side, by the path that is written.
pub(crate) type Patches = Sides<BTreeMap<RelPath, Patch>>;

/// How the steps of a stretch are to be taken.
#[derive(Clone, Copy)]
pub(crate) struct Stretch<'a> {
    /// The id under which the histories keep what they take.
    pub run: &'a str,
    /// After so long no new step is begun.
    pub span: Duration,
    /// Send whole files, whatever the receiver has.
    pub whole_files: bool,
    pub patches: Option<&'a Patches>,
}

impl<'a> Stretch<'a> {
    /// One that takes all its steps, however long that is.
    pub(crate) fn unbroken(run: &'a str) -> Self {
        Self { run, span: Duration::MAX / 2, whole_files: false, patches: None }
    }
}

pub(crate) struct Exchange<'a> {
    pub(super) stretch: Stretch<'a>,
    deadline: Duration,
    /// The remote tree when the stretch began.
    pub(super) remote_tree: Entry,
    pub(super) outcome: RefCell<&'a mut Outcome>,
    progress: &'a Progress,
    /// The transfers that their sender gave up, so that the right side is named.
    aborted: RefCell<BTreeSet<RelPath>>,
}

impl<'a> Exchange<'a> {
    pub(crate) fn new(stretch: Stretch<'a>, outcome: &'a mut Outcome, progress: &'a Progress) -> Self {
        let (deadline, remote_tree) = (turn::now() + stretch.span, outcome.remote.tree());
        Self {
            stretch,
            deadline,
            remote_tree,
            outcome: outcome.into(),
            progress,
            aborted: RefCell::default(),
        }
    }

    pub(super) fn next(&self, steps: &mut Steps<'_>) -> Option<Step> {
        if turn::stopping() || turn::now() > self.deadline { None } else { steps.0.next() }
    }

    /// The properties that go with `step`.
    pub(super) fn wish(&self, side: Side, step: &Step) -> Option<Wish> {
        self.outcome.borrow().wishes.of(side, step)
    }

    pub(super) fn patch(&self, side: Side, step: &Step) -> Option<&'a Patch> {
        step.transfer().and(self.stretch.patches)?[side].get(step.path())
    }

    pub(super) fn conclude(&self, side: Side, step: &Step, result: Result<(), Problem>) {
        let mut outcome = self.outcome.borrow_mut();
        outcome.has_unrecorded |= result.is_ok();
        outcome.wishes.conclude(side, step, result.is_ok());
        match result {
            Ok(()) if side == Side::Remote => step.record(&mut outcome.remote),
            Ok(()) => {}
            Err(problem) => {
                let culprit = if self.aborted.borrow_mut().remove(step.path()) { side.other() } else { side };
                let mut failure = Failure::of(culprit, step, problem);
                failure.reused |= self.patch(side, step).is_some();
                outcome.failures.push(failure);
            }
        }
    }

    /// Counts a piece for `path`, and tells `file` its fingerprint when that comes.
    pub(super) fn observe(&self, path: &RelPath, piece: &Piece<'_>, file: Option<&state::File>) {
        self.progress.advance(piece.is_last().into(), piece.length());
        match (piece, file) {
            (Piece::End(fingerprint), Some(file)) => _ = file.learn(*fingerprint),
            (Piece::Abort(_), _) => _ = self.aborted.borrow_mut().insert(path.clone()),
            _ => {}
        }
    }

    pub(super) fn conclude_local(&self, local: &mut View) {
        local
            .granted()
            .into_iter()
            .for_each(|granted| self.outcome.borrow_mut().wishes.hear(Side::Local, granted));
        local.outcomes().into_iter().for_each(|(step, result)| self.conclude(Side::Local, &step, result));
    }
}

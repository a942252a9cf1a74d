//! The second half of a run: taking the steps, and recording those that succeeded.

use crate::pair::{Decision, Pair};
use crate::remote::{Exchange, Steps};
use state::{Cause, Draft, Entry, Origin, Problem, RelPath, Side, Sides, Step, agree};
use std::cell::RefCell;
use std::time::Duration;

/// A long run records its progress this often, so that a kill loses little of it.
const CHECKPOINT: Duration = Duration::from_secs(15);
/// Smaller files are streamed even where they could be reflinked.
const WORTH_REFLINKING: u64 = 64 * 1024;

/// In a run of at most so many files, those up to this size are read before they are sent.
const READ_AHEAD: (u64, u64) = (256, 1 << 20);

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

impl Pair<'_> {
    /// Carries out the plan as run number `run`. Gives the trees afterwards.
    pub(crate) async fn apply(
        &mut self,
        decision: &Decision,
        trees: Sides<Entry>,
        run: u64,
    ) -> Result<(Sides<Entry>, Vec<Failure>), Problem> {
        let Decision { plan, reuse } = decision;
        let (mut remote, mut failures) = (Draft::new(trees[Side::Remote].clone()), self.forbidden(decision));
        // New steps could spoil the marks by which an earlier run's deliveries were just recognized.
        if self.base.has_advanced() && !plan.actions.is_empty() {
            self.record(&mut remote, None, &mut failures, false).await?;
        }
        let reflinks = Sides(self.reflinks.0.map(|reflinks| reflinks && !self.remote.plain));
        let (files, bytes) = self.read_ahead(decision, &trees, reflinks).await?;
        self.note_intent(decision, &trees);
        self.ui.progress.begin("copying", files, bytes);

        let asides = |side: Side| {
            let moves = plan.asides.iter().filter(move |aside| aside.side == side).filter_map(|aside| {
                let entry = trees[aside.side].at(&aside.from)?.with_children(Vec::new());
                Some(Step::Move { from: aside.from.clone(), path: aside.to.clone(), entry, replace: false })
            });
            Steps::new(moves.collect::<Vec<_>>().into_iter())
        };
        let writes = |side: Side| {
            Steps::new(
                reuse[side]
                    .steps(plan, side)
                    .map(move |step| if reflinks[side] { reflinked(step) } else { step }),
            )
        };
        // Last, since a change of mode would disturb the reading of the same file for the other side.
        let adjustments = |side: Side| Steps::new(plan.adjustments(side));
        let stages = [Side::BOTH.map(asides), Side::BOTH.map(writes), Side::BOTH.map(adjustments)];
        drop(trees);
        let changed = plan.actions.iter().any(|action| !action.is_silent()).then_some(run);
        for steps in stages {
            let mut steps = Sides(steps);
            while self
                .exchange(&mut steps, &mut remote, &mut failures, &self.base.run_id(run), CHECKPOINT)
                .await?
                && !turn::stopping()
            {
                self.record(&mut remote, changed, &mut failures, false).await?;
            }
        }
        if turn::stopping() {
            failures.retain(|failure| failure.problem.cause != Cause::Stopped);
            failures.push(Failure::at(Side::Local, RelPath::default(), Problem::stopped()));
        }
        self.record(&mut remote, changed, &mut failures, true).await?;
        self.ended().await?;
        Ok((Sides([self.local.tree(), remote.tree()]), failures))
    }

    /// Has the files read whose fingerprints are needed before they travel: a reflink is checked
    /// against one, and so is a note of intent. Gives how many files and bytes will travel.
    async fn read_ahead(
        &mut self,
        Decision { plan, reuse }: &Decision,
        trees: &Sides<Entry>,
        reflinks: Sides<bool>,
    ) -> Result<(u64, u64), Problem> {
        let (mut unread, mut small) = (Sides::<Vec<RelPath>>::default(), Vec::new());
        let (mut files, mut bytes) = (0, 0u64);
        for side in Side::BOTH {
            for step in reuse[side].steps(plan, side) {
                let Some((file, source)) = step.transfer() else { continue };
                (files, bytes) = (files + 1, bytes.saturating_add(file.size));
                if file.fingerprint.get().is_some() {
                    continue;
                }
                if reflinks[side] && file.size >= WORTH_REFLINKING {
                    unread[side.other()].push(source.path.clone());
                } else if files <= READ_AHEAD.0 && file.size <= READ_AHEAD.1 {
                    small.push((side.other(), source.path.clone(), step.clone()));
                }
            }
        }
        small.retain(|_| files <= READ_AHEAD.0 && self.base.is_trusted() && !self.remote.is_version1());
        small.iter().for_each(|(side, path, _)| unread[*side].push(path.clone()));
        self.fingerprint(trees, unread).await?;
        for (side, path, step) in &small {
            let read = trees[*side].at(path).and_then(|entry| entry.file()?.fingerprint.get());
            if let Some(((file, _), fingerprint)) = step.transfer().zip(read) {
                file.learn(*fingerprint);
            }
        }
        Ok((files, bytes))
    }

    /// What is known to fail before it is tried: a read-only client's changes, and unusable names.
    pub(crate) fn forbidden(&self, decision: &Decision) -> Vec<Failure> {
        let actions = decision
            .plan
            .actions_of(Side::Remote)
            .filter(|action| !self.remote.writable && !action.is_silent());
        let refusal = Problem::refused("this client has read-only access; --direction pull does not try");
        let bad_names = self
            .remote
            .bad_names()
            .iter()
            .map(|problem| Failure::at(Side::Remote, RelPath::default(), problem.clone()));
        actions
            .map(|action| Failure::at(Side::Remote, action.path(), refusal.clone()))
            .chain(bad_names)
            .collect()
    }

    /// Takes steps on both sides for about `span`, and waits for their outcomes. True if some remain.
    pub(crate) async fn exchange(
        &mut self,
        steps: &mut Sides<Steps<'_>>,
        remote: &mut Draft,
        failures: &mut Vec<Failure>,
        run: &str,
        span: Duration,
    ) -> Result<bool, Problem> {
        if !self.remote.writable {
            steps[Side::Remote] = Steps::new(std::iter::empty());
        }
        if steps.0.iter_mut().all(Steps::is_empty) || turn::stopping() {
            return Ok(false);
        }
        if !steps[Side::Local].is_empty() {
            self.local.begin_changes(run)?;
        }
        let exchange = Exchange {
            run,
            deadline: turn::now() + span,
            remote_tree: remote.tree(),
            remote: RefCell::new(remote),
            failures: RefCell::new(failures),
            progress: &self.ui.progress,
            succeeded: &self.unrecorded,
        };
        let exchanged = self.remote.exchange(&exchange, &mut self.local, steps).await;
        if exchanged.is_err() {
            // What arrived whole need not be fetched again.
            let _ = self.local.save(None).await;
            self.local.abort();
        }
        exchanged.map(|()| !steps.0.iter_mut().all(Steps::is_empty))
    }

    /// Makes both sides durable, and only then the base. If either cannot, the old base stands.
    pub(crate) async fn record(
        &mut self,
        remote: &mut Draft,
        changed: Option<u64>,
        failures: &mut Vec<Failure>,
        last: bool,
    ) -> Result<(), Problem> {
        let base = agree(&self.base.tree, &Sides([self.local.tree(), remote.tree()]));
        // A mirror changes a tree and not the base, and still has to use up its run's number.
        let changed = changed.filter(|_| self.unrecorded.take());
        let generation = self.base.generation_for(&base, changed.is_some());
        self.remote.record(generation).await?;
        if last {
            self.remote.end().await?;
        }
        turn::pause().await;
        let saved = Sides([
            self.local.save(generation.map(|generation| (&*self.remote.id, generation))).await,
            self.remote.recorded().await?,
        ]);
        let failed = Side::BOTH.into_iter().find_map(|side| Some((side, saved[side].clone().err()?)));
        let failed =
            failed.or_else(|| Some((Side::Local, self.base.save(base, generation?, changed).err()?)));
        if generation.is_some() && failed.is_none() {
            self.save_intent(self.undecided.clone());
        }
        self.settled |= failed.is_none();
        failures.extend(
            failed.filter(|_| last).map(|(side, problem)| Failure::at(side, RelPath::default(), problem)),
        );
        Ok(())
    }
}

fn reflinked(mut step: Step) -> Step {
    let suits = step
        .transfer()
        .is_some_and(|(file, _)| file.size >= WORTH_REFLINKING && file.fingerprint.get().is_some());
    if let (true, Step::Write { origin, .. }) = (suits, &mut step) {
        *origin = Origin::Sibling;
    }
    step
}

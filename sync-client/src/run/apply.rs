//! The fourth stage of a run: taking the steps of a plan on both sides.

use super::base::Base;
use super::decide::Decision;
use super::ends::Ends;
use super::intent;
use super::parted::{self, Stuck};
use super::prelude;
use super::properties;
use super::record::checkpoint;
use super::schedule::Schedule;
use super::shortcuts::Shortcuts;
use super::survey::Survey;
use crate::peer::exchange::{Failure, Outcome, Steps, Stretch};
use state::{Action, Cause, Draft, Effect, Entry, Origin, Plan, Problem, RelPath, Reuse, Side, Sides, Step};
use std::time::Duration;

/// A long run records its progress this often, so that a kill loses little of it.
const CHECKPOINT: Duration = Duration::from_secs(15);
/// Smaller files are streamed even where they could be reflinked.
const WORTH_REFLINKING: u64 = 64 * 1024;
/// In a run of at most so many files, those up to this size are read before they are sent.
const READ_AHEAD: (u64, u64) = (256, 1 << 20);

/// Carries out `decision` as run `number`. Gives what has been done since the last checkpoint.
pub(super) async fn apply(
    ends: &mut Ends<'_>,
    base: &mut Base,
    mut survey: Survey,
    decision: &Decision,
    number: u64,
) -> Result<Outcome, Problem> {
    let mut outcome = Outcome::new(&survey.trees[Side::Remote], forbidden(ends, decision));
    outcome.wishes = decision.properties.wishes();
    properties::forget_touched(ends, base, decision.ground().touched());
    properties::note_new_owners(base, &decision.properties);

    // New steps could spoil the marks by which an earlier run's deliveries were just recognized.
    if base.has_advanced() && (!decision.plan.actions.is_empty() || decision.changes_something()) {
        checkpoint(ends, base, &mut outcome, None).await?;
    }
    if !prelude::take(ends, base, &mut survey, decision, &mut outcome, number).await? {
        return Ok(concluded(outcome));
    }
    // The steps are made as they are needed, so that a huge plan costs no memory. The first are
    // looked at beforehand.
    let mut steps = Sides(Side::BOTH.map(|side| decision.reuse(side).steps(&decision.plan, side)));
    let first = Sides(steps.0.each_mut().map(|steps| steps.take(intent::MAX_STEPS).collect::<Vec<_>>()));
    let reflinks = Sides(survey.reflinks.0.map(|reflinks| reflinks && !decision.whole_files));
    let (files, bytes) = transfers(decision, &survey.trees);
    let is_small = files <= READ_AHEAD.0 && base.is_trusted() && ends.remote.abilities().exact;
    read_ahead(ends, &survey.trees, decision, is_small.then_some(&first), reflinks).await?;
    intent::note(ends, base, &survey, &decision.plan, &first, number).await?;
    parted::note(base, &survey.trees, &decision.plan);

    let schedules = Sides(Side::BOTH.map(|side| Schedule::new(decision, side, &survey.trees)));
    let asides = Sides(Side::BOTH.map(|side| asides(&decision.plan, side, &survey.trees[side])));
    drop(survey);

    let id = base.run_id(number);
    let stretch = Stretch { run: &id, span: CHECKPOINT, whole_files: decision.whole_files, patches: None };
    let mut worker =
        Worker { ends, base, outcome, stretch, changed: decision.changes_something().then_some(number) };
    worker.take_together(asides).await?;
    worker.forget_vacated(&decision.plan);
    let shortcuts = &Shortcuts::find(worker.ends, decision, &mut worker.outcome).await?;
    let mut worker = Worker { stretch: Stretch { patches: Some(&shortcuts.patches), ..stretch }, ..worker };
    shortcuts.hold(worker.ends, true).await?;
    worker.ends.ui.progress.begin("copying", files, bytes);
    let stuck = &Stuck::after(&decision.plan, &worker.outcome.failures);
    let (Sides([first_local, first_remote]), Sides([local, remote])) = (first, steps);
    let main = [(Side::Local, first_local, local), (Side::Remote, first_remote, remote)].map(
        |(side, first, rest)| {
            let (schedule, steps) =
                (&schedules[side], shortcuts.in_order(decision, side, first.into_iter().chain(rest)));
            Steps::new(
                steps
                    .filter(|step| !stuck.holds(step.path()))
                    .filter_map(|step| schedule.admit(step))
                    .filter_map(move |step| shortcuts.twins[side].admit(step))
                    .map(move |step| if reflinks[side] { reflinked(step) } else { step }),
            )
        },
    );
    worker.take(Sides(main)).await?;
    worker
        .take(Sides(shortcuts.twins.0.each_ref().map(|twins| Steps::new(twins.copies().into_iter()))))
        .await?;
    worker.take_waiting(&schedules).await?;
    shortcuts.hold(worker.ends, false).await?;
    // Last, since a change of mode would disturb the reading of the same file for the other side.
    worker.take(Sides(Side::BOTH.map(|side| Steps::new(decision.plan.adjustments(side))))).await?;

    let steps = decision.properties.steps(worker.ends, &mut worker.outcome);
    worker.take(Sides(steps.0.map(|steps| Steps::new(steps.into_iter())))).await?;

    Ok(concluded(worker.outcome))
}

/// Says once, and not for each step, that the run was stopped.
fn concluded(mut outcome: Outcome) -> Outcome {
    if turn::stopping() {
        outcome.failures.retain(|failure| failure.problem.cause != Cause::Stopped);
        outcome.failures.push(Failure::at(Side::Local, RelPath::default(), Problem::stopped()));
    }
    outcome
}

/// Takes steps, with a checkpoint now and then.
struct Worker<'a, 'b> {
    ends: &'a mut Ends<'b>,
    base: &'a mut Base,
    outcome: Outcome,
    stretch: Stretch<'a>,
    /// The number of the run, if it changes a tree.
    changed: Option<u64>,
}

impl Worker<'_, '_> {
    async fn take(&mut self, mut steps: Sides<Steps<'_>>) -> Result<(), Problem> {
        while self.ends.exchange(&mut steps, &mut self.outcome, self.stretch).await? && !turn::stopping() {
            checkpoint(self.ends, self.base, &mut self.outcome, self.changed).await?;
        }
        Ok(())
    }

    /// No checkpoint comes between these, since it could part a database from its log.
    async fn take_together(&mut self, steps: Sides<Vec<Step>>) -> Result<(), Problem> {
        let stretch = Stretch { span: Stretch::unbroken(self.stretch.run).span, ..self.stretch };
        let mut steps = Sides(steps.0.map(|steps| Steps::new(steps.into_iter())));
        self.ends.exchange(&mut steps, &mut self.outcome, stretch).await.map(drop)
    }

    /// The name that a loser has left must not pass for deleted if the winner fails to arrive.
    fn forget_vacated(&mut self, plan: &Plan) {
        let trees = Sides([self.ends.local.tree(), self.outcome.remote.tree()]);
        let mut base = Draft::new(self.base.tree.clone());
        for aside in plan.asides.iter().filter(|aside| trees[aside.side].at(&aside.from).is_none()) {
            base.set(&aside.from, None);
        }
        self.base.advance(base.tree());
    }

    /// Takes the steps that have waited for others, in as many waves as that needs.
    async fn take_waiting(&mut self, schedules: &Sides<Schedule>) -> Result<(), Problem> {
        while !schedules.0.iter().all(Schedule::is_empty) && !turn::stopping() {
            let trees = Sides([self.ends.local.tree(), self.outcome.remote.tree()]);
            let mut steps =
                Sides(Side::BOTH.map(|side| schedules[side].release(&trees[side], &self.outcome.failures)));
            if steps.0.iter().all(Vec::is_empty) {
                steps = Sides(Side::BOTH.map(|side| self.give_up(side, &schedules[side], &trees[side])));
            }
            self.take_together(steps).await?;
        }
        Ok(())
    }

    fn give_up(&mut self, side: Side, schedule: &Schedule, tree: &Entry) -> Vec<Step> {
        let failures = &mut self.outcome.failures;
        let (steps, given_up) = schedule.give_up(
            tree,
            failures.iter().any(|failure| failure.side == side && failure.problem.cause == Cause::Full),
        );
        // Usually the step that it waited for has failed, and says why.
        if let Some(path) = given_up.filter(|_| failures.is_empty()) {
            failures.push(Failure::at(side, path, Problem::changed()));
        }
        steps
    }
}

/// What is known to fail before it is tried: a read-only client's changes, and unusable names.
pub(super) fn forbidden(ends: &Ends<'_>, decision: &Decision) -> Vec<Failure> {
    let mut failures = Vec::new();
    if !ends.remote.abilities().writes {
        let refusal = Problem::refused("this client has read-only access");
        let actions = decision.plan.actions_of(Side::Remote).filter(|action| !action.is_silent());
        failures.extend(actions.map(|action| Failure::at(Side::Remote, action.path(), refusal.clone())));
        let adjusted = decision.properties.adjusted().filter(|(side, _)| *side == Side::Remote);
        failures.extend(adjusted.map(|(side, path)| Failure::at(side, path.clone(), refusal.clone())));
        if !failures.is_empty() {
            ends.ui.remark("to fetch changes without trying to send any, run with `--direction pull`");
        }
    }
    for problem in ends.remote.unusable_names() {
        failures.push(Failure::at(Side::Remote, RelPath::default(), problem.clone()));
    }
    failures
}

fn asides(plan: &Plan, side: Side, tree: &Entry) -> Vec<Step> {
    let moves = plan.asides.iter().filter(|aside| aside.side == side).filter_map(|aside| {
        let entry = tree.at(&aside.from)?.with_children(Vec::new());
        Some(Step::Move { from: aside.from.clone(), path: aside.to.clone(), entry, replace: false })
    });
    moves.collect()
}

/// What the plan writes on `side`, by the top of each new file or folder.
fn writes(decision: &Decision, side: Side) -> impl Iterator<Item = &Action> {
    decision.plan.actions_of(side).filter(|action| matches!(action.effect, Effect::Write { .. }))
}

/// How many files and bytes will travel.
fn transfers(decision: &Decision, trees: &Sides<Entry>) -> (u64, u64) {
    fn files_in(entry: &Entry) -> u64 {
        u64::from(entry.file().is_some()) + entry.children().iter().map(files_in).sum::<u64>()
    }
    let sum = |entries: &mut dyn Iterator<Item = &Entry>| {
        entries.fold((0, 0u64), |(files, bytes), entry| {
            (files + files_in(entry), bytes.saturating_add(entry.totals().bytes))
        })
    };
    let written = sum(&mut Side::BOTH.into_iter().flat_map(|side| writes(decision, side)).map(Action::entry));
    let reused = sum(&mut Side::BOTH.into_iter().flat_map(|side| {
        let Reuse { moves, copies, .. } = decision.reuse(side);
        moves.values().chain(copies.values()).filter_map(move |from| trees[side].at(from))
    }));
    (written.0.saturating_sub(reused.0), written.1.saturating_sub(reused.1))
}

/// Has the files read whose fingerprints are needed before they travel: a reflink is checked
/// against one, and so is the note of intent for the steps of a `small` run.
async fn read_ahead(
    ends: &mut Ends<'_>,
    trees: &Sides<Entry>,
    decision: &Decision,
    small: Option<&Sides<Vec<Step>>>,
    reflinks: Sides<bool>,
) -> Result<(), Problem> {
    let is_unread = |file: &state::File| file.fingerprint.get().is_none();
    let (mut unread, mut copies) = (Sides::<Vec<RelPath>>::default(), Vec::new());
    for side in Side::BOTH {
        for action in writes(decision, side).filter(|_| reflinks[side]) {
            let suits = |(_, entry): &(RelPath, Entry)| {
                entry.file().is_some_and(|file| is_unread(file) && file.size >= WORTH_REFLINKING)
            };
            unread[side.other()]
                .extend(state::walk(action.path(), action.entry()).filter(suits).map(|(path, _)| path));
        }
        for (file, source) in small.iter().flat_map(|steps| &steps[side]).filter_map(Step::transfer) {
            if is_unread(file) && file.size <= READ_AHEAD.1 {
                unread[side.other()].push(source.path.clone());
                copies.push((file, trees[side.other()].at(&source.path)));
            }
        }
    }
    ends.fingerprint(trees, unread).await?;
    // A step that also changes a mode has an entry of its own.
    for (file, original) in copies {
        if let Some(fingerprint) = original.and_then(|entry| entry.file()?.fingerprint.get()) {
            file.learn(*fingerprint);
        }
    }
    Ok(())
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

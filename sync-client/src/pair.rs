//! A run from end to end: scan, reconcile, apply, record.

use crate::base::{Base, Hold};
use crate::guard::Shrinking;
use crate::remote::Remote;
use crate::survey::Survey;
use crate::ui::{Phase, Summary, Ui};
use crate::{Job, apply::Failure};
use link::Channel;
use replica::{Replica, Scope, Store, View, Wake};

use state::ledger::Notes;
use state::{
    Action, Cause, Direction, Effect, Entry, Plan, Policy, Problem, RelPath, Reuse, RuleSource, Side, Sides,
};
use std::cell::Cell;
use std::collections::BTreeMap;
use std::rc::Rc;
use std::time::Duration;

/// A run looks again at paths that changed under it, in at most this many rounds.
const ROUNDS: usize = 3;
/// In a watch, runs this close together that only delete are one run in the history.
const SAME_RUN: Duration = Duration::from_secs(3);

/// A local replica and a connection to a remote one.
pub struct Pair<'a> {
    pub(crate) job: &'a Job,
    pub(crate) ui: &'a Ui,
    pub(crate) home: Store,
    pub(crate) local: View,
    pub(crate) remote: Remote<'a>,
    pub(crate) base: Base,
    /// Set if the local side is to be watched.
    pub(crate) wake: Option<Wake>,
    /// For each side, a token for its directory in this boot of its machine.
    pub(crate) roots: Sides<Option<u64>>,
    /// For each side, whether it can reflink from the other.
    pub(crate) reflinks: Sides<bool>,
    /// The `.gitignore` files that differ between the sides.
    pub(crate) unshared: Vec<(RuleSource, RuleSource)>,
    /// Notes of intent about paths that this run cannot see, which have to outlive its base.
    pub(crate) undecided: Notes,
    /// Whether a run has recorded a base, after which `--merge` and `--verify` have had their effect.
    pub(crate) settled: bool,
    /// Whether a step has succeeded since the base was last recorded.
    pub(crate) unrecorded: Cell<bool>,
    /// Whether the last run was refused for its deletions, which leaves the connection usable.
    pub(crate) refused: bool,
    pub(crate) shrinking: Sides<Option<Shrinking>>,
    /// The number and time of the last run that changed anything, if it only deleted.
    deleting: Option<(u64, Duration)>,
}

/// A plan with the moves and copies of each side.
pub(crate) struct Decision {
    pub plan: Plan,
    pub reuse: Sides<Reuse>,
}

/// The conflicts that the user has settled in this run.
#[derive(Default)]
pub(crate) struct Answers {
    pub each: BTreeMap<RelPath, Policy>,
    pub rest: Option<Policy>,
}

impl<'a> Pair<'a> {
    /// Agrees on a protocol with the server at the other end of `channel`, after [`crate::greet`].
    pub async fn connect(
        channel: &'a Channel,
        home: &Store,
        local: &Rc<Replica>,
        job: &'a Job,
        ui: &'a Ui,
    ) -> Result<Self, Problem> {
        Ok(Self {
            job,
            ui,
            home: home.clone(),
            local: View::new(local),
            remote: Remote::negotiate(channel, job).await?,
            base: Base::new(home, Base::key(["", ""])),
            wake: None,
            roots: Sides::default(),
            reflinks: Sides::default(),
            unshared: Vec::new(),
            undecided: Notes::new(),
            settled: false,
            unrecorded: Cell::default(),
            refused: false,
            shrinking: Sides::default(),
            deleting: None,
        })
    }

    /// Runs once. With `places`, only those and what inotify has reported are scanned again.
    pub async fn sync(&mut self, mut places: Option<Vec<RelPath>>) -> Result<Summary, Problem> {
        let (mut answers, mut run) = (Answers { rest: self.job.policy, ..Answers::default() }, None);
        self.ui.begin_run();
        self.refused = false;
        for round in 1.. {
            let once = !self.settled;
            let scope = Scope {
                // A watch keeps the consent to large deletions, but not that to a missing disk.
                allow_mass_delete: self.job.scope.allow_mass_delete && once,
                merge: self.job.scope.merge && once,
                verify: self.job.scope.verify && (once || round > 1),
                ..self.job.scope.clone()
            };
            let hold = if scope.dry_run { Hold::Never } else { Hold::Always };
            let looked = async {
                let trees = self.survey(&scope, places.clone(), hold).await?;
                let mut survey = self.compare(trees).await?;
                // A change that has not come to rest yet must not be overlooked in an atomic folder.
                let atomic = places
                    .take()
                    .filter(|_| !self.job.atomic.is_empty())
                    .map(|_| self.reconcile(&survey.trees, &answers).atomic);
                if atomic.as_ref().is_some_and(|folders| !folders.is_empty()) {
                    let trees = self.survey(&scope, atomic, hold).await?;
                    survey = self.compare(trees).await?;
                }
                self.decide(&survey.trees, &mut answers, round).await.map(|decision| (survey, decision))
            };
            let (Survey { trees, restless }, decision) =
                match turn::unless(turn::until(turn::stopping), looked).await {
                    Some(looked) => looked?,
                    None => {
                        // The fingerprints found so far are worth keeping.
                        let _ = self.local.save(None).await;
                        return Err(Problem::stopped());
                    }
                };
            let refusal = self.guard(&decision, &trees).err();
            if scope.dry_run || refusal.is_some() {
                if scope.dry_run {
                    self.ui.plan(&decision, None);
                    self.ui.leftovers(&decision.plan, &self.forbidden(&decision));
                }
                self.end().await?;
                self.refused = refusal.is_some();
                return refusal.map_or_else(|| Ok(self.ui.end_run(true)), Err);
            }
            if self.job.confirm && round == 1 && !decision.plan.actions.iter().all(Action::is_silent) {
                self.confirm(|ui| ui.plan(&decision, None)).await?;
            }
            let run = *run.get_or_insert_with(|| self.number_run(&decision.plan));
            let (after, failures) = self.apply(&decision, trees, run).await?;
            self.ui.plan(&decision, Some(&after));
            let is_hopeful = |failure: &Failure| failure.problem.cause == Cause::Changed || failure.reused;
            let hopeful = !restless.is_empty() || failures.iter().any(is_hopeful);
            if !hopeful || round == ROUNDS || turn::stopping() {
                self.ui.leftovers(&decision.plan, &failures);
                break;
            }
            let paths =
                failures.into_iter().flat_map(|failure| [failure.path].into_iter().chain(failure.from));
            places = Some(paths.chain(restless).collect());
            // The versions that the user chose between may be gone.
            answers.each.retain(|_, policy| *policy == Policy::Skip);
        }
        Ok(self.ui.end_run(false))
    }

    async fn decide(
        &mut self,
        trees: &Sides<Entry>,
        answers: &mut Answers,
        round: usize,
    ) -> Result<Decision, Problem> {
        self.ui.progress.set_phase(Phase::Idle);
        // A later round sends plainly whatever a move, a copy or a delta failed to bring.
        self.remote.plain = round > 1;
        let decision = self.with_reuse(self.reconcile(trees, answers), trees);
        let asks = answers.rest.is_none() && !self.job.scope.dry_run && self.ui.asks_about_conflicts();
        // A refusal would throw the answers away.
        if !asks || decision.plan.conflicts.is_empty() || self.guard(&decision, trees).is_err() {
            return Ok(decision);
        }
        crate::ui::settle(self, &decision.plan.conflicts, answers).await?;
        Ok(self.with_reuse(self.reconcile(trees, answers), trees))
    }

    fn with_reuse(&self, plan: Plan, trees: &Sides<Entry>) -> Decision {
        let can_move = |side| side == Side::Local || self.remote.can(protocol::capability::MOVE);
        let reuse = |side: Side| match can_move(side) && !self.remote.plain {
            true => Reuse::find(&plan, side, &trees[side]),
            false => Reuse::default(),
        };
        Decision { reuse: Sides(Side::BOTH.map(reuse)), plan }
    }

    /// `--merge` deletes nothing, not even in a mirror.
    pub(crate) fn direction(&self) -> Direction {
        match self.job.direction {
            Direction::Mirror(receiver) if self.job.scope.merge && !self.settled => {
                Direction::Toward(receiver)
            }
            direction => direction,
        }
    }

    fn reconcile(&self, trees: &Sides<Entry>, answers: &Answers) -> Plan {
        let settings = state::Settings {
            policy: &|path| answers.each.get(path).copied().or(answers.rest).unwrap_or(Policy::Skip),
            direction: self.direction(),
            atomic: &self.job.atomic,
            repair: self.job.repair,
            remote_renames: !self.remote.is_version1(),
            date: &settings::format_time(self.home.disk.now(), "%Y%m%d-%H%M"),
        };
        state::reconcile(&self.base.tree, trees, &settings)
    }

    /// Ends the job unless the user agrees to what `show` lists.
    pub(crate) async fn confirm(&mut self, show: impl FnOnce(&Ui)) -> Result<(), Problem> {
        if self.ui.confirm(show).await {
            return Ok(());
        }
        self.end().await?;
        Err(Problem::new(Cause::Stopped, "not confirmed; nothing was changed"))
    }

    /// The number under which the history keeps what `plan` takes. A watch sees a slow `rm -r` in
    /// instalments, which share one, so that they come back together.
    fn number_run(&mut self, plan: &Plan) -> u64 {
        let mut changes = plan.actions.iter().filter(|action| !action.is_silent()).peekable();
        if changes.peek().is_none() {
            return self.base.next_run();
        }
        let only_deletes = changes.all(|action| matches!(action.effect, Effect::Delete { .. }));
        let earlier = self.deleting.filter(|&(_, at)| only_deletes && turn::now() < at + SAME_RUN);
        let run = earlier.map_or(self.base.next_run(), |(run, _)| run);
        self.deleting = only_deletes.then_some((run, turn::now()));
        run
    }

    /// Closes both roots.
    pub(crate) async fn end(&mut self) -> Result<(), Problem> {
        self.remote.end().await?;
        self.ended().await
    }

    /// The same, where the remote side has been told already.
    pub(crate) async fn ended(&mut self) -> Result<(), Problem> {
        let notices = self.local.finish().await;
        notices.iter().chain(&self.remote.ended().await?).for_each(|notice| self.ui.notice(notice));
        self.ui.progress.set_phase(Phase::Idle);
        Ok(())
    }
}

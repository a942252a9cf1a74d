//! A run from end to end: scan, reconcile, apply, record.

use crate::base::Base;
use crate::guard::Shrinking;
use crate::remote::Remote;
use crate::survey::Survey;
use crate::ui::{Phase, Summary, Ui};
use crate::{Job, apply::Failure};
use link::Channel;
use replica::{Replica, Scope, Store, View, Wake};

use state::{Cause, Direction, Entry, Plan, Policy, Problem, RelPath, Reuse, RuleSource, Side, Sides};
use std::cell::Cell;
use std::collections::BTreeMap;
use std::rc::Rc;

/// A run looks again at paths that changed under it, in at most this many rounds.
const ROUNDS: usize = 3;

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
    /// Whether a run has recorded a base, after which `--merge` and `--verify` have had their effect.
    pub(crate) settled: bool,
    /// Whether a step has succeeded since the base was last recorded.
    pub(crate) unrecorded: Cell<bool>,
    /// Whether the last run was refused for its deletions, which leaves the connection usable.
    pub(crate) refused: bool,
    pub(crate) shrinking: Sides<Option<Shrinking>>,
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
            settled: false,
            unrecorded: Cell::default(),
            refused: false,
            shrinking: Sides::default(),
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
            let looked = async {
                let trees = self.survey(&scope, places.clone(), !scope.dry_run).await?;
                let mut survey = self.compare(trees).await?;
                // A change that has not come to rest yet must not be overlooked in an atomic folder.
                let atomic = places
                    .take()
                    .filter(|_| !self.job.atomic.is_empty())
                    .map(|_| self.reconcile(&survey.trees, &answers).atomic);
                if atomic.as_ref().is_some_and(|folders| !folders.is_empty()) {
                    let trees = self.survey(&scope, atomic, !scope.dry_run).await?;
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
            if self.job.confirm && round == 1 && !self.ui.confirm(&decision).await {
                self.end().await?;
                return Err(Problem::new(Cause::Stopped, "not confirmed; nothing was changed"));
            }
            let run = *run.get_or_insert(self.base.next_run());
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
        let mut plan = self.reconcile(trees, answers);
        if answers.rest.is_none()
            && !plan.conflicts.is_empty()
            && !self.job.scope.dry_run
            && self.ui.asks_about_conflicts()
        {
            crate::ui::settle(self, &plan.conflicts, answers).await?;
            plan = self.reconcile(trees, answers);
        }
        // A later round sends plainly whatever a move, a copy or a delta failed to bring.
        self.remote.plain = round > 1;
        let reuse = |side: Side| match self.remote.plain
            || (side == Side::Remote && !self.remote.can(protocol::capability::MOVE))
        {
            true => Reuse::default(),
            false => Reuse::find(&plan, side, &trees[side]),
        };
        Ok(Decision { reuse: Sides(Side::BOTH.map(reuse)), plan })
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

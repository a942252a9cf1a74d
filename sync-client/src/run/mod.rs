//! A run from end to end: survey, decide, guard, apply, record. Each stage is a function of the value
//! before it, and its signature says all that it reads and changes.

pub(crate) mod agreed_properties;
mod answers;
mod apply;
mod arrears;
pub(crate) mod base;
mod blocked_moves;
mod confirm;
mod decide;
pub(crate) mod deletions;
pub(crate) mod ends;
mod guard;
mod hooks;
mod intent;
mod lineage;
pub(crate) mod lock;
pub(crate) mod merge;
mod parted;
mod prelude;
pub(crate) mod properties;
mod recalled_modes;
pub(crate) mod record;
mod reminders;
mod renames;
pub(crate) mod report;
mod repositories;
pub(crate) mod review;
mod rule_files;
mod schedule;
mod settle;
mod shortcuts;
pub(crate) mod survey;
pub(crate) mod times;
mod unseen_moves;
pub(crate) mod untouched;

use crate::event::summary::Summary;
use crate::event::ui::Ui;
use crate::event::{Ending, Later};
use crate::job::Job;
use crate::peer::exchange::Failure;
use crate::peer::vault::{SharedVault, VaultPeer};
use crate::peer::{Peer, Scan, negotiate};
use answers::Answers;
use apply::apply;
use base::Base;
use confirm::Confirmed;
use decide::{Decision, ROUNDS};
use deletions::RecentDeletions;
use ends::Ends;
use link::Channel;
use lock::Locking;
use merge::Merges;
use record::record;
use replica::{Replica, Scope, Store, View};
use rule_files::Unshared;
use state::{Cause, Guard, Problem, RelPath, Sides};
use std::rc::Rc;
use survey::{Survey, survey};

/// A local replica and a connection to a remote one, with what they carry from run to run.
pub struct Pair<'a> {
    pub(crate) ends: Ends<'a>,
    pub(crate) base: Base,
    unshared: Unshared,
    merges: Merges,
    pub(crate) deletions: RecentDeletions,
    /// Whether a run has recorded a base, after which `--merge` and `--verify` have had their effect.
    pub(crate) has_recorded: bool,
    pub(crate) chores: Option<Box<dyn Chores + 'a>>,
}

/// Work on the remote replica that goes with each sync, and is part of its report.
pub(crate) trait Chores {
    /// Before the survey.
    fn before(&mut self) -> Later<'_, Result<(), Problem>>;
    /// After the record, or after the preview of a dry run.
    fn after(&mut self) -> Later<'_, Result<(), Problem>>;
    /// Whether something is left that a watch should soon try again.
    fn is_behind(&self) -> bool;
}

/// Why a run ended early.
pub(crate) struct Halt {
    pub problem: Problem,
    /// The guard that refused, if the user can overrule it.
    pub guard: Option<Guard>,
    /// Whether the connection is in order, so that a watch can go on with it.
    pub is_connected: bool,
}

impl From<Problem> for Halt {
    fn from(problem: Problem) -> Self {
        Self { problem, guard: None, is_connected: false }
    }
}

/// What the rounds of one run share.
struct Rounds {
    /// Counts from 1.
    round: usize,
    answers: Answers,
    confirmed: Confirmed,
    /// The number under which the histories keep what the run takes.
    number: Option<u64>,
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
        Ok(Self::new(negotiate(channel, job).await?, home, local, job, ui))
    }

    /// A pair whose remote replica is `vault`, which has been opened for `job`.
    pub fn through(
        vault: vault::Vault<'a>,
        home: &Store,
        local: &Rc<Replica>,
        job: &'a Job,
        ui: &'a Ui,
    ) -> Self {
        Self::new(Box::new(VaultPeer::new(&SharedVault::new(Some(vault)), job, true)), home, local, job, ui)
    }

    pub(crate) fn new(
        remote: Box<dyn Peer + 'a>,
        home: &Store,
        local: &Rc<Replica>,
        job: &'a Job,
        ui: &'a Ui,
    ) -> Self {
        Self {
            ends: Ends {
                job,
                ui,
                home: home.clone(),
                local: View::new(local),
                remote,
                wake: None,
                carried: Default::default(),
                meeting: None,
            },
            base: Base::new(home, Base::key(["", ""])),
            unshared: Unshared::default(),
            merges: Merges::default(),
            deletions: RecentDeletions::default(),
            has_recorded: false,
            chores: None,
        }
    }

    /// Runs once. With `places`, only those and what inotify has reported are scanned again.
    pub async fn sync(&mut self, places: Option<Vec<RelPath>>) -> Result<Summary, Problem> {
        self.run(places.map_or(Scan::Everything, Scan::Places)).await.map_err(|halt| halt.problem)
    }

    /// [`Self::sync`], with the reason for a refusal.
    pub(crate) async fn run(&mut self, mut scan: Scan) -> Result<Summary, Halt> {
        let (job, ui) = (self.ends.job, self.ends.ui);
        let mut rounds = Rounds {
            round: 1,
            answers: Answers::new(job.policy),
            confirmed: Confirmed::default(),
            number: None,
        };
        ui.begin_run();
        self.merges.reset();
        if let Some(chores) = &mut self.chores {
            chores.before().await?;
        }
        loop {
            let (survey, decision) = self.plan(scan, &mut rounds).await?;
            if let Some(refusal) = self.guard(&survey, &decision, rounds.round) {
                return Err(self.refuse(&decision, refusal).await);
            }
            if job.scope.dry_run {
                return Ok(self.preview(&decision).await?);
            }
            rounds.confirmed.obtain(&mut self.ends, &decision).await?;
            hooks::begin_changes(ui, &decision).await?;
            let number = *rounds.number.get_or_insert_with(|| {
                self.deletions.number(&decision.plan, self.base.next_run(survey.last_run))
            });
            let changing = survey.changing.clone();

            merge::gather(&mut self.ends, &self.base, &decision.plan).await;
            let undated = times::Undated::note(&self.ends, &mut self.base, &decision);
            let mut outcome = apply(&mut self.ends, &mut self.base, survey, &decision, number).await?;
            undated.give(&mut self.ends, &self.base, &decision, &mut outcome).await?;
            if decision.changes_something() {
                merge::gather(&mut self.ends, &self.base, &decision.plan).await;
            }
            let changed = decision.changes_something().then_some(number);
            properties::follow_moves(&mut self.ends, &mut self.base, &decision.ground(), &mut outcome);
            decision.properties.settle(&mut self.ends, &mut self.base, &mut outcome);
            if record(&mut self.ends, &mut self.base, &mut outcome, changed).await? {
                self.has_recorded = true;
                undated.forget(&self.ends, &mut self.base, &outcome);
                merge::tidy(&self.ends, &self.base);
            }
            self.deletions.add(&decision, number);
            properties::report::outcome(
                &self.ends,
                &mut self.base.properties,
                &decision.properties,
                &outcome.wishes,
            );
            report::changes(ui, &decision, Some(&Sides([self.ends.local.tree(), outcome.remote.tree()])));

            let retry = worth_another_look(changing, &outcome.failures);
            if retry.is_empty() || rounds.round == ROUNDS || turn::stopping() {
                report::leftovers(ui, &decision, &outcome.failures);
                return Ok(self.end(false).await?);
            }
            scan = Scan::Places(retry);
            rounds.round += 1;
            rounds.answers.forget_choices();
        }
    }

    /// Surveys both sides and decides, unless the user stops the run first.
    async fn plan(&mut self, scan: Scan, rounds: &mut Rounds) -> Result<(Survey, Decision), Problem> {
        let planned = turn::unless(turn::until(turn::stopping), self.survey_and_decide(scan, rounds)).await;
        if planned.is_none() {
            // The fingerprints found so far are worth keeping.
            let _ = self.ends.local.save(None).await;
        }
        planned.unwrap_or_else(|| Err(Problem::stopped()))
    }

    async fn survey_and_decide(
        &mut self,
        scan: Scan,
        rounds: &mut Rounds,
    ) -> Result<(Survey, Decision), Problem> {
        let mut scope = self.scope(rounds.round);
        let locking = if scope.dry_run { Locking::Never } else { Locking::Always };
        let is_partial = matches!(scan, Scan::Places(_));
        let mut survey = self.survey(&scope, scan, locking).await?;
        if let Some(wider) = renames::widened(&self.base, &scope) {
            scope = wider;
            survey = self.survey(&scope, Scan::Everything, locking).await?;
        }
        let mut decision = self.decide(&scope, &mut survey, rounds).await?;
        // A change that has not come to rest yet must not be overlooked in an atomic folder.
        if is_partial && !decision.plan.atomic.is_empty() {
            survey = self.survey(&scope, Scan::Places(decision.plan.atomic), locking).await?;
            decision = self.decide(&scope, &mut survey, rounds).await?;
        }
        if self.run_before(&survey, &decision, rounds).await? {
            survey = self.survey(&scope, Scan::Everything, locking).await?;
            decision = self.decide(&scope, &mut survey, rounds).await?;
        }
        review::check(&mut self.ends, &self.base, &survey, &decision, rounds.round).await?;
        let decision = self.consult(&scope, &mut survey, decision, rounds).await?;
        decision.notices.iter().for_each(|notice| self.ends.ui.notice(notice));
        Ok((survey, decision))
    }

    /// Gets the three trees.
    pub(crate) async fn survey(
        &mut self,
        scope: &Scope,
        scan: Scan,
        locking: Locking,
    ) -> Result<Survey, Problem> {
        survey(&mut self.ends, &mut self.base, &mut self.unshared, scope, scan, locking).await
    }

    /// The job's scope, less what holds only once. A watch keeps the consent to large deletions,
    /// but not that to a missing disk.
    fn scope(&self, round: usize) -> Scope {
        let (asked, is_first) = (&self.ends.job.scope, !self.has_recorded);
        Scope {
            allow_mass_delete: asked.allow_mass_delete && is_first,
            merge: asked.merge && is_first,
            verify: asked.verify && (is_first || round > 1),
            ..asked.clone()
        }
    }

    fn guard(&self, survey: &Survey, decision: &Decision, round: usize) -> Option<guard::Refusal> {
        guard::check(&guard::Case {
            job: self.ends.job,
            base: &self.base,
            survey,
            decision,
            recent: &self.deletions,
            round,
        })
    }

    /// Ends a run that a guard has refused. A dry run still shows what it was about.
    async fn refuse(&mut self, decision: &Decision, refusal: guard::Refusal) -> Halt {
        self.deletions.hold();
        if self.ends.job.scope.dry_run {
            report::preview(&self.ends, decision);
        }
        match self.ends.close().await {
            Ok(()) => Halt { problem: refusal.problem, guard: Some(refusal.guard), is_connected: true },
            Err(problem) => problem.into(),
        }
    }

    async fn preview(&mut self, decision: &Decision) -> Result<Summary, Problem> {
        report::preview(&self.ends, decision);
        self.ends.close().await?;
        self.end(true).await
    }

    async fn end(&mut self, dry_run: bool) -> Result<Summary, Problem> {
        self.merges.reset();
        if let Some(chores) = self.chores.as_mut().filter(|_| !turn::stopping()) {
            chores.after().await?;
        }
        Ok(self.ends.ui.end(Ending::Sync, dry_run))
    }
}

/// The paths for another round; none if nothing changed under the run, and no failure is one that
/// sending whole files may mend.
fn worth_another_look(mut changing: Vec<RelPath>, failures: &[Failure]) -> Vec<RelPath> {
    let may_mend = |failure: &Failure| failure.problem.cause == Cause::Changed || failure.reused;
    if !changing.is_empty() || failures.iter().any(may_mend) {
        changing.extend(
            failures.iter().flat_map(|failure| [&failure.path].into_iter().chain(&failure.from)).cloned(),
        );
    }
    changing
}

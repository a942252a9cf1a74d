//! What goes with each sync of a vault: pruning, copies, spot checks, and `--verify` and `--repair`.

use super::stores::{Copy, place};
use crate::context::Context;
use crate::event::Later;
use crate::event::line::{Line, Op};
use crate::event::progress::Phase;
use crate::event::ui::Ui;
use crate::job::Job;
use crate::peer::vault::SharedVault;
use crate::run::Chores;
use replica::{Replica, Scope, View};
use state::text::size;
use state::{Cause, Problem, RelPath, Side};
use std::rc::Rc;
use std::time::Duration;
use storage::Storage;
use vault::{Consent, Damage, Place, Vault};

/// A watch makes a spot check at most this often.
const SPOT_CHECKS: Duration = Duration::from_secs(600);
/// It leaves a copy that is away alone for so long.
const REST: Duration = Duration::from_secs(50);

pub(super) struct Upkeep<'a> {
    context: &'a Context,
    job: &'a Job,
    ui: &'a Ui,
    vault: Rc<SharedVault<'a>>,
    storage: &'a dyn Storage,
    place: Place,
    local: Rc<Replica>,
    /// Each with the time until which it is left alone, if it is behind.
    copies: Vec<(Copy, Option<Duration>)>,
    /// Whether every object has yet to be read, and what is wrong with the vault's own store.
    is_verifying: bool,
    damage: Vec<Damage>,
    next_spot_check: Duration,
}

impl Chores for Upkeep<'_> {
    fn before(&mut self) -> Later<'_, Result<(), Problem>> {
        Box::pin(async {
            match self.vault.clone().lease().get() {
                Some(vault) if self.is_verifying => self.verify_own_store(vault).await,
                _ => Ok(()),
            }
        })
    }

    fn after(&mut self) -> Later<'_, Result<(), Problem>> {
        Box::pin(async {
            let shared = self.vault.clone();
            let mut lease = shared.lease();
            let Some(vault) = lease.get() else { return Ok(()) };
            let result = self.look_after(vault).await;
            self.ui.progress.set_phase(Phase::Idle);
            vault.take_notices().iter().for_each(|notice| self.ui.alert(notice));
            vault.rest();
            self.is_verifying = false;
            result
        })
    }

    fn is_behind(&self) -> bool {
        self.copies.iter().any(|(_, rest)| rest.is_some())
    }
}

impl<'a> Upkeep<'a> {
    pub(super) fn new(
        (context, job, ui): (&'a Context, &'a Job, &'a Ui),
        vault: Rc<SharedVault<'a>>,
        storage: &'a dyn Storage,
        local: &Rc<Replica>,
        copies: Vec<Copy>,
    ) -> Result<Self, Problem> {
        Ok(Self {
            context,
            job,
            ui,
            vault,
            storage,
            place: place(context, job)?,
            local: local.clone(),
            copies: copies.into_iter().map(|copy| (copy, None)).collect(),
            is_verifying: job.scope.verify,
            damage: Vec::new(),
            next_spot_check: Duration::ZERO,
        })
    }

    fn may_change(&self) -> bool {
        !self.job.scope.dry_run && self.storage.is_writable()
    }

    fn error(&self, text: String) {
        self.ui.line(Line::about(Op::Error, &RelPath::default(), text));
    }

    /// Trouble that is not the connection's is an error of the run, which goes on.
    fn report(
        &self,
        result: Result<(), Problem>,
        what: impl FnOnce(&Problem) -> String,
    ) -> Result<(), Problem> {
        match result {
            Err(problem) if problem.cause == Cause::Lost => return Err(problem),
            Err(problem) => self.error(what(&problem)),
            Ok(()) => {}
        }
        Ok(())
    }

    async fn audit(
        &self,
        vault: &mut Vault<'_>,
        storage: &dyn Storage,
        place: &Place,
    ) -> Result<Vec<Damage>, Problem> {
        self.ui.progress.begin("verifying", 0, vault.size());
        vault.audit(storage, place, &|bytes| self.ui.progress.advance(0, bytes)).await
    }

    /// Comes before the sync, which may need what is mended.
    async fn verify_own_store(&mut self, vault: &mut Vault<'_>) -> Result<(), Problem> {
        let mends = self.job.repair && self.may_change();
        let consent = if self.job.scope.merge { Consent::Look } else { Consent::None };
        if mends && vault.begin(consent).await.is_err() {
            vault.mend_log(None).await?;
            for (copy, _) in &self.copies {
                let _ = copy.visit(self.context, async |copy| vault.mend_log(Some(copy)).await).await;
            }
        }
        vault.begin(consent).await?;
        for (copy, _) in self.copies.iter().filter(|_| mends) {
            let _ = copy.visit(self.context, async |copy| vault.catch_up_with(copy).await).await;
        }
        let mut damage = self.audit(vault, self.storage, &self.place).await?;
        for (copy, _) in &self.copies {
            if mends && !damage.is_empty() {
                // Whatever keeps a copy away is said when its own turn comes.
                let _ = copy
                    .visit(self.context, async |copy| vault.mend(self.storage, &mut damage, Some(copy)).await)
                    .await;
            }
        }
        if mends && !damage.is_empty() {
            vault.mend(self.storage, &mut damage, None).await?;
        }
        self.damage = damage;
        if mends && self.damage.iter().any(Damage::is_to_content) {
            // The sync needs the listings, and may replace the last sound copy of a file. Whatever
            // goes wrong here is met again, and said, when the tree is next used.
            if let Ok(mut view) = self.scan(vault).await {
                view.carry(&self.job.carried);
                let table = view.properties().await.ok().filter(|_| !self.job.carried.is_empty());
                let _ = vault
                    .mend_listings_with(&mut view.reader(), table.as_ref().map(|(table, _)| table))
                    .await;
                let _ = vault.mend_from_tree(&mut self.damage, &mut view.reader()).await;
            }
        }
        Ok(())
    }

    async fn scan(&self, vault: &Vault<'_>) -> Result<View, Problem> {
        let mut view = View::new(&self.local);
        view.open(&Scope { dry_run: true, ..Scope::default() })?;
        view.set_algorithm(vault.algorithm().unwrap_or_default())?;
        view.scan(None).await?;
        Ok(view)
    }

    async fn look_after(&mut self, vault: &mut Vault<'_>) -> Result<(), Problem> {
        let spot_checks =
            !self.is_verifying && !self.job.scope.dry_run && turn::now() >= self.next_spot_check;
        if spot_checks {
            self.next_spot_check = turn::now() + SPOT_CHECKS;
            let checked = vault.spot_check(self.storage, &self.place).await;
            self.report(checked, |problem| {
                format!("the vault has failed a spot check: {problem}. Run with --verify --repair")
            })?;
        }
        if self.is_verifying && self.job.repair && self.may_change() {
            let mended = self.mend_from_tree(vault).await;
            self.report(mended, |problem| format!("the vault was not mended from the tree: {problem}"))?;
        }
        self.prune(vault).await?;
        // Only now, since pruning may have given up what was damaged.
        if self.is_verifying {
            let concluded = self.conclude_verifying(vault).await;
            self.report(concluded, |problem| format!("the vault was not verified in full: {problem}"))?;
        }
        self.look_after_copies(vault, spot_checks).await;
        Ok(())
    }

    async fn prune(&self, vault: &mut Vault<'_>) -> Result<(), Problem> {
        let (days, bytes) = (self.job.terms.history_days, self.job.terms.history_bytes);
        if !self.may_change() {
            if self.storage.is_writable() && (days.is_some() || bytes.is_some()) {
                self.ui
                    .remark("the real run would also drop the vault's old versions that are past the limits");
            }
            return Ok(());
        }
        let pruned = vault.prune(days, bytes).await;
        if let Ok(freed @ 1..) = pruned {
            self.ui.remark(&format!("dropping old versions has freed {} in the vault", size(freed)));
        }
        self.report(pruned.map(drop), |problem| format!("the vault was not pruned: {problem}"))
    }

    async fn look_after_copies(&mut self, vault: &mut Vault<'_>, spot_checks: bool) {
        let mut copies = std::mem::take(&mut self.copies);
        for (copy, rest) in copies.iter_mut().filter(|(_, rest)| rest.is_none_or(|rest| turn::now() >= rest))
        {
            let visited = copy
                .visit(self.context, async |storage| {
                    self.look_after_copy(vault, copy, storage, spot_checks).await
                })
                .await;
            *rest = visited.is_err().then(|| turn::now() + REST);
            let Err(problem) = visited else { continue };
            vault.note_absence(&copy.place, &problem);
            match problem.cause {
                Cause::Lost if !self.is_verifying => {
                    self.ui.notice(&format!("warning: {copy} is away, and will catch up later: {problem}"))
                }
                _ => self.error(format!("{copy} is not up to date: {problem}")),
            }
        }
        self.copies = copies;
    }

    /// The tree is in sync by now, so it has what it can give.
    async fn mend_from_tree(&mut self, vault: &mut Vault<'_>) -> Result<(), Problem> {
        let has_lost_content = self.damage.iter().any(Damage::is_to_content);
        if !has_lost_content && vault.unreadable_files(&self.damage).await?.is_empty() {
            return Ok(());
        }
        let mut view = self.scan(vault).await?;
        vault.mend_from_tree(&mut self.damage, &mut view.reader()).await
    }

    /// Reports the damage that is left.
    async fn conclude_verifying(&mut self, vault: &mut Vault<'_>) -> Result<(), Problem> {
        let mut damage = std::mem::take(&mut self.damage);
        vault.drop_retired(&mut damage);
        vault.note_damage(&self.place, &damage);
        let unreadable = vault.unreadable_files(&damage).await;
        let is_present_whole = unreadable.as_ref().is_ok_and(Vec::is_empty);
        for damage in &damage {
            let advice = self.advice(damage, is_present_whole);
            self.error(format!("in the vault, {damage}{advice}"));
        }
        for path in unreadable? {
            self.ui.line(Line {
                side: Some(Side::Remote),
                ..Line::about(Op::Corrupt, &path, "the vault has lost part of it")
            });
        }
        Ok(())
    }

    /// Dropping the history cannot be taken back, so it is suggested only where it helps.
    fn advice(&self, damage: &Damage, is_present_whole: bool) -> &'static str {
        if !self.storage.is_writable() {
            ". This client has read-only access, so run --repair on another device"
        } else if !self.job.repair || self.job.scope.dry_run {
            ". --repair mends what a copy or this device still has"
        } else if !damage.is_to_content() {
            ""
        } else if is_present_whole {
            ". The present files are whole, but old versions are lost unless a copy has it. \
             --history-days 0 drops all old versions, and with them this error"
        } else {
            ". Neither a copy nor this tree has all of it; run --repair on another device"
        }
    }

    async fn look_after_copy(
        &self,
        vault: &mut Vault<'_>,
        copy: &Copy,
        storage: &dyn Storage,
        spot_checks: bool,
    ) -> Result<(), Problem> {
        let (dry_run, place) = (self.job.scope.dry_run, &copy.place);
        let mends = self.is_verifying && self.job.repair && !dry_run;
        // What a copy has lost is counted before it is filled up again.
        let mut damage = if self.is_verifying && vault.has_copy(storage, place).await? {
            self.audit(vault, storage, place).await?
        } else {
            Vec::new()
        };
        if mends && !damage.is_empty() {
            vault.mend(storage, &mut damage, Some(self.storage)).await?;
            vault.note_damage(place, &damage);
        }
        let advice = if mends { "" } else { ". --repair mends it" };
        damage.iter().for_each(|damage| self.error(format!("in {copy}, {damage}{advice}")));
        if dry_run {
            return Ok(());
        }
        self.ui.progress.begin("copying", 0, vault.size());
        vault.update_copy(storage, place, mends, &|bytes| self.ui.progress.advance(0, bytes)).await?;
        if spot_checks {
            let checked = vault.spot_check(storage, place).await;
            self.report(checked, |problem| {
                format!("{copy} has failed a spot check: {problem}. Run with --verify --repair")
            })?;
        }
        Ok(())
    }
}

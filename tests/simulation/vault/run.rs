//! The real client logic as a process on one device, and taking turns among such processes.

use super::line::{Fate, Mishap};
use crate::process::Kernel;
use crate::user::{Machine, Picture};
use fastrand::Rng;
use replica::{Options, Replica, Store};
use state::{Problem, RelPath, Time};
use std::cell::RefCell;
use std::pin::Pin;
use std::rc::Rc;
use std::time::Duration;
use storage::Storage;
use sync_client::{Job, Pair, Summary, Ui};
use turn::Turn;
use vault::{Access, Asking, Consent, Place, Vault};

pub(super) const PASSPHRASE: &str = "a passphrase";

/// What a process is started for.
#[derive(Clone, Copy, Debug)]
pub(super) enum Errand {
    Sync,
    /// Saves a file and syncs it, so many times.
    Churn(usize),
    Undo,
    Restore(Time),
    /// With a limit in days, and one in bytes.
    Prune(Option<u32>, Option<u64>),
    Copy,
    Audit,
}

/// All that a process is given.
pub(super) struct Setting {
    pub machine: Machine,
    pub job: Job,
    pub fate: Rc<Fate>,
    pub storage: Box<dyn Storage>,
    pub copy: Box<dyn Storage>,
    /// What the user gives to open the vault. A recovery key that is shown replaces it, since that
    /// costs no Argon2.
    pub secret: Rc<RefCell<String>>,
}

/// An error unless the errand was done in full.
fn verdict(summary: Summary) -> Result<(), Problem> {
    match summary.status() {
        0 => Ok(()),
        _ => Err(Problem::failed(format_args!(
            "{:?}, conflicts: {:?}",
            summary.first_error, summary.conflicts
        ))),
    }
}

impl Setting {
    async fn open(&self, place: &Place) -> Result<Vault<'_>, Problem> {
        let mut access = Access::default();
        access.create = true;
        let mut ask = |asking| match asking {
            Asking::New => Ok(PASSPHRASE.into()),
            _ => Ok(self.secret.borrow().clone().into()),
        };
        let vault = Vault::open(&*self.storage, place, access, &mut ask).await?.expect("a vault");
        vault.show_recovery_key(|key| _ = self.secret.replace(key.into()))?;
        Ok(vault)
    }

    async fn perform(self, errand: Errand) -> Result<(), Problem> {
        let home = Store { disk: Rc::new(Kernel(self.fate.process.clone())), path: "/home/state".into() };
        let (place, ui) = (Place::new(&home, "store"), Ui::default());
        let mut vault = self.open(&place).await?;
        let pair = |vault| {
            let options = Options { retention: self.job.retention, ..Options::default() };
            let local = Replica::new(&home, format!("/{}", self.machine.root_name).as_ref(), options)?;
            Ok::<_, Problem>(Pair::through(vault, &home, &local, &self.job, &ui))
        };
        match errand {
            Errand::Sync => verdict(pair(vault)?.sync(None).await?),
            Errand::Churn(count) => {
                let mut pair = pair(vault)?;
                for _ in 0..count {
                    self.machine.disk.borrow_mut().tick();
                    self.machine.write(self.machine.root, "churn", self.machine.tagged(20));
                    verdict(pair.sync(None).await?)?;
                }
                Ok(())
            }
            Errand::Undo => verdict(pair(vault)?.undo().await?),
            Errand::Restore(time) => verdict(pair(vault)?.restore_at(&RelPath::default(), time, None).await?),
            Errand::Prune(days, bytes) => {
                vault.begin(Consent::None).await?;
                vault.prune(days, bytes).await.map(drop)
            }
            Errand::Copy => {
                vault.begin(Consent::None).await?;
                vault.update_copy(&*self.copy, &Place::new(&home, "copy"), false, &|_| {}).await
            }
            Errand::Audit => {
                vault.begin(Consent::None).await?;
                let damage = vault.audit(&*self.storage, &place, &|_| {}).await?;
                damage.first().map_or(Ok(()), |damage| Err(Problem::failed(damage)))
            }
        }
    }
}

type Logic = Pin<Box<dyn Future<Output = Result<(), Problem>>>>;

pub(super) struct Run {
    pub machine: Machine,
    /// The device's tree when the run started.
    pub before: Picture,
    pub fate: Rc<Fate>,
    /// `None` if the process has died, or has yet to end.
    pub result: Option<Result<(), Problem>>,
    logic: Option<Logic>,
}

impl Run {
    pub(super) fn new(setting: Setting, errand: Errand) -> Self {
        let (machine, fate) = (setting.machine.clone(), setting.fate.clone());
        let logic: Logic = Box::pin(setting.perform(errand));
        Self { before: machine.picture(), machine, fate, result: None, logic: Some(logic) }
    }

    pub(super) fn has_succeeded(&self) -> bool {
        self.result == Some(Ok(()))
    }

    pub(super) fn is_held(&self) -> bool {
        self.fate.struck() == Some(Mishap::Hold)
    }

    /// Gives it a turn, and tells how long it can wait for the next, if it wants one.
    fn advance(&mut self, now: Duration) -> Option<Duration> {
        let turn = turn::take(self.logic.as_mut()?.as_mut(), now);
        match turn {
            _ if self.fate.process.is_dead() => self.logic = None,
            Turn::Finished(result) => (self.logic, self.result) = (None, Some(result)),
            Turn::Moved => {}
            Turn::Idle(None) if self.is_held() => return None,
            Turn::Idle(alarm) => return Some(alarm.expect("a deadlock") - now),
        }
        Some(Duration::from_micros(50))
    }
}

/// Takes turns until each of `runs` has ended or is held.
pub(super) fn drive(runs: &mut [Run], machines: &[Machine], random: &mut Rng) {
    turn::set_slice(1 << random.u8(4..12));
    let (start, mut order) = (turn::now(), Vec::from_iter(0..runs.len()));
    let mut now = start;
    loop {
        random.shuffle(&mut order);
        let Some(passed) = order.iter().filter_map(|&index| runs[index].advance(now)).min() else { return };
        now += passed;
        machines.iter().for_each(|machine| machine.disk.borrow_mut().clock += passed);
        assert!(now - start < Duration::from_secs(600), "the runs do not end");
    }
}

//! Three devices and their store, what happens to them, and the oracle.

use super::bare::{Bare, Version};
use super::line::{Fate, Line, Mishap};
use super::run::{Errand, PASSPHRASE, Run, Setting, drive};
use super::store::{Cloud, Objects};
use crate::process::{Fault, Process};
use crate::user::{Account, Content};
use crate::world::{World, name};
use state::Policy;
use std::cell::RefCell;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::rc::Rc;
use std::sync::LazyLock;
use storage::Name;

pub(super) struct Fleet {
    pub world: World,
    pub cloud: Rc<Cloud>,
    /// Where [`Errand::Copy`] goes.
    pub copy: Rc<Cloud>,
    pub secret: Rc<RefCell<String>>,
    /// The committed trees that no prune has been allowed to drop, oldest first.
    pub versions: Vec<Version>,
    /// Whether a run since the last check was allowed to drop old versions.
    pub may_drop: bool,
}

struct NewVault {
    objects: Vec<(Name, Vec<u8>)>,
    recovery_key: String,
}

/// Making a vault takes Argon2, so all seeds start from the same.
static NEW_VAULT: LazyLock<NewVault> = LazyLock::new(|| {
    let mut fleet = Fleet::without_a_vault(0);
    fleet.succeed(0, Errand::Audit);
    let objects = fleet.cloud.objects.take().into_iter().map(|(name, bytes)| (name, bytes.to_vec()));
    NewVault { objects: objects.collect(), recovery_key: fleet.secret.take() }
});

/// Plays one history with a new vault, and tells its story if it fails.
pub(super) fn play(seed: u64, history: impl FnOnce(&mut Fleet)) {
    let (mut fleet, NewVault { objects, recovery_key }) = (Fleet::without_a_vault(seed), &*NEW_VAULT);
    fleet.cloud.objects.replace(objects.iter().map(|(name, bytes)| (*name, bytes.clone().into())).collect());
    fleet.secret.replace(recovery_key.clone());
    if let Err(panic) = catch_unwind(AssertUnwindSafe(|| history(&mut fleet))) {
        println!("seed {seed}:\n{}", fleet.world.account.borrow().story.join("\n"));
        std::panic::resume_unwind(panic)
    }
}

impl Fleet {
    fn without_a_vault(seed: u64) -> Self {
        let mut worlds = (seed << 8..).map(|seed| World::new(seed, false));
        let mut world = worlds.find(|world| world.machines.len() == 3).unwrap();
        (world.job.policy, world.job.retention.enabled) = (Some(Policy::KeepBoth), true);
        let (cloud, copy, versions) = Default::default();
        Self {
            world,
            cloud,
            copy,
            secret: Rc::new(RefCell::new(PASSPHRASE.into())),
            versions,
            may_drop: false,
        }
    }

    /// Saves a file with a new content at the top of a device's tree.
    pub(super) fn save(&self, device: usize, name: &str) -> Content {
        let machine = &self.world.machines[device];
        let content = Rc::new(machine.tagged(100 + self.world.account.borrow().written.len()));
        self.save_again(device, name, &content);
        content
    }

    /// Saves a content, which must not be lost from now on even if it was removed before.
    pub(super) fn save_again(&self, device: usize, path: &str, content: &Content) {
        let machine = &self.world.machines[device];
        machine.disk.borrow_mut().tick();
        machine.write(machine.root, path, content.to_vec());
        self.world.account.borrow_mut().removed.remove(content);
        self.world.tell(format!("user {device} saves {} as {path}", name(content)));
    }

    pub(super) fn delete(&self, device: usize, name: &str) {
        let machine = &self.world.machines[device];
        self.world.account.borrow_mut().removed.extend(self.content(device, name));
        machine.disk.borrow_mut().bind(&[(machine.root, name.as_bytes(), None)]);
        machine.disk.borrow_mut().flush(machine.root);
        self.world.tell(format!("user {device} deletes {name}"));
    }

    pub(super) fn content(&self, device: usize, path: &str) -> Option<Content> {
        self.world.machines[device].picture().remove(path).map(|(.., content)| content)
    }

    /// What a new process on `device` is given. `mishap` has the number of a call on the store.
    pub(super) fn setting(&mut self, device: usize, mishap: Option<(u64, Mishap)>) -> Setting {
        let World { machines, random, job, .. } = &mut self.world;
        let process = Process::new(&machines[device].disk, random.u64(..));
        let fate =
            Rc::new(Fate { process, calls: 0.into(), mishap: mishap.into(), random: random.fork().into() });
        let line = |cloud: &Rc<Cloud>| Box::new(Line { cloud: cloud.clone(), fate: fate.clone() });
        let (storage, copy) = (line(&self.cloud), line(&self.copy));
        let (machine, secret) = (machines[device].clone(), self.secret.clone());
        Setting { machine, job: job.clone(), fate, storage, copy, secret }
    }

    pub(super) fn start(&mut self, device: usize, errand: Errand, mishap: Option<(u64, Mishap)>) -> Run {
        self.world.tell(format!("device {device} starts {errand:?}, {mishap:?}"));
        self.may_drop |= matches!(errand, Errand::Prune(Some(0), _) | Errand::Prune(_, Some(_)));
        Run::new(self.setting(device, mishap), errand)
    }

    /// Lets `runs` go on side by side, and tells what they did. The checks are left to the caller.
    pub(super) fn drive(&mut self, runs: &mut [Run]) {
        let world = &mut self.world;
        drive(runs, &world.machines, &mut world.random);
        for run in runs {
            if run.fate.process.struck() == Some(Fault::PowerCut) {
                run.machine.disk.borrow_mut().cut_power(&mut world.random);
            }
            world.tell(format!("  device {} gives {:?}", run.machine.number, run.result));
            world.tell_changes(&run.machine, &run.before);
        }
    }

    /// One run by itself, with no checks.
    pub(super) fn run_unchecked(
        &mut self,
        device: usize,
        errand: Errand,
        mishap: Option<(u64, Mishap)>,
    ) -> Run {
        let mut run = self.start(device, errand, mishap);
        self.drive(std::slice::from_mut(&mut run));
        run
    }

    pub(super) fn run(&mut self, device: usize, errand: Errand, mishap: Option<(u64, Mishap)>) -> Run {
        let run = self.run_unchecked(device, errand, mishap);
        self.check();
        run
    }

    pub(super) fn succeed(&mut self, device: usize, errand: Errand) {
        assert_eq!(self.run(device, errand, None).result, Some(Ok(())), "{errand:?} on device {device}");
    }

    /// Holds a run back at `call` while `others` happens, and gives its end. `None` if it made fewer calls.
    pub(super) fn overtake(
        &mut self,
        (device, errand): (usize, Errand),
        call: u64,
        others: impl FnOnce(&mut Self),
    ) -> Option<Run> {
        let mut slow = self.start(device, errand, Some((call, Mishap::Hold)));
        let may_drop = self.may_drop;
        self.drive(std::slice::from_mut(&mut slow));
        self.check();
        if !slow.is_held() {
            return None;
        }
        others(self);
        slow.fate.mishap.set(None);
        self.may_drop = may_drop;
        self.drive(std::slice::from_mut(&mut slow));
        self.check();
        Some(slow)
    }

    /// Plays `story` with 0, 1, 2 and so on, each time from the present state, until it gives false.
    /// Then that state is back, and this tells how often it gave true.
    pub(super) fn for_each(&mut self, mut story: impl FnMut(&mut Self, u64) -> bool) -> usize {
        let disks: Vec<_> = self.world.machines.iter().map(|machine| machine.disk.borrow().clone()).collect();
        let stores: [Objects; 2] = [&self.cloud, &self.copy].map(|cloud| cloud.objects.borrow().clone());
        let account: Account = self.world.account.borrow().clone();
        let (versions, secret) = (self.versions.clone(), self.secret.borrow().clone());
        let goes_on = |number: &u64| {
            let goes_on = story(self, *number);
            for (machine, disk) in self.world.machines.iter().zip(&disks) {
                machine.disk.replace(disk.clone());
            }
            [self.cloud, self.copy] = stores.clone().map(|objects| Rc::new(Cloud::with(objects)));
            self.world.account.replace(account.clone());
            self.secret.replace(secret.clone());
            (self.versions, self.may_drop) = (versions.clone(), false);
            goes_on
        };
        (0..).take_while(goes_on).count()
    }

    /// What must hold after any run, whatever befell it.
    pub(super) fn check(&mut self) {
        let (moments, secret) = (self.cloud.moments.take(), self.secret.borrow().clone());
        let has_changed = !moments.is_empty();
        for objects in moments {
            let version = Bare::open(&Cloud::with(objects), &secret).present();
            version.files.values().for_each(|content| self.check_is_written(content));
            if self.versions.last() != Some(&version) {
                self.versions.push(version);
            }
        }
        if std::mem::take(&mut self.may_drop) {
            self.versions.drain(..self.versions.len().saturating_sub(1));
        }
        if has_changed {
            self.check_is_whole(&self.cloud);
        }
        let in_vault = self.versions.last().into_iter().flat_map(|version| version.files.values().cloned());
        self.world.check_nothing_is_torn_or_lost(in_vault.collect());
    }

    /// A bare device can read from `cloud` each tree that is owed, and all that the history lists.
    pub(super) fn check_is_whole(&self, cloud: &Cloud) {
        let mut bare = Bare::open(cloud, &self.secret.borrow());
        self.versions.iter().for_each(|version| bare.check_it_has(version));
        bare.history().iter().for_each(|content| self.check_is_written(content));
    }

    fn check_is_written(&self, content: &Content) {
        assert!(
            self.world.account.borrow().written.contains(content),
            "the vault has a torn {}",
            name(content)
        );
    }

    /// With no more trouble, plain runs have to make the devices and the vault the same.
    pub(super) fn settle(&mut self) {
        self.cloud.pass(u64::MAX);
        for device in [0, 1, 2, 0, 1] {
            self.succeed(device, Errand::Sync);
        }
        self.check_all_agree();
    }

    pub(super) fn check_all_agree(&self) {
        let (machines, in_vault) = (&self.world.machines, &self.versions.last().expect("a commit").files);
        for machine in machines {
            assert!(machine.picture() == machines[0].picture(), "device {} differs", machine.number);
            let everything = machine.disk.borrow().walk(machine.root, &|name| name != b".tlvsync");
            assert_eq!(everything, machine.entries(), "litter on device {}", machine.number);
        }
        let disk = machines[0].disk.borrow();
        let files = machines[0].files().into_iter().map(|(path, id)| (path, &disk.nodes[id].data));
        assert!(
            files.eq(in_vault.iter().map(|(path, content)| (path.to_string(), content))),
            "the vault differs"
        );
    }
}

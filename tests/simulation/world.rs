//! Up to five machines, what happens to them, and the oracle.

use crate::disk::{Disk, Id, Traits};
use crate::process::Fault;
use crate::run::{Errand, Outcome, Trouble, run};
use crate::user::{Account, Content, Machine, Picture};
use fastrand::Rng;
use replica::disk::Type;
use state::{Policy, Time};
use std::cell::RefCell;
use std::collections::BTreeSet;
use std::rc::Rc;
use std::time::Duration;
use sync_client::Job;

pub(crate) struct World {
    pub random: Rng,
    pub machines: Vec<Machine>,
    pub account: Rc<RefCell<Account>>,
    /// Whether two versions may have one size and one time.
    pub lookalikes: bool,
    /// Whether time also passes for the machines that take no part in a run.
    pub clocks_agree: bool,
    pub job: Job,
    keeps_apart: bool,
    backup: Option<(usize, Disk)>,
    has_restored: bool,
}

pub(crate) fn attach(disk: &mut Disk, folder: Id, name: &str, id: Id) -> Id {
    disk.bind(&[(folder, name.as_bytes(), Some(id))]);
    disk.flush(folder);
    id
}

/// The tag that a content starts with.
pub(crate) fn name(content: &Content) -> String {
    String::from_utf8_lossy(&content[..content.len().min(6)]).into_owned()
}

impl World {
    /// Two or three machines.
    pub(crate) fn new(seed: u64, keeps_apart: bool) -> Self {
        Self::of(seed, keeps_apart, Rng::with_seed(seed).usize(2..=3))
    }

    pub(crate) fn of(seed: u64, keeps_apart: bool, count: usize) -> Self {
        let (mut random, account) = (Rng::with_seed(seed), Rc::<RefCell<Account>>::default());
        // The first draw is that of `new`.
        let (_, plain) = (random.usize(2..=3), random.u8(..5) == 0);
        let (stick, has_mount) = (random.usize(..count), random.u8(..4) == 0);
        let machine = |number| {
            let mut disk = Disk::new(random.u64(..));
            let lossy = plain && number == stick;
            // The tree may share the filesystem of the state, or need a `.tlvsync` of its own.
            let root = if lossy || random.bool() {
                disk.new_volume(lossy)
            } else {
                disk.new_node(Type::Folder, 0o755, 0)
            };
            attach(&mut disk, Disk::TOP, "tree", root);
            let own = disk.new_node(Type::Folder, 0o755, disk.nodes[root].volume);
            attach(&mut disk, root, &format!("own{number}"), own);
            if has_mount && number == 0 {
                let mount = disk.new_volume(false);
                attach(&mut disk, root, "mount", mount);
            }
            Machine {
                number,
                disk: Rc::new(disk.into()),
                root,
                root_name: "tree",
                home: "/home/state",
                account: account.clone(),
                keeps_apart,
                plain,
            }
        };
        let machines = (0..count).map(machine).collect();
        let mut job = Job::default();
        (job.compress, job.deltas, job.retention.enabled) = (random.u8(..4) == 0, true, random.u8(..5) > 0);
        Self {
            random,
            machines,
            account,
            lookalikes: true,
            clocks_agree: false,
            job,
            keeps_apart,
            backup: None,
            has_restored: false,
        }
    }

    /// Gives each filesystem random traits. Recorded seeds play without them.
    pub(crate) fn vary_filesystems(&mut self) {
        for machine in &self.machines {
            let tops = [Disk::TOP, machine.root].into_iter().chain(machine.at("mount"));
            let mut disk = machine.disk.borrow_mut();
            for top in tops {
                let [extended_attributes, birth_times, clamps_times] = [(); 3].map(|()| self.random.bool());
                let unknown = self.random.u8(..5) == 0;
                let traits =
                    Traits { extended_attributes, birth_times, clamps_times, unknown, forbids: None };
                if !disk.is_lossy(top) {
                    *disk.traits_mut(top) = traits;
                }
            }
            let (traits, lossy) = (disk.traits(machine.root), disk.is_lossy(machine.root));
            self.tell(format!("machine {} has {traits:?}, lossy: {lossy}", machine.number));
        }
    }

    /// Lets time pass, after which all machines have been running equally long.
    pub(crate) fn wait(&self, seconds: u64) {
        let latest = self.machines.iter().map(|machine| machine.disk.borrow().clock).max().unwrap();
        for machine in &self.machines {
            machine.disk.borrow_mut().clock = latest + Duration::from_secs(seconds);
        }
    }

    /// One machine and another that it syncs with when settling, the server first.
    pub(crate) fn pair_of(&mut self, number: usize) -> [usize; 2] {
        [0, if number == 0 { self.random.usize(1..self.machines.len()) } else { number }]
    }

    pub(crate) fn any_machine(&mut self) -> Machine {
        self.machines[self.random.usize(..self.machines.len())].clone()
    }

    pub(crate) fn pictures(&self) -> Vec<Picture> {
        self.machines.iter().map(Machine::picture).collect()
    }

    /// The modification times of each machine's files.
    pub(crate) fn times(&self) -> Vec<Vec<Time>> {
        let of = |machine: &Machine| {
            machine.files().iter().map(|(_, id)| machine.disk.borrow().nodes[*id].modified).collect()
        };
        self.machines.iter().map(of).collect()
    }

    /// Runs the programs and tells what they did, but leaves all checks to the caller.
    pub(crate) fn run(&mut self, numbers: &[usize], errand: Errand, trouble: Trouble) -> Outcome {
        let machines: Vec<_> = numbers.iter().map(|&number| &self.machines[number]).collect();
        let before: Vec<_> = machines.iter().map(|machine| machine.picture()).collect();
        self.tell(format!("{errand:?} {numbers:?}, {:?}, {trouble:?}", self.job.policy));
        let outcome = run(&machines, &self.job, errand, trouble, &mut self.random);
        self.tell(format!("  gives {:?}", outcome.clients));
        machines.iter().zip(&before).for_each(|(machine, picture)| self.tell_changes(machine, picture));
        if self.clocks_agree {
            self.wait(1);
        }
        outcome
    }

    pub(crate) fn tell(&self, event: String) {
        self.account.borrow_mut().story.push(event);
    }

    /// Tells what has come (+) and gone (-) on a machine since `before`.
    pub(crate) fn tell_changes(&self, machine: &Machine, before: &Picture) {
        let after = machine.picture();
        let only = |sign: char, own: &Picture, other: &Picture| -> String {
            let changed = own.iter().filter(|(path, entry)| other.get(*path) != Some(entry));
            changed
                .map(|(path, (_, mode, content))| format!(" {sign}{path}:{mode:o}{}", name(content)))
                .collect()
        };
        self.tell(format!(
            "  machine {}:{}{}",
            machine.number,
            only('-', before, &after),
            only('+', &after, before)
        ));
    }

    pub(crate) fn edit(&mut self, most: usize) {
        for machine in &self.machines {
            machine.disk.borrow_mut().clock += Duration::from_millis([0, 0, 5, 3000][self.random.usize(..4)]);
            for _ in 0..self.random.usize(..=most) {
                if !self.lookalikes {
                    machine.disk.borrow_mut().tick();
                }
                machine.edit(&mut self.random, self.lookalikes);
            }
        }
    }

    /// Syncs the machines of these numbers, the server first, and checks what must always hold.
    pub(crate) fn sync(&mut self, numbers: &[usize], policy: Policy, trouble: Trouble) -> Outcome {
        let machines: Vec<_> = numbers.iter().map(|&number| self.machines[number].clone()).collect();
        // A power cut may take back what an earlier run delivered and could not flush.
        let owed = |machine: &Machine| match trouble.fault {
            Some((.., Fault::PowerCut)) => &self.in_tree(machine) & &self.in_tree(&machine.flushed_part()),
            _ => self.in_tree(machine),
        };
        let before: Vec<_> = machines.iter().map(|machine| (machine.picture(), owed(machine))).collect();
        self.job.policy = Some(policy);
        let outcome = self.run(numbers, Errand::Sync, trouble);
        self.check_nothing_is_torn_or_lost(BTreeSet::new());
        let undisturbed = trouble.meddling == 0 && trouble.intrusion.is_none();
        for (machine, (picture, contents)) in machines.iter().zip(before).filter(|_| undisturbed) {
            if self.job.retention.enabled && outcome.struck != Some(Fault::Full) {
                assert!(
                    contents.is_subset(&self.on_disk(machine)),
                    "machine {} lost a version without keeping it",
                    machine.number
                );
            }
            // A crash may leave a read-only folder open until the next run.
            let own = |picture: Picture| {
                let own = picture
                    .into_iter()
                    .filter(|(path, _)| path.starts_with(&format!("own{}", machine.number)));
                own.map(|(path, (kind, _, content))| (path, kind, content)).collect::<Vec<_>>()
            };
            assert!(
                !self.keeps_apart || own(picture) == own(machine.picture()),
                "a change came back to machine {}",
                machine.number
            );
        }
        outcome
    }

    pub(crate) fn in_tree(&self, machine: &Machine) -> BTreeSet<Content> {
        machine
            .picture()
            .into_values()
            .filter(|(kind, ..)| *kind == Type::File)
            .map(|(.., content)| content)
            .collect()
    }

    /// The tree and the history together.
    pub(crate) fn on_disk(&self, machine: &Machine) -> BTreeSet<Content> {
        let disk = machine.disk.borrow();
        disk.walk(Disk::TOP, &|name| !name.starts_with(b".tlvsync-"))
            .into_iter()
            .map(|(_, id)| disk.nodes[id].data.clone())
            .collect()
    }

    /// `present` starts as the contents of any replica that is on none of the machines.
    pub(crate) fn check_nothing_is_torn_or_lost(&self, mut present: BTreeSet<Content>) {
        present.extend(self.machines.iter().flat_map(|machine| self.in_tree(machine)));
        let Account { written, removed, .. } = &*self.account.borrow();
        if let Some(torn) = present.iter().find(|content| !written.contains(*content)) {
            panic!("a torn file of {} bytes, starting {:?}", torn.len(), name(torn));
        }
        if let Some(lost) =
            written.iter().find(|content| !present.contains(*content) && !removed.contains(*content))
        {
            panic!("content {} is lost", name(lost));
        }
    }

    /// One run with random trouble, between random machines.
    pub(crate) fn troubled_sync(&mut self) {
        let random = &mut self.random;
        let mut numbers: Vec<_> = (0..self.machines.len()).collect();
        if !self.keeps_apart && random.u8(..3) == 0 {
            random.shuffle(&mut numbers);
        } else {
            random.shuffle(&mut numbers[1..]);
        }
        numbers.truncate(random.usize(2..=numbers.len()));
        let mut trouble = Trouble::random(numbers.len(), random);
        if !self.keeps_apart && random.bool() {
            // Without an exchange, an instant remains between the last check and the rename.
            trouble.intrusion =
                Some((random.usize(..numbers.len()), random.u64(..300))).filter(|_| !self.machines[0].plain);
            trouble.meddling = random.u8(..30);
        }
        let policy = if self.keeps_apart || random.bool() { Policy::Skip } else { Policy::KeepBoth };
        self.sync(&numbers, policy, trouble);
        if self.keeps_apart {
            // First the pairs that were interrupted, since a third machine's news is a later edit.
            self.sync(&numbers, policy, Trouble::default());
            self.settle();
        }
    }

    /// Takes a disk away for one run, which has to refuse and change nothing.
    pub(crate) fn unmount(&mut self) {
        self.settle();
        let (machine, inner) = (self.machines[0].clone(), self.random.bool());
        let (folder, name) = if inner { (machine.root, "mount") } else { (Disk::TOP, machine.root_name) };
        let Ok((_, mounted)) = machine.disk.borrow().find(folder, name.as_bytes()) else { return };
        let files = machine
            .picture()
            .iter()
            .filter(|(path, (kind, ..))| *kind == Type::File && (!inner || path.starts_with("mount/")))
            .count();
        if files > 0 {
            self.tell(format!("{name} is unmounted"));
            let volume = machine.disk.borrow().nodes[folder].volume;
            let empty = machine.disk.borrow_mut().new_node(Type::Folder, 0o755, volume);
            attach(&mut machine.disk.borrow_mut(), folder, name, empty);
            let (before, mut machines) = (self.machines[1].picture(), [&machine, &self.machines[1]]);
            self.random.shuffle(&mut machines);
            let outcome = run(&machines, &self.job, Errand::Sync, Trouble::default(), &mut self.random);
            assert!(matches!(outcome.clients[..], [Some((3, _))]), "a missing disk was not refused");
            assert!(
                before == self.machines[1].picture()
                    && machine.disk.borrow().nodes[empty].children.is_empty()
            );
            attach(&mut machine.disk.borrow_mut(), folder, name, mounted);
        }
    }

    /// Backs a whole machine up, or puts the last backup in its place.
    pub(crate) fn back_up_or_restore(&mut self) {
        let Some((number, mut disk)) = self.backup.take() else {
            let number = self.random.usize(..self.machines.len());
            self.tell(format!("machine {number} is backed up"));
            return self.backup = Some((number, self.machines[number].disk.borrow().clone()));
        };
        self.tell(format!("machine {number} is restored"));
        self.has_restored = true;
        disk.boot = self.random.u64(..);
        disk.clock = self.machines[number].disk.borrow().clock + Duration::from_secs(5);
        let undone = self.machines[number].picture();
        self.machines[number].disk.replace(disk);
        self.account_for_going_back(&self.machines[number], &undone);
    }

    /// After a user has put an older state in the place of the tree of `machine`, which was `undone`.
    pub(crate) fn account_for_going_back(&self, machine: &Machine, undone: &Picture) {
        // What only that machine had is gone by the user's own hand.
        let present: BTreeSet<_> = self.machines.iter().flat_map(|machine| self.in_tree(machine)).collect();
        let account = &mut *self.account.borrow_mut();
        account.removed.extend(account.written.iter().filter(|content| !present.contains(*content)).cloned());
        // So is a file that it had renamed and no longer has, if only the loss of the old name has left it.
        let (pictures, restored) = (self.pictures(), self.in_tree(machine));
        let has_left = |path: &String, content: &Content| {
            pictures.iter().any(|picture| picture.get(path).is_some_and(|(.., other)| other == content))
        };
        let unsent = undone
            .iter()
            .filter(|(path, (.., content))| !restored.contains(content) && !has_left(path, content));
        account.removed.extend(unsent.map(|(_, (.., content))| content.clone()));
    }

    /// With no more trouble, plain runs have to make all machines the same, and leave no litter.
    pub(crate) fn settle(&mut self) {
        let policy = if self.keeps_apart { Policy::Skip } else { Policy::KeepBoth };
        let last = self.machines.len() - 1;
        let round = |world: &mut Self| {
            for number in (1..=last).chain((1..last).rev()) {
                let outcome = world.sync(&[0, number], policy, Trouble::default());
                assert!(matches!(outcome.clients[..], [Some((0, _))]), "a plain run did not finish the job");
            }
        };
        round(self);
        // A machine may hear only in the last run that it was restored. The copies of that first sync have yet to travel.
        if self.has_restored && self.pictures().windows(2).any(|two| two[0] != two[1]) {
            round(self);
        }
        for machine in &self.machines {
            assert!(machine.picture() == self.machines[0].picture(), "machine {} differs", machine.number);
            let everything = machine.disk.borrow().walk(machine.root, &|name| name != b".tlvsync");
            assert_eq!(everything, machine.entries(), "litter on machine {}", machine.number);
        }
    }
}

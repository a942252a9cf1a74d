//! A vault in a folder, on a disk that loses power.

use super::fleet::{Fleet, play};
use super::run::{Errand, Run};
use super::store::Objects;
use crate::disk::Disk;
use crate::for_each_seed;
use crate::process::{Fault, Kernel, Process};
use std::cell::RefCell;
use std::rc::Rc;
use storage::{Folder, Name, Range, Section, Storage};

type Stick = Rc<RefCell<Disk>>;

fn folder(process: &Rc<Process>) -> Folder {
    Folder::new(Rc::new(Kernel(process.clone())), "/vault".as_ref())
}

fn objects_on(stick: &Stick) -> Objects {
    let folder = folder(&Process::new(stick, 0));
    let listed = Section::ALL.iter().flat_map(|&section| turn::at_once(folder.list(section, None)).unwrap());
    let read = |name| (name, turn::at_once(folder.read(name, Range::ALL)).unwrap().unwrap().into());
    listed.map(|(name, _)| name).chain([Name::Marker]).map(read).collect()
}

/// One run with the vault on `stick`, which loses power at the call `cut`, or else after the run.
/// True if it came to that call.
fn run_until_cut(fleet: &mut Fleet, stick: &Stick, (device, errand): (usize, Errand), cut: u64) -> bool {
    fleet.world.tell(format!("device {device} starts {errand:?}, and the stick loses power at {cut}"));
    let (mut setting, process) =
        (fleet.setting(device, None), Process::new(stick, fleet.world.random.u64(..)));
    process.fault.set(Some((cut, Fault::PowerCut)));
    setting.storage = Box::new(folder(&process));
    let mut runs = [Run::new(setting, errand)];
    fleet.drive(&mut runs);
    assert!(process.is_dead() || runs[0].has_succeeded(), "a plain run did not finish the job");
    stick.borrow_mut().cut_power(&mut fleet.world.random);

    let objects = objects_on(stick);
    assert!(objects.iter().all(|(name, bytes)| name.fits(bytes)), "an object is torn");
    if fleet.cloud.objects.replace(objects.clone()) != objects {
        fleet.cloud.moments.borrow_mut().push(objects);
    }
    fleet.may_drop = matches!(errand, Errand::Prune(..));
    fleet.check();
    process.is_dead()
}

#[test]
fn a_folder_loses_power_at_each_call_of_a_sync_and_of_a_prune() {
    for_each_seed(500, |seed| {
        play(seed, |fleet| {
            fleet.save(0, "file");
            fleet.save(0, "other");
            fleet.settle();
            let prepared = Rc::new(RefCell::new(Disk::new(0)));
            // Only a key begins a vault.
            let mut objects = Vec::from_iter(fleet.cloud.objects.borrow().clone());
            objects.sort_by_key(|(name, _)| name.section() != Some(Section::Keys));
            for (name, bytes) in objects {
                assert_eq!(turn::at_once(folder(&Process::new(&prepared, 0)).create(name, &bytes)), Ok(true));
            }
            fleet.save(0, "file");
            let errand = [Errand::Sync, Errand::Prune(Some(0), None)][seed as usize % 2];
            if let Errand::Prune(..) = errand {
                run_until_cut(fleet, &prepared, (0, Errand::Sync), u64::MAX);
            }
            let calls = fleet.for_each(|fleet, call| {
                let stick = Rc::new(RefCell::new(prepared.borrow().clone()));
                let was_cut = run_until_cut(fleet, &stick, (0, errand), call);
                for device in [0, 1, 2] {
                    run_until_cut(fleet, &stick, (device, Errand::Sync), u64::MAX);
                }
                fleet.check_all_agree();
                was_cut
            });
            assert!(calls >= 30, "the run made only {calls} calls");
        });
    });
}

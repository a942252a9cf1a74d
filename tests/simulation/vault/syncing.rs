//! Devices that sync at the same time, and runs that go wrong at any call.

use super::fleet::{Fleet, play};
use super::line::{MISHAPS, Mishap};
use super::run::{Errand, Run};
use crate::for_each_seed;
use crate::process::FAULTS;
use storage::Section;

fn random_errand(fleet: &mut Fleet) -> Errand {
    match fleet.world.random.u8(..12) {
        0 | 1 => Errand::Prune(Some(0), None),
        2 => Errand::Prune(None, Some(fleet.world.random.u64(..2000))),
        3 => Errand::Prune(Some(365), None),
        _ => Errand::Sync,
    }
}

/// A run with a mishap on the store, a fault of its own disk, or neither.
fn start_troubled(fleet: &mut Fleet, device: usize) -> Run {
    let (errand, random) = (random_errand(fleet), &mut fleet.world.random);
    let mishap = random.choice(MISHAPS).map(|mishap| (random.u64(..14), mishap));
    let fault = random.choice(FAULTS).map(|fault| (random.u64(..400), fault));
    match random.u8(..6) {
        0 | 1 => fleet.start(device, errand, mishap),
        2 => {
            let run = fleet.start(device, errand, None);
            fleet.world.tell(format!("  with {fault:?} on its disk"));
            run.fate.process.fault.set(fault);
            run
        }
        _ => fleet.start(device, errand, None),
    }
}

fn troubled_runs(fleet: &mut Fleet, devices: &[usize]) {
    let mut runs: Vec<_> = devices.iter().map(|&device| start_troubled(fleet, device)).collect();
    fleet.drive(&mut runs);
    fleet.check();
}

#[test]
fn devices_that_sync_and_prune_at_once_lose_nothing_and_converge() {
    for_each_seed(25, |seed| {
        play(seed, |fleet| {
            fleet.world.edit(8);
            for _ in 0..fleet.world.random.usize(2..6) {
                fleet.world.edit(4);
                let mut devices = [0, 1, 2];
                fleet.world.random.shuffle(&mut devices);
                if fleet.world.random.bool() {
                    troubled_runs(fleet, &devices);
                } else {
                    let slow = (devices[0], random_errand(fleet));
                    let call = fleet.world.random.u64(..10);
                    fleet.overtake(slow, call, |fleet| {
                        troubled_runs(fleet, &devices[1..]);
                        fleet.world.wait(8 * 86_400 * (call % 2));
                        troubled_runs(fleet, &devices[1..]);
                    });
                }
            }
            fleet.settle();
            fleet.succeed(0, Errand::Audit);
        });
    });
}

#[test]
fn each_call_of_a_sync_in_turn_goes_wrong() {
    for_each_seed(150, |seed| {
        play(seed, |fleet| {
            fleet.world.edit(4);
            fleet.settle();
            fleet.world.edit(4);
            fleet.save(0, "sent");
            fleet.save(1, "fetched");
            fleet.succeed(1, Errand::Sync);
            let calls = fleet.for_each(|fleet, call| {
                let run = fleet.run(0, Errand::Sync, Some((call, MISHAPS[seed as usize % MISHAPS.len()])));
                // Another device races a commit that is late.
                fleet.succeed(2, Errand::Sync);
                fleet.settle();
                run.fate.struck().is_some()
            });
            assert!(calls >= 7, "the run made only {calls} calls");
        });
    });
}

#[test]
fn a_commit_whose_reply_is_lost_counts_and_is_made_once() {
    play(0, |fleet| {
        fleet.settle();
        fleet.save(0, "file");
        let commits = fleet.cloud.names(Section::Log).len();
        let mut recovered = 0;
        fleet.for_each(|fleet, call| {
            let run = fleet.run(0, Errand::Sync, Some((call, Mishap::LostReply)));
            let has_committed = fleet.cloud.names(Section::Log).len() > commits;
            assert_eq!(run.has_succeeded(), has_committed);
            recovered += usize::from(has_committed && run.fate.struck().is_some());
            fleet.succeed(0, Errand::Sync);
            assert_eq!(fleet.cloud.names(Section::Log).len(), commits + 2, "the file's, and the lineage's");
            run.fate.struck().is_some()
        });
        assert_eq!(recovered, 2);
    });
}

#[test]
fn a_slow_device_neither_replaces_nor_deletes_what_a_quicker_one_has_written() {
    for_each_seed(500, |seed| {
        play(seed, |fleet| {
            fleet.save(0, "file");
            fleet.settle();
            match seed % 2 {
                0 => _ = fleet.save(0, "file"),
                _ => fleet.delete(0, "file"),
            }
            fleet.save(1, "file");
            let calls = fleet.for_each(|fleet, call| {
                let slow = fleet.overtake((0, Errand::Sync), call, |fleet| fleet.succeed(1, Errand::Sync));
                fleet.settle();
                slow.inspect(|slow| assert!(slow.has_succeeded(), "it did not look again")).is_some()
            });
            assert!(calls >= 5, "the run made only {calls} calls");
        });
    });
}

#[test]
fn an_undo_and_a_restore_hold_while_another_device_commits() {
    play(0, |fleet| {
        let (replaced, deleted) = (fleet.save(0, "replaced"), fleet.save(0, "deleted"));
        fleet.settle();
        fleet.world.wait(10);
        let then = fleet.world.machines[0].disk.borrow().now();
        fleet.world.wait(10);
        let regretted = fleet.save(0, "replaced");
        fleet.delete(0, "deleted");
        fleet.settle();
        fleet.world.account.borrow_mut().removed.insert(regretted);
        for slow in [(0, Errand::Undo), (2, Errand::Restore(then))] {
            let calls = fleet.for_each(|fleet, call| {
                let run = fleet.overtake(slow, call, |fleet| {
                    fleet.save(1, "unrelated");
                    fleet.succeed(1, Errand::Sync);
                });
                fleet.settle();
                assert!(fleet.content(1, "replaced") == Some(replaced.clone()));
                assert!(fleet.content(1, "deleted") == Some(deleted.clone()));
                run.inspect(|run| assert!(run.has_succeeded())).is_some()
            });
            assert!(calls >= 5, "{slow:?} made only {calls} calls");
        }
    });
}

#[test]
fn a_run_with_no_change_makes_the_same_few_requests_at_any_length_of_history() {
    play(0, |fleet| {
        let calls = [4, 300].map(|commits| {
            let missing = commits - fleet.cloud.names(Section::Log).len();
            assert!(fleet.run_unchecked(0, Errand::Churn(missing / 2), None).has_succeeded());
            assert_eq!(fleet.cloud.names(Section::Log).len(), commits);
            let idle = fleet.run_unchecked(0, Errand::Sync, None);
            assert!(idle.has_succeeded());
            idle.fate.calls.get()
        });
        assert_eq!(calls, [4, 4], "the marker, pending commits, the end of the log, and its last commit");
    });
}

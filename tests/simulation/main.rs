//! A seeded simulation of the real client and server logic, on disks and a wire that fail.
//!
//! `HISTORIES=n` runs more of it, and `SEED=n` replays one history.

mod databases;
mod disk;
mod growing;
mod hashes;
mod history;
mod probes;
mod process;
mod related;
mod renames;
mod rings;
mod roots;
mod round_trips;
mod run;
mod times;
mod unseen;
mod user;
mod vault;
mod world;

use process::{FAULTS, Fault};
use run::Trouble;
use state::Policy;
use std::panic::{AssertUnwindSafe, catch_unwind};
use world::World;

fn number(variable: &str) -> Option<u64> {
    std::env::var(variable).ok().map(|text| text.parse().expect("a number"))
}

/// Plays a test's share of the histories on two threads, and names every seed that fails.
fn for_each_seed(one_in: u64, history: impl Fn(u64) + Sync) {
    let seeds =
        number("SEED").map_or(0..number("HISTORIES").unwrap_or(1000).div_ceil(one_in), |seed| seed..seed + 1);
    let failures = |half| -> Vec<u64> {
        let fails = |&seed: &u64| catch_unwind(AssertUnwindSafe(|| history(seed))).is_err();
        seeds.clone().filter(|seed| seed % 2 == half).filter(fails).collect()
    };
    let failed = std::thread::scope(|scope| {
        let odd = scope.spawn(|| failures(1));
        [failures(0), odd.join().unwrap()].concat()
    });
    assert!(
        failed.is_empty(),
        "replay each of {failed:?} with: SEED=n cargo test --test simulation {}",
        std::thread::current().name().unwrap_or_default()
    );
}

/// Plays one history, and tells its story if it fails.
fn play<T>(seed: u64, keeps_apart: bool, history: impl FnOnce(&mut World) -> T) -> T {
    play_with(World::new(seed, keeps_apart), seed, history)
}

fn play_with<T>(mut world: World, seed: u64, history: impl FnOnce(&mut World) -> T) -> T {
    catch_unwind(AssertUnwindSafe(|| history(&mut world))).unwrap_or_else(|panic| {
        println!("seed {seed}:\n{}", world.account.borrow().story.join("\n"));
        std::panic::resume_unwind(panic)
    })
}

/// Plays a share of the histories on filesystems with random traits.
fn play_varied(one_in: u64, keeps_apart: bool, history: fn(&mut World)) {
    for_each_seed(one_in, |seed| {
        play(seed, keeps_apart, |world| {
            world.vary_filesystems();
            history(world);
        });
    });
}

fn random_history(world: &mut World) {
    world.edit(12);
    for _ in 0..world.random.usize(2..7) {
        world.edit(4);
        match world.random.u8(..12) {
            0 => world.unmount(),
            1 | 2 if !world.machines[0].keeps_apart => world.back_up_or_restore(),
            _ => {}
        }
        world.troubled_sync();
    }
    world.settle();
}

#[test]
fn random_histories_lose_nothing_and_converge() {
    for_each_seed(1, |seed| play(seed, false, random_history));
}

#[test]
fn so_do_those_on_varied_filesystems() {
    play_varied(5, false, random_history);
}

#[test]
fn histories_that_once_failed_pass() {
    // An edit that kept size and time passed for what an unrecorded run had delivered.
    play(3968, false, random_history);
    // A chmod during a rename was hidden by the new stamp.
    play(12_156, false, random_history);
    // A machine was restored when only half of its rename had travelled.
    play(43_022, false, random_history);
    play(91_699, false, random_history);
    // A power cut took back a version that a run on a full disk had delivered.
    play(99_578, false, random_history);
    // A second round scanned too little, and its client learned of a version that it had not been given.
    [4314, 6207, 6286, 9834].into_iter().for_each(|seed| play(seed, false, random_history));
    // A restored client was just one run behind, which passed for a crash.
    play(9908, false, random_history);
    // Half of a swap was delivered, and then followed a rename of the other half as if it were an edit.
    play(573, false, random_history);
    // A move to an unreadable name passed for a deletion, left no record, and was taken back.
    play(48_996, false, random_history);
    // The slower of two runs put its own versions into the index, so the quicker one's passed for a restored backup.
    play(68_698, false, random_history);
}

#[test]
fn users_who_keep_apart_never_get_a_conflict() {
    for_each_seed(4, |seed| play(seed, true, random_history));
}

fn edits_between_interruptions(world: &mut World) {
    // A delivered version is recognized by size and time. Where those cannot tell, a conflict is
    // the safe answer.
    world.lookalikes = false;
    if world.machines[0].plain {
        return;
    }
    (0..3).for_each(|_| world.edit(6));
    world.settle();
    for _ in 0..2 {
        world.edit(6);
        let (process, at) = (world.random.usize(..2), world.random.u64(..300));
        let trouble = match at % 2 {
            0 => Trouble { fault: Some((process, at, Fault::Kill)), ..Trouble::default() },
            _ => Trouble { cut: Some(at * 8), ..Trouble::default() },
        };
        world.sync(&[0, 1], Policy::Skip, trouble);
    }
    world.edit(6);
    world.settle();
}

#[test]
fn edits_after_a_kill_or_a_lost_connection_are_no_conflict() {
    for_each_seed(4, |seed| play(seed, true, edits_between_interruptions));
}

#[test]
fn neither_a_second_kill_nor_a_partial_run_hides_what_a_killed_run_delivered() {
    let kill = |process, call| Trouble { fault: Some((process, call, Fault::Kill)), ..Trouble::default() };
    let seed = (0..).find(|&seed| !World::new(seed, true).machines[0].plain).unwrap();
    let delivers = |world: &mut World, call| {
        world.settle();
        world.machines[1].save("old", 500, &mut world.random);
        world.sync(&[0, 1], Policy::Skip, kill(1, call));
        world.machines[0].picture().contains_key("own1/old")
    };
    let first = (0..).find(|&call| play(seed, true, |world| delivers(world, call))).unwrap();
    let strikes = |&second: &u64| {
        play(seed, true, |world| {
            delivers(world, first);
            world.machines[1].rename_and_touch("old", "new");
            let outcome = world.sync(&[0, 1], Policy::Skip, kill(0, second));
            world.settle();
            outcome.struck.is_some()
        })
    };
    assert!((0..).take_while(strikes).count() > 30, "the run made hardly any calls");
    play(seed, true, |world| {
        delivers(world, first);
        world.machines[0].save("other", 400, &mut world.random);
        world.job.scope.only = vec![state::RelPath::default().join(b"own0")];
        world.sync(&[0, 1], Policy::Skip, Trouble::default());
        world.job.scope.only.clear();
        world.machines[1].rename_and_touch("old", "new");
        world.settle();
    });
}

#[test]
fn a_large_transfer_survives_one_interruption_after_another() {
    for_each_seed(200, |seed| {
        play(seed, true, |world| {
            world.settle();
            let length = replica::RESUMABLE as usize + world.random.usize(..100_000);
            world.machines[seed as usize % 2].save("large", length, &mut world.random);
            for _ in 0..3 {
                let fault = world
                    .random
                    .choice(FAULTS)
                    .map(|fault| (world.random.usize(..2), world.random.u64(60..300), fault));
                let cut = Some(world.random.u64(..replica::RESUMABLE));
                world.sync(&[0, 1], Policy::Skip, Trouble { fault, cut, ..Trouble::default() });
            }
            world.settle();
        });
    });
}

#[test]
fn each_filesystem_call_in_turn_fails_or_is_the_last() {
    for_each_seed(10_000, |seed| {
        for (process, fault) in [0, 1].into_iter().flat_map(|process| FAULTS.map(|fault| (process, fault))) {
            let strikes = |call| {
                play(seed, true, |world| {
                    (0..3).for_each(|_| world.edit(6));
                    world.settle();
                    (0..2).for_each(|_| world.edit(6));
                    let outcome = world.sync(
                        &[0, 1],
                        Policy::Skip,
                        Trouble { fault: Some((process, call, fault)), ..Trouble::default() },
                    );
                    world.settle();
                    outcome.struck.is_some()
                })
            };
            assert!((0..).take_while(|&call| strikes(call)).count() > 50, "the run made hardly any calls");
        }
    });
}

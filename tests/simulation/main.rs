//! A seeded simulation of the real client and server logic, on disks and a wire that fail.
//!
//! `HISTORIES=n` runs more of it, and `SEED=n` replays one history.

mod disk;
mod process;
mod run;
mod user;
mod world;

use process::FAULTS;
use run::Trouble;
use state::Policy;
use std::ops::Range;
use std::panic::{AssertUnwindSafe, catch_unwind};
use world::World;

fn seeds(one_in: u64) -> Range<u64> {
    let number = |name| std::env::var(name).ok().map(|text| text.parse::<u64>().expect("a number"));
    number("SEED").map_or(0..number("HISTORIES").unwrap_or(1000).div_ceil(one_in), |seed| seed..seed + 1)
}

/// Plays one history. If it fails, tells its story and how to replay it.
fn play<T>(seed: u64, keeps_apart: bool, history: impl FnOnce(&mut World) -> T) -> T {
    let account = Default::default();
    let mut world = World::new(seed, keeps_apart, &account);
    catch_unwind(AssertUnwindSafe(|| history(&mut world))).unwrap_or_else(|_| {
        println!("{}", account.borrow().story.join("\n"));
        for machine in world.machines.iter().filter(|_| std::env::var_os("SEED").is_some()) {
            println!("machine {}:", machine.number);
            for (path, (kind, mode, content)) in machine.picture() {
                println!(
                    "  {path} {kind:?} {mode:o} {}",
                    String::from_utf8_lossy(&content[..content.len().min(6)])
                );
            }
        }
        panic!(
            "replay with: SEED={seed} cargo test --test simulation {}",
            std::thread::current().name().unwrap_or_default()
        )
    })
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
    let halves = [0, 1].map(|half| {
        let thread =
            std::thread::Builder::new().name(std::thread::current().name().unwrap_or_default().into());
        thread.spawn(move || {
            seeds(1).filter(|seed| seed % 2 == half).for_each(|seed| play(seed, false, random_history))
        })
    });
    assert_eq!(halves.map(|half| half.unwrap().join().is_ok()), [true; 2]);
}

#[test]
fn histories_that_once_failed_pass() {
    // An edit that kept size and time passed for what an unrecorded run had delivered.
    play(3968, false, random_history);
    // A chmod during a rename was hidden by the new stamp.
    play(12_156, false, random_history);
}

#[test]
fn users_who_keep_apart_never_get_a_conflict() {
    seeds(4).for_each(|seed| play(seed, true, random_history));
}

#[test]
fn edits_after_a_kill_or_a_lost_connection_are_no_conflict() {
    for seed in seeds(4) {
        play(seed, true, |world| {
            // A delivered version is recognized by size and time. Where those cannot tell, a
            // conflict is the safe answer.
            world.lookalikes = false;
            if world.machines[0].plain {
                return;
            }
            (0..3).for_each(|_| world.edit(6));
            world.settle();
            for _ in 0..2 {
                world.edit(6);
                let (process, at) = (world.random.usize(..2), world.random.u64(..300));
                let (fault, cut) = (Some((process, at, process::Fault::Kill)), Some(at * 8));
                let trouble = if at % 2 == 0 {
                    Trouble { fault, ..Trouble::default() }
                } else {
                    Trouble { cut, ..Trouble::default() }
                };
                world.sync(&[0, 1], Policy::Skip, trouble);
            }
            world.edit(6);
            world.settle();
        });
    }
}

#[test]
fn a_large_transfer_survives_one_interruption_after_another() {
    for seed in seeds(200) {
        play(seed, true, |world| {
            world.settle();
            world.machines[seed as usize % 2].save_large(&mut world.random);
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
    }
}

#[test]
fn each_filesystem_call_in_turn_fails_or_is_the_last() {
    for seed in seeds(10_000) {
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
    }
}

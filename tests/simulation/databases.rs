//! A database and its log, which are worth something only as one user left them.

use crate::process::{FAULTS, Fault};
use crate::run::Trouble;
use crate::user::{Content, Machine};
use crate::world::{World, name};
use crate::{play, play_varied};
use state::Policy;
use std::collections::BTreeSet;

/// A database, and its log if it has one.
type State = [Option<Content>; 2];

fn state(machine: &Machine, database: &str) -> State {
    let mut picture = machine.picture();
    [database.into(), format!("{database}-wal")].map(|path| picture.remove(&path).map(|(.., data)| data))
}

/// Commits to the log, or folds it into the database and then drops it or starts another.
fn work(world: &mut World, machine: &Machine, deed: u8) -> State {
    world.wait(5);
    if deed > 0 {
        machine.write(machine.root, "x.db", machine.tagged(512 * world.random.usize(1..4)));
    }
    if deed < 2 {
        machine.write(machine.root, "x.db-wal", machine.tagged(world.random.usize(32..900)));
    } else if let [_, Some(log)] = state(machine, "x.db") {
        let mut disk = machine.disk.borrow_mut();
        disk.bind(&[(machine.root, b"x.db-wal", None)]);
        disk.flush(machine.root);
        machine.account.borrow_mut().removed.insert(log);
    }
    let state = state(machine, "x.db");
    world.tell(format!("user {} leaves {:?}", machine.number, tags(&state)));
    state
}

fn tags(state: &State) -> [Option<String>; 2] {
    state.each_ref().map(|part| part.as_ref().map(name))
}

/// Also looks at the versions that conflicts have set aside. If it `may_be_parted`, a part can be alone.
fn check(world: &World, states: &BTreeSet<State>, may_be_parted: bool) {
    for machine in &world.machines {
        for (path, _) in machine.files() {
            let found = state(machine, path.strip_suffix("-wal").unwrap_or(&path));
            assert!(
                states.contains(&found) || (may_be_parted && found.contains(&None)),
                "machine {} has the mixture {:?}",
                machine.number,
                tags(&found)
            );
        }
    }
}

fn users_share_a_database(world: &mut World) {
    let (author, deed) = (world.any_machine(), world.random.u8(1..3));
    let mut states = BTreeSet::from([work(world, &author, deed)]);
    world.settle();
    let mut may_be_parted = false;
    for _ in 0..world.random.usize(2..6) {
        for _ in 0..world.random.usize(1..4) {
            let (machine, deed) = (world.any_machine(), world.random.u8(..3));
            states.insert(work(world, &machine, deed));
        }
        let (pair, trouble) = (world.pair_of(0), Trouble::random(2, &mut world.random));
        // A run is short, and the moment between two parts is shorter.
        let trouble = match world.random.u8(..4) {
            0 => Trouble { cut: Some(world.random.u64(500..3000)), ..Trouble::default() },
            1 => Trouble {
                signal: Some((world.random.usize(..2), world.random.u64(..80))),
                ..Trouble::default()
            },
            _ => trouble,
        };
        let policy = world.random.choice([Policy::Skip, Policy::KeepBoth]).unwrap();
        let outcome = world.sync(&pair, policy, trouble);
        // No call renames two files at once. A loser that is half set aside stays in two pieces,
        // and after any other fault the next run has to finish the job.
        may_be_parted |=
            policy == Policy::KeepBoth && (outcome.struck.is_some() || outcome.status() != Some(0));
        if outcome.struck.is_some() {
            world.sync(&pair, policy, Trouble::default());
        }
        check(world, &states, may_be_parted);
    }
    world.settle();
    check(world, &states, may_be_parted);
}

#[test]
fn a_database_never_gets_the_log_of_another_version() {
    play_varied(8, false, users_share_a_database);
}

#[test]
fn so_it_is_in_a_history_that_once_failed() {
    play(1845, false, |world| {
        world.vary_filesystems();
        users_share_a_database(world);
    });
}

/// Has the loser of a conflict suffer `fault` at `call`. Gives what the two users had left, the loser first.
fn interrupt_keep_both(world: &mut World, loser: usize, call: u64, fault: Fault) -> [State; 2] {
    world.machines.truncate(2);
    let [early, late] = [loser, 1 - loser].map(|number| world.machines[number].clone());
    work(world, &late, 1);
    world.settle();
    // One of the two winners has no log.
    let states = [work(world, &early, 1), work(world, &late, 1 + loser as u8)];
    world.sync(
        &[0, 1],
        Policy::KeepBoth,
        Trouble { fault: Some((loser, call, fault)), ..Trouble::default() },
    );
    states
}

#[test]
fn a_database_that_is_half_set_aside_gets_its_log_back() {
    let seed = (0..).find(|&seed| !World::new(seed, false).machines[0].plain).unwrap();
    for loser in 0..2 {
        let has_begun = |world: &mut World, call| {
            interrupt_keep_both(world, loser, call, Fault::Kill);
            world.machines[loser].files().iter().any(|(path, _)| path.contains(".conflict-"))
        };
        let calls: Vec<_> = (0..512).collect();
        let first = calls.partition_point(|&call| !play(seed, false, |world| has_begun(world, call)));
        for (&call, fault) in
            calls[first - 2..first + 8].iter().flat_map(|call| FAULTS.map(|fault| (call, fault)))
        {
            play(seed, false, |world| {
                let states = interrupt_keep_both(world, loser, call, fault);
                check(world, &states.clone().into(), true);
                world.settle();
                check(world, &states.into(), false);
            });
        }
    }
}

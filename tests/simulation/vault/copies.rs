//! A copy whose update is interrupted.

use super::bare::Bare;
use super::fleet::{Fleet, play};
use super::line::{MISHAPS, Mishap};
use super::run::Errand;
use crate::for_each_seed;
use storage::Name;

fn commit_twice(fleet: &mut Fleet) {
    for other in ["one", "two"] {
        fleet.save(0, "file");
        fleet.save(0, other);
        fleet.succeed(0, Errand::Sync);
    }
}

/// Has each call of an update go wrong in turn. The next update has to make the copy whole.
fn interrupt_each_call(fleet: &mut Fleet, seed: u64, check_between: impl Fn(&Fleet)) {
    let calls = fleet.for_each(|fleet, call| {
        let run = fleet.run(0, Errand::Copy, Some((call, MISHAPS[seed as usize % MISHAPS.len()])));
        check_between(fleet);
        fleet.succeed(call as usize % 2, Errand::Copy);
        fleet.copy.pass(u64::MAX);
        fleet.check_is_whole(&fleet.copy);
        // Pending commits that arrive after the update that has finished them stay until the next, unused.
        if matches!(MISHAPS[seed as usize % MISHAPS.len()], Mishap::Late) {
            check_between(fleet);
            fleet.copy.objects.borrow_mut().remove(&Name::Log(0));
        }
        let [vault, copy] = [&fleet.cloud, &fleet.copy].map(|cloud| cloud.objects.borrow().clone());
        assert_eq!(Vec::from_iter(copy.keys()), Vec::from_iter(vault.keys()));
        assert!(copy == vault, "an object of the copy differs");
        run.fate.struck().is_some()
    });
    assert!(calls >= 10, "the update made only {calls} calls");
}

fn check_it_has_a_committed_tree(fleet: &Fleet) {
    if fleet.copy.objects.borrow().contains_key(&Name::Log(1)) {
        assert!(fleet.versions.contains(&Bare::open(&fleet.copy, &fleet.secret.borrow()).present()));
    }
}

#[test]
fn an_interrupted_copy_can_be_read_alone_and_catches_up() {
    for_each_seed(150, |seed| {
        play(seed, |fleet| {
            for _ in 0..2 {
                commit_twice(fleet);
                interrupt_each_call(fleet, seed, check_it_has_a_committed_tree);
                fleet.succeed(0, Errand::Copy);
            }
        });
    });
}

/// Leaves the copy behind two commits and a prune.
fn fall_behind_a_prune(fleet: &mut Fleet) {
    commit_twice(fleet);
    fleet.succeed(0, Errand::Copy);
    commit_twice(fleet);
    fleet.succeed(1, Errand::Prune(Some(0), None));
}

fn check_it_has_files(fleet: &Fleet) {
    assert_eq!(Bare::open(&fleet.copy, &fleet.secret.borrow()).present().files.len(), 3);
}

#[test]
fn a_copy_that_lags_behind_a_prune_can_be_read_alone_at_every_call() {
    for_each_seed(150, |seed| {
        play(seed, |fleet| {
            fall_behind_a_prune(fleet);
            interrupt_each_call(fleet, seed, check_it_has_files);
        });
    });
}

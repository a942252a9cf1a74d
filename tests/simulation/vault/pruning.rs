//! Pruning that is interrupted, that is slow, and that overtakes writers and readers.

use super::bare::Bare;
use super::fleet::{Fleet, play};
use super::line::{MISHAPS, Mishap};
use super::run::Errand;
use crate::for_each_seed;
use crate::user::Content;
use storage::Section;

const DROP_ALL: Errand = Errand::Prune(Some(0), None);
const DROP_NOTHING: Errand = Errand::Prune(Some(365), None);
const DAY: u64 = 86_400;

/// Gives two contents that only the history holds: one in a pack that is all dead, and one in a
/// pack that has to be rewritten.
fn make_waste(fleet: &mut Fleet) -> [Content; 2] {
    let alone = fleet.save(0, "alone");
    fleet.succeed(0, Errand::Sync);
    let beside = fleet.save(0, "beside");
    fleet.save(0, "stays");
    fleet.settle();
    ["alone", "beside"].into_iter().for_each(|name| fleet.delete(0, name));
    fleet.settle();
    [alone, beside]
}

#[test]
fn each_call_of_a_prune_in_turn_goes_wrong() {
    for_each_seed(150, |seed| {
        play(seed, |fleet| {
            make_waste(fleet);
            let old_packs = fleet.cloud.names(Section::Packs);
            let calls = fleet.for_each(|fleet, call| {
                let run = fleet.run(0, DROP_ALL, Some((call, MISHAPS[seed as usize % MISHAPS.len()])));
                fleet.save(1, "later");
                fleet.succeed(1, Errand::Sync);
                fleet.cloud.pass(u64::MAX);
                fleet.succeed(2, DROP_ALL);
                assert!(Bare::open(&fleet.cloud, &fleet.secret.borrow()).history().is_empty());
                let left = old_packs.iter().filter(|pack| fleet.cloud.objects.borrow().contains_key(pack));
                assert!(left.count() < old_packs.len() - 2, "the next prune did not give the room back");
                fleet.succeed(0, Errand::Audit);
                run.fate.struck().is_some()
            });
            assert!(calls >= 10, "the prune made only {calls} calls");
        });
    });
}

/// One device saves again what only the history holds, and so finds that the vault has it. Of its
/// sync and a prune, the `slow` one is held at each call in turn while the other runs.
fn revive_beside_a_prune(slow: (usize, Errand), quick: (usize, Errand)) {
    for_each_seed(500, |seed| {
        play(seed, |fleet| {
            let revived = &make_waste(fleet)[seed as usize % 2];
            fleet.save_again(1, "revived", revived);
            let calls = fleet.for_each(|fleet, call| {
                let Some(run) = fleet.overtake(slow, call, |fleet| fleet.succeed(quick.0, quick.1)) else {
                    return false;
                };
                assert!(run.has_succeeded(), "the slow run did not go on");
                fleet.succeed(0, Errand::Sync);
                assert!(fleet.content(0, "revived").as_ref() == Some(revived));
                true
            });
            assert!(calls >= 5, "the run made only {calls} calls");
        });
    });
}

#[test]
fn a_slow_writer_sends_again_what_a_prune_has_dropped() {
    revive_beside_a_prune((1, Errand::Sync), (2, DROP_ALL));
}

#[test]
fn a_slow_prune_spares_what_a_writer_has_revived() {
    revive_beside_a_prune((2, DROP_ALL), (1, Errand::Sync));
}

#[test]
fn a_writer_that_sleeps_for_eight_days_sends_its_orphaned_pack_again() {
    play(0, |fleet| {
        fleet.settle();
        let (content, mut orphans) = (fleet.save(1, "file"), 0);
        fleet.for_each(|fleet, call| {
            let slow = fleet.overtake((1, Errand::Sync), call, |fleet| {
                let packs = fleet.cloud.names(Section::Packs);
                for days in [0, 6] {
                    fleet.world.wait(days * DAY);
                    fleet.succeed(2, DROP_NOTHING);
                    assert!(packs.iter().all(|pack| fleet.cloud.objects.borrow().contains_key(pack)));
                }
                fleet.world.wait(2 * DAY);
                fleet.succeed(2, DROP_NOTHING);
                orphans +=
                    packs.iter().filter(|pack| !fleet.cloud.objects.borrow().contains_key(pack)).count();
            });
            fleet.succeed(0, Errand::Sync);
            assert!(fleet.content(0, "file") == Some(content.clone()));
            slow.inspect(|slow| assert!(slow.has_succeeded())).is_some()
        });
        assert_eq!(orphans, 1, "only between the pack and its commit is there an orphan");
    });
}

#[test]
fn a_slow_prune_spares_an_orphan_that_is_committed_after_all() {
    play(0, |fleet| {
        fleet.settle();
        fleet.save(1, "file");
        // The last call of a sync is its commit.
        let commit =
            fleet.for_each(|fleet, call| fleet.overtake((1, Errand::Sync), call, |_| {}).is_some()) - 1;
        let calls = fleet.for_each(|fleet, call| {
            let mut writer = [fleet.run(1, Errand::Sync, Some((commit as u64, Mishap::Hold)))];
            fleet.succeed(2, DROP_NOTHING);
            fleet.world.wait(8 * DAY);
            let prune = fleet.overtake((2, DROP_NOTHING), call, |fleet| {
                writer[0].fate.mishap.set(None);
                fleet.drive(&mut writer);
                assert!(writer[0].has_succeeded());
            });
            fleet.succeed(0, Errand::Audit);
            prune.inspect(|prune| assert!(prune.has_succeeded())).is_some()
        });
        assert!(calls >= 5, "the prune made only {calls} calls");
    });
}

#[test]
fn a_slow_reader_follows_chunks_that_a_prune_has_moved() {
    for_each_seed(500, |seed| {
        play(seed, |fleet| {
            fleet.settle();
            fleet.save(0, "waste");
            fleet.save(0, "wanted");
            fleet.succeed(0, Errand::Sync);
            fleet.delete(0, "waste");
            fleet.succeed(0, Errand::Sync);
            let calls = fleet.for_each(|fleet, call| {
                let slow = fleet.overtake((1, Errand::Sync), call, |fleet| {
                    // The very version that it is reading may go, too.
                    if seed % 2 == 1 {
                        fleet.save(0, "wanted");
                        fleet.succeed(0, Errand::Sync);
                    }
                    fleet.succeed(2, DROP_ALL);
                });
                assert!(slow.as_ref().is_none_or(|slow| slow.has_succeeded()), "the reader did not go on");
                assert!(fleet.content(1, "wanted").is_some());
                fleet.settle();
                slow.is_some()
            });
            assert!(calls >= 5, "the run made only {calls} calls");
        });
    });
}

//! The history's promise: an undo gives back what the last run took, and a restore what once stood.

use crate::disk::Disk;
use crate::run::{Errand, Trouble};
use crate::user::{Content, Picture};
use crate::world::{World, name};
use crate::{play, play_varied, random_history};
use replica::disk::Type;
use state::Policy;

/// The files and links.
fn leaves(picture: &Picture) -> impl Iterator<Item = (&str, &Content)> {
    picture.iter().filter(|(_, (kind, ..))| *kind != Type::Folder).map(|(path, (.., data))| (&**path, data))
}

/// Whether `content` is at `path`, or beside it because a folder has that name now.
fn is_back(picture: &Picture, path: &str, content: &Content) -> bool {
    let has_folder = picture.get(path).is_some_and(|(kind, ..)| *kind == Type::Folder);
    let is_beside = |other: &str| has_folder && other.starts_with(&format!("{path}.restored"));
    leaves(picture).any(|(other, data)| data == content && (other == path || is_beside(other)))
}

/// Runs an undo or a restore, which has to keep whatever it replaces.
fn put_back(world: &mut World, pair: [usize; 2], errand: Errand) {
    let held = pair.map(|number| world.in_tree(&world.machines[number]));
    let before = world.pictures();
    let status = world.run(&pair, errand, Trouble::default()).status();
    // A restore with nothing to bring back says so as an error.
    let is_idle = matches!(errand, Errand::Restore(..)) && status == Some(3) && before == world.pictures();
    assert!(matches!(status, Some(0 | 1)) || is_idle, "it failed");
    for (number, held) in pair.into_iter().zip(held) {
        let machine = &world.machines[number];
        assert!(held.is_subset(&world.on_disk(machine)), "machine {number} lost a version");
        world.account.borrow_mut().removed.extend(&held - &world.in_tree(machine));
    }
}

/// Sets the clocks wrong by up to ten days, which is within what a history keeps.
fn jump_clocks(world: &mut World) {
    for machine in &world.machines {
        let error = world.random.choice([-864_000, -3600, 0, 0, 3600, 864_000]).unwrap();
        world.tell(format!("the clock of machine {} is off by {error}", machine.number));
        machine.disk.borrow_mut().clock_error = error;
    }
}

fn last_run_is_undone(world: &mut World) {
    world.job.retention.enabled = true;
    let jumps = world.random.bool();
    random_history(world);
    for _ in 0..2 {
        if jumps {
            jump_clocks(world);
        }
        world.wait(10);
        world.edit(5);
        let (pair, before) = (world.pair_of(0), world.pictures());
        world.sync(&pair, Policy::Skip, Trouble::default());
        let after = world.pictures();
        if before == after {
            continue;
        }
        if jumps {
            jump_clocks(world);
        }
        world.wait(10);
        put_back(world, pair, Errand::Undo);
        let undone = world.pictures();
        for number in pair {
            for (path, content) in leaves(&before[number]) {
                assert!(
                    is_back(&after[number], path, content) || is_back(&undone[number], path, content),
                    "machine {number} did not get {} back at {path}",
                    name(content)
                );
            }
        }
        put_back(world, pair, Errand::Undo);
        for (once, twice) in undone.iter().zip(world.pictures()) {
            assert!(leaves(once).eq(leaves(&twice)), "a second undo changed a content");
        }
        world.settle();
    }
}

#[test]
fn undo_gives_back_what_the_last_run_took_whatever_the_clocks_say() {
    play_varied(10, false, last_run_is_undone);
}

/// These users keep apart: a version that both sides of a pair overwrite is in neither history.
fn past_moments_are_restored(world: &mut World) {
    world.job.retention.enabled = true;
    // Between two histories, only the clocks can order the runs of different pairs.
    world.clocks_agree = true;
    world.edit(8);
    let mut moments = Vec::new();
    for _ in 0..world.random.usize(2..5) {
        world.edit(6);
        world.wait(0);
        world.settle();
        world.wait(30);
        moments.push((world.machines[0].disk.borrow().now(), world.machines[0].picture()));
        world.tell(format!("it is {:?}", moments[moments.len() - 1].0));
        world.wait(30);
    }
    let present: Vec<Disk> = world.machines.iter().map(|machine| machine.disk.borrow().clone()).collect();
    for (time, stood) in moments.iter().filter(|(_, stood)| leaves(stood).next().is_some()) {
        let (pair, to) = (world.pair_of(0), Some("then").filter(|_| world.random.bool()));
        put_back(world, pair, Errand::Restore(*time, to));
        let restored = world.pictures();
        for (path, content) in leaves(stood) {
            let path = to.map_or(path.into(), |to| format!("{to}/{path}"));
            for number in pair {
                assert!(is_back(&restored[number], &path, content), "{} is not at {path}", name(content));
            }
        }
        if to.is_none() {
            put_back(world, pair, Errand::Restore(*time, to));
            assert!(restored == world.pictures(), "a second restore gave something else");
        }
        world.tell("all is as before the restore".into());
        world
            .machines
            .iter()
            .zip(&present)
            .for_each(|(machine, disk)| _ = machine.disk.replace(disk.clone()));
    }
}

#[test]
fn a_restore_gives_what_stood_at_any_past_moment() {
    play_varied(10, true, past_moments_are_restored);
}

#[test]
fn undos_that_once_failed_pass() {
    // A file had followed a rename and was then replaced, or each side had moved another to one name.
    let followed = [170, 826];
    // A delta was made against a name that a move had just left.
    let deltas = [4020, 5441, 6168];
    // The other side had not got the edit that followed its rename.
    let behind = [5946, 7986];
    // A file had the name of a folder above the old name. A read-only folder had to move.
    let blocked = [7180, 7662, 8209, 8781, 9787];
    // A sync shared its number with one that had been stopped long before.
    let numbers = [6028, 9081];
    for seed in [&followed[..], &deltas, &behind, &blocked, &numbers].concat() {
        play(seed, false, |world| {
            world.vary_filesystems();
            last_run_is_undone(world);
        });
    }
}

#[test]
fn a_second_restore_brings_back_no_file_that_the_first_has_left_out() {
    play(361, true, |world| {
        world.vary_filesystems();
        past_moments_are_restored(world);
    });
}

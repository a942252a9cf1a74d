//! Roots that are put back, cloned, moved or swapped. None of that may travel as a user's change.

use crate::disk::{Copying, Disk};
use crate::run::{Errand, Trouble};
use crate::user::Machine;
use crate::world::{World, attach};
use crate::{play, play_varied};
use state::Policy;

const COPYINGS: [Copying; 3] = [Copying::Blocks, Copying::Files, Copying::BareFiles];

/// Syncs a pair, and answers a refusal with `--merge`, as the message advises.
fn sync_or_merge(world: &mut World, pair: [usize; 2]) {
    let before = world.pictures();
    if world.sync(&pair, Policy::KeepBoth, Trouble::default()).status() == Some(3) {
        assert!(before == world.pictures(), "a refusal changed something");
        world.job.scope.merge = true;
        assert_eq!(world.sync(&pair, Policy::KeepBoth, Trouble::default()).status(), Some(0));
        world.job.scope.merge = false;
    }
}

/// The state folder stays as it is, so only the tree itself can tell that it is old.
fn old_tree_is_put_back(world: &mut World) {
    world.edit(12);
    world.settle();
    world.edit(2);
    let (machine, how) = (world.any_machine(), world.random.choice(COPYINGS).unwrap());
    let (folder, name, top) = match machine.at("mount").filter(|_| machine.number == 0 && world.random.bool())
    {
        Some(mount)
            if machine.disk.borrow().stat(mount).device
                != machine.disk.borrow().stat(machine.root).device =>
        {
            (machine.root, "mount", mount)
        }
        _ => (Disk::TOP, machine.root_name, machine.root),
    };
    world.tell(format!("{name} of machine {} is copied: {how:?}", machine.number));
    let copy = machine.disk.borrow_mut().copy(top, how);
    for _ in 0..world.random.usize(1..4) {
        world.edit(4);
        world.troubled_sync();
    }
    world.tell("the copy takes its place".into());
    world.wait(5);
    let undone = machine.picture();
    attach(&mut machine.disk.borrow_mut(), folder, name, copy);
    if folder == Disk::TOP {
        world.machines[machine.number].root = copy;
    }
    world.account_for_going_back(&world.machines[machine.number], &undone);
    world.edit(2);
    let pair = world.pair_of(machine.number);
    sync_or_merge(world, pair);
    world.settle();
}

#[test]
fn a_snapshot_or_an_old_copy_in_the_place_of_a_tree_rolls_nothing_back() {
    play_varied(8, false, old_tree_is_put_back);
}

#[test]
fn a_snapshot_from_between_two_writes_in_one_tick_is_not_corrupt() {
    play(1089, false, |world| {
        world.vary_filesystems();
        old_tree_is_put_back(world);
    });
}

fn clone_is_used_beside_its_original(world: &mut World) {
    world.machines.truncate(2);
    world.edit(12);
    world.settle();
    let (original, how) = (world.machines[1].clone(), world.random.choice(COPYINGS).unwrap());
    world.tell(format!("machine 2 is a clone on machine 1: {how:?}"));
    let root = {
        let disk = &mut *original.disk.borrow_mut();
        let root = disk.copy(original.root, how);
        // It is the same filesystem here, where no two folders have one number.
        let top = disk.new_node(replica::disk::Type::Folder, 0o755, disk.nodes[root].volume);
        (disk.nodes[top].children, disk.nodes[top].extended) =
            (disk.nodes[root].children.clone(), disk.nodes[root].extended.clone());
        attach(disk, Disk::TOP, "clone", top)
    };
    world.machines.push(Machine { number: 2, root, root_name: "clone", ..original });
    // One at a time: the simulated processes of one machine do not see each other's locks.
    for _ in 0..world.random.usize(2..6) {
        world.edit(3);
        let (pair, trouble) = (world.pair_of(0), Trouble::random(2, &mut world.random));
        world.sync(&pair, Policy::KeepBoth, trouble);
    }
    world.settle();
}

#[test]
fn a_clone_beside_its_original_is_a_replica_of_its_own() {
    play_varied(16, false, clone_is_used_beside_its_original);
}

/// After a first sync, what these users delete would come back and their edits would conflict.
fn root_moves(world: &mut World) {
    (0..2).for_each(|_| world.edit(8));
    world.settle();
    let number = world.any_machine().number;
    for name in ["elsewhere", "tree"] {
        let (machine, is_copied) = (world.machines[number].clone(), world.random.u8(..3) == 0);
        world.tell(format!("the root of machine {number} moves to {name}, by copying: {is_copied}"));
        world.wait(1);
        {
            let disk = &mut *machine.disk.borrow_mut();
            let root = if is_copied { disk.copy(machine.root, Copying::Files) } else { machine.root };
            disk.bind(&[(Disk::TOP, machine.root_name.as_bytes(), None)]);
            attach(disk, Disk::TOP, name, root);
            (world.machines[number].root, world.machines[number].root_name) = (root, name);
        }
        // A copy that lacks files may have broken off, and rightly gets a first sync.
        for user in world.machines.iter().filter(|user| !is_copied || user.number != number) {
            (0..4).for_each(|_| user.edit(&mut world.random, false));
        }
        // So does one whose files cannot be looked at.
        if is_copied { world.settle() } else { world.troubled_sync() }
    }
}

#[test]
fn a_moved_root_keeps_its_state_so_that_deleted_files_stay_deleted() {
    play_varied(16, true, root_moves);
}

fn empty_twin_stands_in(world: &mut World) {
    world.edit(8);
    let machine = world.any_machine();
    machine.save("known", 700, &mut world.random);
    machine.disk.borrow_mut().traits_mut(machine.root).birth_times = false;
    world.settle();
    let (pair, before) = (world.pair_of(machine.number), world.pictures());
    world.tell(format!("machine {} has an empty disk that looks the same", machine.number));
    let twin = {
        let disk = &mut *machine.disk.borrow_mut();
        let twin = disk.copy(machine.root, Copying::Blocks);
        (disk.nodes[twin].children, disk.nodes[twin].extended) = Default::default();
        Machine { root: attach(disk, Disk::TOP, machine.root_name, twin), ..machine.clone() }
    };
    // The first refusal must not make the disk known.
    for _ in 0..2 {
        assert_eq!(world.run(&pair, Errand::Sync, Trouble::default()).status(), Some(3));
        assert!(before == world.pictures() && twin.entries().is_empty(), "a refusal changed something");
    }
    attach(&mut machine.disk.borrow_mut(), Disk::TOP, machine.root_name, machine.root);
    world.edit(4);
    world.settle();
}

#[test]
fn an_empty_disk_with_the_same_device_and_inode_is_refused() {
    play_varied(32, true, empty_twin_stands_in);
}

fn backup_is_restored_in_place(world: &mut World) {
    let (author, machine) = (world.any_machine(), world.any_machine());
    let names = &["one", "two", "three", "four", "five"][..world.random.usize(3..=5)];
    let work = |world: &mut World| {
        world.wait(5);
        for name in names {
            author.write(author.root, name, author.tagged(world.random.usize(40..43)));
        }
        world.settle();
    };
    work(world);
    let disk = machine.disk.borrow().clone();
    let backup: Vec<_> = names.iter().map(|name| machine.at(name).unwrap()).collect();
    (0..world.random.usize(1..3)).for_each(|_| work(world));
    world.tell(format!("a backup is unpacked on machine {}", machine.number));
    world.wait(5);
    let newest = world.in_tree(&machine);
    for (name, id) in names.iter().zip(backup) {
        let restored = machine.write(machine.root, name, disk.nodes[id].data.to_vec());
        machine.disk.borrow_mut().set_attributes(restored, None, Some(disk.stat(id).modified));
    }
    let (pair, before) = (world.pair_of(machine.number), world.pictures());
    for _ in 0..2 {
        assert_eq!(world.sync(&pair, Policy::Skip, Trouble::default()).status(), Some(3));
        assert!(before == world.pictures(), "a refusal changed something");
    }
    sync_or_merge(world, pair);
    world.settle();
    assert!(newest.is_subset(&world.in_tree(&machine)), "merging lost the newer work");
}

#[test]
fn files_restored_in_place_are_refused_and_can_be_merged() {
    play_varied(32, false, backup_is_restored_in_place);
}

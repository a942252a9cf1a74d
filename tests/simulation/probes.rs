//! What a replica takes its filesystem for, and what it remembers for one that is weak.

use crate::play;
use crate::process::Fault;
use crate::run::Trouble;
use crate::world::World;
use replica::disk::Type;
use state::{Direction, Policy, Side};

/// Plays `history` with `fault` at each call of the server in turn, as long as there are calls.
fn at_each_call(seed: u64, fault: Fault, history: impl Fn(&mut World, Trouble) -> bool) {
    let trouble = |call| Trouble { fault: Some((0, call, fault)), ..Trouble::default() };
    let calls = (0..).take_while(|&call| play(seed, true, |world| history(world, trouble(call)))).count();
    assert!(calls > 30, "the run made hardly any calls");
}

#[test]
fn one_failed_call_in_a_probe_brings_no_deleted_file_back() {
    let seed = (0..).find(|&seed| !World::new(seed, true).machines[0].plain).unwrap();
    at_each_call(seed, Fault::Denied, |world, trouble| {
        let server = world.machines[0].clone();
        server.disk.borrow_mut().traits_mut(server.root).unknown = true;
        server.save("old", 400, &mut world.random);
        world.settle();
        server.rename_and_touch("old", "new");
        let is_struck = world.sync(&[0, 1], Policy::Skip, trouble).struck.is_some();
        world.settle();
        is_struck
    });
}

#[test]
fn a_mode_that_a_stick_recalls_after_an_unrecorded_rename_is_no_conflict() {
    let is_stick = |world: World| world.machines[0].disk.borrow().is_lossy(world.machines[0].root);
    let seed = (0..).find(|&seed| is_stick(World::new(seed, true))).unwrap();
    at_each_call(seed, Fault::Kill, |world, trouble| {
        let user = world.machines[1].clone();
        user.save("old", 400, &mut world.random);
        world.wait(5);
        world.settle();
        let (folder, file) = (user.own_folder(), user.at("own1/old").unwrap());
        user.disk.borrow_mut().bind(&[(folder, b"old", None), (folder, b"new", Some(file))]);
        user.disk.borrow_mut().set_attributes(file, Some(0o600), None);
        let is_struck = world.sync(&[0, 1], Policy::Skip, trouble).struck.is_some();
        world.settle();
        assert_eq!(user.disk.borrow().nodes[file].mode, 0o600);
        is_struck
    });
}

#[test]
fn a_folder_that_was_made_again_stays_deleted_though_the_server_has_missed_its_lesson() {
    let seed = (0..).find(|&seed| !World::new(seed, true).machines[0].plain).unwrap();
    at_each_call(seed, Fault::Kill, |world, trouble| {
        let server = world.machines[0].clone();
        let set = |kind: Option<Type>| {
            let (own, disk) = (server.own_folder(), &mut *server.disk.borrow_mut());
            let new = kind.map(|kind| disk.new_node(kind, 0o755, disk.nodes[own].volume));
            disk.bind(&[(own, b"d", new)]);
        };
        set(Some(Type::Folder));
        world.settle();
        // The server's lineage sees the folder gone, and the client keeps it.
        set(None);
        world.job.direction = Direction::Toward(Side::Remote);
        world.sync(&[0, 1], Policy::Skip, Trouble::default());
        world.job.direction = Direction::Both;
        set(Some(Type::Folder));
        server.save("other", 400, &mut world.random);
        let is_struck = world.sync(&[0, 1], Policy::Skip, trouble).struck.is_some();
        set(None);
        world.settle();
        is_struck
    });
}

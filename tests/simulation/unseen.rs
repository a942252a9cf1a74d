//! What was not seen, or could not be made, must not become a deletion.

use crate::disk::Disk;
use crate::process::{Fault, Kernel, Process};
use crate::run::{Errand, Trouble};
use crate::world::{World, attach};
use crate::{play, play_varied};
use replica::disk::Type;
use replica::{Options, Replica, Scope, Store, View};
use state::{Policy, RelPath};
use std::rc::Rc;

fn listings_omit_names(world: &mut World) {
    (0..3).for_each(|_| world.edit(8));
    world.settle();
    let machine = world.any_machine();
    let mut omitted = machine.files();
    omitted.retain(|_| world.random.u8(..3) == 0);
    world.tell(format!("listings on machine {} omit {omitted:?}", machine.number));
    machine.disk.borrow_mut().unlisted.extend(omitted.iter().map(|(_, id)| id));
    let (pair, before) = (world.pair_of(machine.number), world.pictures());
    let outcome = world.sync(&pair, Policy::Skip, Trouble::default());
    assert!(outcome.status() == Some(0) && before == world.pictures(), "an omitted name was taken for gone");
    machine.disk.borrow_mut().unlisted.clear();
    world.edit(3);
    world.settle();
}

#[test]
fn a_name_that_a_listing_omits_is_not_deleted() {
    play_varied(16, true, listings_omit_names);
}

/// Scans just some places, as a watch does.
#[test]
fn nor_is_it_in_a_partial_scan_beside_a_file_that_looks_the_same() {
    let mut world = World::new(0, false);
    let machine = world.machines[1].clone();
    machine.disk.borrow_mut().traits_mut(machine.root).unknown = true;
    let [omitted, neighbour] =
        ["omitted", "neighbour"].map(|name| machine.write(machine.root, name, machine.tagged(40)));
    let time = machine.disk.borrow().stat(omitted).modified;
    machine.disk.borrow_mut().set_attributes(neighbour, None, Some(time));
    world.settle();

    let home = Store { disk: Rc::new(Kernel(Process::new(&machine.disk, 0))), path: "/home/state".into() };
    let mut view = View::new(&Replica::new(&home, "/tree".as_ref(), Options::default()).unwrap());
    let path = RelPath::default().join(b"omitted");
    let scans = turn::complete(async {
        view.open(&Scope::default()).unwrap();
        view.scan(None).await.unwrap();
        machine.disk.borrow_mut().unlisted.extend([omitted]);
        view.scan(Some(vec![path.clone()])).await.unwrap();
        assert!(view.get(&path).is_some(), "an omitted name was taken for gone");
    });
    assert!(scans.is_some(), "the scans did not end");
}

fn move_to_a_forbidden_name(world: &mut World) {
    (0..3).for_each(|_| world.edit(8));
    let mover = world.any_machine();
    mover.save("kept", 700, &mut world.random);
    world.settle();
    let pair = world.pair_of(mover.number);
    let receiver = world.machines[pair[usize::from(mover.number == 0)]].clone();
    receiver.disk.borrow_mut().traits_mut(receiver.root).forbids = Some(b':');
    let (own, held) = (mover.own_folder(), world.in_tree(&receiver));
    {
        let disk = &mut *mover.disk.borrow_mut();
        let (name, id) = world.random.choice(disk.nodes[own].children.clone()).unwrap();
        let (folder, new_name) = match world.random.u8(..3) {
            0 => (None, "new:name"),
            1 => (Some("new"), "new:name"),
            _ => (Some("new:folder"), "name"),
        };
        world.tell(format!("user {} moves {} to {folder:?} {new_name}", mover.number, name.escape_ascii()));
        let folder = folder.map_or(own, |name| {
            let folder = disk.new_node(Type::Folder, 0o755, disk.nodes[own].volume);
            attach(disk, own, name, folder)
        });
        disk.bind(&[(own, &name, None)]);
        attach(disk, folder, new_name, id);
    }
    for trouble in [Trouble::random(2, &mut world.random), Trouble::default(), Trouble::default()] {
        let status = world.sync(&pair, Policy::Skip, trouble).status();
        assert_ne!(status, Some(0), "a failed move was not reported");
        assert!(held.is_subset(&world.in_tree(&receiver)), "the old copy went before the new one came");
    }
    receiver.disk.borrow_mut().traits_mut(receiver.root).forbids = None;
    world.settle();
}

#[test]
fn a_move_that_the_receiver_cannot_make_leaves_the_old_copy() {
    play_varied(16, true, move_to_a_forbidden_name);
}

#[test]
fn a_new_file_at_a_name_that_an_unrecorded_run_has_deleted_follows_no_rename() {
    let is_native = |world: World| world.machines.iter().all(|machine| !machine.plain);
    let seed = (0..).find(|&seed| is_native(World::new(seed, false))).unwrap();
    let history = |world: &mut World, call: u64| {
        let (server, client) = (world.machines[0].clone(), world.machines[1].clone());
        let file = server.write(server.root, "old", server.tagged(400));
        world.settle();
        // The scan misses the file, as when it is moved just then.
        server.disk.borrow_mut().bind(&[(server.root, b"old", None), (Disk::TOP, b"away", Some(file))]);
        let trouble = Trouble { fault: Some((1, call, Fault::Full)), ..Trouble::default() };
        let is_struck = world.run(&[0, 1], Errand::Sync, trouble).struck.is_some();
        server.disk.borrow_mut().bind(&[(Disk::TOP, b"away", None), (server.root, b"new", Some(file))]);
        client.write(client.root, "old", client.tagged(500));
        world.settle();
        is_struck
    };
    let calls = (0..).take_while(|&call| play(seed, false, |world| history(world, call))).count();
    assert!(calls > 30, "the run made hardly any calls");
}

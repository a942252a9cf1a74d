//! One user renames what another is working on.

use crate::process::Fault;
use crate::run::Trouble;
use crate::user::Machine;
use crate::world::{World, attach};
use crate::{for_each_seed, play, play_varied};
use replica::disk::Type;
use state::Policy;

fn make_folder(machine: &Machine, parent: &str, name: &str) {
    let parent = machine.at(parent).unwrap();
    let disk = &mut *machine.disk.borrow_mut();
    let folder = disk.new_node(Type::Folder, 0o755, disk.nodes[parent].volume);
    attach(disk, parent, name, folder);
}

fn write(machine: &Machine, folder: &str, name: &str, length: usize) -> Vec<u8> {
    let content = machine.tagged(length);
    machine.write(machine.at(folder).unwrap(), name, content.clone());
    content
}

fn rename(machine: &Machine, folder: &str, name: &str, new_name: &str) {
    let folder = machine.at(folder).unwrap();
    let disk = &mut *machine.disk.borrow_mut();
    let id = disk.find(folder, name.as_bytes()).unwrap().1;
    disk.bind(&[(folder, name.as_bytes(), None), (folder, new_name.as_bytes(), Some(id))]);
    disk.flush(folder);
}

/// After a run with `trouble`, a plain one has to give every change under its new name. Gives
/// whether a fault struck.
fn changes_follow(world: &mut World, trouble: Trouble) -> bool {
    let first = world.random.usize(..2);
    let [mover, editor] = [first, 1 - first].map(|number| world.machines[number].clone());
    let server = world.machines[0].clone();
    make_folder(&server, "own0", "draft");
    make_folder(&server, "own0/draft", "inner");
    write(&server, "own0", "single", 300);
    write(&server, "own0/draft", "edited", 310);
    write(&server, "own0/draft/inner", "nested", 320);
    let untouched = write(&server, "own0/draft", "untouched", 330);
    world.settle();
    world.wait(5);

    rename(&mover, "own0/draft", "inner", "part");
    rename(&mover, "own0", "draft", "final");
    rename(&mover, "own0", "single", "moved");
    let expected = [
        ("own0/final/edited", write(&editor, "own0/draft", "edited", 340)),
        ("own0/final/new", write(&editor, "own0/draft", "new", 350)),
        ("own0/final/part/nested", write(&editor, "own0/draft/inner", "nested", 360)),
        ("own0/final/untouched", untouched),
        ("own0/moved", write(&editor, "own0", "single", 370)),
    ];
    let outcome = world.sync(&[0, 1], Policy::Skip, trouble);
    let struck = outcome.struck.is_some();
    // A rename is not followed if one end cannot be read, or if there is no room to note it. Nothing is lost.
    let is_unread =
        |(_, error): &(u8, Option<String>)| error.iter().any(|error| error.contains("cannot read it"));
    if outcome.struck == Some(Fault::Full) || outcome.clients[0].iter().any(is_unread) {
        world.settle();
        return struck;
    }
    assert_eq!(world.sync(&[0, 1], Policy::Skip, Trouble::default()).status(), Some(0));
    world.settle();
    let files = server.picture().into_iter().filter(|(_, (kind, ..))| *kind == Type::File);
    let files: Vec<_> = files.map(|(path, (.., content))| (path, content.to_vec())).collect();
    assert!(files == expected.map(|(path, content)| (path.to_string(), content)), "a change did not follow");
    struck
}

#[test]
fn changes_follow_renames_through_any_trouble() {
    play_varied(10, false, |world| {
        let trouble = Trouble::random(2, &mut world.random);
        changes_follow(world, trouble);
    });
}

#[test]
fn and_wherever_either_process_is_killed() {
    for_each_seed(10_000, |seed| {
        for process in [0, 1] {
            let trouble = |call| Trouble { fault: Some((process, call, Fault::Kill)), ..Trouble::default() };
            let strikes = |&call: &u64| play(seed, false, |world| changes_follow(world, trouble(call)));
            assert!(
                (seed % 4..).step_by(4).take_while(strikes).count() > 20,
                "the run made hardly any calls"
            );
        }
    });
}

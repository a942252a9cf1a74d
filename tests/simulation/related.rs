//! Users who make files out of others, so that runs take their shortcuts: models, twins and swaps.

use crate::run::Trouble;
use crate::user::Machine;
use crate::world::World;
use crate::{for_each_seed, play};
use fastrand::Rng;
use state::Policy;

const SIZE: usize = 90_000;

/// Saves an edited version of one of the user's large files, once or twice, and perhaps deletes the original.
/// The new name may be that of another.
fn derive(machine: &Machine, random: &mut Rng) {
    let own = format!("own{}", machine.number);
    let Some(folder) = machine.at(&own) else { return };
    let name = |random: &mut Rng| format!("large{}", random.u8(..5));
    let (from, to) = (name(random), name(random));
    let Some(original) = machine.at(&format!("{own}/{from}")) else {
        return machine.save(&from, SIZE + random.usize(..3) * SIZE, random);
    };
    machine.disk.borrow_mut().tick();
    let old = machine.disk.borrow().nodes[original].data.clone();
    let at = random.usize(..=old.len());
    let new = [&old[..at], &machine.tagged(random.usize(6..99)), &old[at..]].concat();
    if random.bool() {
        machine.write(folder, &name(random), new.clone());
    }
    machine.write(folder, &to, new);
    if from != to && random.bool() {
        let mut disk = machine.disk.borrow_mut();
        machine.account.borrow_mut().removed.insert(disk.nodes[original].data.clone());
        disk.bind(&[(folder, from.as_bytes(), None)]);
        disk.flush(folder);
        disk.nodes[original].gone = true;
    }
    machine.account.borrow_mut().story.push(format!("user {} makes {to} from {from}", machine.number));
}

fn history(world: &mut World) {
    for _ in 0..4 {
        for _ in 0..world.random.usize(2..6) {
            derive(&world.any_machine(), &mut world.random);
        }
        world.edit(2);
        world.troubled_sync();
    }
    world.settle();
}

#[test]
fn random_histories_of_related_files_lose_nothing_and_converge() {
    for_each_seed(10, |seed| play(seed, false, history));
}

#[test]
fn a_fault_at_any_point_of_a_shortcut_is_mended() {
    for_each_seed(20, |seed| {
        play(seed, true, |world| {
            let (machine, numbers) = (world.machines[seed as usize % 2].clone(), [0, 1]);
            machine.save("draft", 3 * SIZE, &mut world.random);
            world.settle();
            for is_troubled in [false, true] {
                let draft = machine.at(&format!("own{}/draft", machine.number)).unwrap();
                let new = [machine.tagged(9), machine.disk.borrow().nodes[draft].data.to_vec()].concat();
                for twin in ["one", "two"] {
                    machine.write(machine.own_folder(), &format!("{twin} {is_troubled}"), new.clone());
                }
                let trouble =
                    if is_troubled { Trouble::random(2, &mut world.random) } else { Trouble::default() };
                let traffic = world.sync(&numbers, Policy::Skip, trouble).traffic;
                assert!(is_troubled || traffic < SIZE as u64 / 4, "{traffic} bytes were sent");
            }
            world.sync(&numbers, Policy::Skip, Trouble::default());
            world.settle();
        });
    });
}

//! Times that a filesystem clamps, rounds or shifts. The loss stays on that filesystem.

use crate::play_varied;
use crate::user::Machine;
use crate::world::World;
use state::Time;

/// Before 1901, before FAT's 1980, ordinary, after 2038, and after FAT's 2107.
const SECONDS: [i64; 5] = [-3_000_000_001, 86_401, 1_600_000_001, 3_000_000_001, 5_000_000_001];

fn times(machine: &Machine) -> Vec<(String, Time)> {
    machine.files().into_iter().map(|(path, id)| (path, machine.disk.borrow().stat(id).modified)).collect()
}

/// FAT stores local time, so every file on it moves with the zone.
fn change_zone(world: &mut World) {
    let shift = 900 * world.random.i64(-48..=48);
    for machine in world.machines.iter().filter(|machine| machine.disk.borrow().is_lossy(machine.root)) {
        world.tell(format!("the times on machine {} shift by {shift}", machine.number));
        for (_, id) in machine.files() {
            machine.disk.borrow_mut().nodes[id].modified.seconds += shift;
        }
    }
}

fn odd_times_travel(world: &mut World) {
    (0..2).for_each(|_| world.edit(8));
    for machine in &world.machines {
        for (_, id) in machine.files() {
            let time = Time { seconds: world.random.choice(SECONDS).unwrap(), nanos: 9 };
            machine.disk.borrow_mut().set_attributes(id, None, Some(time));
            machine.disk.borrow_mut().flush(id);
        }
    }
    let given: Vec<_> = world.machines.iter().map(times).collect();
    world.settle();
    for (machine, given) in world.machines.iter().zip(given) {
        assert!(
            given.iter().all(|file| times(machine).contains(file)),
            "a time came back to {}",
            machine.number
        );
    }
    for _ in 0..2 {
        world.wait(5);
        change_zone(world);
        // A chmod has the scan look at each file anew.
        let machine = world.any_machine();
        for (_, id) in machine.files() {
            let mode = world.random.choice([0o644, 0o600]);
            machine.disk.borrow_mut().set_attributes(id, mode, None);
        }
        let before: Vec<_> = world.machines.iter().map(times).collect();
        world.settle();
        assert_eq!(before, world.machines.iter().map(times).collect::<Vec<_>>());
    }
}

#[test]
fn times_that_a_filesystem_clamps_or_shifts_stay_there() {
    play_varied(16, true, odd_times_travel);
}

//! A file that a program adds to all through a run.

use crate::disk::{Disk, Id};
use crate::play_varied;
use crate::run::{Errand, Trouble};
use crate::world::World;

const HEADER: usize = 8;

#[derive(Clone, Copy, Debug)]
pub(crate) struct Growing {
    file: Id,
    /// The bytes that it gains at each filesystem call.
    step: usize,
    /// Whether its length is also written into its header, so that no prefix of it ever stood.
    has_header: bool,
}

impl Growing {
    fn extend(self, data: &mut Vec<u8>, length: usize) {
        data.extend((data.len()..length).map(|offset| (offset % 251) as u8));
        if self.has_header {
            data[..HEADER].copy_from_slice(&(length as u64).to_be_bytes());
        }
    }

    fn at_length(self, length: usize) -> Vec<u8> {
        let mut data = Vec::new();
        self.extend(&mut data, length);
        data
    }
}

/// The program's turn.
pub(crate) fn grow(disk: &mut Disk) {
    if let Some(growing) = disk.growing {
        disk.edit(growing.file, |data| growing.extend(data, data.len() + growing.step));
    }
}

fn file_grows(world: &mut World) {
    world.edit(4);
    let machine = world.any_machine();
    let pair = world.pair_of(machine.number);
    let receiver = world.machines[pair[usize::from(machine.number == 0)]].clone();
    let (step, has_header) = (world.random.usize(1..40), world.random.bool());
    let shape = Growing { file: 0, step, has_header };
    let start = shape.at_length(world.random.choice([100, 5000, 150_000]).unwrap());
    let growing = Growing { file: machine.write(machine.root, "log", start.clone()), ..shape };
    if world.random.bool() {
        world.settle();
    }
    world.tell(format!("on machine {}: {growing:?}", machine.number));
    let content = || machine.disk.borrow().nodes[growing.file].data.clone();
    machine.disk.borrow_mut().growing = Some(growing);
    for _ in 0..2 {
        world.wait(3);
        grow(&mut machine.disk.borrow_mut());
        let length = content().len();
        world.run(&pair, Errand::Sync, Trouble::default());
        let arrived = receiver.picture().remove("log").map(|(.., data)| data);
        assert!(arrived.iter().all(|data| **data == growing.at_length(data.len())), "a torn file arrived");
        assert!(has_header || arrived.is_some_and(|data| data.len() >= length), "the start did not arrive");
        assert_eq!(machine.at("log"), Some(growing.file), "the program lost its file");
    }
    machine.disk.borrow_mut().growing = None;
    world.run(&pair, Errand::Sync, Trouble::default());
    world.account.borrow_mut().written.insert(content());
    world.account.borrow_mut().removed.insert(start.into());
    world.settle();
}

#[test]
fn of_a_growing_file_only_what_once_stood_arrives() {
    play_varied(32, true, file_grows);
}

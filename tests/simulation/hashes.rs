//! Machines whose states are in different algorithms, around one server.

use crate::play_varied;
use crate::process::{Kernel, Process};
use crate::run::Trouble;
use crate::world::World;
use replica::{Options, Replica, Scope, Store, View};
use state::{Algorithm, Policy};
use std::rc::Rc;

fn pick_algorithms(world: &mut World) {
    for machine in world.machines.clone() {
        let algorithm = *world.random.choice(Algorithm::ALL).unwrap();
        world.tell(format!("machine {} is in {algorithm:?}", machine.number));
        let process = Process::new(&machine.disk, world.random.u64(..));
        let home = Store { disk: Rc::new(Kernel(process)), path: machine.home.into() };
        let mut view = View::new(&Replica::new(&home, "/tree".as_ref(), Options::default()).unwrap());
        view.open(&Scope::default()).unwrap();
        view.set_algorithm(algorithm).unwrap();
        let saved =
            turn::complete(async { view.scan(None).await.and(view.save(Some(("another", 1))).await) });
        saved.unwrap().unwrap();
    }
}

#[test]
fn mixed_algorithms_lose_nothing_and_converge() {
    play_varied(20, false, |world| {
        pick_algorithms(world);
        world.edit(12);
        for _ in 0..world.random.usize(2..7) {
            world.edit(4);
            let (pair, trouble) = (world.pair_of(0), Trouble::random(2, &mut world.random));
            world.sync(&pair, Policy::KeepBoth, trouble);
        }
        world.settle();
    });
}

#[test]
fn and_bring_no_conflict_to_users_who_keep_apart() {
    play_varied(40, true, |world| {
        pick_algorithms(world);
        crate::random_history(world);
    });
}

//! How often a run waits for the other side.

use crate::run::Trouble;
use crate::world::World;
use state::Policy;

#[test]
fn a_run_takes_few_round_trips() {
    for seed in 0..8 {
        let mut world = World::of(seed, true, 2);
        let [server, client] = [0, 1].map(|number| world.machines[number].clone());
        let trips = |world: &mut World| {
            world.wait(10);
            let outcome = world.sync(&[0, 1], Policy::Skip, Trouble { is_far: true, ..Trouble::default() });
            assert_eq!(outcome.status(), Some(0));
            // The last flight of a run may need no answer.
            outcome.flights / 2
        };
        trips(&mut world);
        trips(&mut world);
        assert_eq!(trips(&mut world), 2, "with nothing changed");
        client.save("up", 100, &mut world.random);
        assert_eq!(trips(&mut world), 5, "with a new file on the client");
        server.save("down", 200, &mut world.random);
        // Two of these list a level of folders each.
        assert_eq!(trips(&mut world), 8, "with a new file on the server");
    }
}

//! Rings and meshes of up to five machines, where a change can arrive along any way.

use crate::run::{Errand, Trouble, run};
use crate::world::World;
use crate::{for_each_seed, play_with};
use state::{Direction, Policy, Side};

/// Which machines sync with each other: a ring, and perhaps some chords.
struct Mesh(Vec<[usize; 2]>);

impl Mesh {
    fn new(world: &mut World) -> Self {
        let (count, has_chords) = (world.machines.len(), world.random.bool());
        let all = (0..count).flat_map(|one| (0..one).map(move |other| [one, other]));
        let is_edge = |[one, other]: &[usize; 2]| {
            [1, count - 1].contains(&(one - other)) || (has_chords && world.random.bool())
        };
        Self(all.filter(is_edge).collect())
    }

    /// Either may be the server.
    fn any(&self, world: &mut World) -> [usize; 2] {
        let mut pair = self.0[world.random.usize(..self.0.len())];
        world.random.shuffle(&mut pair);
        pair
    }

    /// Has each pair sync both ways round, since a first sync deletes nothing.
    fn acquaint(&self, world: &mut World) {
        for pair in self.0.iter().flat_map(|&[one, other]| [[one, other], [other, one]]) {
            world.sync(&pair, Policy::Skip, Trouble::default());
        }
        self.rest(world, Policy::Skip);
    }

    /// Once the users have stopped, the pairs have to come to rest, in whatever fixed order they sync.
    fn rest(&self, world: &mut World, policy: Policy) {
        let mut order = self.0.clone();
        world.random.shuffle(&mut order);
        for _ in 0..3 * world.machines.len() {
            let mut is_quiet = true;
            for pair in &order {
                let before = (world.pictures(), world.times());
                assert_eq!(
                    world.sync(pair, policy, Trouble::default()).status(),
                    Some(0),
                    "a plain run did not finish"
                );
                is_quiet &= before == (world.pictures(), world.times());
            }
            if is_quiet {
                return assert!(
                    world.pictures().windows(2).all(|two| two[0] == two[1]),
                    "the machines differ"
                );
            }
        }
        panic!("the ring does not come to rest");
    }
}

fn play_mesh(seed: u64, keeps_apart: bool, history: fn(&mut World, &Mesh)) {
    play_with(World::of(seed, keeps_apart, 3 + seed as usize % 3), seed, |world| {
        let mesh = Mesh::new(world);
        history(world, &mesh);
    });
}

fn play_meshes(one_in: u64, keeps_apart: bool, history: fn(&mut World, &Mesh)) {
    for_each_seed(one_in, |seed| play_mesh(seed, keeps_apart, history));
}

fn troubled(world: &mut World, mesh: &Mesh) {
    world.edit(6);
    for _ in 0..world.random.usize(4..16) {
        if world.random.bool() {
            world.edit(2);
        }
        if world.random.u8(..8) == 0 {
            world.back_up_or_restore();
        }
        let pair = mesh.any(world);
        let trouble =
            if world.random.bool() { Trouble::random(2, &mut world.random) } else { Trouble::default() };
        let policy = if world.random.bool() { Policy::Skip } else { Policy::KeepBoth };
        world.sync(&pair, policy, trouble);
    }
    mesh.rest(world, Policy::KeepBoth);
}

#[test]
fn a_troubled_mesh_loses_nothing_and_comes_to_rest() {
    play_meshes(8, false, troubled);
}

#[test]
fn meshes_that_once_failed_pass() {
    // Two modes chased each other.
    [176, 704, 1109, 1319].into_iter().for_each(|seed| play_mesh(seed, false, troubled));
    // A server was restored, and then was the client. The other's base was ahead of it.
    play_mesh(2463, false, troubled);
}

/// One user at a time, who moves on to another machine only after syncing it with the last.
fn changes_follow_one_another(
    world: &mut World,
    mesh: &Mesh,
    mut sync: impl FnMut(&mut World, [usize; 2]) -> Option<u8>,
) {
    let mut author = 0;
    for _ in 0..world.random.usize(10..30) {
        let machine = world.machines[author].clone();
        for _ in 0..world.random.usize(..4) {
            machine.disk.borrow_mut().tick();
            machine.edit(&mut world.random, false);
        }
        let (latest, pair) = (machine.picture(), mesh.any(world));
        assert_eq!(sync(world, pair), Some(0), "a conflict, though each change followed the last");
        assert!(machine.picture() == latest, "an old state came back to machine {author}");
        if pair.contains(&author) {
            author = pair[world.random.usize(..2)];
            assert!(world.machines[author].picture() == latest, "machine {author} was left behind");
        }
    }
}

#[test]
fn changes_that_follow_one_another_are_no_conflict_along_any_way() {
    play_meshes(8, false, |world, mesh| {
        mesh.acquaint(world);
        changes_follow_one_another(world, mesh, |world, pair| {
            world.sync(&pair, Policy::Skip, Trouble::default()).status()
        });
        mesh.rest(world, Policy::Skip);
    });
}

#[test]
fn nor_does_a_backup_that_all_write_to_change_anything_for_them() {
    for_each_seed(40, |seed| {
        play_with(World::of(seed, false, 3 + seed as usize % 3), seed, |world| {
            let backup = world.machines.pop().unwrap();
            let mesh = Mesh::new(world);
            mesh.acquaint(world);
            changes_follow_one_another(world, &mesh, |world, pair| {
                let sender = world.any_machine();
                let (receiver, machines) = match world.random.bool() {
                    true => (Side::Remote, [&backup, &sender]),
                    false => (Side::Local, [&sender, &backup]),
                };
                let mut job = world.job.clone();
                job.direction = [Direction::Toward, Direction::Mirror][world.random.usize(..2)](receiver);
                world.tell(format!("machine {} is backed up: {:?}", sender.number, job.direction));
                run(&machines, &job, Errand::Sync, Trouble::default(), &mut world.random);
                world.sync(&pair, Policy::Skip, Trouble::default()).status()
            });
            mesh.rest(world, Policy::Skip);
        });
    });
}

#[test]
fn nor_are_they_through_a_stick_that_each_machine_knows_by_itself() {
    for_each_seed(20, |seed| {
        play_with(World::of(seed, false, 3), seed, |world| {
            let stick = world.machines.iter().find(|machine| machine.has_own_filesystem()).cloned();
            let Some(stick) = stick.filter(|_| !world.machines[0].plain) else { return };
            let sync = |world: &mut World, pair: [usize; 2]| {
                let mut machines = pair.map(|number| world.machines[number].clone());
                for (own, other) in [(0, 1), (1, 0)].into_iter().filter(|(own, _)| pair[*own] == stick.number)
                {
                    machines[own].home = ["/home/state", "/home/second", "/home/third"][pair[other]];
                }
                let before = machines.each_ref().map(|machine| machine.picture());
                let outcome = run(
                    &machines.each_ref(),
                    &world.job,
                    Errand::Sync,
                    Trouble::default(),
                    &mut world.random,
                );
                world.tell(format!("{pair:?} with the stick {} gives {:?}", stick.number, outcome.clients));
                machines
                    .iter()
                    .zip(&before)
                    .for_each(|(machine, picture)| world.tell_changes(machine, picture));
                outcome.status()
            };
            let mesh = Mesh::new(world);
            for &[one, other] in mesh.0.iter().cycle().take(2 * mesh.0.len()) {
                [[one, other], [other, one]].into_iter().for_each(|pair| _ = sync(world, pair));
            }
            changes_follow_one_another(world, &mesh, sync);
        });
    });
}

#[test]
fn users_who_keep_apart_get_no_conflict_in_a_mesh() {
    play_meshes(16, true, |world, mesh| {
        mesh.acquaint(world);
        for _ in 0..world.random.usize(5..20) {
            world.edit(2);
            let pair = mesh.any(world);
            assert_eq!(world.sync(&pair, Policy::Skip, Trouble::default()).status(), Some(0));
        }
        mesh.rest(world, Policy::Skip);
    });
}

#[test]
fn a_settled_conflict_stays_settled_and_is_kept_once() {
    play_meshes(40, false, |world, mesh| {
        let save = |world: &mut World, number: usize| {
            let machine = &world.machines[number];
            machine.disk.borrow_mut().tick();
            machine.write(machine.root, "plan", machine.tagged(20 + number));
        };
        save(world, 0);
        mesh.acquaint(world);
        let rivals = mesh.any(world);
        rivals.into_iter().for_each(|number| save(world, number));
        for _ in 0..world.random.usize(..10) {
            let pair = mesh.any(world);
            world.sync(&pair, Policy::Skip, Trouble::default());
        }
        assert_eq!(world.sync(&rivals, Policy::KeepBoth, Trouble::default()).status(), Some(0));
        // The two versions may still meet each other before they meet what has settled them.
        for pair in mesh.0.iter().cycle().take(mesh.0.len() * world.machines.len()) {
            world.sync(pair, Policy::Skip, Trouble::default());
        }
        mesh.rest(world, Policy::Skip);
        assert_eq!(world.machines[0].files().len(), 2);
    });
}

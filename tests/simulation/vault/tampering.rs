//! A store that flips, cuts, drops or swaps an object, or goes back in time.

use super::fleet::{Fleet, play};
use super::run::Errand;
use super::store::Objects;
use crate::for_each_seed;
use crate::user::Picture;
use fastrand::Rng;
use state::Problem;
use std::rc::Rc;
use storage::Name;

/// Each way to spoil the object `name`, with what the store holds afterwards.
fn spoil(honest: &Objects, name: Name, random: &mut Rng) -> Vec<(String, Objects)> {
    let (bytes, mut spoiled) = (&honest[&name], Vec::new());
    let mut add = |how: String, change: &dyn Fn(&mut Objects)| {
        let mut objects = honest.clone();
        change(&mut objects);
        spoiled.push((format!("the store {how} {name}"), objects));
    };
    // Most of a small pack is padding, so its ends are hit on purpose.
    let near = random.usize(..bytes.len().min(150));
    for at in [near, bytes.len() - 1 - near] {
        let mut flipped = bytes.to_vec();
        flipped[at] ^= 1 << random.u8(..8);
        add(format!("flips byte {at} of"), &|objects| _ = objects.insert(name, flipped.clone().into()));
    }
    let cut = Rc::new(bytes[..random.usize(..bytes.len())].to_vec());
    add(format!("leaves {} bytes of", cut.len()), &|objects| _ = objects.insert(name, cut.clone()));
    add("drops".into(), &|objects| _ = objects.remove(&name));
    let others = honest.keys().filter(|other| **other != name && other.section() == name.section());
    if let Some(&other) = random.choice(Vec::from_iter(others)) {
        add(format!("swaps {other} and"), &|objects| {
            objects.extend([(name, honest[&other].clone()), (other, bytes.clone())])
        });
    }
    if let Name::Log(first) = name {
        add("goes back to before".into(), &|objects| {
            objects.retain(|name, _| !matches!(name, Name::Log(number) if *number >= first))
        });
    }
    spoiled
}

/// Leaves device 0 up to date, device 1 two commits behind, and device 2 bare. Gives each tree that
/// was committed.
fn prepare(fleet: &mut Fleet) -> Vec<Picture> {
    let bare = &fleet.world.machines[2];
    bare.disk.borrow_mut().bind(&[(bare.root, b"own2", None)]);
    fleet.succeed(1, Errand::Sync);
    let mut trees = vec![fleet.world.machines[1].picture()];
    for (round, name) in ["first", "second", "third"].into_iter().enumerate() {
        fleet.save(0, name);
        fleet.save(0, "changing");
        fleet.succeed(0, Errand::Sync);
        trees.push(fleet.world.machines[0].picture());
        if round == 0 {
            fleet.succeed(1, Errand::Sync);
        }
    }
    trees
}

#[test]
fn no_tampering_brings_wrong_content_or_a_deletion_and_all_is_noticed() {
    for_each_seed(1000, |seed| {
        play(seed, |fleet| {
            let (trees, honest) = (prepare(fleet), fleet.cloud.objects.borrow().clone());
            let random = &mut fleet.world.random;
            let cases: Vec<_> = honest.keys().flat_map(|&name| spoil(&honest, name, random)).collect();
            fleet.for_each(|fleet, case| {
                let Some((what, objects)) = cases.get(case as usize) else { return false };
                fleet.world.tell(what.clone());
                fleet.cloud.objects.replace(objects.clone());
                assert!(!fleet.run_unchecked(0, Errand::Audit, None).has_succeeded(), "it went unnoticed");
                for device in 0..3 {
                    let run = fleet.run_unchecked(device, Errand::Sync, None);
                    let is_blamed = |problem: &Problem| problem.text.contains("not the recovery key");
                    assert!(
                        !matches!(&run.result, Some(Err(problem)) if is_blamed(problem)),
                        "the key is right"
                    );
                    let after = run.machine.picture();
                    assert!(run.before.keys().all(|path| after.contains_key(path)), "a path was deleted");
                    for (path, entry) in &after {
                        let age = |entry| trees.iter().rposition(|tree| tree.get(path) == Some(entry));
                        assert!(age(entry).is_some(), "{path} has wrong content");
                        assert!(age(entry) >= run.before.get(path).and_then(age), "{path} went back in time");
                    }
                }
                // Where one device keeps no modes, another has those of its imports to commit.
                let has_news = fleet.world.machines[0].plain;
                assert!(has_news || *fleet.cloud.objects.borrow() == *objects, "a device changed the store");
                true
            });
        });
    });
}

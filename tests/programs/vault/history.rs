//! Looking into a vault, going back in time, and dropping old versions.

use super::devices::*;
use crate::harness::*;
use std::time::{Duration, SystemTime};

#[test]
fn a_bare_device_lists_fetches_and_restores() {
    let store = Store::folder();
    let (one, two) = (store.seeded(&["d/deleted", "d/edited"]), store.device("two"));
    one.tree.remove("d/deleted");
    one.tree.write("d/edited", "newer");
    one.sync(&[]).gives(0);
    assert_eq!(two.sync(&["--json", "--list=/"]).gives(0).ops(), "entry d, entry d/edited");
    two.sync(&["--get=d/edited"]).gives(0);
    two.sync(&["--history"]).gives(0).says("d/deleted");
    two.sync(&["--restore=d/deleted"]).gives(0);
    two.pass_to(&one);
    assert_eq!([one.tree.read("d/deleted"), one.tree.read("d/edited")], ["old", "newer"]);
}

#[test]
fn undo_takes_a_sync_back_for_every_device() {
    let store = Store::folder();
    let one = store.seeded(&["deleted", "d/moved", "stays"]);
    one.tree.write("d/moved", "unlike the others");
    one.sync(&[]).gives(0);
    let before = one.tree.names();
    one.tree.remove("deleted");
    one.tree.rename("d", "e");
    one.sync(&[]).gives(0);
    one.sync(&["--undo"]).gives(0);
    assert_eq!(one.tree.names(), before);
    store.assert_restores(&one);
}

#[test]
fn the_whole_tree_comes_back_as_it_was_until_that_is_dropped() {
    let store = Store::folder();
    let (one, two) = (store.seeded(&["d/f", "g"]), store.device("two"));
    let then = one.tree.snapshot();
    // A time is given in whole seconds, so the two commits need one between them.
    let second = || SystemTime::UNIX_EPOCH.elapsed().unwrap().as_secs();
    let between = second() + 1;
    wait_for("the next second", || second() > between);
    one.tree.remove("d");
    one.tree.write("later", "x");
    one.sync(&[]).gives(0);

    let time = store.pair.run("date", &[&format!("--date=@{between}"), "+%F %T"]).gives(0).out;
    let restore = |to| two.sync(&["--restore=.", "--at", time.trim(), "--to", &store.pair.top.path(to)]);
    restore("then").gives(0);
    assert_eq!(Tree(store.pair.top.at("then")).snapshot(), then);
    one.sync(&["--history-days=0"]).gives(0);
    restore("never").gives(3).says("no longer goes back that far");
}

#[test]
fn only_a_stated_limit_frees_room_and_the_copy_follows() {
    let store = Store::folder();
    let (one, copy) = (store.device("one"), Tree(store.pair.top.at("copy")));
    for seed in 0..4 {
        one.tree.write("f", noise(seed, MIB / 4));
        one.sync(&["--copy-to=copy", "--no-history"]).gives(0);
    }
    assert!(bytes_in(store.disk()) > MIB);
    one.sync(&["--copy-to=copy", "--history-size=300K"]).gives(0).says("has freed");
    assert!(bytes_in(store.disk()) < 3 * MIB / 4 && bytes_in(&copy) == bytes_in(store.disk()));
    one.sync(&["--copy-to=copy", "--verify"]).gives(0);
    one.sync(&["--restore=f"]).gives(0);
    assert!(std::fs::read(one.tree.at("f")).unwrap() == noise(2, MIB / 4));
}

#[test]
fn what_a_dead_writer_left_in_a_folder_is_removed() {
    let store = Store::folder();
    let one = store.seeded(&["f"]);
    let yesterday = SystemTime::UNIX_EPOCH.elapsed().unwrap() - Duration::from_secs(90_000);
    store.disk().write_dated("packs/.tlvsync-dead", "x", yesterday.as_secs_f64());
    store.disk().write("packs/.tlvsync-alive", "x");
    one.tree.write("g", "x");
    one.sync(&[]).gives(0);
    assert!(!store.disk().has("packs/.tlvsync-dead") && store.disk().has("packs/.tlvsync-alive"));
}

//! `--verify` and `--repair`.

use super::devices::*;
use crate::harness::*;

#[test]
fn each_kind_of_object_is_mended_in_the_vault_and_in_a_copy() {
    let store = Store::folder();
    let (one, copy) = (store.seeded(&["d/f"]), Tree(store.pair.top.at("copy")));
    one.sync(&["--copy-to=copy"]).gives(0);
    let first = |section| objects(&copy, section).remove(0);
    for name in ["tlvsync-vault".into(), first("keys"), first("log"), first("packs")] {
        for disk in [store.disk(), &copy] {
            let whole = std::fs::read(disk.at(&name)).unwrap();
            rot(disk, &name);
            assert_ne!(one.sync(&["--verify", "--copy-to=copy"]).status, Some(0), "{name}");
            one.sync(&["--repair", "--copy-to=copy"]).gives(0);
            assert_eq!(std::fs::read(disk.at(&name)).unwrap(), whole);
            disk.remove(&name);
            one.sync(&["--repair", "--copy-to=copy"]).gives(0);
            assert_eq!(std::fs::read(disk.at(&name)).unwrap(), whole);
        }
    }
}

#[test]
fn a_rotten_pack_touches_no_tree_and_is_mended_from_the_files() {
    let store = Store::folder();
    let (one, two) = (store.seeded(&["f"]), store.device("two"));
    rot(store.disk(), &objects(store.disk(), "packs")[0]);
    two.sync(&[]).gives(2).says("damaged or was altered");
    assert_eq!(two.tree.names(), "");
    assert!(!two.sync(&["--repair"]).gives(2).says("another device").said.contains("--history-days"));
    one.sync(&["--repair"]).gives(0).says("mended 1 damaged pack");
    one.pass_to(&two);
}

#[test]
fn a_pack_that_is_lost_with_an_old_version_does_not_take_the_present_folders_along() {
    let store = Store::folder();
    let one = store.seeded(&["f"]);
    one.tree.write("d/kept", "only in that pack");
    one.tree.write("f", "second");
    let pack = one.sync_one_pack(&[]);
    one.tree.write("f", "the third");
    one.sync(&[]).gives(0);
    store.disk().remove(&pack);

    let two = store.device("two");
    two.assert_refused(&mut two.command(&[]), "--verify --repair");
    one.sync(&["--repair"]).gives(2).says("The present files are whole");
    two.sync(&[]);
    assert_eq!(two.tree.snapshot(), one.tree.snapshot());
    one.sync(&["--repair", "--history-days=0"]).gives(0);
    two.sync(&["--verify"]).gives(0);
}

#[test]
fn a_new_file_does_not_count_on_a_pack_that_is_gone() {
    let store = Store::folder();
    let one = store.device("one");
    one.tree.write("f", "comes back");
    let pack = one.sync_one_pack(&[]);
    one.tree.write("f", "something else");
    one.sync(&[]).gives(0);
    store.disk().remove(&pack);
    one.tree.write("again", "comes back");
    one.sync(&[]);
    let two = store.device("two");
    two.sync(&[]);
    assert_eq!(two.tree.read("again"), "comes back");
}

#[test]
fn a_device_that_has_the_key_replaces_lost_keys() {
    let store = Store::folder();
    let one = store.seeded(&["f"]);
    store.disk().remove("keys");
    one.tree.write("g", "x");
    one.sync(&[]).gives(0);
    let said = one.sync(&["--repair"]).gives(2).says("--change-passphrase").said;
    assert!(!said.contains("--history-days"));
    one.run(one.command(&["--change-passphrase"]).env("TLVSYNC_NEW_PASSPHRASE", PASSPHRASE)).gives(0);
    store.assert_restores(&one);
}

#[test]
fn a_vault_that_went_back_in_time_is_brought_forward_from_the_device() {
    let store = Store::folder();
    let one = store.seeded(&["f"]);
    one.tree.write("d/g", "new");
    let pack = one.sync_one_pack(&[]);
    objects(store.disk(), "log")[2..].iter().chain([&pack]).for_each(|name| store.disk().remove(name));
    one.sync(&["--repair"]).gives(0).says("put commit 3 back");
    store.assert_restores(&one);
}

#[test]
fn lost_listings_are_made_again_from_a_tree_that_is_unchanged() {
    let store = Store::folder();
    let one = store.device("one");
    ["d/e/f", "g", "ignored.o"].iter().for_each(|name| one.tree.write(name, name));
    one.tree.write(".syncignore", "*.o\n");
    one.tree.folder("empty");
    one.tree.link("link", "g");
    let pack = one.sync_one_pack(&[]);
    store.disk().remove(&pack);
    let cache = one.home.entries().into_keys().find(|path| path.ends_with("cache-1")).unwrap();
    one.home.remove(cache.to_str().unwrap());

    one.tree.write("later", "x");
    one.assert_refused(&mut one.command(&["--repair"]), "cannot read a folder of the vault");
    one.tree.remove("later");
    one.sync(&["--repair"]).gives(0).says("mended 1 damaged pack");
    one.tree.remove("ignored.o");
    store.assert_restores(&one);
}

#[test]
fn lost_listings_are_made_again_though_the_times_of_folders_have_moved() {
    let store = Store::folder();
    let one = store.device("one");
    ["d/e/f", "g"].iter().for_each(|name| one.tree.write(name, name));
    let pack = one.sync_one_pack(&[]);
    store.disk().remove(&pack);
    let cache = one.home.entries().into_keys().find(|path| path.ends_with("cache-1")).unwrap();
    one.home.remove(cache.to_str().unwrap());
    one.tree.date("d/e", 1_500_000_000);
    one.sync(&["--repair"]).gives(2).says("The present files are whole");
    one.sync(&["--repair", "--history-days", "0"]).gives(0);
    one.sync(&["--verify"]).gives(0);
    store.assert_restores(&one);
}

//! Two ways through a vault, with the flags that any sync has.

use super::devices::*;
use crate::harness::*;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileExt, MetadataExt};

#[test]
fn every_kind_of_change_travels_through_every_kind_of_store_and_leaves_no_plaintext() {
    for store in [Store::folder(), Store::served(&[]), Store::over_ssh()] {
        let (one, two) = (store.device("one"), store.device("two"));
        let names = ["telltale/left", "telltale/right", "becomes-folder", "becomes-file/f", "line\nbreak"];
        names.iter().for_each(|name| one.tree.write(name, format!("telltale {name}")));
        one.tree.write(OsStr::from_bytes(b"caf\xe9"), "");
        one.tree.folder("empty");
        one.tree.link("link", "telltale/left");
        one.pass_to(&two);

        two.tree.rename("telltale/left", "swap");
        two.tree.rename("telltale/right", "telltale/left");
        two.tree.rename("swap", "telltale/right");
        ["becomes-folder", "becomes-file"].iter().for_each(|name| two.tree.remove(name));
        ["becomes-folder/f", "becomes-file"].iter().for_each(|name| two.tree.write(name, "new"));
        two.tree.chmod("empty", 0o700);
        two.pass_to(&one);

        for path in store.disk().entries().keys() {
            assert!(!format!("{path:?}{}", store.disk().read(path)).contains("telltale"));
        }
    }
}

#[test]
fn equal_content_is_stored_once_and_holes_stay_holes() {
    let store = Store::folder();
    let (one, two) = (store.device("one"), store.device("two"));
    one.tree.write("first", noise(1, MIB));
    two.tree.write("second", noise(1, MIB));
    let sparse = std::fs::File::create(one.tree.at("sparse")).unwrap();
    sparse.write_all_at(b"end", 8 * MIB as u64).unwrap();
    one.sync(&[]).gives(0);
    two.pass_to(&one);
    assert!(bytes_in(store.disk()) < MIB + MIB / 4);
    assert!(two.tree.stat("sparse").blocks() <= one.tree.stat("sparse").blocks() + 64);
}

#[test]
fn a_dry_run_writes_nothing_anywhere() {
    let store = Store::folder();
    let (one, two) = (store.device("one"), store.device("two"));
    let preview = |device: &Device<'_>| {
        let all = || [&device.tree, &device.home, store.disk()].map(Tree::snapshot);
        let before = all();
        let flags = ["-d", "--json", "--repair", "--history-days=0", "--copy-to=copy"];
        let ops = device.sync(&flags).gives(0).ops();
        assert!(all() == before && !store.pair.top.has("copy"));
        ops
    };
    one.tree.write("f", "old");
    assert_eq!(preview(&one), "export f");
    one.sync(&[]).gives(0);
    assert_eq!(preview(&two), "import f");
    one.tree.write("f", "newer");
    assert_eq!(preview(&one), "export f");
}

#[test]
fn each_policy_settles_a_conflict() {
    let store = Store::folder();
    let (one, two) = (store.seeded(&["f"]), store.device("two"));
    two.sync(&[]).gives(0);
    for (policy, winner) in [("local", "two"), ("remote", "one"), ("newer", "one"), ("keep-both", "")] {
        one.tree.write("f", format!("one {policy}"));
        two.tree.write_dated("f", &format!("two {policy}"), 1e9 + policy.len() as f64);
        one.sync(&[]).gives(0);
        two.sync(&[]).gives(1);
        two.sync(&["--conflict", policy]).gives(0);
        two.pass_to(&one);
        assert!(one.tree.read("f").starts_with(winner), "{policy}");
    }
    assert!(one.tree.names().contains("f.conflict-"));
}

#[test]
fn what_one_device_leaves_out_survives_its_deletions() {
    let store = Store::folder();
    let (one, two) = (store.device("one"), store.device("two"));
    ["d/kept.o", "d/kept.log", "d/gone"].iter().for_each(|name| one.tree.write(name, name));
    one.tree.write("d/large", noise(1, 5000));
    one.tree.write(".gitignore", "*.log\n");
    one.sync(&[]).gives(0);
    let flags = ["--ignore=*.o", "--max-size=1K", "--gitignore"];
    two.sync(&flags).gives(0);
    assert_eq!(two.tree.names(), ".gitignore d d/gone");
    two.tree.remove("d");
    two.sync(&[&flags[..], &["--direction=push", "--mirror"]].concat()).gives(0);
    one.sync(&[]).gives(0);
    assert_eq!(one.tree.names(), ".gitignore d d/kept.log d/kept.o d/large");
}

#[test]
fn only_a_direction_and_an_atomic_folder_hold() {
    let store = Store::folder();
    let (one, two) = (store.seeded(&["unit/a", "unit/b", "other"]), store.device("two"));
    two.sync(&["--only=unit"]).gives(0);
    assert_eq!(two.tree.names(), "unit unit/a unit/b");
    two.tree.write("unit/b", "from two");
    let before = store.disk().snapshot();
    two.sync(&["--direction=pull"]);
    assert!(two.tree.has("other") && store.disk().snapshot() == before);
    one.tree.write("unit/a", "from one");
    one.sync(&[]).gives(0);
    two.sync(&["--atomic=unit"]).gives(1);
    assert_eq!(two.tree.read("unit/a"), "old");
}

#[test]
fn a_mass_deletion_is_refused_on_its_way_in_and_on_its_way_out() {
    let store = Store::folder();
    let (one, two) = (store.device("one"), store.device("two"));
    (0..60).for_each(|number| one.tree.write(format!("d/{number}"), number.to_string()));
    one.pass_to(&two);
    one.tree.remove("d");
    one.assert_refused(&mut one.command(&[]), "would delete 60");
    one.sync(&["--allow-mass-delete"]).gives(0);
    two.assert_refused(&mut two.command(&[]), "would delete 60");
    two.sync(&["--merge"]).gives(0);
    two.pass_to(&one);
    assert!(one.tree.has("d/59"));
}

#[test]
fn two_folders_of_one_device_commit_at_once() {
    let store = Store::folder();
    let (one, mut two) = (store.seeded(&["f"]), store.device("two"));
    two.home = one.home.clone();
    for round in 0..3 {
        one.tree.write(format!("one-{round}"), "1");
        two.tree.write(format!("two-{round}"), "2");
        [one.start(&[]), two.start(&[])].into_iter().for_each(|running| _ = running.finish().gives(0));
    }
    one.pass_to(&two);
    assert_eq!(one.tree.snapshot().len(), 7);
}

#[test]
fn changes_follow_a_rename_and_text_is_merged() {
    let (store, merge) = (Store::folder(), ["--merge-text", "*.md"]);
    let (one, two) = (store.device("one"), store.device("two"));
    one.tree.write("draft/note.md", "1\n2\n3\n");
    one.tree.write("draft/other", "old");
    one.pass_to(&two);
    two.sync(&merge).gives(0);
    one.tree.rename("draft", "final");
    one.tree.write("final/note.md", "one\n2\n3\n");
    one.sync(&[]).gives(0);
    two.tree.write("draft/note.md", "1\n2\nthree\n");
    two.tree.write("draft/new", "new");
    two.sync(&merge).gives(0).says("1 merged");
    two.pass_to(&one);
    assert_eq!(one.tree.names(), "final final/new final/note.md final/other");
    assert_eq!(one.tree.read("final/note.md"), "one\n2\nthree\n");
}

#[test]
fn a_vault_can_be_part_of_a_ring_also_after_a_prune() {
    let store = Store::folder();
    let (one, mut two) = (store.device("one"), store.device("two"));
    two.home = one.home.clone();
    // So many that the lineage lies in a pack.
    (0..100).for_each(|number| one.tree.write(format!("{number}"), "old"));
    one.pass_to(&two);
    let directly = || one.run(one.client().arg(&one.tree).arg(&two.tree)).gives(0);
    directly();
    ["0", "draft"].iter().for_each(|name| one.tree.write(name, "second"));
    one.sync(&["--history-days", "0"]).gives(0);
    let three = store.device("three");
    three.sync(&[]).gives(0);
    two.sync(&[]).gives(0);
    one.tree.write("0", "third");
    one.tree.remove("draft");
    directly();
    two.pass_to(&three);
    assert_eq!((three.tree.read("0"), three.tree.has("draft")), ("third".into(), false));
}

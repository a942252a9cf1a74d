//! Properties and times through a vault.

use super::devices::Store;
use crate::harness::*;
use crate::metadata::{ALL, WHEN, XATTRS, has_attributes, has_rights};
use std::os::unix::fs::MetadataExt;

#[test]
fn everything_reaches_a_new_device_and_one_without_the_flags_removes_nothing() {
    if !has_rights() {
        return;
    }
    let store = Store::folder();
    let [one, two, plain] = ["one", "two", "plain"].map(|name| store.device(name));
    one.tree.furnish();
    let before = one.tree.metadata();
    one.sync(ALL).gives(0);
    plain.sync(&[]).gives(0);
    assert_eq!(["team", "team/latest"].map(|name| plain.tree.stat(name).mtime()), [WHEN; 2]);
    plain.tree.write("team/plan", "edited");

    plain.tree.rename("team/fixed", "moved");
    plain.sync(&[]).gives(0);
    plain.tree.rename("moved", "team/fixed");
    plain.tree.remove("team/=odd");
    plain.sync(&[]).gives(0);
    plain.sync(&["--restore", "team/=odd"]).gives(0);
    for device in [&one, &two, &plain] {
        device.sync(ALL).gives(0);
        device.sync(ALL).gives(0).says("nothing changed");
        assert_eq!(
            (device.tree.metadata(), device.tree.read("team/plan")),
            (before.clone(), "edited".into())
        );
    }
}

#[test]
fn attributes_merge_conflict_and_are_undone_through_a_vault() {
    if !has_attributes() {
        return;
    }
    let store = Store::folder();
    let (one, two) = (store.seeded(&["d/f"]), store.device("two"));
    two.sync(&[]).gives(0);
    one.tree.tag("d/f", "user.a", "1");
    one.tree.tag("d", "user.d", "1");
    two.tree.tag("d/f", "user.b", "2");
    let settle = || [&one, &two, &one].iter().for_each(|device| _ = device.sync(XATTRS).gives(0));
    settle();
    assert_eq!(
        [one.tree.tags("d/f"), two.tree.tags("d/f"), two.tree.tags("d")],
        ["a=1 b=2", "a=1 b=2", "d=1"]
    );

    one.tree.untag("d/f", "user.a");
    one.tree.tag("d", "user.d", "2");
    one.sync(XATTRS).gives(0);
    one.sync(&["--undo"]).gives(0);
    settle();
    assert_eq!(
        [one.tree.tags("d/f"), two.tree.tags("d/f"), one.tree.tags("d")],
        ["a=1 b=2", "a=1 b=2", "d=1"]
    );

    one.tree.remove("d");
    one.sync(XATTRS).gives(0);
    one.sync(&["--undo"]).gives(0);
    assert_eq!([one.tree.tags("d/f"), one.tree.tags("d")], ["a=1 b=2", "d=1"]);

    one.tree.folder("e");
    one.sync(XATTRS).gives(0);
    one.tree.remove("e");
    one.tree.write("e", "no longer a folder");
    one.tree.tag("e", "user.e", "1");
    settle();
    assert_eq!(two.tree.tags("e"), "e=1");

    one.tree.tag("d/f", "user.a", "mine");
    two.tree.tag("d/f", "user.a", "theirs");
    one.sync(XATTRS).gives(0);
    two.sync(XATTRS).gives(1).says("attribute user.a");
}

#[test]
fn a_watch_hears_of_a_commit_that_only_changes_an_attribute() {
    if !has_attributes() {
        return;
    }
    let store = Store::served(&[]);
    let (one, two) = (store.seeded(&["f"]), store.device("two"));
    let watch = two.start(&["--watch", "--xattrs"]);
    watch.wait_to_say("watching both sides");
    one.tree.tag("f", "user.a", "1");
    one.sync(XATTRS).gives(0);
    wait_for("the attribute", || two.tree.tags("f") == "a=1");
}

#[test]
fn an_edit_on_a_device_without_the_flags_gets_no_set_id_bit() {
    if !has_rights() {
        return;
    }
    let store = Store::folder();
    let [one, plain] = ["one", "plain"].map(|name| store.device(name));
    one.tree.furnish();
    one.sync(ALL).gives(0);
    one.tree.write("team/tool", "its owner's new version");
    one.sync(&[]).gives(0);
    one.sync(ALL).gives(0);
    assert_eq!(one.tree.rights("team/tool"), "1234:4321 6755");
    plain.sync(&[]).gives(0);
    plain.tree.write("team/tool", "anybody's");
    plain.sync(&[]).gives(0);
    one.sync(ALL).gives(0);
    assert_eq!(one.tree.rights("team/tool"), "1234:4321 755");
}

#[test]
fn an_inherited_list_does_not_reach_the_original_through_a_vault() {
    if !has_rights() {
        return;
    }
    for first in [&[], ALL] {
        let store = Store::folder();
        let (one, two) = (store.seeded(&["d/f"]), store.device("two"));
        let before = one.tree.metadata();
        two.tree.folder("").acl("", "d:u:99:rwx");
        two.sync(first).gives(0);
        two.tree.tag("d/f", "user.a", "1");
        two.sync(ALL).gives(0);
        two.tree.untag("d/f", "user.a");
        [&two, &one, &two, &one].iter().for_each(|device| _ = device.sync(ALL).gives(0));
        assert_eq!(one.tree.metadata(), before);
    }
}

//! Each property merges by itself, and what is unknown is not empty.

use super::*;

/// A pair whose files each have `user.a=1` on both sides.
fn tagged(names: &[&str], test: impl Fn(&mut Pair)) {
    if has_attributes() {
        trusting(|p| {
            for name in names {
                p.a.write(name, name);
                p.a.tag(name, "user.a", "1");
            }
            p.agree(XATTRS);
            test(p);
        });
    }
}

#[test]
fn an_attribute_here_and_an_edit_there_both_apply_and_a_removal_travels() {
    tagged(&["d/f", "g"], |p| {
        p.b.untag("d/f", "user.a");
        p.b.tag("d/f", "user.new", "2");
        p.a.write("d/f", "edited");
        p.a.tag("g", "user.mine", "3");
        p.b.tag("g", "user.theirs", "4");
        p.b.chmod("g", 0o600);
        p.b.tag("d", "user.d", "5");
        p.sync(&["--xattrs", "--dry-run"]).gives(0).says("attribute user.mine").says("attribute user.d");
        assert_eq!(p.a.tags("d"), "");
        p.agree(XATTRS).says("attribute user.theirs");
        assert_eq!(["d/f", "g", "d"].map(|name| p.a.tags(name)), ["new=2", "a=1 mine=3 theirs=4", "d=5"]);
        assert_eq!(p.b.read("d/f"), "edited");
    });
}

#[test]
fn one_property_changed_differently_is_a_conflict_that_names_it() {
    tagged(&["f"], |p| {
        let dispute = |p: &Pair, round: &str| {
            p.a.tag("f", "user.a", format!("mine{round}"));
            p.b.tag("f", "user.a", format!("theirs{round}"));
        };
        dispute(p, "");
        p.a.tag("f", "user.b", "2");
        for _ in 0..2 {
            p.sync(XATTRS).gives(1).says("attribute user.a");
            assert_eq!([p.a.tags("f"), p.b.tags("f")], ["a=mine b=2", "a=theirs b=2"]);
        }
        p.agree(&["--xattrs", "--conflict", "local"]);
        assert_eq!(p.b.tags("f"), "a=mine b=2");
        dispute(p, "2");
        p.agree(&["--xattrs", "--conflict", "remote"]);
        assert_eq!(p.a.tags("f"), "a=theirs2 b=2");
        for (round, policy) in [("3", "keep-both"), ("4", "newer")] {
            dispute(p, round);
            p.agree(&["--xattrs", "--conflict", policy]);
            assert!(
                ["mine", "theirs"].iter().all(|value| p.a.tags("f").contains(&format!("={value}{round}")))
            );
        }
    });
}

#[test]
fn each_version_of_a_conflict_keeps_its_own_attributes() {
    tagged(&["f"], |p| {
        for (tree, word) in [(&p.a, "mine"), (&p.b, "theirs")] {
            tree.write("f", word);
            tree.tag("f", &format!("user.{word}"), "");
        }
        p.sync(XATTRS).gives(1);
        assert_eq!(p.b.tags("f"), "a=1 theirs=");
        p.agree(&["--xattrs", "--conflict", "keep-both"]);
        let names = p.a.names();
        assert_eq!(names.split(' ').count(), 2);
        names.split(' ').for_each(|name| assert_eq!(p.a.tags(name), format!("a=1 {}=", p.a.read(name))));
    });
}

#[test]
fn a_merged_text_gets_the_attributes_of_both_and_an_undo_loses_none() {
    tagged(&["f"], |p| {
        let flags = ["--xattrs", "--merge-text", "f"];
        p.a.write("f", "1\n2\n3\n");
        p.agree(&flags);
        for (tree, text, key) in [(&p.a, "one\n2\n3\n", "user.mine"), (&p.b, "1\n2\nthree\n", "user.theirs")]
        {
            tree.write("f", text);
            tree.tag("f", key, "");
        }
        p.agree(&flags);
        assert_eq!([p.a.read("f"), p.a.tags("f")], ["one\n2\nthree\n", "a=1 mine= theirs="]);
        p.sync(&["--undo"]).gives(0);
        assert_eq!([p.a.tags("f"), p.b.tags("f")], ["a=1 mine=", "a=1 theirs="]);
        p.agree(&["--xattrs", "--conflict", "local"]);
        assert_eq!(p.a.tags("f"), "a=1 mine= theirs=");
    });
}

#[test]
fn a_change_follows_a_rename() {
    tagged(&["f", "whole/f", "edited/f", "edited/g", "followed/f", "followed/g", "e"], |p| {
        for name in ["f", "whole", "edited", "followed", "e"] {
            p.a.rename(name, &format!("{name}2"));
        }
        for name in ["f", "whole/f", "edited/f", "followed/f", "followed/g", "e"] {
            p.b.untag(name, "user.a");
        }
        ["whole", "edited", "followed"].iter().for_each(|name| p.b.tag(name, "user.d", "2"));
        p.a.write("edited2/g", "another");
        p.b.write("followed/g", "yet another");
        p.b.write("e", "and one more");
        p.agree(XATTRS);
        for name in ["f2", "whole2/f", "edited2/f", "followed2/f", "followed2/g", "e2"] {
            assert_eq!(p.a.tags(name), "", "{name}");
        }
        assert_eq!(
            ["whole2", "edited2", "followed2", "edited2/g"].map(|name| p.a.tags(name)),
            ["d=2", "d=2", "d=2", "a=1"]
        );
    });
}

#[test]
fn a_direction_holds_a_change_and_a_mirror_reverts_it() {
    tagged(&["f", "g"], |p| {
        p.a.tag("f", "user.a", "2");
        p.a.tag("g", "user.a", "2");
        p.b.tag("f", "user.b", "3");
        p.sync(&["--xattrs", "--direction", "push", "--only", "f"]).gives(0).says("held");
        assert_eq!([p.a.tags("f"), p.b.tags("f"), p.b.tags("g")], ["a=2", "a=2 b=3", "a=1"]);
        p.sync(&["--xattrs", "--confirm"]).gives(3);
        p.agree(&["--xattrs", "--direction", "push", "--mirror"]);
        assert_eq!([p.b.tags("f"), p.b.tags("g")], ["a=2", "a=2"]);
    });
}

#[test]
fn turning_the_flags_on_later_or_off_and_on_makes_no_conflict_and_sends_nothing() {
    if !has_rights() {
        return;
    }
    trusting(|p| {
        p.a.furnish();
        p.a.write("team/again", "x");
        p.a.tag("team/again", "user.a", "1");
        let before = p.a.metadata();
        p.sync(&[]).gives(0);
        let inode = p.b.stat("team/plan").ino();
        let ran = p.agree(ALL);
        assert!(!ran.said.contains("export") && p.b.stat("team/plan").ino() == inode, "{}", ran.said);
        assert_eq!(p.b.metadata(), before);

        p.a.remove("team/again");
        p.sync(&[]).gives(0);
        p.a.write("team/again", "made anew");
        p.a.tag("team/again", "user.a", "1");
        p.a.write("team/tool", "a new version");
        p.a.untag("team/plan", "user.xdg.tags");
        let before = p.a.metadata();
        p.sync(&[]).gives(0);
        p.sync(XATTRS).gives(0);
        p.agree(ALL);
        assert_eq!(p.b.metadata(), before);
    });
}

#[test]
fn a_rename_or_a_new_mode_while_the_flags_are_off_is_nobodys_change() {
    if !has_rights() {
        return;
    }
    let mut p = Pair::new(false);
    p.a.furnish();
    p.agree(ALL);
    p.a.rename("team", "crew");
    p.sync(&[]).gives(0);
    p.a.tag("crew/fixed", "user.a", "changed");
    p.a.chown("crew/latest", 0, 0);
    p.a.acl("crew", "g::rx,m::r");
    p.a.acl("crew/plan", "u:78:r,g::-");
    let before = p.a.metadata();
    p.sync(&[]).gives(0);
    p.agree(ALL);
    assert_eq!(p.b.metadata(), before);
}

#[test]
fn a_filesystem_without_attributes_removes_none_and_is_named_once() {
    let mut p = Pair::new(false);
    let other = p.b.0.clone();
    if !has_rights() || !p.mount("ramfs", "mode=755", "none", &other) {
        return;
    }
    p.a.furnish();
    let before = p.a.metadata();
    p.sync(ALL).gives(0).says("cannot set the attribute user.xdg.tags of team/plan").says("ACL");
    assert_eq!(p.b.rights("team/tool"), "1234:4321 6755");
    p.b.write("team/plan", "edited");
    p.b.rename("team/fixed", "moved");
    let ran = p.sync(ALL).gives(0);
    assert!(!ran.said.contains("warning"), "{}", ran.said);
    p.sync(ALL).gives(0).says("nothing changed");
    assert_eq!(p.a.read("team/plan"), "edited");
    p.a.rename("moved", "team/fixed");
    assert_eq!(p.a.metadata(), before);
}

#[test]
fn a_stick_removes_nothing_either() {
    let mut p = Pair::new(false);
    let stick = p.b.clone();
    if !has_rights() || !crate::disks::mount_image(&mut p, "mkfs.exfat", "exfat-fuse", "stick", &stick) {
        return;
    }
    p.a.furnish();
    let (flags, before) = (with(ALL, &["--no-links"]), p.a.metadata());
    p.sync(&flags).gives(0).says("cannot set the owner");
    p.b.write("team/plan", "edited");
    assert!(!p.sync(&flags).gives(0).said.contains("warning"));
    p.sync(&flags).gives(0).says("nothing changed");
    assert_eq!((p.a.read("team/plan"), p.a.metadata()), ("edited".into(), before));
}

#[test]
fn a_value_that_does_not_fit_is_named_once_and_the_content_syncs() {
    let mut p = Pair::new(false);
    let roomy = p.a.0.clone();
    if !has_attributes() || !p.mount("tmpfs", "size=8m", "none", &roomy) {
        return;
    }
    let fits = |tree: &Tree| {
        tree.write("f", "x");
        rustix::fs::setxattr(tree.at("f"), "user.big", &[b'x'; 60_000], XattrFlags::empty()).is_ok()
    };
    if !fits(&p.a) || fits(&p.top) {
        return skip("this takes a tmpfs with attributes, and ext4");
    }
    p.a.tag("f", "user.small", "1");
    let ran = p.converge(XATTRS).says("user.big");
    assert!(!ran.said.contains("full") && !ran.said.contains("No space"), "{}", ran.said);
    assert_eq!(p.b.tags("f"), "small=1");
    for tree in [p.b.clone(), p.a.clone()] {
        tree.write("f", tree.path(""));
        assert!(!p.converge(XATTRS).said.contains("user.big"));
    }
    assert!(p.a.tags("f").starts_with("big=xxx"));
    p.a.tag("f", "user.big", "less");
    p.agree(XATTRS);
}

//! Properties come back with `--undo` and `--restore`.

use super::*;

#[test]
fn an_undo_takes_back_what_only_changed_properties_and_spares_later_work() {
    if !has_rights() {
        return;
    }
    trusting(|p| {
        p.a.furnish();
        p.agree(ALL);
        let before = p.a.metadata();
        p.a.untag("team/plan", "user.xdg.tags");
        p.b.tag("team/plan", "user.new", "1");
        p.a.chmod("team/fixed", 0o400);
        p.b.tag("team/fixed", "user.a", "3");
        p.b.chown("team/tool", 5, 6);
        p.b.chown("team/latest", 5, 6);
        p.a.acl("team", "u:79:r,d:u:79:r");
        p.agree(ALL);
        p.sync(&["--undo"]).gives(0);
        assert_eq!([p.a.metadata(), p.b.metadata()], [before.clone(), before.clone()]);
        p.sync(&["--undo"]).gives(0).says("nothing is left");
        p.agree(ALL).says("nothing changed");

        p.a.tag("team/plan", "user.one", "1");
        p.a.tag("team/plan", "user.two", "2");
        p.agree(ALL);
        p.a.tag("team/plan", "user.two", "later");
        p.sync(&with(ALL, &["--undo"])).gives(0);
        assert!(
            p.a.tags("team/plan").starts_with("two=later xdg") && p.b.tags("team/plan").starts_with("xdg")
        );
    });
}

#[test]
fn what_was_deleted_or_replaced_comes_back_whole_on_both_sides() {
    if !has_rights() {
        return;
    }
    trusting(|p| {
        p.a.furnish();
        p.agree(ALL);
        let before = p.a.metadata();
        for (tree, way_back) in [(p.a.clone(), &["--undo"][..]), (p.b.clone(), &["--restore", "team"])] {
            tree.remove("team");
            p.agree(ALL);
            p.converge(way_back);
            assert_eq!([p.a.metadata(), p.b.metadata()], [before.clone(), before.clone()], "{way_back:?}");
            assert_eq!([&p.a, &p.b].map(|tree| tree.stat("team/latest").mtime()), [WHEN; 2]);
            p.agree(ALL).says("nothing changed");
        }
        p.a.remove("team/tool");
        p.a.write("team/tool", "another");
        p.a.tag("team/tool", "user.new", "1");
        p.agree(ALL);
        let copy = p.top.path("copy");
        p.sync(&["--restore", "team/tool", "--to", &copy]).gives(0);
        assert_eq!(p.top.rights("copy"), "1234:4321 6755");
        p.converge(&["--restore", "team/tool"]);
        assert_eq!([p.a.metadata(), p.b.metadata()], [before.clone(), before]);
    });
}

#[test]
fn a_restore_to_a_time_brings_back_the_attributes_of_then() {
    if !has_attributes() {
        return;
    }
    let mut p = Pair::new(false);
    for name in ["d/f", "d/g"] {
        p.a.write_dated(name, name, WHEN as f64);
        p.a.tag(name, "user.a", "1");
    }
    p.agree(XATTRS);
    for round in ["2", "3"] {
        ["d/f", "d/g", "d"].iter().for_each(|name| p.a.tag(name, "user.a", round));
        p.agree(XATTRS);
        p.a.write("d/g", round);
        p.agree(XATTRS);
    }
    p.converge(&["--restore", "d", "--at", "1h ago"]);
    for tree in [&p.a, &p.b] {
        assert_eq!(
            [tree.tags("d/f"), tree.tags("d/g"), tree.tags("d"), tree.read("d/g")],
            ["a=1", "a=1", "", "d/g"]
        );
    }
}

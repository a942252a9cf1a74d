//! What one run leaves for a later one: with other flags, or after an interruption.

use super::*;

#[test]
fn what_a_copy_has_inherited_from_its_folder_does_not_travel_back() {
    if !has_rights() {
        return;
    }
    for (is_pulled, first) in [(false, &[][..]), (true, &[]), (false, XATTRS)] {
        trusting(|p| {
            let [from, to] = if is_pulled { [p.b.clone(), p.a.clone()] } else { [p.a.clone(), p.b.clone()] };
            to.chown("", 0, 4321);
            to.chmod("", 0o2755);
            to.acl("", "d:u:99:rwx");
            ["d/secret", "listed", "chosen", "old"].iter().for_each(|name| from.write(name, name));
            from.chmod("d/secret", 0o640);
            from.acl("listed", "u:77:r");
            // These have inherited too, but they are the originals.
            from.folder("team").acl("", "d:u:78:rx");
            from.write("team/f", "x");
            p.sync(first).gives(0);
            from.rename("old", "new");
            p.sync(first).gives(0);
            to.acl("chosen", "u:79:r");
            let mut before = from.metadata();
            before.insert("chosen".into(), to.metadata()["chosen"].replace("0:4321", "0:0"));
            p.agree(ALL);
            assert_eq!(from.metadata(), before);
        });
    }
}

#[test]
fn a_run_with_other_flags_costs_the_original_no_set_id_bit() {
    if !has_rights() {
        return;
    }
    let mut p = Pair::new(false);
    p.a.furnish();
    p.agree(ALL);
    p.a.write("team/tool", "a new version");
    p.sync(XATTRS).gives(0);
    p.agree(ALL);
    assert_eq!(p.a.rights("team/tool"), "1234:4321 6755");
}

#[test]
fn a_link_that_is_turned_while_the_flags_are_off_keeps_its_owner() {
    if !has_rights() {
        return;
    }
    let mut p = Pair::new(false);
    p.a.furnish();
    p.agree(ALL);
    p.a.remove("team/latest");
    p.a.link("team/latest", "tool");
    p.a.chown("team/latest", 1234, 4321);
    p.sync(&[]).gives(0);
    p.agree(ALL);
    assert_eq!(p.a.rights("team/latest"), "1234:4321 777");
}

#[test]
fn a_new_mode_from_a_side_without_the_list_does_not_remove_it() {
    if !has_rights() {
        return;
    }
    for is_served in [false, true] {
        let mut p = Pair::new(is_served);
        let other = p.b.0.clone();
        if !is_served && !p.mount("ramfs", "mode=755", "none", &other) {
            continue;
        }
        p.a.write("f", "x");
        p.a.acl("f", "u:77:r");
        p.sync(ALL).gives(0).says("ACL");
        p.b.chmod("f", 0o664);
        p.sync(&[]).gives(0);
        let before = p.a.metadata();
        assert!(before["f"].contains("posix_acl"));
        p.sync(ALL).gives(0);
        assert_eq!(p.a.metadata(), before);
    }
}

#[test]
fn a_later_run_says_that_something_is_lacking_and_verify_names_it() {
    if !has_rights() {
        return;
    }
    let mut p = Pair::new(true);
    p.a.write("f", "x");
    p.a.acl("f", "u:77:r");
    p.sync(&["--acls"]).gives(0).says("the ACL of f");
    assert!(!p.sync(&["--acls"]).gives(0).says("still lacks").said.contains("ACL"));
    assert_eq!(p.sync(&["--acls", "-q"]).gives(0).said, "");
    p.sync(&["--acls", "--verify"]).gives(0).says("the ACL of f");
    assert!(tool(&[&"setfacl", &"-b", &p.a.at("f")]));
    assert!(!p.sync(&["--acls"]).gives(0).said.contains("still lacks"));
}

#[test]
fn folders_and_links_get_their_times_after_a_kill_too() {
    if !tool(&[&"strace", &"-o", &"/dev/null", &"true"]) {
        return skip("strace does not work here");
    }
    for is_pulled in [false, true] {
        let mut p = Pair::new(false);
        let [from, to] = if is_pulled { [p.b.clone(), p.a.clone()] } else { [p.a.clone(), p.b.clone()] };
        let names = ["d/e", "d/l", "d"];
        from.folder("d/e");
        from.link("d/l", "e");
        names.iter().for_each(|name| from.date(name, WHEN));
        p.run("strace", &["-f", "-o", "trace", "-e", "inject=utimensat:signal=KILL", CLIENT, "a", "b"]);
        assert_ne!(to.stat("d").mtime(), WHEN);
        p.converge(&[]);
        assert_eq!(names.map(|name| to.stat(name).mtime()), [WHEN; 3]);
        from.date("d", WHEN + 5);
        p.converge(&[]);
        assert_eq!(to.stat("d").mtime(), WHEN);
    }
}

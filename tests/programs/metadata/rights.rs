//! Nobody gains a right through the properties that travel.

use super::*;

#[test]
fn a_server_gives_away_no_rights_until_its_operator_allows_it() {
    if !has_rights() {
        return;
    }
    let mut p = Pair::new(true);
    p.a.furnish();
    p.a.tag("team/tool", "trusted.t", "1");
    let (flags, before) = (with(ALL, &["--xattr-pattern", "trusted.*"]), p.a.metadata());
    p.sync(&flags).gives(0).says("--allow-owners").says("--allow-acls").says("--allow-xattrs");
    assert_eq!(
        [p.b.rights("team/tool"), p.b.rights("team"), p.b.tags("team/fixed")],
        ["0:0 755", "0:0 1775", "a=2"]
    );
    assert!(p.b.metadata().values().all(|text| !text.contains("system.") && !text.contains("trusted.")));
    p.b.write("team/plan", "edited");
    assert!(!p.sync(&flags).gives(0).said.contains("warning"));
    p.sync(&flags).gives(0).says("nothing changed");
    assert_eq!(p.a.metadata(), before);

    p.server = None;
    p.server_flags = ["--allow-owners", "--allow-acls", "--allow-xattrs"].map(String::from).into();
    p.agree(&flags);
    assert_eq!(p.b.metadata(), before);
}

#[test]
fn a_login_may_set_owners_unless_its_command_is_forced() {
    if !has_rights() {
        return;
    }
    let p = Pair::new(false);
    p.a.furnish();
    for (login, place, rights) in
        [("", "host:b", "1234:4321 6755"), ("export SSH_ORIGINAL_COMMAND=x;", "host:c", "0:0 755")]
    {
        p.top.write("rsh", format!("shift; {login} exec sh -c \"$*\""));
        p.run(CLIENT, &with(ALL, &["--rsh", "sh rsh", "--server-command", SERVER, "a", place])).gives(0);
        assert_eq!(p.top.rights(&format!("{}/team/tool", &place[5..])), rights);
    }
}

#[test]
fn an_ordinary_user_tags_what_is_read_only_and_lends_nobody_his_rights() {
    if !has_rights() {
        return;
    }
    both_ways(|p| {
        p.drop_root();
        ["d/f", "tool"].iter().for_each(|name| p.a.write(name, "x"));
        p.a.tag("d/f", "user.a", "1");
        p.a.chown("tool", 1234, 4321);
        [("d/f", 0o444), ("d", 0o555), ("tool", 0o6755)]
            .iter()
            .for_each(|(name, mode)| p.a.chmod(name, *mode));
        p.sync(ALL).gives(0).says("cannot set the owner of tool").says("set-id");
        assert_eq!([p.b.rights("tool"), p.b.tags("d/f")], ["65534:65534 755", "a=1"]);
        p.a.tag("d/f", "user.a", "2");
        p.a.tag("d", "user.d", "3");
        assert!(!p.sync(ALL).gives(0).said.contains("warning"));
        p.sync(ALL).gives(0).says("nothing changed");
        assert_eq!([p.b.tags("d/f"), p.b.tags("d"), p.b.rights("d/f")], ["a=2", "d=3", "65534:65534 444"]);
        assert_eq!(p.a.rights("tool"), "1234:4321 6755");
    });
}

#[test]
fn a_new_owner_costs_a_file_neither_its_bits_nor_its_capability() {
    if !has_rights() {
        return;
    }
    let mut p = Pair::new(false);
    let capability = [[1, 0, 0, 2], [0, 32, 0, 0], [0; 4], [0; 4], [0; 4]].concat();
    let flags = with(ALL, &["--xattr-pattern", "security.capability"]);
    p.a.write("ping", "x");
    for owner in [1234, 1235] {
        p.a.chown("ping", owner, 0);
        p.a.chmod("ping", 0o4755);
        p.a.tag("ping", "security.capability", &capability);
        p.agree(&flags);
        assert_eq!(p.b.attributes("ping")["security.capability"], capability);
        assert_eq!(p.b.rights("ping"), format!("{owner}:0 4755"));
    }
}

#[test]
fn a_kill_between_a_new_owner_and_its_set_id_bit_removes_the_bit_nowhere() {
    if !has_rights() {
        return;
    }
    if !tool(&[&"strace", &"-o", &"/dev/null", &"true"]) {
        return skip("strace does not work here");
    }
    let mut p = Pair::new(false);
    p.a.write("tool", "x");
    for owner in [1234, 1235] {
        p.a.chown("tool", owner, 0);
        p.a.chmod("tool", 0o4755);
        if owner == 1235 {
            p.run(
                "strace",
                &with(&["-f", "-o", "trace", "-e", "inject=fchmod:signal=KILL", CLIENT, "a", "b"], ALL),
            );
            assert_eq!(p.b.rights("tool"), "1235:0 755");
        }
        p.agree(ALL);
        assert_eq!(p.a.rights("tool"), format!("{owner}:0 4755"));
    }
}

#[test]
fn rights_in_conflict_are_named_and_keeping_both_grants_nothing() {
    if !has_rights() {
        return;
    }
    let mut p = Pair::new(false);
    p.seed(&["f", "g"]);
    p.agree(ALL);
    p.a.acl("f", "u:77:rw,u:78:r");
    p.b.acl("f", "u:77:r");
    p.a.chown("g", 1, 0);
    p.b.chown("g", 2, 0);
    p.a.chmod("g", 0o4644);
    p.sync(ALL).gives(1).says("differ in ACL").says("differ in owner");
    p.sync(&with(ALL, &["--conflict", "keep-both"])).gives(1).says("differ in owner");
    assert_eq!(p.b.rights("g"), "2:0 644");
    p.top.write("expected", "");
    p.top.acl("expected", "u:77:r,u:78:-");
    assert_eq!([p.a.attributes("f"), p.b.attributes("f")], [(); 2].map(|()| p.top.attributes("expected")));
    p.agree(&with(ALL, &["--conflict", "local"]));
    assert_eq!(p.b.rights("g"), "1:0 4644");
}

#[test]
fn owners_go_by_name_and_then_by_number() {
    if !has_rights() {
        return;
    }
    if !tool(&[&"unshare", &"-m", &"true"]) {
        return skip("there are no mount namespaces here");
    }
    let p = Pair::new(false);
    let login = |side: &str, accounts: &str| {
        p.top.write(format!("{side}.passwd"), format!("root:x:0:0::/:/bin/sh\n{accounts}"));
        format!("exec unshare -m sh -c 'mount --bind {side}.passwd /etc/passwd && exec \"$@\"' sh")
    };
    p.top.write("client", login("a", "ann:x:2001:1::/:\nbob:x:2002:1::/:\n") + " \"$@\"");
    p.top.write(
        "rsh",
        "shift; ".to_owned() + &login("b", "ann:x:3001:1::/:\ncid:x:2002:1::/:\n") + " sh -c \"$*\"",
    );
    for (name, owner) in [("ann", 2001), ("bob", 2002)] {
        p.a.write(name, name);
        p.a.chown(name, owner, 0);
    }
    p.a.acl("bob", "u:2001:r");
    let before = p.a.metadata();
    let sync = |words: &[&str]| {
        p.run(
            "sh",
            &[&["client", CLIENT, "--rsh", "sh rsh", "--server-command", SERVER, "a"], words, ALL].concat(),
        )
        .gives(0)
    };
    sync(&["host:b"]);
    sync(&["host:b"]).says("nothing changed");
    p.top.write("expected", "");
    p.top.acl("expected", "u:3001:r");
    assert_eq!(
        (["ann", "bob"].map(|name| p.b.stat(name).uid()), p.b.attributes("bob")),
        ([3001, 2002], p.top.attributes("expected"))
    );
    ["ann", "bob"].iter().for_each(|name| p.b.write(name, format!("{name} has edited")));
    sync(&["host:b"]);
    assert_eq!(p.a.metadata(), before);
    sync(&["host:c", "--numeric-ids"]);
    assert_eq!(Tree(p.top.at("c")).metadata(), before);
}

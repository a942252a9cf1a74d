//! Set-id bits and capabilities belong to one content and one owner.

use super::*;

const CAPABILITY: &str = "security.capability";

fn empower(tree: &Tree, name: &str) {
    tree.tag(name, CAPABILITY, [[1, 0, 0, 2], [0, 32, 0, 0], [0; 4], [0; 4], [0; 4]].concat());
}

#[test]
fn an_edit_on_a_server_that_withholds_privileges_gains_none() {
    if !has_rights() {
        return;
    }
    let (mut p, flags) = (Pair::new(true), with(ALL, &["--xattr-pattern", CAPABILITY]));
    p.a.write("tool", "x");
    p.a.chmod("tool", 0o4755);
    empower(&p.a, "tool");
    p.sync(&flags).gives(0);
    p.b.write("tool", "by any client of the server");
    p.sync(&flags).gives(0).says("tool comes without the set-id bits").says(CAPABILITY);
    assert_eq!((p.a.rights("tool"), p.a.attributes("tool").len()), ("0:0 755".into(), 0));
    p.agree(&flags);
}

#[test]
fn a_capability_that_is_not_carried_does_not_pass_to_a_new_owner() {
    if !has_rights() {
        return;
    }
    let (mut p, flags) = (Pair::new(false), with(ALL, &["--xattr-pattern", CAPABILITY]));
    let names = ["dropped", "renewed"];
    for name in names {
        p.a.write(name, name);
        empower(&p.a, name);
    }
    p.agree(&flags);
    names.iter().for_each(|name| p.a.chown(name, 1234, 0));
    empower(&p.a, "renewed");
    let has = |tree: &Tree| names.map(|name| tree.attributes(name).contains_key(CAPABILITY));
    p.sync(ALL).gives(0);
    assert_eq!(has(&p.b), [false; 2]);
    p.agree(&flags);
    assert_eq!(has(&p.b), [false, true]);
}

#[test]
fn the_sticky_bit_of_a_file_goes_with_the_set_id_bits() {
    if !has_attributes() {
        return;
    }
    trusting(|p| {
        p.a.write("f", "x");
        for mode in [0o1644, 0o5755, 0o755, 0o1755] {
            p.a.chmod("f", mode);
            p.agree(&["--owners"]);
            assert_eq!(p.b.stat("f").mode() & 0o7777, mode);
        }
    });
}

#[test]
fn a_tagged_file_arrives_though_its_new_owner_may_not_read_it() {
    if !has_rights() {
        return;
    }
    let mut p = Pair::new(false);
    p.drop_root();
    // Others may read it, and its copy is the syncing user's own.
    p.a.write("f", "x");
    p.a.tag("f", "user.a", "1");
    p.a.chown("f", 1234, 4321);
    p.a.chmod("f", 0o044);
    p.sync(XATTRS).gives(0);
    assert_eq!([p.b.read("f"), p.b.tags("f")], ["x", "a=1"]);
}

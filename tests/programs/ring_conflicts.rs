//! Merges, renames and settled conflicts among three or more folders.

use crate::harness::*;

const MERGE: &[&str] = &["--merge-text", "*.md"];

/// Syncs each of `pairs`, whose letters are folders, and gives the last run.
#[track_caller]
fn sync(p: &Pair, pairs: &str, flags: &[&str], status: i32) -> Ran {
    let run = |pair: &str| p.run(CLIENT, &[&[&pair[..1], &pair[1..]], MERGE, flags].concat()).gives(status);
    pairs.split(' ').map(run).collect::<Vec<_>>().pop().unwrap()
}

/// A line for each letter.
fn text(letters: &str) -> String {
    letters.chars().flat_map(|letter| [letter, '\n']).collect()
}

/// Three folders that are in sync, each with each.
fn ring() -> (Pair, Tree) {
    let p = Pair::new(false);
    let c = p.top.folder("c");
    p.a.write("n.md", text("123456789"));
    sync(&p, "ab bc ac", &[], 0);
    (p, c)
}

#[test]
fn two_pairs_that_keep_both_end_with_one_copy() {
    let (p, c) = ring();
    let d = p.top.folder("d");
    sync(&p, "bd cd", &[], 0);
    p.a.write("n.md", "one");
    p.b.write("n.md", "the other");
    sync(&p, "ac bd", &[], 0);
    // The copies are named by the local time.
    for (pair, zone) in [(["a", "b"], "UTC0"), (["c", "d"], "FAR-5")] {
        let mut client = p.command(CLIENT);
        p.spawn(client.env("TZ", zone).args(pair).args(["--conflict", "keep-both"])).finish().gives(0);
    }
    let earlier = p.a.names();
    assert_ne!(c.names(), earlier);
    sync(&p, "ac bd ab cd bc", &[], 0);
    assert_eq!([&p.a, &p.b, &c, &d].map(Tree::names), [&*earlier; 4]);
}

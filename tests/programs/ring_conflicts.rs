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

#[test]
fn an_undone_merge_is_not_merged_away_by_another_pair() {
    for (first, second) in [("ac", "bc"), ("cb", "ca")] {
        let (p, _) = ring();
        p.a.write("n.md", text("A23456789"));
        p.b.write("n.md", text("12345678B"));
        sync(&p, "ab bc ac", &[], 0);
        sync(&p, "ab", &["--undo"], 0);
        sync(&p, first, &[], 0);
        sync(&p, &format!("{second} {second} ab"), &[], 1).says("no base");
        assert_eq!([p.a.read("n.md"), p.b.read("n.md")], [text("A23456789"), text("12345678B")]);
    }
}

/// `a` and `c` have had `1234X6789` only through `b`. One of them may have shared its next change with `b`.
fn behind_a_third(change: impl Fn(&Tree, &Tree), check: impl Fn(&Tree)) {
    for pairs in ["ac", "ca", "ab ac", "ab ca"] {
        let (p, c) = ring();
        p.a.write("n.md", text("1234X6789"));
        sync(&p, "ab bc", &[], 0);
        change(&p.a, &c);
        sync(&p, &format!("{pairs} bc ab"), &[], 0);
        [&p.a, &p.b, &c].into_iter().for_each(&check);
    }
}

#[test]
fn a_merge_starts_from_the_last_version_that_both_have_had() {
    for own in ["A23456789", "123456789", "1234Y6789"] {
        behind_a_third(
            |a, c| {
                a.write("n.md", text(own));
                c.write("n.md", text("1234X678CC"));
            },
            |tree| assert_eq!(tree.read("n.md"), text(own).replace('9', "C\nC")),
        );
    }
}

#[test]
fn a_base_that_this_machine_never_kept_is_rebuilt_or_else_nothing_is_merged() {
    for (own, status, result) in [("A234X6789", 0, "A234X678C"), ("A23456789", 1, "A23456789")] {
        let (p, c) = ring();
        p.a.write("n.md", text("1234X6789"));
        [["a", "b"], ["b", "c"]].iter().for_each(|pair| _ = p.run(CLIENT, pair).gives(0));
        p.a.write("n.md", text(own));
        c.write("n.md", text("1234X678C"));
        sync(&p, "ac ac", &[], status);
        assert_eq!(p.a.read("n.md"), text(result));
    }
}

#[test]
fn an_edit_follows_the_rename_of_a_version_that_came_through_a_third() {
    behind_a_third(
        |a, c| {
            a.rename("n.md", "m.md");
            c.write("n.md", "edited");
        },
        |tree| assert_eq!([tree.names(), tree.read("m.md")], ["m.md", "edited"]),
    );
}

#[test]
fn a_second_rename_is_followed_or_disputed_like_the_first() {
    for pair in ["ac", "ca"] {
        let (p, c) = ring();
        p.a.write("d/1", "one");
        sync(&p, "ab bc ac", &[], 0);
        p.a.rename("d", "e");
        p.a.rename("n.md", "m.md");
        sync(&p, "ab bc", &[], 0);
        p.a.rename("e", "f");
        c.write("e/new", "later");
        p.a.rename("m.md", "left.md");
        c.rename("m.md", "right.md");
        sync(&p, &format!("{pair} {pair}"), &[], 1).says("m.md").says("renamed to");
        assert_eq!([p.a.names(), c.names()], ["f f/1 f/new left.md", "f f/1 f/new right.md"]);
    }
}

#[test]
fn two_renames_that_one_pair_has_settled_stay_settled() {
    let (p, c) = ring();
    p.a.rename("n.md", "left.md");
    p.b.rename("n.md", "right.md");
    sync(&p, "ac", &[], 0);
    sync(&p, "ab bc", &[], 1);
    sync(&p, "ab", &["--conflict", "remote"], 0);
    sync(&p, "bc ac", &[], 0);
    assert_eq!([&p.a, &p.b, &c].map(Tree::names), ["right.md"; 3]);
}

#[test]
fn a_deleted_file_does_not_return_from_a_pair_that_once_held_it_back() {
    let (p, c) = ring();
    p.a.write("d/new", "short-lived");
    sync(&p, "ac", &[], 0);
    sync(&p, "bc bc", &["--direction", "push"], 0);
    p.a.remove("d");
    sync(&p, "ab bc ac", &[], 0);
    assert_eq!([&p.a, &p.b, &c].map(Tree::names), ["n.md"; 3]);
}

#[test]
fn a_run_on_another_part_hides_nothing_from_the_next() {
    for pair in ["ac", "ca"] {
        let (p, c) = ring();
        p.a.write("other", "x");
        p.a.remove("n.md");
        p.a.write("brief", "short-lived");
        sync(&p, "ab bc", &[], 0);
        p.a.write("n.md", text("123456789"));
        p.a.remove("brief");
        sync(&p, "ab", &[], 0);
        sync(&p, "ac ca", &["--only", "other"], 0);
        sync(&p, &format!("{pair} ab bc"), &[], 0);
        assert_eq!([&p.a, &p.b, &c].map(Tree::names), ["n.md other"; 3]);
    }
}

#[test]
fn a_restore_hides_nothing_from_the_next_sync() {
    let (p, c) = ring();
    for text in ["first", "the second"] {
        p.a.write("other", text);
        sync(&p, "ac ab bc", &[], 0);
    }
    p.a.remove("n.md");
    sync(&p, "ab bc", &[], 0);
    p.a.write("n.md", text("123456789"));
    sync(&p, "ac", &["--restore", "other"], 0);
    sync(&p, "ac ab bc", &[], 0);
    assert_eq!([&p.a, &p.b, &c].map(Tree::names), ["n.md other"; 3]);
}

#[test]
fn two_renames_stay_a_conflict_past_a_run_that_skips_them() {
    for flags in [&["--max-size", "3"][..], &["--ignore", "*t.md"]] {
        let (p, _) = ring();
        p.a.rename("n.md", "left.md");
        p.b.rename("n.md", "right.md");
        sync(&p, "ab", &[], 1);
        sync(&p, "ab", flags, 0);
        sync(&p, "ab", &[], 1).says("renamed to");
    }
}

#[test]
fn a_pair_says_so_when_a_third_has_brought_both_new_names() {
    let (p, c) = ring();
    p.a.rename("n.md", "left.md");
    p.b.rename("n.md", "right.md");
    sync(&p, "ab", &[], 1);
    c.write("n.md", "edited");
    sync(&p, "ca bc ab", &[], 0).says("was renamed to both");
}

#[test]
fn an_old_name_stays_while_the_new_one_cannot_arrive() {
    let (p, _) = ring();
    ["d/1", "d/2", "d/3"].into_iter().for_each(|name| p.a.write(name, name));
    sync(&p, "ab", &[], 0);
    p.a.rename("n.md", "link");
    p.b.link("link", "d");
    sync(&p, "ab", &["--no-links"], 0).says("n.md may have moved to link");
    p.b.remove("link");
    p.a.rename("d", "left");
    p.b.rename("d", "right");
    p.a.rename("link", "left/n.md");
    sync(&p, "ab", &[], 1).says("n.md may have moved to d");
    assert_eq!(p.b.names(), "n.md right right/1 right/2 right/3");
}

#[test]
fn a_name_that_is_used_again_in_a_renamed_folder_meets_no_old_deletion() {
    for (has_heard, pair) in [(true, "ac"), (true, "ca"), (false, "ac"), (false, "ca")] {
        let (p, c) = ring();
        ["d/1", "d/2", "d/3"].into_iter().for_each(|name| p.a.write(name, name));
        sync(&p, "ab bc ac", &[], 0);
        c.remove("d/3");
        sync(&p, if has_heard { "bc ab" } else { "bc" }, &[], 0);
        p.a.write("d/3", "another");
        p.a.rename("d", "e");
        sync(&p, pair, &[], i32::from(!has_heard));
        assert_eq!((p.a.read("e/3"), c.has("e/3")), ("another".into(), has_heard));
    }
}

#[test]
fn a_mode_that_both_have_had_through_a_third_does_not_follow_a_rename() {
    let (p, c) = ring();
    p.b.chmod("n.md", 0o444);
    sync(&p, "ab bc", &[], 0);
    p.a.rename("n.md", "m.md");
    p.a.chmod("m.md", 0o600);
    sync(&p, "ac", &[], 0);
    assert_eq!(c.snapshot(), p.a.snapshot());
}

#[test]
fn new_work_in_a_deleted_part_of_a_renamed_folder_brings_back_nothing_else() {
    let (p, c) = ring();
    ["d/1", "d/2", "d/3", "d/sub/old"].into_iter().for_each(|name| p.a.write(name, name));
    sync(&p, "ab bc ac", &[], 0);
    c.remove("d/sub");
    p.a.write("n.md", "edited");
    sync(&p, "ab bc", &[], 0);
    p.a.write("d/sub/new", "new");
    p.a.rename("d", "e");
    sync(&p, "ac", &[], 0);
    assert_eq!(c.names(), "e e/1 e/2 e/3 e/sub e/sub/new n.md");
}

#[test]
fn an_undo_puts_a_version_that_followed_a_rename_at_its_old_name_if_that_is_free() {
    for is_taken in [false, true] {
        let (p, _) = ring();
        ["d/1", "d/2", "d/3"].into_iter().for_each(|name| p.a.write(name, name));
        sync(&p, "ab", &[], 0);
        p.b.write("d/1", "the loser");
        p.a.write("d/1", "the winner");
        p.a.rename("d", "e");
        sync(&p, "ab", &["--conflict", "local"], 0);
        if is_taken {
            p.b.write("d/1", "later work");
        }
        p.run(CLIENT, &["a", "b", "--undo"]);
        let [old, new] = if is_taken { ["later work", "the loser"] } else { ["the loser", "the winner"] };
        assert_eq!([p.b.read("d/1"), p.b.read("e/1")], [old, new]);
    }
}

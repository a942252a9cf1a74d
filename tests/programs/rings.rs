//! Three folders that each sync with each.

use crate::harness::*;
use crate::metadata::XATTRS;

/// `a` and `b` are the pair's, and so may meet over TCP.
struct Ring<'a> {
    pair: &'a mut Pair,
    c: Tree,
}

impl<'a> Ring<'a> {
    fn new(pair: &'a mut Pair, names: &[&str]) -> Self {
        pair.seed(names);
        let mut ring = Self { c: pair.top.folder("c"), pair };
        ring.sync("bc ac ab", &[]);
        ring
    }

    /// Syncs each of `pairs`, which must leave no conflict.
    #[track_caller]
    fn sync(&mut self, pairs: &str, flags: &[&str]) {
        for pair in pairs.split(' ') {
            match pair {
                "ab" => self.pair.sync(flags),
                _ => self.pair.run(CLIENT, &[&[&pair[..1], &pair[1..]], flags].concat()),
            }
            .gives(0);
        }
    }

    #[track_caller]
    fn assert_all_hold(&self, names: &str) {
        assert_eq!([&self.pair.a, &self.pair.b, &self.c].map(Tree::names), [names; 3]);
        assert!(self.pair.a.snapshot() == self.c.snapshot() && self.pair.b.snapshot() == self.c.snapshot());
    }

    fn lineages(&self) -> Vec<String> {
        let names = self.pair.home.entries().into_keys().map(|path| path.display().to_string());
        names.filter(|name| name.contains("/lineage-")).collect()
    }
}

#[test]
fn a_lone_author_gets_no_conflict_and_a_deleted_file_stays_deleted() {
    both_ways(|pair| {
        let mut ring = Ring::new(pair, &["plan"]);
        ["plan", "draft/1"].iter().for_each(|name| ring.pair.a.write(name, "second"));
        ring.sync("ab bc", &[]);
        ring.pair.a.write("plan", "third");
        ring.pair.a.remove("draft");
        ring.sync("ac bc ab", &[]);
        ring.assert_all_hold("plan");
        assert_eq!(ring.c.read("plan"), "third");
    });
}

#[test]
fn a_file_that_is_renamed_back_stays_in_every_tree() {
    both_ways(|pair| {
        let mut ring = Ring::new(pair, &["one"]);
        ring.pair.a.rename("one", "two");
        ring.sync("ab bc", &[]);
        ring.pair.a.rename("two", "one");
        ring.sync("ab ac bc", &[]);
        ring.assert_all_hold("one");
    });
}

#[test]
fn what_is_merged_back_or_was_ignored_is_not_deleted_again() {
    both_ways(|pair| {
        let mut ring = Ring::new(pair, &["big/1", "note"]);
        ring.sync("ab bc ac", &["--ignore", "big"]);
        ring.pair.a.remove("big");
        ring.sync("ab ac", &["--ignore", "big"]);
        ring.pair.a.remove("note");
        ring.sync("ac", &["--ignore", "big"]);
        ring.sync("ab", &["--merge"]);
        ring.sync("bc ac ab", &[]);
        ring.assert_all_hold("big big/1 note");
    });
}

#[test]
fn a_part_that_a_pair_leaves_out_is_not_taken_for_deleted() {
    for flags in
        [&["--only", "plan"][..], &["--ignore", "new"], &["--max-size", "3"], &["--direction", "pull"]]
    {
        both_ways(|pair| {
            let mut ring = Ring::new(pair, &["plan"]);
            ring.pair.a.write("new", "content");
            ring.sync("ac", &[]);
            ring.pair.sync(flags);
            ring.sync("bc ab ac", &[]);
            ring.assert_all_hold("new plan");
        });
    }
}

#[test]
fn a_first_sync_deletes_only_what_another_pair_has_seen_deleted() {
    let mut pair = Pair::new(false);
    pair.seed(&["early", "late", "plan"]);
    pair.run(CLIENT, &["b", "c"]).gives(0);
    pair.run(CLIENT, &["b", "d"]).gives(0);
    pair.a.remove("early");
    pair.a.write("plan", "second");
    pair.converge(&[]);
    pair.run(CLIENT, &["a", "c"]).gives(0).says("through another folder");
    assert_eq!(pair.top.folder("c").snapshot(), pair.a.snapshot());
    pair.a.remove("late");
    pair.run(CLIENT, &["a", "d"]).gives(0);
    assert_eq!(pair.a.names(), "early late plan");
}

#[test]
fn a_stick_carries_the_lineage_between_machines() {
    let mut pair = Pair::new(true);
    let (stick, desk) = (pair.top.folder("stick"), pair.top.folder("desk-home"));
    if !pair.mount("tmpfs", "size=8m", "stick", &stick.0) {
        return;
    }
    let sync = |pair: &Pair, roots: [&str; 2]| {
        let home = if roots == ["b", "stick"] { &desk } else { &pair.home };
        pair.spawn(pair.command(CLIENT).env("HOME", home).args(roots)).finish().gives(0);
    };
    let mut server = pair.command(SERVER);
    pair.adopt_server(pair.spawn(server.env("HOME", &desk).args(["--bind", "127.0.0.1", "b", "0"])));
    pair.seed(&["plan"]);
    for text in ["first", "the second", "and a third"] {
        pair.a.write("plan", text);
        sync(&pair, ["a", "stick"]);
        if text == "first" {
            pair.converge(&[]);
        }
        sync(&pair, ["b", "stick"]);
    }
    pair.a.write("plan", "the last");
    pair.converge(&[]);
    assert_eq!(pair.b.read("plan"), "the last");
}

#[test]
fn a_lineage_that_is_damaged_starts_over_and_a_newer_one_is_refused() {
    let mut pair = Pair::new(false);
    let mut ring = Ring::new(&mut pair, &["kept", "gone"]);
    ring.lineages().iter().for_each(|name| ring.pair.home.write(name, noise(1, 300)));
    ring.pair.a.remove("gone");
    ring.pair.b.write("kept", "edited");
    ring.sync("ab bc ac", &[]);
    ring.assert_all_hold("kept");
    ring.lineages().iter().for_each(|name| ring.pair.home.write(name, "tlvsync-lineage 2\n"));
    ring.pair.a.remove("kept");
    ring.pair.sync(&[]).gives(3).says("newer tlvsync");
    assert!(
        ring.pair.b.has("kept")
            && ring.lineages().iter().all(|name| ring.pair.home.read(name).ends_with(" 2\n"))
    );
}

#[test]
fn a_ring_at_rest_writes_nothing() {
    let mut pair = Pair::new(false);
    let mut ring = Ring::new(&mut pair, &["plan", "d/1"]);
    ring.pair.a.write("plan", "second");
    ring.sync("ab bc ac ab bc ac", &[]);
    let stored = |ring: &Ring<'_>| {
        ring.lineages().iter().map(|name| ring.pair.home.stat(name).modified().unwrap()).collect::<Vec<_>>()
    };
    let before = stored(&ring);
    ring.sync("ab bc ac", &[]);
    assert_eq!((before.len(), stored(&ring)), (3, before));
}

#[test]
fn attributes_go_round_a_ring_like_content() {
    both_ways(|pair| {
        let mut ring = Ring::new(pair, &["d/plan", "hidden/f"]);
        ring.sync("ab bc ac", XATTRS);
        let paths = ["d", "d/plan", "hidden/f"];
        let assert_tags = |ring: &Ring<'_>, value: Option<&str>| {
            for (tree, path) in [&ring.pair.a, &ring.pair.b, &ring.c]
                .into_iter()
                .flat_map(|tree| paths.map(|path| (tree, path)))
            {
                let mut buffer = [0; 16];
                let length = rustix::fs::getxattr(tree.at(path), "user.tag", &mut buffer[..]).ok();
                assert_eq!(length.map(|length| &buffer[..length]), value.map(str::as_bytes), "{path}");
            }
        };
        paths.iter().for_each(|path| ring.pair.a.tag(path, "user.tag", "first"));
        ring.sync("ab bc", XATTRS);
        paths.iter().for_each(|path| ring.pair.a.untag(path, "user.tag"));
        ring.sync("ab ac bc", XATTRS);
        assert_tags(&ring, None);

        paths.iter().for_each(|path| ring.pair.a.tag(path, "user.tag", "second"));
        ring.sync("ab bc", XATTRS);
        paths.iter().for_each(|path| ring.pair.a.tag(path, "user.tag", "third"));
        ring.sync("ac", XATTRS);
        // Runs that do not see the attribute must not let `b` pass for having had it.
        ring.sync("ab", &[]);
        ring.sync("ab", &["--xattrs", "--ignore", "hidden"]);
        ring.sync("bc ab", XATTRS);
        assert_tags(&ring, Some("third"));
    });
}

#[test]
fn a_copy_that_takes_a_folders_place_starts_over_with_each_of_its_peers() {
    let mut pair = Pair::new(false);
    let mut ring = Ring::new(&mut pair, &["f"]);
    assert!(tool(&[&"cp", &"-a", &ring.pair.a, &ring.pair.top.at("backup")]));
    ring.pair.a.write("f", "second");
    ring.sync("ab", &[]);
    ring.pair.top.remove("a");
    ring.pair.top.rename("backup", "a");
    ring.sync("ac", &[]);
    ring.pair.sync(&[]).gives(1);
    assert_eq!([ring.pair.a.read("f"), ring.pair.b.read("f")], ["old", "second"]);
}

#[test]
fn a_file_that_a_restore_moves_back_outlives_the_loss_of_its_old_name_elsewhere() {
    // The restored folder is either side. Its first run may miss the file, or be with a stranger.
    let firsts: [(&str, &[&str]); 6] = [
        ("ae", &["--direction", "push"]),
        ("ac", &[]),
        ("ca", &[]),
        ("ac", &["--only", "other"]),
        ("ac", &["--ignore", "plan"]),
        ("ad", &[]),
    ];
    for (first, flags) in firsts {
        let mut pair = Pair::new(false);
        pair.a.write("plan", "the only plan");
        let mut ring = Ring::new(&mut pair, &["other"]);
        ring.pair.top.folder("e");
        ring.sync("ae", &["--direction", "push"]);
        assert!(tool(&[&"cp", &"-a", &ring.pair.a, &ring.pair.top.at("backup")]));
        ring.pair.a.rename("plan", "final");
        ring.sync("ab", &[]);
        ring.pair.b.write("final", "something else");
        ring.pair.top.remove("a");
        ring.pair.top.rename("backup", "a");
        ring.pair.top.folder("d");
        ring.sync(first, flags);
        ring.sync("ac bc ac", &[]);
        ring.assert_all_hold("final other plan");
    }
}

#[test]
fn a_rename_long_after_a_restore_is_no_return_though_no_run_sees_all() {
    let (mut pair, only) = (Pair::new(false), &["--only", "d"]);
    let mut ring = Ring::new(&mut pair, &["d/f", "d/other", "outside"]);
    ring.pair.a.write("d/f", "its own content");
    ring.sync("ab bc", &[]);
    assert!(tool(&[&"cp", &"-a", &ring.pair.a, &ring.pair.top.at("backup")]));
    ring.pair.top.remove("a");
    ring.pair.top.rename("backup", "a");
    ring.sync("ab bc ac", only);
    ring.pair.a.rename("d/f", "d/g");
    ring.sync("ab bc ac", only);
    ring.c.remove("d/g");
    ring.pair.a.write("d/other", "edited");
    ring.sync("ab bc ac ab", only);
    ring.assert_all_hold("d d/other outside");
}

#[test]
fn what_a_mirror_takes_from_a_shared_backup_stays_on_the_other_machines() {
    for (order, direction) in [(["ac", "bc"], "push"), (["ca", "cb"], "pull")] {
        let mut pair = Pair::new(false);
        let mut ring = Ring::new(&mut pair, &["f"]);
        let (mirror, [from_a, from_b]) = (&["--direction", direction, "--mirror"], order);
        ring.pair.b.write("new", "only here");
        ring.pair.b.write("f", "edited");
        ring.sync(from_b, mirror);
        ring.pair.a.write("more", "from the other");
        ring.sync(from_a, mirror);
        ring.sync("ac", &["--direction", "pull", "--only", "more"]);
        ring.pair.a.write("more", "a mistake");
        ring.sync(from_a, mirror);
        ring.sync("ac", &["--restore", "more"]);
        ring.sync("ab", &[]);
        assert_eq!([ring.pair.a.names(), ring.pair.a.read("f")], ["f more new", "edited"]);
    }
}

#[test]
fn a_two_way_run_with_nothing_to_do_teaches_what_a_pull_could_not() {
    let mut pair = Pair::new(false);
    let mut ring = Ring::new(&mut pair, &["f"]);
    ring.pair.a.write("f", "edited");
    ring.sync("ac", &[]);
    ring.pair.b.write("f", "edited");
    ring.pair.b.write("new", "pulled");
    ring.sync("ab", &["--direction", "pull"]);
    ring.sync("ab ab ac", &[]);
    ring.pair.b.remove("new");
    ring.sync("bc ab", &[]);
    ring.assert_all_hold("f");
}

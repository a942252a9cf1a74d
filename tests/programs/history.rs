//! Getting back what a sync took.

use crate::harness::*;
use std::os::unix::fs::MetadataExt;

fn runs(p: &mut Pair) -> Vec<String> {
    let lines = p.sync(&["--json", "--history"]).gives(0).json();
    lines.iter().filter(|line| line["op"] == "run").map(|line| line["run"].as_str().unwrap().into()).collect()
}

#[test]
fn undo_brings_back_all_removes_nothing_and_spares_later_work() {
    both_ways(|p| {
        p.a.link("link", "f");
        p.a.folder("d/empty").chmod("", 0o750);
        p.a.write_dated("sly", "one", 1000.0);
        p.seed(&["f", "worked-on", "d/g"]);
        let before = p.a.snapshot();
        ["d", "link"].iter().for_each(|name| p.a.remove(name));
        p.a.write_dated("sly", "two", 1000.0);
        ["f", "worked-on", "new"].iter().for_each(|name| p.b.write(name, "mistake"));
        (0..2).for_each(|_| _ = p.converge(&[]));
        p.b.write("worked-on", "later work");
        p.sync(&["--undo", "-d"]).says("restore");
        assert!(!p.a.has("d"));
        (0..2).for_each(|_| _ = p.sync(&["--undo"]).gives(1).says("spared"));
        p.converge(&[]);
        let after = p.a.snapshot();
        assert!(
            before.iter().all(|(path, entry)| path.ends_with("worked-on") || after[path] == *entry),
            "{after:#?}"
        );
        assert_eq!([p.a.read("worked-on"), p.a.read("new")], ["later work", "mistake"]);
    });
}

#[test]
fn undo_after_a_run_that_only_added_does_not_reach_further_back() {
    both_ways(|p| {
        p.seed(&["gone"]);
        p.a.remove("gone");
        p.converge(&[]);
        p.a.write("new", "x");
        p.converge(&[]);
        p.converge(&["--undo"]).says("nothing changed");
        assert_eq!(p.b.names(), "new");
    });
}

#[test]
fn restore_takes_the_latest_version_or_one_by_run_or_time_to_any_place() {
    both_ways(|p| {
        p.seed(&["d/f"]);
        for (tree, text) in [(p.a.clone(), "second"), (p.b.clone(), "third"), (p.a.clone(), "fourth")] {
            tree.write("d/f", text);
            p.converge(&[]);
        }
        let runs = runs(p);
        assert_eq!(p.sync(&["--json", "--history", "d/f"]).ops(), ["version d/f"; 3].join(", "));
        for (run, text) in [(&runs[0], "old"), (&runs[1], "second")] {
            p.sync(&["--restore", "d", "--at", run, "--to", &p.top.path(text)]).gives(0);
            assert_eq!(p.top.read(format!("{text}/f")), text);
        }
        p.converge(&["--restore", "d/f", "--at", "1h", "--to", "new/place"]);
        p.sync(&["--restore", "d/f", "--to", "new/place"]).gives(2).says("something else has this name");
        p.converge(&["--restore", &p.a.path("d/f")]);
        assert_eq!([p.b.read("new/place"), p.b.read("d/f")], ["old", "third"]);
        p.converge(&["--restore", "d/f"]);
        assert_eq!(p.a.read("d/f"), "fourth", "a restore can itself be taken back");
        p.sync(&["--restore", "never"]).gives(3).says("no version of never");
        p.converge(&[]).says("nothing changed");
    });
}

#[test]
fn history_keeps_to_its_limits_but_always_the_latest_run() {
    for (flags, kept) in [
        (&["--history-size", "1200K"][..], 2),
        (&["--history-size", "1"], 1),
        (&["--history-days", "0"], 1),
        (&["--no-history"], 0),
    ] {
        both_ways(|p| {
            p.server_flags = flags.iter().map(ToString::to_string).collect();
            for seed in 0..5 {
                p.server = None;
                p.a.write("f", noise(seed, MIB / 2));
                p.converge(flags);
            }
            assert_eq!(runs(p).len(), kept, "{flags:?}");
        });
    }
}

#[test]
fn keeping_a_version_is_a_rename_and_leaves_the_trees_clean() {
    both_ways(|p| {
        p.seed(&["f"]);
        let inode = p.b.stat("f").ino();
        p.a.write("f", "new");
        p.converge(&[]);
        assert!(p.b.entries().len() == 1 && p.home.entries().values().any(|stat| stat.ino() == inode));
    });
}

#[test]
fn each_run_of_a_mirror_is_its_own_and_undoing_one_leaves_the_source_alone() {
    both_ways(|p| {
        let mirror = ["--direction", "push", "--mirror"];
        p.seed(&["f"]);
        for text in ["first", "second"] {
            p.b.write("f", text);
            p.converge(&mirror);
        }
        assert_eq!(runs(p).len(), 2);
        p.sync(&[&mirror[..], &["--undo"]].concat()).gives(0);
        assert_eq!([p.a.read("f"), p.b.read("f")], ["old", "second"]);
    });
}

#[test]
fn restoring_one_file_does_not_cost_the_rest_of_the_latest_run() {
    let (mut p, tight) = (Pair::new(false), "--history-size=1");
    p.seed(&["gone", "replaced"]);
    p.a.remove("gone");
    p.a.write("replaced", "new");
    p.converge(&[tight]);
    p.converge(&[tight, "--restore", "replaced"]);
    p.converge(&[tight, "--undo"]).says("undoing the restore");
    p.converge(&[tight, "--undo"]).says("undoing the sync");
    assert_eq!(p.a.read("gone"), "old");
}

#[test]
fn a_private_folder_comes_back_private_and_a_file_comes_back_beside_a_folder() {
    both_ways(|p| {
        p.a.folder("private").chmod("", 0o700);
        p.seed(&["private/f", "kind"]);
        ["private", "kind"].iter().for_each(|name| p.a.remove(name));
        p.a.write("kind/inside", "x");
        p.converge(&[]);
        p.sync(&["--ignore", "f", "--restore", "private/f"]).gives(2).says("ignore rules");
        p.converge(&["--restore", "private/f"]);
        assert_eq!(p.a.stat("private").mode() & 0o777, 0o700);
        p.converge(&["--undo"]);
        assert_eq!(p.a.names(), "kind kind/inside", "the first undo takes back the restore");
        (0..2).for_each(|_| _ = p.converge(&["--undo"]));
        assert_eq!(p.a.names(), "kind kind/inside kind.restored private private/f");
    });
}

#[test]
fn a_write_that_cannot_fit_anyway_costs_no_history() {
    let mut p = Pair::new(true);
    p.server_flags = vec!["--quota=1M".into()];
    p.a.write("ballast", noise(1, 500_000));
    (0..45).for_each(|number| p.a.write(format!("small/{number}"), "x"));
    p.converge(&[]);
    p.a.remove("small");
    p.converge(&[]);
    p.a.write("large", noise(2, 800_000));
    p.sync(&[]).gives(2).says("quota");
    p.sync(&["--undo"]).gives(0).says("45 restored");
}

#[test]
fn a_change_right_after_a_restore_is_an_ordinary_change() {
    for task in [&["--undo"][..], &["--restore", "d"]] {
        both_ways(|p| {
            let names = ["d/edited", "d/deleted", "d/renamed"];
            p.seed(&[&names[..], &["d/saved"]].concat());
            names.iter().for_each(|name| p.a.remove(name));
            p.a.write("d/saved", "second");
            p.converge(&[]);
            p.converge(task);
            p.a.write("d/edited", "edit");
            p.b.remove("d/deleted");
            p.a.rename("d/renamed", "d/there");
            p.b.write("d/saved", "second");
            p.converge(&[]);
            assert_eq!(p.a.names(), "d d/edited d/saved d/there");
            assert_eq!([p.b.read("d/edited"), p.a.read("d/saved")], ["edit", "second"]);
        });
    }
}

#[test]
fn undo_takes_back_a_restore_before_the_sync_and_keeps_to_only() {
    let mut p = Pair::new(false);
    p.seed(&["f", "g", "h"]);
    for text in ["second", "third!!"] {
        ["f", "g", "h"].iter().for_each(|name| p.a.write(name, text));
        p.converge(&[]);
    }
    p.converge(&["--restore", "f", "--at", "1h"]);
    for after in [["third!!"; 3], ["second", "second", "third!!"]] {
        p.converge(&["--undo", "--only", "f", "--only", "g"]);
        assert_eq!(["f", "g", "h"].map(|name| p.b.read(name)), after);
    }
}

#[test]
fn undo_takes_no_content_out_of_the_trees_after_a_move_over_a_file_or_a_change_of_kind() {
    both_ways(|p| {
        let long = "n".repeat(255);
        p.a.write("moved", "kept");
        p.seed(&["target", "d/f", &long]);
        p.a.rename("moved", "target");
        ["d", &long].iter().for_each(|name| p.a.remove(name));
        p.a.write("d", "new file");
        p.a.folder(&long);
        p.converge(&[]);
        p.converge(&["--undo"]).says("d.displaced");
        p.converge(&["--undo"]).says("nothing changed");
        let names = ["moved", "target", "d/f", "d.displaced", &format!("{}.restored", &long[..246])];
        assert_eq!(names.map(|name| p.b.read(name)), ["kept", "old", "old", "new file", "old"]);
    });
}

#[test]
fn folders_come_back_with_their_modes() {
    both_ways(|p| {
        p.seed(&["shared/f", "locked/f"]);
        p.a.chmod("shared", 0o775);
        p.a.chmod("locked", 0o555);
        p.converge(&[]);
        let before = p.a.snapshot();
        p.a.chmod("locked", 0o755);
        for names in [["shared/f", "locked"].as_slice(), &["shared"]] {
            names.iter().for_each(|name| p.a.remove(name));
            p.converge(&[]);
        }
        p.converge(&["--restore", "shared/f"]);
        p.converge(&["--restore", "locked"]);
        assert_eq!(p.a.snapshot(), before);
    });
}

#[test]
fn restoring_a_folder_tells_of_earlier_runs_and_leaves_out_what_is_newer_than_the_time() {
    let mut p = Pair::new(false);
    ["d/first", "d/last"].iter().for_each(|name| p.a.write_dated(name, "old", 1000.0));
    p.seed(&["d/added"]);
    for names in [["d/first", "d/added"].as_slice(), &["d"]] {
        names.iter().for_each(|name| p.a.remove(name));
        p.converge(&[]);
    }
    p.converge(&["--restore", "d"]).says("earlier runs took 2 more files");
    p.converge(&["--restore", "d", "--at", "1h"]);
    assert_eq!(p.a.names(), "d d/first d/last");
}

#[test]
fn a_restore_keeps_the_work_that_it_replaces_even_with_the_history_off() {
    both_ways(|p| {
        p.seed(&["f"]);
        p.a.write("f", "second");
        p.converge(&[]);
        (p.server, p.server_flags) = (None, vec!["--no-history".into()]);
        p.b.write("f", "unsynced work");
        p.converge(&["--no-history", "--restore", "f"]);
        assert!(
            p.home
                .entries()
                .iter()
                .any(|(path, stat)| stat.is_file() && p.home.read(path) == "unsynced work")
        );
    });
}

#[test]
fn a_restore_that_reaches_one_side_only_says_what_it_changed() {
    let mut p = Pair::new(true);
    p.a.write("f", noise(1, MIB));
    p.converge(&[]);
    p.b.write("f", "small");
    p.converge(&[]);
    (p.server, p.server_flags) = (None, vec!["--quota=100K".into()]);
    p.sync(&["--restore", "f"]).gives(2).says("1 restored").says("quota");
}

#[test]
fn the_local_history_can_be_used_when_the_other_root_is_lost() {
    let mut p = Pair::new(false);
    p.seed(&["f"]);
    p.b.write("f", "second");
    p.converge(&[]);
    p.top.remove("b");
    p.sync(&["--restore", "f", "--to", &p.top.path("out")]).gives(0);
    assert!(p.top.read("out") == "old" && !p.top.has("b"));
}

#[test]
fn a_second_restore_does_not_crowd_out_the_work_that_the_first_replaced() {
    let (mut p, tight) = (Pair::new(false), "--history-size=1");
    p.seed(&["f", "g"]);
    ["f", "g"].iter().for_each(|name| p.a.write(name, "second"));
    p.converge(&[tight]);
    p.a.write("f", "unsynced work");
    ["f", "g"].iter().for_each(|name| _ = p.converge(&[tight, "--restore", name]));
    assert!(
        p.home.entries().iter().any(|(path, stat)| stat.is_file() && p.home.read(path) == "unsynced work")
    );
}

#[test]
fn an_undo_does_not_count_as_the_first_sync() {
    let (mut p, mirror) = (Pair::new(false), ["--direction", "pull", "--mirror"]);
    p.a.write("f", "only copy");
    p.sync(&["--undo"]).gives(0);
    p.sync(&mirror).gives(3).says("would delete 1");
}

#[test]
fn a_file_comes_back_into_a_folder_that_one_side_has_lost_or_turned_into_a_file() {
    for turned in [false, true] {
        both_ways(|p| {
            p.a.folder("d").chmod("", 0o700);
            p.seed(&["d/f"]);
            p.a.write("d/f", "second");
            p.converge(&[]);
            p.a.remove("d");
            if turned {
                p.a.write("d", "a file");
            }
            p.sync(&["--restore", "d/f"]).gives(0);
            p.converge(&[]);
            assert_eq!((p.a.read("d/f"), p.b.stat("d").mode() & 0o777), ("old".into(), 0o700));
            assert_eq!(p.b.has("d.displaced"), turned);
        });
    }
}

#[test]
fn a_name_beside_a_folder_is_used_only_if_it_is_free_or_holds_that_version() {
    let mut p = Pair::new(false);
    p.a.write_dated("d", "one", 1000.0);
    p.a.write_dated("d.restored", "two", 1000.0);
    p.converge(&[]);
    p.a.remove("d");
    p.a.folder("d");
    p.converge(&[]);
    (0..2).for_each(|_| _ = p.converge(&["--restore", "d"]));
    assert_eq!([p.a.names(), p.a.read("d.restored-2")], ["d d.restored d.restored-2", "one"]);
}

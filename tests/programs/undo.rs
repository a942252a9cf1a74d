//! `--undo`.

use crate::harness::*;
use crate::history::{is_kept, runs, step};
use std::os::unix::fs::MetadataExt;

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
        p.converge(&["--undo"]);
        assert_eq!(p.a.names(), "kind kind/inside", "two undos take back the two restores");
        (0..2).for_each(|_| _ = p.converge(&["--undo"]));
        assert_eq!(p.a.names(), "kind kind/inside kind.restored private private/f");
    });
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
fn an_undo_does_not_count_as_the_first_sync() {
    let (mut p, mirror) = (Pair::new(false), ["--direction", "pull", "--mirror"]);
    p.a.write("f", "only copy");
    p.sync(&["--undo"]).gives(0);
    p.sync(&mirror).gives(3).says("would delete 1");
}

#[test]
fn undoing_again_and_again_ends_before_the_last_sync() {
    both_ways(|p| {
        p.seed(&["f", "gone"]);
        p.a.remove("gone");
        step(p, &[], |p| p.a.write("f", "second"));
        p.converge(&["--restore", "."]);
        p.converge(&["--undo"]).says("undoing the restore");
        assert_eq!([p.a.names(), p.a.read("f")], ["f", "second"]);
        for said in ["undoing the sync", "nothing is left to undo", "nothing is left to undo"] {
            p.converge(&["--undo"]).says(said);
            assert_eq!([p.a.names(), p.a.read("f")], ["f gone", "old"]);
        }
    });
}

#[test]
fn renames_modes_and_times_are_taken_back() {
    both_ways(|p| {
        ["d/f", "say \"hi\"", "one", "other", "script"]
            .iter()
            .for_each(|name| p.a.write_dated(name, name, 1000.0));
        p.converge(&[]);
        let before = p.a.snapshot();
        p.a.rename("d", "e");
        p.a.folder("new");
        p.a.rename("say \"hi\"", "new/say \"bye\"");
        [("one", "spare"), ("other", "one"), ("spare", "other")]
            .iter()
            .for_each(|(from, to)| p.b.rename(from, to));
        p.b.write_dated("script", "script", 2000.0);
        step(p, &[], |p| p.b.chmod("script", 0o700));
        for _ in 0..2 {
            p.converge(&["--undo"]);
            assert_eq!(p.a.snapshot(), before);
        }
    });
}

#[test]
fn only_one_end_of_a_rename_is_enough_to_take_it_back() {
    for end in ["draft", "final"] {
        let mut p = Pair::new(false);
        p.a.write("draft", "the work");
        p.seed(&["final", "other"]);
        p.a.remove("other");
        step(&mut p, &[], |p| p.a.rename("draft", "final"));
        p.converge(&["--undo", "--only", end]);
        assert_eq!([p.b.names(), p.b.read("draft"), p.b.read("final")], ["draft final", "the work", "old"]);
    }
}

#[test]
fn a_rename_stays_if_its_old_name_is_taken() {
    let mut p = Pair::new(false);
    p.seed(&["f"]);
    step(&mut p, &[], |p| p.a.rename("f", "g"));
    p.a.write("f", "later work");
    p.sync(&["--undo"]).gives(1).says("something else has its old name");
    assert_eq!([p.a.read("f"), p.a.read("g")], ["later work", "old"]);
}

#[test]
fn work_that_came_through_another_pair_is_spared() {
    let mut p = Pair::new(false);
    let (a, c) = (p.a.path(""), p.top.folder("c"));
    p.seed(&["f", "g"]);
    step(&mut p, &[], |p| ["f", "g"].iter().for_each(|name| p.b.write(name, "mistake")));
    p.run(CLIENT, &[&a, &c.path("")]).gives(0);
    c.write("f", "later work");
    p.run(CLIENT, &[&a, &c.path("")]).gives(0);
    p.sync(&["--undo"]).gives(1).says("spared");
    assert_eq!([p.a.read("f"), p.a.read("g")], ["later work", "old"]);
}

#[test]
fn owners_come_back() {
    if !is_root() {
        return skip("only root can give files away");
    }
    let mut p = Pair::new(false);
    p.seed(&["d/f", "stays"]);
    assert!(tool(&[&"chown", &"-R", &format!("{NOBODY}:{NOBODY}"), &p.b.at("d")]));
    step(&mut p, &[], |p| p.a.remove("d"));
    p.converge(&["--undo"]);
    assert_eq!([p.b.stat("d").uid(), p.b.stat("d/f").gid()], [NOBODY; 2]);
}

#[test]
fn a_database_never_meets_the_log_of_another_version() {
    let pages = |fill: &str| fill.repeat(1024);
    for task in [&["--undo"][..], &["--undo", "--only", "db"], &["--restore", "db"]] {
        let mut p = Pair::new(false);
        p.a.write("db", pages("1"));
        p.converge(&[]);
        p.a.write("db", pages("22"));
        step(&mut p, &[], |p| p.a.write("db-wal", "frames"));
        p.converge(task).says("belongs to the replaced database");
        assert_eq!([p.b.names(), p.b.read("db")], ["db".into(), pages("1")]);
        assert!(is_kept(&p, "frames"));
    }
    for later in ["db", "db-journal"] {
        let mut p = Pair::new(false);
        p.a.write("db", pages("1"));
        p.seed(&["db-wal"]);
        p.a.write("db", pages("22"));
        step(&mut p, &[], |p| p.a.remove("db-wal"));
        p.a.write(later, pages("333"));
        let before = p.a.snapshot();
        p.sync(&["--undo"]).gives(1).says("spared");
        assert_eq!(p.a.snapshot(), before);
    }
}

#[test]
fn keeping_both_versions_leaves_nothing_to_undo() {
    let mut p = Pair::new(false);
    p.seed(&["f"]);
    p.a.write("f", "from here");
    p.b.write("f", "from over there");
    p.sync(&["--conflict", "keep-both"]);
    p.converge(&["--undo"]).says("nothing changed");
}

#[test]
fn a_second_undo_flips_no_mode() {
    let mut p = Pair::new(false);
    p.seed(&["f"]);
    p.a.chmod("f", 0o640);
    p.b.chmod("f", 0o604);
    p.sync(&["--conflict", "keep-both"]).gives(0);
    for _ in 0..2 {
        p.sync(&["--undo"]).gives(0);
        let mode = std::os::unix::fs::MetadataExt::mode(&p.a.at("f").metadata().unwrap());
        assert_eq!(mode & 0o777, 0o640);
    }
}

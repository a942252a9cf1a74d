//! `--restore`.

use crate::harness::*;
use crate::history::{DAY, backdate, is_kept, moment, runs, step};
use std::os::unix::fs::MetadataExt;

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
    p.converge(&["--restore", "d"]).says("earlier runs deleted or replaced 2 more files");
    p.converge(&["--restore", "d", "--at", "1h"]).says("leaving out 1 file");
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
        assert!(is_kept(p, "unsynced work"));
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

#[test]
fn a_folder_comes_back_as_it_stood_however_often_that_is_asked() {
    both_ways(|p| {
        let names = ["edited", "deleted", "renamed", "touched", "closed", "sub/f"];
        names.iter().for_each(|name| p.a.write_dated(&format!("d/{name}"), name, 1000.0));
        p.converge(&[]);
        let (then, before) = (moment(p), p.a.snapshot());
        step(p, &[], |p| p.a.write("d/edited", "second"));
        step(p, &[], |p| p.b.write("d/edited", "the third"));
        step(p, &[], |p| p.b.remove("d/deleted"));
        step(p, &[], |p| p.a.rename("d/renamed", "away"));
        step(p, &[], |p| p.b.rename("d/sub", "elsewhere"));
        step(p, &[], |p| p.a.write("d/touched", "touched"));
        step(p, &[], |p| p.a.chmod("d/closed", 0o600));
        for said in ["overwrites", "nothing changed"] {
            p.converge(&["--restore", "d", "--at", &then]).says(said);
            let mut after = p.a.snapshot();
            after.retain(|path, _| path.starts_with("d"));
            assert_eq!(after, before);
        }
    });
}

#[test]
fn a_slip_that_no_sync_has_seen_yet_is_mended_from_the_other_side() {
    both_ways(|p| {
        p.seed(&["d/deleted", "d/here", "d/there", "lone"]);
        let (then, before) = (moment(p), p.a.snapshot());
        ["d/deleted", "lone"].iter().for_each(|name| p.a.remove(name));
        p.a.write("d/here", "a slip");
        p.b.write("d/there", "a slip");
        p.sync(&["--restore", "lone"]).gives(0);
        p.converge(&["--restore", "d", "--at", &then]);
        assert_eq!(p.a.snapshot(), before);
        assert!(is_kept(p, "a slip"));
    });
}

#[test]
fn a_version_that_is_newer_than_the_time_is_called_so() {
    let mut p = Pair::new(false);
    p.seed(&["f"]);
    let then = moment(&p);
    step(&mut p, &["--no-history"], |p| p.a.write("f", "second"));
    p.sync(&["--restore", "f", "--at", &then]).gives(3).says("no version of f");
    step(&mut p, &[], |p| p.a.write("f", "the third"));
    p.converge(&["--restore", "f", "--at", &then]).says("after that time");
}

#[test]
fn a_clock_that_was_behind_once_hides_no_earlier_run() {
    let mut p = Pair::new(false);
    p.seed(&["f"]);
    let then = moment(&p);
    ["second", "the third"].iter().for_each(|text| step(&mut p, &[], |p| p.a.write("f", text)));
    let last = runs(&mut p).pop().unwrap();
    backdate(&p, &last, 9 * DAY);
    p.converge(&["--restore", "f", "--at", &then]);
    assert_eq!(p.a.read("f"), "old");
}

#[test]
fn the_stages_of_a_slow_save_are_passed_over() {
    for (what, through_a_backup) in [("d/f", false), ("d", false), ("d/f", true)] {
        let mut p = Pair::new(false);
        p.seed(&["d/f"]);
        step(&mut p, &[], |p| p.a.write("d/f", "the good one"));
        if through_a_backup {
            step(&mut p, &[], |p| p.a.rename("d/f", "d/f~"));
        }
        ["", "a", "a slip"].iter().for_each(|text| step(&mut p, &[], |p| p.a.write("d/f", text)));
        p.converge(&["--restore", what]).says("was emptied");
        assert_eq!(p.b.read("d/f"), "the good one");
    }
}

#[test]
fn a_user_restores_a_read_only_folder_to_a_place_that_exists_or_was_made_anew() {
    both_ways(|p| {
        p.drop_root();
        p.seed(&["d/locked/f", "stays"]);
        step(p, &[], |p| p.a.chmod("d/locked", 0o555));
        p.b.chmod("d/locked", 0o755);
        step(p, &[], |p| p.b.remove("d"));
        for (what, result) in [("d/locked/f", "f"), ("d/locked/f", "f"), ("d", "locked/f")] {
            let out = p.home.folder("out");
            p.sync(&["--restore", what, "--to", &out.path("")]).gives(0);
            assert_eq!(out.read(result), "old");
            if what == "d" {
                assert_eq!(out.stat("locked").mode() & 0o777, 0o555);
            } else {
                p.home.remove("out");
            }
        }
    });
}

//! What the history gives up, and when.

use crate::harness::*;
use crate::history::{DAY, backdate, is_kept, runs, step};

const SMALL: [&str; 1] = ["--history-size=1M"];

fn has_version(p: &mut Pair, name: &str) -> bool {
    p.sync(&["--json", "--history", name]).gives(0).ops().contains("version")
}

fn age_all(p: &mut Pair, days: i64) {
    runs(p).iter().for_each(|run| backdate(p, run, days * DAY));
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
fn a_second_restore_does_not_crowd_out_the_work_that_the_first_replaced() {
    let (mut p, tight) = (Pair::new(false), "--history-size=1");
    p.seed(&["f", "g"]);
    ["f", "g"].iter().for_each(|name| p.a.write(name, "second"));
    p.converge(&[tight]);
    p.a.write("f", "unsynced work");
    ["f", "g"].iter().for_each(|name| _ = p.converge(&[tight, "--restore", name]));
    assert!(is_kept(&p, "unsynced work"));
}

#[test]
fn limits_hold_until_others_are_stated() {
    let mut p = Pair::new(false);
    p.seed(&["spring", "1", "2", "3"]);
    step(&mut p, &["--history-days=365"], |p| p.b.remove("spring"));
    age_all(&mut p, 90);
    step(&mut p, &[], |p| p.b.remove("1"));
    p.converge(&["--restore", "1"]);
    p.sync(&["--restore", "spring", "--to", &p.top.path("out")]).gives(0);
    p.run(CLIENT, &[&p.a.path(""), &p.top.path("c")]).gives(0);
    step(&mut p, &["--history-size=1G"], |p| p.b.remove("2"));
    assert!(has_version(&mut p, "spring"));
    p.converge(&["--history-days=30"]);
    assert!(!has_version(&mut p, "spring") && has_version(&mut p, "2"));
}

#[test]
fn damaged_limits_stop_all_pruning_until_both_are_stated() {
    let mut p = Pair::new(false);
    p.seed(&["spring", "1", "stays"]);
    step(&mut p, &["--history-days=365"], |p| p.b.remove("spring"));
    age_all(&mut p, 90);
    let files = p.home.entries().into_keys().filter(|path| path.ends_with("history-limits"));
    files.for_each(|path| p.home.write(path, "torn"));
    p.b.remove("1");
    p.converge(&["--history-size=1G"]).says("limits are damaged");
    assert!(has_version(&mut p, "spring"));
    p.converge(&["--history-size=1G", "--history-days=30"]);
    assert!(!has_version(&mut p, "spring"));
}

#[test]
fn superseded_versions_go_before_the_last_of_a_deleted_file() {
    let mut p = Pair::new(false);
    p.seed(&["thesis", "draft"]);
    step(&mut p, &SMALL, |p| p.a.remove("thesis"));
    age_all(&mut p, 2);
    (0..8).for_each(|seed| step(&mut p, &SMALL, |p| p.a.write("draft", noise(seed, MIB / 4))));
    assert!(has_version(&mut p, "thesis") && runs(&mut p).len() < 7);
}

#[test]
fn large_deletions_outlive_the_autosaves_of_a_day_and_flush_no_small_file() {
    let (mut p, films) = (Pair::new(false), ["film-1", "film-2", "film-3"]);
    (0..).zip(films).for_each(|(seed, name)| p.a.write(name, noise(seed, 2 * MIB)));
    p.seed(&["thesis", "todo"]);
    ["thesis"].iter().chain(&films).for_each(|name| step(&mut p, &SMALL, |p| p.a.remove(name)));
    ["1", "22"].iter().for_each(|text| step(&mut p, &SMALL, |p| p.a.write("todo", text)));
    assert!(films.iter().all(|name| has_version(&mut p, name)));
    age_all(&mut p, 2);
    p.converge(&[]);
    assert!(has_version(&mut p, "thesis") && !has_version(&mut p, "film-*"));
}

#[test]
fn a_last_run_beyond_the_limit_stays_until_its_own_pair_runs_again() {
    let mut p = Pair::new(false);
    let (a, c) = (p.a.path(""), p.top.folder("c"));
    p.a.write("film", noise(1, 2 * MIB));
    p.seed(&["todo"]);
    step(&mut p, &SMALL, |p| p.b.write("film", "cut"));
    for text in ["1", "22"] {
        c.write("theirs", text);
        p.run(CLIENT, &[&a, &c.path("")]).gives(0);
    }
    assert!(has_version(&mut p, "film"));
    step(&mut p, &[], |p| p.b.write("todo", "done"));
    assert!(!has_version(&mut p, "film"));
}

#[test]
fn a_run_under_a_clock_that_was_behind_is_no_older_than_the_one_before() {
    let mut p = Pair::new(false);
    p.seed(&["1", "2", "3", "stays"]);
    ["1", "2"].iter().for_each(|name| step(&mut p, &[], |p| p.a.remove(name)));
    let last = runs(&mut p).pop().unwrap();
    backdate(&p, &last, 9000 * DAY);
    step(&mut p, &[], |p| p.a.remove("3"));
    assert!(has_version(&mut p, "2"));
}

#[test]
fn a_disk_keeps_its_reserve_as_a_root_and_inside_one() {
    for disk in ["", "inner"] {
        let mut p = Pair::new(false);
        let disk = (p.b.folder(disk), p.a.folder(disk));
        if !p.mount("tmpfs", "size=8m,mode=755", "stick", &disk.0.0) {
            return;
        }
        (0..20).for_each(|seed| step(&mut p, &[], |_| disk.1.write("f", noise(seed, MIB / 2))));
        let room = rustix::fs::statvfs(&disk.0.0).unwrap();
        assert!(room.f_bavail * 10 >= room.f_blocks && runs(&mut p).len() > 8);
    }
}

#[test]
fn fetching_onto_a_full_stick_costs_none_of_its_history() {
    let mut p = Pair::new(false);
    let stick = p.b.clone();
    if !p.mount("tmpfs", "size=4m,mode=755", "stick", &stick.0) {
        return;
    }
    p.a.write("precious", noise(1, 2 * MIB));
    p.seed(&["stays"]);
    step(&mut p, &[], |p| p.a.remove("precious"));
    let (c, d) = (p.top.folder("c"), p.top.folder("d"));
    let other_pair = |p: &Pair, flags: &[&str]| p.run(CLIENT, &[flags, &[&c.path(""), &d.path("")]].concat());
    for content in [noise(2, 3 * MIB), Vec::new()] {
        c.write("large", content);
        other_pair(&p, &[]).gives(0);
    }
    other_pair(&p, &["--restore", "large", "--to", &stick.path("large")]).gives(2);
    assert!(has_version(&mut p, "precious"));
}

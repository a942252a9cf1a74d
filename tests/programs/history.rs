//! What the history holds and how it is listed, with helpers for the tests of restore, undo and retention.

use crate::harness::*;
use std::os::unix::fs::MetadataExt;
use std::process::Command;
use std::time::{Duration, SystemTime};

pub(crate) const DAY: i64 = 24 * 3600;

/// The ids that `--history` lists, oldest first.
pub(crate) fn runs(p: &mut Pair) -> Vec<String> {
    let lines = p.sync(&["--json", "--history"]).gives(0).json();
    lines.iter().filter(|line| line["op"] == "run").map(|line| line["run"].as_str().unwrap().into()).collect()
}

/// Whether a file somewhere in the state holds `text`.
pub(crate) fn is_kept(p: &Pair, text: &str) -> bool {
    p.home.entries().iter().any(|(path, stat)| stat.is_file() && p.home.read(path) == text)
}

/// Makes a change, and synchronizes it.
#[track_caller]
pub(crate) fn step(p: &mut Pair, flags: &[&str], change: impl FnOnce(&Pair)) {
    change(p);
    p.converge(flags);
}

/// The present, for `--at`. It returns once the coarser clock of files has passed it.
pub(crate) fn moment(p: &Pair) -> String {
    let now = SystemTime::now();
    wait_for("the clock of files", || {
        p.top.write("clock", "x");
        p.top.stat("clock").modified().unwrap() > now
    });
    utc(now, "%FT%T.%NZ")
}

fn utc(time: SystemTime, format: &str) -> String {
    let time = time.duration_since(SystemTime::UNIX_EPOCH).unwrap();
    let words = [format!("--date=@{}.{:09}", time.as_secs(), time.subsec_nanos()), format!("+{format}")];
    String::from_utf8(Command::new("date").arg("-u").args(words).output().unwrap().stdout)
        .unwrap()
        .trim()
        .into()
}

/// Gives the folders of `run` the names that `rename` makes of their present ones.
pub(crate) fn rename_run(p: &Pair, run: &str, rename: impl Fn(&str) -> String) {
    let is_of_run = |name: &&str| name.split('_').nth(1) == Some(run);
    for path in p.home.entries().into_keys().filter(|path| path.parent().unwrap().ends_with("history-1")) {
        if let Some(name) = path.file_name().unwrap().to_str().filter(is_of_run) {
            p.home.rename(path.to_str().unwrap(), path.with_file_name(rename(name)).to_str().unwrap());
        }
    }
}

/// As if the clock had been so many seconds behind when `run` was made.
pub(crate) fn backdate(p: &Pair, run: &str, seconds: i64) {
    let (now, error) = (SystemTime::now(), Duration::from_secs(seconds.unsigned_abs()));
    let time = utc(if seconds > 0 { now - error } else { now + error }, "%Y%m%dT%H%M%S.%NZ");
    rename_run(p, run, |name| format!("{time}_{}", name.split_once('_').unwrap().1));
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
fn a_version_is_safe_from_writes_through_another_name() {
    let mut p = Pair::new(false);
    p.seed(&["deleted", "replaced"]);
    for name in ["deleted", "replaced"] {
        std::fs::hard_link(p.b.at(name), p.top.at(name)).unwrap();
    }
    p.a.remove("deleted");
    step(&mut p, &[], |p| p.a.write("replaced", "new"));
    ["deleted", "replaced"].iter().for_each(|name| p.top.write(name, "scribble"));
    p.converge(&["--undo"]);
    assert_eq!([p.a.read("deleted"), p.a.read("replaced")], ["old"; 2]);
}

#[test]
fn a_name_or_a_pattern_is_found_in_every_folder_with_what_became_of_it() {
    both_ways(|p| {
        p.a.write("say \"hi\"", "moved");
        p.seed(&["tax/2025/receipt.pdf", "plan.pdf", "notes"]);
        p.a.remove("tax/2025/receipt.pdf");
        ["plan.pdf", "notes"].iter().for_each(|name| p.a.write(name, "edited"));
        step(p, &[], |p| p.a.rename("say \"hi\"", "say \"bye\""));
        p.sync(&["--history", "receipt.pdf"])
            .says("deleted")
            .says("tax/2025/receipt.pdf")
            .says("9 B on the remote side");
        p.sync(&["--history", "plan.pdf"]).says("replaced");
        p.sync(&["--history", "say*"]).says("renamed");
        let found = p.sync(&["--json", "--history", "*.pdf"]).ops();
        assert_eq!(found, "version plan.pdf, version tax/2025/receipt.pdf");
    });
}

#[test]
fn the_order_of_runs_survives_wrong_clocks_and_a_run_of_release_0_1_in_between() {
    let mut p = Pair::new(false);
    p.seed(&["f"]);
    for text in ["2", "33", "444", "5555"] {
        step(&mut p, &[], |p| p.a.write("f", text));
    }
    let order = runs(&mut p);
    backdate(&p, &order[0], -9 * DAY);
    rename_run(&p, &order[2], |name| name.rsplit_once('_').unwrap().0.into());
    backdate(&p, &order[3], 9 * DAY);
    assert_eq!(runs(&mut p), order);
}

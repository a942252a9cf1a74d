//! Seeing and steering a watch, and running beside it.

use crate::harness::*;
use crate::watching::{settles, watch};
use serde_json::Value;
use std::io::{BufRead, BufReader, Write};
use std::os::fd::AsRawFd;
use std::os::unix::fs::MetadataExt;
use std::os::unix::net::UnixStream;
use std::process::Stdio;

pub(crate) fn status(p: &Pair) -> Value {
    p.run(CLIENT, &["--status", "--json"]).gives(0).json().remove(0)
}

#[track_caller]
pub(crate) fn becomes(p: &Pair, state: &str) {
    wait_for(state, || status(p)["watch"]["state"] == state);
}

fn conflict(p: &Pair, name: &str) {
    p.a.write(name, "ours");
    p.b.write(name, "theirs!");
}

#[test]
fn the_status_follows_a_watch_through_every_state() {
    let mut p = Pair::new(true);
    (0..60).for_each(|number| p.a.write(format!("d/{number}"), number.to_string()));
    let running = watch(&mut p, &["--bwlimit", "200K"]);
    becomes(&p, "idle");
    // The watch looks once more at what it has written.
    wait_for("the text", || p.run(CLIENT, &["--status"]).out.contains("idle since 2"));
    p.top.write("big", noise(1, 50 * MIB));
    p.top.rename("big", "a/big");
    wait_for("progress", || status(&p)["watch"]["progress"]["bytes"].as_u64() > Some(0));
    p.sync(&["--wait", "--timeout", "0.5"]).gives(3).says("still syncing");
    // The long run is cut short, and that is no error.
    p.sync(&["--pause"]).gives(0).says("Paused");
    assert!(status(&p)["last_error"].is_null() && !running.said().contains("stopped"), "{}", running.said());
    p.a.remove("big");
    p.a.remove("d");
    p.a.write("keep", "x");
    p.sync(&["--resume"]).gives(0);
    becomes(&p, "held");
    p.sync(&["--wait"]).gives(3).says("held").says("would delete 60");
    p.sync(&["--allow-mass-delete"]).gives(0);
    p.converge(&["--wait"]);
    assert!(status(&p)["last_error"].is_null());
    p.server = None;
    becomes(&p, "offline");
    let port = p.port.to_string();
    p.run(CLIENT, &["--wait", "--timeout", "1", "a", "127.0.0.1", &port]).gives(3).says("offline");
    p.converge(&["--wait"]);
    drop(running);
    assert!(status(&p)["watch"].is_null());
    p.sync(&["--pause"]).gives(3).says("no watch is running");
    p.sync(&[]).gives(0);
}

#[test]
fn one_off_runs_borrow_the_pair_and_the_watch_goes_on() {
    both_ways(|p| {
        p.seed(&["f", "g", "h"]);
        conflict(p, "f");
        conflict(p, "g");
        let running = p.start(&["-w"]);
        p.sync(&["--wait"]).gives(1).says("2 conflicts");
        p.sync(&["--pause"]).gives(0);
        p.sync(&["--conflict", "local", "--only", "f"]).gives(0).says("export");
        let left = status(p);
        assert_eq!((&left["conflict_paths"][0], &left["watch"]["state"]), (&"g".into(), &"paused".into()));
        p.sync(&["--resume"]).gives(0);
        p.converge(&["--conflict", "remote"]);
        p.a.remove("h");
        p.converge(&["--wait"]);
        p.converge(&["--restore", "h"]);
        // In one step, or a slow machine could sync the empty file too.
        p.top.write("h", "edited");
        p.top.rename("h", "a/h");
        p.converge(&["--wait"]);
        p.converge(&["--undo"]);
        assert_eq!(p.a.read("h"), "old");
        let together = [p.start(&[]), p.start(&[]), p.start(&["--verify"])];
        together.into_iter().for_each(|run| _ = run.finish().gives(0));
        p.sync(&["--forget"]).gives(0).says("goes on");
        p.b.write("last", "x");
        p.converge(&["--wait"]);
        assert!(status(p)["last_error"].is_null() && status(p)["conflicts"] == 0);
        running.signal(Signal::TERM);
        running.finish().gives(0);
    });
}

#[test]
fn a_pair_is_recognized_under_other_names() {
    let mut p = Pair::new(false);
    let _watch = watch(&mut p, &[]);
    p.top.link("alias", "a");
    p.run(CLIENT, &["b/", "./alias"]).gives(0);
    p.run(CLIENT, &["--pause", "b", "alias"]).gives(0);

    let mut p = Pair::new(true);
    let _watch = watch(&mut p, &[]);
    p.run(CLIENT, &["a", "b"]).gives(0);
    p.run(CLIENT, &["--wait", "a", "b"]).gives(0);
    p.run(CLIENT, &["a", "c"]).gives(0);
}

#[test]
fn a_second_watch_waits_out_of_the_way_and_then_takes_over() {
    // With a server, the second has the pair under other names.
    both_ways(|p| {
        let first = watch(p, &[]);
        p.run(CLIENT, &["a", "b"]).gives(0);
        let start = || p.spawn(p.command(CLIENT).args(["-w", "b", "a"]));
        let (second, third) = (start(), start());
        second.wait_to_say("is watching this pair already");
        third.wait_to_say("is watching this pair already");
        p.run(CLIENT, &["--pause", "b", "a"]).gives(0);
        third.signal(Signal::TERM);
        third.finish().gives(0);
        p.a.write("f", "x");
        p.run(CLIENT, &["b", "a"]).gives(0).says("1 imported");
        p.a.write("g", "x");
        drop(first);
        settles(p);
        p.run(CLIENT, &["--wait", "a", "b"]).gives(0);
    });
}

#[test]
fn an_answer_to_a_profile_that_always_watches_is_one_run() {
    let p = Pair::new(false);
    let profiles = "[profile.p]\nlocal = '~/../a'\nremote = '~/../b'\nwatch = true\n\
        [profile.forgotten]\nlocal = '~/../a'\nremote = '~/../c'";
    p.home.write(".config/tlvsync/config.toml", profiles);
    conflict(&p, "f");
    let running = p.spawn(p.command(CLIENT).arg("p"));
    running.wait_to_say("watching");
    p.run(CLIENT, &["--conflict", "remote", "p"]).gives(0);
    assert_eq!(p.a.read("f"), "theirs!");
    p.run(CLIENT, &["--wait", "--all"]).gives(0).says("no watch is running for forgotten");
}

#[test]
fn a_vault_and_a_pair_over_ssh_are_lent_too() {
    let shell = "#!/bin/sh\nwhile [ \"${1#-}\" != \"$1\" ]; do shift; done; shift; exec sh -c \"$*\"";
    let over_ssh = ["--rsh", "sh shell", "--server-command", SERVER, "a", "desk:b"];
    for pair in [&over_ssh[..], &["--vault", "--passphrase-file", "shell", "a", "vault"]] {
        let p = Pair::new(false);
        p.top.write("shell", shell);
        p.a.write("f", "old");
        let run = |flags: &[&str]| p.run(CLIENT, &[flags, pair].concat()).gives(0);
        let running = p.spawn(p.command(CLIENT).arg("-w").args(pair));
        running.wait_to_say("watching");
        p.a.write("f", "new");
        run(&["--wait"]);
        run(&["--undo"]);
        run(&[]).says("nothing changed");
        run(&["--wait"]);
        assert!(p.a.read("f") == "old" && running.said().contains("making way"));
    }
}

#[test]
fn a_killed_borrower_gives_the_pair_back() {
    let mut p = Pair::new(false);
    let _watch = watch(&mut p, &[]);
    p.sync(&["--pause"]).gives(0);
    p.a.write("f", "x");
    let mut command = p.client(&["--confirm"]);
    let borrower = p.spawn(command.stdin(Stdio::piped()));
    borrower.wait_to_say("Go on?");
    p.sync(&["--resume"]).gives(0);
    p.run(CLIENT, &["--status"]).says(&format!("process {} has the pair", borrower.child.id()));
    drop(borrower);
    settles(&p);
}

#[test]
fn profiles_are_paused_one_by_one_or_all_and_for_a_time() {
    let p = Pair::new(false);
    let profile = |name: &str| format!("[profile.{name}]\nlocal = '~/../a'\nremote = '~/{name}'\n");
    p.home.write(".config/tlvsync/config.toml", profile("one") + &profile("two"));
    let _watch = p.spawn(p.command(CLIENT).args(["-w", "--all", "--poll", "1h"]));
    wait_for("both watches", || p.run(CLIENT, &["--status"]).out.matches("idle").count() == 2);
    p.run(CLIENT, &["--pause", "one"]).gives(0).says("Paused: one");
    p.a.write("f", "x");
    p.run(CLIENT, &["--wait", "--all"]).gives(3).says("one: the watch is paused").says("In sync: two");
    assert_eq!([p.home.has("one/f"), p.home.has("two/f")], [false, true]);
    p.run(CLIENT, &["--pause", "1h", "--all", "--json"])
        .json()
        .iter()
        .for_each(|line| assert!(line["watch"]["until"].is_i64()));
    p.run(CLIENT, &["--pause", "0.3", "one"]).gives(0);
    wait_for("the pause to end", || p.home.has("one/f"));
    // The time of a pause is no time of rest.
    let end =
        p.run(CLIENT, &["--pause", "2", "two", "--json"]).json()[0]["watch"]["since"].as_i64().unwrap() + 2;
    let two = || p.run(CLIENT, &["--status", "two", "--json"]).json()[0]["watch"].clone();
    wait_for("the other", || two()["state"] == "idle");
    assert!(two()["since"].as_i64() >= Some(end));
    p.run(CLIENT, &["--all"]).gives(0);
    p.run(CLIENT, &["--pause", "5x", "--all"]).gives(3).says("bad value `5x`");
    p.run(CLIENT, &["--resume"]).gives(3).says("which watch");
}

#[test]
fn a_pause_does_not_lift_the_refusal_of_a_deletion_in_instalments() {
    let mut p = Pair::new(false);
    (0..100).for_each(|number| p.a.write(format!("{}/{number}", number / 40), number.to_string()));
    let _watch = watch(&mut p, &[]);
    p.top.rename("a/0", "first");
    wait_for("the first part", || !p.b.has("0"));
    p.top.rename("a/1", "second");
    if p.sync(&["--wait"]).status == Some(0) {
        return skip("the deletions were seconds apart");
    }
    p.sync(&["--pause"]).gives(0);
    p.sync(&["--resume"]).gives(0);
    p.sync(&["--wait"]).gives(3).says("held");
    assert!(p.b.has("1/40"));
}

#[test]
fn a_suspended_watch_and_a_long_state_path_give_clear_answers() {
    let mut p = Pair::new(false);
    p.home = p.home.folder(&"long".repeat(50));
    let running = watch(&mut p, &[]);
    running.signal(Signal::STOP);
    assert_eq!(status(&p)["watch"]["state"], "silent");
    for flags in [&["--pause"][..], &["--wait"], &[]] {
        p.sync(flags).gives(3).says("suspended");
    }
    running.signal(Signal::CONT);
    p.converge(&["--wait"]);
    // A new watch takes the place of one that was killed.
    drop(running);
    let _watch = watch(&mut p, &[]);
    becomes(&p, "idle");
}

#[test]
fn a_watch_answers_its_user_in_another_process_namespace_and_no_other_user() {
    let mut p = Pair::new(false);
    let unshare = |p: &Pair, words: &[&str]| {
        p.spawn(p.command("unshare").args(["--pid", "--fork"]).args(words)).finish()
    };
    if !is_root() || unshare(&p, &["true"]).status != Some(0) {
        return skip("only root can be another user, or make a namespace");
    }
    let _watch = watch(&mut p, &[]);
    unshare(&p, &[CLIENT, "a", "b"]).gives(0);
    unshare(&p, &[CLIENT, "--wait", "a", "b"]).gives(0);
    let folder =
        std::fs::read_dir(p.home.at(".local/state/tlvsync/watches")).unwrap().next().unwrap().unwrap().path();
    let mode = |path: &std::path::Path| std::fs::metadata(path).unwrap().mode() & 0o777;
    assert_eq!([mode(&folder), mode(&folder.join("socket"))], [0o700, 0o600]);
    std::os::unix::fs::chown(folder, Some(NOBODY), None).unwrap();
    p.sync(&["--pause"]).gives(3).says("another user");
}

#[test]
fn nonsense_on_the_socket_does_no_harm() {
    let mut p = Pair::new(false);
    let _watch = watch(&mut p, &[]);
    let folder = std::fs::read_dir(p.home.at(".local/state/tlvsync/watches")).unwrap().next().unwrap();
    let folder = std::fs::File::open(folder.unwrap().path()).unwrap();
    let connect = || UnixStream::connect(format!("/proc/self/fd/{}/socket", folder.as_raw_fd())).unwrap();
    let _silent = connect();
    let orders = [r#"{"version":2,"order":"pause"}"#, r#"{"version":1,"order":"pause","seconds":-1}"#, "\0"];
    for order in orders.map(|order| format!("{order}\n")).into_iter().chain(["x".repeat(3 * MIB)]) {
        let mut socket = connect();
        let _ = socket.write_all(order.as_bytes());
        assert!(BufReader::new(socket).lines().map_while(Result::ok).count() <= 1);
    }
    p.a.write("f", "x");
    p.converge(&["--wait"]);
}

#[test]
fn a_log_in_a_file_has_times_and_json_stays_json() {
    let mut p = Pair::new(false);
    let is_timed = |line: &str| line.starts_with("20") && line.as_bytes()[13] == b':';
    assert!(watch(&mut p, &[]).said().lines().all(is_timed));
    let running = p.start(&["-w", "--json"]);
    running.wait_to_say("summary");
    running.signal(Signal::TERM);
    assert_eq!(running.finish().json()[0]["op"], "summary");
}

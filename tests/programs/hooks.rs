//! `--before` and `--after`.

use crate::control::{becomes, status};
use crate::harness::*;
use crate::watching::{settles, watch};

const LOGGED: [&str; 4] = [
    "--before",
    "(echo -n before:; tr '\\0' ,) >> log",
    "--after",
    "(echo -n \"after $TLVSYNC_STATUS:\"; tr '\\0' , < \"$TLVSYNC_PATHS\") >> log",
];

#[test]
fn they_run_around_changes_only_and_get_paths_as_data() {
    both_ways(|p| {
        p.seed(&["f"]);
        let mut logged = |flags: &[&str], prepare: &dyn Fn(&Pair)| {
            prepare(p);
            p.top.write("log", "");
            p.sync(&[&LOGGED, flags].concat()).gives(0);
            p.top.read("log")
        };
        assert_eq!(logged(&[], &|_| {}), "");
        assert_eq!(logged(&["-d"], &|p| p.a.write("d/$(touch pwned)\n", "x")), "");
        assert_eq!(logged(&[], &|_| {}), "before:d,d/$(touch pwned)\n,after 0:d,d/$(touch pwned)\n,");
        assert_eq!(logged(&[], &|p| p.b.remove("f")), "before:f,after 0:f,");
        assert_eq!(logged(&["--restore", "f"], &|_| {}), "before:f,after 0:f,");
        logged(&[], &|p| p.b.write("f", "edited"));
        assert_eq!(logged(&["--undo"], &|_| {}), "before:f,after 0:f,");
        assert!(!p.top.has("pwned"));
    });
}

#[test]
fn a_failing_before_holds_the_run_back_and_a_watch_tries_again() {
    let mut p = Pair::new(false);
    p.seed(&["f"]);
    p.a.remove("f");
    p.a.write("g", "x");
    let hooks = ["--before", "test -e go", "--after", "echo >> ran; exit 7"];
    p.sync(&hooks).gives(3).says("--before command failed with status 1");
    let running = p.start(&[&["-w"], &hooks[..]].concat());
    becomes(&p, "held");
    assert!(p.b.names() == "f" && !p.top.has("ran"));
    p.top.write("go", "");
    settles(&p);
    running.wait_to_say("--after command failed with status 7");
    assert!(p.top.read("ran") == "\n" && status(&p)["last_error"].is_null());
}

#[test]
fn what_before_changes_is_part_of_the_run_and_a_slow_one_keeps_the_connection() {
    let mut p = Pair::new(true);
    p.a.write("f", "x");
    p.converge(&["--timeout", "4", "--before", "sleep 5; echo formatted > a/f; echo dump > a/new"]);
    assert_eq!(p.b.read("f") + &p.b.read("new"), "formatted\ndump\n");
    let _watch = watch(&mut p, &["--before", "echo >> a/count"]);
    p.top.write("g", "x");
    p.top.rename("g", "a/g");
    p.converge(&["--wait"]);
    p.converge(&["--wait"]);
    assert_eq!(p.b.read("count"), "\n");
}

#[test]
fn they_can_call_the_client_on_their_own_pair() {
    let p = Pair::new(false);
    let call = |flags: &str| format!("{CLIENT} {flags} p > /dev/null 2>&1; echo -n $? >> log");
    let (before, after) =
        ([call("--status"), call("--wait"), call("")].join(";"), [call(""), call("--wait")].join(";"));
    let profile =
        format!("[profile.p]\nlocal = '~/../a'\nremote = '~/../b'\nbefore = '{before}'\nafter = '{after}'");
    p.home.write(".config/tlvsync/config.toml", profile);
    p.a.write("f", "x");
    let _watch = p.spawn(p.command(CLIENT).args(["-w", "p"]));
    wait_for("both commands", || p.top.read("log").len() == 5);
    p.run(CLIENT, &["--pause", "p"]).gives(0);
    p.a.write("g", "x");
    p.run(CLIENT, &["p"]).gives(0);
    assert_eq!([p.top.read("log"), p.b.names()], ["0330303303", "f g"]);
}

#[test]
fn after_follows_a_run_that_was_stopped_during_before() {
    let mut p = Pair::new(false);
    let hooks = ["--before", "touch began; until test -e go; do sleep 0.05; done", "--after", "touch ended"];
    let _watch = watch(&mut p, &hooks);
    p.a.write("f", "x");
    wait_for("--before", || p.top.has("began"));
    p.sync(&["--pause"]).gives(0).says("but its --before command is running");
    p.top.write("go", "");
    wait_for("--after", || p.top.has("ended"));
    assert!(!p.b.has("f"));
}

#[test]
fn those_of_a_borrower_wait_for_those_of_the_watch() {
    let mut p = Pair::new(false);
    let slow = "touch began; until test -e go; do sleep 0.05; done; echo -n watch, >> log";
    let _watch = watch(&mut p, &["--after", slow]);
    p.a.write("f", "x");
    wait_for("--after", || p.top.has("began"));
    p.a.write("g", "x");
    let borrower = p.start(&["--before", "echo -n borrower, >> log"]);
    borrower.wait_to_say("its --after command is running");
    // One without commands need not wait.
    p.sync(&["--only", "f"]).gives(0);
    p.top.write("go", "");
    borrower.finish().gives(0);
    assert_eq!(p.top.read("log"), "watch,borrower,");
}

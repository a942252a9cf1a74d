//! Mistyped roots, and `--status` and `--forget` for the pairs that they leave behind.

use crate::harness::*;

#[test]
fn a_root_above_or_below_the_usual_one_gets_a_warning() {
    let p = Pair::new(false);
    p.a.write("sub/f", "x");
    p.run(CLIENT, &["a", "b/a"]).gives(0);
    p.run(CLIENT, &["-d", "a", "b/"]).gives(0).says("is usually synced with").says("a parent").says("add /a");
    p.run(CLIENT, &["-dq", "b/a", "a/sub"]).gives(0).says("inside that folder");
    assert_eq!(p.run(CLIENT, &["-q", "a", "c"]).gives(0).said, "");
    for remote in ["d", "d/a"] {
        p.run(CLIENT, &["a", remote]).gives(0);
    }
    p.run(CLIENT, &["-d", "a", "d"]).gives(0).says("a parent");
}

#[test]
fn a_mistyped_remote_works_and_says_what_was_probably_meant() {
    let p = Pair::new(false);
    p.a.write("f", "x");
    p.run(CLIENT, &["a", "me@desk"]).gives(0).says("write me@desk:PATH");
    p.top.write("ssh", "cd; exec sh -c \"$2\"");
    let over_ssh = ["-q", "--rsh", "sh ssh", "--server-command", SERVER, "a", "desk:4210"];
    p.run(CLIENT, &over_ssh).gives(0).says("write `desk 4210`");
    assert_eq!(p.run(CLIENT, &over_ssh).gives(0).said, "");
    assert!(p.top.has("me@desk/f") && p.home.has("4210/f"));
}

#[test]
fn a_folder_that_is_created_is_named_with_its_lookalike() {
    let p = Pair::new(false);
    let hint = format!("Did you mean {}?", p.top.folder("notes").path(""));
    p.run(CLIENT, &["-d", "a", "ntoes"]).gives(0).says(&hint);
    p.spawn(p.command(SERVER).args(["--bind", "127.0.0.1", "ntoes", "0"])).wait_to_say(&hint);
}

#[test]
fn status_takes_roots_and_refuses_what_it_does_not_know() {
    let p = Pair::new(false);
    ["b", "c"].iter().for_each(|other| _ = p.run(CLIENT, &["a", other]).gives(0));
    for (roots, pairs) in [(&["a"][..], 2), (&["c/"], 1), (&["b", "./a"], 1)] {
        assert_eq!(p.run(CLIENT, &[&["--status", "--json"], roots].concat()).gives(0).json().len(), pairs);
    }
    p.run(CLIENT, &["--status", "b", "c"]).gives(3).says("never been synced");
    p.run(CLIENT, &["--status", "--profile", "nope"]).gives(3).says("no [profile.nope]");
}

#[test]
fn a_forgotten_pair_starts_over_and_needs_no_server_for_it() {
    both_ways(|p| {
        p.seed(&["f", "g"]);
        p.a.remove("f");
        let mut forget = p.client(&["--forget"]);
        p.sync(&["--forget", "-d"]).gives(0).says("would forget");
        p.server = None;
        p.spawn(&mut forget).finish().gives(0).says("Forgot");
        p.run(CLIENT, &["--status"]).says("No folders");
        p.sync(&["--forget"]).gives(3).says("nothing to forget");
        p.converge(&[]).says("first sync");
        assert_eq!(p.a.names(), "f g");
    });
}

#[test]
fn forgetting_spares_the_state_of_a_moved_root() {
    let mut p = Pair::new(false);
    p.seed(&["f", "g"]);

    p.top.rename("b", "moved");
    p.run(CLIENT, &["a", "moved"]).gives(0);
    p.sync(&["--forget"]).gives(0).says("that pair is kept");
    p.a.remove("f");
    p.run(CLIENT, &["a", "moved"]).gives(0).says("1 deleted");
    p.top.rename("moved", "again");
    p.run(CLIENT, &["a", "again"]).gives(0);
    p.run(CLIENT, &["--forget", "a", "again"]).gives(0);
    p.a.remove("g");
    p.run(CLIENT, &["a", "again"]).gives(0).says("first sync");
    assert_eq!(p.a.names(), "g");
}

#[test]
fn an_interrupted_run_is_no_sync() {
    let mut p = Pair::new(false);
    p.a.write("big", noise(1, 32 * MIB));
    let run = p.start(&["--bwlimit", "2M"]);
    wait_for("the copy to begin", || p.home.entries().values().any(|stat| stat.len() > MIB as u64));
    run.signal(Signal::INT);
    run.finish().gives(2);
    let status = &p.run(CLIENT, &["--status", "--json"]).json()[0];
    assert!(status["last_sync"].is_null() && status["last_error"].is_string(), "{status}");
}

#[test]
fn an_exception_that_can_never_hold_gets_a_notice() {
    let cases = [
        (".syncignore", "/media\n!/media/music", Some("`!/media/` and `/media/*`")),
        (".syncignore", "build/\n!**/build/*.md", Some("the whole folder build")),
        (".syncignore", "!keep.tmp\n*.tmp", Some("a later pattern")),
        (".syncignore", "!keep.log", Some("--ignore ignores the same paths")),
        (".gitignore", ".vscode/\n!.vscode/settings.json", Some("the whole folder .vscode")),
        (".syncignore", "/media\n!/media/\n/media/*\n!/media/music", None),
        (".syncignore", "build/\n*.tmp\n!keep.tmp", None),
        (".syncignore", "/*\n!/src\n!*/keep", None),
        (".gitignore", "*\n!*/\n!*.md\n!docs/**/a.txt", None),
    ];
    for (file, rules, notice) in cases {
        let mut p = Pair::new(false);
        p.b.write(file, rules);
        let said = p.sync(&["-dq", "--gitignore", "--ignore", "*.log"]).gives(0).said;
        assert!(notice.map_or(said.is_empty(), |notice| said.contains(notice)), "{rules}: {said}");
    }
}

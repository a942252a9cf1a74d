//! The main job: what travels, conflicts, and the dry run.

use crate::harness::*;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;

#[test]
fn a_first_sync_is_a_union_with_modes_times_and_links() {
    both_ways(|p| {
        p.a.write_dated("d/run", "x", 1_500_000_000.25);
        p.a.chmod("d/run", 0o750);
        p.a.link("dangling", "no/such");
        p.b.write("d/empty", "");
        p.b.folder("hollow/inside").chmod("", 0o700);
        p.converge(&[]).says("first sync");
        assert_eq!(p.a.names(), "d d/empty d/run dangling hollow hollow/inside");
        assert_eq!((p.b.stat("d/run").mtime(), p.b.stat("d/run").mtime_nsec()), (1_500_000_000, 250_000_000));
    });
}

#[test]
fn a_missing_root_is_made_and_set_id_bits_stay_behind() {
    both_ways(|p| {
        p.b.write("tool", "x");
        p.b.chmod("tool", 0o4755);
        p.top.remove("a");
        p.sync(&["-d"]).gives(0).says("import");
        assert!(!p.top.has("a"));
        p.sync(&[]).gives(0);
        assert_eq!(p.a.stat("tool").mode() & 0o7777, 0o755);
    });
}

#[test]
fn edits_deletions_and_changes_of_kind_travel_both_ways() {
    both_ways(|p| {
        p.seed(&["here", "there", "gone", "d/e/f", "to-folder", "to-file/in", "to-link"]);
        p.a.write("here", "from a");
        p.b.write_dated("there", "from a slow clock", 1000.0);
        ["gone", "to-folder", "to-link"].iter().for_each(|name| p.a.remove(name));
        ["d", "to-file"].iter().for_each(|name| p.b.remove(name));
        p.a.write("to-folder/in", "x");
        p.a.link("to-link", "here");
        p.b.write("to-file", "y");
        p.converge(&[]);
        assert_eq!(p.a.names(), "here there to-file to-folder to-folder/in to-link");
        assert_eq!([p.b.read("here"), p.a.read("there")], ["from a", "from a slow clock"]);
    });
}

#[test]
fn an_edit_is_seen_whatever_its_size_and_time_and_meets_a_chmod_or_a_touch() {
    both_ways(|p| {
        p.a.write_dated("sly", "one", 1000.0);
        p.seed(&["chmod", "touch"]);
        p.a.write_dated("sly", "two", 1000.0);
        ["chmod", "touch"].iter().for_each(|name| p.a.write(name, "edited"));
        p.b.chmod("chmod", 0o700);
        p.b.write_dated("touch", "old", 4e9);
        p.converge(&[]);
        assert_eq!(["sly", "chmod", "touch"].map(|name| p.b.read(name)), ["two", "edited", "edited"]);
        assert_eq!(p.a.stat("chmod").mode() & 0o777, 0o700);
    });
}

#[test]
fn a_conflict_names_its_flag_stays_and_blocks_nothing() {
    both_ways(|p| {
        p.seed(&["f", "d/g"]);
        p.a.write("f", "ours");
        p.b.write("f", "theirs");
        p.a.remove("d");
        p.b.write("d/new", "work");
        p.a.write("other", "new");
        p.sync(&[]).gives(1).says("--conflict keep-both");
        assert_eq!(p.sync(&["--json"]).gives(1).ops(), "conflict d, conflict f");
        assert_eq!([p.a.read("f"), p.b.read("f"), p.b.read("other")], ["ours", "theirs", "new"]);
        p.converge(&["--conflict", "keep-both"]);
        let mut kept: Vec<_> = p.a.snapshot().keys().map(|path| p.a.read(path)).collect();
        kept.sort();
        assert_eq!(kept, ["", "new", "ours", "theirs", "work"]);
    });
}

#[test]
fn each_policy_picks_its_winner() {
    both_ways(|p| {
        p.seed(&["f.txt"]);
        for (policy, winner) in
            [("local", "ours"), ("remote", "theirs"), ("newer", "theirs"), ("keep-both", "theirs")]
        {
            p.a.write_dated("f.txt", &format!("ours {policy}"), 1000.0);
            p.b.write_dated("f.txt", &format!("theirs {policy}"), 2000.0);
            p.converge(&["--conflict", policy]);
            assert_eq!(p.a.read("f.txt"), format!("{winner} {policy}"));
        }
        let aside = p.b.names().replace(" f.txt", "");
        assert!(
            aside.starts_with("f.conflict-2")
                && aside.ends_with(".txt")
                && p.b.read(&aside) == "ours keep-both"
        );
    });
}

#[test]
fn a_dry_run_writes_nothing_and_is_the_plan_of_the_real_one() {
    both_ways(|p| {
        ["both", "here", "there", "d/f"].iter().for_each(|name| p.a.write(name, name));
        p.converge(&[]);
        p.a.write("out", "1");
        p.b.write("in", "22");
        p.a.write("both", "ours");
        p.b.write("both", "theirs");
        p.b.remove("here");
        p.a.remove("there");
        p.a.rename("d", "e");
        let before = [&p.a, &p.b, &p.home].map(Tree::snapshot);
        let plan =
            "move-remote e, delete-local here, import in, export out, delete-remote there, conflict both";
        for flag in ["-d", "-dry-run", "--dry-run"] {
            assert_eq!(p.sync(&[flag, "--json"]).gives(1).ops(), plan);
        }
        assert_eq!([&p.a, &p.b, &p.home].map(Tree::snapshot), before);
        let real = p.sync(&["--json"]).gives(1);
        assert_eq!((real.ops(), real.json().pop().unwrap()["op"].as_str()), (plan.into(), Some("summary")));
    });
}

#[test]
fn names_are_bytes_and_are_printed_as_text() {
    both_ways(|p| {
        let names: [&[u8]; 6] =
            [b"caf\xe9", b"two\nlines", b"\x1b[31mred", b"-rf", b" 100% \"a\\b\" ", &[b'n'; 255]];
        names.iter().for_each(|name| p.a.write(OsStr::from_bytes(name), name));
        assert!(p.sync(&["-d", "--json"]).json().iter().any(|line| line["path_hex"] == "636166e9"));
        assert!(!p.converge(&[]).says("two\\nlines").says("caf\\xe9").said.contains('\x1b'));
        names.iter().for_each(|name| p.a.write(OsStr::from_bytes(name), "ours"));
        names.iter().for_each(|name| p.b.write(OsStr::from_bytes(name), "theirs"));
        p.converge(&["--conflict", "keep-both"]);
        assert_eq!(p.a.snapshot().len(), 12);
    });
}

#[test]
fn the_state_follows_the_folders_and_not_how_they_are_named() {
    let mut p = Pair::new(false);
    p.seed(&["1", "2", "3"]);
    p.top.link("alias", "a");
    p.a.remove("1");
    p.run(CLIENT, &["./b/", "alias"]).gives(0);
    p.a.remove("2");
    p.tcp = true;
    p.converge(&[]);
    assert_eq!(p.b.names(), "3");
}

#[test]
fn output_folds_whole_folders_unless_asked_for_more_or_less() {
    both_ways(|p| {
        p.seed(&["old/1", "old/2"]);
        p.a.remove("old");
        ["new/a", "new/b/c"].iter().for_each(|name| p.a.write(name, "12345"));
        let words = |ran: Ran| ran.out.split_whitespace().collect::<Vec<_>>().join(" ");
        assert_eq!(
            words(p.sync(&["-d"])),
            "export new/ 2 files, 10 B delete-remote old/ 2 files, 6 B Dry run: 2 to export, 2 to delete (10 B)."
        );
        assert_eq!(p.sync(&["-dv"]).out.lines().count(), 8);
        assert_eq!(p.converge(&["-q"]).said, "");
        assert_eq!(p.converge(&[]).said, "In sync: nothing changed.\n");
    });
}

#[test]
fn a_tree_deeper_than_a_path_can_say_travels() {
    both_ways(|p| {
        let descend =
            format!("for n in $(seq 150); do mkdir -p {0} && cd -P {0} || exit 1; done", "n".repeat(40));
        assert!(tool(&[
            &"bash",
            &"-c",
            &format!("cd a; {descend}; echo deep > f").replace("cd a", &format!("cd {}", p.a.path("")))
        ]));
        p.sync(&[]).gives(0);
        assert!(tool(&[&"bash", &"-c", &format!("cd {}; {descend}; grep deep f", p.b.path(""))]));
    });
}

#[test]
fn host_names_and_ipv6_work() {
    let mut p = Pair::new(true);
    p.a.write("f", "x");
    p.serve();
    p.run(CLIENT, &["a", "localhost", &p.port.to_string()]).gives(0);
    if std::net::TcpListener::bind("[::1]:0").is_err() {
        return skip("there is no IPv6 here");
    }
    p.adopt_server(p.spawn(p.command(SERVER).args(["--bind", "::1", "b", "0"])));
    p.a.remove("f");
    p.run(CLIENT, &["a", "::1", &p.port.to_string()]).gives(0);
    assert_eq!(p.b.names(), "");
}

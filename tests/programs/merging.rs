//! Merging text: unasked, through a tool, and at the prompt.

use crate::harness::*;
use crate::watching::watch;
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;

const MERGE: &[&str] = &["--merge-text", "*.md"];
const BASE: &str = "\u{feff}one\r\ntwo\r\nthree\r\nfour";
const LOCAL: &str = "\u{feff}ONE\r\ntwo\r\nthree\r\nfour";
const REMOTE: &str = "\u{feff}one\r\ntwo\r\nthree\r\nfour, longer";
const MERGED: &str = "\u{feff}ONE\r\ntwo\r\nthree\r\nfour, longer";

fn with<'a>(flags: &[&'a str]) -> Vec<&'a str> {
    [MERGE, flags].concat()
}

/// Both sides edit a file that was in sync before the flag was first given.
fn diverge(p: &mut Pair, name: &str) {
    [&p.a, &p.b].iter().for_each(|side| side.write(name, BASE));
    p.sync(&[]);
    p.sync(MERGE);
    p.a.write(name, LOCAL);
    p.b.write(name, REMOTE);
}

fn both(p: &Pair, name: &str) -> [String; 2] {
    [p.a.read(name), p.b.read(name)]
}

/// What the pair keeps for merging, beside the note of when it last did.
fn kept(p: &Pair) -> Vec<PathBuf> {
    let is_kept = |path: &PathBuf| path.parent().unwrap().ends_with("merge-1") && !path.ends_with("used");
    p.home.entries().into_keys().filter(is_kept).collect()
}

#[test]
fn edits_merge_before_any_policy_and_an_undo_parts_them_for_good() {
    both_ways(|p| {
        diverge(p, "note.md");
        p.b.chmod("note.md", 0o600);
        assert_eq!(p.sync(&with(&["-d", "--json"])).gives(0).ops(), "merged note.md");
        p.sync(&with(&["--confirm"])).gives(3).says("1 to merge");
        assert_eq!(both(p, "note.md"), [LOCAL, REMOTE]);
        let ran = p.converge(&with(&["--json", "--conflict", "newer"]));
        assert_eq!(ran.ops(), "merged note.md");
        assert_eq!(ran.json()[1]["merged"], 1);
        assert_eq!((p.a.read("note.md"), p.a.stat("note.md").mode() & 0o777), (MERGED.into(), 0o600));
        for _ in 0..2 {
            p.sync(&["--undo"]).gives(0);
            assert_eq!(both(p, "note.md"), [LOCAL, REMOTE]);
        }
        p.sync(MERGE).gives(1).says("no base");
        assert_eq!(both(p, "note.md"), [LOCAL, REMOTE]);
    });
}

#[test]
fn edits_merge_in_a_renamed_folder_and_in_a_watch() {
    both_ways(|p| {
        p.a.write("d/other", "x");
        diverge(p, "d/note.md");
        p.a.rename("d", "e");
        p.converge(MERGE).says("1 merged");
        assert_eq!([p.b.names(), p.b.read("e/note.md")], ["e e/note.md e/other", MERGED]);
        p.a.write("e/note.md", MERGED.replace("ONE", "1"));
        p.b.write("e/note.md", MERGED.replace("three", "3"));
        let _watch = watch(p, MERGE);
        let expected = MERGED.replace("ONE", "1").replace("three", "3");
        wait_for("the merge", || both(p, "e/note.md") == [&*expected; 2]);
    });
}

#[test]
fn what_is_not_merged_says_why() {
    let many = "line\n".repeat(20_001);
    let rows = [
        ("a.md", REMOTE.replace("one", "uno"), &[][..], "overlap"),
        ("a.md", REMOTE.replace("four", "\0"), &[], "not text"),
        ("a.md", format!("{REMOTE}{many}"), &[], "20,000 lines"),
        ("a.md", format!("{REMOTE}{}", "x".repeat(MIB)), &[], "1 MiB"),
        ("a.md", REMOTE.into(), &["--direction", "pull"], "both sides"),
        (".gitignore", REMOTE.into(), &["--merge-text", "*"], "ignore files"),
        (".git/a.md", REMOTE.into(), &[], "conflict"),
        ("d/a.md", REMOTE.into(), &["--atomic", "d"], "conflict"),
    ];
    for (name, remote, flags, why) in rows {
        let mut p = Pair::new(false);
        diverge(&mut p, name);
        p.b.write(name, &remote);
        p.sync(&with(flags)).gives(1).says(why);
        assert!(both(&p, name) == [LOCAL, &remote], "{why}");
        p.converge(&with(&[flags, &["--conflict", "remote"]].concat()));
    }
}

#[test]
fn a_base_is_kept_just_as_long_as_it_is_needed() {
    let mut p = Pair::new(false);
    ["note.md", "other.txt"].iter().for_each(|name| p.a.write(name, name.repeat(1000)));
    p.sync(&with(&["-d"]));
    assert!(kept(&p).is_empty());
    p.converge(MERGE);
    let first = kept(&p);
    let stat = p.home.at(&first[0]).metadata().unwrap();
    assert!(first.len() == 1 && stat.len() < 200 && stat.mode() & 0o077 == 0);
    for flags in [&[][..], &with(&["--only", "other.txt"]), &["--merge-text", "*.rs"]] {
        p.converge(flags);
        assert_eq!(kept(&p), first);
    }
    p.b.write("note.md", BASE);
    p.converge(MERGE);
    assert!(kept(&p).len() == 1 && kept(&p) != first);
    p.home.write(&kept(&p)[0], "damaged");
    p.a.write("note.md", LOCAL);
    p.b.write("note.md", REMOTE);
    p.sync(MERGE).gives(1).says("no copy is kept");
    [&p.a, &p.b].iter().for_each(|side| side.remove("note.md"));
    p.converge(&[]);
    assert!(kept(&p).is_empty());
}

#[test]
fn a_tool_gets_three_versions_and_only_a_good_result_is_used() {
    both_ways(|p| {
        let name = "it's $(a).md";
        diverge(p, name);
        let tools = [
            ("echo x > \"$TLVSYNC_MERGE_RESULT\"; exit 1", "failed"),
            ("true", "no result"),
            (": > \"$TLVSYNC_MERGE_RESULT\"", "empty"),
            ("echo '<<<<<<< ours' > \"$TLVSYNC_MERGE_RESULT\"", "markers"),
        ];
        for (tool, why) in tools {
            p.sync(&with(&["--merge-tool", tool])).gives(1).says(why);
            assert_eq!(both(p, name), [LOCAL, REMOTE]);
        }
        let tool = r#"echo noise; cat "$TLVSYNC_MERGE_BASE" "$TLVSYNC_MERGE_LOCAL" "$TLVSYNC_MERGE_REMOTE" > "$TLVSYNC_MERGE_RESULT""#;
        assert_eq!(
            p.converge(&["--json", "--merge-tool", tool, "--before", "true"]).ops(),
            format!("merged {name}")
        );
        assert_eq!(p.a.read(name), [BASE, LOCAL, REMOTE].concat());
        assert_eq!(kept(p).len(), 1);
    });
}

#[test]
fn a_save_during_a_merge_wins() {
    for (is_tcp, is_local) in [(false, true), (true, false)] {
        let mut p = Pair::new(is_tcp);
        diverge(&mut p, "note.md");
        let saved = if is_local { &p.a } else { &p.b }.path("note.md");
        let tool = format!("printf saved >> '{saved}'; echo merged > \"$TLVSYNC_MERGE_RESULT\"");
        p.sync(&with(&["--merge-tool", &tool, "--conflict", "newer"])).gives(1).says("saved again");
        let expected = if is_local {
            [format!("{LOCAL}saved"), REMOTE.into()]
        } else {
            [LOCAL.into(), format!("{REMOTE}saved")]
        };
        assert_eq!(both(&p, "note.md"), expected);
    }
}

#[test]
fn a_run_that_ends_during_the_tool_changes_nothing_and_leaves_no_files() {
    for signal in [Signal::TERM, Signal::KILL] {
        let mut p = Pair::new(false);
        diverge(&mut p, "note.md");
        let tool = "touch began; while [ -e began ]; do sleep 0.05; done";
        let running = p.start(&with(&["--merge-tool", tool]));
        wait_for("the tool", || p.top.has("began"));
        running.signal(signal);
        running.finish();
        p.top.remove("began");
        p.sync(&[]).gives(1);
        assert!(both(&p, "note.md") == [LOCAL, REMOTE] && kept(&p).len() == 1);
    }
}

#[test]
fn a_merge_that_reached_only_one_side_is_finished_by_a_plain_run() {
    let mut p = Pair::new(false);
    diverge(&mut p, "note.md");
    let open = std::fs::File::options().append(true).open(p.b.at("note.md")).unwrap();
    p.sync(MERGE).gives(2).says("open for writing");
    drop(open);
    p.converge(&[]);
    assert_eq!(p.b.read("note.md"), MERGED);
}

#[test]
fn the_prompt_offers_a_clean_merge_and_an_editor() {
    both_ways(|p| {
        diverge(p, "clean.md");
        p.a.write("new", "same\nours\n");
        p.b.write("new", "same\ntheirs\n");
        // The first visit leaves markers, and the second goes on from there.
        p.top.write(
            "editor",
            r#"if grep -q '^<' "$1"; then sed -i '/^[<=]/d' "$1"; else sed -i '/^>/d' "$1"; fi"#,
        );
        p.top.write("typed", "m\nm\ne\ne\n");
        let mut command = p.client(&["--conflict", "ask"]);
        command
            .env("VISUAL", "sh editor")
            .env("EDITOR", "false")
            .stdin(std::fs::File::open(p.top.at("typed")).unwrap());
        let said = p.spawn(&mut command).finish().gives(0).says("has conflict markers").says("2 merged").said;
        assert_eq!(said.matches("[m]erge").count(), 1);
        assert_eq!([both(p, "clean.md"), both(p, "new")], [[MERGED; 2], ["same\nours\ntheirs\n"; 2]]);
    });
}

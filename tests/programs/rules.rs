//! What travels: ignore rules, limits on a run, and directions.

use crate::harness::*;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;

#[test]
fn the_rules_of_both_roots_hold_from_the_first_run() {
    both_ways(|p| {
        p.a.write(
            ".syncignore",
            "\u{feff}*.log\r\n# note\r\ncafé/ \r\n"
                .encode_utf16()
                .flat_map(u16::to_le_bytes)
                .collect::<Vec<_>>(),
        );
        p.b.write(".syncignore", "*.tmp\n!y.log\n");
        [&p.a, &p.b].iter().zip(["x", "y"]).for_each(|(tree, own)| {
            ["log", "tmp"].iter().for_each(|end| tree.write(format!("{own}.{end}"), ""))
        });
        p.b.write("café/f", "x");
        assert_eq!(p.sync(&["--json"]).gives(1).ops(), "conflict .syncignore");
    });
}

#[test]
fn a_rule_never_deletes() {
    both_ways(|p| {
        p.seed(&["build/out", "d/f", "m/g"]);
        ["d/keep.log", "m/keep.log"].iter().for_each(|name| p.b.write(name, "private"));
        ["build", "d"].iter().for_each(|name| p.a.remove(name));
        p.a.rename("m", "moved");
        p.sync(&["--ignore", "build/", "--ignore", "*.log"]).gives(0).says("holds files that are ignored");
        assert_eq!(p.b.names(), "build build/out d d/keep.log m m/keep.log moved moved/g");
        p.sync(&["--ignore", "*.log"]).gives(0);
        assert_eq!(p.a.names(), "build build/out moved moved/g");
    });
}

#[test]
fn a_bad_rule_on_either_side_stops_the_run() {
    both_ways(|p| {
        p.a.write("secret", "x");
        for tree in [p.a.clone(), p.b.clone()] {
            tree.write(".syncignore", "fine\nsecre[t\n");
            p.sync(&[]).gives(3).says(".syncignore:2: bad pattern").says("never closed");
            tree.write(".syncignore", b"caf\xe9\n");
            p.sync(&[]).gives(3).says(".syncignore:1:").says("save the file as UTF-8");
            tree.remove(".syncignore");
        }
        assert_eq!(p.b.names(), "");
    });
}

#[test]
fn patterns_mean_what_they_mean_to_git() {
    let patterns = "*.o !keep.o /top a/ a/b **/c a/** a/**/f ?.txt [a-b] [!a]* [[:upper:]]* \\#x \\!x {a,b} b/*/f * !*/ !f !a/b/ **/b/** a**";
    let patterns: Vec<_> = patterns.split(' ').collect();
    let files =
        "top x.o keep.o 1.txt Up #x !x {a,b} a/top a/x.o a/keep.o a/f a/b/f a/b/c/f b/f b/a/f b/c c/f ab/f";
    for seed in 0..24 {
        let (mut p, mut random) = (Pair::new(seed % 2 == 1), fastrand::Rng::with_seed(seed));
        if !tool(&[&"git", &"init", &"-q", &p.a]) {
            return skip("there is no git here");
        }
        let mut pick =
            || (0..4).map(|_| format!("{}\n", patterns[random.usize(..patterns.len())])).collect::<String>();
        files.split(' ').for_each(|name| p.a.write(name, name));
        let (top, nested) = (pick(), if seed % 3 == 0 { String::new() } else { pick() });
        [(".gitignore", &top), ("a/.gitignore", &nested)]
            .iter()
            .for_each(|(name, text)| p.a.write(name, text));
        let ignored = p
            .spawn(p.command("git").args(["-C", "a", "check-ignore", "--"]).args(files.split(' ')))
            .finish()
            .out;
        p.a.remove(".git");
        if nested.is_empty() {
            p.a.rename(".gitignore", ".syncignore");
        }
        p.sync(&["--gitignore"]).gives(0);
        for name in files.split(' ') {
            assert_eq!(
                p.b.has(name),
                !ignored.lines().any(|line| line == name),
                "{name} under {top:?} and {nested:?}"
            );
        }
    }
}

#[test]
fn odd_lines_of_a_gitignore_mean_what_they_mean_to_git() {
    let texts: [&[u8]; 7] = [
        b"Icon[\r]\n",
        b"Icon\r\r\n",
        b"Icon\r\none\r",
        b"one\rtwo\r",
        b"./auto/*\n[abc\ntwo\\\n[[:nope:]]\none\n",
        b"# caf\xe9\ncaf\xe9\n\xef\xe0*\n",
        b"one\0two\n",
    ];
    let names: [&[u8]; 9] =
        [b"Icon", b"Icon\r", b"one", b"two", b"auto/f", b"[abc", b"caf\xe9", b"cafe", b"\xef\xe0\xef"];
    for text in texts {
        both_ways(|p| {
            if !tool(&[&"git", &"init", &"-q", &p.b]) {
                return skip("there is no git here");
            }
            p.b.write(".gitignore", text);
            let names = names.map(OsStr::from_bytes);
            let ignored = names.map(|name| tool(&[&"git", &"-C", &p.b, &"check-ignore", &name]));
            p.b.remove(".git");
            names.iter().for_each(|name| p.a.write(name, "x"));
            p.sync(&["--gitignore"]).gives(0);
            assert_eq!(names.map(|name| !p.b.at(name).exists()), ignored, "{}", text.escape_ascii());
        });
    }
}

#[test]
fn patterns_spare_the_inside_of_a_repository() {
    both_ways(|p| {
        p.a.write(".gitignore", "*.idx\n");
        ["x.idx", ".git/x.idx", ".git/logs/f", ".git/hooks/f"].iter().for_each(|name| p.a.write(name, "x"));
        p.sync(&["--gitignore", "--ignore", "logs", "--ignore", "**/.git/hooks"]).gives(0);
        assert_eq!(p.b.names(), ".git .git/logs .git/logs/f .git/x.idx .gitignore");
    });
}

#[test]
fn a_full_syncignore_still_fits_once_it_is_on_both_sides() {
    both_ways(|p| {
        let lines = |first: u32| (first..first + 50_000).map(|n| format!("x{n}\n")).collect::<String>();
        p.a.write(".syncignore", lines(0));
        (0..2).for_each(|_| _ = p.converge(&[]));
        p.a.write(".syncignore", lines(3));
        p.converge(&["--ignore", "more"]);
        p.a.write(".syncignore", lines(3) + "more\n");
        p.sync(&[]).gives(3).says("more than 50000 patterns");
    });
}

#[test]
fn a_gitignore_that_only_one_side_has_holds_for_both() {
    both_ways(|p| {
        p.seed(&["d/out"]);
        p.b.write("d/.gitignore", "out\nsecret\n");
        p.b.remove("d/out");
        p.a.write("d/secret", "x");
        (0..2).for_each(|_| _ = p.sync(&["--gitignore"]).gives(0));
        assert_eq!([p.a.names(), p.b.names()], ["d d/.gitignore d/out d/secret", "d d/.gitignore"]);
    });
}

#[test]
fn only_and_max_size_leave_the_rest_and_forget_nothing() {
    both_ways(|p| {
        p.seed(&["d/in/f", "d/out", "gone", "grows"]);
        ["d/in/f", "d/out"].iter().for_each(|name| p.a.write(name, "new"));
        p.a.write("grows", noise(1, 5000));
        p.b.remove("gone");
        assert_eq!(p.sync(&["--json", "--only", "d/in/"]).gives(0).ops(), "export d/in/f");
        assert_eq!(
            p.sync(&["--json", "--max-size", "4K"]).gives(0).ops(),
            "export d/out, delete-local gone, skip grows"
        );
        assert_eq!(p.converge(&["--json"]).ops(), "export grows");
    });
}

#[test]
fn one_way_holds_the_receivers_changes_and_a_mirror_reverts_them_into_history() {
    both_ways(|p| {
        p.seed(&["ours", "theirs"]);
        p.a.write("ours", "new");
        ["theirs", "extra"].iter().for_each(|name| p.b.write(name, "their work"));
        let before = p.a.snapshot();
        assert_eq!(
            p.sync(&["--json", "--direction", "push"]).gives(0).ops(),
            "export ours, held extra, held theirs"
        );
        p.converge(&["--direction", "push", "--mirror"]);
        assert_eq!(p.a.snapshot(), before);
        p.converge(&["--undo"]);
        assert_eq!([p.b.read("theirs"), p.b.read("extra")], ["their work"; 2]);
    });
}

#[test]
fn an_atomic_folder_is_never_a_mixture() {
    both_ways(|p| {
        p.seed(&["app/.git/one", "app/.git/two"]);
        p.a.write("app/.git/one", "ours");
        p.b.write("app/.git/two", "theirs");
        assert_eq!(p.sync(&["--json", "--atomic", ".git"]).gives(1).ops(), "conflict app/.git");
        p.converge(&["--atomic", ".git", "--conflict", "remote"]);
        assert_eq!([p.a.read("app/.git/one"), p.a.read("app/.git/two")], ["old", "theirs"]);
    });
}

#[test]
fn a_folder_can_be_deleted_under_rules_that_list_what_travels() {
    both_ways(|p| {
        p.a.write(".syncignore", "*\n!*/\n!*.txt\n");
        p.a.write("d/f.txt", "x");
        p.sync(&[]).gives(0);
        p.a.remove("d");
        p.sync(&[]).gives(0);
        assert_eq!(p.b.names(), "");
    });
}

#[test]
fn a_nested_negation_holds_while_an_outer_gitignore_differs() {
    both_ways(|p| {
        p.a.write(".gitignore", "*.log\n");
        p.a.write("s/.gitignore", "!*.log\n");
        ["s/kept.log", "s/gone.log"].iter().for_each(|name| p.a.write(name, "old"));
        p.converge(&["--gitignore"]);
        p.a.write(".gitignore", "*.log\n*.tmp\n");
        p.a.write("s/kept.log", "edited");
        p.a.remove("s/gone.log");
        p.converge(&["--gitignore"]);
    });
}

#[test]
fn a_gitignore_that_does_not_travel_itself_still_holds_for_both() {
    for (place, flags) in
        [("d/.gitignore", &["--gitignore"][..]), (".gitignore", &["--gitignore", "--only", "d"])]
    {
        both_ways(|p| {
            p.seed(&["d/f"]);
            p.a.write(place, "f\nnew\n.gitignore\n");
            p.a.remove("d/f");
            p.b.write("d/new", "x");
            (0..2).for_each(|_| _ = p.sync(flags).gives(0));
            assert!(p.b.has("d/f") && !p.a.has("d/new"));
        });
    }
}

#[test]
fn an_atomic_folder_that_is_only_partly_in_the_run_is_left_whole() {
    both_ways(|p| {
        p.seed(&["app/db", "app/index"]);
        p.a.write("app/db", "ours");
        p.b.write("app/index", noise(1, 5000));
        for limit in ["--only=app/db", "--max-size=4K"] {
            p.sync(&["--atomic", "app", limit]).says("none of it is changed");
            assert_eq!(p.b.read("app/db"), "old");
        }
    });
}

#[test]
fn a_mistyped_source_or_path_does_not_pass_unnoticed() {
    let p = Pair::new(false);
    p.b.write("f", "precious");
    p.run(CLIENT, &["--direction", "push", "--mirror", "typo", "b"]).gives(3).says("would delete 1");
    p.run(CLIENT, &["--only", "typo", "a", "b"]).says("neither side has");
    p.run(CLIENT, &["--only", "f", "--merge", "a", "b"]).gives(3);
    assert_eq!(p.b.read("f"), "precious");
}

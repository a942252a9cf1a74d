//! Renames that meet a change on the other side.

use crate::harness::*;

/// Runs `test` with each side as the one that renames, on a synced `draft` folder.
fn either_side(test: impl Fn(&mut Pair, &Tree, &Tree)) {
    for is_swapped in [false, true] {
        let mut p = Pair::new(is_swapped);
        ["draft/1", "draft/2", "draft/inner/3", "single"].iter().for_each(|name| p.a.write(name, name));
        p.converge(&[]);
        let (mover, other) = if is_swapped { (p.b.clone(), p.a.clone()) } else { (p.a.clone(), p.b.clone()) };
        test(&mut p, &mover, &other);
    }
}

#[test]
fn edits_and_new_files_follow_and_an_undo_gives_each_side_what_it_had() {
    either_side(|p, mover, other| {
        mover.rename("draft", "final");
        mover.rename("single", "final/single");
        ["draft/1", "draft/inner/new", "single"]
            .iter()
            .for_each(|name| other.write(name, format!("{name}, later")));
        other.chmod("draft/2", 0o600);
        let before = [p.a.snapshot(), p.b.snapshot()];
        let planned = p.sync(&["-d", "--json"]).gives(0).ops();
        p.sync(&["--confirm"]).gives(3).says("draft/ -> final/");
        assert_eq!([p.a.snapshot(), p.b.snapshot()], before);
        assert_eq!(p.converge(&["--json"]).ops(), planned);
        assert_eq!(
            mover.names(),
            "final final/1 final/2 final/inner final/inner/3 final/inner/new final/single"
        );
        assert_eq!([mover.read("final/1"), mover.read("final/single")], ["draft/1, later", "single, later"]);
        p.converge(&[]).says("nothing changed");

        p.converge(&["--undo"]);
        assert_eq!(
            [other.read("draft/1"), other.read("draft/inner/new")],
            ["draft/1, later", "draft/inner/new, later"]
        );
        assert_eq!([mover.read("final/1"), mover.read("final/single")], ["draft/1", "single"]);
        assert_eq!(mover.stat("draft/2").permissions(), mover.stat("draft/1").permissions());
        p.converge(&[]).says("nothing changed");
    });
}

#[test]
fn two_renames_stay_one_conflict_until_it_is_settled() {
    either_side(|p, one, other| {
        one.rename("draft", "final");
        other.rename("draft", "old");
        let before = [p.a.snapshot(), p.b.snapshot()];
        for flags in [&[][..], &["--only", "final"], &[]] {
            let ran = p.sync(&[&["--json"], flags].concat()).gives(1).says("renamed to ");
            let (line, own) =
                (&ran.json()[0], if p.a.has("final") { ["final", "old"] } else { ["old", "final"] });
            assert_eq!(ran.ops(), "conflict draft");
            assert_eq!([&line["local_path"], &line["remote_path"]], own);
            assert_eq!([p.a.snapshot(), p.b.snapshot()], before);
            p.sync(&["--only", "single"]).gives(0);
        }
        let (winner, loser) = if p.a.has("final") { ("final", "old") } else { ("old", "final") };
        p.b.write(format!("{loser}/1"), "later");
        p.converge(&["--conflict", "local", "--only", "draft"]);
        assert!(p.a.read(format!("{winner}/1")) == "later" && !p.a.has(loser));
    });
}

#[test]
fn two_renames_are_also_settled_by_keeping_both_or_by_taking_one_back() {
    either_side(|p, one, other| {
        one.rename("single", "this");
        other.rename("single", "that");
        p.sync(&[]).gives(1).says("this").says("that");
        one.rename("this", "single");
        p.converge(&[]);
        assert!(one.has("that") && !one.has("single"));
        one.rename("that", "left");
        other.rename("that", "right");
        p.converge(&["--conflict", "keep-both"]).says("each side gets both");
        assert!(one.has("left") && one.has("right"));
    });
}

#[test]
fn ignored_files_stay_behind_and_nothing_follows_to_where_it_is_ignored() {
    either_side(|p, mover, other| {
        mover.rename("draft", "final");
        other.write("draft/1", "later");
        other.write("draft/secret", "x");
        p.sync(&["--ignore", "/draft/secret"]).gives(0).says("remains");
        assert!(mover.read("final/1") == "later" && other.has("draft/secret") && !other.has("final/secret"));
    });
    either_side(|p, mover, other| {
        mover.rename("draft", "final");
        mover.write("final/.gitignore", "*.log\n");
        other.write("draft/new.log", "x");
        p.sync(&["--gitignore"]).gives(1);
        assert!(other.has("draft/new.log") && !other.has("final/new.log"));
    });
}

#[test]
fn one_way_runs_change_only_their_receiver() {
    either_side(|p, mover, other| {
        let toward_other = if mover.0 == p.a.0 { "push" } else { "pull" };
        mover.rename("single", "moved");
        other.write("single", "later");
        p.sync(&["--direction", toward_other]).gives(0).says("held");
        assert_eq!([mover.read("moved"), other.read("moved")], ["single", "later"]);
        p.converge(&[]);
        mover.rename("moved", "again");
        other.write("moved", "reverted");
        p.converge(&["--direction", toward_other, "--mirror"]);
        assert_eq!(other.read("again"), "later");
    });
}

#[test]
fn no_work_follows_into_a_trash() {
    either_side(|p, mover, other| {
        mover.folder(".Trash-1000/files");
        mover.rename("draft", ".Trash-1000/files/draft");
        mover.rename("single", ".Trash-1000/files/single");
        ["draft/new", "single"].iter().for_each(|name| other.write(name, "later"));
        p.sync(&[]).gives(1);
        assert_eq!([other.read("draft/new"), other.read("single")], ["later"; 2]);
    });
}

#[test]
fn a_read_only_client_follows_and_settles_only_on_its_own_side() {
    let mut p = Pair::new(true);
    ["d/1", "single", "both"].iter().for_each(|name| p.b.write(name, name));
    let token = p.run(SERVER, &["--invite", "laptop", "--read-only", "b"]).gives(0).out;
    p.converge(&["--pair", token.trim()]);
    p.b.rename("d", "e");
    p.a.write("d/1", "later");
    p.a.rename("single", "this");
    p.b.rename("single", "that");
    p.a.write("both", "one edit");
    p.b.write("both", "another edit");
    p.sync(&[]).says("changed on both sides");
    p.sync(&["--conflict", "local"]).says("renamed to this");
    p.sync(&["--conflict", "remote", "--direction", "pull"]).gives(0);
    assert_eq!([p.a.names(), p.a.read("e/1")], ["both e e/1 that", "later"]);
}

#[test]
fn an_old_name_stays_while_the_new_one_is_a_conflict() {
    both_ways(|p| {
        ["draft", "left", "right"].iter().for_each(|name| p.a.write(name, name));
        p.converge(&[]);
        [("draft", "final"), ("left", "x"), ("right", "left"), ("x", "right")]
            .iter()
            .for_each(|(from, to)| p.a.rename(from, to));
        p.b.write("final", "theirs");
        p.b.write("right", "edited");
        p.sync(&[]).gives(1).says("draft may have moved to final, which is a conflict");
        assert_eq!(["draft", "left"].map(|name| p.b.read(name)), ["draft", "left"]);
        p.converge(&["--conflict", "local"]);
        assert_eq!(p.b.names(), "final left right");
    });
}

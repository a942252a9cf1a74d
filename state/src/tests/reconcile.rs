use super::*;

/// The plan as text: `>` changes the remote side, `<` the local one.
fn outline(plan: &Plan) -> String {
    let arrow = |side| if side == Side::Remote { '>' } else { '<' };
    let asides = plan.asides.iter().map(|aside| format!("{}aside {}", arrow(aside.side), aside.to));
    let actions = plan.actions.iter().map(|action| {
        let verb = match action.effect {
            Effect::Write { .. } => "write",
            Effect::Delete { .. } => "delete",
            Effect::Adjust { .. } if action.is_silent() => "remember",
            Effect::Adjust { .. } => "adjust",
        };
        format!("{}{verb} {}", arrow(action.side()), action.path())
    });
    let conflicts = plan.conflicts.iter().map(|conflict| format!("conflict {}", conflict.path));
    let troubles = plan.troubles.iter().map(|(_, path, trouble)| format!("{trouble:?} {path}"));
    asides.chain(actions).chain(conflicts).chain(troubles).collect::<Vec<_>>().join(", ")
}

fn check(policy: Policy, direction: Direction, rows: &[[&str; 4]]) {
    for [base, local, remote, expected] in rows {
        let plan = plan(&tree(base), &Sides([tree(local), tree(remote)]), policy, direction);
        assert_eq!(outline(&plan), *expected, "base `{base}`, local `{local}`, remote `{remote}`");
    }
}

#[test]
#[rustfmt::skip]
fn the_decision_table() {
    check(Policy::Skip, Direction::Both, &[
        // One side changed or deleted.
        ["", "f=a", "", ">write f"],
        ["", "", "d/e/f=a", "<write d"],
        ["f=a", "f=b", "f=a", ">write f"],
        ["f=a@9", "f=a@9", "f=b@2", "<write f"],
        ["f=a", "", "f=a", ">delete f"],
        ["d/f=a", "d/f=a", "", "<delete d"],
        ["l>a", "l>b", "l>a", ">write l"],
        ["f=a", "f/g=a", "f=a", ">write f"],
        ["f/g=a", "f/g=a", "f>a", "<write f"],
        // Both changed to the same.
        ["f=a", "f=b", "f=b", ""],
        ["f=a", "", "", ""],
        ["", "d/f=a l>x", "d/f=a l>x", ""],
        // Content, mode and time are apart.
        ["f=a", "f=b", "f=a:755", "<adjust f, >write f"],
        ["f=a", "f=b@2", "f=a@9", ">write f"],
        ["f=a", "f=a@9", "f=a", ">adjust f"],
        ["f=a@5", "f=a@2", "f=a@5", ">adjust f"],
        ["", "f=a@2", "f=a@9", "<adjust f"],
        ["f=a", "", "f=a:755@9", ">delete f"],
        ["d/", "d/:700", "d/", ">adjust d"],
        ["d/", "d/:700 d/f=a", "d/:750", ">write d/f, conflict d"],
        ["f=a", "f=a:600", "f=a:755", "conflict f"],
        // Conflicts block nothing else.
        ["f=a", "f=b g=c", "f=c", ">write g, conflict f"],
        ["", "f=a", "f=b", "conflict f"],
        ["", "f=a", "f/", "conflict f"],
        ["l>a", "l>b", "l>c", "conflict l"],
        ["f=a", "", "f=b", "conflict f"],
        ["d/f=a", "", "d/f=a d/g=b", "conflict d"],
        ["d/f=a", "", "d/f=a d/empty/", "conflict d"],
        ["d/f=a", "d=x", "d/f=b", "conflict d"],
        // What an interrupted run leaves is no conflict.
        ["d/f=a d/g=b", "", "d/g=b", ">delete d"],
        ["d/f=a d/g=b", "d=x", "d/g=b", ">write d"],
        ["f=a", "f/g=b", "", ">write f"],
        // Skipped is never deleted.
        ["d/f=a", "d!denied g=b", "d/f=a", ">write g, Unreadable(\"denied\") d"],
        ["d/f=a", "d!denied", "", "Unreadable(\"denied\") d"],
        ["f=a", "", "f!ignored", ""],
        ["", "d/f=a d/x!ignored", "", ">write d"],
        ["d/f=a", "", "d/f=a d/x!ignored", ">delete d/f, Remains d"],
        ["d/f=a", "d=x", "d/f=a d/x!ignored", ">delete d/f, conflict d, Remains d"],
        // A lossy side has no opinion.
        ["f=a:600@5", "f=a:600@5", "f=a:none@4~", ">remember f"],
        ["", "f=a:600@5", "f=a:none@6~", ">remember f"],
        ["f=a:600", "f=a:600", "f=b:none@8~", "<write f, >remember f"],
        // Atomic folders.
        ["atom/f=a atom/g=a", "atom/f=b atom/g=a", "atom/f=a atom/g=b", "conflict atom"],
        ["atom/f=a atom/g=a", "atom/f=b atom/g=b", "atom/f=b atom/g=a", ">write atom/g"],
    ]);
}

#[test]
#[rustfmt::skip]
fn each_policy_settles_a_conflict() {
    check(Policy::Prefer(Side::Local), Direction::Both, &[
        ["f=a", "f=b", "f=c", ">write f"],
        ["f=a", "", "f=c", ">delete f"],
        ["f=a", "f=a:600", "f=a:755", ">adjust f"],
        ["atom/f=a", "atom/f=b", "atom/f=a atom/g=b", ">write atom/f, >delete atom/g"],
    ]);
    check(Policy::Newer, Direction::Both, &[
        ["f=a", "f=b@2", "f=c@3", "<write f"],
        ["f=a@9", "", "f=c@3", "<write f"],
        ["d/f=a", "", "d/f=a d/new=b", ">delete d/f, <write d"],
        ["", "f>link", "f=a", "<aside f.conflict-T, >write f.conflict-T, <write f"],
    ]);
    check(Policy::KeepBoth, Direction::Both, &[
        ["f.txt=a", "f.txt=b@3", "f.txt=c@2", ">aside f.conflict-T.txt, <write f.conflict-T.txt, >write f.txt"],
        ["f.conflict-T=x", "f=b@2 f.conflict-T=x", "f=c@3 f.conflict-T=x", "<aside f.conflict-T-2, >write f.conflict-T-2, <write f"],
        ["f=a", "f=b", "", ">write f"],
    ]);
}

#[test]
#[rustfmt::skip]
fn one_way_holds_changes_and_a_mirror_reverts_them() {
    check(Policy::Prefer(Side::Remote), Direction::Toward(Side::Remote), &[
        ["f=a g=a", "f=b g=a", "f=a g=b", ">write f, Held g"],
        ["f=a", "f=b", "f=c", "conflict f"],
    ]);
    check(Policy::Skip, Direction::Mirror(Side::Remote), &[
        ["f=a g=a h=a", "f=b g=a h=a", "f=c h=a:600 new=x junk!ignored", ">write f, >write g, >adjust h, >delete new"],
    ]);
}

#[test]
#[rustfmt::skip]
fn a_database_and_its_logs_are_one() {
    check(Policy::Skip, Direction::Both, &[
        ["db=#a", "db=#b db-wal=x", "db=#a", ">write db, >write db-wal"],
        ["db=#a db-wal=x", "db=#a db-wal=x", "db=#b", "<write db, <delete db-wal"],
        ["db=#a", "db=#b", "db=#a db-wal=x", "conflict db"],
        ["db=#a", "db=#b", "db=#a db-journal=x", "conflict db"],
        ["db=#a", "", "db=#a db-wal=x", "conflict db"],
        // What an interrupted run leaves is finished.
        ["db=#a", "db=#b db-wal=x", "db=#b", ">write db-wal"],
        // The name alone makes no database.
        ["f=a", "f=b", "f=a f-journal=x", ">write f, <write f-journal"],
        ["db=#a", "db=#b db-wal!denied", "db=#a", "Incomplete db, Unreadable(\"denied\") db-wal"],
    ]);
    check(Policy::Prefer(Side::Local), Direction::Both, &[
        ["db=#a", "db=#b", "db=#a db-wal=x", ">write db, >delete db-wal"],
    ]);
    check(Policy::Newer, Direction::Both, &[
        ["db=#a", "db=#b@2", "db=#a db-wal=x@3", "<write db, <write db-wal"],
    ]);
    check(Policy::KeepBoth, Direction::Both, &[
        ["db=#a", "db=#b@3", "db=#a db-wal=x@2",
            ">aside db.conflict-T, >aside db.conflict-T-wal, <write db.conflict-T, <write db.conflict-T-wal, >write db"],
        ["d/db=#a d/f=a", "", "d/db=#a d/db-wal=x d/f=a", ">delete d/f, <write d"],
    ]);
}

#[test]
#[rustfmt::skip]
fn a_repository_is_never_merged() {
    check(Policy::Skip, Direction::Both, &[
        [".git/objects/1=a", ".git/objects/pack=b", ".git/objects/1=a .git/objects/2=c", "conflict .git"],
        ["r/HEAD=a r/objects/ r/refs/", "r/HEAD=b r/objects/ r/refs/", "r/HEAD=a r/objects/1=a r/refs/", "conflict r"],
        // Looking is no work, but a branch may have any name.
        [".git/index=a", ".git/index=b", ".git/index=c .git/refs/x=a", "<write .git/index, <write .git/refs"],
        [".git/refs/index=a", ".git/refs/index=b", ".git/refs/index=a .git/x=a", "conflict .git"],
    ]);
    check(Policy::KeepBoth, Direction::Both, &[
        [".git/HEAD=a", "", ".git/HEAD=a .git/x=b", "<write .git"],
    ]);
}

#[test]
#[rustfmt::skip]
fn an_atomic_folder_travels_whole_or_not_at_all() {
    let incomplete = "Incomplete atom, Unreadable(\"denied\") atom/g";
    for direction in [Direction::Both, Direction::Mirror(Side::Remote)] {
        check(Policy::Skip, direction, &[
            ["", "atom/f=a atom/g!denied", "", incomplete],
            ["atom/f=a atom/g=a", "atom/f=b atom/g!denied", "atom/f=a atom/g=a", incomplete],
            ["atom/f=a atom/g=a", "", "atom/f=a atom/g!denied", incomplete],
            ["atom/f=a", "atom/f=b atom/g!ignored", "atom/f=a", ">write atom/f"],
        ]);
        let plan = plan(&tree("atom/f=a"), &Sides([tree("atom/f=b"), tree("atom/f=a")]), Policy::Skip, direction);
        assert_eq!(plan.atomic, [path("atom")]);
    }
    check(Policy::Skip, Direction::Both, &[["", "atom/f=a", "atom/g=a", "conflict atom"]]);
}

#[test]
#[rustfmt::skip]
fn newer_picks_no_winner_between_times_that_it_cannot_tell_apart() {
    let both = "<aside f.conflict-T, >write f.conflict-T, <write f";
    check(Policy::Newer, Direction::Both, &[["f=a", "f=b@5", "f=cc@5", both], ["f=a", "f=b@5", "f=c@6~", both]]);
}

#[test]
fn a_conflict_name_fits_and_stays_text() {
    let name = format!("{}.txt", "é".repeat(125));
    let trees = Sides(["a", "b"].map(|content| tree(&format!("{name}={content}"))));
    let to = plan(&Node::empty(), &trees, Policy::KeepBoth, Direction::Both).asides[0].to.clone();
    assert!(
        to.bytes().len() <= 255 && std::str::from_utf8(to.bytes()).unwrap().ends_with("é.conflict-T.txt")
    );
}

#[test]
fn content_that_is_there_is_moved_or_copied() {
    let rows = [
        ("d/e/f=a d/g=b", "n/e/f=a n/g=b", "move d n"),
        ("d/e/f=a d/g=b", "n/e/f=a n/g=c", "make n, move d/e n/e, remove d, send n/g"),
        ("f=a g=b", "f=b g=a", "copy g f, copy f g"),
        ("f=a g=b", "g=a h=b", "copy g h, move f g"),
        ("f=a", "f/f=a", "make f, copy f f/f"),
        ("d/f=a", "d=a", "remove d, send d"),
        (
            ".git/refs/x=a",
            ".git/ORIG_HEAD=a .git/refs/",
            "copy .git/refs/x .git/ORIG_HEAD, remove .git/refs/x",
        ),
        ("d/.git/refs/x=a", "e/.git/refs/x=a", "move d e"),
    ];
    for (before, after, expected) in rows {
        let (base, trees) = (tree(before), Sides([tree(after), tree(before)]));
        let plan = plan(&base, &trees, Policy::Skip, Direction::Both);
        let describe = |step| match step {
            Step::Move { from, path, .. } => format!("move {from} {path}"),
            Step::Write { path, origin: Origin::Own(source), .. } => format!("copy {} {path}", source.path),
            Step::Write { path, entry, .. } => {
                format!("{} {path}", if entry.is_folder() { "make" } else { "send" })
            }
            other => format!("remove {}", other.path()),
        };
        let steps: Vec<_> =
            Reuse::find(&plan, Side::Remote, &base).steps(&plan, Side::Remote).map(describe).collect();
        assert_eq!(steps.join(", "), expected);
    }
}

#[test]
fn the_base_forgets_what_is_ignored_and_keeps_what_is_in_doubt() {
    let trees = Sides([tree("junk!ignored dark!denied open=b new=x"), tree("open=c new=x")]);
    let base = agree(&tree("junk=a dark/f=a open=a gone=a"), &trees);
    assert!(base.same(&tree("dark/f=a open=a new=x")));
}

#[test]
fn a_mode_given_for_want_of_one_yields_when_the_real_one_comes() {
    let base = agree(&tree(""), &Sides([tree("f=a:644"), tree("f=a:none")]));
    let plan = plan(&base, &Sides([tree("f=a:644"), tree("f=a:600")]), Policy::Skip, Direction::Both);
    assert_eq!(outline(&plan), "<adjust f");
}

#[test]
fn long_names_that_are_cut_to_the_same_get_conflict_names_of_their_own() {
    let side =
        |content| tree(&(0..200).map(|number| format!("{number:0250}={content} ")).collect::<String>());
    let plan = plan(&tree(""), &Sides([side("a"), side("bb")]), Policy::KeepBoth, Direction::Both);
    let names: std::collections::BTreeSet<_> = plan.asides.iter().map(|aside| &aside.to).collect();
    assert!(names.len() == 200 && names.iter().all(|name| name.bytes().len() == 255));
}

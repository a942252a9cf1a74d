//! Renames that meet a change.

use super::*;
use crate::renames::{Dispute, Renames, Shift, Surroundings};

/// Both sides can move, and a rule ignores `e/ignored`.
struct Plain;

impl Surroundings for Plain {
    fn can_move(&self, _: Side) -> bool {
        true
    }

    fn leaves_out(&self, path: &RelPath, _: bool) -> bool {
        path.bytes().starts_with(b"e/ignored")
    }

    fn begun(&self) -> &[Shift] {
        &[]
    }

    fn disputed(&self) -> &[Dispute] {
        &[]
    }
}

/// The trees after a run, what it did first, and the conflicts that it leaves.
pub(super) fn run(
    base: &Entry,
    trees: &Sides<Entry>,
    policy: Policy,
) -> (Sides<Entry>, Renames, Vec<String>) {
    let atomic = atomic();
    let settings = Settings {
        policy: &|_| policy,
        direction: Direction::Both,
        atomic: &atomic,
        repair: false,
        remote_renames: true,
        date: "T",
    };
    let (mut agreed, mut seen) = (base.clone(), trees.clone());
    let renames = Renames::follow(&mut agreed, &mut seen, &settings, &Plain);
    let followed = Sides(Side::BOTH.map(|side| take(&trees[side], renames.steps[side].iter().cloned())));
    let plan = reconcile(&agreed, &seen, &settings);
    let open =
        plan.conflicts.iter().chain(renames.disputes.iter().filter_map(|dispute| dispute.open.as_ref()));
    let open = open.map(|conflict| conflict.path.to_string()).collect();

    (carry_out(&plan, &followed), renames, open)
}

fn both_ways(base: &str, one: &str, other: &str, check: impl Fn(&Entry, &Sides<Entry>, String)) {
    for [local, remote] in [[one, other], [other, one]] {
        let story = format!("base `{base}`, local `{local}`, remote `{remote}`");
        check(&tree(base), &Sides([tree(local), tree(remote)]), story);
    }
}

fn names(tree: &Entry) -> Vec<RelPath> {
    walk(RelPath::default(), tree).map(|(path, _)| path).collect()
}

#[test]
#[rustfmt::skip]
fn changes_follow() {
    for [base, mover, other, expected] in [
        // A file.
        ["f=a", "g=a", "f=b", "g=b"],
        ["f=a", "g=a", "f=a:600", "g=a:600"],
        ["f=a", "g=a:600", "f=b", "g=b:600"],
        ["d/f=a e/", "d/ e/f=a", "d/f=b e/", "d/ e/f=b"],
        ["d/f=a d/g=b", "n/e/w=a", "d/f=c d/g=b", "n/e/w=c"],
        ["f=a twin=a", "g=a twin=a", "f=b twin=a", "g=b twin=a"],
        // A folder.
        ["d/1=a d/2=b", "e/1=a e/2=b", "d/1=c d/2=b", "e/1=c e/2=b"],
        ["d/1=a d/2=a d/3=", "e/1=a e/2=a e/3=", "d/1=a d/2=b d/3=c", "e/1=a e/2=b e/3=c"],
        ["d/1=a", "e/1=a", "d/1=a d/new=n d/s/t=u d/l>x d/empty/", "e/1=a e/new=n e/s/t=u e/l>x e/empty/"],
        ["d/1=a", "e/1=a", "d/:700 d/1=a d/new=n", "e/:700 e/1=a e/new=n"],
        ["d/1=a d/2=b", "e/1=a e/2=b", "d/1=a", "e/1=a"],
        ["d/1=a", "x/y/d/1=a", "d/1=a d/new=n", "x/y/d/1=a x/y/d/new=n"],
        // One that also changed inside.
        ["d/1=a d/2=b d/3=c", "e/1=a e/2=B e/4=x", "d/1=A d/2=b d/3=c d/5=y", "e/1=A e/2=B e/4=x e/5=y"],
        ["d/1=a d/s/2=b", "e/one=a e/t/2=b", "d/1=A d/s/2=B d/s/3=c d/4=x", "e/one=A e/t/2=B e/t/3=c e/4=x"],
        // Renames on both sides.
        ["d/1=a d/2=b", "e/1=a e/2=b", "d/one=a d/2=b", "e/one=a e/2=b"],
        ["d/1=a d/2=b", "e/1=A e/2=b", "d/one=a d/2=b", "e/one=A e/2=b"],
        ["d/1=a d/s/2=b", "e/1=a e/s/2=b e/s/3=c", "d/1=a d/t/2=b", "e/1=a e/t/2=b e/t/3=c"],
        ["d/1=a d/2=b", "e/1=a e/2=b", "out=a d/2=b", "out=a e/2=b"],
        ["f=a d/1=b", "d/f=a d/1=b", "f=A e/1=b", "e/f=A e/1=b"],
        ["f=a g=b", "f2=a g=B", "f=A g2=b", "f2=A g2=B"],
    ] {
        both_ways(base, mover, other, |base, trees, story| {
            let (after, _, open) = run(base, trees, Policy::Skip);
            assert!(open.is_empty(), "{story}: {open:?}");
            assert!(after.0.iter().all(|side| side.same(&tree(expected))), "{story}: {:?}", after.0.each_ref().map(names));
        });
    }
}

#[test]
#[rustfmt::skip]
fn nothing_is_guessed() {
    for [base, mover, other] in [
        // Nothing meets the rename.
        ["d/1=a f=b", "e/1=a g=b", "d/1=a f=b"],
        ["f=a", "g=a", ""],
        // Equal files, empty files, copies.
        ["1=a 2=a", "3=a 4=a", "1=b 2=a"],
        ["1=a 2=a", "3=a", "1=b 2=a"],
        ["f=", "g=", "f=b"],
        ["f=a", "g=a h=a", "f=b"],
        ["d/1=a", "e/1=a f/1=a", "d/1=a d/new=n"],
        // A name is in use.
        ["f=a", "g=a f=new", "f=b"],
        ["f=a", "g=a", "f=b g=c"],
        ["f=a g=c", "g=a", "f=b g=c"],
        ["f=a", "g=a", "f=b g!ignored"],
        ["d/1=a", "e/1=a", "d/1=a d/new=n e/own=o"],
        ["d/1=a", "e/1=a e/new=m", "d/1=b d/new=n"],
        // A folder was split or mostly deleted, or each went into the other.
        ["d/1=a d/2=b", "e/1=a f/2=b", "d/1=a d/2=b d/new=n"],
        ["d/1=a d/2=b d/3=c", "e/1=a", "d/1=a d/2=b d/3=c d/new=n"],
        ["a/1=a b/2=b", "b/a/1=a b/2=b", "a/1=a a/b/2=b"],
        // Units and rules.
        ["db=#1 db-wal=w", "new=#1 new-wal=w", "db=#1 db-wal=x"],
        ["d/db=#1 d/f=a", "e/db=#1 e/f=a", "d/db=#1 d/db-wal=x d/f=b"],
        ["atom/f=a", "atom/g=a", "atom/f=b"],
        ["f=a atom/", "atom/f=a", "f=b atom/"],
        ["d/.git/HEAD=a d/f=b", "e/.git/HEAD=a e/f=b", "d/.git/HEAD=c d/f=x"],
        ["d/.gitignore=a", "e/.gitignore=a", "d/.gitignore=b"],
        ["d/1=a", "e/1=a", "d/1=a d/ignored=n"],
        ["d/1=a", "e/1=a", "d/1=a d/ignored/x=n"],
        // The new place is more open.
        ["p/:700 p/d/1=a", "p/:700 d/1=a", "p/:700 p/d/1=a p/d/new=n"],
        ["d/:700 d/1=a", "e/1=a", "d/:700 d/1=a d/new=n"],
    ] {
        both_ways(base, mover, other, |base, trees, story| {
            let (_, renames, _) = run(base, trees, Policy::Skip);
            assert!(!renames.has_steps() && renames.shifts.is_empty() && renames.disputes.is_empty(), "{story}");
        });
    }
}

#[test]
fn a_real_disagreement_in_a_renamed_folder_is_a_conflict_under_the_new_name() {
    for mover in ["e/1=a e/2=x", "e/1=a"] {
        both_ways("d/1=a d/2=b", mover, "d/1=c d/2=y", |base, trees, story| {
            let (after, _, open) = run(base, trees, Policy::Skip);
            assert_eq!(open, ["e/2"], "{story}");
            let edited = tree("f=c");
            assert!(after.0.iter().all(|side| side.at(&path("e/1")).unwrap().same(&edited.children()[0])));
        });
    }
}

#[test]
#[rustfmt::skip]
fn two_renames_are_one_conflict_that_each_policy_settles() {
    for [base, local, remote, conflict, local_wins, both] in [
        ["f=a", "g=a", "h=a", "f", "g=a", "g=a h=a"],
        ["d/1=a d/2=b", "e/1=a e/2=b", "f/1=a f/2=B f/3=c", "d", "e/1=a e/2=B e/3=c", "e/1=a e/2=b f/1=a f/2=B f/3=c"],
    ] {
        let (base, trees) = (tree(base), Sides([tree(local), tree(remote)]));
        let (after, _, open) = run(&base, &trees, Policy::Skip);
        assert_eq!(open, [conflict]);
        assert!(Side::BOTH.into_iter().all(|side| after[side].same(&trees[side])));
        for (policy, expected) in [(Policy::Prefer(Side::Local), local_wins), (Policy::KeepBoth, both), (Policy::Newer, both)] {
            let (after, _, open) = run(&base, &trees, policy);
            assert!(open.is_empty() && after.0.iter().all(|side| side.same(&tree(expected))), "{local} {policy:?}");
        }
    }
    let settled = |local, remote, policy| run(&tree("f=a"), &Sides([tree(local), tree(remote)]), policy).0;
    assert!(settled("g=a", "h=a@9", Policy::Newer).0.iter().all(|side| side.same(&tree("h=a@9"))));
    let after = settled("x/f=a x/1=b", "y/f=a y/2=c", Policy::Prefer(Side::Remote));
    assert!(after.0.iter().all(|side| side.same(&tree("x/1=b y/f=a y/2=c"))));
}

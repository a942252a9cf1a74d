//! Seeded properties over random triples of trees.

use super::*;
use fastrand::Rng;
use std::collections::BTreeSet;

fn edited(random: &mut Rng, tree: &Entry, edits: usize) -> Entry {
    let mut draft = Draft::new(tree.clone());
    for _ in 0..random.usize(..=edits) {
        let mut pick = |choices: &[&'static str]| choices[random.usize(..choices.len())];
        let mut place = || {
            path(&format!(
                "{}{}",
                pick(&["", "", "a/", "b/", "atom/", "a/a/"]),
                pick(&["a", "b", "c", "atom"])
            ))
        };
        let (at, other) = (place(), place());
        let word = format!(
            "n{}",
            pick(&["=x", "=y", "=z@2", "=x:600", "=x@3", "=long", ">x", ">y", "/", "/:700", "/a=x", "/b=w"])
        );
        match random.u8(..5) {
            0 => draft.set(&at, None),
            1 => Step::Move {
                from: other,
                path: at,
                entry: Node::new(b"", Kind::Link([].into())),
                replace: true,
            }
            .record(&mut draft),
            _ => draft.set(&at, super::tree(&word).child(b"n").cloned()),
        }
    }
    draft.tree()
}

fn for_random_triples(check: impl Fn(&Entry, &Sides<Entry>)) {
    for seed in 0..4000 {
        let random = &mut Rng::with_seed(seed);
        let base = edited(random, &Node::empty(), 25);
        let trees = Sides([edited(random, &base, 6), edited(random, &base, 6)]);
        let outcome = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| check(&base, &trees)));
        assert!(outcome.is_ok(), "seed {seed}");
    }
}

const SETTLING: [Policy; 4] =
    [Policy::KeepBoth, Policy::Newer, Policy::Prefer(Side::Local), Policy::Prefer(Side::Remote)];

fn sync(base: &Entry, trees: &Sides<Entry>, policy: Policy) -> Sides<Entry> {
    carry_out(&plan(base, trees, policy, Direction::Both), trees)
}

#[test]
fn it_converges() {
    for_random_triples(|base, trees| {
        for policy in SETTLING {
            let after = sync(base, trees, policy);
            assert!(after[Side::Local].same(&after[Side::Remote]), "{policy:?}");
            assert!(agree(base, &after).same(&after[Side::Local]));
        }
        let mirrored = carry_out(&plan(base, trees, Policy::Skip, Direction::Mirror(Side::Remote)), trees);
        assert!(mirrored.0.iter().all(|tree| tree.same(&trees[Side::Local])));
    });
}

#[test]
fn it_is_symmetric() {
    for_random_triples(|base, Sides([local, remote])| {
        for policy in [Policy::Skip, Policy::KeepBoth, Policy::Newer] {
            let Sides([a, b]) = sync(base, &Sides([local.clone(), remote.clone()]), policy);
            let Sides([other_b, other_a]) = sync(base, &Sides([remote.clone(), local.clone()]), policy);
            assert!(a.same(&other_a) && b.same(&other_b), "{policy:?}");
        }
    });
}

#[test]
fn it_is_idempotent_and_a_skipped_conflict_stays() {
    for_random_triples(|base, trees| {
        let first = plan(base, trees, Policy::Skip, Direction::Both);
        let after = carry_out(&first, trees);
        let second = plan(&agree(base, &after), &after, Policy::Skip, Direction::Both);
        let paths =
            |plan: &Plan| plan.conflicts.iter().map(|conflict| conflict.path.clone()).collect::<Vec<_>>();
        assert!(second.actions.is_empty(), "{:?}", second.actions);
        assert_eq!(paths(&second), paths(&first));
    });
}

#[test]
fn it_drops_no_content_that_only_one_side_has() {
    let files = |tree: &Entry| {
        walk(RelPath::default(), tree)
            .filter_map(|(path, entry)| Some((path, *entry.file()?.fingerprint.get()?)))
            .collect::<BTreeSet<_>>()
    };
    for_random_triples(|base, trees| {
        for policy in [Policy::Skip, Policy::KeepBoth] {
            let after = sync(base, trees, policy);
            for side in Side::BOTH {
                let kept = files(&after[side])
                    .into_iter()
                    .map(|(path, content)| (path.to_string().replace(".conflict-T", ""), content));
                let kept: BTreeSet<_> = kept.collect();
                assert!(
                    files(&trees[side])
                        .difference(&files(base))
                        .all(|(path, content)| kept.contains(&(path.to_string(), *content)))
                );
            }
        }
    });
}

#[test]
fn one_way_never_changes_the_sender() {
    for_random_triples(|base, trees| {
        for policy in SETTLING {
            let after = carry_out(&plan(base, trees, policy, Direction::Toward(Side::Remote)), trees);
            assert!(after[Side::Local].same(&trees[Side::Local]));
        }
    });
}

#[test]
fn a_journal_replays_to_the_same_tree() {
    for_random_triples(|base, Sides([local, remote])| {
        let steps = [&Node::empty(), base, local, remote]
            .map(|tree| crate::ledger::Contents { tree: tree.clone(), ..Default::default() });
        let mut read = steps[0].clone();
        for pair in steps.windows(2) {
            let mut bytes = Vec::new();
            crate::ledger::write_batch(&mut bytes, &pair[0], &pair[1], true).unwrap();
            crate::ledger::read_batch(&mut &bytes[..], &mut read, crate::ledger::Entries::Share(base))
                .unwrap();
            assert!(read.tree.same(&pair[1].tree));
        }
    });
}

/// Each file has a content of its own, so that most renames can be told.
fn renamed_and_edited(random: &mut Rng, tree: &Entry, edits: usize) -> Entry {
    let mut draft = Draft::new(tree.clone());
    for _ in 0..edits {
        let entries: Vec<_> = walk(RelPath::default(), &draft.tree()).collect();
        let folders: Vec<_> = entries.iter().filter(|(_, entry)| entry.is_folder()).collect();
        let free = random.choice(&folders).unwrap().0.join(&[random.u8(b'a'..=b'h')]);
        let (at, entry) = random.choice(&entries).unwrap();
        let fresh = |word: String| super::tree(&word).child(b"n").cloned();
        match random.u8(..10) {
            _ if draft.get(&free).is_some() => {}
            0..2 => draft.set(&free, fresh(format!("n={}", random.u64(..)))),
            2..4 => draft.set(&free, fresh(format!("n/a={}", random.u64(..)))),
            4..6 if entry.file().is_some() => draft.set(at, fresh(format!("n={}", random.u64(..)))),
            6 if !at.is_root() => draft.set(at, None),
            _ if !free.is_within(at) => {
                draft.set(at, None);
                draft.set(&free, Some(entry.clone()));
            }
            _ => {}
        }
    }
    draft.tree()
}

#[test]
fn following_renames_converges_and_drops_only_what_a_user_removed() {
    let contents = |tree: &Entry| -> BTreeSet<_> {
        walk(RelPath::default(), tree)
            .filter_map(|(_, entry)| entry.file()?.fingerprint.get().copied())
            .collect()
    };
    let (mut followed, mut disputed) = (0, 0);
    for seed in 0..3000 {
        let random = &mut Rng::with_seed(seed);
        let base = renamed_and_edited(random, &Node::empty(), 20);
        let trees = Sides([(); 2].map(|()| renamed_and_edited(random, &base, 4)));
        let (old, [local, remote]) = (contents(&base), trees.0.each_ref().map(contents));
        let owed = &(&local & &remote) | &(&(&local | &remote) - &old);
        for policy in [Policy::Skip].into_iter().chain(SETTLING) {
            let (after, renames, open) = super::renames::run(&base, &trees, policy);
            followed += usize::from(renames.has_steps());
            disputed += renames.disputes.len();
            assert!(
                !open.is_empty() || after[Side::Local].same(&after[Side::Remote]),
                "seed {seed}, {policy:?}"
            );
            assert!(open.is_empty() || policy != Policy::KeepBoth, "seed {seed}");
            let kept = &contents(&after[Side::Local]) | &contents(&after[Side::Remote]);
            let may_lose = matches!(policy, Policy::Newer | Policy::Prefer(_));
            assert!(may_lose || owed.is_subset(&kept), "seed {seed}, {policy:?}");
        }
    }
    assert!(followed > 1000 && disputed > 100, "{followed} followed, {disputed} disputed");
}

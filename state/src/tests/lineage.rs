//! Lineages by themselves: replicas are trees in memory, and all that two tell each other goes through bytes.

use super::*;
use crate::lineage::{Excerpt, Head, Lesson, Lineage, Query, Taught};
use std::collections::BTreeMap;

struct Mesh {
    trees: Vec<Entry>,
    lineages: Vec<Lineage>,
    bases: BTreeMap<[usize; 2], (Entry, [Head; 2])>,
    random: fastrand::Rng,
    /// Every message and patch so far.
    samples: Vec<Vec<u8>>,
}

impl Mesh {
    /// Three replicas that each hold `text`, and have all met.
    fn of(text: &str) -> Self {
        let (trees, lineages) = (vec![tree(text); 3], vec![Lineage::default(); 3]);
        let random = fastrand::Rng::with_seed(1);
        let mut mesh = Self { trees, lineages, bases: BTreeMap::new(), random, samples: Vec::new() };
        [[0, 1], [1, 2], [0, 2], [0, 1]].into_iter().for_each(|pair| _ = mesh.sync(pair, Policy::Skip));
        mesh
    }

    fn carried(&mut self, bytes: Vec<u8>) -> Vec<u8> {
        self.samples.push(bytes.clone());
        bytes
    }

    fn store(&mut self, replica: usize, new: Lineage) {
        let patch = new.named(self.random.u64(..)).patch(&self.lineages[replica]);
        let patch = self.carried(patch);
        self.lineages[replica] = self.lineages[replica].patched(&patch).unwrap();
    }

    /// Gives the number of conflicts.
    fn sync(&mut self, pair @ [local, remote]: [usize; 2], policy: Policy) -> usize {
        let (base, noted) = self.bases.get(&pair).cloned().unwrap_or((Node::empty(), Default::default()));
        let trees = Sides(pair.map(|replica| self.trees[replica].clone()));
        let query =
            Query::decode(&self.carried(self.lineages[local].query(Some(noted[1]), false).encode())).unwrap();
        let excerpt = self.lineages[remote].answer(&trees[Side::Remote], &query);
        let excerpt = Excerpt::decode(&self.carried(excerpt.encode())).unwrap();
        if let Some(side) = self.lineages[local].must_start_over(&excerpt) {
            self.lineages[pair[side as usize]] = Lineage::default();
            return self.sync(pair, policy);
        }
        let meeting =
            self.lineages[local].meet(Some(noted[0]), excerpt, &trees, &trees[Side::Local], <_>::default());
        let base = meeting.correct([&base, &base], &trees, false).base;
        let plan = plan(&base, &trees, policy, Direction::Both);
        let after = carry_out(&plan, &trees);
        for (replica, tree) in pair.into_iter().zip(&after.0) {
            self.store(replica, self.lineages[replica].observe(&self.lineages[replica], tree).lineage);
            self.trees[replica] = tree.clone();
        }
        let random = [self.random.u64(..), self.random.u64(..)];
        let Taught { lineage: learned, lesson, .. } =
            self.lineages[local].teach(&meeting, &after, random).unwrap();
        self.store(local, learned);
        let lesson = Lesson::decode(&self.carried(lesson.encode())).unwrap();
        self.store(remote, self.lineages[remote].learn(&lesson).unwrap());
        self.bases.insert(pair, (agree(&base, &after), pair.map(|replica| self.lineages[replica].head())));
        plan.conflicts.len()
    }

    /// Gives a replica the tree `text`, and syncs `pairs`, none of which may have a conflict.
    #[track_caller]
    fn pass(&mut self, replica: usize, text: &str, pairs: &[[usize; 2]]) {
        self.trees[replica] = tree(text);
        pairs.iter().for_each(|&pair| assert_eq!(self.sync(pair, Policy::Skip), 0, "{text} in {pair:?}"));
    }

    #[track_caller]
    fn assert_holds(&self, replica: usize, text: &str) {
        assert!(self.trees[replica].same(&tree(text)), "{:?}", self.trees[replica]);
    }
}

#[test]
fn whatever_goes_round_a_ring_gives_way_to_what_followed_it() {
    let states =
        ["", "f=1", "f=2", "f=1:600", "f=1@9", "f>link", "f/", "f/:700", "f/g=1", "f/g=2 f/h=3", "g=1"];
    for (first, second, third) in
        states.iter().flat_map(|a| states.iter().flat_map(move |b| states.map(|c| (a, b, c))))
    {
        let mut mesh = Mesh::of(first);
        mesh.pass(0, second, &[[0, 1], [1, 2]]);
        mesh.pass(0, third, &[[0, 2], [1, 2], [0, 1]]);
        (0..3).for_each(|replica| mesh.assert_holds(replica, third));
    }
}

#[test]
fn changes_that_do_not_follow_one_another_are_a_conflict_wherever_they_meet() {
    for (own, other) in [("f=2", "f=3"), ("f=2", ""), ("f=1:600", "f=1:640")] {
        let mut mesh = Mesh::of("");
        mesh.pass(0, "f=1", &[[0, 1], [1, 2]]);
        (mesh.trees[0], mesh.trees[2]) = (tree(own), tree(other));
        assert_eq!([[0, 2], [0, 1], [1, 2], [0, 2]].map(|pair| mesh.sync(pair, Policy::Skip)), [1, 0, 1, 1]);
        mesh.sync([1, 2], Policy::Prefer(Side::Remote));
        mesh.pass(2, other, &[[0, 2], [0, 1]]);
        mesh.assert_holds(0, other);
    }
}

#[test]
fn one_conflict_that_is_settled_in_two_ways_is_a_conflict_again() {
    let mut mesh = Mesh::of("f=1");
    mesh.trees.push(tree(""));
    mesh.lineages.push(Lineage::default());
    mesh.pass(0, "f=2", &[[0, 1]]);
    mesh.pass(2, "f=3", &[[2, 3]]);
    mesh.sync([0, 2], Policy::Prefer(Side::Local));
    mesh.sync([1, 3], Policy::Prefer(Side::Remote));
    assert_eq!(mesh.sync([0, 1], Policy::Skip), 1);
}

#[test]
fn what_a_side_has_not_been_sent_is_not_taken_for_deleted() {
    // Beyond a thousand such paths, their folder stands for them.
    for count in [1, 3000] {
        let files = |kind: &str| (0..count).map(|number| format!("d/{number}{kind} ")).collect::<String>();
        let mut mesh = Mesh::of("d/");
        mesh.pass(0, &files("=1"), &[[0, 2]]);
        mesh.pass(0, &files("!ignored"), &[[0, 1], [1, 2]]);
        mesh.assert_holds(1, &files("=1"));
    }
}

#[test]
fn a_machine_that_counts_on_from_an_old_number_loses_nothing() {
    let mut mesh = Mesh::of("");
    mesh.pass(0, "a=1", &[[0, 1], [0, 2]]);
    let backup = (mesh.lineages[0].clone(), mesh.bases.clone());
    mesh.pass(0, "a=1 lost=2", &[[0, 1]]);
    mesh.lineages[0] = backup.0;
    mesh.bases.insert([0, 2], backup.1[&[0, 2]].clone());
    mesh.pass(0, "a=1 new=3", &[[0, 2], [1, 2]]);
    mesh.assert_holds(1, "a=1 lost=2 new=3");
}

#[test]
fn an_entry_with_a_history_of_its_own_takes_at_most_24_bytes() {
    let (mut mesh, mut text) = (Mesh::of(""), String::new());
    let size = |mesh: &Mesh| mesh.lineages[1].patch(&Lineage::default()).len();
    for number in 0..300 {
        text += &format!("{number}=1@{number} ");
        mesh.pass(0, &text, &[[0, 1]]);
    }
    // Each run has also left a token of four bytes, of which only so many are kept.
    assert!(size(&mesh) - 300 * 4 <= 300 * 24, "{}", size(&mesh));
}

#[test]
fn no_bytes_make_a_parser_panic() {
    let mut mesh = Mesh::of("a=1 d/b=2 d/l>x");
    mesh.pass(0, "a=2 d!ignored e/f=3", &[[0, 1], [1, 2]]);
    for sample in mesh.samples.iter().cycle().take(20_000) {
        let mut bytes = sample.clone();
        for _ in 0..mesh.random.usize(1..4) {
            bytes[mesh.random.usize(..sample.len())] = mesh.random.u8(..) >> mesh.random.u8(..8);
        }
        crate::lineage::fuzz(&bytes);
    }
}

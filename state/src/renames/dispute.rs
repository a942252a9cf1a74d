//! One thing that the two sides have given different new names.

use super::follow::{ChangeKind, Group};
use super::shift::insert;
use super::traces::Traces;
use super::{Shift, Shifted, Work, is_vacant};
use crate::reconcile::surely_older;
use crate::{Conflict, Draft, Entry, Kind, Node, Policy, RelPath, Side, Sides, Skip};
use std::collections::BTreeSet;

/// Two different renames of one file or folder.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Dispute {
    /// The old name.
    pub path: RelPath,
    /// What was there.
    pub base: Entry,
    /// The name on each side.
    pub names: Sides<RelPath>,
    /// The conflict, if it stays open.
    pub open: Option<Conflict>,
    /// Whether it is settled by keeping both names.
    pub keeps_both: bool,
}

impl Dispute {
    /// One that is yet to be settled or left open.
    pub fn new(path: RelPath, base: Entry, names: Sides<RelPath>) -> Self {
        Self { path, base, names, open: None, keeps_both: false }
    }

    /// `tree` with what each of `disputes` is about at its old name.
    pub fn laid_over(tree: &Entry, disputes: &[Self]) -> Entry {
        let mut draft = Draft::new(tree.clone());
        disputes.iter().for_each(|dispute| insert(&mut draft, &dispute.path, dispute.base.clone()));
        draft.tree()
    }
}

enum Verdict {
    Open,
    KeepBoth,
    /// This side takes the other's name.
    Yields(Side),
}

impl Work<'_> {
    pub(super) fn settle_disputes(&mut self) {
        let (mut open, mut yielding) = (Vec::new(), Sides::<Vec<Dispute>>::default());
        for mut dispute in self.find_disputes() {
            let verdict = if dispute.keeps_both { Verdict::KeepBoth } else { self.verdict(&dispute) };
            dispute.keeps_both = matches!(verdict, Verdict::KeepBoth);
            match verdict {
                Verdict::Open => open.push(dispute),
                Verdict::KeepBoth => self.found.disputes.push(dispute),
                Verdict::Yields(side) => yielding[side].push(dispute),
            }
        }
        for side in Side::BOTH {
            open.extend(self.give_way(side, std::mem::take(&mut yielding[side])));
        }
        // Neither name travels, or each side would end up with both.
        let mut drafts = Sides(self.trees.0.clone().map(Draft::new));
        for mut dispute in open {
            let versions = Sides(Side::BOTH.map(|side| self.trees[side].at(&dispute.names[side]).cloned()));
            let (path, base) = (dispute.path.clone(), Some(dispute.base.clone()));
            dispute.open = Some(Conflict { path, base, versions, mode_only: false });
            for side in Side::BOTH {
                drafts[side].set(&dispute.names[side], Some(Node::new(b"", Kind::Skipped(Skip::Outside))));
            }
            self.found.disputes.push(dispute);
        }
        *self.trees = Sides(drafts.0.map(|mut draft| draft.tree()));
    }

    fn find_disputes(&self) -> Vec<Dispute> {
        let known: BTreeSet<_> = self.found.disputes.iter().map(|dispute| &dispute.path).collect();
        let mut recalled = self.surroundings.disputed().to_vec();
        recalled.retain(|dispute| !known.contains(&dispute.path) && self.base.at(&dispute.path).is_none());
        let mut gone = Vec::new();
        for top in self.contested() {
            self.gone_from_both(top, &mut gone);
        }
        if gone.is_empty() && recalled.is_empty() {
            return Vec::new();
        }
        let base = Dispute::laid_over(self.base, &recalled);
        let traces = Sides(self.trees.0.each_ref().map(|tree| Traces::find(&base, tree)));
        let mut found = Vec::new();
        for Dispute { path, base, names, .. } in recalled {
            let name = |side: Side| {
                let holds = |name: &&RelPath| self.trees[side].at(name).is_some();
                [&names[side], &path].into_iter().find(holds).or(traces[side].of(&path, &base)).cloned()
            };
            match self.dispute(&path, &base, Side::BOTH.map(name)) {
                Some(dispute) => found.push(dispute),
                None if self.has_both_names(&names) => {
                    found.push(Dispute { keeps_both: true, ..Dispute::new(path, base, names) })
                }
                None => {}
            }
        }
        while let Some(path) = gone.pop() {
            let Some(old) = self.base.at(&path).filter(|_| !known.contains(&path)) else { continue };
            match self.dispute(&path, old, Side::BOTH.map(|side| traces[side].of(&path, old).cloned())) {
                Some(dispute) => found.push(dispute),
                None => gone.extend(old.children().iter().map(|child| path.join(&child.name))),
            }
        }
        found.sort_by(|one, other| one.path.cmp(&other.path));
        found
    }

    /// Whether one side has got the other's name beside its own, from a third replica, and is about to pass its own on.
    fn has_both_names(&self, names: &Sides<RelPath>) -> bool {
        let has =
            |side: Side, name: &RelPath| self.trees[side].at(name).is_some_and(|now| now.skip().is_none());
        Side::BOTH.into_iter().any(|side| {
            names.0.iter().all(|name| has(side, name))
                && has(side.other(), &names[side.other()])
                && is_vacant(&self.trees[side.other()], &names[side])
        })
    }

    /// Adds the topmost paths of the base, from `path` down, that neither side has.
    fn gone_from_both(&self, path: RelPath, gone: &mut Vec<RelPath>) {
        let Some(old) = self.base.at(&path) else { return };
        match self.trees.0.iter().find_map(|tree| tree.at(&path)) {
            None => gone.push(path),
            Some(now) if now.is_folder() && !now.same(old) => {
                old.children().iter().for_each(|child| self.gone_from_both(path.join(&child.name), gone));
            }
            Some(_) => {}
        }
    }

    fn dispute(&self, path: &RelPath, old: &Entry, [local, remote]: [Option<RelPath>; 2]) -> Option<Dispute> {
        let names = Sides([local?, remote?]);
        let is_own = |side: Side| {
            let (name, is_alike) = (&names[side], |now: &Entry| now.is_folder() == old.is_folder());
            self.trees[side].at(name).is_some_and(|now| now.skip().is_none() && is_alike(now))
                && is_vacant(&self.trees[side.other()], name)
                && self.base.at(name).is_none()
                && !self.is_bound(name)
        };
        (Side::BOTH.into_iter().all(is_own) && !self.is_bound(path))
            .then(|| Dispute::new(path.clone(), old.clone(), names))
    }

    fn verdict(&self, Dispute { path, names, .. }: &Dispute) -> Verdict {
        // Taking one's own rename back settles it too.
        if let Some(side) = Side::BOTH.into_iter().find(|&side| names[side] == *path) {
            return Verdict::Yields(side);
        }
        let [local, remote] = Side::BOTH.map(|side| self.trees[side].at(&names[side]));
        match (self.settings.policy)(path) {
            Policy::Skip => Verdict::Open,
            Policy::KeepBoth => Verdict::KeepBoth,
            Policy::Prefer(winner) => Verdict::Yields(winner.other()),
            Policy::Newer => (local.zip(remote))
                .and_then(|(local, remote)| surely_older(Sides([local, remote])))
                .map_or(Verdict::KeepBoth, Verdict::Yields),
        }
    }

    /// Gives what `side` has renamed the other side's names. Gives back the disputes where it cannot.
    fn give_way(&mut self, side: Side, disputes: Vec<Dispute>) -> Vec<Dispute> {
        if disputes.is_empty() || !self.settings.direction.changes(side) || !self.surroundings.can_write(side)
        {
            return disputes;
        }
        let group = |Dispute { names, .. }: &Dispute| {
            let own = self.trees[side].at(&names[side]).cloned().unwrap_or_else(Node::empty);
            Group::of(&names[side], &names[side.other()], ChangeKind::Edited(own))
        };
        let groups: Vec<_> = disputes.iter().filter(|_| self.may_move(side)).map(group).collect();
        let mut taken = self.carry(side, &groups).into_iter();
        let (mut shifts, mut open) = (Vec::new(), Vec::new());
        for dispute in disputes {
            let own = &dispute.names[side];
            let to = match taken.next() {
                Some(true) => &dispute.names[side.other()],
                // If the base has the losing name, the winning one is a plain rename of that.
                _ if self.base.at(&own.parent()).is_some() && *own != dispute.path => own,
                _ => {
                    open.push(dispute);
                    continue;
                }
            };
            shifts.push(Shift::new(side, dispute.path.clone(), to.clone(), Shifted::Entry));
            self.found.disputes.push(dispute);
        }
        self.shift(shifts);
        open
    }
}

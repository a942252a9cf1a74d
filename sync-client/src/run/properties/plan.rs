//! Deciding about properties, once the plan says where each entry will be.

use super::{Changes, Seen, Touch, Visit, are_one};
use crate::run::agreed_properties::{AgreedProperties, Tables};
use crate::run::ends::Ends;
use crate::run::merge;
use replica::Scope;
use state::properties::{Merged, Settling, Table, merge};
use state::renames::{Renames, Shifted};
use state::{
    Conflict, Direction, Effect, Entry, Kind, Plan, Policy, RelPath, Reuse, Side, Sides, Stamp, Step, Trouble,
};
use std::collections::{BTreeMap, BTreeSet};
use std::iter::once;

/// What has been decided about the trees.
pub(in crate::run) struct Ground<'a> {
    pub plan: &'a Plan,
    pub renames: &'a Renames,
    pub merges: &'a [merge::Merged],
    pub reuse: Sides<&'a Reuse>,
}

impl<'a> Ground<'a> {
    /// The top of all that the plan touches. What gets a new mode counts as adjusted, also if it is replaced.
    pub(in crate::run) fn touched(&self) -> impl Iterator<Item = (Side, RelPath, Touch)> + use<'a> {
        let actions = self.plan.actions.iter().filter_map(move |action| {
            let touch = match &action.effect {
                Effect::Write { old: Some(old), new } if is_like(old, new) && old.mode() == new.mode() => {
                    Touch::Replaced
                }
                Effect::Write { old: Some(old), new } if is_like(old, new) => Touch::Adjusted,
                Effect::Adjust { old, new } if old.mode() != new.mode() => Touch::Adjusted,
                Effect::Adjust { .. } => return None,
                Effect::Write { .. } => Touch::Made,
                Effect::Delete { .. } => Touch::None,
            };
            Some((action.side(), action.path(), touch))
        });
        let (renames, reuse) = (self.renames, self.reuse);
        let moved = Side::BOTH.into_iter().flat_map(move |side| {
            let paths = renames.steps[side].iter().map(Step::path).chain(reuse[side].moves.keys());
            paths.map(move |path| (side, path.clone(), Touch::Made))
        });
        let merged = self
            .merges
            .iter()
            .flat_map(|merged| Side::BOTH.map(|side| (side, merged.path.clone(), Touch::Replaced)));
        actions.chain(moved).chain(merged)
    }
}

fn is_like(old: &Entry, new: &Entry) -> bool {
    std::mem::discriminant(&old.kind) == std::mem::discriminant(&new.kind)
}

/// The tables with each row where its entry will be, and the steps that lead there.
struct Layout {
    now: Sides<Table>,
    agreed: Tables,
    /// With whether the path is a folder, if a step says so.
    touches: BTreeMap<RelPath, (Sides<Touch>, Option<bool>)>,
    leaving: Vec<RelPath>,
}

impl Layout {
    fn touch(&mut self, side: Side, path: &RelPath, touch: Touch, is_folder: bool) {
        let (touches, kind) = self.touches.entry(path.clone()).or_default();
        if !matches!(touches[side], Touch::Rebuilt | Touch::Made) {
            touches[side] = touch;
        }
        *kind = Some(is_folder);
    }

    /// The new folder `to` on `side` takes over from the folder `from`, whose children move one by one.
    fn rebuild(&mut self, side: Side, from: &RelPath, to: &RelPath) {
        if self.now[side].stamp(from, true).is_none() || self.now[side].get(to).is_some() {
            return;
        }
        for table in once(&mut self.now[side]).chain(self.agreed.all()) {
            match table.get(from).cloned() {
                Some(row) => table.set(to, true, &row, Stamp::NONE),
                None => table.unset(to),
            }
        }
        self.touch(side, to, Touch::Rebuilt, true);
    }

    fn follow_renames(&mut self, renames: &Renames) {
        for shift in &renames.shifts {
            match shift.what {
                Shifted::Folder => self.rebuild(shift.side, &shift.from, &shift.to),
                _ => self.agreed.all().for_each(|table| table.rename(once((&shift.from, &shift.to)))),
            }
            self.leaving.push(shift.from.clone());
        }
        for side in Side::BOTH {
            for step in &renames.steps[side] {
                match step {
                    Step::Move { from, path, entry, .. } => {
                        self.now[side].rename(once((from, path)));
                        for (path, entry) in state::walk(path.clone(), entry) {
                            self.touch(side, &path, Touch::None, entry.is_folder());
                        }
                    }
                    step => self.touch(side, step.path(), Touch::Made, true),
                }
            }
        }
    }

    fn follow_moves(&mut self, side: Side, reuse: &Reuse, trees: &Sides<Entry>) {
        for (to, from) in &reuse.moves {
            // A renamed folder with an edit in it is made anew, and moves piece by piece.
            for (to, from) in
                to.lineage().zip(from.lineage()).take_while(|(to, from)| to.name() == from.name())
            {
                let (to, from) = (to.parent(), from.parent());
                if trees[side].at(&to).is_none() && trees[side.other()].at(&from).is_none() {
                    self.rebuild(side, &from, &to);
                }
            }
        }
        for table in once(&mut self.now[side]).chain(self.agreed.all()) {
            table.rename(reuse.moves.iter().map(|(to, from)| (from, to)));
        }
        self.leaving.extend(reuse.sources.iter().cloned());
    }

    fn follow_actions(&mut self, Ground { plan, reuse, .. }: &Ground<'_>) {
        for action in &plan.actions {
            let (side, top) = (action.side(), action.path());
            let Effect::Write { old, new } = &action.effect else {
                match &action.effect {
                    Effect::Adjust { old, new } if old.mode() != new.mode() => {
                        self.touch(side, &top, Touch::Adjusted, new.is_folder())
                    }
                    Effect::Delete { .. } => self.leaving.push(top),
                    _ => {}
                }
                continue;
            };
            let mut moved = None;
            for (path, entry) in state::walk(top.clone(), new) {
                let touch = if moved.as_ref().is_some_and(|moved| path.is_within(moved)) {
                    Touch::None
                } else if reuse[side].moves.contains_key(&path) {
                    moved = Some(path.clone());
                    Touch::Adjusted
                } else if path == top && old.as_ref().is_some_and(|old| is_like(old, new)) {
                    Touch::Replaced
                } else {
                    Touch::Made
                };
                self.touch(side, &path, touch, entry.is_folder());
            }
        }
    }
}

/// Merges the properties wherever a side's differ from its base, and wherever the plan takes a step.
/// `trees` are those that the plan starts from.
pub(in crate::run) fn plan(
    ends: &Ends<'_>,
    ground: &Ground<'_>,
    trees: &Sides<Entry>,
    (seen, agreed): (&Seen, &AgreedProperties),
    (scope, direction): (&Scope, Direction),
    policy: &dyn Fn(&RelPath) -> Policy,
) -> Changes {
    let (now, tables) = (seen.tables.clone(), agreed.tables.clone());
    let mut layout = Layout { now, agreed: tables, touches: BTreeMap::new(), leaving: Vec::new() };
    layout.follow_renames(ground.renames);
    for aside in &ground.plan.asides {
        layout.now[aside.side].rename(once((&aside.from, &aside.to)));
    }
    Side::BOTH.into_iter().for_each(|side| layout.follow_moves(side, ground.reuse[side], trees));
    layout.follow_actions(ground);
    for (side, merged) in
        Side::BOTH.into_iter().flat_map(|side| ground.merges.iter().map(move |merged| (side, merged)))
    {
        layout.touch(side, &merged.path, Touch::Replaced, false);
    }

    let Layout { mut now, agreed: mut tables, mut touches, mut leaving } = layout;
    let date = settings::format_time(ends.home.disk.now(), "%Y%m%d-%H%M");
    let mut settling = Settling::new(&ends.carried, &date);
    // A run on part of the tree leaves new terms to one that can try all that is owed.
    let terms = Some(seen.terms.clone()).filter(|_| scope.only.is_empty());
    (settling.direction, settling.retries) =
        (direction, scope.verify || terms.as_ref().is_some_and(|terms| *terms != agreed.terms));
    for side in Side::BOTH {
        let owed = settling.retries.then(|| tables.owed[side].changed_since(&mut Table::default()));
        for path in
            now[side].changed_since(&mut tables.base[side]).into_iter().chain(owed.into_iter().flatten())
        {
            touches.entry(path).or_default();
        }
    }
    let disputed =
        ground.plan.conflicts.iter().filter(|conflict| !conflict.mode_only).map(|conflict| &conflict.path);
    let incomplete = ground.plan.troubles.iter().filter(|(.., trouble)| *trouble == Trouble::Incomplete);
    let left_alone: BTreeSet<_> = disputed.chain(incomplete.map(|(_, path, _)| path)).collect();
    let is_left_alone = |path: &RelPath| {
        !left_alone.is_empty()
            && path.lineage().chain([RelPath::default()]).any(|above| left_alone.contains(&above))
    };

    let mut visits = BTreeMap::new();
    for (path, (touches, is_folder)) in touches {
        let entries = trees[Side::Local].at(&path).zip(trees[Side::Remote].at(&path));
        if ends.job.no_links && entries.is_some_and(|(entry, _)| matches!(entry.kind, Kind::Link(_))) {
            continue;
        }
        let is_written = touches.0.iter().any(|touch| *touch != Touch::None) || entries.is_none();
        let is_folder = match (is_folder.filter(|_| is_written), entries) {
            (Some(is_folder), _) => is_folder,
            (None, Some((local, remote))) if are_one(local, remote) && !is_left_alone(&path) => {
                local.is_folder()
            }
            _ => {
                leaving.push(path);
                continue;
            }
        };
        let made = Side::BOTH.into_iter().find(|&side| touches[side] == Touch::Made);
        let row = |side: Side| {
            if made == Some(side) { Some(Default::default()) } else { now[side].get(&path).cloned() }
        };
        let [Some(local), Some(remote)] = Side::BOTH.map(row) else { continue };
        let (rows, merged) = match made {
            Some(receiver) => {
                let rows = Tables::default().rows(&path, Sides([local, remote]));
                (rows.clone(), Merged::copy(&rows, receiver))
            }
            None => {
                let rows = tables.rows(&path, Sides([local, remote]));
                (settling.policy, settling.newer) = (policy(&path), entries.and_then(newer));
                settling.receiver = Side::BOTH.into_iter().find(|&side| touches[side] == Touch::Replaced);
                (rows.clone(), merge(&rows, &settling))
            }
        };
        visits.insert(path, Visit { is_folder, touches, rows, merged });
    }
    Changes { visits, leaving, terms }
}

fn newer((local, remote): (&Entry, &Entry)) -> Option<Side> {
    let (local, remote) = local.file().zip(remote.file())?;
    let is_same =
        local.time == remote.time || ((local.coarse || remote.coarse) && local.time.is_near(remote.time));
    (!is_same).then_some(if local.time > remote.time { Side::Local } else { Side::Remote })
}

impl Changes {
    /// Adds to `plan` what stays open, so that it is asked about and reported like the rest.
    pub(in crate::run) fn leave_open(&self, plan: &mut Plan, trees: &Sides<Entry>) {
        let disputed: BTreeSet<_> = plan.conflicts.iter().map(|conflict| conflict.path.clone()).collect();
        let is_held = |(.., trouble): &&(Side, RelPath, Trouble)| *trouble == Trouble::Held;
        let mut held: BTreeSet<_> =
            plan.troubles.iter().filter(is_held).map(|(side, path, _)| (*side, path.clone())).collect();
        for (path, Visit { merged, .. }) in &self.visits {
            if !merged.conflicts.is_empty() && !disputed.contains(path) {
                let at = |side: Side| trees[side].at(path).or(trees[side.other()].at(path)).cloned();
                let versions = Sides(Side::BOTH.map(at));
                plan.conflicts.push(Conflict { path: path.clone(), base: None, versions, mode_only: true });
            }
            for (side, _) in merged.held.iter().filter(|(side, _)| held.insert((*side, path.clone()))) {
                plan.troubles.push((*side, path.clone(), Trouble::Held));
            }
        }
    }
}

//! Carrying what one side changed to where the other side has moved it.
//!
//! Only the changes are moved here. The rest of a renamed folder goes with the plan, as in any rename.

use super::traces::Traces;
use super::{Shift, Shifted, Work, is_vacant};
use crate::reconcile::has_work;
use crate::{Draft, Entry, File, Folder, Kind, Mode, Node, Origin, RelPath, Side, Stamp, Step, align, walk};
use std::collections::{BTreeMap, BTreeSet};

/// The bits that let others than the owner into a folder.
const ENTRY_BY_OTHERS: u16 = 0o011;

/// The changes under one renamed name. They follow together or not at all: a folder that stays
/// behind as a conflict must have no holes.
#[derive(Default)]
pub(super) struct Group {
    changes: Vec<Change>,
    /// For each new folder on the way to a change, the old one.
    folders: BTreeMap<RelPath, RelPath>,
}

struct Change {
    from: RelPath,
    to: RelPath,
    kind: ChangeKind,
}

pub(super) enum ChangeKind {
    Edited(Entry),
    Added(Entry),
    Deleted,
    /// The folder has to be there even if nothing moves into it.
    Folder,
}

impl Group {
    pub(super) fn of(from: &RelPath, to: &RelPath, kind: ChangeKind) -> Self {
        Self { changes: vec![Change { from: from.clone(), to: to.clone(), kind }], ..Self::default() }
    }
}

fn has_other_mode(old: &Entry, now: &Entry) -> bool {
    old.mode().zip(now.mode()).is_some_and(|(old, now)| old != now)
}

fn is_edited(old: &Entry, now: &Entry) -> bool {
    !old.same_content(now) || has_other_mode(old, now)
}

/// Drops the groups in which an edit is really another file of the base that has taken the name. It may be
/// half of a swap, which a run has delivered and not recorded, and would overwrite the other half.
fn drop_moved_over(groups: &mut Vec<Group>, base: &Entry) {
    // One that is not read yet goes by its size and time alone.
    let look = |file: &File| (file.size, file.time, file.fingerprint.get().copied());
    let look_of = |Change { from, kind, .. }: &Change| match kind {
        ChangeKind::Edited(own) if !base.at(from)?.same_content(own) => own.file().map(look),
        _ => None,
    };
    let edits: BTreeSet<_> = groups.iter().flat_map(|group| &group.changes).filter_map(look_of).collect();
    if !edits.is_empty() {
        let looks = walk(RelPath::default(), base).filter_map(|(_, entry)| entry.file().map(look));
        let looks = looks.flat_map(|look @ (size, time, _)| [look, (size, time, None)]);
        let known: BTreeSet<_> = looks.filter(|look| edits.contains(look)).collect();
        groups.retain(|group| !group.changes.iter().filter_map(look_of).any(|look| known.contains(&look)));
    }
}

/// Looks for the changes of `side` under the names that the other side has given up.
struct Search<'a> {
    side: Side,
    work: &'a Work<'a>,
    traces: Traces,
    begun: BTreeSet<&'a RelPath>,
    groups: Vec<Group>,
}

impl Search<'_> {
    fn visit(&mut self, path: &RelPath, old: &Entry, own: &Entry) {
        match self.traces.of(path, old) {
            Some(to) if own.is_folder() && old.is_folder() => {
                let mut group = Group::default();
                if self.gather(path, to, Some(old), own, &mut group).is_some() && !group.changes.is_empty() {
                    self.groups.push(group);
                }
            }
            Some(to) if own.file().is_some() && old.file().is_some() && is_edited(old, own) => {
                self.groups.push(Group::of(path, to, ChangeKind::Edited(own.clone())));
            }
            Some(_) => {}
            None => {
                for (name, row) in align([Some(old), Some(own)]) {
                    if let [Some(old), Some(own)] = row {
                        self.visit(&path.join(name), old, own);
                    }
                }
            }
        }
    }

    /// Adds the changes in the folder that went from `source` to `target`. `None` if one cannot follow.
    fn gather(
        &self,
        source: &RelPath,
        target: &RelPath,
        old: Option<&Entry>,
        own: &Entry,
        group: &mut Group,
    ) -> Option<()> {
        let (tree, movers) = (&self.work.trees[self.side], &self.work.trees[self.side.other()]);
        let is_first_sight = is_vacant(tree, target);
        if !is_first_sight && !self.begun.contains(target) {
            return None;
        }
        group.folders.insert(target.clone(), source.clone());
        if is_first_sight && old.is_none_or(|old| has_other_mode(old, own)) {
            group.changes.push(Change { from: source.clone(), to: target.clone(), kind: ChangeKind::Folder });
        }
        for (name, [old, own]) in align([old, Some(own)]) {
            if own.is_some_and(|own| own.skip().is_some() || old.is_some_and(|old| old.same(own))) {
                continue;
            }
            let (from, beside) = (source.join(name), target.join(name));
            let there = movers.at(&beside);
            let moved = old.and_then(|old| self.traces.of(&from, old)).filter(|_| there.is_none());
            let to = moved.cloned().unwrap_or(beside);
            let kind = match (old, own) {
                (Some(old), Some(own)) if old.is_folder() != own.is_folder() => return None,
                (_, Some(own)) if own.is_folder() && (old.is_some() || !own.is_whole()) => {
                    self.gather(&from, &to, old, own, group)?;
                    continue;
                }
                (Some(old), Some(own)) if is_edited(old, own) => ChangeKind::Edited(own.clone()),
                (None, Some(own)) if there.is_none_or(|there| there.same_content(own)) => {
                    ChangeKind::Added(own.clone())
                }
                (None, Some(_)) => return None,
                // Once a run has begun on the folder, what is missing there may be its own doing.
                (Some(old), None)
                    if is_first_sight && there.is_some_and(|there| self.stayed(&from, &to, old, there)) =>
                {
                    // New work there may have come after the deletion, which then takes only the rest.
                    if !self.work.surroundings.may_know_deletions(self.side.other())
                        || !has_work(Some(old), there)
                    {
                        ChangeKind::Deleted
                    } else {
                        if old.is_folder() {
                            self.gather(&from, &to, Some(old), &Node::empty(), group)?;
                        }
                        continue;
                    }
                }
                _ => continue,
            };
            group.changes.push(Change { from, to, kind });
        }
        Some(())
    }

    /// Whether `there`, at `to`, is `old` from `from`, and not something else that took its name.
    fn stayed(&self, from: &RelPath, to: &RelPath, old: &Entry, there: &Entry) -> bool {
        std::mem::discriminant(&old.kind) == std::mem::discriminant(&there.kind)
            && self.traces.of(from, old).is_none_or(|moved| moved == to)
    }
}

impl Work<'_> {
    /// Has the other side follow the renames of `mover`.
    pub(super) fn follow(&mut self, mover: Side) {
        let side = mover.other();
        let mut tops = if self.may_move(side) { self.contested() } else { Vec::new() };
        tops.retain(|path| self.trees[side].at(path).is_some());
        if tops.is_empty() {
            return;
        }
        let (mut traces, mut begun) = (Traces::find(self.base, &self.trees[mover]), BTreeSet::new());
        for Shift { from, to, .. } in self.surroundings.begun().iter().filter(|shift| shift.side == side) {
            if self.trees[mover].at(to).is_some_and(|there| there.is_folder()) {
                traces.folders.insert(from.clone(), to.clone());
            }
            begun.insert(to);
        }
        let mut search = Search { side, work: self, traces, begun, groups: Vec::new() };
        for top in &tops {
            if let Some((old, own)) = self.base.at(top).zip(self.trees[side].at(top)) {
                search.visit(top, old, own);
            }
        }
        let mut groups = search.groups;
        drop_moved_over(&mut groups, self.base);
        self.carry(side, &groups);
    }

    /// Takes the steps for those of `groups` that nothing speaks against, and tells which those are.
    pub(super) fn carry(&mut self, side: Side, groups: &[Group]) -> Vec<bool> {
        let mut tree = Draft::new(self.trees[side].clone());
        let (mut steps, mut shifts) = (Vec::new(), Vec::new());
        let mut take = |group: &Group| {
            let own = self.steps_for(side, group, &tree)?;
            own.iter().for_each(|step| step.record(&mut tree));
            steps.extend(own);
            let shift = |from: &RelPath, to: &RelPath, what| Shift::new(side, from.clone(), to.clone(), what);
            shifts.extend(group.folders.iter().map(|(to, from)| shift(from, to, Shifted::Folder)));
            shifts.extend(group.changes.iter().filter_map(|Change { from, to, kind }| match kind {
                ChangeKind::Edited(_) => Some(shift(from, to, Shifted::Entry)),
                ChangeKind::Deleted => Some(shift(from, to, Shifted::Deletion)),
                ChangeKind::Added(_) | ChangeKind::Folder => None,
            }));
            Some(())
        };
        let taken = groups.iter().map(|group| take(group).is_some()).collect();
        // New folders that come one after another share a flush.
        steps.sort_by_key(|step| matches!(step, Step::Move { .. }));
        self.found.steps[side].extend(steps);
        self.trees[side] = tree.tree();
        self.shift(shifts);
        taken
    }

    /// `tree` is `side` after the groups before this one.
    fn steps_for(&self, side: Side, group: &Group, tree: &Draft) -> Option<Vec<Step>> {
        let (mut folders, mut moves) = (BTreeSet::new(), BTreeMap::new());
        for change @ Change { from, to, kind } in &group.changes {
            if !self.may_follow(side, group, change) || tree.get(to).is_some() {
                return None;
            }
            let innermost = if matches!(kind, ChangeKind::Folder) { to.clone() } else { to.parent() };
            for folder in innermost.lineage() {
                match tree.get(&folder) {
                    Some(there) if there.is_folder() => break,
                    // One that this side has deleted or renamed is not made again.
                    None if self.base.at(&folder).is_none() => _ = folders.insert(folder),
                    _ => return None,
                }
            }
            if let ChangeKind::Edited(entry) | ChangeKind::Added(entry) = kind {
                let (from, entry) = (from.clone(), entry.named(to.name()));
                if moves.insert(to, Step::Move { from, path: to.clone(), entry, replace: false }).is_some() {
                    return None;
                }
            }
        }
        if folders.iter().any(|folder| moves.contains_key(folder)) {
            return None;
        }
        let make = |path: RelPath| {
            let [_, own, movers] = self.modes(side, group, &path);
            let entry =
                Node::new(path.name(), Kind::Folder(Folder::new(own.or(movers), Stamp::NONE, Vec::new())));
            Step::Write { origin: Origin::Peer(path.clone().into()), path, entry, replace: false }
        };
        Some(folders.into_iter().map(make).chain(moves.into_values()).collect())
    }

    fn may_follow(&self, side: Side, group: &Group, Change { from, to, kind }: &Change) -> bool {
        let (movers, leaves_out) = (&self.trees[side.other()], |path: &RelPath, is_folder| {
            self.surroundings.leaves_out(path, is_folder)
        });
        let is_open = movers.at(to).map_or(is_vacant(movers, to), |there| there.skip().is_none());
        let fits = |entry: &Entry| {
            entry.is_whole()
                && walk(to.clone(), entry).all(|(path, entry)| {
                    !leaves_out(&path, entry.is_folder()) && path.within_limits().is_ok()
                })
        };
        is_open
            && self.base.at(to).is_none()
            && !self.is_bound(from)
            && !self.is_bound(to)
            && !to.parent().lineage().any(|folder| leaves_out(&folder, true))
            && match kind {
                ChangeKind::Edited(entry) => fits(entry) && !self.surroundings.may_have_delivered(from),
                ChangeKind::Added(entry) => fits(entry) && !self.would_expose(side, group, from, to),
                ChangeKind::Deleted => true,
                ChangeKind::Folder => !leaves_out(to, true),
            }
    }

    /// The mode of a folder on the way to a new place: in the base, on `side`, and on the other side.
    fn modes(&self, side: Side, group: &Group, folder: &RelPath) -> [Mode; 3] {
        let source = group.folders.get(folder).unwrap_or(folder);
        let mode = |tree: &Entry| tree.at(folder).or(tree.at(source))?.mode();
        [mode(self.base), mode(&self.trees[side]), mode(&self.trees[side.other()])]
    }

    /// Whether more users can get to `to` than to `from`. Who made a file never saw its new place.
    fn would_expose(&self, side: Side, group: &Group, from: &RelPath, to: &RelPath) -> bool {
        let narrow = |access: u16, mode: Mode| access & mode.unwrap_or(ENTRY_BY_OTHERS);
        let present = |folder: RelPath| self.trees[side].at(&folder).or(self.base.at(&folder))?.mode();
        let future = |folder: RelPath| match self.modes(side, group, &folder) {
            [old, Some(own), movers] if movers.is_none_or(|_| movers == old) => Some(own),
            [old, Some(own), Some(movers)] if old != Some(own) => Some(own | movers),
            [.., movers] => movers,
        };
        let before = from.parent().lineage().map(present).fold(ENTRY_BY_OTHERS, narrow);
        to.parent().lineage().map(future).fold(ENTRY_BY_OTHERS, narrow) & !before != 0
    }
}

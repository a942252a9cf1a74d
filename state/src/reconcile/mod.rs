//! The reconciler: three trees in, a plan out.

mod conflict;
mod good_copies;
mod incomplete;
mod units;

pub(crate) use conflict::surely_older;

use crate::unit::is_repository;
use crate::{
    Action, Effect, Entry, File, Kind, Mode, Node, Plan, RelPath, Rules, STICKY, Side, Sides, Skip, Trouble,
    align, walk,
};
use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;

/// How a conflict is settled.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Policy {
    /// It stays open.
    Skip,
    /// The older version gets another name.
    KeepBoth,
    /// The later modification time wins.
    Newer,
    /// This side wins.
    Prefer(Side),
}

/// Which sides a run may change.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Direction {
    /// Each follows the other.
    #[default]
    Both,
    /// Only this side is changed. Its own changes are left.
    Toward(Side),
    /// This side becomes a copy of the other.
    Mirror(Side),
}

impl Settings<'_> {
    /// Whether `entry`, at `path`, is a folder that has to stay in one piece.
    fn is_atomic(&self, path: &RelPath, entry: &Entry) -> bool {
        entry.is_folder() && (is_repository(entry) || self.atomic.matches(path, true))
    }
}

impl Direction {
    /// Whether `side` may be changed.
    pub fn changes(self, side: Side) -> bool {
        !matches!(self, Self::Toward(receiver) | Self::Mirror(receiver) if receiver != side)
    }
}

/// All that the reconciler is told beside the trees.
pub struct Settings<'a> {
    /// How the conflict at a path is settled.
    pub policy: &'a dyn Fn(&RelPath) -> Policy,
    /// Which sides may be changed.
    pub direction: Direction,
    /// Folders that must never become a mixture of both sides' changes.
    pub atomic: &'a Rules,
    /// Replace a corrupt file with the other side's.
    pub repair: bool,
    /// False for a version 1 server. Then it is always the local version that is set aside.
    pub remote_renames: bool,
    /// The time, as it goes into the name of a version that is set aside.
    pub date: &'a str,
}

type Versions<'a> = Sides<Option<&'a Entry>>;

/// Decides what makes `trees` the same, given the `base` that they last had in common.
pub fn reconcile(base: &Entry, trees: &Sides<Entry>, settings: &Settings<'_>) -> Plan {
    let mut plan = Plan::default();
    let trees = good_copies::guarded(base, trees, &mut plan);
    let trees = &incomplete::masked(base, &trees, settings, &mut plan);
    let mut reconciler = Reconciler { plan, ..Reconciler::new(settings, trees, false) };
    let (root, now) = (RelPath::default(), Sides(trees.0.each_ref()));
    if !reconciler.settles_as_unit(&root, Some(base), now) {
        reconciler.children(&root, Some(base), Sides(now.0.map(Some)));
    }
    reconciler.plan.actions.shrink_to_fit();
    reconciler.plan
}

struct Reconciler<'a> {
    settings: &'a Settings<'a>,
    trees: &'a Sides<Entry>,
    plan: Plan,
    /// The names given to versions that are set aside.
    taken: BTreeSet<RelPath>,
    /// For each first choice of such a name, the number of the last attempt.
    attempts: BTreeMap<RelPath, u32>,
    /// Set while finding out what an atomic folder needs: no policy or direction applies.
    probing: bool,
    /// Where the last action of each side was.
    places: Sides<Option<Rc<(Side, RelPath)>>>,
}

impl<'a> Reconciler<'a> {
    fn new(settings: &'a Settings<'a>, trees: &'a Sides<Entry>, probing: bool) -> Self {
        Self {
            settings,
            trees,
            plan: Plan::default(),
            taken: BTreeSet::new(),
            attempts: BTreeMap::new(),
            probing,
            places: Sides::default(),
        }
    }

    fn children(&mut self, path: &RelPath, base: Option<&Entry>, now: Versions<'_>) {
        let disputed = if self.probing { BTreeSet::new() } else { self.settle_databases(path, base, now) };
        for (name, [base, local, remote]) in align([base, now[Side::Local], now[Side::Remote]]) {
            let settled = match (local, remote) {
                (Some(local), Some(remote)) => {
                    local.same(remote) && local.totals().skipped == 0 && remote.totals().skipped == 0
                }
                (local, remote) => local.or(remote).is_none(),
            };
            if !settled && !disputed.contains(name) {
                self.entry(path, &path.join(name), base, Sides([local, remote]));
            }
        }
    }

    fn entry(&mut self, folder: &RelPath, path: &RelPath, base: Option<&Entry>, now: Versions<'_>) {
        if self.left_alone(folder, path, now) {
            return;
        }
        if let Sides([Some(local), Some(remote)]) = now {
            if local.is_folder() && remote.is_folder() {
                return self.folders(folder, path, base, Sides([local, remote]));
            }
            if local.file().is_some() && remote.file().is_some() {
                return self.files(folder, path, base, Sides([local, remote]));
            }
        }
        // From here on the kinds differ, one is missing, or both are links. A side that has only
        // removed things has no work to lose, unless a deletion meets an edit of the same thing.
        let gives_way = |side: Side| match (base, now[side], now[side.other()]) {
            (Some(base), None, Some(other)) => {
                std::mem::discriminant(&base.kind) != std::mem::discriminant(&other.kind)
            }
            (_, own, _) => !has_work(base, own),
        };
        match self.mirror().or_else(|| Side::BOTH.into_iter().find(|&side| gives_way(side))) {
            Some(side) => self.follow(side, folder, now),
            None => self.conflict(folder, path, base, now),
        }
    }

    /// Deals with a path that is skipped or corrupt on either side.
    fn left_alone(&mut self, folder: &RelPath, path: &RelPath, now: Versions<'_>) -> bool {
        let corrupt = |side: Side| now[side].and_then(|entry| entry.file()).is_some_and(|file| file.corrupt);
        let mut alone = false;
        for side in Side::BOTH {
            let Some(entry) = now[side].filter(|entry| entry.skip().is_some() || corrupt(side)) else {
                continue;
            };
            alone = true;
            let good = now[side.other()].filter(|other| other.file().is_some() && !corrupt(side.other()));
            match good {
                Some(good) if corrupt(side) && self.settings.repair && good.same_content(entry) => {
                    let effect = Effect::Write { old: Some(entry.clone()), new: good.clone() };
                    if self.may_change(side) {
                        self.act(side, folder, effect);
                    } else {
                        self.note(side, path.clone(), entry);
                    }
                }
                // An edit on the other side replaces the damage in the usual way.
                Some(good)
                    if corrupt(side)
                        && self.settings.repair
                        && self.may_change(side)
                        && !good.same_content(entry) =>
                {
                    alone = false
                }
                _ => self.note(side, path.clone(), entry),
            }
        }
        alone
    }

    fn note(&mut self, side: Side, path: RelPath, entry: &Entry) {
        self.plan.troubles.extend(trouble_with(entry).map(|trouble| (side, path, trouble)));
    }

    fn folders(&mut self, folder: &RelPath, path: &RelPath, base: Option<&Entry>, now: Sides<&Entry>) {
        let versions = Sides(now.0.map(Some));
        if self.settles_as_unit(path, base, now) {
            return;
        }
        let mode = self.mode(path, base.filter(|base| base.is_folder()), now);
        for side in Side::BOTH {
            let mode = mode.or(now[side].mode());
            if let Some(old) = now[side].folder().filter(|old| old.mode != mode) {
                let new = Node::new(path.name(), Kind::Folder(old.with_mode(mode)));
                self.act(side, folder, Effect::Adjust { old: now[side].clone(), new });
            }
        }
        self.children(path, base, versions);
    }

    fn files(&mut self, folder: &RelPath, path: &RelPath, base: Option<&Entry>, now: Sides<&Entry>) {
        let unedited = |side: Side| base.is_some_and(|base| base.same_content(now[side]));
        let stale = if now[Side::Local].same_content(now[Side::Remote]) {
            None
        } else if let Some(side) =
            self.mirror().or_else(|| Side::BOTH.into_iter().find(|&side| unedited(side)))
        {
            Some(side)
        } else {
            return self.conflict(folder, path, base, Sides(now.0.map(Some)));
        };
        let (Some(local), Some(remote)) = (now[Side::Local].file(), now[Side::Remote].file()) else { return };
        let (files, base) = (Sides([local, remote]), base.filter(|base| base.file().is_some()));
        let clock = match stale.or(self.mirror()) {
            Some(side) => files[side.other()],
            None => timekeeper(base.and_then(|base| base.file()), files),
        };
        let mode = self.mode(path, base, now);
        for side in Side::BOTH {
            let attributes = File { mode: mode.or(files[side].mode), time: clock.time, ..File::default() };
            // With one content either entry will do, and the other side's may be just right.
            let source = if stale == Some(side.other()) { side } else { side.other() };
            let new = if files[source].same_attributes(&attributes) {
                now[source].clone()
            } else {
                Node::new(path.name(), Kind::File(files[source].with_attributes(&attributes)))
            };
            if stale == Some(side) {
                self.act(side, folder, Effect::Write { old: Some(now[side].clone()), new });
            } else if !files[side].same_attributes(&attributes) {
                self.act(side, folder, Effect::Adjust { old: now[side].clone(), new });
            }
        }
    }

    /// The mode for both sides, or `None` if each keeps its own.
    fn mode(&mut self, path: &RelPath, base: Option<&Entry>, now: Sides<&Entry>) -> Mode {
        let old = base.and_then(|base| base.mode());
        let modes = match now.0.map(|entry| entry.mode()) {
            [Some(local), Some(remote)] if local != remote => Sides([local, remote]),
            [local, remote] => return local.or(remote).or(old),
        };
        let versions = Sides(now.0.map(Some));
        let stale = self.mirror().or_else(|| Side::BOTH.into_iter().find(|&side| Some(modes[side]) == old));
        match (stale, self.policy(path)) {
            (Some(side), _) => return Some(modes[side.other()]),
            (None, Policy::Prefer(side)) if self.may_change(side.other()) => return Some(modes[side]),
            // One file cannot keep two modes, and a change of mode has no time. Nobody gains access.
            (None, Policy::KeepBoth | Policy::Newer) => {
                let [local, remote] = modes.0;
                return Some((local | remote) & (0o700 | STICKY) | local & remote);
            }
            _ => self.leave_open(path, base, versions, true),
        }
        None
    }

    /// Makes `side` what the other side is.
    fn follow(&mut self, side: Side, folder: &RelPath, now: Versions<'_>) {
        match (now[side], now[side.other()]) {
            (Some(old), new) if new.is_none() || (old.is_folder() && !old.is_whole()) => {
                self.delete(side, folder, old);
                // What is skipped keeps its folder, which then blocks what should take its name.
                if new.is_some() {
                    self.leave_open(&folder.join(&old.name), None, now, false);
                }
            }
            (old, Some(new)) => self.write(side, folder, old, new),
            (_, None) => {}
        }
    }

    fn write(&mut self, side: Side, folder: &RelPath, old: Option<&Entry>, new: &Entry) {
        if new.totals().skipped > 0 {
            walk(folder.join(&new.name), new).for_each(|(path, entry)| self.note(side.other(), path, &entry));
        }
        if let Some(new) = travelling(new) {
            self.act(side, folder, Effect::Write { old: old.cloned(), new });
        }
    }

    fn delete(&mut self, side: Side, folder: &RelPath, old: &Entry) {
        if !old.is_whole() && self.may_change(side) {
            self.plan.troubles.push((side, folder.join(&old.name), Trouble::Remains));
        }
        self.delete_around_skipped(side, folder, old);
    }

    fn delete_around_skipped(&mut self, side: Side, folder: &RelPath, old: &Entry) {
        if old.is_whole() {
            return self.act(side, folder, Effect::Delete { old: old.clone() });
        }
        let path = folder.join(&old.name);
        old.children().iter().for_each(|child| self.delete_around_skipped(side, &path, child));
        self.note(side, path, old);
    }

    fn action(&mut self, side: Side, folder: &RelPath, effect: Effect) -> Action {
        let last = self.places[side].take().filter(|place| place.1 == *folder);
        let place = self.places[side].insert(last.unwrap_or_else(|| Rc::new((side, folder.clone()))));
        Action { place: place.clone(), effect }
    }

    fn act(&mut self, side: Side, folder: &RelPath, effect: Effect) {
        let action = self.action(side, folder, effect);
        if self.may_change(side) || action.is_silent() {
            self.plan.actions.push(action);
        } else {
            self.plan.troubles.push((side.other(), action.path(), Trouble::Held));
        }
    }

    fn may_change(&self, side: Side) -> bool {
        self.probing || self.settings.direction.changes(side)
    }

    fn mirror(&self) -> Option<Side> {
        if let Direction::Mirror(side) = self.settings.direction { Some(side) } else { None }
    }

    fn policy(&self, path: &RelPath) -> Policy {
        if self.probing { Policy::Skip } else { (self.settings.policy)(path) }
    }
}

/// Why a run cannot take `entry`, if the user has to hear of it.
fn trouble_with(entry: &Entry) -> Option<Trouble> {
    match &entry.kind {
        Kind::Skipped(Skip::Unreadable(reason)) => Some(Trouble::Unreadable(reason.clone())),
        Kind::Skipped(Skip::TooLarge) => Some(Trouble::TooLarge),
        Kind::File(File { corrupt: true, .. }) => Some(Trouble::Corrupt),
        _ => None,
    }
}

/// Whether `now` holds content that `base` did not. Removals, modes and times are not work.
pub(crate) fn has_work(base: Option<&Entry>, now: Option<&Entry>) -> bool {
    match (base, now) {
        (_, None) => false,
        (_, Some(now)) if now.skip().is_some() => false,
        (Some(base), Some(now)) if base.is_folder() && now.is_folder() => {
            !base.same(now) && align([Some(base), Some(now)]).any(|(_, [base, now])| has_work(base, now))
        }
        (base, Some(now)) => !base.is_some_and(|base| base.same_content(now)),
    }
}

/// Of two files with one content, the one whose time both get.
fn timekeeper<'a>(base: Option<&'a File>, Sides([local, remote]): Sides<&'a File>) -> &'a File {
    let passes_for = |file: &File, other: &File| {
        file.time == other.time || (file.coarse && file.time.could_stand_for(other.time, true))
    };
    let untouched = |file| base.is_some_and(|base| passes_for(file, base));
    match (base, untouched(local), untouched(remote)) {
        (Some(base), true, true) => base,
        (_, true, false) => remote,
        (_, false, true) => local,
        _ if !remote.coarse && passes_for(local, remote) => remote,
        _ if !local.coarse && passes_for(remote, local) => local,
        _ => std::cmp::max_by_key(local, remote, |file| file.time),
    }
}

/// `entry` without what is skipped or corrupt.
fn travelling(entry: &Entry) -> Option<Entry> {
    if entry.is_whole() {
        return Some(entry.clone());
    }
    entry.is_folder().then(|| entry.with_children(entry.children().iter().filter_map(travelling).collect()))
}

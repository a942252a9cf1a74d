//! Settling a conflict by its policy, or leaving it open.

use super::{Direction, Policy, Reconciler, Settings, Versions, has_work};
use crate::text::numbered;
use crate::unit::{database_of, database_parts, databases_in, part_names};
use crate::{Aside, Conflict, Digest, Entry, RelPath, Side, Sides, Time, align};
use std::collections::BTreeSet;

impl Reconciler<'_> {
    pub(super) fn conflict(
        &mut self,
        folder: &RelPath,
        path: &RelPath,
        base: Option<&Entry>,
        now: Versions<'_>,
    ) {
        let (policy, loser) = self.verdict(path, now);
        match (policy, now[loser], now[loser.other()]) {
            (Policy::Skip, ..) => self.leave_open(path, base, now, false),
            (Policy::KeepBoth | Policy::Newer, None, Some(work))
                if work.is_folder() && !self.settings.is_atomic(path, work) =>
            {
                self.keep_work(loser, folder, path, base, work);
            }
            (Policy::KeepBoth, Some(_), Some(_)) => self.keep_both(loser, folder, path, now),
            // A file's time says nothing about a folder that it has never been in sync with.
            (Policy::Newer, Some(old), Some(new))
                if base.is_none() && old.is_folder() && !new.is_folder() =>
            {
                self.keep_both(loser, folder, path, now);
            }
            (_, Some(old), Some(new)) if old.is_folder() && new.is_folder() => {
                self.mirrored(loser, |mirror| mirror.entry(folder, path, base, now));
            }
            _ => self.follow(loser, folder, now),
        }
    }

    /// The policy that really applies to a conflict, and the side that gives way under it.
    pub(super) fn verdict(&self, path: &RelPath, now: Versions<'_>) -> (Policy, Side) {
        let [local, remote] = now.0.map(|entry| entry.map(|entry| (newest(entry), tie_breaker(entry))));
        let older = if local < remote { Side::Local } else { Side::Remote };
        let policy = self.policy(path);
        let loser = match (policy, self.settings.direction) {
            (Policy::Prefer(winner), _) => winner.other(),
            (Policy::KeepBoth, Direction::Toward(side)) if now[side.other()].is_some() => side,
            _ => older,
        };
        match (policy, now.0) {
            _ if !self.may_change(loser) => (Policy::Skip, loser),
            (Policy::Newer, [Some(local), Some(remote)]) if !differ_in_age(local, remote) => {
                (Policy::KeepBoth, loser)
            }
            _ => (policy, loser),
        }
    }

    /// Has `visit` plan as if `side` were to become a copy of the other.
    pub(super) fn mirrored(&mut self, side: Side, visit: impl FnOnce(&mut Reconciler<'_>)) {
        let settings = Settings { direction: Direction::Mirror(side), ..*self.settings };
        let mut mirror = Reconciler::new(&settings, self.trees, self.probing);
        visit(&mut mirror);
        self.plan.append(mirror.plan);
    }

    pub(super) fn leave_open(
        &mut self,
        path: &RelPath,
        base: Option<&Entry>,
        now: Versions<'_>,
        mode_only: bool,
    ) {
        let versions = Sides(now.0.map(Option::<&Entry>::cloned));
        self.plan.conflicts.push(Conflict { path: path.clone(), base: base.cloned(), versions, mode_only });
    }

    fn keep_both(&mut self, side: Side, folder: &RelPath, path: &RelPath, mut now: Versions<'_>) {
        let side = if self.settings.remote_renames { side } else { Side::Local };
        // Renaming a folder would carry off what is skipped in it.
        let Some(old) = now[side].filter(|old| old.is_whole() && self.may_change(side)) else {
            return self.leave_open(path, None, now, false);
        };
        let to = self.name_aside(path, &[b""]);
        self.set_aside(side, path, &to, old);
        now[side] = None;
        self.follow(side, folder, now);
    }

    /// A name for the losing version at `path`, which leaves room for each of `suffixes` after it.
    pub(super) fn name_aside(&mut self, path: &RelPath, suffixes: &[&[u8]]) -> RelPath {
        let (folder, mark) = (path.parent(), format!(".conflict-{}", self.settings.date));
        let (stem, extension) = split_extension(path.name());
        let longest = suffixes.iter().copied().max_by_key(|suffix| suffix.len()).unwrap_or_default();
        let name = |attempt| {
            let name = numbered(stem, &mark, attempt, &[extension, longest].concat());
            name[..name.len() - longest.len()].to_vec()
        };
        // Whatever the version is, it must not become the database of a stray log, or the reverse.
        let is_free = |name: &[u8]| {
            let to = folder.join(name);
            let is_unused = |path: &RelPath| self.trees.0.iter().all(|tree| tree.at(path).is_none());
            let parts = database_parts(&database_of(&to).unwrap_or(to));
            parts.iter().all(|part| !self.taken.contains(part) && is_unused(part))
        };
        // Long names can be cut to the same, and must not each try all that the others have taken.
        let attempt = self.attempts.entry(folder.join(&name(1))).or_default();
        *attempt += 1;
        while !is_free(&name(*attempt)) {
            *attempt += 1;
        }
        folder.join(&name(*attempt))
    }

    /// Renames `old` on its own `side`, and copies it to the other under the new name.
    pub(super) fn set_aside(&mut self, side: Side, from: &RelPath, to: &RelPath, old: &Entry) {
        self.taken.insert(to.clone());
        self.write(side.other(), &to.parent(), None, &old.named(to.name()));
        self.plan.asides.push(Aside { side, from: from.clone(), to: to.clone() });
    }

    /// `side` deleted a folder in which the other did `work`. The work is kept; the rest goes.
    fn keep_work(
        &mut self,
        side: Side,
        folder: &RelPath,
        path: &RelPath,
        base: Option<&Entry>,
        work: &Entry,
    ) {
        let new = self.work_in(side.other(), path, base, work);
        self.write(side, folder, None, &new);
    }

    fn work_in(&mut self, side: Side, path: &RelPath, base: Option<&Entry>, entry: &Entry) -> Entry {
        if !entry.is_folder() || self.settings.is_atomic(path, entry) {
            return entry.clone();
        }
        let mut kept = Vec::new();
        let is_worked_on =
            |name: &Vec<u8>| has_work(base.and_then(|base| base.child(name)), entry.child(name));
        let databases = databases_in([base, Some(entry)]).into_iter().map(part_names);
        let parts: BTreeSet<_> = databases.filter(|parts| parts.iter().any(is_worked_on)).flatten().collect();
        for (name, [base, child]) in align([base, Some(entry)]) {
            match child {
                Some(child)
                    if has_work(base, Some(child)) || (parts.contains(name) && child.skip().is_none()) =>
                {
                    kept.push(self.work_in(side, &path.join(name), base, child))
                }
                Some(child) if child.skip().is_none() => self.delete(side, path, child),
                _ => {}
            }
        }
        entry.with_children(kept)
    }
}

fn newest(entry: &Entry) -> Option<Time> {
    entry.file().map(|file| file.time).or_else(|| entry.children().iter().filter_map(newest).max())
}

/// Whether one is surely newer. A link or an empty folder has no time, and a coarse one is rounded.
fn differ_in_age(one: &Entry, other: &Entry) -> bool {
    fn is_coarse(entry: &Entry) -> bool {
        entry.file().is_some_and(|file| file.coarse) || entry.children().iter().any(is_coarse)
    }
    let Some((own, others)) = newest(one).zip(newest(other)) else { return false };
    own != others && !(own.is_near(others) && (is_coarse(one) || is_coarse(other)))
}

/// The side whose version is older, if times can tell.
pub(crate) fn surely_older(Sides([local, remote]): Sides<&Entry>) -> Option<Side> {
    let older = if newest(local) < newest(remote) { Side::Local } else { Side::Remote };
    differ_in_age(local, remote).then_some(older)
}

/// Orders versions of one age in a way that does not depend on which side is local.
fn tie_breaker(entry: &Entry) -> (u64, Option<Digest>) {
    (entry.totals().bytes, crate::Folder::digest_of(std::iter::once(entry)))
}

/// `report.txt` is to become `report.conflict-DATE.txt`.
fn split_extension(name: &[u8]) -> (&[u8], &[u8]) {
    let dot = name.iter().rposition(|&byte| byte == b'.').filter(|&dot| dot > 0 && name.len() - dot <= 16);
    name.split_at(dot.unwrap_or(name.len()))
}

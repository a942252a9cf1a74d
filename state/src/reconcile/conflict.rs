//! Settling a conflict by its policy, or leaving it open.

use super::{Direction, Policy, Reconciler, Settings, Versions, has_work};
use crate::{Aside, Conflict, Digest, Entry, RelPath, Side, Sides, Time, align};

impl Reconciler<'_> {
    pub(super) fn conflict(
        &mut self,
        folder: &RelPath,
        path: &RelPath,
        base: Option<&Entry>,
        now: Versions<'_>,
    ) {
        let [local, remote] = now.0.map(|entry| entry.map(|entry| (newest(entry), tie_breaker(entry))));
        let older = if local < remote { Side::Local } else { Side::Remote };
        let policy = self.policy(path);
        let loser = match (policy, self.settings.direction) {
            (Policy::Prefer(winner), _) => winner.other(),
            (Policy::KeepBoth, Direction::Toward(side)) if now[side.other()].is_some() => side,
            _ => older,
        };
        // A link or an empty folder has no time to lose by, so both are kept.
        let timeless = now.0.iter().flatten().any(|entry| newest(entry).is_none());
        match (policy, now[loser], now[loser.other()]) {
            _ if policy == Policy::Skip || !self.may_change(loser) => self.leave_open(path, base, now, false),
            (Policy::KeepBoth | Policy::Newer, None, Some(work))
                if work.is_folder() && !self.is_atomic(path) =>
            {
                self.keep_work(loser, folder, path, base, work);
            }
            (Policy::KeepBoth, Some(_), Some(_)) => self.keep_both(loser, folder, path, now),
            (Policy::Newer, Some(_), Some(_)) if timeless => self.keep_both(loser, folder, path, now),
            (_, Some(old), Some(new)) if old.is_folder() && new.is_folder() => {
                let settings = Settings { direction: Direction::Mirror(loser), ..*self.settings };
                let mut mirror = Reconciler::new(&settings, self.trees, self.probing);
                mirror.entry(folder, path, base, now);
                self.plan.append(mirror.plan);
            }
            _ => self.follow(loser, folder, now),
        }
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
        let name = |attempt| folder.join(&aside_name(&old.name, self.settings.date, attempt));
        let is_free =
            |to: &RelPath| !self.taken.contains(to) && self.trees.0.iter().all(|tree| tree.at(to).is_none());
        // Long names can be cut to the same, and must not each try all that the others have taken.
        let tried = self.attempts.entry(name(1)).or_default();
        let Some(attempt) = (*tried + 1..).find(|&attempt| is_free(&name(attempt))) else { return };
        *tried = attempt;
        let to = name(attempt);
        self.taken.insert(to.clone());
        self.write(side.other(), folder, None, &old.named(to.name()));
        self.plan.asides.push(Aside { side, from: path.clone(), to });
        now[side] = None;
        self.follow(side, folder, now);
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
        if !entry.is_folder() || self.is_atomic(path) {
            return entry.clone();
        }
        let mut kept = Vec::new();
        for (name, [base, child]) in align([base, Some(entry)]) {
            match child {
                Some(child) if has_work(base, Some(child)) => {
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

/// Orders versions of one age in a way that does not depend on which side is local.
fn tie_breaker(entry: &Entry) -> (u64, Option<Digest>) {
    (entry.totals().bytes, crate::Folder::digest_of(std::iter::once(entry)))
}

/// `report.txt` becomes `report.conflict-DATE.txt`, cut to fit in 255 bytes.
fn aside_name(name: &[u8], date: &str, attempt: u32) -> Vec<u8> {
    let dot = name.iter().rposition(|&byte| byte == b'.').filter(|&dot| dot > 0 && name.len() - dot <= 16);
    let (stem, extension) = name.split_at(dot.unwrap_or(name.len()));
    let mark = if attempt == 1 { format!(".conflict-{date}") } else { format!(".conflict-{date}-{attempt}") };
    crate::text::fitted(stem, &[mark.as_bytes(), extension].concat())
}

//! Keeping an atomic folder, a git repository or a database from becoming a mixture of both sides.

use super::{Policy, Reconciler, Versions};
use crate::unit::{SIDECARS, database_parts, databases_in, is_repository, part_names};
use crate::{Action, Effect, Entry, Node, Plan, RelPath, Side, Sides};
use std::collections::BTreeSet;

/// Git rewrites these when it only looks: on `git status`, or a fetch that brings nothing.
const BOOKKEEPING: [&[u8]; 5] = [b"index", b"FETCH_HEAD", b"ORIG_HEAD", b"COMMIT_EDITMSG", b"gc.log"];

fn is_bookkeeping(path: &RelPath) -> bool {
    BOOKKEEPING.contains(&path.name()) && !path.parts().any(|name| name == b"refs")
}

impl Reconciler<'_> {
    /// Deals with an atomic folder that cannot be merged file by file. False for any other folder.
    pub(super) fn settles_as_unit(
        &mut self,
        path: &RelPath,
        base: Option<&Entry>,
        now: Sides<&Entry>,
    ) -> bool {
        if self.probing || !now.0.iter().any(|entry| self.settings.is_atomic(path, entry)) {
            return false;
        }
        // A mirror mixes nothing either, provided that it has seen the whole folder.
        self.plan.atomic.push(path.clone());
        if self.mirror().is_some() {
            return false;
        }
        let versions = Sides(now.0.map(Some));
        let merge = self.probe(path, base, versions);
        if needs(&merge, |_| true) != Sides([true; 2]) {
            return false;
        }
        let is_tracked = base.is_some_and(is_repository) && !self.settings.atomic.matches(path, true);
        match needs(&merge, |path| !is_tracked || !is_bookkeeping(path)).0 {
            [false, false] => return false,
            [true, false] if self.may_change(Side::Local) => {
                self.overwrite(Side::Local, path, base, versions)
            }
            [false, true] if self.may_change(Side::Remote) => {
                self.overwrite(Side::Remote, path, base, versions)
            }
            // The root has no other name to keep a version under.
            _ if path.is_root() => match self.verdict(path, versions) {
                (Policy::Skip | Policy::KeepBoth, _) => self.leave_open(path, base, versions, false),
                (_, loser) => self.overwrite(loser, path, base, versions),
            },
            _ => self.conflict(&path.parent(), path, base, versions),
        }
        true
    }

    /// Deals with the databases in a folder that cannot be merged file by file, and gives the names
    /// of their parts.
    pub(super) fn settle_databases(
        &mut self,
        folder: &RelPath,
        base: Option<&Entry>,
        now: Versions<'_>,
    ) -> BTreeSet<Vec<u8>> {
        let mut settled = BTreeSet::new();
        if self.mirror().is_some() {
            return settled;
        }
        for database in databases_in([base, now[Side::Local], now[Side::Remote]]) {
            let names = part_names(database);
            let only_parts = |folder: Option<&Entry>| {
                let parts =
                    names.iter().filter_map(|name| folder?.child(name).filter(|part| !part.is_folder()));
                Node::empty().with_children(parts.cloned().collect())
            };
            let (base, parts) = (only_parts(base), Sides(now.0.map(only_parts)));
            let is_plain = now.0.iter().flatten().all(|folder| {
                names.iter().all(|name| !folder.child(name).is_some_and(|part| part.is_folder()))
            });
            let versions = Sides(parts.0.each_ref().map(Some));
            if is_plain && needs(&self.probe(folder, Some(&base), versions), |_| true) == Sides([true; 2]) {
                self.database_conflict(&folder.join(database), &base, &parts);
                settled.extend(names);
            }
        }
        settled
    }

    /// `base` and `parts` are folders that hold just the database at `path` and its logs.
    fn database_conflict(&mut self, path: &RelPath, base: &Entry, parts: &Sides<Entry>) {
        let present =
            Sides(parts.0.each_ref().map(|parts| Some(parts).filter(|parts| parts.totals().files > 0)));
        let (policy, loser) = self.verdict(path, present);
        let renamer = if self.settings.remote_renames { loser } else { Side::Local };
        let versions = Sides(parts.0.each_ref().map(Some));
        match policy {
            Policy::KeepBoth
                if present[loser].is_some() && self.may_change(renamer) && parts[renamer].is_whole() =>
            {
                let to = self.name_aside(path, &[&[&b""[..]], &SIDECARS[..]].concat());
                for (from, to) in database_parts(path).iter().zip(&database_parts(&to)) {
                    if let Some(old) = parts[renamer].child(from.name()) {
                        self.set_aside(renamer, from, to, old);
                    }
                }
                for new in parts[renamer.other()].children() {
                    self.write(renamer, &path.parent(), None, new);
                }
            }
            Policy::Prefer(_) | Policy::Newer => self.overwrite(loser, &path.parent(), Some(base), versions),
            Policy::KeepBoth if present[loser].is_none() => {
                self.overwrite(loser, &path.parent(), Some(base), versions)
            }
            Policy::KeepBoth | Policy::Skip => {
                let database = |parts| Node::child(parts, path.name());
                self.leave_open(
                    path,
                    database(base),
                    Sides(parts.0.each_ref().map(|parts| database(parts))),
                    false,
                );
            }
        }
    }

    /// Makes the children of the folder at `path` on `side` those of the other side.
    fn overwrite(&mut self, side: Side, path: &RelPath, base: Option<&Entry>, now: Versions<'_>) {
        self.mirrored(side, |mirror| mirror.children(path, base, now));
    }

    /// What merging the children one by one would do, with no policy and no direction.
    fn probe(&self, path: &RelPath, base: Option<&Entry>, now: Versions<'_>) -> Plan {
        let mut probe = Reconciler::new(self.settings, self.trees, true);
        probe.children(path, base, now);
        probe.plan
    }
}

/// For each side, whether `plan` has content for it at a path that `counts`. If both need some,
/// merging would leave what neither had. After an interrupted run both have changed, but one needs nothing.
fn needs(plan: &Plan, counts: impl Fn(&RelPath) -> bool) -> Sides<bool> {
    let is_disputed = plan.conflicts.iter().any(|conflict| counts(&conflict.path));
    let brings_content =
        |action: &Action| !matches!(action.effect, Effect::Adjust { .. }) && counts(&action.path());
    Sides(Side::BOTH.map(|side| is_disputed || plan.actions_of(side).any(brings_content)))
}

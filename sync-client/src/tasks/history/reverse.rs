//! `--undo`: the steps that take one run back, and the later work that they spare.

use super::compare::{first_of_each, is_alike, is_back, is_database, looks_like, read_lookalikes};
use super::properties::{Recalled, Recollection, is_only_about_properties};
use super::put_back::{PutBack, avoid_folders};
use super::timeline::with_attributes;
use super::version;
use crate::event::PastRun;
use crate::run::Pair;
use crate::run::base::Base;
use crate::run::ends::Ends;
use crate::tasks::fetch::Wanted;
use replica::{Deed, Record, Run};
use state::{Direction, Entry, Node, Problem, RelPath, Side, Sides, Step, unit};
use std::collections::{BTreeMap, BTreeSet};

/// The paths that an undo leaves alone, each with the reason.
pub(super) type Spared = BTreeMap<RelPath, &'static str>;

const CHANGED: &str = "changed since that run, so it is left as it is";
const NAME_TAKEN: &str = "not renamed back, since something else has its old name";
const NOT_WHOLE: &str = "not renamed back, since it holds files that are not synchronized";

/// The steps that take `run` back.
pub(super) async fn reverse(
    pair: &mut Pair<'_>,
    run: &PastRun,
    trees: &Sides<Entry>,
) -> Result<(PutBack, Spared), Problem> {
    read_what_was_left(&mut pair.ends, run, trees).await?;
    let kept = || run.records.iter().filter(|(_, record)| record.deed.keeps());
    let versions: Vec<_> = kept().map(|(side, record)| version(*side, record)).collect();
    let followed = followed(run);
    let at_old_name = |version: &Wanted| {
        Some(Wanted { path: (*followed.get(&(version.holder, &version.path))?).clone(), ..version.clone() })
    };
    let homeward: Vec<_> = versions.iter().filter_map(at_old_name).collect();
    read_lookalikes(&mut pair.ends, versions.iter().chain(&homeward), trees).await?;
    let undo = Undo { run, trees, base: &pair.base, direction: pair.ends.job.direction };
    let mut spared = undo.later_work();
    let versions = versions.into_iter().filter(|version| !spared.contains_key(&version.path));
    let has_room = |Wanted { path, entry, .. }: &Wanted| {
        let is_free = |tree: &Entry| match tree.at(path) {
            None => path.parent().lineage().all(|above| tree.at(&above).is_none_or(|now| now.is_folder())),
            now => is_back(now, entry),
        };
        trees.0.iter().all(is_free)
    };
    let versions = versions.map(|version| at_old_name(&version).filter(has_room).unwrap_or(version));
    // Where a restore or a merge has replaced another version on each side, each gets its own back.
    let is_restore = run.id.starts_with(Run::RESTORE);
    let own = Sides(Side::BOTH.map(|side| {
        let files = versions.clone().filter(|version| version.holder == side && !version.entry.is_folder());
        files.map(|version| version.path).collect::<BTreeSet<_>>()
    }));
    let mut wanted = Sides(Side::BOTH.map(|side| {
        let is_due =
            |version: &Wanted| version.holder == side || !(is_restore || own[side].contains(&version.path));
        first_of_each(versions.clone().filter(is_due), trees)
    }));
    let mut plan = PutBack::new(&pair.ends, trees);
    if !is_restore {
        plan.part(&own[Side::Local] & &own[Side::Remote]);
    }
    for side in plan.sides() {
        wanted[side].retain(|wanted| undo.reaches(wanted.holder, side));
        // A mode that followed a rename was set under the new name, which is about to go.
        let moves = undo.records(side).filter(|record| matches!(record.deed, Deed::Moved(_)));
        let new_names: BTreeSet<_> = moves.map(left_at).collect();
        undo.adjust_back(&mut plan, side, |path| new_names.contains(path));
        // First to free names, and again below for the folders that the moves leave empty.
        undo.remove_made(&mut plan, side, &spared);
        let folders = || wanted[side].iter().filter(|wanted| wanted.entry.is_folder());
        // A file that was moved onto a folder's name goes home before that folder returns.
        let taken_over = undo.moved_onto(side, folders().map(|folder| &folder.path).collect());
        for waits in [false, true] {
            let is_due = |path: &RelPath| path.lineage().any(|above| taken_over.contains(&above)) == waits;
            plan.write(side, folders().filter(|folder| is_due(&folder.path)), true);
            undo.move_back(&mut plan, side, is_due, &mut spared);
        }
        undo.remove_made(&mut plan, side, &spared);
        wanted[side].retain(|wanted| !wanted.entry.is_folder() && !spared.contains_key(&wanted.path));
    }
    let now = Sides(Side::BOTH.map(|side| plan.at(side, &RelPath::default()).unwrap_or_else(Node::empty)));
    for side in plan.sides() {
        avoid_folders(&mut pair.ends, &mut wanted[side], &now).await?;
        plan.write(side, wanted[side].iter(), true);
        undo.adjust_back(&mut plan, side, |_| true);
    }
    let adjusted = run.records.iter().filter(|(_, record)| record.deed == Deed::Adjusted);
    let undo = &undo;
    let sides = |holder: Side| plan.sides().into_iter().filter(move |&side| undo.reaches(holder, side));
    let changes = adjusted.flat_map(|(holder, Record { kept, .. })| {
        sides(*holder).map(|side| Recollection::change(side, *holder, kept, Recalled::LastChange))
    });
    let changes: Vec<_> = changes.collect();
    plan.add_properties(pair, changes.into_iter()).await?;
    Ok((plan, spared))
}

/// The files that the run has first renamed and then replaced: by side and new path, each with its old one.
fn followed(run: &PastRun) -> BTreeMap<(Side, &RelPath), &RelPath> {
    let records = || run.records.iter().filter(|(_, record)| !record.kept.entry.is_folder());
    let replaced = records().filter(|(_, record)| record.deed == Deed::Replaced);
    let replaced: BTreeSet<_> = replaced.map(|(side, record)| (*side, &record.kept.path)).collect();
    let moves = records().filter(|(_, record)| matches!(record.deed, Deed::Moved(_)));
    let moves = moves.map(|(side, record)| ((*side, left_at(record)), &record.kept.path));
    moves.filter(|(to, _)| replaced.contains(to)).collect()
}

/// The path at which a record's run left something.
pub(super) fn left_at(record: &Record) -> &RelPath {
    if let Deed::Moved(to) = &record.deed { to } else { &record.kept.path }
}

/// Whether `now` is what the run left.
fn is_as_left(record: &Record, now: &Entry) -> bool {
    match record.left {
        Some(left) => Record::token(now) == Some(left),
        // A file can be renamed without being read, and renaming it back takes nothing.
        None => matches!(record.deed, Deed::Moved(_)) && looks_like(now, &record.kept.entry),
    }
}

async fn read_what_was_left(ends: &mut Ends<'_>, run: &PastRun, trees: &Sides<Entry>) -> Result<(), Problem> {
    let unread = |tree: &Entry| {
        let paths =
            run.records.iter().filter(|(_, record)| record.left.is_some()).map(|(_, record)| left_at(record));
        paths.filter(|path| tree.at(path).is_some_and(|now| Record::token(now).is_none())).cloned().collect()
    };
    ends.fingerprint(trees, Sides(trees.0.each_ref().map(unread))).await.map(drop)
}

struct Undo<'a> {
    run: &'a PastRun,
    trees: &'a Sides<Entry>,
    base: &'a Base,
    direction: Direction,
}

impl Undo<'_> {
    /// Whether what happened on `holder` is undone on `side`. A sync only passed on what its user had
    /// done on the other side, so it is undone on both.
    fn reaches(&self, holder: Side, side: Side) -> bool {
        holder == side || (self.direction.changes(side) && !self.run.id.starts_with(Run::RESTORE))
    }

    fn records(&self, side: Side) -> impl DoubleEndedIterator<Item = &Record> {
        self.run
            .records
            .iter()
            .filter(move |(holder, _)| self.reaches(*holder, side))
            .map(|(_, record)| record)
    }

    /// The paths that hold neither what the run took nor what it left.
    fn later_work(&self) -> Spared {
        let mut known = BTreeMap::<&RelPath, Vec<&Record>>::new();
        for (_, record) in &self.run.records {
            known.entry(left_at(record)).or_default().push(record);
        }
        let mut spared = Spared::new();
        for side in Side::BOTH {
            for (holder, record @ Record { kept, deed, .. }) in &self.run.records {
                if !self.reaches(*holder, side) || *deed == Deed::Adjusted {
                    continue;
                }
                let path = left_at(record);
                // Neither a folder, nor a file that has a folder's name, is ever overwritten.
                let Some(now) = self.trees[side]
                    .at(path)
                    .filter(|now| !now.is_folder() && !kept.entry.is_folder() && now.skip().is_none())
                else {
                    continue;
                };
                let explains = |record: &&Record| {
                    is_as_left(record, now) || (record.deed.keeps() && is_back(Some(now), &record.kept.entry))
                };
                // An edit that has followed this side's rename may not have got here yet.
                let is_behind = || self.base.tree.at(path).is_some_and(|base| base.same_content(now));
                let is_explained = known[path].iter().any(explains)
                    || (*holder != side && matches!(deed, Deed::Moved(_)) && is_behind())
                    || (*deed == Deed::Took && self.is_probably_as_left(path, now));
                if !is_explained {
                    spared.insert(path.clone(), CHANGED);
                }
            }
        }
        self.spare_whole_databases(&known, &mut spared);
        spared
    }

    /// Later work in one part of a database spares all parts that the run has touched.
    fn spare_whole_databases(&self, touched: &BTreeMap<&RelPath, Vec<&Record>>, spared: &mut Spared) {
        let now = |path: &RelPath| self.trees.0.each_ref().map(|tree| tree.at(path)).into_iter().flatten();
        let is_unsynced = |path: &RelPath| {
            let base = self.base.tree.at(path);
            now(path).any(|now| now.file().is_some() && !base.is_some_and(|base| base.same_content(now)))
        };
        for &path in touched.keys() {
            let parts = unit::database_parts(&unit::database_of(path).unwrap_or(path.clone()));
            let is_changed = |part: &RelPath| {
                spared.contains_key(part) || (!touched.contains_key(part) && is_unsynced(part))
            };
            if now(&parts[0]).any(is_database) && parts.iter().any(is_changed) {
                spared.insert(path.clone(), CHANGED);
            }
        }
    }

    /// For a run that noted nothing, the base is what it left. If it died before saving one, so is
    /// what both sides agree on.
    fn is_probably_as_left(&self, path: &RelPath, now: &Entry) -> bool {
        let alike = |tree: &Entry| tree.at(path).is_some_and(|other| is_alike(now, other));
        let has_died = self.base.run_number(&self.run.id) > Some(self.base.last_change());
        alike(&self.base.tree) || (has_died && self.trees.0.iter().all(alike))
    }

    /// Removes the files that a restore made, and the folders that the run made if they are empty.
    fn remove_made(&self, plan: &mut PutBack, side: Side, spared: &Spared) {
        let made: BTreeMap<_, _> = self
            .records(side)
            .filter(|record| record.deed == Deed::Made)
            .map(|record| (&record.kept.path, record))
            .collect();
        for (path, record) in made.into_iter().rev().filter(|(path, _)| !spared.contains_key(path)) {
            if plan
                .at(side, path)
                .is_some_and(|now| now.children().is_empty() && now.is_whole() && is_as_left(record, &now))
            {
                plan.add(side, Step::Remove { path: path.clone() });
            }
        }
    }

    /// Those of `folders` whose name the run gave to a file by a move.
    fn moved_onto(&self, side: Side, folders: BTreeSet<&RelPath>) -> BTreeSet<RelPath> {
        let moves = self
            .records(side)
            .filter(|record| matches!(record.deed, Deed::Moved(_)) && !record.kept.entry.is_folder());
        moves.map(left_at).filter(|to| folders.contains(to)).cloned().collect()
    }

    /// Takes back the moves whose old path `is_due`.
    fn move_back(
        &self,
        plan: &mut PutBack,
        side: Side,
        is_due: impl Fn(&RelPath) -> bool,
        spared: &mut Spared,
    ) {
        let is_move = |record: &Record| matches!(record.deed, Deed::Moved(_));
        let moves =
            self.run.records.iter().filter(|(holder, record)| self.reaches(*holder, side) && is_move(record));
        // Where each side has moved another name to one place, each gets its own back.
        let own = moves.clone().filter(|(holder, record)| {
            *holder == side && self.trees[side].at(left_at(record)).is_some_and(|now| is_as_left(record, now))
        });
        let own: BTreeSet<_> = own.map(|(_, record)| left_at(record)).collect();
        for (holder, record) in moves.rev().filter(|(_, record)| is_due(&record.kept.path)) {
            let (from, path, is_blocked) =
                (left_at(record), &record.kept.path, plan.is_blocked(side, &record.kept.path));
            if *holder != side && (is_blocked || own.contains(from)) {
                continue;
            }
            let is_movable = |now: &Entry| is_as_left(record, now) && !spared.contains_key(from);
            let Some(now) = plan.at(side, from).filter(is_movable) else { continue };
            let is_synced =
                |there: Entry| self.base.tree.at(path).is_some_and(|base| base.same_content(&there));
            if now.is_folder() && plan.at(side, path).is_some_and(is_synced) && !is_set_aside(record) {
                plan.make_way(side, path);
            }
            match plan.at(side, path) {
                Some(there) if is_set_aside(record) || there.same_content(&now) => {}
                Some(_) => _ = spared.insert(from.clone(), NAME_TAKEN),
                None if !now.is_whole() => _ = spared.insert(from.clone(), NOT_WHOLE),
                None if is_blocked => _ = spared.insert(from.clone(), NAME_TAKEN),
                None => plan.rename(side, from, path, &now),
            }
        }
    }

    fn adjust_back(&self, plan: &mut PutBack, side: Side, is_due: impl Fn(&RelPath) -> bool) {
        // A run can adjust a path on both sides. Only one record counts, or each undo would pick the other.
        let mut paths = BTreeSet::new();
        let adjusted = self
            .records(side)
            .filter(|record| record.deed == Deed::Adjusted && !is_only_about_properties(record))
            .filter(|record| is_due(&record.kept.path));
        for record in adjusted.filter(|record| paths.insert(&record.kept.path)) {
            let Some(now) = plan.at(side, &record.kept.path).filter(|now| is_as_left(record, now)) else {
                continue;
            };
            let (now, old) = (now.with_children(Vec::new()), &record.kept.entry);
            // The base has the mode and time that the run left; others are later work.
            let is_untouched = self
                .base
                .tree
                .at(&record.kept.path)
                .is_none_or(|base| base.with_children(Vec::new()).same(&now));
            let entry = with_attributes(&now, old);
            if is_untouched && !entry.same(&now) {
                plan.add(side, Step::Adjust { path: record.kept.path.clone(), entry });
            }
        }
    }
}

/// Whether a rename only kept both versions of a conflict, and so took nothing.
fn is_set_aside(record: &Record) -> bool {
    let to = left_at(record);
    to.parent() == record.kept.path.parent() && to.name().windows(10).any(|part| part == b".conflict-")
}

//! `--undo`.

use super::compare::{first_of_each, is_alike, is_back, is_corrupt, read_lookalikes};
use super::put_back::{PutBack, avoid_folders};
use super::timeline::with_attributes;
use super::{log, scope, survey, version};
use crate::event::PastRun;
use crate::event::line::{Line, Op};
use crate::event::summary::Summary;
use crate::run::Pair;
use crate::run::base::Base;
use crate::run::ends::Ends;
use replica::{Deed, Record, Run, Scope};
use settings::format_time;
use state::text::{count, harmless};
use state::{Direction, Entry, Node, Problem, RelPath, Side, Sides, Step};
use std::collections::{BTreeMap, BTreeSet};

/// Takes back the pair's last sync or restore. A sync stays the last thing once it is undone, so
/// that asking twice does no harm; a restore that is undone uncovers what came before it.
pub(super) async fn undo(pair: &mut Pair<'_>) -> Result<Summary, Problem> {
    let (job, ui) = (pair.ends.job, pair.ends.ui);
    let scope = Scope { only: job.scope.only.clone(), ..scope(job) };
    let seen = survey(pair, &scope).await?;
    let fresh = pair.base.run_id(pair.base.fresh_number(seen.last_run));
    for Target { id, number, is_undone } in targets(&log::runs(&mut pair.ends).await?, &pair.base) {
        let Some(mut run) = log::read(&mut pair.ends, Some(&id), &RelPath::default()).await?.pop() else {
            break;
        };
        run.records.retain(|(_, Record { kept, .. })| scope.covers(&kept.path) && !is_corrupt(&kept.entry));
        let (plan, spared) = reverse(pair, &run, &seen.trees).await?;
        if plan.is_empty() && is_undone && id.starts_with(Run::RESTORE) {
            continue;
        }
        let what = describe(&run);
        ui.remark(&if plan.is_empty() && spared.is_empty() {
            format!("{what}, is undone already")
        } else {
            format!("undoing {what}")
        });
        for path in &spared {
            ui.line(Line::about(
                Op::Spared,
                path,
                "changed since that run; --restore with --to puts the old version beside it",
            ));
        }
        return plan.carry_out(pair, &format!("{}{fresh}-{number}", Run::UNDO)).await;
    }
    ui.remark(
        "nothing to undo: the last sync only added files, or kept no history. --history lists earlier runs",
    );
    PutBack::new(&pair.ends, &seen.trees).carry_out(pair, &format!("{}{fresh}-0", Run::UNDO)).await
}

struct Target {
    id: String,
    number: u64,
    /// Whether an undo of it has begun.
    is_undone: bool,
}

/// The pair's restores since its last sync, newest first, and then that sync.
fn targets(runs: &Sides<Vec<Run>>, base: &Base) -> Vec<Target> {
    let mut ids = BTreeMap::from([(base.last_change(), base.run_id(base.last_change()))]);
    let mut undone = BTreeSet::new();
    for Run { id, .. } in runs.0.iter().flatten() {
        match base.run_number(id) {
            Some(_) if id.starts_with(Run::UNDO) => {
                undone.extend(id.rsplit('-').next().and_then(|number| number.parse::<u64>().ok()))
            }
            Some(number) => _ = ids.insert(number, id.clone()),
            None => {}
        }
    }
    let last_sync =
        ids.iter().rfind(|(_, id)| !id.starts_with(Run::RESTORE)).map_or(0, |(number, _)| *number);
    ids.split_off(&last_sync)
        .into_iter()
        .rev()
        .map(|(number, id)| Target { id, number, is_undone: undone.contains(&number) })
        .collect()
}

/// `sync 3fa1c2-5 of 2026-12-18 10:31, which deleted 2 files and renamed 1`.
fn describe(run: &PastRun) -> String {
    let mut paths = BTreeMap::<&str, BTreeSet<&RelPath>>::new();
    for (_, Record { kept, deed, .. }) in &run.records {
        let verb = match deed {
            Deed::Moved(_) => "renamed",
            Deed::Adjusted => "changed the mode or time of",
            _ if kept.entry.is_folder() => continue,
            Deed::Deleted => "deleted",
            Deed::Replaced | Deed::MovedOver => "replaced",
            Deed::Made => "made",
            _ => "took",
        };
        paths.entry(verb).or_default().insert(&kept.path);
    }
    let deeds: Vec<_> =
        paths.iter().map(|(verb, paths)| format!("{verb} {}", count(paths.len() as u64, "path"))).collect();
    let deeds = if deeds.is_empty() { "changed only folders".into() } else { deeds.join(" and ") };
    let kind = if run.id.starts_with(Run::RESTORE) { "restore" } else { "sync" };
    format!("the {kind} of {} (run {}), which {deeds}", format_time(run.time, "%F %T"), harmless(&run.id))
}

/// The steps that take `run` back, and the paths that are spared because of later work.
async fn reverse<'a>(
    pair: &mut Pair<'a>,
    run: &PastRun,
    trees: &Sides<Entry>,
) -> Result<(PutBack<'a>, BTreeSet<RelPath>), Problem> {
    read_what_was_left(&mut pair.ends, run, trees).await?;
    let kept = || run.records.iter().filter(|(_, record)| record.deed.keeps());
    let versions: Vec<_> = kept().map(|(side, record)| version(*side, record)).collect();
    read_lookalikes(&mut pair.ends, versions.iter(), trees).await?;
    let undo = Undo { run, trees, base: &pair.base, direction: pair.ends.job.direction };
    let mut spared = undo.later_work();
    let versions = versions.into_iter().filter(|version| !spared.contains(&version.path));
    // A restore may have replaced another version on each side, and each side gets its own back.
    let mut wanted = match run.id.starts_with(Run::RESTORE) {
        true => Sides(
            Side::BOTH
                .map(|side| first_of_each(versions.clone().filter(|version| version.holder == side), trees)),
        ),
        false => Sides([(); 2].map(|()| first_of_each(versions.clone(), trees))),
    };
    let mut plan = PutBack::new(&pair.ends, trees);
    for side in plan.sides() {
        wanted[side].retain(|wanted| undo.reaches(wanted.holder, side));
        undo.remove_made(&mut plan, side, &spared);
        plan.write(side, wanted[side].iter().filter(|wanted| wanted.entry.is_folder()), true);
        undo.move_back(&mut plan, side, &mut spared);
        undo.remove_made(&mut plan, side, &spared);
        wanted[side].retain(|wanted| !wanted.entry.is_folder() && !spared.contains(&wanted.path));
    }
    let now = Sides(Side::BOTH.map(|side| plan.at(side, &RelPath::default()).unwrap_or_else(Node::empty)));
    for side in plan.sides() {
        avoid_folders(&mut pair.ends, &mut wanted[side], &now).await?;
        plan.write(side, wanted[side].iter(), true);
        undo.adjust_back(&mut plan, side);
    }
    Ok((plan, spared))
}

/// The path at which a record's run left something.
fn left_at(record: &Record) -> &RelPath {
    if let Deed::Moved(to) = &record.deed { to } else { &record.kept.path }
}

/// Whether `now` is what the run left.
fn is_as_left(record: &Record, now: &Entry) -> bool {
    record.left.is_some() && Record::token(now) == record.left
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
    fn later_work(&self) -> BTreeSet<RelPath> {
        let mut known = BTreeMap::<&RelPath, Vec<&Record>>::new();
        for (_, record) in &self.run.records {
            known.entry(left_at(record)).or_default().push(record);
        }
        let mut spared = BTreeSet::new();
        for side in Side::BOTH {
            for record @ Record { kept, deed, .. } in
                self.records(side).filter(|record| record.deed != Deed::Adjusted)
            {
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
                let is_explained = known[path].iter().any(explains)
                    || (*deed == Deed::Took && self.is_probably_as_left(path, now));
                if !is_explained {
                    spared.insert(path.clone());
                }
            }
        }
        spared
    }

    /// For a run that noted nothing, the base is what it left. If it died before saving one, so is
    /// what both sides agree on.
    fn is_probably_as_left(&self, path: &RelPath, now: &Entry) -> bool {
        let alike = |tree: &Entry| tree.at(path).is_some_and(|other| is_alike(now, other));
        let has_died = self.base.run_number(&self.run.id) > Some(self.base.last_change());
        alike(&self.base.tree) || (has_died && self.trees.0.iter().all(alike))
    }

    /// Removes the files that a restore made, and the folders that the run made if they are empty.
    fn remove_made(&self, plan: &mut PutBack<'_>, side: Side, spared: &BTreeSet<RelPath>) {
        let made: BTreeMap<_, _> = self
            .records(side)
            .filter(|record| record.deed == Deed::Made)
            .map(|record| (&record.kept.path, record))
            .collect();
        for (path, record) in made.into_iter().rev().filter(|(path, _)| !spared.contains(path)) {
            if plan
                .at(side, path)
                .is_some_and(|now| now.children().is_empty() && now.is_whole() && is_as_left(record, &now))
            {
                plan.add(side, Step::Remove { path: path.clone() });
            }
        }
    }

    fn move_back(&self, plan: &mut PutBack<'_>, side: Side, spared: &mut BTreeSet<RelPath>) {
        for record in self.records(side).rev() {
            let (Deed::Moved(from), path) = (&record.deed, &record.kept.path) else { continue };
            // Keeping both versions of a conflict has taken nothing.
            let is_aside =
                from.parent() == path.parent() && from.name().windows(10).any(|part| part == b".conflict-");
            let Some(now) =
                plan.at(side, from).filter(|now| is_as_left(record, now) && !spared.contains(from))
            else {
                continue;
            };
            if now.is_folder()
                && plan.at(side, path).is_some_and(|there| {
                    self.base.tree.at(path).is_some_and(|base| base.same_content(&there))
                })
                && !is_aside
            {
                plan.make_way(side, path);
            }
            match plan.at(side, path) {
                None if now.is_whole() => {
                    plan.make_folders_above(side, path);
                    plan.add(
                        side,
                        Step::Move {
                            from: from.clone(),
                            path: path.clone(),
                            entry: now.with_children(Vec::new()),
                            replace: false,
                        },
                    );
                }
                Some(there) if is_aside || there.same_content(&now) => {}
                _ => _ = spared.insert(from.clone()),
            }
        }
    }

    fn adjust_back(&self, plan: &mut PutBack<'_>, side: Side) {
        for record in self.records(side).filter(|record| record.deed == Deed::Adjusted) {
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

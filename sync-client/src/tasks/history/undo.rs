//! `--undo`: which run it takes back.

use super::compare::{is_corrupt, is_database};
use super::put_back::PutBack;
use super::reverse::{left_at, reverse};
use super::{log, scope, survey};
use crate::event::PastRun;
use crate::event::line::{Line, Op};
use crate::event::summary::Summary;
use crate::run::base::Base;
use crate::run::ends::Ends;
use crate::run::{Pair, review};
use replica::{Deed, Record, Run, Scope};
use settings::format_time;
use state::text::{count, harmless};
use state::{Digest, Problem, RelPath, Sides, unit};
use std::collections::{BTreeMap, BTreeSet};

/// Takes back the pair's last sync or restore. A sync stays the last thing once it is undone, so
/// that asking twice does no harm; a restore that is undone uncovers what came before it.
pub(super) async fn undo(pair: &mut Pair<'_>) -> Result<Summary, Problem> {
    let (job, ui) = (pair.ends.job, pair.ends.ui);
    let asked = Scope { only: job.scope.only.clone(), ..scope(job) };
    let mut seen = survey(pair, &asked).await?;
    let fresh = pair.base.run_id(pair.base.fresh_number(seen.last_run));
    let recent = Recent::new(&log::runs(&mut pair.ends).await?, &pair.base);
    let undos = recent.read_undos(&mut pair.ends).await?;
    for (&number, id) in recent.targets.iter().rev() {
        let Some(mut run) = read_run(&mut pair.ends, id).await? else { break };
        let what = describe(&run);
        run.records.retain(|(_, record)| !is_corrupt(&record.kept.entry));
        keep_covered(&mut run, &asked);
        let is_begun = id.starts_with(Run::RESTORE) && drop_settled(&mut run, number, &undos);
        if !asked.only.is_empty() && run.records.iter().any(|(_, record)| involves_other_paths(record)) {
            seen = survey(pair, &scope(job)).await?;
        }
        let (plan, spared) = reverse(pair, &run, &seen.trees).await?;
        if plan.is_empty() && is_begun {
            continue;
        }
        // A watch adds to its last run while a deletion goes on.
        let token = Digest::of(format!("{id} {}", run.records.len()).as_bytes());
        review::vouch(&pair.ends, token, "there has been another run")?;
        ui.remark(&match plan.is_empty() && spared.is_empty() {
            true if run.records.is_empty() && !asked.only.is_empty() => {
                format!("nothing to undo within --only. The last run was {what}")
            }
            true => format!("nothing is left to undo of {what}"),
            false => format!("undoing {what}"),
        });
        spared.iter().for_each(|(path, why)| ui.line(Line::about(Op::Spared, path, *why)));
        drop(run);
        return plan.carry_out(pair, &format!("{}{fresh}-{number}", Run::UNDO)).await;
    }
    review::vouch(&pair.ends, Digest::default(), "there has been another run")?;
    ui.remark(
        "nothing to undo: the last run only added files, which --undo never removes, or it kept no history. --history lists earlier runs",
    );
    PutBack::new(&pair.ends, &seen.trees).carry_out(pair, &format!("{}{fresh}-0", Run::UNDO)).await
}

async fn read_run(ends: &mut Ends<'_>, id: &str) -> Result<Option<PastRun>, Problem> {
    Ok(log::read(ends, Some(id), &RelPath::default()).await?.pop())
}

/// Leaves out what `--only` does not name. It takes a rename or a database whole.
fn keep_covered(run: &mut PastRun, scope: &Scope) {
    let whole = |path: &RelPath| unit::database_of(path).unwrap_or(path.clone());
    let mut named: BTreeSet<_> = scope.only.iter().map(whole).collect();
    for (_, record) in run.records.iter().filter(|(_, record)| matches!(record.deed, Deed::Moved(_))) {
        let ends = [&record.kept.path, left_at(record)];
        if ends.iter().any(|end| scope.covers(end)) {
            named.extend(ends.map(whole));
        }
    }
    run.records
        .retain(|(_, Record { kept, .. })| scope.covers(&kept.path) || named.contains(&whole(&kept.path)));
}

fn involves_other_paths(Record { kept, deed, .. }: &Record) -> bool {
    matches!(deed, Deed::Moved(_)) || is_database(&kept.entry) || unit::database_of(&kept.path).is_some()
}

/// The pair's runs from its last sync on.
struct Recent {
    /// The ids of that sync and of the restores since, by their numbers.
    targets: BTreeMap<u64, String>,
    /// The id of each undo, with the number of the run that it took back.
    undos: BTreeMap<String, u64>,
}

impl Recent {
    fn new(runs: &Sides<Vec<Run>>, base: &Base) -> Self {
        // A sync that only added files is in no history.
        let mut targets = BTreeMap::from([(base.last_change(), base.run_id(base.last_change()))]);
        let mut undos = BTreeMap::new();
        for Run { id, .. } in runs.0.iter().flatten() {
            let Some(number) = base.run_number(id) else { continue };
            if !id.starts_with(Run::UNDO) {
                targets.insert(number, id.clone());
            } else if let Some(target) = id.rsplit('-').next().and_then(|number| number.parse().ok()) {
                undos.insert(id.clone(), target);
            }
        }
        let last_sync =
            targets.iter().rfind(|(_, id)| !id.starts_with(Run::RESTORE)).map_or(0, |(number, _)| *number);
        undos.retain(|_, target| *target >= last_sync);
        Self { targets: targets.split_off(&last_sync), undos }
    }

    /// What the undos did, which matters only for restores.
    async fn read_undos(&self, ends: &mut Ends<'_>) -> Result<Vec<(u64, PastRun)>, Problem> {
        let mut undos = Vec::new();
        for (id, &target) in self.undos.iter().filter(|_| self.targets.len() > 1) {
            undos.extend(read_run(ends, id).await?.map(|run| (target, run)));
        }
        Ok(undos)
    }
}

/// Leaves out of a restore the files that an undo has since taken back to before it. They may look
/// as the restore left them, since undoing the sync can bring back the same version. Gives whether
/// an undo has got as far as this restore.
fn drop_settled(restore: &mut PastRun, number: u64, undos: &[(u64, PastRun)]) -> bool {
    let own_number = |run: &PastRun| Run::pair_and_number(&run.id).map(|(_, number)| number);
    let since: Vec<_> =
        undos.iter().filter(|(target, undo)| *target <= number && own_number(undo) > Some(number)).collect();
    let mut settled = Sides::<BTreeSet<&RelPath>>::default();
    for (side, record) in since.iter().flat_map(|(_, undo)| &undo.records) {
        // A folder may be there only for having held a version.
        if !(record.deed.keeps() && record.kept.entry.is_folder()) {
            settled[*side].extend([&record.kept.path, left_at(record)]);
        }
    }
    restore.records.retain(|(side, record)| !settled[*side].contains(&record.kept.path));
    !since.is_empty()
}

/// `the sync of 2026-12-18 10:31:07 (run 3fa1c2-5), which deleted 2 paths and renamed 1 path`.
fn describe(run: &PastRun) -> String {
    let mut paths = BTreeMap::<&str, BTreeSet<&RelPath>>::new();
    for (_, Record { kept, deed, left, .. }) in &run.records {
        let verb = match deed {
            Deed::Moved(_) => "renamed",
            Deed::Adjusted if left.is_none() => "changed the owner, ACL or attributes of",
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

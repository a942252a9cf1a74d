//! `--undo`.

use super::put_back::put_back;
use super::{first_of_each, is_alike, is_back, is_corrupt, read_lookalikes, runs, scope, survey, versions};
use crate::fetch::Wanted;
use crate::pair::Pair;
use crate::ui::{Line, Op, Summary};
use replica::{Run, Scope};
use state::{Entry, Problem, RelPath, Side};
use std::collections::BTreeSet;

pub(crate) async fn undo(pair: &mut Pair<'_>) -> Result<Summary, Problem> {
    let scope = Scope { only: pair.job.scope.only.clone(), ..scope(pair) };
    let trees = survey(pair, &scope).await?;
    let runs = runs(pair).await?;
    let numbers = runs.iter().filter_map(|(_, run)| pair.base.run_number(&run.id));
    let last = numbers.fold(pair.base.last_change(), u64::max);
    let id = pair.base.run_id(last);
    let mut found = versions(pair, Some(&id), &RelPath::default()).await?;
    found.retain(|(_, kept)| scope.covers(&kept.path) && !is_corrupt(&kept.entry));
    read_lookalikes(pair, &found, &trees).await?;
    let restored = restored_since(pair, &runs, &id).await?;
    let (mut wanted, mut spared) = (Vec::new(), None::<RelPath>);
    for (holder, kept) in first_of_each(found, &trees) {
        if spared.as_ref().is_some_and(|folder| kept.path.is_within(folder)) {
            continue;
        }
        let [base, local, remote] =
            [&pair.base.tree, &trees[Side::Local], &trees[Side::Remote]].map(|tree| tree.at(&kept.path));
        let alike = |a: Option<&Entry>, b: Option<&Entry>| a.zip(b).is_some_and(|(a, b)| is_alike(a, b));
        // The base is what the run left. If it died before saving one, so is what both sides agree on.
        let is_as_left = |now: Option<&Entry>| {
            !restored.contains(&kept.path)
                && (alike(now, base) || (alike(local, remote) && last > pair.base.last_change()))
        };
        let is_untouched =
            |now: Option<&Entry>| now.is_none() || is_back(now, &kept.entry) || is_as_left(now);
        if is_untouched(local) && is_untouched(remote) {
            wanted.push(Wanted::kept(holder, &kept));
        } else {
            let message = "changed since that run; --restore with --to puts the old version beside it";
            pair.ui.line(Line::about(Op::Spared, &kept.path, message));
            spared = Some(kept.path);
        }
    }
    let is_done = |wanted: &Wanted| is_back(trees[wanted.holder].at(&wanted.path), &wanted.entry);
    if spared.is_none() && wanted.iter().all(is_done) {
        pair.ui.remark(
            "the last run that changed anything took nothing that the history holds, or is undone already; \
             --history and --restore reach further back",
        );
    }
    put_back(pair, wanted, &trees, true).await
}

/// The files that a restore has replaced on both sides since the run `id`. The base has the versions
/// that it brought back, which are later work all the same.
async fn restored_since(
    pair: &mut Pair<'_>,
    runs: &[(Side, Run)],
    id: &str,
) -> Result<BTreeSet<RelPath>, Problem> {
    let later = runs.iter().map(|(_, run)| &run.id).skip_while(|other| *other != id);
    let mut paths = BTreeSet::new();
    for restore in later.filter(|other| other.starts_with(Run::RESTORE)).collect::<BTreeSet<_>>() {
        let taken = versions(pair, Some(restore), &RelPath::default()).await?;
        let files = |wanted: Side| -> BTreeSet<_> {
            let of_side = taken.iter().filter(|(side, kept)| *side == wanted && !kept.entry.is_folder());
            of_side.map(|(_, kept)| kept.path.clone()).collect()
        };
        paths.extend(&files(Side::Local) & &files(Side::Remote));
    }
    Ok(paths)
}

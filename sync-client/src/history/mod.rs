//! `--history`, `--restore` and `--undo`, over the histories of both sides.

mod put_back;
mod restore;
mod undo;

pub(crate) use restore::{Restore, restore};
pub(crate) use undo::undo;

use crate::base::Hold;
use crate::fetch::{Wanted, read_sources};
use crate::pair::Pair;
use crate::ui::Summary;
use replica::{Kept, Run, Scope};
use state::{Entry, Problem, RelPath, Side, Sides};
use std::collections::BTreeMap;

/// The ignore rules hold for a restore too, or it would send what they keep back.
fn scope(pair: &Pair<'_>) -> Scope {
    let Scope { dry_run, gitignore, rules, .. } = pair.job.scope.clone();
    Scope { dry_run, gitignore, rules, ..Scope::default() }
}

/// Scans both sides. A watch may hold the pair, and then it is the one to record what comes back.
async fn survey(pair: &mut Pair<'_>, scope: &Scope) -> Result<Sides<Entry>, Problem> {
    let trees = pair.survey(scope, None, if scope.dry_run { Hold::Never } else { Hold::IfFree }).await?;
    // A first sync has guards of its own, and must stay one.
    if !pair.base.is_trusted() {
        pair.base.unlock();
    }
    Ok(pair.compare(trees).await?.trees)
}

/// Both histories, oldest first.
async fn runs(pair: &mut Pair<'_>) -> Result<Vec<(Side, Run)>, Problem> {
    let (local, remote) = (pair.local.runs().await?, pair.remote.runs().await?);
    Ok(merged([local, remote], |run| run.time))
}

async fn versions(
    pair: &mut Pair<'_>,
    run: Option<&str>,
    path: &RelPath,
) -> Result<Vec<(Side, Kept)>, Problem> {
    let mut local = Vec::new();
    let collect = async |kept| {
        local.push(kept);
        Ok(())
    };
    pair.local.versions(run, path, collect).await?;
    Ok(merged([local, pair.remote.versions(run, path).await?], |kept| kept.time))
}

fn merged<T>(lists: [Vec<T>; 2], time: impl Fn(&T) -> state::Time) -> Vec<(Side, T)> {
    let mut all: Vec<_> = Side::BOTH
        .into_iter()
        .zip(lists)
        .flat_map(|(side, list)| list.into_iter().map(move |item| (side, item)))
        .collect();
    all.sort_by_key(|(_, item)| time(item));
    all
}

pub(crate) async fn show(pair: &mut Pair<'_>, path: &RelPath) -> Result<Summary, Problem> {
    pair.open(&Scope { dry_run: true, merge: true, ..Scope::default() }, None).await?;
    pair.remote.met().await?;
    if pair.remote.is_version1() {
        pair.ui.notice("the server speaks only version 1 of the protocol, so only this side has a history");
    }
    let mut found = versions(pair, None, path).await?;
    // A folder is worth a line only if nothing in it has one.
    let parents: std::collections::BTreeSet<_> =
        found.iter().map(|(side, kept)| (*side, kept.time, kept.path.parent())).collect();
    found.retain(|(side, kept)| !parents.contains(&(*side, kept.time, kept.path.clone())));
    pair.ui.history(&found, path);
    pair.end().await?;
    Ok(pair.ui.end_listing())
}

/// Whether `now` could be the kept version, as far as can be told without reading either.
fn looks_like(now: &Entry, kept: &Entry) -> bool {
    match (now.file(), kept.file()) {
        (Some(now), Some(kept)) => {
            let is_coarse = now.coarse || kept.coarse;
            now.size == kept.size && (now.time == kept.time || (is_coarse && now.time.is_near(kept.time)))
        }
        _ => is_alike(now, kept),
    }
}

fn is_corrupt(entry: &Entry) -> bool {
    entry.file().is_some_and(|file| file.corrupt)
}

fn is_alike(a: &Entry, b: &Entry) -> bool {
    a.same_content(b) || (a.is_folder() && b.is_folder())
}

/// Whether `now` is the kept version, once [`read_lookalikes`] has been at both.
fn is_back(now: Option<&Entry>, kept: &Entry) -> bool {
    now.is_some_and(|now| looks_like(now, kept) && is_alike(now, kept) && !is_corrupt(now))
}

/// Reads the kept files that look just like the present ones, to learn whether they are.
async fn read_lookalikes(
    pair: &mut Pair<'_>,
    found: &[(Side, Kept)],
    trees: &Sides<Entry>,
) -> Result<(), Problem> {
    let (mut present, mut lookalikes) = (Sides::<Vec<RelPath>>::default(), Vec::new());
    for (holder, kept) in found.iter().filter(|(_, kept)| kept.entry.file().is_some()) {
        let resembles =
            |side: &Side| trees[*side].at(&kept.path).is_some_and(|now| looks_like(now, &kept.entry));
        let sides: Vec<_> = Side::BOTH.into_iter().filter(resembles).collect();
        if !sides.is_empty() {
            lookalikes.push(Wanted::kept(*holder, kept));
        }
        sides.into_iter().for_each(|side| present[side].push(kept.path.clone()));
    }
    read_sources(pair, lookalikes.iter()).await?;
    pair.fingerprint(trees, present).await.map(drop)
}

/// For each path the first of `found` that is not in place already.
fn first_of_each(found: Vec<(Side, Kept)>, trees: &Sides<Entry>) -> Vec<(Side, Kept)> {
    let mut chosen = BTreeMap::<RelPath, (Side, Kept)>::new();
    for (side, kept) in found {
        let is_better = |(side, earlier): &(Side, Kept)| is_back(trees[*side].at(&kept.path), &earlier.entry);
        if chosen.get(&kept.path).is_none_or(is_better) {
            chosen.insert(kept.path.clone(), (side, kept));
        }
    }
    chosen.into_values().collect()
}

//! `--history`, `--restore` and `--undo`, over the histories of both sides.

use crate::apply::Failure;
use crate::fetch::{Wanted, fetch_into, steps_for, written};
use crate::pair::Pair;
use crate::remote::Steps;
use crate::ui::{Line, Op, Summary};
use replica::{Kept, Options, Replica, Run, Scope, View};
use settings::format_time;
use state::{Draft, Entry, Origin, Problem, RelPath, Side, Sides};
use std::collections::BTreeMap;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::time::Duration;

#[derive(Clone)]
pub(crate) struct Restore {
    pub path: RelPath,
    pub at: Option<String>,
    pub to: Option<PathBuf>,
}

/// The ignore rules hold for a restore too, or it would send what they keep back.
fn scope(pair: &Pair<'_>) -> Scope {
    let Scope { dry_run, gitignore, rules, .. } = pair.job.scope.clone();
    Scope { dry_run, gitignore, rules, ..Scope::default() }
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

/// Whether `now` is the kept version, as far as can be told without reading it.
fn is_back(now: Option<&Entry>, kept: &Entry) -> bool {
    match (now.and_then(|now| now.file()), kept.file()) {
        (Some(now), Some(kept)) => {
            let same_time =
                now.time == kept.time || ((now.coarse || kept.coarse) && now.time.is_near(kept.time));
            now.size == kept.size && same_time && now.same_content(kept)
        }
        _ => now.is_some_and(|now| now.same_content(kept) || (now.is_folder() && kept.is_folder())),
    }
}

/// Reads the kept files that look just like the present ones, to learn whether they are.
async fn read_lookalikes(
    pair: &mut Pair<'_>,
    found: &[(Side, Kept)],
    trees: &Sides<Entry>,
) -> Result<(), Problem> {
    for (side, kept) in found {
        let (now, old) = (trees[*side].at(&kept.path).and_then(|now| now.file()), kept.entry.file());
        if let Some((_, old)) =
            now.zip(old).filter(|(now, old)| now.size == old.size && now.time.is_near(old.time))
        {
            let source = kept.source();
            let fingerprint = match side {
                Side::Local => pair.local.reader().fingerprint(&source).await,
                Side::Remote => pair.remote.fingerprint(source).await?,
            };
            let _ = fingerprint.map(|fingerprint| old.learn(fingerprint));
            pair.fingerprint(
                trees,
                Sides(
                    Side::BOTH.map(|side| {
                        trees[side].at(&kept.path).map(|_| kept.path.clone()).into_iter().collect()
                    }),
                ),
            )
            .await?;
        }
    }
    Ok(())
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

pub(crate) async fn restore(pair: &mut Pair<'_>, request: &Restore) -> Result<Summary, Problem> {
    let Restore { path, at, to } = request;
    let inside =
        to.as_ref().map_or(Some(path.clone()), |to| crate::job::inside(&pair.job.local, to.as_os_str()).ok());
    let only = [Some(path.clone()), inside.clone()].into_iter().flatten().collect();
    let trees = pair.survey(&Scope { only, ..scope(pair) }, None, false).await?;
    let (mut found, above): (Vec<_>, Vec<_>) =
        versions(pair, None, path).await?.into_iter().partition(|(_, kept)| kept.path.is_within(path));
    read_lookalikes(pair, &found, &trees).await?;
    let nothing = |when: &str| {
        Problem::failed(format_args!(
            "the history has no version of {path}{when}; a path starts from the roots, and --history lists what there is"
        ))
    };
    match at {
        None => {
            // The latest run that took something other than what is there now.
            let differs = |(side, kept): &&(Side, Kept)| !is_back(trees[*side].at(&kept.path), &kept.entry);
            let latest = found
                .iter()
                .rfind(differs)
                .or(found.last())
                .map(|(_, kept)| kept.run.clone())
                .ok_or_else(|| nothing(""))?;
            found.retain(|(_, kept)| kept.run == latest);
        }
        Some(run) if found.iter().any(|(_, kept)| kept.run == *run) => {
            found.retain(|(_, kept)| kept.run == *run)
        }
        Some(text) => {
            // What stood at a time is what the first run after it took.
            let time = settings::parse_time(text, pair.home.disk.now()).ok_or_else(|| {
                nothing(&format!(" from a run {text}, and that is no time like 2026-12-18 10:30"))
            })?;
            found.retain(|(_, kept)| kept.time >= time);
            found.first().ok_or_else(|| {
                nothing(&format!(" that was replaced or deleted after {}", format_time(time, "%F %T")))
            })?;
        }
    }
    // A folder that has to be made again gets the mode that it had.
    let is_missing = |(side, kept): &(Side, Kept)| {
        to.is_none()
            && trees[*side].at(&kept.path).is_none()
            && found.iter().any(|(_, found)| found.run == kept.run)
    };
    let above: Vec<_> = above.into_iter().filter(is_missing).collect();
    let chosen = first_of_each([above, found].concat(), &trees);
    let wanted = |destination: &RelPath| {
        let wanted = |(side, kept): &(Side, Kept)| Wanted {
            path: kept.path.below(path).map_or(kept.path.clone(), |inner| destination.join(inner)),
            ..Wanted::kept(*side, kept)
        };
        chosen.iter().map(wanted).collect::<Vec<_>>()
    };
    match (inside, to) {
        (Some(destination), _) => put_back(pair, wanted(&destination), &trees, to.is_none()).await,
        (None, to) => {
            let to = std::path::absolute(pair.job.local.join(to.clone().unwrap_or_default()))?;
            let (folder, name) = to
                .parent()
                .zip(to.file_name())
                .ok_or_else(|| Problem::failed("--to needs a name to restore to"))?;
            let destination = RelPath::parse(name.as_bytes())?;
            let mut view = View::new(&Replica::new(&pair.home, folder, Options::default())?);
            fetch_into(pair, &mut view, &destination, wanted(&destination), &trees[Side::Remote], Op::Restore)
                .await
        }
    }
}

pub(crate) async fn undo(pair: &mut Pair<'_>) -> Result<Summary, Problem> {
    let trees = pair.survey(&scope(pair), None, false).await?;
    let trees = pair.compare(trees).await?.trees;
    let last = runs(pair)
        .await?
        .iter()
        .filter_map(|(_, run)| pair.base.run_number(&run.id))
        .fold(pair.base.last_change(), u64::max);
    let found = versions(pair, Some(&pair.base.run_id(last)), &RelPath::default()).await?;
    read_lookalikes(pair, &found, &trees).await?;
    let mut wanted = Vec::<Wanted>::new();
    let mut spared = None::<RelPath>;
    for (holder, kept) in first_of_each(found, &trees) {
        let [base, local, remote] =
            [&pair.base.tree, &trees[Side::Local], &trees[Side::Remote]].map(|tree| tree.at(&kept.path));
        let alike = |a: Option<&Entry>, b: Option<&Entry>| {
            a.zip(b).map_or(a.is_none() && b.is_none(), |(a, b)| is_alike(a, b))
        };
        // The base is what the run left. If it died before saving one, so is what both sides agree on.
        let untouched = |now: Option<&Entry>| now.is_none() || alike(now, base) || is_back(now, &kept.entry);
        if spared.as_ref().is_some_and(|folder| kept.path.is_within(folder)) {
            continue;
        }
        if (untouched(local) && untouched(remote)) || (alike(local, remote) && last > pair.base.last_change())
        {
            wanted.push(Wanted::kept(holder, &kept));
        } else {
            pair.ui.line(Line::about(
                Op::Spared,
                &kept.path,
                "changed since that run; --restore with --to puts the old version beside it",
            ));
            spared = Some(kept.path);
        }
    }
    if spared.is_none()
        && wanted.iter().all(|wanted| is_back(trees[wanted.holder].at(&wanted.path), &wanted.entry))
    {
        pair.ui.remark("the last run that changed anything took nothing, or is undone already; --history and --restore reach further back");
    }
    put_back(pair, wanted, &trees, true).await
}

fn is_alike(a: &Entry, b: &Entry) -> bool {
    a.same_content(b) || (a.is_folder() && b.is_folder())
}

/// Writes versions to both sides, so that the user sees them at once. What they replace goes to the
/// history in turn. The next sync finds the two sides agreeing.
async fn put_back(
    pair: &mut Pair<'_>,
    mut wanted: Vec<Wanted>,
    trees: &Sides<Entry>,
    replace: bool,
) -> Result<Summary, Problem> {
    let mut failures = Vec::<Failure>::new();
    // A folder that has taken a file's name is not removed for it.
    for wanted in wanted.iter_mut().filter(|wanted| replace && !wanted.entry.is_folder()) {
        let beside = RelPath::parse(&[wanted.path.bytes(), b".restored"].concat())?;
        let is_free = trees
            .0
            .iter()
            .all(|tree| tree.at(&beside).is_none_or(|old| old.totals().bytes == wanted.entry.totals().bytes));
        if is_free && trees.0.iter().any(|tree| tree.at(&wanted.path).is_some_and(|now| now.is_folder())) {
            wanted.path = beside;
        }
    }
    let steps = Side::BOTH.map(|side| {
        let origin = |wanted: &Wanted| match wanted.holder == side {
            true => Origin::Own(wanted.source.clone()),
            false => Origin::Peer(wanted.source.clone()),
        };
        let is_open = side == Side::Local || (!pair.remote.is_version1() && pair.remote.writable);
        let is_missing = |wanted: &&Wanted| {
            is_open
                && (wanted.holder == side || pair.job.direction.changes(side))
                && !is_back(trees[side].at(&wanted.path), &wanted.entry)
        };
        steps_for(wanted.iter().filter(is_missing), &trees[side], side, replace, origin, &mut failures)
    });
    let planned = written(steps.iter().flatten());
    if !pair.job.scope.dry_run {
        let run = format!("{}{:06x}", Run::RESTORE, pair.home.disk.random() >> 40);
        let (mut steps, mut remote) = (
            Sides(steps.map(|steps| Steps::new(steps.into_iter()))),
            Draft::new(trees[Side::Remote].clone()),
        );
        pair.exchange(&mut steps, &mut remote, &mut failures, &run, Duration::MAX / 2).await?;
        pair.remote.record(None).await?;
        pair.local.save(None).await?;
        pair.remote.recorded().await??;
    }
    pair.end().await?;
    Ok(pair.ui.end_fetch(Op::Restore, &planned, &failures, pair.job.scope.dry_run))
}

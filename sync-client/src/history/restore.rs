//! `--restore`.

use super::put_back::{RESTORED, names_beside, put_back};
use super::{first_of_each, is_back, is_corrupt, read_lookalikes, scope, survey, versions};
use crate::fetch::{Wanted, fetch_into};
use crate::pair::Pair;
use crate::ui::{Op, Summary};
use replica::{Kept, Options, Replica, Scope, View};
use settings::format_time;
use state::text::count;
use state::{Entry, Problem, RelPath, Side, Sides, Time};
use std::collections::BTreeSet;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

#[derive(Clone)]
pub(crate) struct Restore {
    pub path: RelPath,
    pub at: Option<String>,
    pub to: Option<PathBuf>,
}

pub(crate) async fn restore(pair: &mut Pair<'_>, request: &Restore) -> Result<Summary, Problem> {
    let Restore { path, to, .. } = request;
    let inside =
        to.as_ref().map_or(Some(path.clone()), |to| crate::job::inside(&pair.job.local, to.as_os_str()).ok());
    let scope = match &inside {
        Some(_) if to.is_none() => Scope {
            only: [path.clone()].into_iter().chain(names_beside(path, RESTORED).take(9)).collect(),
            ..scope(pair)
        },
        Some(destination) => Scope { only: vec![path.clone(), destination.clone()], ..scope(pair) },
        // Neither root is written to, so one that is lost must not stand in the way.
        None => Scope { only: vec![path.clone()], dry_run: true, merge: true, ..scope(pair) },
    };
    let trees = survey(pair, &scope).await?;
    let (mut all, above): (Vec<_>, Vec<_>) =
        versions(pair, None, path).await?.into_iter().partition(|(_, kept)| kept.path.is_within(path));
    // What --repair took can be looked at, but does not go back in place.
    all.retain(|(_, kept)| to.is_some() || !is_corrupt(&kept.entry));
    read_lookalikes(pair, &all, &trees).await?;
    let found = select(&all, request, &trees, pair.home.disk.now())?;
    if request.at.is_none() {
        let coming: BTreeSet<_> = found.iter().map(|(_, kept)| &kept.path).collect();
        let is_left =
            |path: &&RelPath| !coming.contains(path) && trees.0.iter().all(|tree| tree.at(path).is_none());
        let files = all.iter().filter(|(_, kept)| !kept.entry.is_folder()).map(|(_, kept)| &kept.path);
        let left = files.filter(is_left).collect::<BTreeSet<_>>().len() as u64;
        if left > 0 {
            let left = count(left, "more file");
            pair.ui.notice(&format!("earlier runs took {left} from {path}; --at TIME reaches back to them"));
        }
    }
    // A folder that has to be made again gets the mode that it had.
    let runs: BTreeSet<_> = found.iter().map(|(_, kept)| &kept.run).collect();
    let is_missing = |(_, kept): &(Side, Kept)| {
        let lacks = |tree: &Entry| !tree.at(&kept.path).is_some_and(|now| now.is_folder());
        to.is_none() && trees.0.iter().any(lacks) && runs.contains(&kept.run)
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

/// Of `all` versions at and below the path, those that the request means.
fn select(
    all: &[(Side, Kept)],
    Restore { path, at, .. }: &Restore,
    trees: &Sides<Entry>,
    now: Time,
) -> Result<Vec<(Side, Kept)>, Problem> {
    let nothing = |when: &str| {
        Problem::failed(format_args!(
            "the history has no version of {path}{when}; a path starts from the roots, and --history lists what there is"
        ))
    };
    let those = |holds: &dyn Fn(&Kept) -> bool| -> Vec<_> {
        all.iter().filter(|(_, kept)| holds(kept)).cloned().collect()
    };
    let Some(text) = at else {
        // The latest run that took something other than what is there now.
        let differs = |(side, kept): &&(Side, Kept)| !is_back(trees[*side].at(&kept.path), &kept.entry);
        let (_, latest) = all.iter().rfind(differs).or(all.last()).ok_or_else(|| nothing(""))?;
        return Ok(those(&|kept| kept.run == latest.run));
    };
    if all.iter().any(|(_, kept)| kept.run == *text) {
        return Ok(those(&|kept| kept.run == *text));
    }
    let time = settings::parse_time(text, now)
        .ok_or_else(|| nothing(&format!(" from a run {text}, and that is no time like 2026-12-18 10:30")))?;
    // What stood at a time is what the first run after it took, but not what was added to a folder later.
    let is_later = |kept: &Kept| {
        kept.path != *path
            && kept.entry.file().is_some_and(|file| file.time > time && !file.time.is_near(time))
    };
    let found = those(&|kept| kept.time >= time && !is_later(kept));
    match found.is_empty() {
        true => Err(nothing(&format!(" that was replaced or deleted after {}", format_time(time, "%F %T")))),
        false => Ok(found),
    }
}

//! `--restore`.

use super::compare::{first_of_each, is_back, is_corrupt, read_lookalikes};
use super::put_back::{PutBack, RESTORED, avoid_folders, names_beside};
use super::timeline::{Timeline, Version};
use super::{log, scope, survey};
use crate::event::PastRun;
use crate::event::line::Op;
use crate::event::summary::Summary;
use crate::event::ui::Ui;
use crate::job::{At, Restore, inside};
use crate::run::Pair;
use crate::run::ends::Ends;
use crate::run::survey::Survey;
use crate::tasks::fetch::{Wanted, fetch_into};
use replica::{Deed, Options, Replica, Run, Scope};
use settings::format_time;
use state::text::{count, harmless};
use state::{Entry, Problem, RelPath, Side, Sides, Time};
use std::collections::BTreeSet;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::rc::Rc;

/// A version that was replaced this soon after the one before may be part of one slow save.
const SLOW_SAVE: i64 = 60;

pub(crate) async fn restore(pair: &mut Pair<'_>, request: &Restore) -> Result<Summary, Problem> {
    let (job, Restore { path, to, .. }) = (pair.ends.job, request);
    let inside = to.as_ref().map_or(Some(path.clone()), |to| inside(&job.local, to.as_os_str()).ok());
    let mut scope = match &inside {
        Some(_) if to.is_none() => Scope {
            only: [path.clone()].into_iter().chain(names_beside(path, RESTORED).take(9)).collect(),
            ..scope(job)
        },
        Some(destination) => Scope { only: vec![path.clone(), destination.clone()], ..scope(job) },
        // Neither root is written to, so one that is lost must not stand in the way.
        None => Scope { only: vec![path.clone()], dry_run: true, merge: true, ..scope(job) },
    };
    let mut seen = survey(pair, &scope).await?;
    let mut runs = log::read(&mut pair.ends, None, path).await?;
    // What was renamed may be anywhere by now.
    if runs.iter().flat_map(|run| &run.records).any(|(_, record)| matches!(record.deed, Deed::Moved(_)))
        && !path.is_root()
    {
        scope.only.clear();
        seen = survey(pair, &scope).await?;
        runs = log::read(&mut pair.ends, None, &RelPath::default()).await?;
    }
    let trees = &seen.trees;
    let mut chosen = select(&mut pair.ends, request, &runs, trees).await?;
    let is_one_file = chosen.iter().any(|wanted| wanted.path == *path && !wanted.entry.is_folder());
    let Some(to) = to else {
        avoid_folders(&mut pair.ends, &mut chosen, trees).await?;
        return write(pair, &seen, chosen, true).await;
    };
    chosen.retain(|wanted| wanted.path.is_within(path));
    let moved_to = |destination: &RelPath| {
        let moved = |wanted: &Wanted| Wanted {
            path: destination.join(wanted.path.below(path).unwrap_or_default()),
            ..wanted.clone()
        };
        chosen.iter().map(moved).collect::<Vec<_>>()
    };
    // As with `cp`, a file goes into a folder that is there.
    let enters = |is_folder: bool| is_one_file && (is_folder || to.as_os_str().as_bytes().ends_with(b"/"));
    if let Some(mut destination) = inside {
        if enters(trees.0.iter().any(|tree| tree.at(&destination).is_some_and(|there| there.is_folder()))) {
            destination = destination.join(path.name());
        }
        return write(pair, &seen, moved_to(&destination), false).await;
    }
    let mut place = std::path::absolute(job.local.join(to))?;
    if enters(place.is_dir()) {
        place.push(OsStr::from_bytes(path.name()));
    }
    let place = place.canonicalize().ok().filter(|place| place.is_dir()).unwrap_or(place);
    let (folder, name) = place
        .parent()
        .zip(place.file_name())
        .ok_or_else(|| Problem::failed("--to needs a name to restore to"))?;
    let (destination, folder) =
        (RelPath::parse(name.as_bytes())?, Replica::new(&pair.ends.home, folder, Options::default())?);
    fetch_into(
        &mut pair.ends,
        &folder,
        &destination,
        moved_to(&destination),
        &trees[Side::Remote],
        Op::Restore,
    )
    .await
}

async fn write(
    pair: &mut Pair<'_>,
    seen: &Survey,
    wanted: Vec<Wanted>,
    replace: bool,
) -> Result<Summary, Problem> {
    let mut plan = PutBack::new(&pair.ends, &seen.trees);
    for side in plan.sides() {
        let direction = pair.ends.job.direction;
        plan.write(
            side,
            wanted.iter().filter(|wanted| wanted.holder == side || direction.changes(side)),
            replace,
        );
    }
    let id = format!("{}{}", Run::RESTORE, pair.base.run_id(pair.base.fresh_number(seen.last_run)));
    plan.carry_out(pair, &id).await
}

/// What one run took at and below the path, and the folders above it.
struct Taking<'a> {
    run: &'a PastRun,
    versions: Vec<Version>,
}

/// The versions that the request means, sorted by path.
async fn select(
    ends: &mut Ends<'_>,
    request: &Restore,
    runs: &[PastRun],
    trees: &Sides<Entry>,
) -> Result<Vec<Wanted>, Problem> {
    let Restore { path, at, to } = request;
    let nothing = |when: String| {
        Problem::failed(format_args!(
            "the history has no version of {path}{when}. A path starts from the roots; --history NAME searches every folder"
        ))
    };
    // What --repair took can be looked at, but does not go back in place.
    let suits = |Version { wanted, .. }: &Version| {
        let is_above = path.is_within(&wanted.path) && wanted.entry.is_folder();
        (wanted.path.is_within(path) || is_above) && (to.is_some() || !is_corrupt(&wanted.entry))
    };
    let (mut timeline, mut takings) = (Timeline::new(trees), Vec::new());
    let first = match at {
        Some(At::Time(time)) => runs.iter().rposition(|run| run.time < *time).map_or(0, |last| last + 1),
        _ => 0,
    };
    for run in runs[first..].iter().rev() {
        let mut versions = timeline.rewind(run);
        versions.retain(suits);
        if versions.iter().any(|version| version.wanted.path.is_within(path)) {
            takings.push(Taking { run, versions });
        }
    }
    let versions = match at {
        Some(At::Time(time)) => {
            let above = takings
                .iter()
                .rev()
                .flat_map(|taking| &taking.versions)
                .filter(|version| !version.wanted.path.is_within(path));
            let versions = stood_at(
                ends.ui,
                request,
                *time,
                timeline.at(path).filter(|version| suits(version)),
                !takings.is_empty(),
            );
            if versions.is_empty() {
                return Err(nothing(format!(" that stood there at {}", format_time(*time, "%F %T"))));
            }
            above.cloned().chain(versions).collect()
        }
        Some(At::Run(id)) => {
            takings
                .into_iter()
                .find(|taking| taking.run.id == *id)
                .ok_or_else(|| nothing(format!(" from run {}", harmless(id))))?
                .versions
        }
        None => latest(ends, path, takings, trees).await?.ok_or_else(|| nothing(String::new()))?,
    };
    // What no run has touched is in place.
    let is_untouched = |version: &Version| {
        let Wanted { holder, source, path, entry } = &version.wanted;
        !version.is_kept()
            && source.path == *path
            && trees[*holder].at(path).is_some_and(|now| now.is_folder() || Rc::ptr_eq(now, entry))
    };
    let mut wanted: Vec<_> = versions
        .into_iter()
        .filter(|version| to.is_some() || !is_untouched(version))
        .map(|version| version.wanted)
        .collect();
    read_lookalikes(ends, wanted.iter(), trees).await?;
    // The folders above are only needed where they are gone.
    wanted.retain(|wanted| {
        wanted.path.is_within(path)
            || trees.0.iter().any(|tree| !tree.at(&wanted.path).is_some_and(|now| now.is_folder()))
    });
    Ok(first_of_each(wanted.into_iter(), trees))
}

/// Of what was there before the first run after `time`, all but what was added in between.
fn stood_at<'a>(
    ui: &Ui,
    request: &Restore,
    time: Time,
    before: impl Iterator<Item = &'a Version>,
    has_changed: bool,
) -> Vec<Version> {
    let is_later = |Version { wanted, born }: &Version| {
        let is_saved_later =
            |file: &state::File| file.time > time && !(file.coarse && file.time.is_near(time));
        wanted.entry.file().is_some_and(is_saved_later) && born.is_none_or(|born| born > time)
    };
    // The one file that was asked for is the best answer that there is.
    let is_named = |version: &Version| version.wanted.path == request.path && version.is_kept();
    let (later, mut versions): (Vec<_>, Vec<_>) =
        before.cloned().partition(|version| is_later(version) && !is_named(version));
    let left_out = later.iter().filter(|version| version.is_kept() || request.to.is_some()).count() as u64;
    if left_out > 0 {
        ui.remark(&format!("leaving out {} saved after that time", count(left_out, "file")));
    }
    let parents = |versions: &[Version]| -> BTreeSet<_> {
        versions
            .iter()
            .filter(|version| !version.wanted.entry.is_folder())
            .flat_map(|version| version.wanted.path.parent().lineage())
            .collect()
    };
    let made_later = &parents(&later) - &parents(&versions);
    versions.retain(|version| !version.wanted.path.lineage().any(|above| made_later.contains(&above)));
    if !has_changed && request.to.is_none() && !later.is_empty() {
        versions.clear();
    }
    versions
}

/// What the latest run took that is not in place. `takings` has the newest first.
async fn latest(
    ends: &mut Ends<'_>,
    path: &RelPath,
    mut takings: Vec<Taking<'_>>,
    trees: &Sides<Entry>,
) -> Result<Option<Vec<Version>>, Problem> {
    // What was only renamed is not lost, and is brought back only if there is nothing else.
    let is_lost = |version: &Version| version.is_kept() && version.wanted.path.is_within(path);
    if takings.iter().any(|taking| taking.versions.iter().any(is_lost)) {
        takings.retain(|taking| taking.versions.iter().any(is_lost));
        takings.iter_mut().for_each(|taking| taking.versions.retain(Version::is_kept));
    }
    let mut chosen = 0;
    for (index, taking) in takings.iter().enumerate() {
        let wanted = || {
            taking.versions.iter().map(|version| &version.wanted).filter(|wanted| wanted.path.is_within(path))
        };
        read_lookalikes(ends, wanted(), trees).await?;
        if wanted().any(|wanted| !is_back(trees[wanted.holder].at(&wanted.path), &wanted.entry)) {
            chosen = index;
            break;
        }
    }
    if let Some(whole) = before_slow_save(path, &takings[chosen..]) {
        ends.ui.remark(&format!("passing over an empty {path}, as a save under way leaves it, for an earlier version; --at RUN picks any"));
        chosen += whole;
    }
    let Some(taking) = takings.get(chosen) else { return Ok(None) };
    let coming: BTreeSet<_> = taking.versions.iter().map(|version| &version.wanted.path).collect();
    let files = takings
        .iter()
        .flat_map(|taking| &taking.versions)
        .filter(|version| !version.wanted.entry.is_folder());
    let is_left =
        |path: &&RelPath| !coming.contains(path) && trees.0.iter().all(|tree| tree.at(path).is_none());
    let left =
        files.map(|version| &version.wanted.path).filter(is_left).collect::<BTreeSet<_>>().len() as u64;
    if left > 0 {
        ends.ui.notice(&format!(
            "earlier runs took {} from {path}; --at TIME reaches back to them",
            count(left, "more file")
        ));
    }
    Ok(Some(taking.versions.clone()))
}

/// A watch sees `program > file` as an empty file that then grows. If the first of `takings` is such
/// a stage, this gives the one that holds the version from before the save.
fn before_slow_save(path: &RelPath, takings: &[Taking<'_>]) -> Option<usize> {
    let size = |index: usize| {
        let version = takings.get(index)?.versions.iter().find(|version| version.wanted.path == *path)?;
        Some(version.wanted.entry.file()?.size)
    };
    let mut index = 0;
    while size(index)? > 0 {
        let is_brief = takings[index].run.time.seconds - takings.get(index + 1)?.run.time.seconds < SLOW_SAVE;
        if !is_brief || size(index + 1)? >= size(index)? {
            return None;
        }
        index += 1;
    }
    (index..takings.len()).find(|&earlier| size(earlier).is_some_and(|size| size > 0))
}

//! `--restore`: where the chosen versions go.

use super::properties::{Recalled, Recollection, changes_in};
use super::put_back::{PutBack, RESTORED, avoid_folders, names_beside};
use super::select::select;
use super::{log, moment, scope, survey};
use crate::event::Event;
use crate::event::line::Op;
use crate::event::summary::Summary;
use crate::job::{At, Job, Restore, inside};
use crate::run::ends::Ends;
use crate::run::survey::Survey;
use crate::run::{Pair, review};
use crate::tasks::fetch::{Wanted, fetch_into};
use replica::{Deed, Kept, Options, Replica, Run, Scope};
use state::{Problem, RelPath, Side, unit};
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

enum Destination {
    InPlace,
    /// Another path in the roots.
    Inside(RelPath),
    Outside(PathBuf),
}

impl Destination {
    fn new(job: &Job, to: Option<&Path>) -> Self {
        let Some(to) = to else { return Self::InPlace };
        inside(&job.local, to.as_os_str()).map_or_else(|_| Self::Outside(job.local.join(to)), Self::Inside)
    }

    /// What has to be scanned to restore `path`.
    fn scope(&self, job: &Job, path: &RelPath) -> Scope {
        let mut scope = Scope { only: vec![path.clone()], ..scope(job) };
        match self {
            Self::InPlace if path.is_root() => {}
            Self::InPlace => {
                let logs = unit::database_parts(path).into_iter().skip(1);
                scope.only.extend(logs.filter(|log| RelPath::check_name(log.name()).is_ok()));
                scope.only.extend(names_beside(path, RESTORED).take(9));
            }
            Self::Inside(to) => scope.only.push(to.clone()),
            // Neither root is written to, so one that is lost must not stand in the way.
            Self::Outside(_) => (scope.dry_run, scope.merge) = (true, true),
        }
        scope
    }
}

pub(crate) async fn restore(pair: &mut Pair<'_>, request: &Restore) -> Result<Summary, Problem> {
    let (job, Restore { path, to, .. }) = (pair.ends.job, request);
    let destination = Destination::new(job, to.as_deref());
    let mut scope = destination.scope(job, path);
    let mut seen = survey(pair, &scope).await?;
    let mut runs = log::read(&mut pair.ends, None, path).await?;
    // What was renamed may be anywhere by now.
    let mut records = runs.iter().flat_map(|run| &run.records);
    if records.any(|(_, record)| matches!(record.deed, Deed::Moved(_))) && !path.is_root() {
        scope.only.clear();
        seen = survey(pair, &scope).await?;
        runs = log::read(&mut pair.ends, None, &RelPath::default()).await?;
    }
    let mut chosen = select(pair, request, &runs, &seen.trees).await?;
    // As with `cp`, a file goes into a folder that is there, or that is written with a slash.
    let is_one_file = chosen.iter().any(|wanted| wanted.path == *path && !wanted.entry.is_folder());
    let has_slash = to.as_ref().is_some_and(|to| to.as_os_str().as_bytes().ends_with(b"/"));
    let enters = |is_folder: bool| is_one_file && (is_folder || has_slash);
    match destination {
        Destination::InPlace => {
            avoid_folders(&mut pair.ends, &mut chosen, &seen.trees).await?;
            if job.review.is_some() {
                review(&mut pair.ends, &seen, path, &chosen).await?;
            }
            let later =
                if let Some(At::Time(time)) = request.at { moment::runs_after(&runs, time) } else { &[] };
            write(pair, &seen, &chosen, &changes_in(later, path, &chosen), true).await
        }
        Destination::Inside(mut to) => {
            if enters(seen.trees.0.iter().any(|tree| tree.at(&to).is_some_and(|there| there.is_folder()))) {
                to = to.join(path.name());
            }
            write(pair, &seen, &moved(chosen, path, &to), &[], false).await
        }
        Destination::Outside(mut to) => {
            if enters(to.is_dir()) {
                to.push(OsStr::from_bytes(path.name()));
            }
            let (folder, name) = folder_and_name(&to)?;
            let folder = Replica::new(&pair.ends.home, &folder, Options::default())?;
            let wanted = moved(chosen, path, &name);
            crate::run::properties::carry_as_before(&mut pair.ends, &mut pair.base)?;
            fetch_into(pair, &folder, &name, wanted, &seen.trees[Side::Remote], Op::Restore).await
        }
    }
}

/// For the page: shows what `chosen` would replace, or checks that it is still what the user saw.
async fn review(
    ends: &mut Ends<'_>,
    seen: &Survey,
    path: &RelPath,
    chosen: &[Wanted],
) -> Result<(), Problem> {
    let files: Vec<_> = chosen.iter().filter(|wanted| !wanted.entry.is_folder()).collect();
    let paths: Vec<_> = files.iter().flat_map(|wanted| unit::database_parts(&wanted.path)).collect();
    let token = review::token(ends, &seen.trees, &paths).await?;
    review::vouch(ends, token, "what this would replace has changed")?;
    if let Some(old) = files
        .iter()
        .find(|wanted| wanted.source.path == *path || wanted.path == *path)
        .filter(|_| ends.job.scope.dry_run)
    {
        let side =
            Side::BOTH.into_iter().find(|&side| seen.trees[side].at(path).is_some()).unwrap_or(Side::Local);
        if let [Some(local), Some(remote)] = seen.trees.0.each_ref().map(|tree| tree.at(path))
            && !local.same(remote)
        {
            ends.ui.alert(
                "the remote side has another version now, which is not shown here and would be replaced too",
            );
        }
        let now = review::read(ends, side, &path.clone().into(), seen.trees[side].at(path).cloned()).await?;
        let old = review::read(ends, old.holder, &old.source, Some(old.entry.clone())).await?;
        ends.ui.report(Event::Compared { versions: &[now, old], conflict: None });
    }
    Ok(())
}

/// Those of `chosen` at and below `from`, with `to` in its place.
fn moved(chosen: Vec<Wanted>, from: &RelPath, to: &RelPath) -> Vec<Wanted> {
    let moved =
        |wanted: Wanted| Wanted { path: to.join(wanted.path.below(from).unwrap_or_default()), ..wanted };
    chosen.into_iter().filter(|wanted| wanted.path.is_within(from)).map(moved).collect()
}

/// A link to a folder counts as that folder.
fn folder_and_name(place: &Path) -> Result<(PathBuf, RelPath), Problem> {
    let place = std::path::absolute(place)?;
    let place = place.canonicalize().ok().filter(|place| place.is_dir()).unwrap_or(place);
    let (folder, name) = place
        .parent()
        .zip(place.file_name())
        .ok_or_else(|| Problem::failed("--to must end in the name of a file or folder"))?;
    Ok((folder.into(), RelPath::parse(name.as_bytes())?))
}

async fn write(
    pair: &mut Pair<'_>,
    seen: &Survey,
    wanted: &[Wanted],
    changes: &[(Side, &Kept)],
    replace: bool,
) -> Result<Summary, Problem> {
    let (mut plan, direction) = (PutBack::new(&pair.ends, &seen.trees), pair.ends.job.direction);
    for side in plan.sides() {
        let wanted = wanted.iter().filter(|wanted| wanted.holder == side || direction.changes(side));
        if replace {
            wanted.clone().for_each(|wanted| plan.adjust(side, wanted));
        }
        plan.write(side, wanted, replace);
    }
    let sides = plan.sides();
    let changes = changes.iter().flat_map(|&(holder, kept)| {
        let sides = sides.iter().filter(move |&&side| side == holder || direction.changes(side));
        sides.map(move |&side| Recollection::change(side, holder, kept, Recalled::Change))
    });
    plan.add_properties(pair, changes).await?;
    let id = format!("{}{}", Run::RESTORE, pair.base.run_id(pair.base.fresh_number(seen.last_run)));
    plan.carry_out(pair, &id).await
}

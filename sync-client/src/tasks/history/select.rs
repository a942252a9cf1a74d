//! Which versions a `--restore` means.

use super::compare::{first_of_each, is_corrupt, is_saved_after, read_lookalikes};
use super::latest::latest;
use super::moment::{self, Moment};
use super::timeline::{Taking, Timeline, Version};
use crate::event::PastRun;
use crate::job::{At, Restore};
use crate::run::Pair;
use crate::run::base::Base;
use crate::run::ends::Ends;
use crate::tasks::fetch::Wanted;
use settings::format_time;
use state::text::{count, harmless};
use state::{Entry, Problem, RelPath, Side, Sides, Source, Time, unit};
use std::rc::Rc;

/// Sorted by path.
pub(super) async fn select(
    Pair { ends, base, .. }: &mut Pair<'_>,
    request: &Restore,
    runs: &[PastRun],
    trees: &Sides<Entry>,
) -> Result<Vec<Wanted>, Problem> {
    let (path, selection) = (&request.path, Selection { request, trees, base });
    let versions = match &request.at {
        Some(At::Time(time)) if let Some(versions) = whole_folder(ends, path, *time).await? => versions,
        Some(At::Time(time)) => {
            let (moment, versions) = selection.at_time(runs, *time)?;
            moment.explain(ends.ui, request);
            versions
        }
        Some(At::Run(id)) => {
            let takings = selection.rewind(&mut Timeline::new(trees, None), runs);
            let taking = takings.into_iter().find(|taking| taking.run.id == *id);
            taking.ok_or_else(|| selection.nothing(&format!(" from run {}", harmless(id))))?.versions
        }
        None => {
            let mut timeline = Timeline::new(trees, None);
            let takings = selection.rewind(&mut timeline, runs);
            match latest(ends, path, takings, trees).await? {
                Some(versions) => versions,
                None => selection.not_yet_deleted(&timeline)?,
            }
        }
    };
    let mut wanted: Vec<_> = versions.into_iter().map(|version| version.wanted).collect();
    read_lookalikes(ends, wanted.iter(), trees).await?;
    // The folders above are only needed where they are gone.
    let is_gone =
        |path: &RelPath| trees.0.iter().any(|tree| !tree.at(path).is_some_and(|now| now.is_folder()));
    wanted.retain(|wanted| wanted.path.is_within(path) || is_gone(&wanted.path));
    Ok(first_of_each(wanted.into_iter(), trees))
}

/// The folder at `path` and those above it, if the remote side has the whole tree of `time`. That is
/// exact where winding the histories back has to guess when a file was added.
async fn whole_folder(
    ends: &mut Ends<'_>,
    path: &RelPath,
    time: Time,
) -> Result<Option<Vec<Version>>, Problem> {
    let Some((name, tree)) = ends.remote.tree_at(time).await? else { return Ok(None) };
    let Some(folder) = tree.at(path).filter(|folder| !folder.children().is_empty()) else { return Ok(None) };
    let above = path.parent().lineage().filter_map(|above| Some((tree.at(&above)?.clone(), above)));
    let entries = state::walk(path.clone(), folder).chain(above.map(|(entry, above)| (above, entry)));
    let version = |(path, entry): (RelPath, Entry)| {
        let (source, entry) =
            (Source { kept: Some(name.clone()), path: path.clone() }, entry.with_children(Vec::new()));
        Version::of(Wanted { holder: Side::Remote, source, path, entry })
    };
    Ok(Some(entries.filter(|(path, entry)| !path.is_root() && entry.skip().is_none()).map(version).collect()))
}

struct Selection<'a> {
    request: &'a Restore,
    trees: &'a Sides<Entry>,
    base: &'a Base,
}

impl Selection<'_> {
    fn nothing(&self, when: &str) -> Problem {
        Problem::failed(format_args!(
            "the history has no version of {}{when}. Write the path from the top of the synchronized folder; \
             --history NAME finds a name in any folder",
            self.request.path
        ))
    }

    fn suits(&self, Version { wanted, .. }: &Version) -> bool {
        let Restore { path, to, .. } = self.request;
        let is_above = path.is_within(&wanted.path) && wanted.entry.is_folder();
        // What --repair took can be looked at, but does not go back in place.
        (wanted.path.is_within(path) || is_above) && (to.is_some() || !is_corrupt(&wanted.entry))
    }

    /// Winds `runs` back, and gives those that took something from the path, newest first.
    fn rewind<'r>(&self, timeline: &mut Timeline, runs: &'r [PastRun]) -> Vec<Taking<'r>> {
        let taking = |run| {
            let mut versions = timeline.rewind(run, self.base);
            versions.retain(|version| self.suits(version));
            let has_taken = versions.iter().any(|version| version.wanted.path.is_within(&self.request.path));
            has_taken.then_some(Taking { run, versions })
        };
        runs.iter().rev().filter_map(taking).collect()
    }

    /// What stood at the path at `time`, and the versions that have to be written for that.
    fn at_time(&self, runs: &[PastRun], time: Time) -> Result<(Moment, Vec<Version>), Problem> {
        let (Restore { path, to, .. }, mut timeline) = (self.request, Timeline::new(self.trees, Some(time)));
        let takings = self.rewind(&mut timeline, moment::runs_after(runs, time));
        let moment = Moment::new(path, time, timeline.at(path).filter(|version| self.suits(version)));
        let is_needed = |version: &&Version| to.is_some() || !self.is_in_place(version, time);
        let needed: Vec<_> = moment.stood.iter().filter(is_needed).collect();
        let when = format_time(time, "%F %T");
        if moment.stood.is_empty() {
            return Err(self.nothing(&format!(" that stood there at {when}")));
        }
        // Where files have changed and the history knows nothing of it, doing nothing is no success.
        if needed.is_empty() && takings.is_empty() && !moment.later.is_empty() {
            return Err(Problem::failed(format_args!(
                "nothing to restore: all is as it was at {when}, but for {} saved since, which the \
                 history has no earlier version of. If they were added since, nothing is missing",
                count(moment.later.len() as u64, "file")
            )));
        }
        // A log has to be named even if it is in place, or it passes for that of another version.
        let logs = moment.stood.iter().filter(|version| unit::database_of(&version.wanted.path).is_some());
        let taken = takings.iter().rev().flat_map(|taking| &taking.versions);
        let above = taken.filter(|version| !version.wanted.path.is_within(path));
        let versions = above.chain(needed).chain(logs).cloned().collect();
        Ok((moment, versions))
    }

    /// Whether neither a run, nor a change that has yet to be synchronized, has touched it since `time`.
    fn is_in_place(&self, version: &Version, time: Time) -> bool {
        let Wanted { holder, source, path, entry } = &version.wanted;
        let is_same = |now: &Entry| now.is_folder() || Rc::ptr_eq(now, entry);
        let is_changed_opposite = self.base.tree.at(path).is_some()
            && self.trees[holder.other()].at(path).is_none_or(|other| is_saved_after(other, time));
        !version.is_kept()
            && source.path == *path
            && self.trees[*holder].at(path).is_some_and(is_same)
            && !is_changed_opposite
    }

    /// What one side has deleted since the last sync is in no history yet, but still on the other side.
    fn not_yet_deleted(&self, timeline: &Timeline) -> Result<Vec<Version>, Problem> {
        let is_deleted = |version: &&Version| {
            let Wanted { holder, path, .. } = &version.wanted;
            self.base.tree.at(path).is_some()
                && self.trees[holder.other()].at(path).is_none()
                && self.suits(version)
        };
        let versions: Vec<_> = timeline.at(&self.request.path).filter(is_deleted).cloned().collect();
        if versions.is_empty() { Err(self.nothing("")) } else { Ok(versions) }
    }
}

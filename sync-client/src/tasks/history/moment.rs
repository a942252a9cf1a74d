//! `--restore` with `--at TIME`: which runs came after that time, and which files were there at it.

use super::compare::is_saved_after;
use super::timeline::Version;
use crate::event::PastRun;
use crate::event::ui::Ui;
use crate::job::Restore;
use settings::format_time;
use state::text::count;
use state::{RelPath, Time};
use std::collections::BTreeSet;

/// The order of `runs` is certain, but a clock may have been wrong for some. So the list is cut
/// where the fewest times speak against it, and of two that disagree the nearer one is believed.
pub(super) fn runs_after(runs: &[PastRun], time: Time) -> &[PastRun] {
    // The runs that a cut contradicts and their distances, less those of a cut before all runs.
    let (mut contradicted, mut distance) = (0i64, 0i128);
    let mut best = ((0, 0), 0);
    for (index, run) in runs.iter().enumerate() {
        contradicted += if run.time < time { -1 } else { 1 };
        distance += run.time.as_nanos() - time.as_nanos();
        best = best.min(((contradicted, -distance), index + 1));
    }
    &runs[best.1..]
}

/// What was there just before the first run after a time.
pub(super) struct Moment {
    time: Time,
    /// What was there at the time itself.
    pub stood: Vec<Version>,
    /// The files that came in between.
    pub later: Vec<Version>,
}

impl Moment {
    pub(super) fn new<'a>(path: &RelPath, time: Time, before: impl Iterator<Item = &'a Version>) -> Self {
        let is_later = |version: &Version| {
            // The one file that was asked for is the best answer that there is.
            let is_named = version.wanted.path == *path && version.is_kept();
            is_saved_after(&version.wanted.entry, time)
                && version.born.is_none_or(|born| born > time)
                && !is_named
        };
        let (later, mut stood): (Vec<_>, Vec<_>) = before.cloned().partition(is_later);
        let parents = |versions: &[Version]| -> BTreeSet<_> {
            let files = versions.iter().filter(|version| !version.wanted.entry.is_folder());
            files.flat_map(|version| version.wanted.path.parent().lineage()).collect()
        };
        let made_later = &parents(&later) - &parents(&stood);
        stood.retain(|version| !version.wanted.path.lineage().any(|above| made_later.contains(&above)));
        Self { time, stood, later }
    }

    /// Tells where the result will differ from what stood there.
    pub(super) fn explain(&self, ui: &Ui, request: &Restore) {
        let stays = |version: &&Version| !version.is_kept() && request.to.is_none();
        let staying = self.later.iter().filter(stays).count();
        for (files, fate) in [(self.later.len() - staying, "leaving out"), (staying, "not touching")] {
            if files > 0 {
                ui.remark(&format!("{fate} {} saved after that time", count(files as u64, "file")));
            }
        }
        let newer: Vec<_> = (self.stood.iter().map(|version| &version.wanted))
            .filter(|wanted| is_saved_after(&wanted.entry, self.time))
            .filter_map(|wanted| Some((&wanted.path, wanted.entry.file()?.time)))
            .collect();
        let Some(((path, saved), more)) = newer.split_first() else { return };
        let more = match more.len() {
            0 => String::new(),
            more => format!(". The same goes for {}", count(more as u64, "more file")),
        };
        ui.remark(&format!(
            "the nearest version of {path} was saved or touched after that time, at {}{more}",
            format_time(*saved, "%F %T")
        ));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_wrong_clock_does_not_move_the_cut() {
        let at = |seconds| Time { seconds, nanos: 0 };
        for (times, after) in [
            (&[][..], 0),
            (&[10, 20], 0),
            (&[10, 50, 60], 2),
            (&[10, 9000, 30], 0),
            (&[10, 9000, 30, 60], 1),
            (&[10, 60, -9000], 2),
            (&[60, -9000, 70], 3),
        ] {
            let run = |&time: &i64| PastRun { id: String::new(), time: at(time), records: Vec::new() };
            let runs: Vec<_> = times.iter().map(run).collect();
            assert_eq!(runs_after(&runs, at(50)).len(), after, "{times:?}");
        }
    }
}

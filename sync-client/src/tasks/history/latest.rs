//! `--restore` without `--at`: the last thing that a path lost.

use super::compare::{is_back, read_lookalikes};
use super::timeline::{Taking, Version};
use crate::event::ui::Ui;
use crate::run::ends::Ends;
use state::text::count;
use state::{Entry, Problem, RelPath, Sides};
use std::collections::{BTreeMap, BTreeSet};

/// A version that was replaced this soon after the one before may be part of one slow save.
const SLOW_SAVE: u64 = 60;

/// What the latest run took that is not in place. `takings` has the newest first.
pub(super) async fn latest(
    ends: &mut Ends<'_>,
    path: &RelPath,
    mut takings: Vec<Taking<'_>>,
    trees: &Sides<Entry>,
) -> Result<Option<Vec<Version>>, Problem> {
    // What was only renamed is not lost. It comes back if it is the very file that was asked for,
    // as after a save through `file~`, or if there is nothing else.
    let counts = |version: &Version| {
        version.is_kept() || (version.wanted.path == *path && !version.wanted.entry.is_folder())
    };
    let has_loss = |taking: &Taking<'_>| {
        taking.versions.iter().any(|version| counts(version) && version.wanted.path.is_within(path))
    };
    if takings.iter().any(has_loss) {
        takings.retain(has_loss);
        takings.iter_mut().for_each(|taking| taking.versions.retain(counts));
    }
    let mut chosen = 0;
    for (index, taking) in takings.iter().enumerate() {
        let mut wanted = taking
            .versions
            .iter()
            .map(|version| &version.wanted)
            .filter(|wanted| wanted.path.is_within(path));
        read_lookalikes(ends, wanted.clone(), trees).await?;
        if wanted.any(|wanted| !is_back(trees[wanted.holder].at(&wanted.path), &wanted.entry)) {
            chosen = index;
            break;
        }
    }
    let Some(taking) = takings.get(chosen) else { return Ok(None) };
    let mut versions = taking.versions.clone();
    pass_over_slow_saves(ends.ui, &mut versions, &takings[chosen..]);
    tell_of_the_rest(ends.ui, path, &versions, &takings, trees);
    Ok(Some(versions))
}

/// Puts the version from before a slow save in the place of each that is only a stage of one.
fn pass_over_slow_saves(ui: &Ui, versions: &mut [Version], takings: &[Taking<'_>]) {
    let mut pasts: BTreeMap<_, _> =
        versions.iter().map(|version| (version.wanted.path.clone(), Vec::new())).collect();
    for Taking { run, versions } in takings {
        // Both sides may have kept a path in one run.
        let mut seen = BTreeSet::new();
        for version in versions.iter().filter(|version| seen.insert(&version.wanted.path)) {
            if let Some(past) = pasts.get_mut(&version.wanted.path) {
                past.push((run.time.unix(), version));
            }
        }
    }
    for version in versions {
        if let Some(whole) = pasts.get(&version.wanted.path).and_then(|past| before_slow_save(past)) {
            ui.remark(&format!(
                "{} was emptied, probably in the middle of a save, so this is the version from before that. To pick another, use `--at RUN`",
                version.wanted.path
            ));
            *version = whole.clone();
        }
    }
}

/// A watch sees `program > file` as an empty file that then grows. `past` has the versions of one
/// path, newest first, each with the second at which it was taken.
fn before_slow_save<'a>(past: &[(i64, &'a Version)]) -> Option<&'a Version> {
    let size = |index: usize| Some(past.get(index)?.1.wanted.entry.file()?.size);
    let mut index = 0;
    while size(index)? > 0 {
        if size(index + 1)? >= size(index)? || past[index].0.abs_diff(past[index + 1].0) >= SLOW_SAVE {
            return None;
        }
        index += 1;
    }
    (index..past.len()).find(|&earlier| size(earlier).is_some_and(|size| size > 0)).map(|whole| past[whole].1)
}

fn tell_of_the_rest(
    ui: &Ui,
    path: &RelPath,
    coming: &[Version],
    takings: &[Taking<'_>],
    trees: &Sides<Entry>,
) {
    let mut missing: BTreeSet<_> = (takings.iter().flat_map(|taking| &taking.versions))
        .filter(|version| !version.wanted.entry.is_folder())
        .map(|version| &version.wanted.path)
        .filter(|path| trees.0.iter().all(|tree| tree.at(path).is_none()))
        .collect();
    coming.iter().for_each(|version| _ = missing.remove(&version.wanted.path));
    if !missing.is_empty() {
        let files = count(missing.len() as u64, "more file");
        ui.notice(&format!("earlier runs deleted or replaced {files} in {path}; to get those too, add `--at TIME` with a time before them"));
    }
}

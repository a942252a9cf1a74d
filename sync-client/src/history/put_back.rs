//! Writing kept versions to both sides, so that the user sees them at once.

use super::{is_back, looks_like};
use crate::fetch::{Wanted, is_new, read_sources, steps_for, written};
use crate::pair::Pair;
use crate::remote::Steps;
use crate::ui::{Op, Summary};
use replica::Run;
use state::{Draft, Entry, Origin, Problem, RelPath, Side, Sides, Step};
use std::collections::BTreeSet;
use std::time::Duration;

/// Where a file and a folder want one name, the file gets a suffix: as the version that comes back,
/// or as the one that was there.
pub(super) const RESTORED: &str = ".restored";
const DISPLACED: &str = ".displaced";

/// With `replace`, what is in the way goes to the history in turn.
pub(super) async fn put_back(
    pair: &mut Pair<'_>,
    mut wanted: Vec<Wanted>,
    trees: &Sides<Entry>,
    replace: bool,
) -> Result<Summary, Problem> {
    let (mut failures, mut steps) = (Vec::new(), Sides::<Vec<Step>>::default());
    if replace {
        avoid_folders(pair, &mut wanted, trees).await?;
    }
    for side in Side::BOTH {
        if side == Side::Remote && (pair.remote.is_version1() || !pair.remote.writable) {
            continue;
        }
        let is_missing = |wanted: &&Wanted| {
            (wanted.holder == side || pair.job.direction.changes(side))
                && !is_back(trees[side].at(&wanted.path), &wanted.entry)
        };
        let (missing, mut tree) = (wanted.iter().filter(is_missing), Draft::new(trees[side].clone()));
        for wanted in missing.clone().filter(|wanted| replace && wanted.entry.is_folder()) {
            if let Some((aside, step)) = make_way(&wanted.path, side, trees) {
                pair.ui.notice(&format!("the file that is now at {} is kept as {aside}", wanted.path));
                step.record(&mut tree);
                steps[side].push(step);
            }
        }
        let origin = |wanted: &Wanted| match wanted.holder == side {
            true => Origin::Own(wanted.source.clone()),
            false => Origin::Peer(wanted.source.clone()),
        };
        steps[side].extend(steps_for(missing, &tree.tree(), side, replace, origin, &mut failures));
    }
    let mut lines = written(steps.0.iter().flatten());
    if pair.job.scope.dry_run {
        pair.end().await?;
    } else {
        pair.confirm_fetch(Op::Restore, &lines).await?;
        let run = format!("{}{:06x}", Run::RESTORE, pair.home.disk.random() >> 40);
        let mut remote = Draft::new(trees[Side::Remote].clone());
        let mut pending = Sides(steps.0.each_ref().map(|steps| Steps::new(steps.iter().cloned())));
        pair.exchange(&mut pending, &mut remote, &mut failures, &run, Duration::MAX / 2).await?;
        let after = Sides([pair.local.tree(), remote.tree()]);
        lines.retain(|path, _| Side::BOTH.into_iter().any(|side| is_new(&trees[side], &after[side], path)));
        // The user's next change has to be judged against what both sides hold now. For that the
        // server tells the fingerprints of what it copied from its own history.
        let is_unread = |path: &&RelPath| {
            let file = after[Side::Remote].at(path).and_then(|entry| entry.file());
            file.is_some_and(|file| file.fingerprint.get().is_none())
        };
        let unread = steps[Side::Remote].iter().map(Step::path).filter(is_unread).cloned().collect();
        pair.fingerprint(&after, Sides([Vec::new(), unread])).await?;
        pair.record(&mut remote, None, &mut failures, true).await?;
        pair.ended().await?;
    }
    Ok(pair.ui.end_fetch(Op::Restore, &lines, &failures, pair.job.scope.dry_run))
}

/// Names beside `path` that end in `suffix`, each within 255 bytes.
pub(super) fn names_beside(path: &RelPath, suffix: &str) -> impl Iterator<Item = RelPath> {
    (1u32..).map(move |attempt| {
        let mark = if attempt == 1 { suffix.into() } else { format!("{suffix}-{attempt}") };
        path.parent().join(&state::text::fitted(path.name(), mark.as_bytes()))
    })
}

/// A folder that has taken a file's name is not removed for it. The file gets the first name beside
/// it that is free, or that holds it already.
async fn avoid_folders(pair: &mut Pair<'_>, all: &mut [Wanted], trees: &Sides<Entry>) -> Result<(), Problem> {
    let at = |path: &RelPath| trees.0.each_ref().map(|tree| tree.at(path)).into_iter().flatten();
    let mut taken: BTreeSet<_> = all.iter().map(|wanted| wanted.path.clone()).collect();
    for wanted in all
        .iter_mut()
        .filter(|wanted| !wanted.entry.is_folder() && at(&wanted.path).any(|now| now.is_folder()))
    {
        for path in names_beside(&wanted.path.clone(), RESTORED).filter(|path| !taken.contains(path)) {
            if at(&path).any(|there| there.file().is_some() && looks_like(there, &wanted.entry)) {
                read_sources(pair, [&*wanted].into_iter()).await?;
                pair.fingerprint(trees, Sides([vec![path.clone()], vec![path.clone()]])).await?;
            }
            if at(&path).all(|there| is_back(Some(there), &wanted.entry)) {
                wanted.path = path;
                break;
            }
        }
        taken.insert(wanted.path.clone());
    }
    Ok(())
}

/// Nor is a file removed for the folder whose name it has taken. Gives its new name, and the move.
fn make_way(from: &RelPath, side: Side, trees: &Sides<Entry>) -> Option<(RelPath, Step)> {
    let entry = trees[side].at(from).filter(|now| !now.is_folder() && now.is_whole())?.clone();
    let path =
        names_beside(from, DISPLACED).find(|path| trees.0.iter().all(|tree| tree.at(path).is_none()))?;
    Some((path.clone(), Step::Move { from: from.clone(), path, entry, replace: false }))
}

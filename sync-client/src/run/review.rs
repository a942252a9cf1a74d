//! Binding an action to what the user saw. A dry run tells a token for the versions that it finds, and
//! the run that acts goes on only if it finds the same token. Its steps then hold only for those versions.

use super::answers::texts_of;
use super::base::Base;
use super::decide::Decision;
use super::ends::Ends;
use super::survey::Survey;
use crate::event::{Contested, Event, Version};
use crate::job::{Review, Subject};
use replica::{Basis, Piece};
use state::{
    Cause, Conflict, Digest, Effect, Entry, Hasher, Kind, Problem, RelPath, RuleSource, Side, Sides, Source,
    unit,
};
use std::collections::BTreeSet;

fn stale(what: &str) -> Problem {
    // It says nothing about the pair, and so stays out of its status.
    Problem::new(Cause::Stopped, format_args!("{what} since you looked, so nothing was done. Look again"))
}

/// Tells `token`, or holds it against the one that the user saw. `what` says what it means if they differ.
pub(crate) fn vouch(ends: &Ends<'_>, token: Digest, what: &str) -> Result<(), Problem> {
    match ends.job.review.as_ref().map(|review| review.seen) {
        Some(None) => ends.ui.report(Event::Seen(token)),
        Some(Some(seen)) if seen != token => return Err(stale(what)),
        _ => {}
    }
    Ok(())
}

fn add_entry(hasher: &mut Hasher, path: &RelPath, entry: &Entry) {
    hasher.field(path.bytes()).number(entry.mode().map_or(u64::MAX, u64::from));
    match &entry.kind {
        Kind::File(file) => hasher.add(b"f").number(file.size).field(&file.time.as_nanos().to_le_bytes()),
        Kind::Link(target) => hasher.add(b"l").field(target),
        Kind::Folder(_) => hasher.add(b"d"),
        Kind::Skipped(_) => hasher.add(b"s"),
    };
}

/// Stands for all that both sides hold at and below `paths`, contents included.
pub(crate) async fn token(
    ends: &mut Ends<'_>,
    trees: &Sides<Entry>,
    paths: &[RelPath],
) -> Result<Digest, Problem> {
    let entries = |side: Side| {
        let tops = paths.iter().filter_map(move |path| Some((path.clone(), trees[side].at(path)?)));
        tops.flat_map(|(path, top)| state::walk(path, top)).filter(|(_, entry)| !entry.is_hidden())
    };
    let unread = |side| {
        let is_unread = |entry: &Entry| entry.file().is_some_and(|file| file.fingerprint.get().is_none());
        entries(side).filter(|(_, entry)| is_unread(entry)).map(|(path, _)| path).collect()
    };
    ends.fingerprint(trees, Sides(Side::BOTH.map(unread))).await?;
    let mut hasher = Hasher::default();
    for side in Side::BOTH {
        for (path, entry) in entries(side) {
            add_entry(hasher.number(side as u64), &path, &entry);
            hasher.field(
                entry.file().and_then(|file| file.fingerprint.get()).map_or(&[][..], |digest| &digest.0),
            );
        }
    }
    Ok(hasher.digest())
}

/// The part of a sync that the user is shown, or has seen.
pub(super) async fn check(
    ends: &mut Ends<'_>,
    base: &Base,
    survey: &Survey,
    decision: &Decision,
    round: usize,
) -> Result<(), Problem> {
    let Some(Review { subject, seen }) = &ends.job.review else { return Ok(()) };
    match subject {
        Subject::Conflict(path) if round == 1 => {
            match decision.plan.conflicts.iter().find(|conflict| conflict.path == *path) {
                Some(conflict) => check_conflict(ends, base, survey, decision, conflict).await,
                // The page gets no versions. One that comes of a rename may show only in the whole tree.
                None if seen.is_none() => Ok(()),
                None => Err(stale("the conflict has gone away")),
            }
        }
        Subject::Deletions if round == 1 => {
            vouch(ends, deletions(decision), "what would be deleted or replaced has changed")
        }
        Subject::Deletions if decision.deletions != Sides([0; 2]) => Err(Problem::new(
            Cause::Stopped,
            "files changed during the run, so nothing more was deleted. Look again",
        )),
        _ => Ok(()),
    }
}

async fn check_conflict(
    ends: &mut Ends<'_>,
    base: &Base,
    survey: &Survey,
    decision: &Decision,
    conflict: &Conflict,
) -> Result<(), Problem> {
    let (path, places) = (&conflict.path, decision.places(&conflict.path));
    let paths: BTreeSet<_> = places.0.iter().chain([path]).flat_map(unit::database_parts).collect();
    let token = token(ends, &survey.trees, &Vec::from_iter(paths)).await?;
    let token = Hasher::default().add(&token.0).add(&decision.properties.token(path)).digest();
    vouch(ends, token, &format!("{path} has changed"))?;
    if ends.job.scope.dry_run {
        let mut version = async |side: Side| {
            read(ends, side, &places[side].clone().into(), conflict.versions[side].clone()).await
        };
        let versions = [version(Side::Local).await?, version(Side::Remote).await?];
        let combined = texts_of(ends, base, survey, decision, conflict).await?.map(|texts| texts.combined());
        let combined = combined.map(|combined| (combined.text, combined.is_clean));
        let conflict = Contested { reason: decision.line(conflict).message, combined };
        ends.ui.report(Event::Compared { versions: &versions, conflict: Some(&conflict) });
    }
    Ok(())
}

/// What goes is as the base has it, so its content need not be read. Replaced files count, since the
/// same consent lets a side that was restored from a backup overwrite them.
fn deletions(decision: &Decision) -> Digest {
    let mut hasher = Hasher::default();
    for action in &decision.plan.actions {
        let old = match &action.effect {
            Effect::Delete { old } | Effect::Write { old: Some(old), .. } => old,
            _ => continue,
        };
        for (path, entry) in state::walk(action.path(), old).filter(|(_, entry)| !entry.is_hidden()) {
            let is_moved = path.lineage().any(|above| decision.found[action.side()].sources.contains(&above));
            add_entry(hasher.add(&[action.side() as u8, is_moved.into()]), &path, &entry);
        }
    }
    hasher.digest()
}

/// `entry`, with its content if it is a file of at most a mebibyte.
pub(crate) async fn read(
    ends: &mut Ends<'_>,
    side: Side,
    source: &Source,
    entry: Option<Entry>,
) -> Result<Version, Problem> {
    let is_small = entry
        .as_ref()
        .and_then(|entry| entry.file())
        .is_some_and(|file| file.size <= RuleSource::MAX_SIZE as u64);
    let content = match side {
        _ if !is_small => None,
        _ if source.kept.is_none() => Some(ends.read(side, &source.path).await),
        Side::Remote => Some(ends.remote.read_kept(source).await),
        Side::Local => {
            let mut bytes = Vec::new();
            let gather = async |piece: Piece<'_>| crate::peer::gather(&mut bytes, piece).map(drop);
            Some(ends.local.reader().send(source, &Basis::default(), gather).await.map(|()| bytes))
        }
    };
    match content {
        Some(Err(problem)) if problem.cause == Cause::Lost => Err(problem),
        content => Ok(Version { entry, content }),
    }
}

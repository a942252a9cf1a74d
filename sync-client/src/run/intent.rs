//! What a run was about to write, for the case that it dies before it can record what it did.
//!
//! Say a run delivers a file and is killed, and the user edits the source again. The base is two
//! versions old, both sides differ from it, and that looks like a conflict. So before its first
//! step a run notes what it means to deliver. The next one looks whether the receiver holds just
//! that. If so, both sides have held it, and it is a better base. A note alone never changes one.
//!
//! That holds only while the source has not gone back, so its mark is renewed first. A snapshot
//! from before then shows itself, and its old versions do not pass for edits of the delivered ones.
//!
//! The notes lie in the base's own ledger, so they go when it moves on.

use super::base::Base;
use super::ends::Ends;
use super::record::record_sources;
use super::survey::Survey;
use replica::Ledger;
use state::ledger::{Notes, escape, unescape};
use state::{Digest, Draft, Entry, Kind, Plan, Problem, RelPath, Side, Sides, Skip, Step};
use std::collections::BTreeSet;

/// A larger run notes only so many of each side's first steps; its checkpoints cover the rest.
pub(super) const MAX_STEPS: usize = 5000;
const GONE: &str = "gone";
const FOLDER: &str = "folder";
/// In place of the prefix, where a source could not renew its mark. Such a note only raises doubt.
const UNPROVEN: &str = "unproven";

/// How to recognize an entry without reading it.
fn token(entry: Option<&Entry>) -> String {
    match entry.map(|entry| &entry.kind) {
        None => GONE.into(),
        Some(Kind::File(file)) => format!("{}@{}:{:?}", file.size, file.time.as_nanos(), file.mode),
        Some(Kind::Link(target)) => Digest::of(target).to_string(),
        Some(Kind::Folder(folder)) => format!("{FOLDER}:{:?}", folder.mode),
        Some(Kind::Skipped(_)) => String::new(),
    }
}

/// What must match too, since an edit can keep size and time. An unread file has no proof.
fn proof(entry: Option<&Entry>) -> Option<String> {
    entry
        .and_then(|entry| entry.file())
        .map_or(Some(String::new()), |file| Some(file.fingerprint.get()?.to_string()))
}

/// What the paths of `step` will hold in `tree`, the receiver.
fn marks(step: Step, tree: &Entry) -> Box<dyn Iterator<Item = (RelPath, Option<Entry>)>> {
    let below =
        |path: &RelPath| tree.at(path).map(|top| state::walk(RelPath::default(), top)).into_iter().flatten();
    match step {
        Step::Move { from, path, entry, .. } => {
            let (inside, top) = (below(&from).skip(1), path.clone());
            let inside = inside.map(move |(inner, entry)| (top.join(inner.bytes()), Some(entry)));
            Box::new([(from, None), (path, Some(entry))].into_iter().chain(inside))
        }
        Step::Remove { path } => {
            Box::new(below(&path).map(move |(inner, _)| (path.join(inner.bytes()), None)))
        }
        Step::Write { path, entry, .. } | Step::Adjust { path, entry } => {
            // Where the kind changes, the name is vacant for a moment.
            let kind = |entry: &Entry| std::mem::discriminant(&entry.kind);
            let gap = tree.at(&path).filter(|old| kind(old) != kind(&entry)).map(|_| (path.clone(), None));
            Box::new(gap.into_iter().chain([(path, Some(entry))]))
        }
    }
}

/// How the keys of one receiver start. Notes hold only until either machine restarts: a power cut
/// may have taken the source's version back, and then the delivered one must not count as old.
fn prefix(survey: &Survey, receiver: Side) -> Option<String> {
    Some(format!("{:x}<{:x}", survey.roots[receiver]?, survey.roots[receiver.other()]?))
}

fn key(prefix: &str, path: &RelPath, token: &str) -> String {
    format!("{prefix} {token} {}", escape(path.bytes()))
}

fn path_of(key: &str) -> Option<RelPath> {
    RelPath::parse(&unescape(key.splitn(3, ' ').nth(2)?)?).ok()
}

/// All that unrecorded runs were about to deliver, also by notes that prove nothing since a restart.
pub(super) struct Intended(BTreeSet<String>);

impl Intended {
    pub(super) fn of(base: &Base) -> Self {
        Self(base.intent().filter_map(|(key, _)| Some(key[key.find(' ')?..].into())).collect())
    }

    pub(super) fn paths(&self) -> impl Iterator<Item = RelPath> {
        self.0.iter().filter_map(|key| path_of(key))
    }

    pub(super) fn has(&self, path: &RelPath, entry: &Entry) -> bool {
        self.0.contains(&key("", path, &token(Some(entry))))
    }
}

/// Why the run cannot see `path`, on either side.
pub(super) fn skips<'a>(path: &RelPath, trees: &'a Sides<Entry>) -> Vec<&'a Skip> {
    path.lineage()
        .flat_map(|above| trees.0.each_ref().map(|tree| tree.at(&above)?.skip()))
        .flatten()
        .collect()
}

/// Whether a note is about a path that this run could not look at, and so has to outlive its base.
pub(super) fn is_about_unseen_path(key: &str, trees: &Sides<Entry>) -> bool {
    let skips = path_of(key).map(|path| skips(&path, trees)).unwrap_or_default();
    !skips.is_empty() && !skips.iter().any(|skip| skip.hides())
}

/// Notes what the `first` steps and the adjustments of run `number` will deliver.
pub(super) async fn note(
    ends: &mut Ends<'_>,
    base: &mut Base,
    survey: &Survey,
    plan: &Plan,
    first: &Sides<Vec<Step>>,
    number: u64,
) -> Result<(), Problem> {
    if !base.is_trusted() {
        return Ok(());
    }
    let notes = Sides(Side::BOTH.map(|side| notes_for(side, survey, plan, &first[side])));
    let sources = Sides(Side::BOTH.map(|side| !notes[side.other()].is_empty()));
    if sources.0.contains(&true) {
        let is_proof = record_sources(ends, base, plan, sources).await?;
        let weaken = |(key, proof): (String, String)| match key.split_once(' ').filter(|_| !is_proof) {
            Some((_, rest)) => (format!("{UNPROVEN} {rest}"), proof),
            None => (key, proof),
        };
        base.add_intent(notes.0.into_iter().flatten().map(weaken).collect(), number);
    }
    Ok(())
}

fn notes_for(receiver: Side, survey: &Survey, plan: &Plan, first: &[Step]) -> Notes {
    let (trees, mut notes) = (&survey.trees, Notes::new());
    let Some(prefix) = prefix(survey, receiver) else { return notes };
    let identity = |entry: Option<&Entry>| (token(entry), proof(entry));
    let steps = first.iter().cloned().chain(plan.adjustments(receiver));
    // The loser of a conflict leaves its name vacant, which is no deletion.
    let asides =
        plan.asides.iter().filter(|aside| aside.side == receiver).map(|aside| (aside.from.clone(), None));
    for (path, entry) in asides.chain(steps.flat_map(|step| marks(step, &trees[receiver]))).take(MAX_STEPS) {
        // Only what the source holds, just so, can become common to both sides.
        let is_common =
            entry.is_none() || identity(entry.as_ref()) == identity(trees[receiver.other()].at(&path));
        if let Some(proof) = proof(entry.as_ref()).filter(|_| is_common) {
            notes.insert(key(&prefix, &path, &token(entry.as_ref())), proof);
        }
    }
    notes
}

/// The notes that a run of release 0.1 left in a file of their own, with today's keys.
fn notes_of_release_0_1(base: &Base, survey: &Survey) -> Result<Notes, Problem> {
    let Sides([Some(local), Some(remote)]) = survey.roots else { return Ok(Notes::new()) };
    let ledger = Ledger::load(&base.store, "intent")?;
    if ledger.note("valid for")
        != Some(&format!("{} {:x} {:x}", base.generation(), local.min(remote), local.max(remote)))
    {
        return Ok(Notes::new());
    }
    let renamed = |(key, proof): (&String, &String)| {
        let (receiver, rest) = key.split_once(' ')?;
        let side = if receiver == format!("{local:x}") { Side::Local } else { Side::Remote };
        Some((format!("{} {rest}", prefix(survey, side)?), proof.clone()))
    };
    Ok(ledger.notes().iter().filter_map(renamed).collect())
}

/// Moves the base on to whatever an unrecorded run has delivered.
pub(super) async fn catch_up(ends: &mut Ends<'_>, base: &mut Base, survey: &Survey) -> Result<(), Problem> {
    let trees = &survey.trees;
    let [Some(local), Some(remote)] =
        Side::BOTH.map(|side| prefix(survey, side).filter(|_| base.is_trusted()))
    else {
        return Ok(());
    };
    let prefixes = Sides([local, remote]);
    let mut notes = notes_of_release_0_1(base, survey)?;
    notes.extend(base.intent());
    let mut delivered = Vec::new();
    for noted in notes.keys() {
        let Some(path) = path_of(noted).filter(|path| skips(path, trees).is_empty()) else { continue };
        let tokens = Sides(trees.0.each_ref().map(|tree| token(tree.at(&path))));
        // Files that look alike on both sides are compared in full, as always.
        let matters = tokens[Side::Local] != tokens[Side::Remote] || tokens[Side::Local].starts_with(FOLDER);
        let receiver =
            Side::BOTH.into_iter().find(|&side| *noted == key(&prefixes[side], &path, &tokens[side]));
        if let Some(side) = receiver.filter(|&side| matters && token(base.tree.at(&path)) != tokens[side]) {
            delivered.push((path, side));
        }
    }
    delivered.sort();
    let mut files = Sides::<Vec<RelPath>>::default();
    for (path, side) in delivered
        .iter()
        .filter(|(path, side)| trees[*side].at(path).is_some_and(|entry| entry.file().is_some()))
    {
        files[*side].push(path.clone());
    }
    ends.fingerprint(trees, files).await?;
    let mut draft = Draft::new(base.tree.clone());
    for (path, receiver) in &delivered {
        let now = trees[*receiver].at(path);
        match now {
            _ if notes.get(&key(&prefixes[*receiver], path, &token(now))) != proof(now).as_ref() => {}
            Some(entry) => draft.update(path, entry.with_children(Vec::new())),
            None => draft.set(path, None),
        }
    }
    base.advance(draft.tree());
    Ok(())
}

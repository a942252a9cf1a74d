//! What a run was about to write, for the case that it dies before it can record what it did.
//!
//! Say a run delivers a file and is killed, and the user edits the source again. The base is two
//! versions old, both sides differ from it, and that looks like a conflict. So before its first
//! step a run notes what it means to deliver. The next one looks whether the receiver holds just
//! that. If so, both sides have held it, and it is a better base. A note alone never changes one.

use crate::pair::{Decision, Pair};
use replica::Ledger;
use state::ledger::{Notes, escape, unescape};
use state::{Digest, Draft, Entry, Kind, Problem, RelPath, Side, Sides, Step};

/// A larger run notes only its first steps; its checkpoints cover the rest.
const MAX_STEPS: usize = 10_000;
const GONE: &str = "gone";
const FOLDER: &str = "folder";
const VALID_FOR: &str = "valid for";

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

impl Pair<'_> {
    /// Notes hold for one base, and only until either machine restarts: a power cut may have taken
    /// the source's version back, and then the delivered one must not count as old.
    fn validity(&self) -> Option<String> {
        let [local, remote] = self.roots.0;
        let (local, remote) = local.zip(remote).filter(|_| self.base.is_trusted())?;
        Some(format!("{} {:x} {:x}", self.base.generation(), local.min(remote), local.max(remote)))
    }

    fn key(&self, receiver: Side, path: &RelPath, token: &str) -> String {
        format!("{:x} {token} {}", self.roots[receiver].unwrap_or(0), escape(path.bytes()))
    }

    pub(crate) fn note_intent(&self, Decision { plan, reuse }: &Decision, trees: &Sides<Entry>) {
        if self.validity().is_none() {
            return;
        }
        let mut keys = Notes::new();
        for side in Side::BOTH {
            let marks = reuse[side]
                .steps(plan, side)
                .chain(plan.adjustments(side))
                .flat_map(|step| marks(step, &trees[side]))
                .take(MAX_STEPS / 2);
            // Only what the source holds, just so, can become common to both sides.
            let identity = |entry: Option<&Entry>| (token(entry), proof(entry));
            let marks = marks.filter(|(path, entry)| {
                entry.is_none() || identity(entry.as_ref()) == identity(trees[side.other()].at(path))
            });
            keys.extend(marks.filter_map(|(path, entry)| {
                Some((self.key(side, &path, &token(entry.as_ref())), proof(entry.as_ref())?))
            }));
        }
        self.save_intent(keys);
    }

    /// Adds notes for the present base. Without them a conflict may be reported needlessly, so
    /// failing to save them is no error.
    pub(crate) fn save_intent(&self, keys: Notes) {
        let Some(validity) = self.validity().filter(|_| !keys.is_empty()) else { return };
        let _ = Ledger::load(&self.base.store, "intent").and_then(|mut ledger| {
            ledger.update(|contents| {
                // Those of an earlier run that died too still count.
                if contents.notes.get(VALID_FOR) != Some(&validity) || contents.notes.len() > 2 * MAX_STEPS {
                    contents.notes = Notes::from([(VALID_FOR.into(), validity)]);
                }
                contents.notes.extend(keys);
                Ok(())
            })
        });
    }

    /// Moves the base on to whatever an unrecorded run has delivered.
    pub(crate) async fn catch_up(&mut self, trees: &Sides<Entry>) -> Result<(), Problem> {
        self.undecided.clear();
        let Some(validity) = self.validity() else { return Ok(()) };
        let ledger = Ledger::load(&self.base.store, "intent")?;
        if ledger.note(VALID_FOR) != Some(&validity) {
            return Ok(());
        }
        let mut delivered = Vec::new();
        for (key, proof) in ledger.notes() {
            let Some(path) = key.splitn(3, ' ').nth(2).and_then(|path| RelPath::parse(&unescape(path)?).ok())
            else {
                continue;
            };
            let skips: Vec<_> = path
                .lineage()
                .flat_map(|above| trees.0.each_ref().map(|tree| tree.at(&above)?.skip()))
                .flatten()
                .collect();
            if !skips.is_empty() {
                if !skips.iter().any(|skip| skip.hides()) {
                    self.undecided.insert(key.clone(), proof.clone());
                }
                continue;
            }
            let tokens = Sides(trees.0.each_ref().map(|tree| token(tree.at(&path))));
            // Files that look alike on both sides are compared in full, as always.
            let matters =
                tokens[Side::Local] != tokens[Side::Remote] || tokens[Side::Local].starts_with(FOLDER);
            let receiver = Side::BOTH.into_iter().find(|&side| *key == self.key(side, &path, &tokens[side]));
            let is_news = |side: &Side| matters && token(self.base.tree.at(&path)) != tokens[*side];
            delivered.extend(receiver.filter(is_news).map(|side| (path, side)));
        }
        delivered.sort();
        let is_file =
            |side: Side, path: &RelPath| trees[side].at(path).is_some_and(|entry| entry.file().is_some());
        let files = |side: Side| {
            delivered
                .iter()
                .filter(|(path, receiver)| *receiver == side && is_file(side, path))
                .map(|(path, _)| path.clone())
                .collect()
        };
        self.fingerprint(trees, Sides(Side::BOTH.map(files))).await?;
        let mut base = Draft::new(self.base.tree.clone());
        for (path, receiver) in &delivered {
            let now = trees[*receiver].at(path);
            match now {
                _ if ledger.note(&self.key(*receiver, path, &token(now))) != proof(now).as_deref() => {}
                Some(entry) => base.update(path, entry.with_children(Vec::new())),
                None => base.set(path, None),
            }
        }
        self.base.advance(base.tree());
        Ok(())
    }
}

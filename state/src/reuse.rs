//! Finding moves and copies, and putting one side's steps in an order that works.

use crate::sizes::Sizes;
use crate::unit::is_object_or_ref;
use crate::{Action, Digest, Effect, Entry, File, Origin, Plan, RelPath, Side, Sides, Step, align, walk};
use std::collections::{BTreeMap, BTreeSet};

/// A smaller file costs less to send again than to name.
const WORTH_COPYING: u64 = 256;

/// The unread files of `side` whose fingerprints the run needs before it can plan.
///
/// Files of different sizes differ, so most new files need not be read until they are sent. With
/// `anywhere`, a file is also compared with those at other paths, to find moves and copies.
/// One that may be a rename which has met a change is read in any case.
pub fn files_to_read(base: &Entry, trees: &Sides<Entry>, side: Side, anywhere: bool) -> Vec<RelPath> {
    let (top, entries) = (RelPath::default(), [Some(&trees[side]), Some(&trees[side.other()]), Some(base)]);
    let (mut wanted, mut elsewhere) = (BTreeSet::new(), BTreeSet::new());
    unread(&top, entries, &mut |_, _, size, has_rival| wanted.extend((!has_rival).then_some(size)));
    if !wanted.is_empty() {
        if anywhere {
            trees[side.other()]
                .kind
                .each_file(&Sizes::new(wanted), &mut |file| _ = elsewhere.insert(file.size));
        }
        sizes_left_by_both(base, trees.0.each_ref().map(Some), &mut elsewhere);
    }
    let mut paths = Vec::new();
    unread(&top, entries, &mut |folder, name, size, has_rival| {
        paths.extend((has_rival || elsewhere.contains(&size)).then(|| folder.join(name)));
    });
    paths
}

/// The sizes of the base's files that neither side may have any longer. One may have been renamed.
fn sizes_left_by_both(base: &Entry, now: [Option<&Entry>; 2], found: &mut BTreeSet<u64>) {
    if (base.is_folder() && base.children().is_empty()) || now.iter().flatten().any(|now| now.same(base)) {
        return;
    }
    found.extend(base.file().filter(|_| now.iter().any(Option::is_none)).map(|file| file.size));
    for (_, [old, local, remote]) in align([Some(base), now[0], now[1]]) {
        old.into_iter().for_each(|old| sizes_left_by_both(old, [local, remote], found));
    }
}

/// Tells `visit` the folder, name and size of each unread file in the first of `entries`, and whether one of
/// the others has a file of that size there.
fn unread(
    folder: &RelPath,
    entries: [Option<&Entry>; 3],
    visit: &mut impl FnMut(&RelPath, &[u8], u64, bool),
) {
    if entries[0].is_none_or(|own| own.digest().is_some()) {
        return;
    }
    for (name, row @ [own, other, base]) in align(entries) {
        let Some(own) = own else { continue };
        if let Some(file) = own.file().filter(|file| file.fingerprint.get().is_none()) {
            let is_rival = |rival: Option<&Entry>| {
                rival.and_then(|rival| rival.file()).is_some_and(|rival| rival.size == file.size)
            };
            visit(folder, name, file.size, is_rival(other) || is_rival(base));
        } else if own.is_folder() {
            unread(&folder.join(name), row, visit);
        }
    }
}

/// The content that one side already has, and so need not be sent.
#[derive(Debug, Default)]
pub struct Reuse {
    /// New path to old path, of files and whole folders.
    pub moves: BTreeMap<RelPath, RelPath>,
    /// New path to the file that it is copied from.
    pub copies: BTreeMap<RelPath, RelPath>,
    /// The old paths of `moves`.
    pub sources: BTreeSet<RelPath>,
    /// The new folders that moves and copies go into.
    scaffold: BTreeSet<RelPath>,
    /// The folders whose names go to files or links.
    displaced: BTreeSet<RelPath>,
}

/// What a file or folder is matched by. Empty files are all alike, so their time has to match too.
type Key = (bool, Digest, Option<crate::Time>);

fn key(entry: &Entry) -> Option<Key> {
    match entry.file() {
        Some(file) => Some((false, *file.fingerprint.get()?, (file.size == 0).then_some(file.time))),
        None => Some((true, entry.digest().filter(|_| entry.totals().files > 0)?, None)),
    }
}

/// The writes of one side that nothing stands in the way of, each with what it replaces.
fn writes(plan: &Plan, side: Side) -> impl Iterator<Item = (RelPath, &Entry, Option<&Entry>)> {
    plan.actions_of(side).filter_map(|action| match &action.effect {
        Effect::Write { old, new } if !old.as_ref().is_some_and(|old| old.is_folder()) => {
            Some((action.path(), new, old.as_ref()))
        }
        _ => None,
    })
}

/// The other writes, which have to wait until a folder has left its name.
fn over_folders(plan: &Plan, side: Side) -> impl Iterator<Item = (RelPath, &Entry)> {
    plan.actions_of(side).filter_map(|action| match &action.effect {
        Effect::Write { old: Some(old), new } if old.is_folder() => Some((action.path(), new)),
        _ => None,
    })
}

/// What an action removes before anything else takes its name.
fn removed(action: &Action) -> Option<&Entry> {
    match &action.effect {
        Effect::Delete { old } => Some(old),
        Effect::Write { old, .. } => old.as_ref().filter(|old| old.is_folder()),
        Effect::Adjust { .. } => None,
    }
}

impl Reuse {
    /// Looks through `tree`, which is `side` as the plan found it.
    ///
    /// Only what the plan deletes is moved. In a swap or a chain, a file whose name is used again is
    /// copied instead: then no name is ever vacant, which after a crash would pass for a deletion.
    pub fn find(plan: &Plan, side: Side, tree: &Entry) -> Self {
        let displaced = over_folders(plan, side).map(|(path, _)| path).collect();
        let mut reuse = Self { displaced, ..Self::default() };
        if (writes(plan, side).next().is_none() && reuse.displaced.is_empty()) || tree.totals().files == 0 {
            return reuse;
        }
        // Folders first, so that no single file is taken out of one that can move whole.
        reuse.find_moves(plan, side, tree, true);
        reuse.find_moves(plan, side, tree, false);
        reuse.find_copies(plan, side, tree);
        let parents = reuse.moves.keys().chain(reuse.copies.keys()).flat_map(|path| path.parent().lineage());
        // Collecting them would first list each folder once for each of its files.
        reuse.scaffold.extend(parents);
        reuse
    }

    fn find_moves(&mut self, plan: &Plan, side: Side, tree: &Entry, folders: bool) {
        let mut leaving = BTreeMap::<Key, Vec<RelPath>>::new();
        for action in plan.actions_of(side) {
            // What git has packed stays until the pack is there, even if a clone has the same file.
            let Some(old) = removed(action).filter(|_| !is_object_or_ref(tree, &action.path())) else {
                continue;
            };
            for (path, entry) in walk_except(action.path(), old, |path| self.sources.contains(path)) {
                if let Some(key) = key(&entry).filter(|key| key.0 == folders) {
                    leaving.entry(key).or_insert_with(|| Vec::with_capacity(1)).push(path);
                }
            }
        }
        if leaving.is_empty() {
            return;
        }
        leaving.values_mut().for_each(|paths| paths.reverse());
        for (top, new, old) in writes(plan, side) {
            // A folder cannot be renamed over a file.
            let mut pending =
                if old.is_some() && new.is_folder() { children(&top, new) } else { vec![(top, new)] };
            while let Some((path, entry)) = pending.pop() {
                if self.moves.contains_key(&path) {
                    continue;
                }
                let candidates = key(entry).and_then(|key| leaving.get_mut(&key));
                match candidates
                    .and_then(|paths| std::iter::from_fn(|| paths.pop()).find(|from| self.is_intact(from)))
                {
                    Some(from) => {
                        self.sources.insert(from.clone());
                        self.moves.insert(path, from);
                    }
                    None => pending.extend(children(&path, entry)),
                }
            }
        }
        for (path, new) in over_folders(plan, side).filter(|_| !folders) {
            let outlasts = |from: &RelPath| !from.lineage().any(|above| self.displaced.contains(&above));
            let Some(paths) = key(new).and_then(|key| leaving.get_mut(&key)) else { continue };
            if let Some(from) =
                std::iter::from_fn(|| paths.pop()).find(|from| self.is_intact(from) && outlasts(from))
            {
                self.sources.insert(from.clone());
                self.moves.insert(path, from);
            }
        }
    }

    /// Whether no move takes `path`, something in it, or a folder around it.
    fn is_intact(&self, path: &RelPath) -> bool {
        !self.sources.range(path..).next().is_some_and(|next| next.is_within(path))
            && !self.sources.range(..path).next_back().is_some_and(|before| path.is_within(before))
    }

    fn find_copies(&mut self, plan: &Plan, side: Side, tree: &Entry) {
        let mut wanted = BTreeMap::<Content, Vec<RelPath>>::new();
        for (top, new, _) in writes(plan, side) {
            for (path, entry) in walk_except(top, new, |path| self.moves.contains_key(path)) {
                if let Some(content) = entry.file().and_then(copyable) {
                    wanted.entry(content).or_default().push(path);
                }
            }
        }
        // Most are nowhere, which can be told without making an entry or a path.
        let mut present = BTreeMap::new();
        if !wanted.is_empty() {
            let sizes = Sizes::new(wanted.keys().map(|(size, _)| *size).collect());
            tree.kind.each_file(&sizes, &mut |file| {
                present.extend(copyable(file).and_then(|content| wanted.remove_entry(&content)));
            });
        }
        let set_aside =
            plan.asides.iter().filter(|aside| aside.side == side).map(|aside| &aside.from).collect();
        self.copy_from(&RelPath::default(), tree, &set_aside, &mut present);
    }

    fn copy_from(
        &mut self,
        folder: &RelPath,
        entry: &Entry,
        set_aside: &BTreeSet<&RelPath>,
        wanted: &mut BTreeMap<Content, Vec<RelPath>>,
    ) {
        if wanted.is_empty() {
            return;
        }
        for child in entry.opened().children() {
            let content = child.file().and_then(copyable).filter(|content| wanted.contains_key(content));
            if wanted.is_empty() || (content.is_none() && !child.is_folder()) {
                continue;
            }
            let from = folder.join(&child.name);
            if !set_aside.contains(&from) {
                let paths = content.and_then(|content| wanted.remove(&content)).unwrap_or_default();
                self.copies.extend(paths.into_iter().map(|path| (path, from.clone())));
                self.copy_from(&from, child, set_aside, wanted);
            }
        }
    }

    /// How many files and links the plan takes from `side` without moving them elsewhere.
    pub fn deletions(&self, plan: &Plan, side: Side, tree: &Entry) -> u64 {
        let of_side = plan.actions_of(side);
        let moved = self.sources.iter().filter_map(|path| tree.at(path));
        let files = |entry: &Entry| entry.totals().files;
        of_side.filter_map(removed).map(files).sum::<u64>().saturating_sub(moved.map(files).sum())
    }

    /// The writes, moves and removals of `side`, made one by one so that a huge new folder costs
    /// no memory. Copies come while their sources are untouched, moves before the removal of the
    /// folders that they empty, and removals before the writes that may need their names or space.
    pub fn steps<'a>(&'a self, plan: &'a Plan, side: Side) -> impl Iterator<Item = Step> + 'a {
        let actions = move || plan.actions_of(side);
        let writes = move || actions().filter_map(move |action| self.writes_of(action)).flatten();
        let early =
            move |step: &Step| self.scaffold.contains(step.path()) || self.copies.contains_key(step.path());
        let reused =
            move || (!self.moves.is_empty() || !self.copies.is_empty()).then(writes).into_iter().flatten();
        let is_move = |step: &Step| matches!(step, Step::Move { .. });
        let moves = move |late: bool| {
            reused().filter(move |step| is_move(step) && self.displaced.contains(step.path()) == late)
        };
        let removals = move |displaced: bool| {
            let paths = actions().filter(|action| removed(action).is_some()).map(Action::path);
            paths
                .filter(move |path| {
                    !self.sources.contains(path) && self.displaced.contains(path) == displaced
                })
                .map(|path| Step::Remove { path })
        };
        (reused().filter(early))
            .chain(moves(false))
            .chain(removals(true))
            .chain(moves(true))
            .chain(removals(false))
            .chain(writes().filter(move |step| !early(step) && !is_move(step)))
    }

    fn writes_of<'a>(&'a self, action: &Action) -> Option<impl Iterator<Item = Step> + use<'a>> {
        let Effect::Write { old, new } = &action.effect else { return None };
        let mut replaces = old.as_ref().is_some_and(|old| !old.is_folder());
        let moved_whole = |path: &RelPath| !self.moves.is_empty() && self.moves.contains_key(&path.parent());
        Some(walk_except(action.path(), new, moved_whole).map(move |(path, entry)| {
            let (entry, replace) = (entry.with_children(Vec::new()), std::mem::take(&mut replaces));
            match self.moves.get(&path) {
                Some(from) => Step::Move { from: from.clone(), path, entry, replace },
                None => {
                    let origin = match self.copies.get(&path) {
                        Some(from) => Origin::Own(from.clone().into()),
                        None => Origin::Peer(path.clone().into()),
                    };
                    Step::Write { path, entry, origin, replace }
                }
            }
        }))
    }
}

/// A file's size and fingerprint.
type Content = (u64, Digest);

fn copyable(file: &File) -> Option<Content> {
    let fingerprint = file.fingerprint.get().filter(|_| file.size >= WORTH_COPYING && !file.corrupt)?;
    Some((file.size, *fingerprint))
}

/// Last first, for a stack.
fn children<'a>(path: &RelPath, entry: &'a Entry) -> Vec<(RelPath, &'a Entry)> {
    entry.children().iter().rev().map(|child| (path.join(&child.name), child)).collect()
}

/// [`walk`], without the paths that `excluded` names and all below them.
fn walk_except<F: Fn(&RelPath) -> bool>(
    path: RelPath,
    entry: &Entry,
    excluded: F,
) -> impl Iterator<Item = (RelPath, Entry)> + use<F> {
    let mut skipping: Option<RelPath> = None;
    walk(path, entry).filter(move |(path, _)| {
        if !skipping.as_ref().is_some_and(|top| path.is_within(top)) {
            skipping = excluded(path).then(|| path.clone());
        }
        skipping.is_none()
    })
}

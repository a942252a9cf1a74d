//! Correcting a pair's base by what has reached its sides along other ways.
//!
//! Where one side's version is known to the other, both have had it, and so it is the base. Where a
//! version has left a path and come back, it is a change, though it looks like the base. Wherever the
//! lineages cannot tell, the base stands.

use super::arrears::Arrears;
use super::dot::Dot;
use super::excerpt::{Excerpt, Said};
use super::former::without_old_names;
use super::knowledge::Known;
use super::record::{BORN, Key, Look, MADE, MODE, TIME, Trail, key_of, trail_of};
use super::value::{Head, Lineage};
use crate::{Digest, Entry, File, Folder, Kind, Mode, Node, RelPath, Side, Sides, Stamp, align};
use std::collections::BTreeSet;

/// What the two sides of a run have told each other.
pub struct Meeting {
    pub(super) excerpts: Sides<Excerpt>,
    /// The remote tree that its excerpt is about.
    pub(super) remote: Entry,
    /// What the pair's last run has left.
    pub(super) earlier: Arrears,
    pub(super) parted: BTreeSet<Trail>,
    /// For each side, whether it takes lessons. If not, it knows nothing even of what it has sent.
    learns: Sides<bool>,
    /// For each side, whether the run gives it the other's changes.
    pub(super) follows: Sides<bool>,
    doubts_base: bool,
}

/// The result of [`Meeting::correct`].
#[non_exhaustive]
pub struct Corrected {
    /// The very same entry if nothing was corrected.
    pub base: Entry,
    /// The files that may be recorded versions. Once they are read, the result can be better.
    pub unread: Sides<Vec<RelPath>>,
}

impl Lineage {
    /// Meets the `remote` side's answer. `noted` is the state of this lineage at the pair's last base,
    /// and `indexed` is the local tree as it was last recorded.
    pub fn meet(
        &self,
        noted: Option<Head>,
        remote: Excerpt,
        trees: &Sides<Entry>,
        indexed: &Entry,
        earlier: Arrears,
    ) -> Meeting {
        let query = Self { knowledge: remote.knowledge.clone(), ..self.clone() }
            .query(noted, false)
            .with_arrears(&earlier, Side::Local, trees);
        let local = self.answer_after(indexed, &trees[Side::Local], &query);
        Meeting {
            excerpts: Sides([local, remote]),
            remote: trees[Side::Remote].clone(),
            earlier,
            parted: BTreeSet::new(),
            learns: Sides([true; 2]),
            follows: Sides([true; 2]),
            doubts_base: false,
        }
    }
}

/// What both excerpts say of one path, and what both sides know there.
#[derive(Clone)]
pub(super) struct Place<'a> {
    pub said: Sides<Said<'a>>,
    pub known: Sides<Known<'a>>,
}

impl<'a> Place<'a> {
    pub(super) fn top(excerpts: Sides<&'a Excerpt>) -> Self {
        let known = Sides(excerpts.0.map(|excerpt| excerpt.knowledge.top()));
        Self { said: Sides(excerpts.0.map(Excerpt::top)), known }
    }

    pub(super) fn child(&self, key: Key) -> Self {
        let known = Sides(self.known.0.each_ref().map(|known| known.child(key)));
        Self { said: Sides(self.said.0.map(|said| said.child(key))), known }
    }

    /// Whether the other side has had this facet of `entry`, which is on `side`.
    pub(super) fn has_passed(&self, side: Side, entry: &Entry, facet: usize) -> bool {
        self.known[side.other()].knows(facet, self.said[side].dots(entry)[facet])
    }

    /// Whether one of two files has begun anew since the base, so that it is no edit of what the other comes from.
    pub(super) fn is_parted(&self, now: Sides<&Entry>) -> bool {
        let born = |side: Side| self.said[side].dots(now[side])[BORN];
        // A side whose own file has no dot has missed its lesson, and so knows too little to tell.
        Side::BOTH.into_iter().any(|side| {
            self.said[side].is_new(now[side])
                && born(side).is_real()
                && born(side.other()) != Dot::UNSHARED
                && !self.has_passed(side, now[side], BORN)
        })
    }

    /// Whether each side has had the other's facet, as when two pairs have settled one conflict in two ways.
    /// Going by the base, the two values could then chase each other for ever.
    fn is_crossed(&self, now: Sides<&Entry>, facet: usize) -> bool {
        let [local, remote] = now.0.map(|entry| Look::of(entry).attribute(facet));
        let is_known = |side: Side| {
            self.said[side].dots(now[side])[facet] != Dot::GUESSED && self.has_passed(side, now[side], facet)
        };
        local != remote && Side::BOTH.into_iter().all(is_known)
    }

    /// The side whose facet the other's has followed.
    fn earlier(&self, now: Sides<&Entry>, facet: usize) -> Option<Side> {
        let has_passed = |side| self.has_passed(side, now[side], facet);
        Side::BOTH.into_iter().find(|&side| has_passed(side) && !has_passed(side.other()))
    }
}

impl Meeting {
    /// Hears that the remote side takes no lessons from this client.
    pub fn set_read_only(&mut self) {
        self.learns[Side::Remote] = false;
    }

    /// Hears which sides the run gives the other's changes, deletions included. Only those get its knowledge.
    pub fn set_following(&mut self, follows: Sides<bool>) {
        self.follows = follows;
        self.learns[Side::Remote] &= follows[Side::Remote];
    }

    /// Has the files at `paths` begin anew on each side, as those do whose merge is undone. Against the merged
    /// text each would look like the removal of the other's edits, in any pair that has it as its base.
    pub fn part<'a>(&mut self, paths: impl IntoIterator<Item = &'a RelPath>) {
        self.parted.extend(paths.into_iter().map(trail_of));
    }

    /// [`Excerpt::with_returns`] for the local side.
    pub fn add_returns(&mut self, paths: &[RelPath]) {
        self.excerpts[Side::Local].returns.extend(paths.iter().map(trail_of));
    }

    /// Whether something is gone from `side` that no run has seen gone, so that no other replica can know.
    pub fn has_lost(&self, side: Side) -> bool {
        self.excerpts[side].has_lost
    }

    /// Says that a side may have gone back to before the base. That then counts only as far as the lineages confirm it.
    pub fn doubt_base(&mut self) {
        self.doubts_base = true;
    }

    /// Corrects `base`, which is the `stored` one with what unrecorded runs have delivered. In a first
    /// sync, a deletion counts only if some other pair has recorded it, and so has put it to its guards.
    pub fn correct(
        &self,
        [stored, base]: [&Entry; 2],
        trees: &Sides<Entry>,
        is_first_sync: bool,
    ) -> Corrected {
        let may_delete =
            Sides(self.excerpts.0.each_ref().map(|excerpt| !(is_first_sync && excerpt.has_lost)));
        let mut corrector =
            Corrector { may_delete, learns: self.learns, arrears: &self.earlier, unread: Sides::default() };

        let now = Sides(trees.0.each_ref().map(Some));
        let row = Row { stored: Some(stored), base: Some(base), now, is_doubted: self.doubts_base };
        let top = Place::top(Sides(self.excerpts.0.each_ref()));
        let children = corrector.children(&RelPath::default(), row, &top);
        let corrected =
            self.with_former([stored, base, &base.with_children(children)], trees, &mut corrector.unread);
        Corrected { base: without_old_names(base, &corrected, trees), unread: corrector.unread }
    }
    /// The files in the grafts called `name` of which one side's version has been replaced by the other's.
    /// Each comes with that side, and whether it has got it since the pair's last base.
    pub fn outdated(&self, name: &[u8], grafts: Sides<&Entry>) -> Vec<(RelPath, Side, bool)> {
        fn visit(
            path: RelPath,
            now: Sides<&Entry>,
            place: &Place<'_>,
            found: &mut Vec<(RelPath, Side, bool)>,
        ) {
            if now.0.iter().all(|entry| entry.file().is_some()) {
                return found.extend(
                    place.earlier(now, MADE).map(|side| (path, side, place.said[side].is_new(now[side]))),
                );
            }
            for (name, row) in align(now.0.map(Some)) {
                if let [Some(local), Some(remote)] = row
                    && !local.same(remote)
                {
                    visit(path.join(name), Sides([local, remote]), &place.child(key_of(name)), found);
                }
            }
        }
        let (top, mut found) = (Place::top(Sides(self.excerpts.0.each_ref())), Vec::new());
        visit(RelPath::default(), grafts, &top.child(key_of(name)), &mut found);
        found
    }
}

/// The entries at one path.
#[derive(Clone, Copy)]
struct Row<'a> {
    stored: Option<&'a Entry>,
    base: Option<&'a Entry>,
    now: Sides<Option<&'a Entry>>,
    is_doubted: bool,
}

impl Row<'_> {
    /// Whether the entry of `side` is like the base only because it has been made again.
    fn is_remade(&self, side: Side, place: &Place<'_>) -> bool {
        let Some(now) = self.now[side] else { return false };
        let is_like = |old: &Entry| old.same_content(now) || (old.is_folder() && now.is_folder());
        [self.stored, self.base].iter().all(|old| old.is_some_and(is_like))
            && (self.is_doubted || place.said[side].is_new(now))
            && !place.has_passed(side, now, MADE)
    }
}

struct Corrector<'a> {
    /// For each side, whether what it lacks may be taken for deleted.
    may_delete: Sides<bool>,
    learns: Sides<bool>,
    arrears: &'a Arrears,
    unread: Sides<Vec<RelPath>>,
}

impl Corrector<'_> {
    fn children(&mut self, folder: &RelPath, row: Row<'_>, place: &Place<'_>) -> Vec<Entry> {
        let mut children = Vec::new();
        for (name, [stored, base, local, remote]) in align([row.stored, row.base, row.now.0[0], row.now.0[1]])
        {
            let row = Row { stored, base, now: Sides([local, remote]), ..row };
            let arrears = self.arrears;
            let (path, place) = (|| folder.join(name), || arrears.child(place, folder, name));
            children.extend(match (local, remote) {
                _ if local.into_iter().chain(remote).any(|entry| !entry.is_folder() && !entry.is_whole()) => {
                    base.cloned()
                }
                (Some(local), Some(remote)) if !local.same(remote) => {
                    self.both(&path(), row, Sides([local, remote]), &place())
                }
                (Some(entry), None) => self.alone(&path(), row, (Side::Local, entry), &place()),
                (None, Some(entry)) => self.alone(&path(), row, (Side::Remote, entry), &place()),
                _ => base.cloned(),
            });
        }
        children
    }

    /// Asks for the files that could be old versions in a place where that would matter.
    fn note_unread(&mut self, path: &RelPath, row: Row<'_>, place: &Place<'_>) {
        for side in Side::BOTH {
            let is_unread =
                row.now[side].and_then(|now| now.file()).is_some_and(|file| file.fingerprint.get().is_none());
            let was_shared =
                place.said[side].record.is_some_and(|record| record.marks().dots[MADE].is_real());
            let other = row.now[side.other()].zip(row.base);
            let is_one_sided = other.is_some_and(|(other, base)| base.same_content(other))
                && !row.is_remade(side.other(), place);
            if is_unread && was_shared && !is_one_sided {
                self.unread[side].push(path.clone());
            }
        }
    }

    /// For an entry that only one side has.
    fn alone(
        &mut self,
        path: &RelPath,
        row: Row<'_>,
        (side, entry): (Side, &Entry),
        place: &Place<'_>,
    ) -> Option<Entry> {
        self.note_unread(path, row, place);
        let (was_born, is_new) = (place.has_passed(side, entry, BORN), place.said[side].is_new(entry));
        // What was there at the last base, and is not in it, was left out for a reason: it was ignored, say.
        let is_deleted = was_born
            && (row.base.is_some()
                || ((is_new || self.arrears.is_owed(path)) && self.may_delete[side.other()]));
        let is_stored = row.stored.zip(row.base).is_some_and(|(stored, base)| stored.same(base));
        let is_reborn = is_new && is_stored && !was_born && self.learns[side.other()];
        match row.base {
            _ if is_deleted && place.has_passed(side, entry, MADE) => {
                Some(self.passed(path, row, side, entry, place))
            }
            _ if row.is_remade(side, place) || is_reborn => None,
            Some(base) if base.is_folder() && entry.is_folder() => {
                Some(base.with_children(self.children(path, row, place)))
            }
            // An edit against the deletion of a version that this pair has never seen.
            None if is_deleted && row.stored.is_none() => {
                let unseen = File { fingerprint: Digest::default().into(), ..File::default() };
                Some(Node::new(&entry.name, Kind::File(unseen)))
            }
            base => base.cloned(),
        }
    }

    /// The base where the other side has deleted or replaced `entry`: as much of it as that side has had.
    fn passed(
        &mut self,
        path: &RelPath,
        row: Row<'_>,
        side: Side,
        entry: &Entry,
        place: &Place<'_>,
    ) -> Entry {
        // A mode that the other side has had is no change that should follow its rename.
        let has_had_mode =
            place.said[side].dots(entry)[MODE] != Dot::GUESSED && place.has_passed(side, entry, MODE);
        let base = row.base.filter(|base| !has_had_mode || base.mode() == entry.mode());
        if !entry.is_folder() {
            return base.filter(|base| base.same_content(entry)).unwrap_or(entry).clone();
        }
        let mut now = Sides::default();
        now[side] = Some(entry);
        let children = self.children(path, Row { now, ..row }, place);
        base.filter(|base| base.is_folder()).unwrap_or(entry).with_children(children)
    }

    fn both(&mut self, path: &RelPath, row: Row<'_>, now: Sides<&Entry>, place: &Place<'_>) -> Option<Entry> {
        self.note_unread(path, row, place);
        let [local, remote] = now.0;
        let earlier_mode = place.earlier(now, MODE).filter(|_| local.mode() != remote.mode());
        let like_now = row.base.filter(|base| base.is_folder() == local.is_folder());
        let mode = earlier_mode.and_then(|side| now[side].mode()).or(like_now.and_then(|base| base.mode()));
        // A mode that is only a guess gives way, as it does when it comes straight from its filesystem.
        let is_guessed = |side: &Side| place.said[*side].dots(now[*side])[MODE] == Dot::GUESSED;
        let guessed = Side::BOTH.into_iter().find(|side| is_guessed(side) && !is_guessed(&side.other()));
        let guess = guessed.and_then(|side| now[side].mode()).filter(|_| local.mode() != remote.mode());
        let mode = mode.filter(|_| !place.is_crossed(now, MODE)).or(guess);
        // Two guesses are no dispute either. Unless the base tells, nobody gains access.
        let is_told = now.0.iter().any(|now| now.mode() == mode);
        let mode = wider_mode(now).filter(|_| !is_told && Side::BOTH.iter().all(is_guessed)).or(mode);
        if local.is_folder() && remote.is_folder() {
            let children = self.children(path, row, place);
            return match like_now {
                Some(base) if base.mode() == mode => Some(base.with_children(children)),
                None if children.is_empty() && mode.is_none() => row.base.cloned(),
                _ => Some(Node::new(&local.name, Kind::Folder(Folder::new(mode, Stamp::NONE, children)))),
            };
        }
        let content = match place.earlier(now, MADE) {
            _ if local.same_content(remote) => row.base.cloned(),
            // It has gone back to an old version, and the lineage has missed that it ever left it.
            Some(side)
                if !row.is_doubted
                    && !place.said[side].is_new(now[side])
                    && row.base.is_some_and(|base| base.same_content(now[side.other()])) =>
            {
                row.base.cloned()
            }
            Some(side) => Some(self.passed(path, row, side, now[side], place)),
            // Two pairs have settled one conflict, each in its own way.
            None if place.has_passed(Side::Local, local, MADE) => None,
            None if Side::BOTH.into_iter().any(|side| row.is_remade(side, place)) => None,
            None if place.is_parted(now) && now.0.iter().all(|now| is_edit(row.base, now)) => None,
            None => row.base.cloned(),
        };
        if local.file().is_none() || remote.file().is_none() {
            return content;
        }
        let is_older = |side: &Side| {
            now[*side].file().map(|file| file.time) < now[side.other()].file().map(|file| file.time)
        };
        let older = || Side::BOTH.into_iter().find(is_older).filter(|_| place.is_crossed(now, TIME));
        let earlier_time = place.earlier(now, TIME).or_else(older).filter(|_| local.same_content(remote));
        let is_ordered = local.same_content(remote) && (earlier_mode.is_some() || earlier_time.is_some());
        let content = content
            .filter(|base| base.file().is_some() || !is_ordered)
            .or(is_ordered.then(|| local.clone()))?;
        let clock = earlier_time.map(|side| now[side]).or(like_now.filter(|_| local.same_content(remote)));
        Some(with_attributes(content, mode, clock))
    }
}

/// Of two modes, the one that grants all that the other does, and more.
fn wider_mode(now: Sides<&Entry>) -> Mode {
    let (local, remote) = now[Side::Local].mode().zip(now[Side::Remote].mode())?;
    Some(local | remote).filter(|all| local != remote && [local, remote].contains(all))
}

fn is_edit(base: Option<&Entry>, now: &Entry) -> bool {
    now.file().is_some() && base.is_some_and(|base| base.file().is_some() && !base.same_content(now))
}

/// The file `entry` with `mode`, and with the time of `clock` if that is a file.
fn with_attributes(entry: Entry, mode: Mode, clock: Option<&Entry>) -> Entry {
    let Some(file) = entry.file() else { return entry };
    let attributes = File { mode, ..clock.and_then(|clock| clock.file()).unwrap_or(file).clone() };
    match file.same_attributes(&attributes) {
        true => entry,
        false => Node::new(&entry.name, Kind::File(file.with_attributes(&attributes))),
    }
}

//! Working out, after a run, what each side has to learn. Like the base, it follows from what both
//! sides hold, and never from what a plan said.

use super::correct::{Meeting, Place};
use super::dot::Dot;
use super::knowledge::{Apart, Knowledge};
use super::learn::{Lesson, RETURNED};
use super::record::{
    BORN, Dots, Key, Leaves, Look, MADE, MODE, Marks, Record, Shape, TIME, Trail, facet_key, is_graft, key_of,
};
use super::value::Lineage;
use crate::{Entry, Side, Sides, align};
use std::collections::BTreeSet;
use std::rc::Rc;

/// The result of [`Lineage::teach`].
#[non_exhaustive]
pub struct Taught {
    /// The local one.
    pub lineage: Lineage,
    /// For the remote side. It must not be sent before `lineage` is durable, or its dot could be given twice.
    pub lesson: Lesson,
    /// Whether `lineage` counts an entry as new because it has come back, though the local side never lost it.
    pub has_returns: bool,
}

impl Lineage {
    /// What follows from a run that has left `trees`, which this, the local lineage, has observed. `None` if
    /// another run has meanwhile brought what does not fit the remote side.
    pub fn teach(&self, meeting: &Meeting, trees: &Sides<Entry>, random: [u64; 2]) -> Option<Taught> {
        let remote = &meeting.excerpts[Side::Remote];
        let local = self.excerpt(&trees[Side::Local], &remote.knowledge, meeting.excerpts[Side::Local].noted);
        let mut apart = Apart::default();
        local.unseen.0.iter().chain(&remote.unseen.0).for_each(|trail| apart.add(trail));
        let is_there =
            |key: Key| trees[Side::Local].children().iter().any(|child| key_of(&child.name) == key);
        let grafts = remote.root.children().iter().map(|record| record.key).filter(|&key| is_graft(key));
        grafts.filter(|&key| !is_there(key)).for_each(|key| apart.add(&[key]));
        find_apart(&mut Trail::new(), Sides(trees.0.each_ref()), &mut apart);

        let known = self.chains.joined(&remote.chains)?;
        let mut extended = known.clone();
        let fresh = extended.extend(self.authored, random);
        let mut teacher = Teacher {
            apart: &apart,
            parted: &meeting.parted,
            returns: meeting.excerpts.0.each_ref().map(|excerpt| &excerpt.returns),
            follows: meeting.follows,
            fresh,
            is_used: false,
            trail: Trail::new(),
            leaves: Leaves::default(),
        };
        let top = Place::top(Sides([&local, remote]));
        let Sides([own, others]) = teacher.children(Sides(trees.0.each_ref()), Some(&meeting.remote), &top);
        let (chains, fresh) = if teacher.is_used { (extended, fresh) } else { (known, Dot::UNSHARED) };

        // With the knowledge of a side that it does not follow, it would claim to have deleted or replaced
        // versions that it never had.
        let lesson = |pupil: Side, chains, knowledge: &Rc<Knowledge>, records| Lesson {
            chains,
            knowledge: if meeting.follows[pupil] { knowledge.clone() } else { Rc::default() },
            fresh,
            apart: apart.clone(),
            root: Record::root(0, records),
        };
        let (mut lineage, has_returns) =
            self.study(&lesson(Side::Local, chains.beyond(&self.chains), &remote.knowledge, own))?;
        lineage.authored = if fresh.is_real() { fresh } else { self.authored };
        let mut lesson = lesson(Side::Remote, chains.beyond(&remote.chains), &self.knowledge, others);
        if !meeting.follows[Side::Remote] {
            remote.knowledge.unaware_of(fresh.previous()).for_each(|trail| lesson.apart.add(trail));
        }
        Some(Taught { lineage, lesson, has_returns })
    }
}

/// Adds the paths below two folders at which the sides do not hold the same, or cannot be seen to.
fn find_apart(trail: &mut Trail, Sides([local, remote]): Sides<&Entry>, apart: &mut Apart) {
    let is_clear = |entry: &Entry| entry.totals().skipped == 0;
    for (name, row) in align([Some(local), Some(remote)]) {
        match row {
            [Some(local), Some(remote)] if local.same(remote) && is_clear(local) && is_clear(remote) => {
                continue;
            }
            // If a hidden entry has a record, its own side says so.
            _ if row.iter().flatten().all(|entry| entry.is_hidden()) => continue,
            _ => trail.push(key_of(name)),
        }
        match row {
            [Some(local), Some(remote)]
                if (local.is_folder() && remote.is_folder())
                    || (local.same_content(remote) && is_clear(local) && is_clear(remote)) =>
            {
                for facet in [MODE, TIME] {
                    let [own, other] = [local, remote].map(|entry| Look::of(entry).attribute(facet));
                    if own != other && ![own, other].contains(&Some(Look::UNKNOWN)) {
                        apart.add(&trail.iter().copied().chain(facet_key(facet)).collect::<Trail>());
                    }
                }
                find_apart(trail, Sides([local, remote]), apart);
            }
            _ => apart.add(trail),
        }
        trail.pop();
    }
}

struct Teacher<'a> {
    apart: &'a Apart,
    parted: &'a BTreeSet<Trail>,
    returns: [&'a BTreeSet<Trail>; 2],
    follows: Sides<bool>,
    fresh: Dot,
    /// Whether anything has been given that dot.
    is_used: bool,
    trail: Trail,
    leaves: Leaves,
}

impl Teacher<'_> {
    /// For each side, the records of the entries in two folders that get other dots. `before` is what the
    /// remote side had there when it made its excerpt.
    fn children(
        &mut self,
        now: Sides<&Entry>,
        before: Option<&Entry>,
        place: &Place<'_>,
    ) -> Sides<Vec<Record>> {
        let mut lessons = Sides::<Vec<Record>>::default();
        for (name, [local, remote, before]) in
            align([Some(now[Side::Local]), Some(now[Side::Remote]), before])
        {
            let Some((local, remote)) = local.zip(remote).filter(|(local, _)| local.skip().is_none()) else {
                continue;
            };
            let (key, is_untouched) = (key_of(name), before.is_some_and(|before| before.same(remote)));
            if is_untouched && place.said.0.iter().all(|said| said.child(key).record.is_none()) {
                continue;
            }
            self.trail.push(key);
            if !self.apart.holds(&self.trail) {
                let records = self.entry(key, Sides([local, remote]), before, &place.child(key));
                lessons.0.iter_mut().zip(records.0).for_each(|(lesson, record)| lesson.extend(record));
            } else if self.parted.contains(&self.trail) {
                // The sides are apart here, so neither gets to know the dot that the other's file has.
                let mut marks = Marks::default();
                (marks.dots[BORN], self.is_used) = (self.fresh, true);
                for (lesson, entry) in lessons.0.iter_mut().zip([local, remote]) {
                    lesson.push(self.leaves.make(key, Look::of(entry), marks));
                }
            }
            self.trail.pop();
        }
        lessons.0.iter_mut().for_each(|lesson| lesson.sort_unstable_by_key(|record| record.key));
        lessons
    }

    fn entry(
        &mut self,
        key: Key,
        now: Sides<&Entry>,
        before: Option<&Entry>,
        place: &Place<'_>,
    ) -> Sides<Option<Record>> {
        let (looks, is_folder) = (Sides(now.0.map(Look::of)), now[Side::Local].is_folder());
        let is_unshared = |side| place.said[side].record.is_some_and(Record::is_unshared);
        let is_all_new = is_unshared(Side::Local)
            && before.is_none_or(|before| is_unshared(Side::Remote) && before.same(now[Side::Remote]))
            && now[Side::Local].same(now[Side::Remote])
            && !self.apart.lies_below(&self.trail);
        if is_all_new && is_folder {
            self.is_used = true;
            let all = |side: Side| Record::new(key, looks[side], Marks::default(), Shape::Unshared);
            return Sides(Side::BOTH.map(|side| self.takes_fresh(side, place).then(|| all(side))));
        }
        let old = Sides([
            place.said[Side::Local].dots(now[Side::Local]),
            remote_dots(now[Side::Remote], before, place),
        ]);
        let mut new = Sides([Dots::default(); 2]);
        for facet in 0..old[Side::Local].len() {
            let trail = self.trail.iter().copied().chain(facet_key(facet));
            if self.apart.lies_below(&self.trail) && self.apart.holds(&trail.collect::<Trail>()) {
                continue;
            }
            let Some(dot) = self.pick(facet, &old, looks, place) else { continue };
            for side in Side::BOTH {
                let own = old[side][facet];
                new[side][facet] = match dot {
                    // What the server has made of a guess is not in the client's picture.
                    Dot::GUESSED => dot,
                    _ if self.follows[side] && own != dot => dot,
                    // It would not know any other.
                    _ if !self.follows[side]
                        && !place.known[side].knows(facet, own)
                        && self.takes_fresh(side, place) =>
                    {
                        self.is_used = true;
                        self.fresh
                    }
                    _ => continue,
                };
            }
        }
        let mut since = 0;
        if !is_folder && self.returns.iter().any(|returns| returns.contains(&self.trail)) {
            (self.is_used, since) = (true, RETURNED);
            for side in Side::BOTH.into_iter().filter(|&side| self.takes_fresh(side, place)) {
                (new[side][BORN], new[side][MADE]) = (self.fresh, self.fresh);
            }
        }
        let mut inside = if is_folder { self.children(now, before, place) } else { Sides::default() };
        Sides(Side::BOTH.map(|side| {
            let (marks, children) = (Marks { dots: new[side], since }, std::mem::take(&mut inside[side]));
            (marks.dots != Dots::default() || !children.is_empty()).then(|| match is_folder {
                true => Record::new(key, looks[side], marks, Shape::Folder(children.into())),
                false => self.leaves.make(key, looks[side], marks),
            })
        }))
    }

    /// To know a dot is to know all earlier ones of its author, the client. A server that does not follow must know those already.
    fn takes_fresh(&self, side: Side, place: &Place<'_>) -> bool {
        side == Side::Local || self.follows[side] || place.known[side].knows(BORN, self.fresh.previous())
    }

    /// The dot for both sides, which agree on `facet`. `None` if each keeps its own, as they do when both
    /// have come to the same apart from each other.
    fn pick(
        &mut self,
        facet: usize,
        all: &Sides<Dots>,
        looks: Sides<Look>,
        place: &Place<'_>,
    ) -> Option<Dot> {
        let dots = Sides(all.0.map(|dots| dots[facet]));
        let has_passed = |side: Side| place.known[side.other()].knows(facet, dots[side]);
        let is_sound = |side: Side| place.known[side].knows(facet, dots[side]);
        // A guess that has replaced another value needs a dot, or the two could chase each other.
        let is_changed = |dots: &Dots| dots[facet] == Dot::UNSHARED && dots[BORN] != Dot::UNSHARED;
        if dots.0.contains(&Dot::GUESSED) && !all.0.iter().any(is_changed) {
            // Somebody's change of mode stays one when a lossy replica is told to remember it.
            let is_kept = facet == MODE && looks.0.iter().all(|look| look.mode != Look::UNKNOWN);
            let told = Side::BOTH.into_iter().find(|&side| is_kept && is_sound(side) && !has_passed(side));
            return Some(told.map_or(Dot::GUESSED, |side| dots[side]));
        }
        let is_later = |side: Side| {
            !has_passed(side) && (dots[side.other()] == Dot::UNSHARED || has_passed(side.other()))
        };
        match Side::BOTH.into_iter().find(|&side| is_sound(side) && is_later(side)) {
            Some(side) => Some(dots[side]),
            None if Side::BOTH.into_iter().all(is_sound) => None,
            // It is new. Or one side had replaced or deleted it, and it has come back all the same: under
            // its old dot, it would give way again at the next replica.
            None => {
                self.is_used = true;
                Some(self.fresh)
            }
        }
    }
}

/// The dots that the remote entry has after the run.
fn remote_dots(now: &Entry, before: Option<&Entry>, place: &Place<'_>) -> Dots {
    let Some(before) = before.filter(|before| before.skip().is_none()) else {
        return Look::of(now).first_dots();
    };
    let (said, shape) =
        (place.said[Side::Remote], if before.is_folder() { Shape::Folder([].into()) } else { Shape::Leaf });
    let marks = Marks { dots: said.dots(before), since: 0 };
    Record::new(Key::default(), Look::of(before), marks, shape).dots_for(Look::of(now), now.is_folder())
}

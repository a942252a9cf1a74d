//! Taking over the dots and the knowledge of the other side, where both hold the same.

use super::chain::Chains;
use super::dot::Dot;
use super::knowledge::{Apart, Knowledge, Known};
use super::record::{Leaves, MADE, Marks, Record, Shape, Trail, by_key, facet_key, find, key_of, paired};
use super::value::Lineage;
use crate::RelPath;
use std::rc::Rc;

/// In a lesson, the `since` of a file that a restore has brought back. Other files get a fresh dot over a real
/// one only when two runs teach at once, which is no news for either pair.
pub(super) const RETURNED: u32 = 1;

/// What one side of a run learns from it.
#[derive(Debug)]
pub struct Lesson {
    pub(super) chains: Chains,
    /// The other side's.
    pub(super) knowledge: Rc<Knowledge>,
    /// The dot of this run, if anything has got it.
    pub(super) fresh: Dot,
    pub(super) apart: Apart,
    /// The entries that get other dots. In an unshared folder, all get the fresh one.
    pub(super) root: Record,
}

impl Lineage {
    /// `None` if the lesson does not fit what another run has meanwhile brought.
    pub fn learn(&self, lesson: &Lesson) -> Option<Self> {
        self.study(lesson).map(|(learned, _)| learned)
    }

    /// Whether the last thing that this lineage has learned is that the file at `path` has come back.
    pub fn has_just_returned(&self, path: &RelPath) -> bool {
        let record = path.parts().try_fold(&self.root, |folder, name| find(folder.children(), key_of(name)));
        record.is_some_and(|record| {
            record.marks().since == self.head.serial && record.marks().dots[MADE].is_real()
        })
    }

    /// [`Self::learn`], and whether anything has come back.
    pub(super) fn study(&self, lesson: &Lesson) -> Option<(Self, bool)> {
        let chains = Rc::new(self.chains.joined(&lesson.chains)?);
        let mut pupil = Pupil {
            fresh: lesson.fresh,
            serial: self.next_serial(),
            apart: lesson.apart.clone(),
            trail: Trail::new(),
            leaves: Leaves::default(),
            has_returns: false,
        };
        let children = pupil.children(&self.root, &lesson.root, &lesson.knowledge.top());
        let root = Record::root(self.root.look.content, children);
        let knowledge = Rc::new(self.knowledge.joined(&lesson.knowledge, lesson.fresh, &pupil.apart));
        Some((self.succeeded_by(Self { chains, knowledge, root, ..self.clone() }), pupil.has_returns))
    }
}

struct Pupil {
    fresh: Dot,
    serial: u32,
    apart: Apart,
    trail: Trail,
    leaves: Leaves,
    has_returns: bool,
}

impl Pupil {
    fn children(&mut self, folder: &Record, taught: &Record, teacher: &Known<'_>) -> Vec<Record> {
        let mut children = Vec::with_capacity(folder.children().len());
        for (key, own, taught) in paired(by_key(folder.children()), by_key(taught.children())) {
            let Some(taught) = taught else {
                children.extend(own.cloned());
                continue;
            };
            self.trail.push(key);
            let learned = own.and_then(|own| self.record(own, taught, &teacher.child(key)));
            if learned.is_none() {
                self.apart.add(&self.trail);
            }
            children.extend(learned.or(own.cloned()));
            self.trail.pop();
        }
        children
    }

    /// `None` if another run has recorded something else there.
    fn record(&mut self, own: &Record, taught: &Record, teacher: &Known<'_>) -> Option<Record> {
        if taught.is_unshared() {
            return (own.is_folder() && own.look == taught.look && own.look.content != 0)
                .then(|| self.all_fresh(own));
        }
        let is_same = own.is_folder() == taught.is_folder()
            && (own.is_folder() || own.look.content == taught.look.content);
        if own.is_unshared() || !is_same {
            return None;
        }
        let mut marks = own.marks();
        for (facet, dot) in
            taught.marks().dots.into_iter().enumerate().filter(|(_, dot)| *dot != Dot::UNSHARED)
        {
            let old = marks.dots[facet];
            if dot != Dot::GUESSED && own.look.attribute(facet) != taught.look.attribute(facet) {
                self.apart.add(&self.trail.iter().copied().chain(facet_key(facet)).collect::<Trail>());
            } else {
                marks.dots[facet] = dot;
                // It has been elsewhere and come back, which is news for the other pairs of this replica.
                if facet == MADE
                    && old != dot
                    && (taught.marks().since == RETURNED || (old.is_real() && teacher.knows(facet, old)))
                {
                    (marks.since, self.has_returns) = (self.serial, true);
                }
            }
        }
        Some(match own.is_folder() {
            true => Record::new(
                own.key,
                own.look,
                marks,
                Shape::Folder(self.children(own, taught, teacher).into()),
            ),
            false => self.leaves.make(own.key, own.look, marks),
        })
    }

    fn all_fresh(&mut self, own: &Record) -> Record {
        let dots = own.marks().dots.map(|dot| if dot == Dot::UNSHARED { self.fresh } else { dot });
        let marks = Marks { dots, ..own.marks() };
        match &own.detail.shape {
            Shape::Leaf => self.leaves.make(own.key, own.look, marks),
            Shape::Folder(children) => {
                let children = children.iter().map(|child| self.all_fresh(child)).collect();
                Record::new(own.key, own.look, marks, Shape::Folder(children))
            }
            Shape::Unshared => own.clone(),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::super::{Arrears, Head, Meeting, Taught};
    use super::*;
    use crate::{Digest, Entry, File, Kind, Node, Sides};

    fn tree(names: &[&str]) -> Entry {
        let file = |name: &&str| {
            let fingerprint = Digest::of(name.as_bytes()).into();
            Node::new(name.as_bytes(), Kind::File(File { size: 1, fingerprint, ..File::default() }))
        };
        Node::empty().with_children(names.iter().map(file).collect())
    }

    fn observed(lineage: &Lineage, tree: &Entry) -> Lineage {
        lineage.observe(lineage, tree).lineage
    }

    fn meet([client, server]: [&Lineage; 2], noted: [Head; 2], trees: [&Entry; 2]) -> Meeting {
        let excerpt = server.answer(trees[1], &client.query(Some(noted[1]), false));
        client.meet(Some(noted[0]), excerpt, &Sides(trees.map(Entry::clone)), trees[0], Arrears::default())
    }

    #[test]
    fn a_file_that_two_runs_teach_at_once_can_still_be_deleted() {
        let (before, after) = (tree(&["keep"]), tree(&["keep", "new"]));
        let [author, reader, server] = [1, 2, 3].map(|id| observed(&Lineage::default(), &before).named(id));
        let (never, result) = ([Head::default(); 2], Sides([after.clone(), after.clone()]));
        let sending = meet([&author, &server], never, [&after, &before]);
        let server = observed(&server, &after);
        let fetching = meet([&reader, &server], never, [&before, &after]);

        let Taught { lineage: author, lesson, .. } =
            observed(&author, &after).teach(&sending, &result, [4, 5]).unwrap();
        let server = server.learn(&lesson).unwrap();
        let noted = [author.head(), server.head()];
        let Taught { lesson, .. } = observed(&reader, &after).teach(&fetching, &result, [6, 7]).unwrap();
        let server = server.learn(&lesson).unwrap();

        let deleting = meet([&author, &server], noted, [&before, &after]);
        let corrected = deleting.correct([&after; 2], &Sides([before, after.clone()]), false);
        assert!(corrected.base.same(&after), "the file would come back");
    }
}

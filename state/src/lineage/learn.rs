//! Taking over the dots and the knowledge of the other side, where both hold the same.

use super::chain::Chains;
use super::dot::Dot;
use super::knowledge::{Apart, Knowledge, Known};
use super::record::{Leaves, MADE, Marks, Record, Shape, Trail, by_key, facet_key, paired};
use super::value::Lineage;
use std::rc::Rc;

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
        let chains = Rc::new(self.chains.joined(&lesson.chains)?);
        let mut pupil = Pupil {
            fresh: lesson.fresh,
            serial: self.next_serial(),
            apart: lesson.apart.clone(),
            trail: Trail::new(),
            leaves: Leaves::default(),
        };
        let children = pupil.children(&self.root, &lesson.root, &lesson.knowledge.top());
        let root = Record::root(self.root.look.content, children);
        let knowledge = Rc::new(self.knowledge.joined(&lesson.knowledge, lesson.fresh, &pupil.apart));
        Some(self.succeeded_by(Self { chains, knowledge, root, ..self.clone() }))
    }
}

struct Pupil {
    fresh: Dot,
    serial: u32,
    apart: Apart,
    trail: Trail,
    leaves: Leaves,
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
                if facet == MADE && old.is_real() && old != dot && teacher.knows(facet, old) {
                    marks.since = self.serial;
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

//! One state of one replica's lineage.

use super::chain::Chains;
use super::dot::Dot;
use super::knowledge::Knowledge;
use super::record::Record;
use std::rc::Rc;

/// Names a state of a lineage. The default is that of one that holds nothing yet.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Head {
    /// Random, and new whenever the lineage starts over.
    pub id: u64,
    /// Counts its changes.
    pub serial: u32,
}

impl Head {
    /// The state `serial` of the lineage `id`.
    pub fn new(id: u64, serial: u32) -> Self {
        Self { id, serial }
    }
}

/// The dots of a replica's versions, and its knowledge. It is immutable, and cheap to clone.
#[derive(Clone, Debug)]
pub struct Lineage {
    pub(super) head: Head,
    /// That of the last run that this replica was the author of.
    pub(super) authored: Dot,
    pub(super) chains: Rc<Chains>,
    pub(super) knowledge: Rc<Knowledge>,
    pub(super) root: Record,
}

impl Default for Lineage {
    fn default() -> Self {
        Self {
            head: Head::default(),
            authored: Dot::UNSHARED,
            chains: Rc::default(),
            knowledge: Rc::default(),
            root: Record::root(0, Vec::new()),
        }
    }
}

impl Lineage {
    /// Which state this is.
    pub fn head(&self) -> Head {
        self.head
    }

    /// Itself, with the id `random` if it is about to be stored for the first time.
    pub fn named(mut self, random: u64) -> Self {
        if self.head.id == 0 && self.head.serial > 0 {
            self.head.id = random.max(1);
        }
        self
    }

    pub(super) fn next_serial(&self) -> u32 {
        self.head.serial.saturating_add(1)
    }

    /// `next` as the state after this one, or as this very state if it says nothing else.
    pub(super) fn succeeded_by(&self, mut next: Self) -> Self {
        let is_same = (&self.chains, &self.knowledge) == (&next.chains, &next.knowledge)
            && self.root.says_the_same(&next.root);
        next.head.serial = if is_same { self.head.serial } else { self.next_serial() };
        next
    }
}

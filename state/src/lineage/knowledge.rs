//! The dots that a replica's present state descends from, path by path.
//!
//! One vector serves the whole tree. A path has one of its own only while it is behind, because some
//! run has not left the same on both sides there. Knowing less than the truth is always safe.

use super::dot::{Dot, Vector};
use super::record::{Key, Trail, facet_key};
use std::collections::{BTreeMap, BTreeSet};
use std::ops::Bound::{Excluded, Unbounded};

/// Beyond so many such paths, their folders stand for them.
pub(super) const MAX_PLACES: usize = 2048;

/// The tops of the parts of a tree in which nothing may be learned.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(super) struct Apart(pub BTreeSet<Trail>);

impl Apart {
    pub(super) fn add(&mut self, trail: &[Key]) {
        if !self.holds(trail) {
            self.0.insert(trail.into());
        }
        while self.0.len() > MAX_PLACES / 2 {
            let depth = self.0.iter().map(Vec::len).max().unwrap_or(0).saturating_sub(1);
            self.0 = self.0.iter().map(|trail| trail[..trail.len().min(depth)].into()).collect();
        }
    }

    pub(super) fn holds(&self, trail: &[Key]) -> bool {
        !self.0.is_empty() && (0..=trail.len()).any(|depth| self.0.contains(&trail[..depth]))
    }

    pub(super) fn lies_below(&self, trail: &[Key]) -> bool {
        self.0
            .range::<[Key], _>((Excluded(trail), Unbounded))
            .next()
            .is_some_and(|next| next.starts_with(trail))
    }
}

/// The vector of the nearest path above holds.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(super) struct Knowledge(pub BTreeMap<Trail, Vector>);

impl Knowledge {
    fn at(&self, trail: &[Key]) -> Vector {
        (0..=trail.len()).rev().find_map(|depth| self.0.get(&trail[..depth])).cloned().unwrap_or_default()
    }

    pub(super) fn top(&self) -> Known<'_> {
        self.cursor(Trail::new(), &Vector::default())
    }

    fn cursor(&self, trail: Trail, above: &Vector) -> Known<'_> {
        let next = self.0.range::<[Key], _>((Excluded(&*trail), Unbounded)).next();
        let vector = self.0.get(&trail).unwrap_or(above).clone();
        Known { vector, below: next.filter(|(next, _)| next.starts_with(&trail)).map(|_| (self, trail)) }
    }

    /// The tops of the parts of the tree in which `dot` may not be known.
    pub(super) fn unaware_of(&self, dot: Dot) -> impl Iterator<Item = &[Key]> {
        let places = [&[][..]].into_iter().chain(self.0.keys().map(Vec::as_slice));
        places.filter(move |trail| !self.at(trail).knows(dot))
    }

    /// With what `other` knows and the dot `fresh`, except where the two are `apart`.
    pub(super) fn joined(&self, other: &Self, fresh: Dot, apart: &Apart) -> Self {
        let top = Trail::new();
        let places: BTreeSet<_> = self.0.keys().chain(other.0.keys()).chain(&apart.0).chain([&top]).collect();
        let vector = |trail: &Trail| match apart.holds(trail) {
            true => self.at(trail),
            false => self.at(trail).with(other.at(trail).dots().chain([fresh])),
        };
        let mut joined = Self::tidy(places.into_iter().map(|trail| (trail.clone(), vector(trail))));
        while joined.0.len() > MAX_PLACES {
            joined = joined.coarser();
        }
        joined
    }

    /// Leaves out the paths that know just what the one above does. `places` are in order.
    fn tidy(places: impl IntoIterator<Item = (Trail, Vector)>) -> Self {
        let mut tidy = Self::default();
        for (trail, vector) in places {
            if tidy.at(&trail) != vector {
                tidy.0.insert(trail, vector);
            }
        }
        tidy
    }

    /// The folders above the deepest paths know only what all of those do.
    fn coarser(&self) -> Self {
        let depth = self.0.keys().map(Vec::len).max().unwrap_or(0).saturating_sub(1);
        let mut places = BTreeMap::new();
        for (trail, vector) in &self.0 {
            let above = &trail[..trail.len().min(depth)];
            let common = places.entry(above.into()).or_insert_with(|| self.at(above));
            *common = common.common(vector);
        }
        Self::tidy(places)
    }
}

/// The knowledge at one path, on the way down a tree.
#[derive(Clone)]
pub(super) struct Known<'a> {
    vector: Vector,
    /// Set while some path below has a vector of its own.
    below: Option<(&'a Knowledge, Trail)>,
}

impl Known<'_> {
    pub(super) fn child(&self, key: Key) -> Self {
        match &self.below {
            Some((all, trail)) => all.cursor([&trail[..], &[key]].concat(), &self.vector),
            None => self.clone(),
        }
    }

    /// Whether all below it know the same.
    pub(super) fn is_even(&self) -> bool {
        self.below.is_none()
    }

    pub(super) fn knows(&self, facet: usize, dot: Dot) -> bool {
        match facet_key(facet).filter(|_| !self.is_even()) {
            Some(key) => self.child(key).vector.knows(dot),
            None => self.vector.knows(dot),
        }
    }
}

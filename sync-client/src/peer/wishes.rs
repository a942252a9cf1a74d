//! The properties that go with the steps of a run, and what has become of them.

use state::properties::{Granted, Wish};
use state::{RelPath, Side, Sides, Step};
use std::collections::BTreeMap;

/// By the path of the step. Each goes with whatever step writes, moves or adjusts that path.
#[derive(Default)]
pub(crate) struct Wishes {
    errands: Sides<BTreeMap<RelPath, Errand>>,
    /// What new entries have got from their folders instead, until the base has noted it.
    pub inherited: Vec<(Side, Granted)>,
}

pub(crate) struct Errand {
    pub wish: Wish,
    /// Whether the last such step succeeded, once there was one.
    pub has_succeeded: Option<bool>,
    /// What the entry has now, if that is not just what was wished.
    pub granted: Option<Granted>,
}

impl Wishes {
    pub(crate) fn add(&mut self, side: Side, path: RelPath, wish: Wish) {
        self.errands[side].insert(path, Errand { wish, has_succeeded: None, granted: None });
    }

    pub(crate) fn get(&self, side: Side, path: &RelPath) -> Option<&Errand> {
        self.errands[side].get(path)
    }

    /// What goes with `step`.
    pub(crate) fn of(&self, side: Side, step: &Step) -> Option<Wish> {
        let errand = self.get(side, step.path()).filter(|_| !matches!(step, Step::Remove { .. }))?;
        // A second step on one path finds what the first has left.
        let left = errand.granted.as_ref().filter(|_| errand.has_succeeded == Some(true));
        let seen = left.map(|granted| granted.properties.digest()).or(errand.wish.seen);
        Some(Wish::new(seen, errand.wish.target.clone()))
    }

    pub(crate) fn hear(&mut self, side: Side, granted: Granted) {
        if granted.is_inheritance() {
            self.inherited.push((side, granted));
        } else if let Some(errand) = self.errands[side].get_mut(&granted.path) {
            errand.granted = Some(granted);
        }
    }

    pub(crate) fn conclude(&mut self, side: Side, step: &Step, has_succeeded: bool) {
        if let Some(errand) =
            self.errands[side].get_mut(step.path()).filter(|_| !matches!(step, Step::Remove { .. }))
        {
            errand.has_succeeded = Some(has_succeeded);
        }
    }
}

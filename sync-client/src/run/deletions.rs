//! A deletion that may still be going on. A watch sees a slow `rm -r` in instalments, and a run may
//! find more in each round. They count together towards the guard, and come back together.

use super::decide::Decision;
use state::{Effect, Plan, Side, Sides};
use std::time::Duration;

/// Deletions this close together are one.
const SAME_DELETION: Duration = Duration::from_secs(5);

#[derive(Clone, Default)]
pub(crate) struct RecentDeletions {
    /// For each side, how many files it had before they began, and how many they have taken.
    before: Sides<u64>,
    taken: Sides<u64>,
    /// The number of the last run, if it did nothing but delete.
    run: Option<u64>,
    /// When they count as over. Never while more are refused, or waiting would lift the refusal.
    over_at: Option<Duration>,
}

impl RecentDeletions {
    fn are_over(&self) -> bool {
        self.over_at.is_some_and(|end| turn::now() >= end)
    }

    /// How many files a side that now has `files` had before, and how many of them it has lost.
    pub(super) fn so_far(&self, side: Side, files: u64) -> (u64, u64) {
        let before = if self.are_over() { files } else { self.before[side].max(files) };
        // A deletion that failed is planned again, and must not count twice.
        (before, self.taken[side].min(before - files))
    }

    /// The number for a run with this plan: `fresh`, unless it goes on with the last run's deletion.
    pub(super) fn number(&self, plan: &Plan, fresh: u64) -> u64 {
        self.run.filter(|_| only_deletes(plan) && !self.are_over()).unwrap_or(fresh)
    }

    /// Hears that a guard has refused a run.
    pub(super) fn hold(&mut self) {
        if self.are_over() {
            *self = Self::default();
        }
        (self.run, self.over_at) = (None, None);
    }

    /// Hears that `decision` was carried out as run `number`.
    pub(super) fn add(&mut self, decision: &Decision, number: u64) {
        if self.are_over() {
            *self = Self::default();
        }
        if decision.changes_something() {
            self.run = only_deletes(&decision.plan).then_some(number);
        }
        let deletes = decision.deletions != Sides([0; 2]);
        for side in Side::BOTH.into_iter().filter(|&side| decision.deletions[side] > 0) {
            let (before, taken) = self.so_far(side, decision.files[side]);
            (self.before[side], self.taken[side]) = (before, taken + decision.deletions[side]);
        }
        if deletes || self.over_at.is_none() || (self.run.is_some() && decision.changes_something()) {
            self.over_at = Some(turn::now() + SAME_DELETION);
        }
    }
}

fn only_deletes(plan: &Plan) -> bool {
    let mut changes = plan.actions.iter().filter(|action| !action.is_silent()).peekable();
    changes.peek().is_some() && changes.all(|action| matches!(action.effect, Effect::Delete { .. }))
}

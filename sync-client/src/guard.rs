//! The guard against a run that would delete most of a side.

use crate::pair::{Decision, Pair};
use state::text::count;
use state::{Entry, Problem, Reuse, Side, Sides};
use std::time::Duration;

/// More deletions than this, if they are also more than half of a side, need consent.
const MASS_DELETION: u64 = 50;
/// In a watch, deletions in runs this close together count as one.
const SAME_DELETION: Duration = Duration::from_secs(5);

/// A deletion that may still be going on: a watch sees a slow `rm -r` in instalments.
#[derive(Clone, Copy)]
pub(crate) struct Shrinking {
    /// How many files the side had before it began.
    before: u64,
    /// When it counts as over. Never while it is refused, or waiting would lift the refusal.
    over_at: Option<Duration>,
}

impl Pair<'_> {
    pub(crate) fn guard(&mut self, decision: &Decision, trees: &Sides<Entry>) -> Result<(), Problem> {
        let soon = Some(turn::now() + SAME_DELETION);
        for side in Side::BOTH {
            let (files, deleted) = (self.files_in(&trees[side]), deletions(decision, side, &trees[side]));
            let earlier = self.shrinking[side]
                .filter(|earlier| self.job.watch && earlier.over_at.is_none_or(|end| turn::now() < end));
            if deleted == 0 {
                self.shrinking[side] =
                    earlier.map(|earlier| Shrinking { over_at: earlier.over_at.or(soon), ..earlier });
                continue;
            }
            let before = earlier.map_or(files, |earlier| earlier.before.max(files));
            let lost = deleted + (before - files);
            // Without a base only a mirror deletes, and an empty source is then likely a slip.
            let is_slip = !self.base.is_trusted() && trees[side.other()].totals().files == 0;
            let is_mass = lost > MASS_DELETION && lost > before / 2;
            if (is_slip || is_mass) && !self.job.scope.allow_mass_delete {
                self.shrinking[side] = Some(Shrinking { before, over_at: None });
                return Err(Problem::refused(format_args!(
                    "this run would delete {deleted} of the {} on the {side} side. Nothing was changed. \
                     If that is meant, run with --allow-mass-delete; to copy them back instead, run with --merge",
                    count(files, "file")
                )));
            }
            self.shrinking[side] = Some(Shrinking { before, over_at: soon });
        }
        Ok(())
    }

    /// Under `--only` the scan sees part of a side, and the base knows the rest.
    fn files_in(&self, tree: &Entry) -> u64 {
        let known = if self.job.scope.only.is_empty() { 0 } else { self.base.tree.totals().files };
        tree.totals().files.max(known)
    }
}

/// A move is no deletion, even where it has to be carried out as a transfer and a removal.
fn deletions(Decision { plan, reuse }: &Decision, side: Side, tree: &Entry) -> u64 {
    match reuse[side].deletions(plan, side, tree) {
        1.. if reuse[side].moves.is_empty() => Reuse::find(plan, side, tree).deletions(plan, side, tree),
        deleted => deleted,
    }
}

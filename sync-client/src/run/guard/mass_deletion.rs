//! The guard against a run that would delete most of a side.

use super::{Case, Refusal};
use state::Side;

/// More deletions than this, if they are also more than half of a side, need consent.
const MANY: u64 = 50;

pub(super) fn check(case: &Case<'_>, side: Side) -> Option<Refusal> {
    let (before, earlier) = case.recent.so_far(side, case.decision.files[side]);
    let deleted = case.decision.deletions[side];
    if deleted > 0 && deleted + earlier > MANY.max(before / 2) { case.refuse_deletions(side) } else { None }
}

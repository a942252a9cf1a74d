//! The guard against a mirror's first run from an empty folder, which is likely a slip.

use super::{Case, Refusal};
use state::Side;

pub(super) fn check(case: &Case<'_>, side: Side) -> Option<Refusal> {
    // Without a base only a mirror deletes.
    let is_source_empty = !case.base.is_trusted() && case.survey.trees[side.other()].totals().files == 0;
    if is_source_empty && case.decision.deletions[side] > 0 { case.refuse_deletions(side) } else { None }
}

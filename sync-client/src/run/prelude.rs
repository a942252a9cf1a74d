//! What comes before a plan: the steps that follow renames, on which it counts, and the merges.

use super::base::Base;
use super::decide::Decision;
use super::ends::Ends;
use super::record::checkpoint;
use super::survey::Survey;
use super::{merge, renames};
use crate::peer::exchange::{Outcome, Steps, Stretch};
use state::{Problem, Sides, Step};

fn bare(mut step: Step) -> Step {
    if let Step::Move { entry, .. } = &mut step {
        *entry = entry.with_children(Vec::new());
    }
    step
}

/// Takes them as part of run `number`, and brings `survey` up to date. False if a rename was not
/// followed. The plan is then void, since it may remove the folder that a file was to leave.
pub(super) async fn take(
    ends: &mut Ends<'_>,
    base: &mut Base,
    survey: &mut Survey,
    decision: &Decision,
    outcome: &mut Outcome,
    number: u64,
) -> Result<bool, Problem> {
    if !follow_renames(ends, base, survey, decision, outcome, number).await? {
        return Ok(false);
    }
    merge::write(ends, base, &decision.merging.merges, outcome, number).await.map(|()| true)
}

async fn follow_renames(
    ends: &mut Ends<'_>,
    base: &mut Base,
    survey: &mut Survey,
    decision: &Decision,
    outcome: &mut Outcome,
    number: u64,
) -> Result<bool, Problem> {
    let Decision { renames, .. } = decision;
    renames::note(base, survey, renames, number);
    if !renames.has_steps() && renames.shifts.is_empty() {
        return Ok(true);
    }
    let (id, earlier) = (base.run_id(number), outcome.failures.len());
    let mut steps =
        Sides(renames.steps.0.each_ref().map(|steps| Steps::new(steps.iter().cloned().map(bare))));
    ends.exchange(&mut steps, outcome, Stretch::unbroken(&id)).await?;
    survey.trees = Sides([ends.local.tree(), outcome.remote.tree()]);
    renames::advance(base, &survey.trees, &renames.shifts);
    if outcome.failures.len() > earlier || turn::stopping() {
        // The last round does without these steps.
        outcome.failures[earlier..].iter_mut().for_each(|failure| failure.reused = true);
        return Ok(false);
    }
    checkpoint(ends, base, outcome, None).await.map(|()| true)
}

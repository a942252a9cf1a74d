//! The third stage of a run: the guards that look at a plan before it is carried out. Those that
//! look at one root alone are in the `replica` crate.

mod mass_deletion;
mod mirror_of_nothing;

use super::base::Base;
use super::decide::Decision;
use super::deletions::RecentDeletions;
use super::survey::Survey;
use crate::job::Job;
use state::text::count;
use state::{Guard, Problem, Side};

const GUARDS: &[fn(&Case<'_>, Side) -> Option<Refusal>] = &[mass_deletion::check, mirror_of_nothing::check];

/// All that a guard may look at.
pub(super) struct Case<'a> {
    pub job: &'a Job,
    pub base: &'a Base,
    pub survey: &'a Survey,
    pub decision: &'a Decision,
    pub recent: &'a RecentDeletions,
    pub round: usize,
}

pub(super) struct Refusal {
    pub guard: Guard,
    pub problem: Problem,
}

/// The first objection to what the plan does to either side.
pub(super) fn check(case: &Case<'_>) -> Option<Refusal> {
    GUARDS.iter().find_map(|guard| Side::BOTH.into_iter().find_map(|side| guard(case, side)))
}

impl Case<'_> {
    /// Refuses the deletions on `side`, unless the user has consented to them.
    fn refuse_deletions(&self, side: Side) -> Option<Refusal> {
        let (deleted, files) = (self.decision.deletions[side], self.decision.files[side]);
        let unchanged = if self.round == 1 { "Nothing was changed" } else { "Nothing more was changed" };
        let problem = Problem::refused(format_args!(
            "this run would delete {deleted} of the {} on the {side} side. {unchanged}. \
             If you meant that, run with --allow-mass-delete; to copy them back instead, run with --merge",
            count(files, "file")
        ));
        (!self.job.scope.allow_mass_delete).then_some(Refusal { guard: Guard::Deletion, problem })
    }
}

//! From a survey to the decision that is carried out: merging what can be, and asking about the rest.

use super::decide::{Decision, decide};
use super::lock::Locking;
use super::merge::Texts;
use super::survey::Survey;
use super::{Pair, Rounds, confirm};
use crate::peer::Scan;
use replica::Scope;
use state::Problem;

impl Pair<'_> {
    fn decide_again(&mut self, survey: &Survey, rounds: &Rounds) -> Decision {
        decide(&self.ends, &mut self.base, survey, &rounds.answers, &self.merges, rounds.round)
    }

    /// Decides, with the conflicts merged that the job says to.
    pub(super) async fn decide(
        &mut self,
        scope: &Scope,
        survey: &mut Survey,
        rounds: &Rounds,
    ) -> Result<Decision, Problem> {
        self.merges.meet(&mut self.ends, &mut self.base, &survey.trees).await?;
        let decision = self.decide_again(survey, rounds);
        if decision.merging.untried.is_empty() || self.guard(survey, &decision, rounds.round).is_some() {
            return Ok(decision);
        }
        for conflict in &decision.merging.untried {
            let places = decision.places(&conflict.path);
            let texts = Texts::read(&mut self.ends, &self.base, survey, conflict, places).await?;
            self.merges.attempt(&self.ends, conflict, texts).await;
        }
        self.look_for_saves(scope, survey).await?;
        Ok(self.decide_again(survey, rounds))
    }

    /// Scans again what a tool or a person has been working on, so that a save meanwhile changes neither side.
    async fn look_for_saves(&mut self, scope: &Scope, survey: &mut Survey) -> Result<(), Problem> {
        let Some(places) = self.merges.take_stale() else { return Ok(()) };
        *survey = self.survey(scope, Scan::Places(places), Locking::Always).await?;
        self.merges.meet(&mut self.ends, &mut self.base, &survey.trees).await
    }

    /// Asks the user about a first sync and about conflicts, and gives the decision with the answers.
    pub(super) async fn consult(
        &mut self,
        scope: &Scope,
        survey: &mut Survey,
        decision: Decision,
        rounds: &mut Rounds,
    ) -> Result<Decision, Problem> {
        let is_risky = confirm::is_risky_first_sync(&self.ends, &self.base, survey, &decision);
        let has_conflicts = rounds.answers.are_wanted(&self.ends, &decision);
        // A refusal would throw the answers away.
        if !(is_risky || has_conflicts) || self.guard(survey, &decision, rounds.round).is_some() {
            return Ok(decision);
        }
        if is_risky {
            confirm::first_sync(&mut self.ends, &decision).await?;
        }
        if !has_conflicts {
            return Ok(decision);
        }
        rounds.answers.ask(&mut self.ends, &self.base, survey, &decision, &mut self.merges).await?;
        let asked_about = survey.trees.clone();
        self.look_for_saves(scope, survey).await?;
        rounds.answers.forget_outdated(&decision, &asked_about, &survey.trees);
        Ok(self.decide_again(survey, rounds))
    }
}

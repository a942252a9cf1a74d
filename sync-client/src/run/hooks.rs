//! Where `--before` comes into a sync, and which paths the commands are told of.

use super::decide::Decision;
use super::survey::Survey;
use super::{Pair, Rounds};
use crate::event::hooks::Hooks;
use crate::event::ui::Ui;
use state::{Effect, Problem, Step};

fn add_paths(hooks: &dyn Hooks, Decision { plan, renames, merging, properties, .. }: &Decision) {
    properties.adjusted().for_each(|(_, path)| hooks.add(path));
    for action in plan.actions.iter().filter(|action| !action.is_silent()) {
        let entries = match &action.effect {
            Effect::Write { old, new } => [old.as_ref(), Some(new)],
            Effect::Delete { old } => [Some(old), None],
            Effect::Adjust { .. } => [None, None],
        };
        hooks.add(&action.path());
        let below = entries.into_iter().flatten().flat_map(|entry| state::walk(action.path(), entry));
        below.filter(|(_, entry)| entry.skip().is_none()).for_each(|(path, _)| hooks.add(&path));
    }
    plan.asides.iter().for_each(|aside| hooks.add(&aside.to));
    merging.merges.iter().for_each(|merged| hooks.add(&merged.path));
    for step in renames.steps.0.iter().flatten() {
        if let Step::Move { from, path, entry, .. } = step {
            [from, path]
                .into_iter()
                .flat_map(|top| state::walk(top.clone(), entry))
                .for_each(|(path, _)| hooks.add(&path));
        }
    }
}

impl Pair<'_> {
    /// Runs `--before` if this plan will change something, or may once the user has answered. True if
    /// it has run: it may have changed files, so the sides have to be surveyed again.
    pub(super) async fn run_before(
        &mut self,
        survey: &Survey,
        decision: &Decision,
        rounds: &Rounds,
    ) -> Result<bool, Problem> {
        let Some(hooks) = self.ends.ui.hooks().filter(|hooks| hooks.is_before_due()) else {
            return Ok(false);
        };
        let is_asked = rounds.answers.are_wanted(&self.ends, decision);
        if !(decision.changes_something() || is_asked) || self.guard(survey, decision, rounds.round).is_some()
        {
            return Ok(false);
        }
        add_paths(hooks, decision);
        decision.plan.conflicts.iter().filter(|_| is_asked).for_each(|conflict| hooks.add(&conflict.path));
        self.ends.close().await?;
        hooks.before().await.map(|()| true)
    }
}

/// `decision` is about to be carried out, so `--after` is owed.
pub(super) async fn begin_changes(ui: &Ui, decision: &Decision) -> Result<(), Problem> {
    let Some(hooks) = ui.hooks().filter(|_| decision.changes_something()) else { return Ok(()) };
    add_paths(hooks, decision);
    hooks.before().await
}

//! Putting conflicts to the user, and what they answer.

use super::decide::Decision;
use super::ends::Ends;
use crate::event::{Answer, Question};
use state::{Cause, Policy, Problem, RelPath, Side, Sides};
use std::collections::BTreeMap;

/// How the user wants the conflicts of this run settled.
pub(super) struct Answers {
    each: BTreeMap<RelPath, Policy>,
    rest: Option<Policy>,
}

impl Answers {
    pub(super) fn new(policy: Option<Policy>) -> Self {
        Self { each: BTreeMap::new(), rest: policy }
    }

    pub(super) fn policy(&self, path: &RelPath) -> Policy {
        self.each.get(path).copied().or(self.rest).unwrap_or(Policy::Skip)
    }

    /// For a new round, in which the versions that the user chose between may be gone.
    pub(super) fn forget_choices(&mut self) {
        self.each.retain(|_, policy| *policy == Policy::Skip);
    }

    pub(super) fn are_wanted(&self, ends: &Ends<'_>, decision: &Decision) -> bool {
        self.rest.is_none()
            && !decision.plan.conflicts.is_empty()
            && !ends.job.scope.dry_run
            && ends.ui.settles_conflicts()
    }

    /// Puts each conflict to the user, until one answer is given for all the rest.
    pub(super) async fn ask(&mut self, ends: &mut Ends<'_>, decision: &Decision) -> Result<(), Problem> {
        let conflicts = &decision.plan.conflicts;
        for (index, conflict) in conflicts.iter().enumerate() {
            let (mut contents, reason) = (None, decision.line(conflict).message);
            while self.rest.is_none() && !self.each.contains_key(&conflict.path) {
                let question = Question::Conflict {
                    conflict,
                    reason: &reason,
                    index,
                    total: conflicts.len(),
                    contents: contents.as_ref(),
                };
                match ends.ui.ask(question).await {
                    Some(Answer::ShowDiff) => {
                        contents = Some(read_both(ends, decision, &conflict.path).await?)
                    }
                    Some(Answer::Settle { policy, for_all }) => {
                        self.each.insert(conflict.path.clone(), policy);
                        self.rest = for_all.then_some(policy);
                    }
                    _ => self.rest = Some(Policy::Skip),
                }
            }
        }
        Ok(())
    }
}

async fn read_both(
    ends: &mut Ends<'_>,
    decision: &Decision,
    path: &RelPath,
) -> Result<Sides<Result<Vec<u8>, Problem>>, Problem> {
    let [local, remote] = Side::BOTH.map(|side| decision.place(side, path));
    match [ends.read(Side::Local, &local).await, ends.read(Side::Remote, &remote).await] {
        [_, Err(problem)] if problem.cause == Cause::Lost => Err(problem),
        contents => Ok(Sides(contents)),
    }
}

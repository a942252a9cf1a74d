//! Putting conflicts to the user, and what they answer.

use super::base::Base;
use super::decide::Decision;
use super::ends::Ends;
use super::merge::{Merges, Texts};
use super::survey::Survey;
use crate::event::{Answer, Question, Sequel};
use state::{Cause, Conflict, Entry, Policy, Problem, RelPath, Side, Sides};
use std::collections::BTreeMap;

/// How the user wants the conflicts of this run settled.
pub(super) struct Answers {
    each: BTreeMap<RelPath, Policy>,
    rest: Option<Policy>,
    /// Whether the user wants the remaining conflicts merged, as far as they can be.
    merges_rest: bool,
}

impl Answers {
    pub(super) fn new(policy: Option<Policy>) -> Self {
        Self { each: BTreeMap::new(), rest: policy, merges_rest: false }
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

    /// Drops the choices between versions that a new scan no longer shows.
    pub(super) fn forget_outdated(&mut self, decision: &Decision, before: &Sides<Entry>, now: &Sides<Entry>) {
        self.each.retain(|path, policy| {
            let places = decision.places(path);
            let is_same = |side: Side| match (before[side].at(&places[side]), now[side].at(&places[side])) {
                (Some(before), Some(now)) => looks_same(before, now),
                (before, now) => before.is_none() && now.is_none(),
            };
            *policy == Policy::Skip || Side::BOTH.into_iter().all(is_same)
        });
    }

    /// Puts each conflict to the user, until one answer is given for all the rest.
    pub(super) async fn ask(
        &mut self,
        ends: &mut Ends<'_>,
        base: &Base,
        survey: &Survey,
        decision: &Decision,
        merges: &mut Merges,
    ) -> Result<(), Problem> {
        let conflicts = &decision.plan.conflicts;
        for (index, conflict) in conflicts.iter().enumerate() {
            if self.rest.is_some() || self.each.contains_key(&conflict.path) {
                continue;
            }
            let line = decision.line(conflict);
            let texts = texts_of(ends, base, survey, decision, conflict).await?;
            let asking = Asking {
                conflict,
                reason: &line.message,
                position: (index, conflicts.len()),
                texts: texts.as_ref(),
            };
            let merged = self.ask_about(ends, decision, asking, merges).await?;
            if let Some((texts, text)) = texts.as_ref().zip(merged) {
                self.each.insert(conflict.path.clone(), Policy::Skip);
                merges.accept(ends, conflict, texts, text);
            }
        }
        Ok(())
    }

    /// Asks until there is an answer. Gives the text, if that is a merge.
    async fn ask_about(
        &mut self,
        ends: &mut Ends<'_>,
        decision: &Decision,
        Asking { conflict, reason, position: (index, total), texts }: Asking<'_>,
        merges: &mut Merges,
    ) -> Result<Option<Vec<u8>>, Problem> {
        let combined = texts.map(Texts::combined);
        let can_merge = combined.as_ref().is_some_and(|combined| combined.is_clean);
        let combined = combined.map(|combined| combined.text).unwrap_or_default();
        let (mut sequel, mut draft) = (None, combined.clone());
        loop {
            let can_edit = texts.is_some();
            let question = Question::Conflict {
                conflict,
                reason,
                index,
                total,
                can_merge,
                can_edit,
                sequel: sequel.as_ref(),
            };
            let answer = match can_merge && self.merges_rest {
                true => Some(Answer::MergeText { for_all: true }),
                false => ends.ui.ask(question).await,
            };
            let (texts, result) = match (answer, texts) {
                (Some(Answer::ShowDiff), _) => {
                    sequel = Some(Sequel::Diff(read_both(ends, decision, &conflict.path).await?));
                    continue;
                }
                (Some(Answer::Settle { policy, for_all }), _) => {
                    self.each.insert(conflict.path.clone(), policy);
                    self.rest = for_all.then_some(policy);
                    return Ok(None);
                }
                (Some(Answer::MergeText { for_all }), Some(texts)) if can_merge => {
                    self.merges_rest = for_all;
                    draft.clone_from(&combined);
                    (texts, Ok(()))
                }
                (Some(Answer::Edit), Some(texts)) => (texts, texts.edit(&mut draft).await),
                (Some(Answer::Text(text)), Some(texts)) => {
                    draft = text;
                    (texts, texts.vet(&draft))
                }
                _ => {
                    self.rest = Some(Policy::Skip);
                    return Ok(None);
                }
            };
            match result {
                Ok(()) => {
                    merges.hand_out(texts);
                    return Ok(Some(draft));
                }
                Err(problem) => sequel = Some(Sequel::Failure(problem)),
            }
        }
    }
}

/// The versions of `conflict`, if the user could make one text of them.
pub(super) async fn texts_of(
    ends: &mut Ends<'_>,
    base: &Base,
    survey: &Survey,
    decision: &Decision,
    conflict: &Conflict,
) -> Result<Option<Texts>, Problem> {
    if decision.line(conflict).names.is_some() {
        return Ok(None);
    }
    Ok(Texts::read(ends, base, survey, conflict, decision.places(&conflict.path)).await?.ok())
}

/// One conflict, as it is put to the user.
struct Asking<'a> {
    conflict: &'a Conflict,
    reason: &'a str,
    /// Its index, and how many there are.
    position: (usize, usize),
    texts: Option<&'a Texts>,
}

/// [`state::Node::same`], by size and time for files that have not been read.
fn looks_same(one: &Entry, other: &Entry) -> bool {
    match one.file().zip(other.file()) {
        Some((one, other)) if one.fingerprint.get().is_none() => {
            one.size == other.size && one.same_attributes(other)
        }
        _ if one.is_folder() && other.is_folder() => {
            let (own, others) = (one.children(), other.children());
            own.len() == others.len()
                && own.iter().zip(others).all(|(one, other)| one.name == other.name && looks_same(one, other))
        }
        _ => one.same(other) || (one.skip().is_some() && one.skip() == other.skip()),
    }
}

async fn read_both(
    ends: &mut Ends<'_>,
    decision: &Decision,
    path: &RelPath,
) -> Result<Sides<Result<Vec<u8>, Problem>>, Problem> {
    let [local, remote] = decision.places(path).0;
    match [ends.read(Side::Local, &local).await, ends.read(Side::Remote, &remote).await] {
        [_, Err(problem)] if problem.cause == Cause::Lost => Err(problem),
        contents => Ok(Sides(contents)),
    }
}

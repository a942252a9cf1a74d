//! The second stage of a run: from three trees to a plan, with the user's answers to its conflicts.

use super::base::Base;
use super::ends::Ends;
use super::parted;
use super::repositories::Repositories;
use super::rule_files::protect;
use super::survey::Survey;
use super::unseen_moves;
use crate::event::progress::Phase;
use crate::event::{Answer, Question};
use state::{
    Action, Aside, Cause, Conflict, Entry, Plan, Policy, Problem, RelPath, Reuse, Side, Sides, unit,
};
use std::collections::{BTreeMap, BTreeSet};

/// A plan, with how it is to be carried out.
pub(crate) struct Decision {
    pub plan: Plan,
    /// The moves and copies that would spare each side a transfer.
    pub(super) found: Sides<Reuse>,
    /// Whether a side makes them. If not, it is sent the new file and deletes the old.
    uses_them: Sides<bool>,
    none: Reuse,
    /// A later round sends plainly whatever a move, a copy or a delta failed to bring.
    pub(super) whole_files: bool,
    /// How many files each side has, and how many of them a person's deletion would take.
    pub(super) files: Sides<u64>,
    pub(super) deletions: Sides<u64>,
}

impl Decision {
    /// The moves and copies that `side` makes.
    pub(super) fn reuse(&self, side: Side) -> &Reuse {
        if self.uses_them[side] { &self.found[side] } else { &self.none }
    }

    pub(super) fn changes_something(&self) -> bool {
        !self.plan.actions.iter().all(Action::is_silent)
    }
}

/// `base` forgets the files of rules that stay behind in a deleted folder.
pub(super) fn decide(
    ends: &Ends<'_>,
    base: &mut Base,
    survey: &Survey,
    answers: &Answers,
    round: usize,
) -> Decision {
    ends.ui.progress.set_phase(Phase::Idle);
    let plan = plan(ends, base, survey, answers);
    let trees = &survey.trees;
    let found = Sides(Side::BOTH.map(|side| Reuse::find(&plan, side, &trees[side])));
    let deletions = |side: Side| {
        let housekeeping = Repositories::new(&trees[side.other()]).housekeeping(&plan, side);
        found[side].deletions(&plan, side, &trees[side]).saturating_sub(housekeeping)
    };
    // Under `--only` the scan sees part of a side, and the base knows the rest.
    let known = if survey.scope.only.is_empty() { 0 } else { base.tree.totals().files };
    Decision {
        files: Sides(trees.0.each_ref().map(|tree| tree.totals().files.max(known))),
        deletions: Sides(Side::BOTH.map(deletions)),
        uses_them: Sides([round == 1, round == 1 && ends.remote.abilities().moves]),
        none: Reuse::default(),
        whole_files: round > 1,
        found,
        plan,
    }
}

fn plan(ends: &Ends<'_>, base: &mut Base, survey: &Survey, answers: &Answers) -> Plan {
    let direction = survey.direction(ends.job);
    let protected = protect(ends.ui, base, &survey.trees, &survey.rule_files, direction);
    let date = settings::format_time(ends.home.disk.now(), "%Y%m%d-%H%M");
    let agreed = base.tree.clone();
    let reconcile = |trees: &Sides<Entry>, open: &BTreeSet<RelPath>| {
        let policy = |path: &RelPath| match answers.policy(path) {
            Policy::KeepBoth | Policy::Newer if open.contains(path) => Policy::Skip,
            policy => policy,
        };
        let (atomic, repair, remote_renames) =
            (&ends.job.atomic, ends.job.repair, ends.remote.abilities().moves);
        let settings =
            state::Settings { policy: &policy, direction, atomic, repair, remote_renames, date: &date };
        state::reconcile(&agreed, trees, &settings)
    };
    let mut trees = protected.trees;
    let unfinished = parted::finish(base, &mut trees, direction);
    let mut plan = reconcile(&trees, &protected.contested);
    let doubts = unseen_moves::find(base, survey, &plan);
    if !doubts.is_empty() {
        unseen_moves::notices(&doubts).iter().for_each(|notice| ends.ui.notice(notice));
        trees = unseen_moves::left_out(&trees, &doubts);
        plan = reconcile(&trees, &protected.contested);
    }
    let unkeepable = ignored_asides(&plan, survey);
    if !unkeepable.is_empty() {
        ends.ui.notice("cannot keep both versions of a conflict, because an ignore rule matches the name that the copy would get (NAME.conflict-DATE)");
        plan = reconcile(&trees, &(&protected.contested | &unkeepable));
    }
    for Conflict { path, .. } in
        plan.conflicts.iter().filter(|conflict| protected.contested.contains(&conflict.path))
    {
        ends.ui.notice(&format!(
            "the two versions of {path} ignore different files, so neither is picked for you. Combine them by hand, or use `--conflict local` or `--conflict remote`"
        ));
    }
    plan.asides.splice(..0, unfinished);
    plan
}

/// The conflicts whose losing version would get a name that no run may write.
fn ignored_asides(plan: &Plan, survey: &Survey) -> BTreeSet<RelPath> {
    if plan.asides.is_empty() {
        return BTreeSet::new();
    }
    let rules = survey.scope.compile().unwrap_or_default();
    let is_ignored = |aside: &&Aside| {
        rules.matches(&aside.to, survey.trees[aside.side].at(&aside.from).is_some_and(|old| old.is_folder()))
    };
    let paths = plan.asides.iter().filter(is_ignored).map(|aside| aside.from.clone());
    paths.flat_map(|path| unit::database_of(&path).into_iter().chain([path])).collect()
}

/// How the user wants the conflicts of this run settled.
pub(super) struct Answers {
    each: BTreeMap<RelPath, Policy>,
    rest: Option<Policy>,
}

impl Answers {
    pub(super) fn new(policy: Option<Policy>) -> Self {
        Self { each: BTreeMap::new(), rest: policy }
    }

    fn policy(&self, path: &RelPath) -> Policy {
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
    pub(super) async fn ask(&mut self, ends: &mut Ends<'_>, conflicts: &[Conflict]) -> Result<(), Problem> {
        for (index, conflict) in conflicts.iter().enumerate() {
            let mut contents = None;
            while self.rest.is_none() && !self.each.contains_key(&conflict.path) {
                let question = Question::Conflict {
                    conflict,
                    index,
                    total: conflicts.len(),
                    contents: contents.as_ref(),
                };
                match ends.ui.ask(question).await {
                    Some(Answer::ShowDiff) => contents = Some(read_both(ends, &conflict.path).await?),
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

async fn read_both(ends: &mut Ends<'_>, path: &RelPath) -> Result<Sides<Result<Vec<u8>, Problem>>, Problem> {
    match [ends.read(Side::Local, path).await, ends.read(Side::Remote, path).await] {
        [_, Err(problem)] if problem.cause == Cause::Lost => Err(problem),
        contents => Ok(Sides(contents)),
    }
}

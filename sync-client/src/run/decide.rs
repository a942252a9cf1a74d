//! The second stage of a run: from three trees to a plan, with the user's answers to its conflicts.

use super::answers::Answers;
use super::base::Base;
use super::blocked_moves;
use super::ends::Ends;
use super::merge::{Merges, Merging};
use super::parted;
use super::properties::{self, Changes, Ground};
use super::recalled_modes;
use super::renames::{self, Circumstances};
use super::repositories::Repositories;
use super::rule_files::protect;
use super::survey::Survey;
use super::unseen_moves;
use super::untouched;
use crate::event::line::{Line, Op, reason};
use crate::event::progress::Phase;
use state::renames::{Renames, with_twin_copies};
use state::{Action, Aside, Conflict, Direction, Entry, Plan, Policy, RelPath, Reuse, Side, Sides, unit};
use std::collections::{BTreeMap, BTreeSet};

/// A run looks again at paths that changed under it, in at most this many rounds.
pub(super) const ROUNDS: usize = 3;

/// A plan, with how it is to be carried out.
pub(crate) struct Decision {
    pub plan: Plan,
    pub(super) properties: Changes,
    /// What has to be done before the plan.
    pub(super) renames: Renames,
    pub(super) merging: Merging,
    /// What to say of old names that stay, unless a later decision settles their conflicts.
    pub(super) notices: Vec<String>,
    /// For each conflict that is about two new names, those.
    disputes: BTreeMap<RelPath, Sides<RelPath>>,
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

    pub(super) fn ground(&self) -> Ground<'_> {
        Ground {
            plan: &self.plan,
            renames: &self.renames,
            merges: &self.merging.merges,
            reuse: Sides(Side::BOTH.map(|side| self.reuse(side))),
        }
    }

    pub(super) fn changes_something(&self) -> bool {
        !self.plan.actions.iter().all(Action::is_silent)
            || self.renames.has_steps()
            || !self.merging.merges.is_empty()
            || self.properties.adjusted().next().is_some()
    }

    /// Where each side has its version of the conflict at `path`, until the run takes its first step.
    pub(crate) fn places(&self, path: &RelPath) -> Sides<RelPath> {
        let names = self.disputes.get(path);
        Sides(Side::BOTH.map(|side| self.renames.origin(side, names.map_or(path, |names| &names[side]))))
    }

    /// What there is to say of a conflict that stays open.
    pub(crate) fn line(&self, conflict: &Conflict) -> Line {
        let names = self.disputes.get(&conflict.path).cloned();
        let message = match &names {
            Some(Sides([local, remote])) => {
                format!("renamed to {local} on the local side, and to {remote} on the remote side")
            }
            None => {
                properties::report::conflict(&self.properties, conflict).unwrap_or_else(|| reason(conflict))
            }
        };
        let unmerged = self.merging.reasons.get(&conflict.path).map(|why| format!("; not merged: {why}"));
        Line { names, ..Line::about(Op::Conflict, &conflict.path, message + &unmerged.unwrap_or_default()) }
    }
}

/// `base` forgets the files of rules that stay behind in a deleted folder.
pub(super) fn decide(
    ends: &Ends<'_>,
    base: &mut Base,
    survey: &Survey,
    answers: &Answers,
    merges: &Merges,
    round: usize,
) -> Decision {
    ends.ui.progress.set_phase(Phase::Idle);
    let (mut plan, renames, merging, notices) = plan(ends, base, survey, answers, merges, round);
    let trees = &renames.applied_to(&survey.trees);
    let open = renames.disputes.iter().filter(|dispute| dispute.open.is_some());
    let found = Sides(Side::BOTH.map(|side| Reuse::find(&plan, side, &trees[side])));
    if ends.job.no_perms {
        untouched::keep_modes(&mut plan, &found, trees);
    }
    let deletions = |side: Side| {
        let housekeeping = Repositories::new(&trees[side.other()]).housekeeping(&plan, side);
        found[side].deletions(&plan, side, &trees[side]).saturating_sub(housekeeping)
    };
    // Under `--only` the scan sees part of a side, and the base knows the rest.
    let known = if survey.scope.only.is_empty() { 0 } else { base.tree.totals().files };
    let mut decision = Decision {
        properties: Changes::default(),
        files: Sides(trees.0.each_ref().map(|tree| tree.totals().files.max(known))),
        deletions: Sides(Side::BOTH.map(deletions)),
        uses_them: Sides([round == 1, round == 1 && ends.remote.abilities().moves]),
        none: Reuse::default(),
        whole_files: round > 1,
        disputes: open.map(|dispute| (dispute.path.clone(), dispute.names.clone())).collect(),
        found,
        plan,
        renames,
        merging,
        notices,
    };
    if let Some(seen) = &survey.properties {
        let (direction, policy) = (survey.direction(ends.job), |path: &RelPath| answers.policy(path));
        decision.properties = properties::plan(
            ends,
            &decision.ground(),
            trees,
            (seen, &base.properties),
            (&survey.scope, direction),
            &policy,
        );
        decision.properties.leave_open(&mut decision.plan, trees);
    }
    decision
}

fn plan(
    ends: &Ends<'_>,
    base: &mut Base,
    survey: &Survey,
    answers: &Answers,
    merges: &Merges,
    round: usize,
) -> (Plan, Renames, Merging, Vec<String>) {
    renames::catch_up(base, &survey.trees);
    let direction = survey.direction(ends.job);
    let protected = protect(ends.ui, base, &survey.trees, &survey.rule_files, direction);
    let settings = state::Settings {
        policy: &|path| answers.policy(path),
        direction,
        atomic: &ends.job.atomic,
        repair: ends.job.repair,
        remote_renames: ends.remote.abilities().moves,
        date: &settings::format_time(ends.home.disk.now(), "%Y%m%d-%H%M"),
    };
    let (mut agreed, mut trees) =
        (recalled_modes::as_base(base, &protected.trees, survey.modeless), protected.trees);
    if ends.job.no_links {
        trees = Sides(trees.0.each_ref().map(untouched::without_links));
    }
    let unfinished = parted::finish(base, &mut trees, direction);
    if direction == Direction::Both && ends.meeting.is_some() && (base.is_trusted() || base.is_new()) {
        agreed = with_twin_copies(&agreed, &trees);
    }
    // A side that has failed twice to follow a rename must not hold up the rest of the run.
    let circumstances = Circumstances::new(ends, base, survey, round < ROUNDS);
    let renames = Renames::follow(&mut agreed, &mut trees, &settings, &circumstances);
    if ends.job.no_perms {
        trees = untouched::with_one_mode(&trees);
    }
    let reconcile = |trees: &Sides<Entry>, open: &BTreeSet<RelPath>| {
        let policy = |path: &RelPath| match answers.policy(path) {
            Policy::KeepBoth | Policy::Newer if open.contains(path) => Policy::Skip,
            _ if merges.holds_back(ends.job, path, &agreed, trees) => Policy::Skip,
            policy => policy,
        };
        state::reconcile(&agreed, trees, &state::Settings { policy: &policy, ..settings })
    };
    let mut plan = reconcile(&trees, &protected.contested);
    let followed = renames.applied_to(&survey.trees);
    let doubts = unseen_moves::find(base, survey, &agreed, &followed, &plan);
    if !doubts.is_empty() {
        unseen_moves::notices(&doubts, unseen_moves::UNREADABLE)
            .iter()
            .for_each(|notice| ends.ui.notice(notice));
        trees = unseen_moves::left_out(&trees, &doubts);
        plan = reconcile(&trees, &protected.contested);
    }
    let unkeepable = ignored_asides(&plan, survey);
    let open = &protected.contested | &unkeepable;
    if !unkeepable.is_empty() {
        ends.ui.notice("cannot keep both versions of a conflict, because an ignore rule matches the name that the copy would get (NAME.conflict-DATE)");
        plan = reconcile(&trees, &open);
    }
    let finish = |plan: &mut Plan| {
        plan.asides.splice(..0, unfinished.iter().cloned());
        merges.sort_out(ends.job, plan)
    };
    let mut merging = finish(&mut plan);
    let doubts = blocked_moves::find(&agreed, &trees, &plan, &renames.disputes);
    if !doubts.is_empty() {
        plan = reconcile(&unseen_moves::left_out(&trees, &doubts), &open);
        merging = finish(&mut plan);
    }
    for Conflict { path, .. } in
        plan.conflicts.iter().filter(|conflict| protected.contested.contains(&conflict.path))
    {
        ends.ui.notice(&format!(
            "the two versions of {path} ignore different files, so neither is picked for you. Combine them by hand, or use `--conflict local` or `--conflict remote`"
        ));
    }

    plan.conflicts.extend(renames.disputes.iter().filter_map(|dispute| dispute.open.clone()));
    let notices = blocked_moves::notices(doubts, &plan);
    (plan, renames, merging, notices)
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

//! The first stage of a run: getting the three trees, with the fingerprints that a plan depends on.

use super::base::Base;
use super::ends::{Ends, OpenRoots};
use super::lock::Locking;
use super::rule_files::{RuleFile, Unshared};
use super::{intent, lineage, properties};
use crate::event::progress::Phase;
use crate::job::{Job, Task};
use crate::peer::{Known, Scan};
use crate::target::Target;
use replica::Scope;
use state::{Cause, Direction, Draft, Entry, Kind, Node, Policy, Problem, RelPath, Rules, Side, Sides, Skip};
use std::collections::BTreeMap;

/// How often the sides are scanned again because their `.gitignore` files differ.
const MAX_RESCANS: usize = 5;

/// Both sides as the scans found them.
pub(crate) struct Survey {
    pub trees: Sides<Entry>,
    /// Only a sync that carries some has these.
    pub(super) properties: Option<properties::Seen>,
    /// The scope with the rules of both sides.
    pub(super) scope: Scope,
    /// The files of rules that differ between the sides.
    pub(super) rule_files: Vec<RuleFile>,
    /// For each side, a token for its directory in this boot of its machine.
    pub(super) roots: Sides<Option<u64>>,
    /// For each side, whether it can reflink from the other.
    pub(super) reflinks: Sides<bool>,
    /// For each side, whether the filesystem of its root keeps no modes.
    pub(super) modeless: Sides<bool>,
    /// Whether their states are in different algorithms.
    is_mixed: bool,
    /// The highest run number in either history.
    pub last_run: u64,
    /// Files that changed while they were being read.
    pub(super) changing: Vec<RelPath>,
    /// The sizes of the files that were scanned, but then could not be read.
    pub(super) unread: Sides<BTreeMap<RelPath, u64>>,
}

/// Scans both sides, loads the pair's base, and reads what has to be compared.
pub(super) async fn survey(
    ends: &mut Ends<'_>,
    base: &mut Base,
    unshared: &mut Unshared,
    scope: &Scope,
    mut scan: Scan,
    locking: Locking,
) -> Result<Survey, Problem> {
    let (mut may_be_overtaken, mut rescans) = (true, 0);
    let (mut survey, first_sync) = loop {
        let scope = Scope { unshared: unshared.in_force().into(), ..scope.clone() };
        let (roots, first_sync) = scan_both(ends, base, &scope, &scan, locking).await?;
        // Another run may have ended between the start of the scans and our getting the lock.
        if first_sync.is_some() && base.is_stored() && !scope.merge && std::mem::take(&mut may_be_overtaken) {
            scan = Scan::Everything;
            continue;
        }
        let mut survey = list(ends, base, roots).await?;
        if scope.gitignore {
            survey.rule_files.extend(unshared.update(ends, &survey.trees).await?);
        }
        if unshared.in_force() == scope.unshared {
            break (survey, first_sync);
        }
        rescans += 1;
        if rescans == MAX_RESCANS {
            return Err(Problem::changed().during("a .gitignore"));
        }
    };
    let stored = base.tree.clone();
    if !ends.remote.abilities().exact {
        forget_untravelled_links(base, &survey.trees[Side::Remote]);
    }
    intent::catch_up(ends, base, &survey).await?;
    read_rivals(ends, base, &mut survey).await?;

    if matches!(ends.job.task, Task::Sync) {
        survey.properties = properties::survey(ends, base).await?;
    }
    let was_distrusted = ends.local.has_gone_back();
    lineage::consult(ends, base, &stored, &mut survey).await?;
    if ends.local.has_gone_back() && !was_distrusted {
        return Box::pin(self::survey(ends, base, unshared, scope, Scan::Everything, locking)).await;
    }
    announce(ends, base, &survey, first_sync);
    Ok(survey)
}

/// Also gives the reason, if there is one, why the base cannot be used.
async fn scan_both(
    ends: &mut Ends<'_>,
    base: &mut Base,
    scope: &Scope,
    scan: &Scan,
    locking: Locking,
) -> Result<(OpenRoots, Option<&'static str>), Problem> {
    ends.ui.progress.set_phase(Phase::Scanning(ends.local.scan_counter()));
    let roots = ends.open(scope, scan.clone()).await?;
    base.switch_to(&ends.home, roots.sides.0.each_ref().map(|root| &*root.id));
    base.lock(locking).await?;
    ends.ui.base.replace(Some(base.key.clone()));
    if let Some(wake) = &ends.wake {
        ends.local.watch(wake);
    }
    let notices = ends.local.scan(scan.places()).await?;
    base.load(&ends.local.indexed(), ends.local.algorithm())?;
    let scanned = ends.remote.scanned(&roots.scope, &base.store).await?;
    notices.iter().chain(&scanned.notices).for_each(|notice| ends.ui.notice(notice));
    let generations = Sides([ends.local.generation(&base.remote_id), scanned.generation]);
    let is_traced = lineage::goes_on_from(ends, base);
    Ok((roots, base.check(generations, scope.merge, is_traced)))
}

async fn list(
    ends: &mut Ends<'_>,
    base: &Base,
    OpenRoots { sides, scope, modeless, is_mixed, last_run }: OpenRoots,
) -> Result<Survey, Problem> {
    let syncignore =
        RuleFile::if_different(b".syncignore", Sides(sides.0.each_ref().map(|root| root.rules.clone())));
    let (local, with_hidden) = (ends.local.tree(), syncignore.is_some() || !scope.unshared.is_empty());
    let known = Known { base: &base.tree, local: &local, with_hidden };
    if ends.remote.needs_listing(known) {
        lineage::ask_ahead(ends, base).await?;
    }
    let remote = ends.remote.tree(known).await?;
    Ok(Survey {
        trees: Sides([local, remote]),
        properties: None,
        scope,
        rule_files: syncignore.into_iter().collect(),
        roots: Sides(sides.0.each_ref().map(|root| root.ancestry.first().copied())),
        reflinks: Sides(sides.0.each_ref().map(|root| root.reflinks)),
        modeless,
        is_mixed,
        last_run,
        changing: Vec::new(),
        unread: Sides::default(),
    })
}

fn announce(Ends { job, ui, remote, .. }: &Ends<'_>, base: &Base, survey: &Survey, first_sync: Option<&str>) {
    if let Some(reason) = first_sync.filter(|_| matches!(job.task, Task::Sync)) {
        let may_delete = matches!(survey.direction(job), Direction::Mirror(_))
            || matches!(job.policy, Some(Policy::Prefer(_) | Policy::Newer));
        let promise = match base.tree.children() {
            _ if may_delete => "",
            [] => ": nothing is deleted",
            _ => {
                ": a change that one of them has had through another folder replaces the old version in the other"
            }
        };
        if remote.abilities().lineage && survey.is_mixed {
            ui.remark(
                "one of these folders has its state from release 0.1 and the other has not. They sync as usual, \
                 but in a ring of three or more this pair can get needless conflicts",
            );
        }
        // One where none was expected is worth a warning even under `-q`.
        if base.is_stored() || base.is_damaged() {
            ui.alert(&format!("warning: first sync ({reason}){promise}"))
        } else {
            ui.remark(&format!("this is the first sync of these folders{promise}"));
            // Nothing else shows a slip in a path over ssh, where a missing folder is created too.
            let is_filled =
                survey.trees[Side::Remote].children().is_empty() && job.direction.changes(Side::Remote);
            if is_filled && matches!(job.target, Target::Shell { .. }) {
                ui.remark(&format!("{} is new or empty, so it gets a copy of the local folder", job.target));
            }
            if let Some((outer, name)) = holds_namesake(job, &survey.trees) {
                ui.remark(&format!(
                    "the {outer} folder has a folder called {name} in it. If you meant that one, add /{name} to the {outer} path"
                ));
            }
        }
    }
    Rules::futile_exceptions(&survey.scope.rules).iter().for_each(|notice| ui.notice(notice));
    for path in job.scope.only.iter().filter(|_| job.review.is_none()) {
        if survey.trees.0.iter().chain([&base.tree]).all(|tree| tree.at(path).is_none()) {
            ui.notice(&format!("warning: neither side has the --only path {path}"));
        }
    }
}

/// The side that alone has a folder named like the other root, as `stick` has for `notes stick`.
fn holds_namesake(job: &Job, trees: &Sides<Entry>) -> Option<(Side, RelPath)> {
    let names = Sides([job.local.file_name(), job.target.folder_name()]);
    Side::BOTH.into_iter().filter(|_| names[Side::Local] != names[Side::Remote]).find_map(|outer| {
        let name = RelPath::parse(names[outer.other()]?.as_encoded_bytes()).ok()?;
        (trees[outer].at(&name)?.is_folder() && trees[outer.other()].at(&name).is_none())
            .then_some((outer, name))
    })
}

impl Survey {
    /// `--merge` deletes nothing, not even in a mirror.
    pub(super) fn direction(&self, job: &Job) -> Direction {
        match job.direction {
            Direction::Mirror(receiver) if self.scope.merge => Direction::Toward(receiver),
            direction => direction,
        }
    }
}

/// A peer that stores no links is only remembered to have them. Whatever takes such a name there
/// has replaced nothing, so the link must not pass for an old version of it.
fn forget_untravelled_links(base: &mut Base, remote: &Entry) {
    let mut draft = Draft::new(base.tree.clone());
    for (path, entry) in state::walk(RelPath::default(), &base.tree) {
        let is_taken = || {
            path.lineage()
                .find_map(|above| remote.at(&above).map(|there| (above, there)))
                .is_some_and(|(above, there)| there.file().is_some() || (above == path && there.is_folder()))
        };
        if matches!(entry.kind, Kind::Link(_)) && is_taken() {
            draft.set(&path, None);
        }
    }
    base.advance(draft.tree());
}

/// Has both sides read the files that may be the same as another. One that cannot be read is left out.
async fn read_rivals(ends: &mut Ends<'_>, base: &Base, survey: &mut Survey) -> Result<(), Problem> {
    // A peer that cannot move has to send a file to have it read.
    let anywhere = Sides([true, ends.remote.abilities().moves]);
    let paths =
        Sides(Side::BOTH.map(|side| state::files_to_read(&base.tree, &survey.trees, side, anywhere[side])));
    let mut drafts = Sides(survey.trees.0.clone().map(Draft::new));
    for (side, path, problem) in ends.fingerprint(&survey.trees, paths).await? {
        if let Some(file) = survey.trees[side].at(&path).and_then(|entry| entry.file()) {
            survey.unread[side].insert(path.clone(), file.size);
        }
        drafts[side]
            .set(&path, Some(Node::new(path.name(), Kind::Skipped(Skip::Unreadable(problem.text.into())))));
        if problem.cause == Cause::Changed {
            survey.changing.push(path);
        }
    }
    survey.trees = Sides(drafts.0.map(|mut draft| draft.tree()));
    Ok(())
}

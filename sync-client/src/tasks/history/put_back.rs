//! Writing kept versions to both sides, so that the user sees them at once.

use super::compare::{is_back, is_corrupt, is_database, looks_like};
use super::properties::{self, Recollection};
use super::timeline::with_attributes;
use crate::event::line::Op;
use crate::event::summary::Summary;
use crate::peer::exchange::{Failure, Outcome, Steps, Stretch};
use crate::run::Pair;
use crate::run::ends::Ends;
use crate::run::merge::forget_bases;
use crate::run::properties::report::refusals;
use crate::run::properties::{Changes, forget_touched};
use crate::run::record::record;
use crate::run::untouched::with_mode;
use crate::tasks::fetch::{Wanted, conclude, confirm, is_done, read_sources, run_before, steps_for};
use state::text::numbered;
use state::{Draft, Entry, Folder, Kind, Node, Origin, Problem, RelPath, Side, Sides, Source, Step, unit};
use std::collections::{BTreeMap, BTreeSet};

/// Where a file and a folder want one name, the file gets a suffix: as the version that comes back,
/// or as the one that was there.
pub(super) const RESTORED: &str = ".restored";
const DISPLACED: &str = ".displaced";

/// The steps of a restore or an undo, as they are gathered.
pub(super) struct PutBack {
    takes_remote_steps: bool,
    before: Sides<Entry>,
    /// Each side as the steps so far will leave it.
    drafts: Sides<Draft>,
    steps: Sides<Vec<Step>>,
    failures: Vec<Failure>,
    notices: Vec<String>,
    /// The paths at which each side gets a version of its own.
    parted: BTreeSet<RelPath>,
    recollections: Vec<Recollection>,
    properties: Changes,
}

impl PutBack {
    pub(super) fn new(ends: &Ends<'_>, trees: &Sides<Entry>) -> Self {
        let remote = ends.remote.abilities();
        Self {
            // A server without a history would lose what is replaced. The next sync brings it the rest.
            takes_remote_steps: remote.writes && remote.history,
            before: trees.clone(),
            drafts: Sides(trees.0.clone().map(Draft::new)),
            steps: Sides::default(),
            failures: Vec::new(),
            notices: Vec::new(),
            parted: BTreeSet::new(),
            recollections: Vec::new(),
            properties: Changes::default(),
        }
    }

    /// The sides that can be written to.
    pub(super) fn sides(&self) -> Vec<Side> {
        Side::BOTH.into_iter().filter(|&side| side == Side::Local || self.takes_remote_steps).collect()
    }

    pub(super) fn part(&mut self, paths: BTreeSet<RelPath>) {
        self.parted = paths;
    }

    pub(super) fn is_empty(&self) -> bool {
        self.steps.0.iter().all(Vec::is_empty)
    }

    /// What will be at `path` after the steps so far.
    pub(super) fn at(&mut self, side: Side, path: &RelPath) -> Option<Entry> {
        self.drafts[side].subtree(path)
    }

    pub(super) fn add(&mut self, side: Side, step: Step) {
        step.record(&mut self.drafts[side]);
        self.steps[side].push(step);
    }

    /// Writes those of `wanted`, which is sorted, that are not in place. With `replace`, what is in
    /// the way goes to the history in turn.
    pub(super) fn write<'w>(&mut self, side: Side, wanted: impl Iterator<Item = &'w Wanted>, replace: bool) {
        let mut missing: Vec<_> = wanted.collect();
        let is_written = |wanted: &&&Wanted| replace || self.drafts[side].get(&wanted.path).is_none();
        self.recollections
            .extend(missing.iter().filter(is_written).map(|wanted| Recollection::version(side, wanted)));
        let logs: BTreeSet<_> = missing
            .iter()
            .map(|wanted| &wanted.path)
            .filter(|path| unit::database_of(path).is_some())
            .collect();
        missing.retain(|wanted| !is_back(self.drafts[side].get(&wanted.path), &wanted.entry));
        let folders = missing.iter().filter(|wanted| replace && wanted.entry.is_folder());
        let displaced: BTreeMap<_, _> =
            folders.filter_map(|wanted| Some((&wanted.path, self.make_way(side, &wanted.path)?))).collect();
        let origin = |Wanted { holder, source, .. }: &Wanted| {
            // A file in the other tree may be displaced or replaced there before it is read.
            let [own, held] = [side, *holder].map(|side| self.before[side].at(&source.path));
            let is_here = *holder == side || own.zip(held).is_some_and(|(own, held)| own.same_content(held));
            match &source.kept {
                None if is_here => {
                    Origin::Own(displaced.get(&source.path).unwrap_or(&source.path).clone().into())
                }
                Some(_) if *holder == side => Origin::Own(source.clone()),
                _ => Origin::Peer(source.clone()),
            }
        };
        for step in steps_for(
            missing.into_iter(),
            &self.drafts[side].tree(),
            side,
            replace,
            origin,
            &mut self.failures,
        ) {
            if replace && matches!(&step, Step::Write { entry, .. } if is_database(entry)) {
                self.remove_other_logs(side, step.path(), &logs);
            }
            self.add(side, step);
        }
    }

    /// The log of another version, replayed into a database that has come back, would ruin it.
    fn remove_other_logs(&mut self, side: Side, database: &RelPath, own: &BTreeSet<&RelPath>) {
        for path in unit::database_parts(database).into_iter().skip(1) {
            if !own.contains(&path) && self.drafts[side].get(&path).is_some_and(|log| log.file().is_some()) {
                self.add(side, Step::Remove { path });
            }
        }
    }

    /// Gives a file that has the wanted content already the wanted mode and time.
    pub(super) fn adjust(&mut self, side: Side, Wanted { path, entry, .. }: &Wanted) {
        let Some(now) = self.drafts[side].get(path).filter(|now| now.file().is_some()) else { return };
        let has_other_mode = now.mode().zip(entry.mode()).is_some_and(|(now, wanted)| now != wanted);
        if now.same_content(entry) && !is_corrupt(now) && (has_other_mode || !looks_like(now, entry)) {
            let entry = with_attributes(now, entry);
            self.add(side, Step::Adjust { path: path.clone(), entry });
        }
    }

    /// Whether something else than a folder has the name of one above `path`.
    pub(super) fn is_blocked(&self, side: Side, path: &RelPath) -> bool {
        path.parent().lineage().any(|above| self.drafts[side].get(&above).is_some_and(|now| !now.is_folder()))
    }

    /// Renames `entry`, which is at `from`, to the free name `path`.
    pub(super) fn rename(&mut self, side: Side, from: &RelPath, path: &RelPath, entry: &Entry) {
        self.make_folders_above(side, path);
        let entry = entry.with_children(Vec::new());
        // Only a writable folder can move into another.
        let closed = entry
            .mode()
            .filter(|mode| entry.is_folder() && mode & 0o200 == 0 && from.parent() != path.parent());
        let open = with_mode(&entry, closed.map(|mode| mode | 0o200));
        self.add(side, Step::Move { from: from.clone(), path: path.clone(), entry: open, replace: false });
        if closed.is_some() {
            self.add(
                side,
                Step::Adjust { path: path.clone(), entry: Node::new(path.name(), entry.kind.clone()) },
            );
        }
    }

    pub(super) fn make_folders_above(&mut self, side: Side, path: &RelPath) {
        let missing: Vec<_> =
            path.parent().lineage().take_while(|folder| self.drafts[side].get(folder).is_none()).collect();
        for path in missing.into_iter().rev() {
            let entry = Node::new(path.name(), Kind::Folder(Folder::default()));
            self.add(
                side,
                Step::Write { path, entry, origin: Origin::Peer(Source::default()), replace: false },
            );
        }
    }

    /// A file is not removed for the folder whose name it has taken, but renamed. Gives its new path.
    pub(super) fn make_way(&mut self, side: Side, from: &RelPath) -> Option<RelPath> {
        let entry = self.drafts[side].get(from).filter(|now| !now.is_folder() && now.is_whole())?.clone();
        let is_free = |path: &RelPath| self.before.0.iter().all(|tree| tree.at(path).is_none());
        let path = names_beside(from, DISPLACED).find(is_free)?;
        self.notices.push(format!("the file that is now at {from} is kept as {path}"));
        self.add(side, Step::Move { from: from.clone(), path: path.clone(), entry, replace: false });
        Some(path)
    }

    /// Comes last. Gives the versions their properties, and then takes back the `changes` of properties.
    pub(super) async fn add_properties(
        &mut self,
        pair: &mut Pair<'_>,
        changes: impl Iterator<Item = Recollection>,
    ) -> Result<(), Problem> {
        self.recollections.extend(changes);
        let after = Sides(self.drafts.0.each_mut().map(Draft::tree));
        self.properties = properties::plan(pair, &self.recollections, &self.steps, &after).await?;
        let taken = Sides(
            self.steps
                .0
                .each_ref()
                .map(|steps| steps.iter().map(|step| step.path().clone()).collect::<BTreeSet<_>>()),
        );
        for (side, path) in self.properties.adjusted().filter(|(side, path)| !taken[*side].contains(*path)) {
            // A fresh entry, by which the step shows to be done.
            let entry = after[side]
                .at(path)
                .map(|now| Node::new(&now.name, now.with_children(Vec::new()).kind.clone()));
            self.steps[side].extend(entry.map(|entry| Step::Adjust { path: path.clone(), entry }));
        }
        Ok(())
    }

    /// Takes the steps as the run `id`, and records that both sides hold what came back.
    pub(super) async fn carry_out(
        self,
        Pair { ends, base, .. }: &mut Pair<'_>,
        id: &str,
    ) -> Result<Summary, Problem> {
        let Self { before, drafts, mut steps, failures, notices, parted, recollections, properties, .. } =
            self;
        drop(drafts);
        notices.iter().for_each(|notice| ends.ui.notice(notice));
        let mut outcome = Outcome::new(&before[Side::Remote], failures);
        if ends.job.scope.dry_run {
            ends.close().await?;
            return Ok(conclude(ends, Op::Restore, &steps, &outcome.failures));
        }
        confirm(ends, Op::Restore, &steps).await?;
        let written =
            steps.0.iter().flatten().filter(|step| matches!(step, Step::Write { .. })).map(Step::path);
        let parted: BTreeSet<_> = written.filter(|path| parted.contains(path)).collect();
        forget_bases(ends, base, &parted);
        if !parted.is_empty() {
            ends.ui.remark("each side gets its own version of a merged file back, so the next sync reports a conflict there");
        }
        run_before(ends.ui, &steps).await?;
        outcome.wishes = properties.wishes();
        let touched = Side::BOTH.into_iter().flat_map(|side| {
            steps[side].iter().map(move |step| (side, step.path().clone(), properties::touch(step)))
        });
        forget_touched(ends, base, touched);
        // A delta would be made against a file that is gone from its name by then.
        let is_move = |step: &Step| matches!(step, Step::Move { .. });
        let stretch = Stretch { whole_files: steps.0.iter().flatten().any(is_move), ..Stretch::unbroken(id) };
        let mut pending = Sides(steps.0.each_ref().map(|steps| Steps::new(steps.iter().cloned())));
        ends.exchange(&mut pending, &mut outcome, stretch).await?;
        drop(pending);
        let after = Sides([ends.local.tree(), outcome.remote.tree()]);
        // The user's next change has to be judged against what both sides hold now. For that the
        // server tells the fingerprints of what it copied from its own history.
        let is_unread = |path: &&RelPath| {
            after[Side::Remote]
                .at(path)
                .and_then(|entry| entry.file())
                .is_some_and(|file| file.fingerprint.get().is_none())
        };
        let unread = steps[Side::Remote].iter().map(Step::path).filter(is_unread).cloned().collect();
        ends.fingerprint(&after, Sides([Vec::new(), unread])).await?;
        properties::copy_times(ends, &recollections, [&before, &after]).await?;
        properties.settle(ends, base, &mut outcome);
        refusals(ends.ui, &properties, &outcome.wishes);
        record(ends, base, &mut outcome, None).await?;
        for side in Side::BOTH {
            steps[side].retain(|step| is_done(step, &before[side], &after[side]));
        }
        Ok(conclude(ends, Op::Restore, &steps, &outcome.failures))
    }
}

/// Names beside `path` that end in `suffix`, each within 255 bytes.
pub(super) fn names_beside(path: &RelPath, suffix: &str) -> impl Iterator<Item = RelPath> {
    (1..).map(move |attempt| path.parent().join(&numbered(path.name(), suffix, attempt, b"")))
}

/// A folder that has taken a file's name is not removed for it. The file gets the first name beside
/// it that is free, or that holds it already.
pub(super) async fn avoid_folders(
    ends: &mut Ends<'_>,
    all: &mut [Wanted],
    trees: &Sides<Entry>,
) -> Result<(), Problem> {
    let at = |path: &RelPath| trees.0.each_ref().map(|tree| tree.at(path)).into_iter().flatten();
    let mut taken: BTreeSet<_> = all.iter().map(|wanted| wanted.path.clone()).collect();
    for wanted in all
        .iter_mut()
        .filter(|wanted| !wanted.entry.is_folder() && at(&wanted.path).any(|now| now.is_folder()))
    {
        for path in names_beside(&wanted.path.clone(), RESTORED).filter(|path| !taken.contains(path)) {
            if at(&path).any(|there| there.file().is_some() && looks_like(there, &wanted.entry)) {
                read_sources(ends, [&*wanted].into_iter()).await?;
                ends.fingerprint(trees, Sides([vec![path.clone()], vec![path.clone()]])).await?;
            }
            if at(&path).all(|there| is_back(Some(there), &wanted.entry)) {
                wanted.path = path;
                break;
            }
        }
        taken.insert(wanted.path.clone());
    }
    Ok(())
}

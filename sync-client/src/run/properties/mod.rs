//! Owners, access lists and attributes in a run: their part of each stage.
//!
//! They are merged beside the plan. What an entry is to have goes as a wish with the step that
//! writes, moves or adjusts it, and an entry without such a step gets an `Adjust` of its own.

mod plan;
pub(crate) mod report;
mod uncarried;

pub(super) use plan::{Ground, plan};
pub(crate) use uncarried::forget_touched;
pub(super) use uncarried::{follow_moves, note_inherited, note_new_owners};

use super::base::Base;
use super::ends::Ends;
use crate::peer::exchange::Outcome;
use crate::peer::wishes::Wishes;
use state::lineage::Meeting;
use state::properties::{Merged, Past, Rows, Selection, Table, Wish};
use state::{Entry, Problem, RelPath, Side, Sides, Source, Step};
use std::collections::BTreeMap;

/// The properties of both sides, as their scans found them.
pub(crate) struct Seen {
    pub tables: Sides<Table>,
    /// Changes with what the sides may set, so that what one is owed gets another try.
    terms: String,
}

/// Gets the tables of both sides and their base, if the run carries anything.
pub(crate) async fn survey(ends: &mut Ends<'_>, base: &mut Base) -> Result<Option<Seen>, Problem> {
    report::unable(ends.ui, ends.job.carried.classes - ends.carried.classes);
    if ends.carried.is_empty() {
        return Ok(None);
    }
    base.load_properties()?;
    ends.local.carry(&ends.carried);
    look(ends, base).await.map(Some)
}

/// Gets the tables as they are now.
pub(super) async fn look(ends: &mut Ends<'_>, base: &mut Base) -> Result<Seen, Problem> {
    let (mut local, own) = ends.local.properties().await?;
    let like = [&mut base.properties.tables.base[Side::Remote], &mut local];
    let (remote, other) = ends.remote.properties(&ends.carried, like).await?;
    Ok(Seen { tables: Sides([local, remote]), terms: format!("{} {}", own.min(other), own.max(other)) })
}

/// Has a restore or an undo carry what the last sync did, unless it is told what to.
pub(crate) fn carry_as_before(ends: &mut Ends<'_>, base: &mut Base) -> Result<(), Problem> {
    if ends.job.carried.is_empty() {
        base.load_properties()?;
        ends.carried = base.properties.selection.within(ends.remote.abilities().properties);
    }
    Ok(())
}

impl Seen {
    /// Whether both sides have just what they had when they were last in sync.
    pub(super) fn is_as_agreed(&mut self, base: &mut Base) -> bool {
        let agreed = &mut base.properties.tables.base;
        Side::BOTH.into_iter().all(|side| self.tables[side].tree().digest() == agreed[side].tree().digest())
    }

    /// `trees` as the lineages see them.
    pub(super) fn grafted(&mut self, carried: &Selection, trees: &Sides<Entry>) -> Sides<Entry> {
        Sides(Side::BOTH.map(|side| self.tables[side].grafted(carried, &trees[side])))
    }

    /// Where one side's properties have been replaced by the other's along another way, they become the base.
    pub(super) fn correct(&mut self, carried: &Selection, meeting: &Meeting, base: &mut Base) {
        let (agreed, rows) = (&mut base.properties, Sides(self.tables.0.each_mut().map(Table::tree)));
        for (place, side, is_new) in meeting.outdated(&carried.graft_name(), Sides(rows.0.each_ref())) {
            // An old row gives way only in a conflict. Otherwise the base knows better: the user may have
            // taken back a change before the run that made it had ended, or a run has not carried them.
            if is_new || self.tables[side.other()].differs_at(&agreed.tables.base[side.other()], &place) {
                agreed.tables.base.0.iter_mut().for_each(|table| table.adopt(&self.tables[side], &place));
                agreed.has_news = true;
            }
        }
    }
    /// What its holder knows of each of `sources`: versions in its history, or entries of its tree.
    pub(crate) async fn recall(
        &self,
        ends: &mut Ends<'_>,
        sources: impl Iterator<Item = (Side, &Source)>,
    ) -> Result<Vec<Past>, Problem> {
        let sources: Vec<_> = sources.collect();
        let present = |(side, source): &(Side, &Source)| {
            self.tables[*side].get(&source.path).filter(|_| source.kept.is_none())
        };
        let mut found: Vec<_> = sources
            .iter()
            .map(|source| Past::new(present(source).cloned().unwrap_or_default(), None))
            .collect();
        for holder in Side::BOTH {
            let mut kept: Vec<_> = (0..sources.len())
                .filter(|&at| sources[at].0 == holder && sources[at].1.kept.is_some())
                .collect();
            kept.sort_by_key(|&at| &sources[at].1.kept);
            let asked: Vec<_> = kept.iter().map(|&at| sources[at].1.clone()).collect();
            let answers = match holder {
                _ if asked.is_empty() => continue,
                Side::Local => ends.local.past_properties(&asked).await?,
                Side::Remote => ends.remote.past_properties(&asked).await?,
            };
            kept.into_iter().zip(answers).for_each(|(at, past)| found[at] = past);
        }
        Ok(found)
    }
}

/// For new local entries outside any plan: each path gets all that a holder knows of a source.
pub(crate) async fn copies<'a>(
    ends: &mut Ends<'_>,
    base: &mut Base,
    all: impl Iterator<Item = (Side, &'a Source, &'a RelPath)> + Clone,
) -> Result<Changes, Problem> {
    let Some(seen) = survey(ends, base).await? else { return Ok(Changes::default()) };
    let pasts = seen.recall(ends, all.clone().map(|(holder, source, _)| (holder, source))).await?;
    let visit = |((.., path), past): ((_, _, &RelPath), Past)| {
        let mut rows = Rows::default();
        rows.now[Side::Remote] = past.before;
        let (touches, merged) = (Sides([Touch::Made, Touch::None]), Merged::copy(&rows, Side::Local));
        (path.clone(), Visit { is_folder: false, touches, rows, merged })
    };
    Ok(Changes { visits: all.zip(pasts).map(visit).collect(), ..Changes::default() })
}

/// What a step does to the entry at its path.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(crate) enum Touch {
    /// There is no step, unless the properties need one.
    #[default]
    None,
    /// It is renamed, or its mode or time is changed.
    Adjusted,
    /// A new version takes its place.
    Replaced,
    /// It is a new folder that stands for an old one, whose properties are merged.
    Rebuilt,
    /// It is new, and gets all its properties from the other side.
    Made,
}

/// One entry whose properties the run has looked into.
pub(crate) struct Visit {
    pub is_folder: bool,
    pub touches: Sides<Touch>,
    pub rows: Rows,
    pub merged: Merged,
}

impl Visit {
    /// Whether a side's properties change other than by a new version.
    fn adjusts(&self, side: Side) -> bool {
        matches!(self.touches[side], Touch::None | Touch::Adjusted)
            && self.merged.targets[side] != self.rows.now[side]
    }

    fn wish(&self, side: Side) -> Option<Wish> {
        let seen = match self.touches[side] {
            Touch::None if !self.adjusts(side) => return None,
            Touch::Made | Touch::Rebuilt => None,
            _ => Some(self.rows.now[side].digest()),
        };
        Some(Wish::new(seen, self.merged.targets[side].clone()))
    }
}

/// What a run is to do about properties.
#[derive(Default)]
pub(crate) struct Changes {
    pub visits: BTreeMap<RelPath, Visit>,
    /// The paths that may be gone from both sides after the run.
    leaving: Vec<RelPath>,
    /// Set by a sync of the whole tree.
    terms: Option<String>,
}

impl Changes {
    /// The entries whose properties change other than by a new version.
    pub(crate) fn adjusted(&self) -> impl Iterator<Item = (Side, &RelPath)> {
        self.visits.iter().flat_map(|(path, visit)| {
            Side::BOTH.into_iter().filter(|&side| visit.adjusts(side)).map(move |side| (side, path))
        })
    }

    /// Tells the properties that both sides have at `path` from any others.
    pub(super) fn token(&self, path: &RelPath) -> Vec<u8> {
        self.visits
            .get(path)
            .iter()
            .flat_map(|visit| &visit.rows.now.0)
            .flat_map(|row| row.digest().0)
            .collect()
    }

    pub(crate) fn wishes(&self) -> Wishes {
        let mut wishes = Wishes::default();
        for (path, visit) in &self.visits {
            for (side, wish) in Side::BOTH.into_iter().filter_map(|side| Some((side, visit.wish(side)?))) {
                wishes.add(side, path.clone(), wish);
            }
        }
        wishes
    }

    /// The steps for those wishes that no other step has taken along.
    pub(super) fn steps(&self, ends: &mut Ends<'_>, outcome: &mut Outcome) -> Sides<Vec<Step>> {
        let mut steps = Sides::<Vec<Step>>::default();
        if self.visits.is_empty() {
            return steps;
        }
        let trees = Sides([ends.local.tree(), outcome.remote.tree()]);
        for (side, path) in self.adjusted() {
            let is_due = outcome.wishes.get(side, path).is_some_and(|errand| errand.has_succeeded.is_none());
            // What failed to arrive has its error, and what is at its path is something else.
            let Some((own, other)) = trees[side].at(path).zip(trees[side.other()].at(path)) else { continue };
            if is_due && are_one(own, other) {
                steps[side].push(Step::Adjust { path: path.clone(), entry: own.with_children(Vec::new()) });
            }
        }
        // A folder may be closed to us afterwards.
        steps.0.iter_mut().for_each(|steps| steps.reverse());
        steps
    }

    /// Moves the base of the properties on to what the steps have done. The next record saves it.
    pub(crate) fn settle(&self, ends: &mut Ends<'_>, base: &mut Base, outcome: &mut Outcome) {
        if ends.carried.is_empty() {
            return;
        }
        let (agreed, trees) = (&mut base.properties, Sides([ends.local.tree(), outcome.remote.tree()]));
        self.leaving.iter().filter(|path| is_gone(&trees, path)).for_each(|path| agreed.forget(path));
        for (path, visit) in &self.visits {
            let errands = Sides(Side::BOTH.map(|side| outcome.wishes.get(side, path)));
            let is_done = errands.0.iter().flatten().all(|errand| errand.has_succeeded == Some(true));
            if is_done && trees.0.iter().all(|tree| tree.at(path).is_some()) {
                let granted = Sides(errands.0.map(|errand| errand?.granted.as_ref()));
                let rows = uncarried::with_notes(agreed, &ends.carried, path, visit);
                agreed.set(path, visit.is_folder, &rows.settled(&visit.merged, granted, &ends.carried));
            }
        }
        agreed.has_news |= agreed.selection != ends.carried;
        agreed.selection = ends.carried.clone();
        // A step that has failed may have left a debt that the next run has to look at.
        let is_owed = |path| agreed.tables.owed.0.iter().any(|owed| owed.get(path).is_some());
        let is_clear =
            !agreed.terms.is_empty() || !outcome.failures.iter().any(|failure| is_owed(&failure.path));
        if let Some(terms) = self.terms.as_ref().filter(|terms| is_clear && **terms != agreed.terms) {
            (agreed.terms, agreed.has_news) = (terms.clone(), true);
        }
    }
}

fn are_one(own: &Entry, other: &Entry) -> bool {
    own.same_content(other) || (own.is_folder() && other.is_folder())
}

/// Whether the base of the tree will have forgotten `path`.
fn is_gone(trees: &Sides<Entry>, path: &RelPath) -> bool {
    let nearest = trees
        .0
        .each_ref()
        .map(|tree| path.lineage().find_map(|above| Some((above == *path, tree.at(&above)?))));
    let nearest = || nearest.iter().flatten();
    nearest().any(|(_, entry)| entry.is_hidden())
        || nearest().all(|(is_it, entry)| !is_it && entry.skip().is_none())
}

//! The owners, access lists and attributes that a restore or an undo brings back.

use super::compare::is_alike;
use crate::event::PastRun;
use crate::run::agreed_properties::Tables;
use crate::run::ends::Ends;
use crate::run::properties::{self, Changes, Touch, Visit};
use crate::run::{Pair, times};
use crate::tasks::fetch::Wanted;
use replica::{Deed, Kept, Record};
use state::properties::{Merged, Past, Properties, Table, Value};
use state::{Entry, Problem, RelPath, Side, Sides, Source, Step};
use std::collections::{BTreeMap, BTreeSet};
use std::iter::once;

/// Where the properties of one path on one side come from.
pub(super) struct Recollection {
    pub side: Side,
    pub path: RelPath,
    pub holder: Side,
    pub source: Source,
    pub kind: Recalled,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Recalled {
    /// A version comes back with all that it had.
    Version,
    /// What a run changed is taken back.
    Change,
    /// The same, except where it has been changed again since.
    LastChange,
}

impl Recollection {
    pub(super) fn version(side: Side, Wanted { holder, source, path, .. }: &Wanted) -> Self {
        Self { side, path: path.clone(), holder: *holder, source: source.clone(), kind: Recalled::Version }
    }

    pub(super) fn change(side: Side, holder: Side, kept: &Kept, kind: Recalled) -> Self {
        Self { side, path: kept.path.clone(), holder, source: kept.source(), kind }
    }
}

/// Whether a record tells only of properties, and its mode and time are none that the run changed.
pub(super) fn is_only_about_properties(record: &Record) -> bool {
    record.deed == Deed::Adjusted && record.left.is_none()
}

/// The adjustments by `runs` at and below `path`, newest first, less those to successors of the `chosen`.
pub(super) fn changes_in<'a>(
    runs: &'a [PastRun],
    path: &RelPath,
    chosen: &[Wanted],
) -> Vec<(Side, &'a Kept)> {
    let chosen: BTreeMap<_, _> = chosen.iter().map(|wanted| (&wanted.path, &wanted.source)).collect();
    let mut found = BTreeMap::<&RelPath, Vec<(Side, &Kept)>>::new();
    for run in runs.iter().rev() {
        let records = || run.records.iter().filter(|(_, record)| record.kept.path.is_within(path));
        for (_, Record { kept, .. }) in
            records().filter(|(_, record)| record.deed.keeps() && !record.kept.entry.is_folder())
        {
            if chosen.get(&kept.path).is_some_and(|source| **source == kept.source()) {
                found.remove(&kept.path);
            }
        }
        for (side, Record { kept, .. }) in records().filter(|(_, record)| record.deed == Deed::Adjusted) {
            found.entry(&kept.path).or_default().push((*side, kept));
        }
    }
    found.into_values().flatten().collect()
}

/// What `step` does to the entry at its path.
pub(super) fn touch(step: &Step) -> Touch {
    match step {
        Step::Write { replace: true, .. } => Touch::Replaced,
        Step::Adjust { .. } => Touch::Adjusted,
        _ => Touch::Made,
    }
}

/// Decides which properties go with `steps`, which lead to the trees `after`.
pub(super) async fn plan(
    Pair { ends, base, .. }: &mut Pair<'_>,
    recollections: &[Recollection],
    steps: &Sides<Vec<Step>>,
    after: &Sides<Entry>,
) -> Result<Changes, Problem> {
    let mut changes = Changes::default();
    properties::carry_as_before(ends, base)?;
    let Some(seen) = properties::survey(ends, base).await? else { return Ok(changes) };
    let pasts =
        seen.recall(ends, recollections.iter().map(|recalled| (recalled.holder, &recalled.source))).await?;
    let (mut now, mut agreed) = (seen.tables, base.properties.tables.clone());
    let touches = follow(steps, &mut now, &mut agreed);
    let touch = |side: Side, path: &RelPath| touches[side].get(path).copied().unwrap_or_default();

    let nothing = Tables::default();
    let paths: BTreeSet<_> = recollections
        .iter()
        .map(|recalled| &recalled.path)
        .chain(touches.0.iter().flat_map(BTreeMap::keys))
        .collect();
    for path in paths {
        let Some(entry) =
            after.0.iter().find_map(|tree| tree.at(path).filter(|entry| entry.skip().is_none()))
        else {
            continue;
        };
        let touches = Sides(Side::BOTH.map(|side| touch(side, path)));
        let row = |side: Side| {
            now[side].get(path).filter(|_| touches[side] != Touch::Made).cloned().unwrap_or_default()
        };
        let is_new = touches.0.contains(&Touch::Made);
        let rows = if is_new { &nothing } else { &agreed }.rows(path, Sides(Side::BOTH.map(row)));
        let mut merged = Merged::default();
        merged.targets = rows.now.clone();
        changes.visits.insert(path.clone(), Visit { is_folder: entry.is_folder(), touches, rows, merged });
    }
    for (recalled, past) in recollections.iter().zip(pasts) {
        let is_there = |visit: &&mut Visit| {
            after[recalled.side]
                .at(&recalled.path)
                .is_some_and(|now| now.skip().is_none() && now.is_folder() == visit.is_folder)
        };
        if let Some(visit) = changes.visits.get_mut(&recalled.path).filter(is_there) {
            visit.merged.targets[recalled.side] = brought_back(visit, recalled, &past);
        }
    }
    // Against their common base, the versions of two sides would each look like the removal of the other's.
    let own = |side| {
        recollections.iter().filter(move |recalled| {
            (recalled.side, recalled.holder, recalled.kind) == (side, side, Recalled::Version)
        })
    };
    let local: BTreeSet<_> = own(Side::Local).map(|recalled| &recalled.path).collect();
    for recalled in own(Side::Remote).filter(|recalled| local.contains(&recalled.path)) {
        if let Some(visit) = changes.visits.get_mut(&recalled.path).filter(|visit| !visit.is_folder) {
            visit.rows.base = Sides::default();
        }
    }
    // Where the sides still differ, the next sync has to decide.
    for Visit { merged, .. } in changes.visits.values_mut() {
        let [local, remote] = &merged.targets.0;
        merged.conflicts = local.differences(remote).chain(remote.differences(local)).cloned().collect();
    }
    Ok(changes)
}

/// Puts each row where `steps` will leave its entry, and gives what they do there.
fn follow(
    steps: &Sides<Vec<Step>>,
    now: &mut Sides<Table>,
    agreed: &mut Tables,
) -> Sides<BTreeMap<RelPath, Touch>> {
    let (mut touches, mut moves) = (Sides::<BTreeMap<RelPath, Touch>>::default(), BTreeSet::new());
    for (side, step) in
        Side::BOTH.into_iter().flat_map(|side| steps[side].iter().map(move |step| (side, step)))
    {
        match step {
            Step::Move { from, path, .. } => {
                now[side].rename(once((from, path)));
                if moves.insert((from, path)) {
                    agreed.all().for_each(|table| table.rename(once((from, path))));
                }
            }
            Step::Remove { .. } => {}
            _ => _ = touches[side].entry(step.path().clone()).or_insert(touch(step)),
        }
    }
    touches
}

fn brought_back(
    visit: &Visit,
    Recollection { side, holder, kind, .. }: &Recollection,
    Past { before, after, .. }: &Past,
) -> Properties {
    let target = &visit.merged.targets[*side];
    match (kind, after) {
        // A folder that is still there has only held a version.
        (Recalled::Version, _) if visit.is_folder && visit.touches[*side] != Touch::Made => target.clone(),
        (Recalled::Version, _) if side == holder => target.overlaid(before),
        (Recalled::Version, _) => {
            // What the holder could not store, or has under another name, is not for it to tell.
            let [local, remote] = &visit.rows.base.0;
            let own = local.differences(remote).filter(|property| target.knows(property));
            target.overlaid(before).with(own.map(|property| (property, target.get(property))))
        }
        (_, Some(after)) => {
            let is_as_left = |property: &&_| {
                *kind == Recalled::Change || Value::same(target.get(property), after.get(property))
            };
            let changed =
                after.differences(before).filter(|property| target.knows(property)).filter(is_as_left);
            target.with(changed.map(|property| (property, before.get(property))))
        }
        (_, None) => target.clone(),
    }
}

/// Gives the links and folders that have come back between two pairs of trees their times.
pub(super) async fn copy_times(
    ends: &mut Ends<'_>,
    recollections: &[Recollection],
    [before, after]: [&Sides<Entry>; 2],
) -> Result<(), Problem> {
    for (holder, side) in Side::BOTH.into_iter().flat_map(|holder| Side::BOTH.map(|side| (holder, side))) {
        let is_back = |recalled: &&Recollection| {
            let (old, new) = (before[side].at(&recalled.path), after[side].at(&recalled.path));
            (recalled.holder, recalled.side, recalled.kind) == (holder, side, Recalled::Version)
                && new.is_some_and(|new| new.file().is_none() && !old.is_some_and(|old| is_alike(old, new)))
        };
        let all = recollections
            .iter()
            .filter(is_back)
            .map(|recalled| (recalled.path.clone(), recalled.source.clone()));
        times::copy(ends, [holder, side], all).await?;
    }
    Ok(())
}

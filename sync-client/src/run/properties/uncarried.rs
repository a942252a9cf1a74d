//! Keeping the base of the properties true through runs that do not carry them. Such a run makes
//! entries without their properties, and a later one must not take that for anybody's change.

use super::{Changes, Ground, Touch, Visit, is_gone};
use crate::peer::exchange::Outcome;
use crate::peer::wishes::Wishes;
use crate::run::agreed_properties::AgreedProperties;
use crate::run::base::Base;
use crate::run::ends::Ends;
use state::properties::{Classes, Granted, Properties, Property, Rows, Selection};
use state::{Effect, Entry, RelPath, Side, Sides, Stamp, Step};
use std::collections::BTreeSet;
use std::iter::once;

/// Comes before the first step of any run.
pub(crate) fn forget_touched(
    ends: &Ends<'_>,
    base: &mut Base,
    touched: impl Iterator<Item = (Side, RelPath, Touch)>,
) {
    let mut touched = touched.peekable();
    if base.upcoming_generation().is_none() || (base.vouches_for_properties() && touched.peek().is_none()) {
        return;
    }
    if (ends.carried.is_empty() && base.load_properties().is_err()) || !base.properties.is_stored() {
        return;
    }
    // Release 0.1 gives a new version nothing of the old.
    let is_careless = |side| side == Side::Remote && ends.remote.abilities().properties.is_empty();
    let agreed = &mut base.properties;
    for (side, path, touch) in touched {
        match touch {
            Touch::Adjusted | Touch::Replaced if !is_careless(side) => {
                owe(agreed, &ends.carried, side, &path, touch)
            }
            Touch::None => {}
            _ => agreed.forget(&path),
        }
    }
    if ends.carried.is_empty() && !agreed.selection.is_empty() {
        (agreed.selection, agreed.has_news) = (Selection::default(), true);
    }
    // A run has to work on a full disk.
    let _ = agreed.save(&base.remote_id);
}

/// Notes in the base what copies have inherited from their folders, so that it never travels back.
pub(in crate::run) fn note_inherited(base: &mut Base, trees: &Sides<Entry>, wishes: &mut Wishes) {
    let agreed = &mut base.properties;
    for (side, Granted { path, properties, .. }) in std::mem::take(&mut wishes.inherited) {
        let Some(entry) = trees[side].at(&path) else { continue };
        let row = agreed.tables.base[side].get(&path).map_or(properties.clone(), |row| {
            let (mut known, mut values) = (row.known(), row.values().clone());
            values.extend(properties.values().clone());
            properties.values().keys().for_each(|property| known = known - property.class());
            Properties::new(known, values)
        });
        agreed.tables.base[side].set(&path, entry.is_folder(), &row, Stamp::NONE);
        agreed.has_news = true;
    }
}

/// The rows of `visit`, with what the run has noted since its plan about properties that it does not carry.
pub(super) fn with_notes(
    agreed: &AgreedProperties,
    carried: &Selection,
    path: &RelPath,
    visit: &Visit,
) -> Rows {
    let mut rows = visit.rows.clone();
    for side in Side::BOTH {
        let mut debts =
            agreed.tables.owed[side].get(path).map(|owed| owed.values().clone()).unwrap_or_default();
        match visit.touches[side] {
            Touch::Made => {
                let inherited = agreed.tables.base[side].get(path).filter(|row| row.known().is_empty());
                rows.base[side] = inherited.cloned().unwrap_or_default();
                continue;
            }
            // After a rename, the tables had nothing at this path yet.
            Touch::Replaced => {
                let had = rows.base[side].values().clone().into_iter();
                debts.extend(had.filter(|(property, _)| property.is_tied_to_content()));
            }
            _ => {}
        }
        debts.retain(|property, _| !carried.covers(property));
        if !debts.is_empty() {
            debts.extend(rows.owed[side].values().clone());
            rows.owed[side] = Properties::new(Classes::NONE, debts);
        }
    }
    rows
}

/// A new owner costs a file its set-id bits and capabilities until they are set again. If the run dies
/// in between, the next one has to know that nobody removed them.
pub(in crate::run) fn note_new_owners(base: &mut Base, changes: &Changes) {
    for (side, path) in changes.adjusted() {
        let Visit { rows, merged, .. } = &changes.visits[path];
        if rows.now[side]
            .differences(&merged.targets[side])
            .any(|property| property.class() == Classes::OWNERS)
        {
            owe(&mut base.properties, &Selection::default(), side, path, Touch::Replaced);
        }
    }
    if !changes.visits.is_empty() && base.upcoming_generation().is_some() && base.properties.is_stored() {
        let _ = base.properties.save(&base.remote_id);
    }
}

/// A new version or a new mode drops a file's set-id bits and capabilities, and a new mode moves the
/// mask of a list. `side` is then owed those.
fn owe(agreed: &mut AgreedProperties, carried: &Selection, side: Side, path: &RelPath, touch: Touch) {
    let (base, owed) = (&agreed.tables.base[side], &mut agreed.tables.owed[side]);
    let is_folder = base.stamp(path, true).is_some();
    let is_hit = |property: &Property| match property {
        Property::Acl => touch == Touch::Adjusted,
        other => other.is_tied_to_content() && !is_folder,
    };
    let mut hit = base.get(path).map(|had| had.values().clone()).unwrap_or_default();
    hit.retain(|property, _| is_hit(property) && !carried.covers(property));
    if !hit.is_empty() {
        hit.extend(owed.get(path).iter().flat_map(|owed| owed.values().clone()));
        owed.set(path, is_folder, &Properties::new(Classes::NONE, hit), Stamp::NONE);
        // The next run that carries them has to look at each debt, or it would outlast its reason.
        (agreed.terms, agreed.has_news) = (String::new(), true);
    }
}

/// Comes after the steps of a sync that carries nothing. What was moved has taken its properties along.
pub(in crate::run) fn follow_moves(
    ends: &mut Ends<'_>,
    base: &mut Base,
    ground: &Ground<'_>,
    outcome: &mut Outcome,
) {
    if !ends.carried.is_empty() || !base.properties.is_stored() || ground.touched().next().is_none() {
        return;
    }
    let (agreed, trees) = (&mut base.properties, Sides([ends.local.tree(), outcome.remote.tree()]));
    let failed: BTreeSet<_> = outcome.failures.iter().map(|failure| &failure.path).collect();
    for side in Side::BOTH {
        let followed = ground.renames.steps[side].iter().filter_map(|step| match step {
            Step::Move { from, path, .. } => Some((path, from)),
            _ => None,
        });
        let is_replaced =
            |(own, _, touch): &(Side, RelPath, Touch)| (*own, *touch) == (side, Touch::Replaced);
        let written: BTreeSet<_> = ground.touched().filter(is_replaced).map(|(_, path, _)| path).collect();
        for (to, from) in followed.chain(&ground.reuse[side].moves) {
            let Some(moved) = trees[side].at(to).filter(|_| !failed.contains(to) && !turn::stopping()) else {
                continue;
            };
            agreed.tables.all().for_each(|table| table.rename(once((from, to))));
            agreed.has_news = true;
            if written.contains(to) && !ground.reuse[side].moves.contains_key(to) {
                owe(agreed, &ends.carried, side, to, Touch::Replaced);
            }
            if base.tree.at(from).is_some_and(|old| old.mode() != moved.mode()) {
                owe(agreed, &ends.carried, side, to, Touch::Adjusted);
            }
        }
    }
    let deleted = ground.plan.actions.iter().filter(|action| matches!(action.effect, Effect::Delete { .. }));
    deleted
        .map(|action| action.path())
        .filter(|path| is_gone(&trees, path))
        .for_each(|path| agreed.forget(&path));
}

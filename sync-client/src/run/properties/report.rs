//! What there is to say of properties.

use super::{Changes, Touch};
use crate::event::line::{Line, Op};
use crate::event::ui::Ui;
use crate::peer::wishes::Wishes;
use crate::run::agreed_properties::AgreedProperties;
use crate::run::ends::Ends;
use state::properties::{Classes, Property};
use state::text::count;
use state::{Conflict, RelPath, Side};
use std::collections::BTreeMap;

/// A line names so many properties, a warning so many paths, and a run gives so many warnings.
const NAMED: usize = 5;
const MAX_WARNINGS: usize = 20;

fn listed(items: impl Iterator<Item = impl ToString>) -> String {
    let mut items = items.map(|item| item.to_string());
    let named = items.by_ref().take(NAMED).collect::<Vec<_>>().join(", ");
    match items.count() {
        0 => named,
        more => format!("{named} and {more} more"),
    }
}

/// Says what the peer lacks of what the user has asked for.
pub(in crate::run) fn unable(ui: &Ui, missing: Classes) {
    let all =
        [(Classes::ATTRIBUTES, "extended attributes"), (Classes::ACLS, "ACLs"), (Classes::OWNERS, "owners")];
    let names: Vec<_> =
        all.iter().filter(|(classes, _)| !(missing & *classes).is_empty()).map(|(_, name)| *name).collect();
    if !names.is_empty() {
        ui.notice(&format!(
            "warning: the other side cannot carry {}, so they are left as they are, and the content is synced. Upgrade it",
            names.join(" or ")
        ));
    }
}

/// Names the properties that a conflict is about, if it is about any.
pub(in crate::run) fn conflict(changes: &Changes, conflict: &Conflict) -> Option<String> {
    let disputed = Some(&changes.visits.get(&conflict.path)?.merged.conflicts)
        .filter(|disputed| !disputed.is_empty())?;
    let [local, remote] = conflict.versions.0.each_ref().map(|version| version.as_ref()?.mode());
    let modes = (local != remote).then(|| "permissions".to_owned());
    Some(format!("the two sides differ in {}", listed(disputed.iter().map(Property::to_string).chain(modes))))
}

/// Lists the changes that come without a new version; with `wishes`, as far as they were made.
pub(in crate::run) fn adjustments(ui: &Ui, changes: &Changes, wishes: Option<&Wishes>) {
    for (side, path) in changes.adjusted() {
        let visit = &changes.visits[path];
        let after = match wishes
            .map(|wishes| wishes.get(side, path).filter(|errand| errand.has_succeeded == Some(true)))
        {
            Some(None) => continue,
            errand => errand.flatten().and_then(|errand| errand.granted.as_ref()),
        };
        let after = after.map_or(&visit.merged.targets[side], |granted| &granted.properties);
        let message = listed(visit.rows.now[side].differences(after));
        if !message.is_empty() {
            let kind = visit.is_folder.then_some("folder");
            ui.line(Line { kind, ..Line::about(Op::Adjust(side), path, message) });
        }
    }
}

/// Tells what a sync has done.
pub(in crate::run) fn outcome(
    ends: &Ends<'_>,
    agreed: &mut AgreedProperties,
    changes: &Changes,
    wishes: &Wishes,
) {
    adjustments(ends.ui, changes, Some(wishes));
    lost_privileges(ends.ui, changes, wishes);
    if name_refusals(ends.ui, changes, wishes, ends.job.scope.verify) || ends.carried.is_empty() {
        return;
    }
    for side in Side::BOTH.into_iter().filter(|&side| ends.job.direction.changes(side)) {
        if agreed.tables.owed[side].any(|property| ends.carried.covers(property)) {
            ends.ui.remark(&format!(
                "the {side} side still lacks some properties that it could not store; --verify names them"
            ));
        }
    }
}

/// Names the files that an edit on a side without their privileges has cost those.
fn lost_privileges(ui: &Ui, changes: &Changes, wishes: &Wishes) {
    for side in Side::BOTH {
        let mut lost = BTreeMap::<&Property, Vec<&RelPath>>::new();
        for (path, visit) in changes.visits.iter().filter(|(path, visit)| {
            visit.touches[side] == Touch::Replaced
                && wishes.get(side, path).is_some_and(|errand| errand.has_succeeded == Some(true))
        }) {
            let is_lost = |property: &&Property| {
                property.is_tied_to_content()
                    && visit.merged.targets[side].get(property).is_none()
                    && visit.rows.goes_without(side.other(), property)
            };
            visit.rows.now[side]
                .values()
                .keys()
                .filter(is_lost)
                .for_each(|property| lost.entry(property).or_default().push(path));
        }
        for (property, paths) in lost {
            ui.alert(&format!(
                "warning: the new content of {} comes without the {property}, which the {} side did not have",
                listed(paths.iter()),
                side.other()
            ));
        }
    }
}

/// Names what could not be stored, unless an earlier run has.
pub(crate) fn refusals(ui: &Ui, changes: &Changes, wishes: &Wishes) {
    name_refusals(ui, changes, wishes, false);
}

/// With `again`, also what an earlier run has named. True if there was anything.
fn name_refusals(ui: &Ui, changes: &Changes, wishes: &Wishes, again: bool) -> bool {
    let mut refused = BTreeMap::<(Side, &Property, &str), Vec<&RelPath>>::new();
    for (side, (path, visit)) in
        Side::BOTH.into_iter().flat_map(|side| changes.visits.iter().map(move |visit| (side, visit)))
    {
        let errand = wishes.get(side, path).filter(|errand| errand.has_succeeded == Some(true));
        for (property, reason) in
            errand.iter().flat_map(|errand| &errand.granted).flat_map(|granted| &granted.refused)
        {
            if again || visit.touches[side] == Touch::Made || !visit.rows.owes(side, property) {
                refused.entry((side, property, reason)).or_default().push(path);
            }
        }
    }
    for ((side, property, reason), paths) in refused.iter().take(MAX_WARNINGS) {
        ui.alert(&format!(
            "warning: cannot set the {property} of {} on the {side} side: {reason}",
            listed(paths.iter())
        ));
    }
    if let Some(more) = refused.len().checked_sub(MAX_WARNINGS).filter(|more| *more > 0) {
        ui.alert(&format!("warning: {} could not be set either", count(more as u64, "other attribute")));
    }
    !refused.is_empty()
}

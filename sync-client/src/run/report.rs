//! Turning a plan into lines: the same lines for a dry run and for what a real run has done.

use super::apply::forbidden;
use super::decide::Decision;
use super::ends::Ends;
use super::merge::Merged;
use crate::event::line::{Line, Op};
use crate::event::ui::Ui;
use crate::peer::exchange::Failure;
use state::renames::{Dispute, Renames, Shifted};
use state::{Action, Effect, Entry, RelPath, Reuse, Side, Sides, Step, Totals, Trouble};
use std::collections::BTreeMap;

/// The lines of one side.
struct Lister<'a> {
    ui: &'a Ui,
    side: Side,
    reuse: &'a Reuse,
    /// The side after the run. What is not in it was not done, and gets no line.
    after: Option<&'a Entry>,
}

/// An entry without what is below it.
fn alone(entry: &Entry) -> Totals {
    if entry.is_folder() { Totals::default() } else { entry.totals() }
}

fn arrival(side: Side) -> Op {
    if side == Side::Local { Op::Import } else { Op::Export }
}

impl Lister<'_> {
    fn holds(&self, path: &RelPath, entry: &Entry) -> bool {
        self.after.is_none_or(|after| {
            after
                .at(path)
                .is_some_and(|now| now.same_content(entry) || (now.is_folder() && entry.is_folder()))
        })
    }

    fn action(&self, action: &Action) {
        let path = action.path();
        match &action.effect {
            Effect::Write { old, new } => {
                old.iter()
                    .filter(|old| old.is_folder() && !self.reuse.sources.contains(&path))
                    .flat_map(|old| old.children())
                    .for_each(|child| self.delete(&path.join(&child.name), child));
                self.write(&path, new);
            }
            Effect::Delete { old } => self.delete(&path, old),
            Effect::Adjust { old, new } => {
                let time = |entry: &Entry| entry.file().map(|file| file.time);
                let is_done = |after: &Entry| {
                    after.at(&path).is_some_and(|now| now.mode() == new.mode() && time(now) == time(new))
                };
                if !action.is_silent() && self.after.is_none_or(is_done) {
                    let mode = old
                        .mode()
                        .and(new.mode())
                        .filter(|_| old.mode() != new.mode())
                        .map(|mode| format!("mode {mode:03o}"));
                    let time = time(new)
                        .filter(|_| time(old) != time(new))
                        .map(|time| settings::format_time(time, "time %F %T"));
                    let message = mode.into_iter().chain(time).collect::<Vec<_>>().join(", ");
                    self.ui.line(Line {
                        message,
                        ..Line::of(Op::Adjust(self.side), &path, new, Totals::default())
                    });
                }
            }
        }
    }

    /// Lists `entry`, or folds it into one line, with one more for each place that parts came from.
    fn write(&self, top: &RelPath, entry: &Entry) {
        let op = arrival(self.side);
        let (mut sent, mut gathered, mut pending) =
            (Totals::default(), BTreeMap::<RelPath, Totals>::new(), vec![(top.clone(), entry)]);
        while let Some((path, part)) = pending.pop() {
            if !self.holds(&path, part) {
                continue;
            }
            if let Some(from) = self.reuse.moves.get(&path) {
                // A renamed folder with an edit in it moves piece by piece, but is still one line.
                let inner = path.below(top).filter(|inner| !inner.is_empty() && !self.ui.lists_every_path);
                match inner.and_then(|inner| {
                    RelPath::parse(from.bytes().strip_suffix(inner)?.strip_suffix(b"/")?).ok()
                }) {
                    Some(folder) => *gathered.entry(folder).or_default() += part.totals(),
                    None => self.ui.line(Line {
                        from: Some(from.clone()),
                        ..Line::of(Op::Move(self.side), &path, part, part.totals())
                    }),
                }
                continue;
            }
            if self.ui.lists_every_path {
                self.ui.line(Line::of(op, &path, part, alone(part)));
            }
            sent += alone(part);
            pending.extend(part.children().iter().rev().map(|child| (path.join(&child.name), child)));
        }
        let is_all_moved = self.reuse.moves.contains_key(top) || (sent.files == 0 && !gathered.is_empty());
        gathered.into_iter().for_each(|(from, totals)| {
            self.ui.line(Line { from: Some(from), ..Line::of(Op::Move(self.side), top, entry, totals) })
        });
        if !self.ui.lists_every_path && self.holds(top, entry) && !is_all_moved {
            self.ui.line(Line::of(op, top, entry, sent));
        }
    }

    fn delete(&self, top: &RelPath, entry: &Entry) {
        let is_gone = |path: &RelPath| self.after.is_none_or(|after| after.at(path).is_none());
        let (mut gone, mut moved, mut pending) = (Totals::default(), false, vec![(top.clone(), entry)]);
        while let Some((path, part)) = pending.pop() {
            if self.reuse.sources.contains(&path) {
                moved = true;
                continue;
            }
            if is_gone(&path) {
                gone += alone(part);
                if self.ui.lists_every_path {
                    self.ui.line(Line::of(Op::Delete(self.side), &path, part, alone(part)));
                }
            }
            pending.extend(part.children().iter().rev().map(|child| (path.join(&child.name), child)));
        }
        if !self.ui.lists_every_path && (gone.files > 0 || (is_gone(top) && !moved)) {
            self.ui.line(Line::of(Op::Delete(self.side), top, entry, gone));
        }
    }
}

/// Lists what a real run would do, and what it would leave.
pub(super) fn preview(ends: &Ends<'_>, decision: &Decision) {
    changes(ends.ui, decision, None);
    leftovers(ends.ui, decision, &forbidden(ends, decision));
}

/// Lists a plan; with `after`, only as much of it as the trees show to be done.
pub(super) fn changes(ui: &Ui, decision: &Decision, after: Option<&Sides<Entry>>) {
    let (plan, mut folders) = (&decision.plan, FollowedFolders::new(ui, &decision.renames));
    if after.is_none() {
        super::properties::report::adjustments(ui, &decision.properties, None);
    }
    followed(ui, decision, after, &mut folders);
    for Merged { path, entry, .. } in &decision.merging.merges {
        if after.is_none_or(|after| after[Side::Local].at(path).is_some_and(|now| now.same_content(entry))) {
            ui.line(Line::of(Op::Merged, path, entry, entry.totals()));
        }
    }
    for aside in
        plan.asides.iter().filter(|aside| after.is_none_or(|after| after[aside.side].at(&aside.to).is_some()))
    {
        ui.line(Line {
            from: Some(aside.from.clone()),
            ..Line::about(Op::Move(aside.side), &aside.to, "to keep both versions")
        });
    }
    for action in &plan.actions {
        let side = action.side();
        let lister = Lister { ui, side, reuse: decision.reuse(side), after: after.map(|after| &after[side]) };
        if !folders.absorbs(&lister, action) {
            lister.action(action);
        }
    }
    folders.list(ui);
    ui.end_of_changes();
}

/// Lists the steps that follow renames.
fn followed(ui: &Ui, decision: &Decision, after: Option<&Sides<Entry>>, folders: &mut FollowedFolders) {
    for side in Side::BOTH {
        let is_done = |step: &&Step| after.is_none_or(|after| after[side].at(step.path()).is_some());
        for step in decision.renames.steps[side].iter().filter(is_done) {
            match step {
                Step::Move { from, path, entry, .. } if !folders.add(side, from, path, entry.totals()) => {
                    ui.line(Line {
                        from: Some(from.clone()),
                        ..Line::of(Op::Move(side), path, entry, entry.totals())
                    });
                }
                Step::Write { path, entry, .. } if ui.lists_every_path => {
                    ui.line(Line::of(arrival(side), path, entry, Totals::default()));
                }
                _ => {}
            }
        }
    }
    for Dispute { path, names: Sides([local, remote]), keeps_both, .. } in &decision.renames.disputes {
        if *keeps_both {
            ui.notice(&format!("{path} was renamed to both {local} and {remote}, so each side gets both"));
        }
    }
}

/// A renamed folder that is followed moves piece by piece, but gets one line. By side and new path,
/// each with its old path and what has moved.
struct FollowedFolders(BTreeMap<(Side, RelPath), (RelPath, Totals)>);

impl FollowedFolders {
    fn new(ui: &Ui, renames: &Renames) -> Self {
        let folders =
            renames.shifts.iter().filter(|shift| shift.what == Shifted::Folder && !ui.lists_every_path);
        Self(
            folders
                .map(|shift| ((shift.side, shift.to.clone()), (shift.from.clone(), Totals::default())))
                .collect(),
        )
    }

    /// Counts a move, if it is only that of a folder around it.
    fn add(&mut self, side: Side, from: &RelPath, to: &RelPath, totals: Totals) -> bool {
        let places = to.parent().lineage().map(|folder| (side, folder));
        let explains = |place: &(Side, RelPath)| {
            self.0.get(place).is_some_and(|(source, _)| from.below(source) == to.below(&place.1))
        };
        let outermost = places.filter(explains).last();
        outermost.and_then(|place| self.0.get_mut(&place)).map(|(_, sum)| *sum += totals).is_some()
    }

    fn absorbs(&mut self, lister: &Lister<'_>, action: &Action) -> bool {
        if self.0.is_empty() {
            return false;
        }
        let (path, entry) = (action.path(), action.entry());
        let from = lister.reuse.moves.get(&path).filter(|_| lister.holds(&path, entry));
        from.is_some_and(|from| self.add(lister.side, from, &path, entry.totals()))
    }

    fn list(self, ui: &Ui) {
        for ((side, to), (from, totals)) in self.0.into_iter().filter(|(_, (_, totals))| totals.files > 0) {
            ui.line(Line {
                from: Some(from),
                ..Line::of(Op::Move(side), &to, &state::Node::empty(), totals)
            });
        }
    }
}

pub(super) fn conflicts(ui: &Ui, decision: &Decision) {
    decision.plan.conflicts.iter().for_each(|conflict| ui.line(decision.line(conflict)));
}

/// Lists what the run leaves as it is.
pub(super) fn leftovers(ui: &Ui, decision: &Decision, failures: &[Failure]) {
    conflicts(ui, decision);
    for (side, path, trouble) in &decision.plan.troubles {
        let (op, message) = match trouble {
            Trouble::Unreadable(reason) => {
                (Op::Error, format!("cannot read it, so it is left alone: {reason}"))
            }
            Trouble::Corrupt => {
                (Op::Corrupt, format!("the {side} content changed, though its size and times did not"))
            }
            Trouble::GoodCopy(corrupt) => (
                Op::Skip,
                format!(
                    "kept on the {side} side as the good copy of {corrupt}, which is corrupt; copy it over that file"
                ),
            ),
            Trouble::TooLarge => (Op::Skip, format!("larger than --max-size on the {side} side")),
            Trouble::Remains => (
                Op::Remains,
                format!(
                    "deleted on the other side, but the {side} folder holds files that are ignored or skipped"
                ),
            ),
            Trouble::Incomplete => (
                Op::Skip,
                "it syncs only as a whole, and a part is unreadable or left out, so none of it is changed"
                    .into(),
            ),
            Trouble::Held => (Op::Held, format!("changed on the {side} side")),
        };
        ui.line(Line { side: Some(*side), ..Line::about(op, path, message) });
    }
    self::failures(ui, failures);
}

pub(crate) fn failures(ui: &Ui, failures: &[Failure]) {
    let mut folder = None::<&Failure>;
    for failure in failures {
        // What is inside a folder that could not be made has nothing to add.
        if !folder.is_some_and(|folder| folder.side == failure.side && failure.path.is_within(&folder.path)) {
            ui.line(Line {
                side: Some(failure.side),
                ..Line::about(Op::Error, &failure.path, &*failure.problem.text)
            });
            folder = Some(failure).filter(|failure| !failure.path.is_root());
        }
    }
}

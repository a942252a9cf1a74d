//! Finding out, before files travel, how much of them the receiver has under any name.
//!
//! All of it is a guess. The receiver checks each result against the sender's fingerprint, and the
//! next round sends the whole of whatever came out wrong.

mod models;
mod overlaps;
mod twins;

use super::decide::Decision;
use super::ends::Ends;
use crate::peer::exchange::{Outcome, Patch, Patches};
use models::Touched;
use replica::{Basis, Chunk, Cut, Overlap, View};
use state::{Entry, Problem, RelPath, Side, Sides, Step};
use std::cmp::Reverse;
use std::collections::{BTreeSet, HashMap, HashSet};
use twins::Twins;

/// A smaller file costs less to send than to look for.
const WORTH_A_LOOK: u64 = 1024;
/// From this size on, comparing with the old version in two steps saves more than the round trip costs.
const WORTH_TWO_STEPS: u64 = 8 << 20;
/// The most files for each side that are compared with a model in one run. The largest are picked.
const MAX_PATCHES: usize = 16 * 1024;

/// A file that is about to be sent.
struct Wanted {
    path: RelPath,
    size: u64,
}

/// What one run need not send.
#[derive(Default)]
pub(super) struct Shortcuts {
    pub patches: Patches,
    pub twins: Sides<Twins>,
    /// The models that a side keeps open, because steps take their names.
    held: Sides<Vec<RelPath>>,
    /// New files whose models are too many for that, and their folders. These come before all else.
    early: Sides<BTreeSet<RelPath>>,
}

impl Shortcuts {
    /// Looks for them on both sides, which are as the steps of `decision` will find them.
    pub(super) async fn find(
        ends: &mut Ends<'_>,
        decision: &Decision,
        outcome: &mut Outcome,
    ) -> Result<Self, Problem> {
        let (mut found, abilities) = (Self::default(), ends.remote.abilities());
        if decision.whole_files || !abilities.patches {
            return Ok(found);
        }
        let trees = &Sides([ends.local.tree(), outcome.remote.tree()]);
        for side in Side::BOTH.into_iter().filter(|&side| side == Side::Local || abilities.writes) {
            let wanted = || wanted(decision, side);
            found.twins[side] = Twins::find(ends, trees, side.other(), wanted).await?;
            found.add_patches(ends, decision, trees, side).await?;
        }
        Ok(found)
    }

    async fn add_patches(
        &mut self,
        ends: &mut Ends<'_>,
        decision: &Decision,
        trees: &Sides<Entry>,
        side: Side,
    ) -> Result<(), Problem> {
        let (tree, source) = (&trees[side], &trees[side.other()]);
        let fingerprint = |file: &Wanted| source.at(&file.path)?.file()?.fingerprint.get().copied();
        let takes_a_folder = |file: &Wanted| tree.at(&file.path).is_some_and(|old| old.is_folder());
        let mut seen = HashSet::new();
        let mut files: Vec<_> = wanted(decision, side)
            .filter(|file| file.size >= Basis::WORTHWHILE || takes_a_folder(file))
            .filter(|file| {
                fingerprint(file).is_none_or(|known| !self.twins[side].has(&known) || seen.insert(known))
            })
            .collect();
        if files.is_empty() {
            return Ok(());
        }
        files.sort_by_key(|file| Reverse(file.size));
        files.truncate(MAX_PATCHES);

        // No move or copy can go to a name before the folder there has left, and by then its source may be gone.
        let mut equals: HashMap<_, _> = files
            .iter()
            .filter(|file| takes_a_folder(file))
            .filter_map(fingerprint)
            .map(|known| (known, None))
            .collect();
        if !equals.is_empty() {
            for (path, entry) in state::walk(RelPath::default(), tree) {
                let known = entry.file().filter(|file| !file.corrupt).and_then(|file| file.fingerprint.get());
                if let Some(equal) = known.and_then(|known| equals.get_mut(known)) {
                    *equal = Some(path);
                }
            }
        }
        let touched = Touched::by(&decision.plan, side);
        files.retain(|file| {
            let Some(model) = fingerprint(file).and_then(|known| equals.get(&known)?.clone()) else {
                return file.size >= Basis::WORTHWHILE;
            };
            if self.secure(side, tree, &touched, &file.path, &model) {
                let overlaps = vec![Overlap::new(0, 0, file.size)];
                self.patches[side].insert(file.path.clone(), Patch { model, overlaps });
            }
            false
        });

        let models = models::find(ends, trees, side, &touched, &files).await?;
        let mut pairs: Vec<_> = files.into_iter().zip(models).collect();
        // A file under a new name can do without a held model, so the others have the first pick.
        pairs.sort_by_key(|(file, _)| is_free(tree, &file.path));
        let pairs = pairs.into_iter().filter_map(|(file, model)| {
            let model = model.filter(|model| self.secure(side, tree, &touched, &file.path, &model.path));
            let size = tree.at(&file.path).and_then(|old| old.file()).map_or(0, |old| old.size);
            let old = (size >= WORTH_TWO_STEPS).then(|| Wanted { path: file.path.clone(), size });
            model.or(old).map(|model| (file, model))
        });
        let pairs: Vec<_> = pairs.collect();
        overlaps::find(ends, side, &pairs, &mut self.patches[side]).await
    }

    /// Sees to it that `model` can still be read when `path` is written. False if it cannot.
    fn secure(
        &mut self,
        side: Side,
        tree: &Entry,
        touched: &Touched,
        path: &RelPath,
        model: &RelPath,
    ) -> bool {
        let held = &mut self.held[side];
        if !touched.has(model) || held.contains(model) {
            return true;
        }
        if held.len() < View::MAX_HELD {
            held.push(model.clone());
        } else if is_free(tree, path) {
            self.early[side].extend(path.lineage().filter(|above| tree.at(above).is_none()));
        } else {
            return false;
        }
        true
    }

    /// Has both sides open the models that have to be held, or let go of them.
    pub(super) async fn hold(&self, ends: &mut Ends<'_>, holds: bool) -> Result<(), Problem> {
        let paths = |side: Side| if holds { &self.held[side][..] } else { &[] };
        ends.local.hold(paths(Side::Local));
        if self.held[Side::Remote].is_empty() { Ok(()) } else { ends.remote.hold(paths(Side::Remote)).await }
    }

    /// The `steps` of `side`, with those in front that must not wait.
    pub(super) fn in_order<'a>(
        &'a self,
        decision: &'a Decision,
        side: Side,
        steps: impl Iterator<Item = Step> + 'a,
    ) -> impl Iterator<Item = Step> + 'a {
        let early = &self.early[side];
        let again = (!early.is_empty()).then(|| decision.reuse(side).steps(&decision.plan, side));
        let front = again.into_iter().flatten().filter(|step| early.contains(step.path()));
        front.chain(steps.filter(|step| !early.contains(step.path())))
    }
}

/// The files that `side` is to be sent, in that order.
fn wanted(decision: &Decision, side: Side) -> impl Iterator<Item = Wanted> {
    decision.reuse(side).steps(&decision.plan, side).filter_map(|step| {
        let (file, _) = step.transfer().filter(|(file, _)| file.size >= WORTH_A_LOOK)?;
        Some(Wanted { path: step.path().clone(), size: file.size })
    })
}

/// Whether a file can be made at `path` without anything making way.
fn is_free(tree: &Entry, path: &RelPath) -> bool {
    tree.at(path).is_none() && path.lineage().all(|above| tree.at(&above).is_none_or(|old| old.is_folder()))
}

/// The chunks for each of `cuts`, from both sides at once, in one round trip.
async fn cut(ends: &mut Ends<'_>, cuts: &Sides<Vec<Cut>>) -> Result<Sides<Vec<Vec<Chunk>>>, Problem> {
    let (progress, mut reader) = (&ends.ui.progress, ends.local.reader());
    let bytes = |cut: &Cut| cut.parts.iter().map(|(start, end)| end - start).sum::<u64>();
    let all = || cuts.0.iter().flatten();
    if all().next().is_some() {
        progress.begin("comparing", all().count() as u64, all().map(bytes).fold(0, u64::saturating_add));
    }
    let local = async {
        let mut found = Vec::new();
        for cut in &cuts[Side::Local] {
            found.push(cut.chunks(&reader.outline(cut).await));
            progress.advance(1, bytes(cut));
        }
        Ok(found)
    };
    let mut remote = Vec::new();
    let mut hear = |cut: &Cut, outline| {
        remote.push(cut.chunks(&outline));
        progress.advance(1, bytes(cut));
    };
    let ((), local) = turn::both(ends.remote.outlines(&cuts[Side::Remote], &mut hear), local).await?;
    remote.resize(cuts[Side::Remote].len(), Vec::new());
    Ok(Sides([local, remote]))
}

/// A few windows of a file, by which it can be recognized. The first and the last stay in place
/// through most edits, and the others through those that keep its size about the same.
fn sample(file: &Wanted) -> Cut {
    const WINDOW: u64 = 64 * 1024;
    const WINDOWS: u64 = 5;
    let parts = match file.size.checked_sub(WINDOWS * WINDOW) {
        None => vec![(0, file.size)],
        Some(rest) => {
            let starts = (0..WINDOWS).map(|number| number * (WINDOW + rest / (WINDOWS - 1)));
            starts.map(|start| (start, start + WINDOW)).collect()
        }
    };
    Cut::new(file.path.clone(), SAMPLE_SCALE, parts)
}

/// A window has about six such chunks, of which the first two may be out of step.
const SAMPLE_SCALE: u32 = 13;

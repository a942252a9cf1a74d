//! Putting merged texts on both sides.
//!
//! The local side gets one first, and sends it on. From that moment the local file holds the remote
//! version's edits, so that version is their base. A note tells the next run so, should this one die.

use super::bases::Bases;
use super::fingerprint_of;
use super::texts::fingerprint;
use crate::peer::exchange::{Failure, Outcome, Steps, Stretch};
use crate::run::base::Base;
use crate::run::ends::Ends;
use crate::run::untouched::with_mode;
use replica::Piece;
use state::ledger::{escape, unescape};
use state::{Draft, Entry, Origin, Problem, RelPath, Side, Sides, Step};
use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;

/// How the notes of intent start.
const MERGE: &str = "merge ";

/// A text that is to take the place of both versions.
#[derive(Clone)]
pub(crate) struct Merged {
    pub path: RelPath,
    pub entry: Entry,
    pub(super) text: Rc<[u8]>,
    /// The remote version, and its text.
    pub(super) remote: (Entry, Rc<[u8]>),
}

impl Merged {
    fn step(&self) -> Step {
        let (path, entry) = (self.path.clone(), self.entry.clone());
        Step::Write { origin: Origin::Peer(path.clone().into()), path, entry, replace: true }
    }

    fn note(&self) -> Option<(String, String)> {
        let key = format!("{MERGE}{} {}", fingerprint_of(&self.entry)?, escape(self.path.bytes()));
        Some((key, fingerprint_of(&self.remote.0)?.to_string()))
    }
}

/// Writes `merges` as part of run `number`. Each step holds only for the version that was merged.
pub(in crate::run) async fn write(
    ends: &mut Ends<'_>,
    base: &mut Base,
    merges: &[Merged],
    outcome: &mut Outcome,
    number: u64,
) -> Result<(), Problem> {
    if merges.is_empty() || turn::stopping() {
        return Ok(());
    }
    if base.is_trusted() {
        base.add_intent(merges.iter().filter_map(Merged::note).collect(), number);
    }
    if let Ok(mut shelf) = Bases::of(base).create(ends.local.algorithm()) {
        merges
            .iter()
            .flat_map(|merged| [&merged.remote.1, &merged.text])
            .for_each(|text| _ = shelf.add(text));
    }
    let id = base.run_id(number);
    ends.local.begin_changes(&id)?;
    for merged in merges.iter().take_while(|_| !turn::stopping()) {
        let mut pieces =
            [Piece::Data(merged.text.to_vec().into()), Piece::End(ends.local.algorithm().of(&merged.text))]
                .into_iter();
        ends.local.wish(outcome.wishes.of(Side::Local, &merged.step()));
        ends.local.apply(merged.step(), async || pieces.next().ok_or_else(Problem::changed)).await?;
    }
    ends.local.commit().await;
    let by_path: BTreeMap<_, _> = merges.iter().map(|merged| (&merged.path, merged)).collect();
    let (mut agreed, mut exports) = (Draft::new(base.tree.clone()), Vec::new());
    ends.local.granted().into_iter().for_each(|granted| outcome.wishes.hear(Side::Local, granted));
    for (step, result) in ends.local.outcomes() {
        outcome.wishes.conclude(Side::Local, &step, result.is_ok());
        match (result, by_path.get(step.path())) {
            (Ok(()), Some(merged)) => {
                outcome.has_unrecorded = true;
                agreed.set(&merged.path, Some(merged.remote.0.clone()));
                let mode = merged.remote.0.mode().filter(|_| ends.job.no_perms);
                exports.push(Merged { entry: with_mode(&merged.entry, mode), ..(*merged).clone() }.step());
            }
            (Ok(()), None) => {}
            (Err(problem), _) => outcome.failures.push(Failure::of(Side::Local, &step, problem)),
        }
    }
    base.advance(agreed.tree());
    let mut steps = Sides([Steps::none(), Steps::new(exports.into_iter())]);
    ends.exchange(&mut steps, outcome, Stretch::unbroken(&id)).await.map(drop)
}

/// Moves the base on for the merges that a run which died has brought to only one side.
pub(super) async fn catch_up(
    ends: &mut Ends<'_>,
    base: &mut Base,
    trees: &Sides<Entry>,
) -> Result<(), Problem> {
    let parse = |(key, absorbed): (String, String)| {
        let (result, path) = key.strip_prefix(MERGE)?.split_once(' ')?;
        Some((RelPath::parse(&unescape(path)?).ok()?, result.to_string(), absorbed))
    };
    let notes: Vec<_> = base.intent().filter(|_| base.is_trusted()).filter_map(parse).collect();
    let paths = || notes.iter().map(|(path, ..)| path.clone()).collect();
    fingerprint(ends, trees, Sides([paths(), paths()])).await?;
    let mut agreed = Draft::new(base.tree.clone());
    for (path, result, absorbed) in &notes {
        let holds = |side: Side, noted: &String| {
            trees[side].at(path).and_then(fingerprint_of).is_some_and(|found| found.to_string() == *noted)
        };
        // The roots may have changed places since.
        if let Some(side) =
            Side::BOTH.into_iter().find(|&side| holds(side, absorbed) && holds(side.other(), result))
        {
            agreed.set(path, trees[side].at(path).cloned());
        }
    }
    base.advance(agreed.tree());
    Ok(())
}

/// For an undo that gives each side its own version back. Against the merged text, each would look
/// like the removal of the other's edits, and the next merge would drop both.
pub(crate) fn forget_bases(ends: &mut Ends<'_>, base: &mut Base, paths: &BTreeSet<&RelPath>) {
    ends.meeting.iter_mut().for_each(|meeting| meeting.part(paths.iter().copied()));
    let (bases, mut agreed) = (Bases::of(base), Draft::new(base.tree.clone()));
    for path in paths {
        agreed.get(path).and_then(fingerprint_of).into_iter().for_each(|merged| bases.drop_text(merged));
        agreed.set(path, None);
    }
    base.advance(agreed.tree());
}

//! Following renames in a run: what [`Renames`] has to be told, and what one run leaves for the next.
//!
//! The base can follow a rename only after the side has. A run that dies in between has noted its
//! shifts, and the next one makes those that the trees show to be due.

use super::base::Base;
use super::ends::Ends;
use super::intent::{Intended, skips};
use super::lineage;
use super::rule_files::Exclusions;
use super::survey::Survey;
use replica::Scope;
use state::ledger::{Notes, escape, unescape};
use state::renames::{Dispute, Renames, Shift, Shifted, Surroundings, shifted};
use state::{Entry, Node, RelPath, Side, Sides};
use std::cell::OnceCell;
use std::collections::BTreeSet;

/// How the notes of intent start.
const SHIFT: &str = "shift ";
/// The reminders of the renamed folders that a run began to follow, and of the disputes.
const BEGUN: &str = "following:";
const DISPUTED: &str = "disputed:";

const KINDS: [(Shifted, &str); 3] =
    [(Shifted::Entry, "entry"), (Shifted::Deletion, "deletion"), (Shifted::Folder, "folder")];

fn path(text: &str) -> Option<RelPath> {
    RelPath::parse(&unescape(text)?).ok().filter(|path| !path.is_root())
}

/// A note's value: the remote replica at the time, since the roots of a pair can change places, and `words`.
fn encode<const N: usize>(base: &Base, words: [&str; N]) -> String {
    serde_json::json!([base.remote_id, words.as_slice()]).to_string()
}

/// The words, and whether the roots have changed places since.
fn decode<const N: usize>(base: &Base, value: &str) -> Option<([String; N], bool)> {
    let (remote, words): (String, Vec<String>) = serde_json::from_str(value).ok()?;
    Some((words.try_into().ok()?, remote != base.remote_id))
}

fn encode_shift(base: &Base, Shift { side, from, to, what, .. }: &Shift) -> String {
    let kind = KINDS.iter().find(|(kind, _)| kind == what).map_or("", |(_, word)| word);
    encode(base, [&side.to_string(), kind, &escape(from.bytes()), &escape(to.bytes())])
}

fn decode_shift(base: &Base, value: &str) -> Option<Shift> {
    let ([side, kind, from, to], is_swapped) = decode(base, value)?;
    let side = if (side == Side::Local.to_string()) != is_swapped { Side::Local } else { Side::Remote };
    Some(Shift::new(side, path(&from)?, path(&to)?, KINDS.iter().find(|(_, word)| *word == kind)?.0))
}

/// The disputes of earlier runs, less those that are over because a name has travelled.
fn disputed(base: &Base) -> Vec<Dispute> {
    let parse = |(old, value): (&String, &String)| {
        let (old, ([local, remote], is_swapped)) = (path(old)?, decode(base, value)?);
        let (local, remote, entry) =
            (path(&local)?, path(&remote)?, base.reminders.tree()?.at(&old)?.clone());
        let names = Sides(if is_swapped { [remote, local] } else { [local, remote] });
        let stands = base.is_trusted() && names.0.iter().all(|name| base.tree.at(name).is_none());
        stands.then(|| Dispute::new(old, entry, names))
    };
    let mut disputes: Vec<_> = base.reminders.about(DISPUTED).iter().filter_map(parse).collect();
    disputes.sort_by(|one, other| one.path.cmp(&other.path));
    disputes
}

/// `scope` with all three names of each dispute of which it has one, if that makes it wider.
pub(super) fn widened(base: &Base, scope: &Scope) -> Option<Scope> {
    let mut wider = scope.clone();
    for Dispute { path, names: Sides([local, remote]), .. } in disputed(base) {
        let names = [path, local, remote];
        if !scope.only.is_empty() && names.iter().any(|name| scope.covers(name)) {
            let is_in = |name: &RelPath| scope.only.iter().any(|only| name.is_within(only));
            wider.only.extend(names.into_iter().filter(|name| !is_in(name)));
        }
    }
    (wider.only.len() > scope.only.len() && wider.compile().is_ok()).then_some(wider)
}

/// Makes those of `shifts` that `trees` show to be due.
pub(super) fn advance(base: &mut Base, trees: &Sides<Entry>, shifts: &[Shift]) {
    if !shifts.is_empty() {
        base.advance(shifted(&base.tree, trees, shifts, &disputed(base)));
    }
}

/// The same for the shifts of a run that died.
pub(super) fn catch_up(base: &mut Base, trees: &Sides<Entry>) {
    let notes = base.intent().filter(|(key, _)| key.starts_with(SHIFT) && base.is_trusted());
    let shifts: Vec<_> = notes.filter_map(|(_, value)| decode_shift(base, &value)).collect();
    advance(base, trees, &shifts);
}

/// Notes what run `number` is about to do, and the disputes that it has found.
pub(super) fn note(base: &mut Base, survey: &Survey, renames: &Renames, number: u64) {
    // The keys have the shape of all notes of intent, and keep the order.
    let key = |index: usize, to: &RelPath| format!("{SHIFT}{index:08} {}", escape(to.bytes()));
    let shifts = renames.shifts.iter().enumerate();
    base.add_intent(
        shifts.map(|(index, shift)| (key(index, &shift.to), encode_shift(base, shift))).collect(),
        number,
    );

    // A run that sees part of the tree cannot tell what is over.
    let is_partial = !survey.scope.only.is_empty();
    let mut begun = if is_partial { base.reminders.about(BEGUN) } else { Notes::new() };
    let folders = renames.shifts.iter().filter(|shift| shift.what == Shifted::Folder);
    begun.extend(folders.map(|shift| (escape(shift.to.bytes()), encode_shift(base, shift))));
    base.reminders.set(BEGUN, begun);

    let mut disputes = disputed(base);
    disputes.retain(|dispute| {
        is_partial || dispute.names.0.iter().any(|name| !skips(name, &survey.trees).is_empty())
    });
    disputes.extend_from_slice(&renames.disputes);
    let note = |Dispute { path, names: Sides([local, remote]), .. }: &Dispute| {
        (escape(path.bytes()), encode(base, [&escape(local.bytes()), &escape(remote.bytes())]))
    };
    let notes = disputes.iter().map(note).collect();
    base.reminders.set_with_tree(DISPUTED, notes, Some(Dispute::laid_over(&Node::empty(), &disputes)));
}

/// What a run knows beside its trees.
pub(super) struct Circumstances<'a, 'e> {
    ends: &'a Ends<'e>,
    survey: &'a Survey,
    may_move: bool,
    exclusions: OnceCell<Exclusions>,
    begun: Vec<Shift>,
    disputed: Vec<Dispute>,
    /// The paths that unrecorded runs were about to change. `None` if they could be any.
    intended: Option<BTreeSet<RelPath>>,
    may_know_deletions: Sides<bool>,
}

impl<'a, 'e> Circumstances<'a, 'e> {
    pub(super) fn new(ends: &'a Ends<'e>, base: &Base, survey: &'a Survey, may_move: bool) -> Self {
        let begun =
            base.reminders.about(BEGUN).values().filter_map(|value| decode_shift(base, value)).collect();
        Self {
            ends,
            survey,
            may_move,
            exclusions: OnceCell::new(),
            begun,
            disputed: disputed(base),
            may_know_deletions: Sides(Side::BOTH.map(|side| lineage::may_know_deletions(ends, base, side))),
            intended: (!base.lacks_intent).then(|| Intended::of(base).paths().collect()),
        }
    }
}

impl Surroundings for Circumstances<'_, '_> {
    fn can_move(&self, side: Side) -> bool {
        let remote = self.ends.remote.abilities();
        self.may_move && (side == Side::Local || (remote.moves && remote.writes))
    }

    fn can_write(&self, side: Side) -> bool {
        side == Side::Local || self.ends.remote.abilities().writes
    }

    fn leaves_out(&self, path: &RelPath, is_folder: bool) -> bool {
        let Survey { scope, rule_files, .. } = self.survey;
        let exclusions = || Exclusions::new(scope, self.ends.local.gitignores(), rule_files);
        !scope.covers(path) || self.exclusions.get_or_init(exclusions).matches(path, is_folder)
    }

    fn may_have_delivered(&self, path: &RelPath) -> bool {
        self.intended.as_ref().is_none_or(|paths| paths.contains(path))
    }

    fn may_know_deletions(&self, side: Side) -> bool {
        self.may_know_deletions[side]
    }

    fn begun(&self) -> &[Shift] {
        &self.begun
    }

    fn disputed(&self) -> &[Dispute] {
        &self.disputed
    }
}

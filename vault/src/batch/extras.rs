//! What the steps of a batch bring beside their entries: properties, and the times of folders and links.

use crate::format::node::Item;
use replica::Reader;
use state::properties::{Properties, Selection, Wish};
use state::{Origin, RelPath, Step, Time};
use std::collections::BTreeMap;

/// Each by the path of its step.
#[derive(Default)]
pub(super) struct Extras {
    pub selection: Selection,
    pub wishes: BTreeMap<RelPath, Wish>,
    /// The items that come back from the history.
    pub restored: BTreeMap<RelPath, Item>,
    /// Also those of the folders that steps change, so that a new device finds them as they are now.
    pub times: BTreeMap<RelPath, Option<Time>>,
}

/// The folders and links whose times go with `step`.
pub(super) fn dated_by(step: &Step) -> impl Iterator<Item = RelPath> {
    let other = match step {
        Step::Write { path, entry, .. } if entry.file().is_none() => Some(path.clone()),
        Step::Move { from, .. } => Some(from.parent()),
        _ => None,
    };
    other.into_iter().chain([step.path().parent()]).filter(|path| !path.is_root())
}

impl Extras {
    pub(super) fn read_times(&mut self, step: &Step, reader: &mut Reader) {
        if let Step::Write { path, entry, origin: Origin::Peer(source), .. } = step
            && entry.file().is_none()
            && source.kept.is_some()
        {
            self.times.insert(path.clone(), reader.time(source));
        }
        for path in dated_by(step) {
            self.times.entry(path).or_insert_with_key(|path| reader.time(&path.clone().into()));
        }
    }

    /// Whether the step on `path` may go on, given the `old` item that it changes or replaces.
    pub(super) fn allows(&self, path: &RelPath, old: &Item) -> bool {
        self.wishes.get(path).is_none_or(|wish| {
            let present = self.selection.narrow(&old.properties());
            // Another device has made the same folder meanwhile, and the two have to be merged.
            let is_rival = wish.seen.is_none() && old.node().is_some() && present != wish.target;
            wish.fits(&present) && !is_rival
        })
    }

    /// Grants the wish for `path`. What this device does not carry, or sees without its names, stays.
    /// True if that changes `item`.
    pub(super) fn grant(&self, path: &RelPath, item: &mut Item) -> bool {
        let Some(Wish { target, .. }) = self.wishes.get(path) else { return false };
        let stored = item.properties();
        let seen = self.selection.narrow(&stored);
        let changed = stored.with(seen.differences(target).map(|property| (property, target.get(property))));
        let new = Properties::new(stored.known() | target.known(), changed.values().clone());
        if new != stored {
            item.set_properties(&new);
        }
        new != stored
    }
}

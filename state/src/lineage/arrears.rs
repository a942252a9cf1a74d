//! The paths at which a pair's base is older than its last run.
//!
//! Whether a version has come since the base is told by a serial of its lineage. That moves on with each run,
//! also past what the run could not look at or did not deliver. Without a note of those places, a file that was
//! put back there would pass for the one that was deleted, and a deleted one for one that was only ignored.

use super::correct::{Meeting, Place};
use super::record::{BORN, key_of};
use crate::{Entry, RelPath, Side, Sides, align};
use std::collections::{BTreeMap, BTreeSet};

/// Of each kind.
const MAX_ARREARS: usize = 10_000;

/// What one run of a pair leaves for the next.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Arrears {
    /// What only one side has, and the other has never had: it was held, disputed, or did not get through.
    pub owed: BTreeSet<RelPath>,
    /// What was unreadable or outside the run, with each side's serial when the pair last saw it.
    pub unseen: BTreeMap<RelPath, Sides<Option<u32>>>,
    /// The serials at which the pair's own unrecorded runs have taught a side that something has come back.
    /// Both sides held it then, so it is no news to the other, even if that has missed its lesson.
    pub lessons: Sides<BTreeSet<u32>>,
}

fn is_unseen(entry: &Entry) -> bool {
    !entry.is_folder() && !entry.is_whole() && !entry.is_hidden()
}

fn is_within_unseen(path: &RelPath, trees: &Sides<Entry>) -> bool {
    path.lineage().any(|above| trees.0.iter().any(|tree| tree.at(&above).is_some_and(is_unseen)))
}

impl Arrears {
    /// The serial of `side` from which a run that has found `trees` needs to hear what has come.
    pub(super) fn earliest(&self, side: Side, trees: &Sides<Entry>) -> Option<u32> {
        let due = self.unseen.iter().filter(|(path, _)| !is_within_unseen(path, trees));
        due.filter_map(|(_, serials)| serials[side]).min()
    }

    pub(super) fn is_owed(&self, path: &RelPath) -> bool {
        !self.owed.is_empty() && path.lineage().any(|above| self.owed.contains(&above))
    }

    /// The place of the entry `name` in `folder`, whose place is `above`.
    pub(super) fn child<'a>(&self, above: &Place<'a>, folder: &RelPath, name: &[u8]) -> Place<'a> {
        let mut place = above.child(key_of(name));
        if !self.unseen.is_empty()
            && let Some(serials) = self.unseen.get(&folder.join(name))
        {
            for side in Side::BOTH {
                place.said[side].noted = place.said[side].noted.and(serials[side]);
            }
        }
        for (said, lessons) in place.said.0.iter_mut().zip(&self.lessons.0) {
            said.is_own_lesson = said.record.is_some_and(|record| lessons.contains(&record.marks().since));
        }
        place
    }

    fn add_unseen(&mut self, path: RelPath, place: &Place<'_>) {
        if self.unseen.len() < MAX_ARREARS {
            self.unseen.insert(path, Sides(place.said.0.map(|said| said.noted)));
        }
    }
}

impl Meeting {
    /// Those of a run that has left `base` and `trees`. One that is no sync has not corrected the base,
    /// which so stays behind wherever the sides differ.
    pub fn arrears(&self, base: &Entry, trees: &Sides<Entry>, is_sync: bool) -> Arrears {
        let mut found = Arrears::default();
        let top = Place::top(Sides(self.excerpts.0.each_ref()));
        self.gather(&RelPath::default(), Some(base), trees.0.each_ref().map(Some), &top, is_sync, &mut found);
        // A folder that is out of sight may hold places that have been so for longer.
        let stays = |path: &&RelPath| !is_sync || is_within_unseen(path, trees);
        for path in self.earlier.unseen.keys().filter(stays) {
            found.add_unseen(path.clone(), &self.place(path));
        }
        found.owed.extend(self.earlier.owed.iter().filter(stays).cloned());
        found
    }

    pub(super) fn place(&self, path: &RelPath) -> Place<'_> {
        let top = (RelPath::default(), Place::top(Sides(self.excerpts.0.each_ref())));
        let down = |(folder, place): (RelPath, _), name| {
            (folder.join(name), self.earlier.child(&place, &folder, name))
        };
        path.parts().fold(top, down).1
    }

    fn gather(
        &self,
        folder: &RelPath,
        base: Option<&Entry>,
        [local, remote]: [Option<&Entry>; 2],
        above: &Place<'_>,
        is_sync: bool,
        found: &mut Arrears,
    ) {
        let is_shared = local.is_some() && remote.is_some();
        for (name, [base, local, remote]) in align([base, local, remote]) {
            let (now, place) =
                (|| local.into_iter().chain(remote), || self.earlier.child(above, folder, name));
            if now().any(|entry| entry.is_hidden()) {
                continue;
            }
            let is_alike = |(local, remote): (&Entry, &Entry)| {
                local.same(remote) || (local.is_folder() && remote.is_folder())
            };
            if now().any(is_unseen) || !(is_sync || local.zip(remote).is_some_and(is_alike)) {
                found.add_unseen(folder.join(name), &place());
            }
            if let (None, Some(entry), None) | (None, None, Some(entry)) = (base, local, remote)
                && is_shared
                && entry.skip().is_none()
                && found.owed.len() < MAX_ARREARS
                && !place().has_passed(if local.is_some() { Side::Local } else { Side::Remote }, entry, BORN)
            {
                found.owed.insert(folder.join(name));
            }
            let differ = local.zip(remote).is_some_and(|(local, remote)| !local.same(remote));
            if now().all(|entry| entry.is_folder()) && (differ || now().any(|entry| !entry.is_whole())) {
                self.gather(&folder.join(name), base, [local, remote], &place(), is_sync, found);
            }
        }
    }
}

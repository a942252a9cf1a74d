//! Confirming what the index says, which is all that a scan does for nearly every file.

use super::Scanner;
use crate::disk::{Stat, Type};
use crate::names::{is_ghost, is_reserved};
use crate::root::Place;
use state::{Entry, File, Name, RelPath, unit};

/// Roughly the microseconds for which one folder is looked at without a pause.
const AT_ONCE: u64 = 10_000;

impl Scanner<'_> {
    /// What [`Self::children`] finds for most folders, without making an entry for each file.
    pub(super) fn holds_unchanged_files(&self, place: &Place, names: &[Name], prior: &Entry) -> bool {
        let is_small = names.len() as u64 * (self.cost + self.gitignores.cost()) <= AT_ONCE;
        if !is_small || names.len() as u64 != prior.totals().files {
            return false;
        }
        let longest = names.iter().max_by_key(|name| name.len());
        let has_rules = !(self.scope.only.is_empty() && self.rules.is_empty() && self.gitignores.is_empty());
        let is_wanted = |path: RelPath| self.scope.covers(&path) && !self.is_ignored(&path, false);
        let mut listed = names.iter();
        let is_unchanged = |name: &[u8], file: &File| {
            listed.next().is_some_and(|listed| **listed == *name)
                && !is_reserved(name)
                && unit::database_name(name).is_none()
                && (!has_rules || is_wanted(place.path.join(name)))
                && self.is_unchanged_file(place, name, file)
        };
        longest.is_none_or(|name| place.path.join(name).within_limits().is_ok())
            && prior.is_packed_with(is_unchanged)
            && listed.next().is_none()
    }

    /// Whether [`Self::entry`] would find `old` again, if the run covers its path. This costs less.
    pub(super) fn is_unchanged_file(&self, parent: &Place, name: &[u8], old: &File) -> bool {
        let is_same = |stat: &Stat| {
            stat.kind == Type::File && self.files.vouches_for(parent.volume.abilities, stat, old)
        };
        parent.handle.stat_at(name).as_ref().is_ok_and(is_same) && !is_ghost(name)
    }
}

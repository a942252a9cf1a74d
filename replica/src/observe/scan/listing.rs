//! The names in a folder. Neither a listing nor `stat` can be believed alone: a listing may leave
//! out a name that is renamed over meanwhile, and where names fold, `stat` finds a spelling that is gone.

use crate::disk::Stat;
use crate::root::{Place, fresh_stat};
use state::{Entry, Name, RelPath, Time};
use std::cell::OnceCell;
use std::collections::BTreeSet;
use std::io::{self, ErrorKind};

pub(super) struct Listing<'a> {
    place: &'a Place,
    /// The folder as the index has it.
    known: Option<Entry>,
    /// Sorted.
    names: Vec<Name>,
    /// The positions in `names` by how each entry looked; made when the first unlisted name turns
    /// out to be there.
    looks: OnceCell<BTreeSet<(Look, usize)>>,
}

/// What two spellings of one name have in common.
type Look = (u64, u64, Time);

/// What the filesystem lists, sorted.
pub(super) fn names_in(place: &Place) -> io::Result<Vec<Name>> {
    let mut names = place.handle.names()?;
    names.sort_unstable();
    names.dedup();
    Ok(names)
}

impl<'a> Listing<'a> {
    /// `names` are what [`names_in`] has given.
    pub(super) fn new(place: &'a Place, known: Option<&Entry>, names: Vec<Name>) -> Self {
        Self { place, known: known.cloned(), names, looks: OnceCell::new() }
    }

    fn look(&self, stat: &Stat) -> Look {
        if self.place.volume.abilities.native {
            (stat.inode, 0, Time::default())
        } else {
            (0, stat.size, stat.modified)
        }
    }

    /// Whether the folder has an entry that is spelled just so.
    pub(super) fn holds(&self, name: &[u8]) -> bool {
        if self.names.binary_search_by(|listed| (**listed).cmp(name)).is_ok() {
            return true;
        }
        let stat = match fresh_stat(self.place, &self.place.handle, name) {
            Ok(stat) => stat,
            // A name that cannot be looked up is unknown, which is not the same as gone.
            Err(error) => {
                return !matches!(
                    error.kind(),
                    ErrorKind::NotFound | ErrorKind::InvalidInput | ErrorKind::InvalidFilename
                );
            }
        };
        // Names that were known side by side are no spellings of one another, however alike they look.
        let is_known = |name: &[u8]| self.known.as_ref().is_some_and(|known| known.child(name).is_some());
        let may_be_alias = |listed: &[u8]| !is_known(name) || !is_known(listed);
        let look_at =
            |at: usize| self.place.handle.stat_at(&self.names[at]).ok().map(|stat| self.look(&stat));
        let looks = self
            .looks
            .get_or_init(|| (0..self.names.len()).filter_map(|at| Some((look_at(at)?, at))).collect());
        let look = self.look(&stat);
        // An editor's temporary file looked the same until it was renamed to this name.
        let is_alias = looks
            .range((look, 0)..=(look, usize::MAX))
            .any(|&(_, at)| may_be_alias(&self.names[at]) && look_at(at) == Some(look));
        // An entry that is being written has no steady look, but another spelling of it is listed.
        !is_alias && !self.names.iter().any(|listed| may_be_alias(listed) && self.is_one_entry(name, listed))
    }

    fn is_one_entry(&self, name: &[u8], listed: &[u8]) -> bool {
        let look = |name| self.place.handle.stat_at(name).ok().map(|stat| self.look(&stat));
        !self.place.volume.abilities.native
            && name.eq_ignore_ascii_case(listed)
            && (0..3).any(|_| look(name) == look(listed))
    }

    /// All names, with the known ones that are there though they were not listed.
    pub(super) fn with_omitted(self) -> Vec<Name> {
        let mut listed = self.names.iter().peekable();
        let mut omitted = Vec::new();
        for child in self.known.as_ref().map_or(&[][..], |known| known.children()) {
            while listed.next_if(|name| ***name < *child.name).is_some() {}
            if listed.peek().is_none_or(|name| ***name != *child.name) && self.holds(&child.name) {
                omitted.push(child.name.clone());
            }
        }
        let mut names = self.names;
        if !omitted.is_empty() {
            names.append(&mut omitted);
            names.sort_unstable();
        }
        names
    }
}

/// For a scan of just `paths`: a listing of `place`, if `stat` alone might take one name for another.
pub(super) fn if_names_fold<'a>(
    place: &'a Place,
    known: Option<&Entry>,
    paths: &[RelPath],
) -> Option<Listing<'a>> {
    let folded = |path: &RelPath| -> Vec<u8> {
        path.name().iter().filter(|byte| byte.is_ascii()).map(u8::to_ascii_lowercase).collect()
    };
    let mut seen = BTreeSet::new();
    let may_alias =
        paths.iter().filter(|path| path.parent() == place.path).any(|path| !seen.insert(folded(path)));
    let names = (may_alias || !place.volume.abilities.native).then(|| names_in(place).ok())??;
    Some(Listing::new(place, known, names))
}

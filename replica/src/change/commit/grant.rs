//! The properties that go with steps: giving them to what is staged, and to what is in place.

use super::Committer;
use super::check::verify;
use crate::disk::{Type, changed_if_gone};
use crate::history::Deed;
use crate::properties::give::{Gift, Standing};
use crate::properties::inherited::Inheritance;
use crate::properties::{Carrier, Subject};
use crate::root::{Place, unlock};
use state::properties::{Classes, Granted, Properties, Wish};
use state::{Draft, Entry, File, Kind, Mode, Node, Problem, RelPath};
use std::collections::BTreeMap;
use std::io;
use std::rc::Rc;

/// The wishes of the steps that have not ended yet, and what became of the others.
#[derive(Default)]
pub(crate) struct Wishes {
    pub open: BTreeMap<RelPath, (Rc<Carrier>, Wish)>,
    pub granted: Vec<Granted>,
    inheritance: Inheritance,
}

impl Committer {
    pub(crate) fn has_wish(&self, path: &RelPath) -> bool {
        self.wishes.open.contains_key(path)
    }

    /// Gives `subject`, which lies at `at` or will, its mode and what was wished for the step on
    /// `path`. `None` if nothing was, and then nothing is done.
    pub(crate) fn grant(
        &mut self,
        place: &Place,
        [at, path]: [&RelPath; 2],
        subject: &Subject,
        standing: Standing<'_>,
        mode: Mode,
    ) -> io::Result<Option<Properties>> {
        let Some((carrier, Wish { target, .. })) = self.wishes.open.get(path) else { return Ok(None) };
        let gift = Gift { carrier, root: &self.folders.root, place, path: at, target };
        let mut granted = gift.give(subject, standing, mode.filter(|_| place.volume.abilities.modes))?;
        let properties = granted.properties.clone();
        if properties != *target || !granted.refused.is_empty() {
            granted.path = path.clone();
            self.wishes.granted.push(granted);
        }
        Ok(Some(properties))
    }

    /// Tells what the new entry `name`, which is meant for `path`, has inherited from `place`.
    pub(crate) fn note_inheritance(&mut self, place: &Place, name: &[u8], kind: Type, path: &RelPath) {
        if !self.folders.root.terms.tells_inheritance {
            return;
        }
        let wished = self.wishes.open.get(path).map_or(Classes::NONE, |(carrier, wish)| {
            wish.target.known() | (carrier.selection.classes & Classes::OWNERS)
        });
        let inherited = self.wishes.inheritance.of(place, name, kind, wished);
        self.wishes
            .granted
            .extend(inherited.map(|inherited| Granted::new(path.clone(), inherited, Vec::new())));
    }

    /// Fails if the file or link that a write is about to replace has other properties than the run saw.
    pub(super) fn check_properties(&self, place: &Place, path: &RelPath, kind: Type) -> Result<(), Problem> {
        match self.wishes.open.get(path).filter(|(_, wish)| wish.seen.is_some()) {
            Some((carrier, wish))
                if !wish.fits(&carrier.read_at(place, path.name(), kind).map_err(changed_if_gone)?) =>
            {
                Err(Problem::changed())
            }
            _ => Ok(()),
        }
    }

    /// Gives the entry at `at` the mode and time of `wanted`, and what was wished for the step on `path`.
    pub(super) async fn adjust_with_wish(
        &mut self,
        tree: &mut Draft,
        [at, path]: [&RelPath; 2],
        wanted: &Entry,
    ) -> Result<(), Problem> {
        let (carrier, wish) = self.wishes.open.get(path).cloned().ok_or_else(Problem::changed)?;
        let is_like =
            |old: &&Entry| std::mem::discriminant(&old.kind) == std::mem::discriminant(&wanted.kind);
        let old = tree
            .get(at)
            .filter(is_like)
            .filter(|old| old.skip().is_none())
            .cloned()
            .ok_or_else(Problem::changed)?;
        let (parent, mode) = (self.folders.open(&at.parent())?, wanted.mode().or(old.mode()));
        let (place, stat, subject) = if old.is_folder() {
            unlock::release(&self.root())?;
            let place = self.folders.open(at)?;
            let (stat, subject) = (place.handle.stat()?, Subject::Open(place.handle.clone()));
            if self.root().folder_mode(&place, &stat, old.mode())? != old.mode() {
                return Err(Problem::changed());
            }
            (place, stat, subject)
        } else {
            let stat =
                verify(&self.folders.root, &parent, at.name(), &old).await?.ok_or_else(Problem::changed)?;
            (
                parent.clone(),
                stat,
                Subject::at(&parent.handle, at.name(), stat.kind).map_err(changed_if_gone)?,
            )
        };
        // Rights must not go to another file that has taken the name this instant.
        let is_checked = match &subject {
            Subject::Open(handle) => !place.volume.abilities.native || handle.stat()?.same_inode(&stat),
            Subject::Link(..) => true,
        };
        let before = carrier.read(&place.volume, &subject)?;
        if !is_checked || !wish.fits(&before) {
            return Err(Problem::changed());
        }
        let after = self.grant(&place, [at, path], &subject, Standing::InPlace(old.mode()), mode)?;
        let after = after.filter(|after| *after != before);
        let kind = match (&old.kind, &wanted.kind) {
            (Kind::File(file), Kind::File(wanted)) => {
                let file = File { mode, ..file.clone() };
                Kind::File(self.adjust_file(&parent, at.name(), &stat, &file, wanted).await?)
            }
            (Kind::Folder(folder), _) => Kind::Folder(folder.with_mode(mode)),
            (link, _) => link.clone(),
        };
        let new = Node::new(at.name(), kind);
        let time = |entry: &Entry| entry.file().map(|file| file.time);
        let is_exact = old.mode().is_some() && old.file().is_none_or(|file| !file.coarse);
        if is_exact && (old.mode(), time(&old)) != (mode, time(&new)) {
            self.keeper.note(&parent, at, &Deed::Adjusted, [&old, &new]);
        }
        if let Some(after) = after {
            self.keeper.note_properties(&parent, at, &old, [&before, &after]);
        }
        tree.update(at, new);
        Ok(())
    }
}

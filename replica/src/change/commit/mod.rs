//! The moments at which the tree changes. Each checks that the path still holds what the scan saw,
//! leaves a whole version at every instant, and hands what it takes to the history.

pub(crate) mod check;
mod grant;
mod rearrange;

use super::stage::Staged;
use crate::disk::access::change_mode;
use crate::disk::{Handle, Rename, Stat, Type, changed_if_gone};
use crate::history::Deed;
use crate::history::keeper::{Keeper, Taken};
use crate::root::unlock::writable;
use crate::root::{Folders, Place, Root};
use check::{OpenFiles, is_still, verify};
use state::{Draft, Entry, Mode, Problem, RelPath, STICKY};
use std::io::{self, ErrorKind};
use std::rc::Rc;

pub(crate) struct Committer {
    pub folders: Folders,
    pub keeper: Keeper,
    pub open_files: OpenFiles,
    pub wishes: grant::Wishes,
}

/// An entry that is about to take a name in the tree.
struct Newcomer<'a> {
    folder: &'a Handle,
    /// That folder, if it is one of the tree.
    place: Option<&'a Place>,
    name: &'a [u8],
    stat: Stat,
    entry: &'a Entry,
    /// What the history is to say of the version that it displaces.
    deed: Deed,
}

/// What a write or a move to `path` has to find there, according to the view.
pub(crate) fn expected(tree: &Draft, path: &RelPath, replace: bool) -> Result<Option<Entry>, Problem> {
    if !tree.get(&path.parent()).is_some_and(|parent| parent.is_folder()) {
        return Err(Problem::failed("its folder could not be made"));
    }
    match tree.get(path) {
        Some(old) if old.skip().is_some() => {
            Err(Problem::failed("a file that is ignored or cannot be synced already has this name"))
        }
        Some(old) if old.is_folder() || !replace => {
            Err(Problem::failed("the old file or folder of this name could not be removed"))
        }
        old => Ok(old.cloned()),
    }
}

/// Why a name could not be made in a folder that does not list it.
pub(crate) fn naming_problem(error: io::Error) -> Problem {
    match error.kind() {
        ErrorKind::AlreadyExists => Problem::failed(
            "another name here differs only in case or accents, and this filesystem cannot hold both; rename one of them",
        ),
        ErrorKind::InvalidInput | ErrorKind::InvalidFilename | ErrorKind::NotFound => {
            Problem::failed("this filesystem cannot store the name; rename it")
        }
        _ => error.into(),
    }
}

/// Changes a folder's mode from `old`, and leaves the bits that do not travel as this side has them.
pub(crate) fn set_folder_mode(root: &Root, place: &Place, old: Mode, mode: Mode) -> io::Result<()> {
    let Some(mode) = mode.filter(|_| place.volume.abilities.modes) else { return Ok(()) };
    let own_bits = if root.terms.sticky { 0o6000 } else { 0o6000 | STICKY };
    change_mode(&place.handle, old, place.handle.stat()?.mode & own_bits | mode)
}

impl Committer {
    pub(crate) fn new(root: &Rc<Root>, keeper: Keeper) -> Self {
        Self {
            folders: Folders::new(root),
            keeper,
            open_files: OpenFiles::default(),
            wishes: Default::default(),
        }
    }

    fn root(&self) -> Rc<Root> {
        self.folders.root.clone()
    }

    /// Puts a flushed, staged entry at `path`. Gives its `stat` there, unless someone was quicker.
    pub(crate) async fn place(
        &mut self,
        tree: &mut Draft,
        mut staged: Staged,
        stat: Stat,
        path: &RelPath,
        entry: &Entry,
        replace: bool,
    ) -> Result<Option<Stat>, Problem> {
        turn::spend(40).await;
        let placed = async {
            let place = self.folders.open(&path.parent())?;
            let (folder, home) = match &staged.elsewhere {
                Some((folder, _)) => (folder, None),
                None => (&place.handle, Some(&place)),
            };
            let newcomer =
                Newcomer { folder, place: home, name: &staged.name, stat, entry, deed: Deed::Replaced };
            self.install(tree, &newcomer, &place, path, replace).await
        };
        let placed = placed.await;
        match placed {
            Ok(_) => staged.disarm(),
            Err(_) => staged.abandon(),
        }
        placed
    }

    async fn install(
        &mut self,
        tree: &mut Draft,
        new: &Newcomer<'_>,
        place: &Place,
        path: &RelPath,
        replace: bool,
    ) -> Result<Option<Stat>, Problem> {
        match expected(tree, path, replace)? {
            Some(old)
                if old.file().is_some() == (new.stat.kind == Type::File) && new.stat.kind != Type::Folder =>
            {
                self.replace(new, place, path, &old).await?;
            }
            old => {
                // The name is vacant for a moment only where the kind changes, and the reconciler
                // takes such a gap for what it is.
                if let Some(old) = old {
                    self.take_away(place, path, &old, Some(new)).await?;
                    tree.set(path, None);
                }
                self.rename(new, place, &place.handle, path.name(), Rename::NoReplace).map_err(|error| {
                    let listed = || {
                        place.handle.list().is_ok_and(|names| names.iter().any(|name| **name == *path.name()))
                    };
                    match error.kind() {
                        ErrorKind::AlreadyExists if listed() => Problem::changed(),
                        _ if new.folder.stat_at(new.name).is_err() => Problem::changed(),
                        _ => naming_problem(error),
                    }
                })?;
            }
        }
        // A chmod in this instant must not hide behind the new stamp.
        let same_mode = |now: &Stat| now.kind != Type::File || now.mode == new.stat.mode;
        Ok(is_still(place, &place.handle, path.name(), &new.stat).filter(same_mode))
    }

    fn rename(
        &self,
        new: &Newcomer<'_>,
        place: &Place,
        to: &Handle,
        name: &[u8],
        how: Rename,
    ) -> io::Result<()> {
        writable(&self.folders.root, &[place, new.place.unwrap_or(place)], || {
            new.folder.rename(new.name, to, name, how)
        })
    }

    /// The newcomer goes to the old version's slot in the history, and one exchange then swaps the
    /// two. Whatever comes out is checked again, so not even a save in between is overwritten.
    async fn replace(
        &mut self,
        new: &Newcomer<'_>,
        place: &Place,
        path: &RelPath,
        old: &Entry,
    ) -> Result<(), Problem> {
        let (root, name) = (self.root(), path.name());
        let slot = self.keeper.slot(place, path).await?;
        let before = verify(&self.folders.root, place, name, old).await?.ok_or_else(Problem::changed)?;
        if new.deed == Deed::Replaced {
            self.check_properties(place, path, before.kind)?;
        }
        self.open_files.refuse_if_open(&root, name, &before)?;
        let exchange = |folder: &Handle, other: &[u8]| {
            writable(&root, &[place], || folder.rename(other, &place.handle, name, Rename::Exchange))
        };
        let swapped = self.rename(new, place, &slot.folder, &slot.name, Rename::NoReplace).and_then(|()| {
            let swapped = exchange(&slot.folder, &slot.name).map(|()| {
                match is_still(place, &slot.folder, &slot.name, &before) {
                    Some(_) => true,
                    // If swapping back fails, the stranger stays in the slot, where it is not removed.
                    None => exchange(&slot.folder, &slot.name).inspect_err(|_| slot.spare()).is_err(),
                }
            });
            if !matches!(swapped, Ok(true)) {
                let back = || slot.folder.rename(&slot.name, new.folder, new.name, Rename::NoReplace);
                writable(&root, &[place, new.place.unwrap_or(place)], back)?;
            }
            swapped
        });
        match swapped {
            Ok(true) => {}
            Ok(false) => return Err(Problem::changed()),
            // Without an exchange, moving the old version away would leave a gap. It is copied.
            Err(error) if matches!(error.kind(), ErrorKind::Unsupported | ErrorKind::CrossesDevices) => {
                slot.copy_from(place, name, &before).await?;
                let replaced = match is_still(place, &place.handle, name, &before) {
                    Some(_) => {
                        self.rename(new, place, &place.handle, name, Rename::Replace).map_err(changed_if_gone)
                    }
                    None => Err(Problem::changed()),
                };
                replaced.inspect_err(|_| _ = slot.folder.remove(&slot.name))?;
            }
            Err(error) => return Err(changed_if_gone(error)),
        }
        let taken =
            Taken { path, entry: old, stat: &before, deed: new.deed.clone(), successor: Some(new.entry) };
        self.keeper.filled(place, slot, taken).await;
        Ok(())
    }

    /// Moves a file or link to the history, perhaps to make way for `new`.
    async fn take_away(
        &mut self,
        place: &Place,
        path: &RelPath,
        old: &Entry,
        new: Option<&Newcomer<'_>>,
    ) -> Result<(), Problem> {
        let (root, name) = (self.root(), path.name());
        let slot = self.keeper.slot_or_none(place, path).await?;
        let Some(before) = verify(&self.folders.root, place, name, old).await? else { return Ok(()) };
        self.open_files.refuse_if_open(&root, name, &before)?;
        let remove = || writable(&root, &[place], || place.handle.remove(name)).map_err(changed_if_gone);
        match writable(&root, &[place], || {
            place.handle.rename(name, &slot.folder, &slot.name, Rename::NoReplace)
        }) {
            Ok(()) if is_still(place, &slot.folder, &slot.name, &before).is_some() => {}
            Ok(()) => {
                let back = || slot.folder.rename(&slot.name, &place.handle, name, Rename::NoReplace);
                writable(&root, &[place], back).inspect_err(|_| slot.spare())?;
                return Err(Problem::changed());
            }
            Err(error) if error.kind() == ErrorKind::CrossesDevices => {
                slot.copy_from(place, name, &before).await?;
                is_still(place, &place.handle, name, &before).ok_or_else(Problem::changed)?;
                remove()?;
            }
            Err(error) if matches!(error.kind(), ErrorKind::StorageFull | ErrorKind::QuotaExceeded) => {
                self.keeper.unkept += u64::from(slot.is_history);
                return remove();
            }
            Err(error) => return Err(changed_if_gone(error)),
        }
        let (deed, successor) = new.map_or((Deed::Deleted, None), |new| (new.deed.clone(), Some(new.entry)));
        self.keeper.filled(place, slot, Taken { path, entry: old, stat: &before, deed, successor }).await;
        Ok(())
    }
}

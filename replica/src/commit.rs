//! The moments at which the tree changes. Each checks that the path still holds what the scan saw,
//! leaves a whole version at every instant, and hands what it takes to the history.

use crate::disk::{Handle, Open, Rename, Stat, Type, if_present};
use crate::history::Keeper;
use crate::read::{Opened, fingerprint};
use crate::root::{Folders, Place, Root, changed_if_gone};
use crate::stage::Staged;
use crate::unlock::{self, writable};
use state::{Draft, Entry, Kind, Mode, Node, Problem, RelPath, Stamp, Step};
use std::io::{self, ErrorKind};
use std::rc::Rc;

pub(crate) struct Committer {
    pub folders: Folders,
    pub keeper: Keeper,
}

/// An entry that is about to take a name in the tree.
struct Newcomer<'a> {
    folder: &'a Handle,
    /// That folder, if it is one of the tree.
    place: Option<&'a Place>,
    name: &'a [u8],
    stat: Stat,
}

/// What a write or a move to `path` has to find there, according to the view.
pub(crate) fn expected(tree: &Draft, path: &RelPath, replace: bool) -> Result<Option<Entry>, Problem> {
    if !tree.get(&path.parent()).is_some_and(|parent| parent.is_folder()) {
        return Err(Problem::failed("its folder could not be made"));
    }
    match tree.get(path) {
        Some(old) if old.skip().is_some() => {
            Err(Problem::failed("something that is not synchronized has this name"))
        }
        Some(old) if old.is_folder() || !replace => {
            Err(Problem::failed("what has this name could not be taken away"))
        }
        old => Ok(old.cloned()),
    }
}

/// Why a name could not be made in a folder that does not list it.
pub(crate) fn naming_problem(error: io::Error) -> Problem {
    match error.kind() {
        ErrorKind::AlreadyExists => Problem::failed(
            "this filesystem takes the name for another that differs only in case or accents; rename one of them",
        ),
        ErrorKind::InvalidInput | ErrorKind::InvalidFilename | ErrorKind::NotFound => {
            Problem::failed("this filesystem cannot store the name; rename it")
        }
        _ => error.into(),
    }
}

/// Sets the nine bits, and leaves the set-group and sticky bits as this side has them.
pub(crate) fn set_folder_mode(place: &Place, mode: Mode) -> io::Result<()> {
    match mode.filter(|_| place.volume.abilities.modes) {
        Some(mode) => place.handle.set_mode(place.handle.stat()?.mode & 0o7000 | mode),
        None => Ok(()),
    }
}

/// The last-moment check: what is at `name`, provided that it is the file or link `seen`.
async fn verify(place: &Place, name: &[u8], seen: &Entry) -> Result<Option<Stat>, Problem> {
    let Some(stat) = if_present(place.handle.stat_at(name))? else { return Ok(None) };
    let abilities = place.volume.abilities;
    let same = match (&seen.kind, stat.kind) {
        (Kind::File(file), Type::File) if file.stamp.get() == abilities.stamp(&stat) => true,
        // The stamp was too fresh to trust, or moved when another hard link to the file went.
        (Kind::File(file), Type::File)
            if file.size == stat.size && abilities.mode(&stat, file.mode) == file.mode =>
        {
            let handle = place.handle.open(name, Open::Read).map_err(changed_if_gone)?;
            file.fingerprint.get() == Some(&fingerprint(&handle, &stat, abilities).await?)
                // Reading took time, in which the name may have gone to another file.
                && abilities.stamp(&place.handle.stat_at(name).map_err(changed_if_gone)?) == abilities.stamp(&stat)
        }
        (Kind::Link(target), Type::Link) => **target == *place.handle.read_link(name)?,
        _ => false,
    };
    if same { Ok(Some(stat)) } else { Err(Problem::changed()) }
}

/// Whether what a rename has just put at `name` is what was checked before it.
fn is_still(place: &Place, folder: &Handle, name: &[u8], before: &Stat) -> Option<Stat> {
    let same = |now: &Stat| now.kind == Type::Folder || before.same_data(now);
    let same_inode = |now: &Stat| !place.volume.abilities.native || before.same_inode(now);
    folder.stat_at(name).ok().filter(|now| same(now) && same_inode(now))
}

impl Committer {
    pub(crate) fn new(root: &Rc<Root>, keeper: Keeper) -> Self {
        Self { folders: Folders::new(root), keeper }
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
        replace: bool,
    ) -> Result<Option<Stat>, Problem> {
        turn::spend(40).await;
        let placed = async {
            let place = self.folders.open(&path.parent())?;
            let newcomer = match &staged.elsewhere {
                Some((folder, _)) => Newcomer { folder, place: None, name: &staged.name, stat },
                None => Newcomer { folder: &place.handle, place: Some(&place), name: &staged.name, stat },
            };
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
                    self.take_away(place, path, &old).await?;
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
        let before = verify(place, name, old).await?.ok_or_else(Problem::changed)?;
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
        self.keeper.filled(place, slot, &before);
        Ok(())
    }

    /// Moves a file or link to the history.
    async fn take_away(&mut self, place: &Place, path: &RelPath, old: &Entry) -> Result<(), Problem> {
        let (root, name) = (self.root(), path.name());
        let slot = self.keeper.slot_or_none(place, path).await?;
        let Some(before) = verify(place, name, old).await? else { return Ok(()) };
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
            Err(error) if error.kind() == ErrorKind::StorageFull && crate::history::is_full(place) => {
                self.keeper.unkept += 1;
                return remove();
            }
            Err(error) => return Err(changed_if_gone(error)),
        }
        self.keeper.filled(place, slot, &before);
        Ok(())
    }

    /// Takes a step that needs no new content.
    pub(crate) async fn rearrange(&mut self, tree: &mut Draft, step: &Step) -> Result<(), Problem> {
        self.folders.forget();
        match step {
            Step::Remove { path } => match tree.subtree(path) {
                Some(old) => self.remove(tree, path, &old).await,
                None => Ok(()),
            },
            Step::Adjust { path, entry } => self.adjust(tree, path, entry).await,
            Step::Move { from, path, entry, replace } => {
                self.relocate(tree, from, path, entry, *replace).await
            }
            Step::Write { .. } => Ok(()),
        }
    }

    /// A folder goes entry by entry, so that whatever is new or changed in it stays.
    async fn remove(&mut self, tree: &mut Draft, path: &RelPath, old: &Entry) -> Result<(), Problem> {
        turn::spend(30).await;
        if turn::stopping() {
            return Err(Problem::stopped());
        }
        let mut result = Ok(());
        for child in old.children() {
            result = result.and(Box::pin(self.remove(tree, &path.join(&child.name), child)).await);
        }
        result?;
        let place = self.folders.open(&path.parent())?;
        match &old.kind {
            Kind::Skipped(_) => {
                return Err(Problem::failed(format_args!(
                    "{path} is not synchronized, so its folder remains"
                )));
            }
            Kind::Folder(folder) => {
                self.folders.forget();
                self.keeper.keep_folder(&place, path, folder.mode).await;
                let removed =
                    if_present(writable(&self.root(), &[&place], || place.handle.remove_folder(path.name())));
                removed.map_err(|error| match error.kind() {
                    ErrorKind::DirectoryNotEmpty => Problem::changed(),
                    _ => changed_if_gone(error),
                })?;
            }
            _ => self.take_away(&place, path, old).await?,
        }
        tree.set(path, None);
        Ok(())
    }

    async fn adjust(&mut self, tree: &mut Draft, path: &RelPath, wanted: &Entry) -> Result<(), Problem> {
        let old = tree.get(path).cloned().ok_or_else(Problem::changed)?;
        let kind = match (&old.kind, &wanted.kind) {
            (Kind::Folder(folder), Kind::Folder(wanted)) if folder.mode == wanted.mode => return Ok(()),
            (Kind::Folder(folder), Kind::Folder(wanted)) => {
                unlock::release(&self.root())?;
                let place = self.folders.open(path)?;
                if place.volume.abilities.mode(&place.handle.stat()?, folder.mode) != folder.mode {
                    return Err(Problem::changed());
                }
                set_folder_mode(&place, wanted.mode)?;
                Kind::Folder(folder.with_mode(wanted.mode.or(folder.mode)))
            }
            (Kind::File(file), Kind::File(wanted)) if file.same_attributes(wanted) => return Ok(()),
            (Kind::File(file), Kind::File(wanted)) => {
                let place = self.folders.open(&path.parent())?;
                let before = verify(&place, path.name(), &old).await?.ok_or_else(Problem::changed)?;
                let opened = Opened::new(&place.handle, path.name(), place.volume.abilities)?;
                if !before.same_data(&opened.stat) {
                    return Err(Problem::changed());
                }
                let mode = wanted.mode.filter(|_| opened.abilities.modes && wanted.mode != file.mode);
                mode.map(|mode| opened.handle.set_mode(mode)).transpose()?;
                let retime = wanted.time != file.time && !(file.coarse && file.time.is_near(wanted.time));
                retime.then(|| opened.handle.set_time(wanted.time)).transpose()?;
                let new = state::File {
                    mode: wanted.mode.or(file.mode),
                    coarse: false,
                    ..file.with_attributes(wanted)
                };
                let after = if retime {
                    // Setting the time would hide an edit made this instant, so the content is checked.
                    let opened = Opened::new(&place.handle, path.name(), place.volume.abilities)?;
                    (opened.fingerprint().await.ok().as_ref() == file.fingerprint.get())
                        .then_some(opened.stat)
                } else {
                    is_still(&place, &place.handle, path.name(), &before)
                };
                let after = after.filter(|stat| opened.abilities.mode(stat, new.mode) == new.mode);
                new.stamp.set(self.restamp(&place, file, after));
                Kind::File(new)
            }
            _ => return Err(Problem::changed()),
        };
        tree.update(path, Node::new(path.name(), kind));
        Ok(())
    }

    /// The stamp of a file whose content we have left alone.
    fn restamp(&self, place: &Place, file: &state::File, stat: Option<Stat>) -> Stamp {
        let now = self.folders.root.replica.disk().now();
        match stat {
            // An unread file is known by nothing else.
            Some(stat) if file.fingerprint.get().is_none() => place.volume.abilities.stamp(&stat),
            Some(stat) => place.volume.abilities.written_stamp(&stat, now),
            None => Stamp::UNTRUSTED,
        }
    }

    async fn relocate(
        &mut self,
        tree: &mut Draft,
        from: &RelPath,
        path: &RelPath,
        entry: &Entry,
        replace: bool,
    ) -> Result<(), Problem> {
        expected(tree, path, replace)?;
        let holds_a_mount = self.folders.root.volumes.borrow().keys().any(|top| top.is_within(from));
        let too_deep =
            |old: &Entry| state::walk(path.clone(), old).any(|(path, _)| path.within_limits().is_err());
        let old = tree.subtree(from).filter(|old| {
            old.is_whole()
                && (path.bytes().len() <= from.bytes().len() && path.parts().count() <= from.parts().count()
                    || !too_deep(old))
        });
        if old.is_none() || from.is_root() || path.is_within(from) || holds_a_mount {
            return Err(Problem::changed());
        }
        // The attributes go first: after a crash they then sit on a name that is to be deleted.
        if !matches!(entry.kind, Kind::Link(_)) {
            self.adjust(tree, from, entry).await?;
        }
        let old = tree.subtree(from).ok_or_else(Problem::changed)?;
        let (source, place) = (self.folders.open(&from.parent())?, self.folders.open(&path.parent())?);
        let stat = match old.folder() {
            Some(_) => {
                unlock::release(&self.root())?;
                Some(source.handle.stat_at(from.name()).map_err(changed_if_gone)?)
                    .filter(|stat| stat.kind == Type::Folder)
            }
            None => verify(&source, from.name(), &old).await?,
        };
        let mut new = Newcomer {
            folder: &source.handle,
            place: Some(&source),
            name: from.name(),
            stat: stat.ok_or_else(Problem::changed)?,
        };
        // Where names fold, a change of case needs a stop in between. Its name is an ordinary one,
        // which no sweep would remove.
        let stopover =
            format!("tlvsync-renaming-{:016x}", self.folders.root.replica.disk().random()).into_bytes();
        let is_alias = source.path == place.path
            && tree.get(path).is_none()
            && place.handle.stat_at(path.name()).is_ok();
        if is_alias {
            self.rename(&new, &place, &place.handle, &stopover, Rename::NoReplace)?;
            new.name = &stopover;
        }
        let installed = self.install(tree, &new, &place, path, replace).await;
        if installed.is_err() && is_alias {
            self.rename(&new, &place, &place.handle, from.name(), Rename::NoReplace)?;
        }
        let (stat, moved) = (installed?, Node::new(path.name(), old.kind.clone()));
        moved.file().inspect(|file| file.stamp.set(self.restamp(&place, file, stat)));
        tree.set(from, None);
        tree.set(path, Some(moved));
        Ok(())
    }
}

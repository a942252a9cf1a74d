//! The steps that bring no content: removals, moves, and changes of mode or time.

use super::check::{has_mode, is_still, verify};
use super::{Committer, Newcomer, expected, set_folder_mode};
use crate::content::file::OpenFile;
use crate::disk::access::change_mode;
use crate::disk::{Rename, Stat, Type, changed_if_gone, if_present, try_set_time};
use crate::history::Deed;
use crate::history::keeper::Taken;
use crate::names::ANNEX;
use crate::root::Place;
use crate::root::unlock::{self, writable};
use state::{Draft, Entry, File, Kind, Node, Problem, RelPath, Stamp, Step, unit};
use std::io::ErrorKind;

impl Committer {
    /// Takes a step that needs no new content.
    pub(crate) async fn rearrange(&mut self, tree: &mut Draft, step: &Step) -> Result<(), Problem> {
        // The files of one folder are adjusted one after another, and each is checked by itself.
        let is_adjustment = matches!(step, Step::Adjust { entry, .. } if entry.file().is_some());
        if !is_adjustment || !self.folders.is_at(&step.path().parent()) {
            self.folders.forget();
        }
        match step {
            Step::Remove { path } => match tree.subtree(path) {
                Some(old) => self.remove(tree, path, &old).await,
                None => Ok(()),
            },
            Step::Adjust { path, entry } if self.has_wish(path) => {
                self.adjust_with_wish(tree, [path; 2], entry).await
            }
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
            Kind::Folder(_) => {
                self.folders.forget();
                self.keeper.keep_folder(&place, path, old).await;
                self.clear_annex(path).await?;
                let removed =
                    if_present(writable(&self.root(), &[&place], || place.handle.remove_folder(path.name())));
                removed.map_err(|error| match error.kind() {
                    ErrorKind::DirectoryNotEmpty => Problem::changed(),
                    ErrorKind::ResourceBusy => mount_point(path),
                    _ => changed_if_gone(error),
                })?;
            }
            _ => self.take_away(&place, path, old, None).await?,
        }
        tree.set(path, None);
        Ok(())
    }

    /// A `.tlvsync` that was copied along with a folder goes with it. That of a mount point or a
    /// subvolume holds the history of the files that have just been deleted there, and has to stay.
    async fn clear_annex(&mut self, path: &RelPath) -> Result<(), Problem> {
        let Ok(place) = self.folders.open(path) else { return Ok(()) };
        self.folders.forget();
        let Ok(stat) = place.handle.stat_at(ANNEX) else { return Ok(()) };
        if place.volume.top == *path {
            return Err(mount_point(path));
        }
        let slot = self.keeper.slot_or_none(&place, &path.join(ANNEX)).await?;
        writable(&self.root(), &[&place], || {
            place.handle.rename(ANNEX, &slot.folder, &slot.name, Rename::NoReplace)
        })?;
        let taken = Taken {
            path: &path.join(ANNEX),
            entry: &Node::empty(),
            stat: &stat,
            deed: Deed::Deleted,
            successor: None,
        };
        self.keeper.filled(&place, slot, taken).await;
        Ok(())
    }

    async fn adjust(&mut self, tree: &mut Draft, path: &RelPath, wanted: &Entry) -> Result<(), Problem> {
        let old = tree.get(path).cloned().ok_or_else(Problem::changed)?;
        let kind = match (&old.kind, &wanted.kind) {
            (Kind::Folder(folder), Kind::Folder(wanted)) if folder.mode == wanted.mode => return Ok(()),
            (Kind::Folder(folder), Kind::Folder(wanted)) => {
                let root = self.root();
                unlock::release(&root)?;
                let place = self.folders.open(path)?;
                if root.folder_mode(&place, &place.handle.stat()?, folder.mode)? != folder.mode {
                    return Err(Problem::changed());
                }
                set_folder_mode(&root, &place, folder.mode, wanted.mode)?;
                Kind::Folder(folder.with_mode(wanted.mode.or(folder.mode)))
            }
            (Kind::File(file), Kind::File(wanted)) if file.same_attributes(wanted) => return Ok(()),
            (Kind::File(file), Kind::File(wanted)) => {
                let place = self.folders.open(&path.parent())?;
                let before = verify(&self.folders.root, &place, path.name(), &old)
                    .await?
                    .ok_or_else(Problem::changed)?;
                Kind::File(self.adjust_file(&place, path.name(), &before, file, wanted).await?)
            }
            _ => return Err(Problem::changed()),
        };
        let new = Node::new(path.name(), kind);
        // What a weak filesystem only remembers is nothing that the user did.
        if old.mode().is_some() && old.file().is_none_or(|file| !file.coarse) {
            let place = self.folders.open(&path.parent())?;
            self.keeper.note(&place, path, &Deed::Adjusted, [&old, &new]);
        }
        tree.update(path, new);
        Ok(())
    }

    /// Gives `file`, which has just been checked, the mode and time of `wanted`.
    pub(super) async fn adjust_file(
        &self,
        place: &Place,
        name: &[u8],
        before: &Stat,
        file: &File,
        wanted: &File,
    ) -> Result<File, Problem> {
        let abilities = place.volume.abilities;
        let opened = OpenFile::new(&place.handle, name, abilities)?;
        if !before.same_data(&opened.stat) {
            return Err(Problem::changed());
        }
        if let Some(mode) = wanted.mode.filter(|_| abilities.modes && wanted.mode != file.mode) {
            change_mode(&opened.handle, file.mode, mode)?;
        }
        let needs_time = wanted.time != file.time && !(file.coarse && file.time.is_near(wanted.time));
        let after = if needs_time && try_set_time(&opened.handle, wanted.time)? {
            // Setting the time would hide an edit made this instant, so the content is checked.
            let opened = match abilities.native {
                true => OpenFile { stat: opened.handle.stat()?, ..opened },
                false => OpenFile::new(&place.handle, name, abilities)?,
            };
            let found = opened.fingerprint(self.folders.root.algorithm.get()).await;
            (found.ok().as_ref() == file.fingerprint.get()).then_some(opened.stat)
        } else {
            is_still(place, &place.handle, name, before)
        };
        let new = File { mode: wanted.mode.or(file.mode), coarse: false, ..file.with_attributes(wanted) };
        new.stamp.set(self.restamp(place, file, after.filter(|stat| has_mode(place, name, stat, new.mode))));
        Ok(new)
    }

    /// The stamp of a file whose content we have left alone.
    fn restamp(&self, place: &Place, file: &File, stat: Option<Stat>) -> Stamp {
        let now = self.folders.root.replica.disk().now();
        match stat {
            // An unread file is known by nothing else.
            Some(stat) if file.fingerprint.get().is_none() => place.volume.abilities.stamp(&stat),
            Some(stat) => place.volume.abilities.written_stamp(&stat, now),
            None => Stamp::UNTRUSTED,
        }
    }

    /// A client of release 0.1 undoes a move over another file by giving that file its name again.
    /// The moved one then has to come back too, so the history gets a copy, where there is room for one.
    async fn keep_copy(&mut self, tree: &Draft, path: &RelPath) -> Result<(), Problem> {
        let fits = |old: &&Entry| old.file().is_some_and(|file| self.keeper.can_spare(file.size));
        let Some(old) = tree.get(path).filter(fits) else { return Ok(()) };
        let place = self.folders.open(&path.parent())?;
        let Ok(slot) = self.keeper.slot(&place, path).await else {
            return Ok(());
        };
        let before =
            verify(&self.folders.root, &place, path.name(), old).await?.ok_or_else(Problem::changed)?;
        if slot.copy_from(&place, path.name(), &before).await.is_ok() {
            match is_still(&place, &place.handle, path.name(), &before) {
                Some(_) => {
                    let taken =
                        Taken { path, entry: old, stat: &before, deed: Deed::Deleted, successor: None };
                    self.keeper.filled(&place, slot, taken).await;
                }
                None => slot.folder.remove(&slot.name)?,
            }
        }
        Ok(())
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
        if replace && !self.root().terms.undoes_moves {
            self.keep_copy(tree, from).await?;
        }
        // The attributes go first: after a crash they then sit on a name that is to be deleted.
        if self.has_wish(path) {
            self.adjust_with_wish(tree, [from, path], entry).await?;
        } else if !matches!(entry.kind, Kind::Link(_)) {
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
            None => verify(&self.folders.root, &source, from.name(), &old).await?,
        };
        let stat = stat.ok_or_else(Problem::changed)?;
        // A program that has a database open finds its logs by name.
        if unit::database_of(from).is_some() || (unit::may_be_database(&old) && stat.size > 0) {
            self.open_files.refuse_if_open(&self.folders.root, from.name(), &stat)?;
        }
        let (folder, name) = (&source.handle, from.name());
        let mut new =
            Newcomer { folder, place: Some(&source), name, stat, entry: &old, deed: Deed::MovedOver };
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
        if let Some(file) = moved.file() {
            file.stamp.set(self.restamp(&place, file, stat));
        }
        self.keeper.note(&place, from, &Deed::Moved(path.clone()), [&old, &moved]);
        tree.set(from, None);
        tree.set(path, Some(moved));
        Ok(())
    }
}

fn mount_point(path: &RelPath) -> Problem {
    Problem::failed(format_args!(
        "{path} is a mount point or a subvolume, so only its files were deleted; unmount or remove it yourself"
    ))
}

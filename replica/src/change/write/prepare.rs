//! Making and filling one entry of a batch.

use super::{Prepared, Writer};
use crate::change::commit::{Committer, expected, naming_problem, set_folder_mode};
use crate::change::stage::{RESUMABLE, Staged, open_in_sibling};
use crate::content::file::OpenFile;
use crate::content::fill::Filling;
use crate::content::piece::Piece;
use crate::disk::access::{inherit, inherit_link};
use crate::disk::flush::flush;
use crate::disk::{Handle, Open, Stat, changed_if_gone, destroy, try_set_time};
use crate::history::read::open_parent;
use crate::properties::Subject;
use crate::properties::give::Standing;
use crate::reader::Reader;
use crate::root::Place;
use crate::root::index::FEW;
use state::{Cause, Draft, Entry, File, Kind, Mode, Origin, Problem, RelPath};
use std::io::{self, ErrorKind};

/// For a new file whose source keeps no modes.
const DEFAULT_MODE: u16 = 0o644;

/// An open file, and the mode that was reported for it.
type Model = (Handle, Mode);

#[derive(Clone, Copy)]
struct Making {
    /// Under its own name in a staged folder, and not under a staging name.
    inside: bool,
    /// Closed to others until it has the rights that are wished, or those of the file that it replaces.
    private: bool,
}

impl Writer {
    /// Puts a write's content on disk, out of sight.
    pub(super) async fn prepare(
        &mut self,
        tree: &mut Draft,
        path: &RelPath,
        entry: &Entry,
        origin: &Origin,
        replace: bool,
        next: &mut impl AsyncFnMut() -> Result<Piece<'static>, Problem>,
    ) -> Result<Prepared, Problem> {
        let root = self.committer.folders.root.clone();
        let within = self.new_folders.get(&path.parent()).cloned();
        if within.is_none() {
            expected(tree, path, replace)?;
        }
        let place = self
            .committer
            .folders
            .open(&within.as_ref().map_or_else(|| path.parent(), |(_, real)| real.clone()))?;
        if !place.volume.abilities.trailing_dots && path.name().ends_with(b".") {
            return Err(Problem::failed("this filesystem cannot store a name that ends in a dot"));
        }
        let size = entry.totals().bytes;
        self.reservation.add(&root, &self.committer.keeper, size).await?;
        self.volumes.entry(place.volume.id).or_insert_with(|| place.volume.clone());
        self.bytes = self.bytes.saturating_add(size);
        let top = within.as_ref().map(|(top, _)| *top);
        let model = self.model(tree, &place, path, entry, origin, replace)?;
        let is_fresh = model.is_none();
        let making =
            Making { inside: top.is_some(), private: model.is_some() || self.committer.has_wish(path) };
        let mut attempt = self.create(&place, path, entry, origin, making);
        if attempt.as_ref().is_err_and(|problem| problem.cause == Cause::Full)
            && self.committer.keeper.make_room(&place, size).await
        {
            attempt = self.create(&place, path, entry, origin, making);
        }
        let (staged, handle) = attempt?;
        let name = staged.as_ref().map_or(path.name(), |staged| &staged.name).to_vec();
        self.unfinished =
            top.filter(|_| staged.is_none()).map(|top| (top, place.handle.clone(), name.clone()));
        let stat = match (entry.file(), handle) {
            (Some(file), Some(handle)) => {
                let partial = staged.as_ref().is_some_and(|staged| staged.elsewhere.is_some());
                let filling = Filling::new(&handle, file, partial, root.algorithm.get());
                match self.fill(tree, &place, path, filling, origin, next).await {
                    Ok(()) => self.finish_file(&place, path, &handle, file, model).await,
                    Err(problem) => Err(problem),
                }
            }
            _ if entry.is_folder() => inherit_folder(&place, &name, model).map_err(Problem::from),
            _ => {
                let replaces_link = tree.get(path).is_some_and(|old| matches!(old.kind, Kind::Link(_)));
                self.finish_link(&place, path, &name, replaces_link).map_err(Problem::from)
            }
        };
        let stat = match stat {
            Ok(stat) => stat,
            Err(problem) => {
                if let Some(staged) = staged
                    && !matches!(problem.cause, Cause::Lost | Cause::Stopped)
                {
                    staged.abandon();
                }
                self.drop_unfinished();
                return Err(problem);
            }
        };
        self.unfinished = None;
        if is_fresh {
            self.committer.note_inheritance(&place, &name, stat.kind, path);
        }
        if entry.is_folder() {
            self.new_folders.insert(path.clone(), (top.unwrap_or(self.batch.len()), place.path.join(&name)));
        }
        Ok(staged
            .map_or(Prepared::Inside(top.unwrap_or_default(), stat), |staged| Prepared::Staged(staged, stat)))
    }

    /// What a new entry takes its owner, group, access list and attributes from: the version in the
    /// history that it comes from, or else the file that it replaces.
    fn model(
        &self,
        tree: &Draft,
        place: &Place,
        path: &RelPath,
        entry: &Entry,
        origin: &Origin,
        replace: bool,
    ) -> Result<Option<Model>, Problem> {
        if !place.volume.abilities.modes || matches!(entry.kind, Kind::Link(_)) {
            return Ok(None);
        }
        if let Some((run, kept)) = kept_source(origin).filter(|_| entry.mode().is_some()) {
            let how = if entry.is_folder() { Open::Folder } else { Open::Read };
            let model = open_parent(&self.committer.folders.root, run, kept)?.open(kept.name(), how)?;
            return Ok(Some((model, entry.mode())));
        }
        match tree.get(path).and_then(|old| old.file()).filter(|_| replace && !entry.is_folder()) {
            Some(old) => {
                Ok(Some((place.handle.open(path.name(), Open::Read).map_err(changed_if_gone)?, old.mode)))
            }
            None => Ok(None),
        }
    }

    /// A half-written file must not ride into the tree with its folder. If it cannot be removed, the
    /// folder is given up.
    pub(super) fn drop_unfinished(&mut self) {
        if let Some((top, folder, name)) = self.unfinished.take()
            && let Err(error) = turn::at_once(destroy(&folder, &name))
        {
            self.batch[top].1 = Err(error.into());
        }
    }

    /// Makes the empty file, the link or the folder.
    fn create(
        &self,
        place: &Place,
        path: &RelPath,
        entry: &Entry,
        origin: &Origin,
        Making { inside, private }: Making,
    ) -> Result<(Option<Staged>, Option<Handle>), Problem> {
        let root = &self.committer.folders.root;
        let make = |name: &[u8]| match &entry.kind {
            Kind::File(_) if private => place.handle.open(name, Open::PRIVATE).map(Some),
            Kind::File(file) => {
                place.handle.open(name, Open::Create(file.mode.unwrap_or(DEFAULT_MODE))).map(Some)
            }
            Kind::Folder(folder) => {
                place.handle.create_folder(name, folder.mode.map_or(0o777, |_| 0o700)).map(|()| None)
            }
            Kind::Link(target) if place.volume.abilities.links => {
                place.handle.create_link(name, target).map(|()| None)
            }
            Kind::Link(_) => Err(io::Error::other("this filesystem cannot store symbolic links")),
            Kind::Skipped(_) => Err(ErrorKind::InvalidInput.into()),
        };
        if is_resumable(entry, origin) {
            let (staged, handle) = Staged::resumable(root, place, path)?;
            Ok((Some(staged), Some(handle)))
        } else if inside {
            Ok((None, make(path.name()).map_err(naming_problem)?))
        } else {
            Ok(Staged::new(root, place, make).map(|(staged, handle)| (Some(staged), handle))?)
        }
    }

    async fn fill(
        &mut self,
        tree: &mut Draft,
        place: &Place,
        path: &RelPath,
        mut filling: Filling<'_>,
        origin: &Origin,
        next: &mut impl AsyncFnMut() -> Result<Piece<'static>, Problem>,
    ) -> Result<(), Problem> {
        let root = self.committer.folders.root.clone();
        filling.old = self.reused.take();
        let fingerprint = match origin {
            Origin::Own(source) => {
                let mut reader = Reader::new(Some(&root), tree.only(&source.path));
                let opened = reader.open(source)?;
                let fingerprint = filling.copy(&opened).await?;
                reader.confirm(source, &opened, fingerprint).map(|()| fingerprint)?
            }
            Origin::Sibling => {
                let opened = open_in_sibling(&root, path)?;
                let fingerprint = filling.copy(&opened).await?;
                opened.check_unchanged().map(|()| fingerprint)?
            }
            Origin::Peer(_) => loop {
                let piece = next().await?;
                if matches!(piece, Piece::Reuse { .. }) && filling.old.is_none() {
                    filling.old = Some(OpenFile::new(&place.handle, path.name(), place.volume.abilities)?);
                }
                let mut added = filling.add(&piece).await;
                if added.as_ref().is_err_and(|problem| problem.cause == Cause::Full)
                    && matches!(piece, Piece::Data(_))
                    && self.committer.keeper.make_room(place, filling.remaining()).await
                {
                    added = filling.add(&piece).await;
                }
                if added.is_err() || piece.is_last() {
                    return added;
                }
            },
        };

        filling.add(&Piece::End(fingerprint)).await
    }

    fn finish_link(
        &mut self,
        place: &Place,
        path: &RelPath,
        name: &[u8],
        replaces_link: bool,
    ) -> io::Result<Stat> {
        if replaces_link && place.volume.abilities.modes {
            inherit_link(&place.handle, name, path.name());
        }
        if self.committer.has_wish(path) {
            let subject = Subject::Link(place.handle.clone(), name.into());
            self.committer.grant(place, [path; 2], &subject, Standing::Fresh, None)?;
        }
        place.handle.stat_at(name)
    }

    async fn finish_file(
        &mut self,
        place: &Place,
        path: &RelPath,
        handle: &Handle,
        file: &File,
        model: Option<Model>,
    ) -> Result<Stat, Problem> {
        try_set_time(handle, file.time)?;
        let mode = file.mode.or(model.as_ref().and_then(|(_, old_mode)| *old_mode)).unwrap_or(DEFAULT_MODE);
        let standing = model.as_ref().map_or(Standing::Fresh, |(old, mode)| Standing::Successor(old, *mode));
        let granted =
            self.committer.grant(place, [path; 2], &Subject::Open(handle.clone()), standing, Some(mode))?;
        if let (None, Some((old, old_mode))) = (&granted, &model) {
            inherit(handle, old, *old_mode, mode)?;
        }
        let mut stat = handle.stat()?;
        if model.is_none() && granted.is_none() && place.volume.abilities.modes && stat.mode != mode {
            handle.set_mode(mode)?;
            stat = handle.stat()?;
        }
        if !place.volume.flushes_at_once {
            flush(handle).await?;
        } else if self.batch.len() < FEW {
            self.few.push(handle.clone());
        } else {
            self.head_start.add(&place.volume.handle, file.size);
        }
        Ok(stat)
    }
}

fn is_resumable(entry: &Entry, origin: &Origin) -> bool {
    matches!(origin, Origin::Peer(_)) && entry.totals().bytes >= RESUMABLE
}

/// The run's folder and the path of a version that comes from this replica's own history.
pub(super) fn kept_source(origin: &Origin) -> Option<(&str, &RelPath)> {
    let Origin::Own(source) = origin else { return None };
    Some((source.kept.as_deref()?, &source.path))
}

/// Gives a new folder, which is full now and is meant for `path`, its mode and its properties.
pub(super) fn finish_folder(
    committer: &mut Committer,
    place: &Place,
    path: &RelPath,
    old: Mode,
    mode: Mode,
) -> io::Result<()> {
    if !committer.has_wish(path) {
        return set_folder_mode(&committer.folders.root, place, old, mode);
    }
    let shown = committer.folders.root.folder_mode(place, &place.handle.stat()?, None)?;
    let standing = if old.is_some() || mode.is_none() { Standing::InPlace(shown) } else { Standing::Fresh };
    let subject = Subject::Open(place.handle.clone());
    committer.grant(place, [&place.path, path], &subject, standing, mode.or(shown)).map(drop)
}

fn inherit_folder(place: &Place, name: &[u8], model: Option<Model>) -> io::Result<Stat> {
    if let Some((old, Some(mode))) = model {
        let folder = place.handle.open(name, Open::Folder)?;
        let special = (old.stat()?.mode | folder.stat()?.mode) & 0o6000;
        // It has to stay writable until it is full.
        inherit(&folder, &old, Some(mode), special | mode | 0o700)?;
    }
    place.handle.stat_at(name)
}

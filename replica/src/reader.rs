//! Reading files for the other side, never a torn one.

use crate::content::delta::Basis;
use crate::content::file::{OpenFile, hash};
use crate::content::outline::{Cut, Outline, Overlap};
use crate::content::piece::{Piece, pieces};
use crate::disk::Type;
use crate::history::read::{open_kept, open_parent};
use crate::root::stores::find_partial;
use crate::root::{Folders, Root};
use state::{Algorithm, Cause, Digest, Entry, Problem, RelPath, Source, Time};
use std::rc::Rc;

/// Reads the files of one snapshot of a view, and those in the history.
pub struct Reader {
    folders: Option<Folders>,
    tree: Entry,
    algorithm: Algorithm,
}

impl Clone for Reader {
    fn clone(&self) -> Self {
        let folders = self.folders.as_ref().map(|folders| Folders::new(&folders.root));
        Self { folders, tree: self.tree.clone(), algorithm: self.algorithm }
    }
}

impl Reader {
    pub(crate) fn new(root: Option<&Rc<Root>>, tree: Entry) -> Self {
        let algorithm = root.map(|root| root.algorithm.get()).unwrap_or_default();
        Self { folders: root.map(Folders::new), tree, algorithm }
    }

    /// That of the fingerprints which it gives.
    pub fn algorithm(&self) -> Algorithm {
        self.algorithm
    }

    /// The snapshot that it reads from.
    pub fn tree(&self) -> &Entry {
        &self.tree
    }

    /// Opens a file, provided that it can still be the version that the snapshot has.
    pub(crate) fn open(&mut self, source: &Source) -> Result<OpenFile, Problem> {
        let folders = self.folders.as_mut().ok_or_else(Problem::changed)?;
        if let Some(run) = &source.kept {
            return open_kept(&folders.root, run, &source.path);
        }
        let entry =
            self.tree.at(&source.path).filter(|entry| entry.file().is_some()).ok_or_else(Problem::changed)?;
        let place = folders.open(&source.path.parent())?;
        let mut opened = OpenFile::new(&place.handle, source.path.name(), place.volume.abilities)?;
        match entry.file() {
            // If it has grown, its start may still be that version, which the fingerprint will tell.
            Some(file) if file.fingerprint.get().is_some() && file.size <= opened.stat.size => {
                opened.stat.size = file.size;
                Ok(opened)
            }
            // An unread file is known by its stamp alone.
            Some(file) if file.stamp.get() == opened.abilities.stamp(&opened.stat) => Ok(opened),
            _ => Err(Problem::changed()),
        }
    }

    /// Like [`Self::open`], for a file whose whole content is about to be read.
    async fn open_to_read(&mut self, source: &Source) -> Result<OpenFile, Problem> {
        let opened = self.open(source)?;
        let present =
            self.tree.at(&source.path).filter(|_| source.kept.is_none()).and_then(|entry| entry.file());
        let (Some(file), Some(folders)) = (present, &self.folders) else { return Ok(opened) };
        match file.fingerprint.get() {
            None => folders.root.write_back(&opened).await?,
            // Looking first is cheaper than sending, and a version 1 transfer cannot be taken back.
            Some(known) if opened.handle.stat()?.size > file.size => {
                if opened.fingerprint_of_start(self.algorithm).await? != *known {
                    return Err(Problem::changed());
                }
            }
            Some(_) => {}
        }
        Ok(opened)
    }

    /// Has the next scan read a file at once that changed before it could be read.
    fn note_failure(&self, source: &Source, problem: &Problem) {
        if let Some(folders) = self.folders.as_ref().filter(|_| problem.cause == Cause::Changed) {
            folders.root.replica.note_busy(&source.path);
        }
    }

    /// Checks that what was read from `opened`, with this fingerprint, is that version.
    pub(crate) fn confirm(&self, source: &Source, opened: &OpenFile, found: Digest) -> Result<(), Problem> {
        let file =
            self.tree.at(&source.path).filter(|_| source.kept.is_none()).and_then(|entry| entry.file());
        let expected = file.and_then(|file| file.fingerprint.get().copied());
        if expected == Some(found) {
            return Ok(());
        }
        opened.check_unchanged()?;
        let (Some(file), Some(folders)) = (file, &self.folders) else { return Ok(()) };
        if file.stamp.get() != opened.abilities.stamp(&opened.stat) {
            return Err(Problem::changed());
        }
        if file.learn(found) {
            return Ok(());
        }
        folders.root.corruption.borrow_mut().judge(&source.path, &opened.stat, found, expected);
        Err(Problem::failed(
            "it is corrupt: its content changed, but not its size or times; --repair replaces it with the other side's copy",
        ))
    }

    /// The fingerprint of a file, which is read if it has not been yet. The view learns it too.
    pub async fn fingerprint(&mut self, source: &Source) -> Result<Digest, Problem> {
        let present = self.tree.at(&source.path).filter(|_| source.kept.is_none());
        if let Some(known) = present.and_then(|entry| entry.file()?.fingerprint.get()) {
            return Ok(*known);
        }
        let read = async {
            let opened = self.open_to_read(source).await?;
            let fingerprint = opened.fingerprint(self.algorithm).await?;
            self.confirm(source, &opened, fingerprint).map(|()| fingerprint)
        };
        read.await.inspect_err(|problem| self.note_failure(source, problem))
    }

    /// What this replica has towards a new version of `path`. Trouble just makes the basis smaller.
    pub async fn basis(&mut self, path: &RelPath, delta: bool) -> Basis {
        let mut basis = Basis::default();
        if let Some(partial) = self.folders.as_ref().and_then(|folders| find_partial(&folders.root, path)) {
            let (size, mut hasher) = (partial.stat().map_or(0, |stat| stat.size), self.algorithm.hasher());
            basis.partial = hash(&partial, 0, size, &mut hasher).await.ok().map(|()| (size, hasher.digest()));
        }
        if delta && let Ok(old) = self.open(&path.clone().into()) {
            let _ = basis.add_chunks(&old.handle, old.stat.size, self.algorithm).await;
        }
        basis
    }

    /// The chunks of parts of a file of the snapshot. Trouble just makes them fewer.
    pub async fn outline(&mut self, cut: &Cut) -> Outline {
        let mut outline = Outline::default();
        turn::spend(10).await;
        if let Ok(opened) = self.open(&cut.path.clone().into()) {
            let _ = cut.make(&opened, self.algorithm, &mut outline).await;
        }
        outline
    }

    /// Passes a file to `emit` piece by piece, hashing it in the same pass. A failure becomes the
    /// last piece; only a lost connection is an error.
    pub async fn send(
        &mut self,
        source: &Source,
        basis: &Basis,
        emit: impl AsyncFnMut(Piece<'_>) -> Result<(), Problem>,
    ) -> Result<(), Problem> {
        self.send_around(source, basis, &[], emit).await
    }

    /// The same, with `Reuse` pieces for `overlaps`, which are in file order. The fingerprint is still
    /// that of all the file, so a wrong overlap shows.
    pub async fn send_around(
        &mut self,
        source: &Source,
        basis: &Basis,
        overlaps: &[Overlap],
        mut emit: impl AsyncFnMut(Piece<'_>) -> Result<(), Problem>,
    ) -> Result<(), Problem> {
        let sent = async {
            let opened = self.open_to_read(source).await?;
            let fingerprint = pieces(&opened, self.algorithm, basis, overlaps, &mut emit).await?;
            self.confirm(source, &opened, fingerprint).map(|()| fingerprint)
        };
        match sent.await.inspect_err(|problem| self.note_failure(source, problem)) {
            Ok(fingerprint) => emit(Piece::End(fingerprint)).await,
            Err(problem) if problem.cause == Cause::Lost => Err(problem),
            Err(problem) if problem.cause == Cause::Failed => {
                emit(Piece::Abort(problem.during("cannot read the source"))).await
            }
            Err(problem) => emit(Piece::Abort(problem)).await,
        }
    }

    /// When a folder or a link of the snapshot was last modified, or a link in the history.
    pub fn time(&mut self, Source { kept, path }: &Source) -> Option<Time> {
        let folders = self.folders.as_mut().filter(|_| !path.is_root())?;
        let parent = match kept {
            Some(run) => open_parent(&folders.root, run, path).ok()?,
            None => {
                self.tree
                    .at(path)
                    .filter(|entry| entry.skip().is_none())
                    .and_then(|_| folders.open(&path.parent()).ok())?
                    .handle
            }
        };
        let stat = parent.stat_at(path.name()).ok()?;
        (stat.kind == Type::Link || (stat.kind == Type::Folder && kept.is_none())).then_some(stat.modified)
    }

    /// A whole small file, for showing or parsing.
    pub async fn bytes(&mut self, path: &RelPath) -> Result<Vec<u8>, Problem> {
        let opened = self.open(&path.clone().into())?;
        let mut bytes = vec![0; opened.stat.size as usize];
        let count = opened.handle.read_at(&mut bytes, 0)?;
        bytes.truncate(count);
        turn::spend_bytes(count).await;
        Ok(bytes)
    }
}

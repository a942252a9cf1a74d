//! Reading files for the other side, never a torn one.

use crate::content::delta::Basis;
use crate::content::file::{OpenFile, hash};
use crate::content::piece::{Piece, pieces};
use crate::history;
use crate::root::stores::find_partial;
use crate::root::{Folders, Root};
use state::{Cause, Digest, Entry, Hasher, Problem, RelPath, Source};
use std::rc::Rc;

/// Reads the files of one snapshot of a view, and those in the history.
pub struct Reader {
    folders: Option<Folders>,
    tree: Entry,
}

impl Clone for Reader {
    fn clone(&self) -> Self {
        Self::new(self.folders.as_ref().map(|folders| &folders.root), self.tree.clone())
    }
}

impl Reader {
    pub(crate) fn new(root: Option<&Rc<Root>>, tree: Entry) -> Self {
        Self { folders: root.map(Folders::new), tree }
    }

    pub fn tree(&self) -> &Entry {
        &self.tree
    }

    /// Opens a file, provided that it can still be the version that the snapshot has.
    pub(crate) fn open(&mut self, source: &Source) -> Result<OpenFile, Problem> {
        let folders = self.folders.as_mut().ok_or_else(Problem::changed)?;
        if let Some(run) = &source.kept {
            return history::open_kept(&folders.root, run, &source.path);
        }
        let entry =
            self.tree.at(&source.path).filter(|entry| entry.file().is_some()).ok_or_else(Problem::changed)?;
        let place = folders.open(&source.path.parent())?;
        let opened = OpenFile::new(&place.handle, source.path.name(), place.volume.abilities)?;
        // An unread file is known by its stamp alone.
        let may_match = entry.file().is_some_and(|file| match file.fingerprint.get() {
            Some(_) => file.size == opened.stat.size,
            None => file.stamp.get() == opened.abilities.stamp(&opened.stat),
        });
        if may_match { Ok(opened) } else { Err(Problem::changed()) }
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
        Err(Problem::failed("it is corrupt: its content changed, but not its size or times; see --verify"))
    }

    /// The fingerprint of a file, which is read if it has not been yet. The view learns it too.
    pub async fn fingerprint(&mut self, source: &Source) -> Result<Digest, Problem> {
        let present = self.tree.at(&source.path).filter(|_| source.kept.is_none());
        if let Some(known) = present.and_then(|entry| entry.file()?.fingerprint.get()) {
            return Ok(*known);
        }
        let opened = self.open(source)?;
        let fingerprint = opened.fingerprint().await?;
        self.confirm(source, &opened, fingerprint).map(|()| fingerprint)
    }

    /// What this replica has towards a new version of `path`. Trouble just makes the basis smaller.
    pub async fn basis(&mut self, path: &RelPath, delta: bool) -> Basis {
        let mut basis = Basis::default();
        if let Some(partial) = self.folders.as_ref().and_then(|folders| find_partial(&folders.root, path)) {
            let (size, mut hasher) = (partial.stat().map_or(0, |stat| stat.size), Hasher::default());
            basis.partial = hash(&partial, 0, size, &mut hasher).await.ok().map(|()| (size, hasher.digest()));
        }
        if delta && let Ok(old) = self.open(&path.clone().into()) {
            let _ = basis.add_chunks(&old.handle, old.stat.size).await;
        }
        basis
    }

    /// Passes a file to `emit` piece by piece, hashing it in the same pass. A failure becomes the
    /// last piece; only a lost connection is an error.
    pub async fn send(
        &mut self,
        source: &Source,
        basis: &Basis,
        mut emit: impl AsyncFnMut(Piece<'_>) -> Result<(), Problem>,
    ) -> Result<(), Problem> {
        let sent = async {
            let opened = self.open(source)?;
            let fingerprint = pieces(&opened, basis, &mut emit).await?;
            self.confirm(source, &opened, fingerprint).map(|()| fingerprint)
        };
        match sent.await {
            Ok(fingerprint) => emit(Piece::End(fingerprint)).await,
            Err(problem) if problem.cause == Cause::Lost => Err(problem),
            Err(problem) if problem.cause == Cause::Failed => {
                emit(Piece::Abort(problem.during("cannot read the source"))).await
            }
            Err(problem) => emit(Piece::Abort(problem)).await,
        }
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

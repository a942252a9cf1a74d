//! Reading files for the other side, never a torn one.

use crate::abilities::Abilities;
use crate::delta::{BLOCK, Basis, Chunks};
use crate::disk::{Handle, Open, Stat, Type};
use crate::root::{Folders, Root, changed_if_gone};
use crate::{history, stage};
use state::{Cause, Digest, Entry, Hasher, Problem, RelPath, Source};
use std::borrow::Cow;
use std::rc::Rc;

/// Part of a file in transit. The last piece is always `End` or `Abort`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Piece<'a> {
    Data(Cow<'a, [u8]>),
    /// A hole of this length.
    Zeros(u64),
    /// Bytes that the receiver's old version has.
    Reuse {
        offset: u64,
        length: u64,
    },
    /// Only as the first piece: this much of the receiver's partial file is right.
    Resume(u64),
    End(Digest),
    Abort(Problem),
}

impl Piece<'_> {
    pub fn into_owned(self) -> Piece<'static> {
        match self {
            Self::Data(bytes) => Piece::Data(bytes.into_owned().into()),
            Self::Zeros(length) => Piece::Zeros(length),
            Self::Reuse { offset, length } => Piece::Reuse { offset, length },
            Self::Resume(length) => Piece::Resume(length),
            Self::End(fingerprint) => Piece::End(fingerprint),
            Self::Abort(problem) => Piece::Abort(problem),
        }
    }

    pub fn is_last(&self) -> bool {
        matches!(self, Self::End(_) | Self::Abort(_))
    }

    /// How many bytes of the file it stands for.
    pub fn length(&self) -> u64 {
        match self {
            Self::Data(bytes) => bytes.len() as u64,
            Self::Zeros(length) | Self::Reuse { length, .. } | Self::Resume(length) => *length,
            Self::End(_) | Self::Abort(_) => 0,
        }
    }
}

/// The longest `Zeros` or `Reuse`, so that neither side works for long without a word.
pub(crate) const MAX_SPAN: u64 = 64 << 20;
const PAGE: usize = 4096;

/// An open file, and how it looked before the first read.
pub(crate) struct OpenFile {
    pub handle: Handle,
    pub stat: Stat,
    pub abilities: Abilities,
}

impl OpenFile {
    pub(crate) fn new(folder: &Handle, name: &[u8], abilities: Abilities) -> Result<Self, Problem> {
        let handle = folder.open(name, Open::Read).map_err(changed_if_gone)?;
        let stat = handle.stat()?;
        if stat.kind == Type::File { Ok(Self { handle, stat, abilities }) } else { Err(Problem::changed()) }
    }

    pub(crate) fn check_unchanged(&self) -> Result<(), Problem> {
        let same = self.abilities.stamp(&self.handle.stat()?) == self.abilities.stamp(&self.stat);
        if same { Ok(()) } else { Err(Problem::changed()) }
    }

    /// Hashes the file. One that is being written is given up early.
    pub(crate) async fn fingerprint(&self) -> Result<Digest, Problem> {
        let mut hasher = Hasher::default();
        for start in (0..self.stat.size).step_by(16 << 20) {
            hash(&self.handle, start, self.stat.size.min(start + (16 << 20)), &mut hasher).await?;
            self.check_unchanged()?;
        }
        Ok(hasher.digest())
    }
}

pub(crate) async fn hash(file: &Handle, start: u64, end: u64, hasher: &mut Hasher) -> Result<(), Problem> {
    let mut blocks = Chunks::blocks(file, start, end);
    while let Some(block) = blocks.next().await? {
        hasher.add(block);
    }
    Ok(())
}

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
        if let Some(partial) =
            self.folders.as_ref().and_then(|folders| stage::find_partial(&folders.root, path))
        {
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

/// Emits all but the last piece, and gives the fingerprint.
pub(crate) async fn pieces(
    file: &OpenFile,
    basis: &Basis,
    emit: &mut impl AsyncFnMut(Piece<'_>) -> Result<(), Problem>,
) -> Result<Digest, Problem> {
    let (mut hasher, mut start) = (Hasher::default(), 0);
    if let Some((length, digest)) = basis.partial.filter(|&(length, _)| length <= file.stat.size) {
        hash(&file.handle, 0, length, &mut hasher).await?;
        if hasher.digest() == digest {
            emit(Piece::Resume(length)).await?;
            start = length;
        } else {
            hasher = Hasher::default();
        }
    }
    let table = basis.table();
    let mut chunks =
        Chunks::new(&file.handle, start, file.stat.size, if table.is_some() { basis.scale } else { 0 });
    let mut span = Span(None);
    while let Some(chunk) = chunks.next().await? {
        hasher.add(chunk);
        let length = chunk.len() as u64;
        match table.as_ref().and_then(|table| table.offset_of(chunk)) {
            Some(offset) => span.push(Piece::Reuse { offset, length }, emit).await?,
            None => {
                for (is_hole, run) in runs(chunk, file.stat.has_holes) {
                    span.push(
                        if is_hole { Piece::Zeros(run.len() as u64) } else { Piece::Data(run.into()) },
                        emit,
                    )
                    .await?;
                }
            }
        }
    }
    span.flush(emit).await.map(|()| hasher.digest())
}

/// Splits `bytes` into holes and data, of at most a block each.
pub(crate) fn runs(mut bytes: &[u8], find_holes: bool) -> impl Iterator<Item = (bool, &[u8])> {
    let is_hole = move |page: &[u8]| find_holes && page == &[0; PAGE][..page.len()];
    std::iter::from_fn(move || {
        let hole = is_hole(bytes.chunks(PAGE).next()?);
        let pages = bytes.chunks(PAGE).take(BLOCK / PAGE).take_while(|page| is_hole(page) == hole);
        Some((hole, bytes.split_off(..pages.map(<[u8]>::len).sum())?))
    })
}

/// A `Zeros` or `Reuse` that the next piece may extend.
struct Span(Option<Piece<'static>>);

impl Span {
    async fn push(
        &mut self,
        next: Piece<'_>,
        emit: &mut impl AsyncFnMut(Piece<'_>) -> Result<(), Problem>,
    ) -> Result<(), Problem> {
        match (self.0.as_mut().filter(|span| span.length() + next.length() <= MAX_SPAN), &next) {
            (Some(Piece::Zeros(length)), Piece::Zeros(more)) => *length += more,
            (Some(Piece::Reuse { offset, length }), Piece::Reuse { offset: at, length: more })
                if *offset + *length == *at =>
            {
                *length += more;
            }
            _ => {
                self.flush(emit).await?;
                match next {
                    Piece::Data(_) => emit(next).await?,
                    span => self.0 = Some(span.into_owned()),
                }
            }
        }
        Ok(())
    }

    async fn flush(
        &mut self,
        emit: &mut impl AsyncFnMut(Piece<'_>) -> Result<(), Problem>,
    ) -> Result<(), Problem> {
        match self.0.take() {
            Some(span) => emit(span).await,
            None => Ok(()),
        }
    }
}

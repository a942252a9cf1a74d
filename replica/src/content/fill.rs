//! Filling a file from pieces.

use super::delta::{Basis, Chunks};
use super::file::{OpenFile, hash};
use super::piece::{MAX_SPAN, Piece, pieces, runs};
use crate::disk::Handle;
use state::{Algorithm, Digest, File, Hasher, Problem};

/// A large file's writeback is started after this many bytes.
const WRITEBACK: u64 = 8 << 20;

/// A file that is being filled, and hashed in the same pass.
pub(crate) struct Filling<'a> {
    handle: &'a Handle,
    file: &'a File,
    /// The version that `Reuse` pieces point into.
    pub old: Option<OpenFile>,
    /// Whether the file may hold what an interrupted transfer left.
    partial: bool,
    algorithm: Algorithm,
    hasher: Hasher,
    /// How much of the content has come, and how far the file reaches: a hole is not written.
    offset: u64,
    reach: u64,
    unflushed: u64,
}

impl<'a> Filling<'a> {
    pub(crate) fn new(handle: &'a Handle, file: &'a File, partial: bool, algorithm: Algorithm) -> Self {
        Self {
            handle,
            file,
            old: None,
            partial,
            algorithm,
            hasher: algorithm.hasher(),
            offset: 0,
            reach: 0,
            unflushed: 0,
        }
    }

    pub(crate) fn remaining(&self) -> u64 {
        self.file.size - self.offset
    }

    /// Takes any piece; after `End`, the file is whole and right. `Data` may be tried again.
    pub(crate) async fn add(&mut self, piece: &Piece<'_>) -> Result<(), Problem> {
        let spans = matches!(piece, Piece::Zeros(_) | Piece::Reuse { .. });
        if piece.length() > self.remaining() || (spans && piece.length() > MAX_SPAN) {
            return Err(Problem::failed("the sender went past the size that it announced"));
        }
        if !matches!(piece, Piece::Abort(_)) && std::mem::take(&mut self.partial) {
            self.reach = if let Piece::Resume(length) = *piece { length } else { 0 };
            self.handle.set_size(self.reach)?;
        }
        match *piece {
            Piece::Data(ref bytes) => self.write(bytes, false).await,
            Piece::Zeros(length) => {
                let zeros = vec![0; length.min(64 * 1024) as usize];
                for start in (0..length).step_by(zeros.len().max(1)) {
                    self.write(&zeros[..zeros.len().min((length - start) as usize)], true).await?;
                }
                Ok(())
            }
            Piece::Reuse { offset, length } => {
                let (old, has_holes) = self
                    .old
                    .as_ref()
                    .map(|old| (old.handle.clone(), old.stat.has_holes))
                    .ok_or_else(Problem::changed)?;
                let mut blocks = Chunks::blocks(&old, offset, offset.saturating_add(length));
                while let Some(block) = blocks.next().await? {
                    for (is_hole, run) in runs(block, has_holes) {
                        self.write(run, is_hole).await?;
                    }
                }
                Ok(())
            }
            Piece::Resume(length) if self.offset == 0 => self.adopt(length).await,
            Piece::Resume(_) => Err(Problem::failed("the sender resumed in the middle of a file")),
            Piece::End(fingerprint) => self.end(fingerprint),
            Piece::Abort(ref problem) => Err(problem.clone()),
        }
    }

    /// Fills the file from another on this machine, and gives the fingerprint of the result.
    pub(crate) async fn copy(&mut self, source: &OpenFile) -> Result<Digest, Problem> {
        if source.stat.size != self.file.size {
            return Err(Problem::changed());
        }
        if self.handle.reflink(&source.handle).is_ok() {
            return self.adopt(self.file.size).await.map(|()| self.hasher.digest());
        }
        pieces(source, self.algorithm, &Basis::default(), &[], &mut async |piece| self.add(&piece).await)
            .await
    }

    /// Takes the first bytes of the file as they are.
    async fn adopt(&mut self, length: u64) -> Result<(), Problem> {
        (self.offset, self.reach) = (length, length);
        hash(self.handle, 0, length, &mut self.hasher).await
    }

    async fn write(&mut self, bytes: &[u8], is_hole: bool) -> Result<(), Problem> {
        if !is_hole {
            self.handle.write_at(bytes, self.offset)?;
            self.reach = self.offset + bytes.len() as u64;
            self.unflushed += bytes.len() as u64;
        }
        self.hasher.add(bytes);
        self.offset += bytes.len() as u64;
        if self.unflushed >= WRITEBACK {
            self.unflushed = 0;
            self.handle.start_flush();
        }
        turn::spend_bytes(bytes.len()).await;
        Ok(())
    }

    fn end(&mut self, fingerprint: Digest) -> Result<(), Problem> {
        // A delta or a resumed file can come out wrong; the next round then sends it whole.
        if self.offset != self.file.size
            || self.hasher.digest() != fingerprint
            || !self.file.learn(fingerprint)
        {
            return Err(Problem::changed());
        }
        Ok(if self.reach == self.offset { Ok(()) } else { self.handle.set_size(self.offset) }?)
    }
}

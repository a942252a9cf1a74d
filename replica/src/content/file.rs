//! Reading a file that others may be writing.

use super::delta::Chunks;
use crate::disk::abilities::Abilities;
use crate::disk::{Handle, Open, Stat, Type, changed_if_gone};
use state::{Algorithm, Digest, Hasher, Problem};
use std::time::Duration;

const SQLITE: &[u8; 16] = b"SQLite format 3\0";
const GROWTH_PATIENCE: Duration = Duration::from_millis(30);

/// An open file, and how it looked before the first read.
#[derive(Clone)]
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
    pub(crate) async fn fingerprint(&self, algorithm: Algorithm) -> Result<Digest, Problem> {
        let mut hasher = algorithm.hasher();
        for start in (0..self.stat.size).step_by(16 << 20) {
            hash(&self.handle, start, self.stat.size.min(start + (16 << 20)), &mut hasher).await?;
            self.check_unchanged()?;
        }
        Ok(hasher.digest())
    }

    /// Hashes the first `stat.size` bytes, whatever happens to the file meanwhile.
    pub(crate) async fn fingerprint_of_start(&self, algorithm: Algorithm) -> Result<Digest, Problem> {
        let mut hasher = algorithm.hasher();
        hash(&self.handle, 0, self.stat.size, &mut hasher).await?;
        Ok(hasher.digest())
    }

    /// The same, provided that the file is only being added to: it grows between two readings of its
    /// start, and both give the same.
    pub(crate) async fn fingerprint_while_growing(&self, algorithm: Algorithm) -> Result<Digest, Problem> {
        let mut start = [0; SQLITE.len()];
        self.handle.read_at(&mut start, 0)?;
        let now = self.handle.stat()?;
        // The first pages of a database are no database.
        if now.inode != self.stat.inode || now.size <= self.stat.size || start == *SQLITE {
            return Err(Problem::changed());
        }
        let began = turn::now();
        let first = self.fingerprint_of_start(algorithm).await?;
        // A file that rests for longer than a reading takes can be read whole instead.
        let (size, deadline) =
            (self.handle.stat()?.size, turn::now() + (turn::now() - began) + GROWTH_PATIENCE);
        while self.handle.stat()?.size <= size {
            if turn::now() > deadline {
                return Err(Problem::changed());
            }
            turn::sleep(Duration::from_millis(2)).await;
        }
        if self.fingerprint_of_start(algorithm).await? == first { Ok(first) } else { Err(Problem::changed()) }
    }
}

pub(crate) async fn hash(file: &Handle, start: u64, end: u64, hasher: &mut Hasher) -> Result<(), Problem> {
    let mut blocks = Chunks::blocks(file, start, end);
    while let Some(block) = blocks.next().await? {
        hasher.add(block);
    }
    Ok(())
}

//! Reading a file that others may be writing.

use super::delta::Chunks;
use crate::disk::abilities::Abilities;
use crate::disk::{Handle, Open, Stat, Type, changed_if_gone};
use state::{Digest, Hasher, Problem};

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

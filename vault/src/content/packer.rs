//! Gathering new chunks into blocks, and blocks into packs.

use crate::format::chunker::Class;
use crate::format::keys::{ChunkId, Keys};
use crate::format::pack::{OpenBlock, OpenPack, Pack};
use state::Problem;
use std::collections::HashSet;

#[derive(Default)]
pub(super) struct Packer {
    /// One for each [`Class`].
    blocks: [OpenBlock; 2],
    pack: Option<OpenPack>,
    /// The offsets of the pack's blocks of [`Class::Outline`].
    outline: Vec<usize>,
    /// The chunks in the blocks and the pack.
    held: HashSet<ChunkId>,
}

impl Packer {
    pub(super) fn holds(&self, id: &ChunkId) -> bool {
        self.held.contains(id)
    }

    pub(super) fn is_full(&self) -> bool {
        self.pack.as_ref().is_some_and(OpenPack::is_full)
    }

    pub(super) async fn add(
        &mut self,
        keys: &Keys,
        class: Class,
        id: ChunkId,
        chunk: &[u8],
    ) -> Result<(), Problem> {
        if self.held.insert(id) {
            self.blocks[class as usize].add(id, chunk);
        }
        if self.blocks[class as usize].is_full() { self.close_block(keys, class).await } else { Ok(()) }
    }

    async fn close_block(&mut self, keys: &Keys, class: Class) -> Result<(), Problem> {
        if self.blocks[class as usize].is_empty() {
            return Ok(());
        }
        let pack = match &mut self.pack {
            Some(pack) => pack,
            none => none.insert(OpenPack::new(keys)?),
        };
        let range = pack.add(&mut self.blocks[class as usize]).await?;
        self.outline.extend((class == Class::Outline).then_some(range.start));
        Ok(())
    }

    /// The pack with all chunks so far, if there are any, and the offsets of its outline.
    pub(super) async fn finish(mut self, keys: &Keys) -> Result<Option<(Pack, Vec<usize>)>, Problem> {
        for class in [Class::Data, Class::Outline] {
            self.close_block(keys, class).await?;
        }
        Ok(self.pack.map(|pack| (pack.finish(), self.outline)))
    }
}

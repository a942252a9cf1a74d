//! Where each chunk lies.

use crate::format::keys::ChunkId;
use crate::format::pack::{Block, PackRef};
use std::collections::{BTreeSet, HashMap};
use storage::Hash;

/// Where a block lies in its pack, and how long it is once opened.
#[derive(Clone, Copy)]
pub(crate) struct BlockAt {
    pub pack: PackRef,
    pub offset: u32,
    pub stored: u32,
    pub plain: u32,
}

impl BlockAt {
    /// Each block of a table, with its line.
    pub(crate) fn all(pack: PackRef, table: &[Block]) -> impl Iterator<Item = (Self, &Block)> {
        table.iter().scan(0, move |offset, block| {
            let at = Self { pack, offset: *offset, stored: block.stored, plain: block.plain() as u32 };
            *offset += block.stored;
            Some((at, block))
        })
    }

    /// Tells it from all other blocks.
    pub(crate) fn key(&self) -> Hash {
        Hash::of(&[&self.pack.salt[..], &self.offset.to_be_bytes()].concat())
    }
}

/// Where a chunk lies in its block.
#[derive(Clone, Copy)]
pub(crate) struct ChunkAt {
    pub block: BlockAt,
    pub offset: u32,
    pub length: u32,
}

impl ChunkAt {
    /// Its share of the room that its block takes in the store.
    pub(crate) fn cost(&self) -> u64 {
        (u64::from(self.length) * u64::from(self.block.stored)).div_ceil(u64::from(self.block.plain).max(1))
    }
}

/// Of two packs that hold a chunk, the one that was added later has the say.
#[derive(Default)]
pub(crate) struct Catalog {
    packs: Vec<PackRef>,
    known: BTreeSet<Hash>,
    /// The pack, and the three numbers of a [`BlockAt`]. Plain numbers keep a chunk under 100 bytes.
    blocks: Vec<[u32; 4]>,
    /// The block, and the two numbers of a [`ChunkAt`].
    chunks: HashMap<ChunkId, [u32; 3]>,
}

impl Catalog {
    pub(crate) fn add(&mut self, pack: PackRef, table: &[Block]) {
        for (at, block) in BlockAt::all(pack, table) {
            let mut offset = 0;
            for chunk in &block.chunks {
                self.chunks.insert(chunk.id, [self.blocks.len() as u32, offset, chunk.length]);
                offset += chunk.length;
            }
            self.blocks.push([self.packs.len() as u32, at.offset, at.stored, at.plain]);
        }
        self.known.insert(pack.hash);
        self.packs.push(pack);
    }

    pub(crate) fn has_pack(&self, pack: &Hash) -> bool {
        self.known.contains(pack)
    }

    fn block(&self, [pack, offset, stored, plain]: [u32; 4]) -> BlockAt {
        BlockAt { pack: self.packs[pack as usize], offset, stored, plain }
    }

    pub(crate) fn blocks(&self) -> impl Iterator<Item = BlockAt> {
        self.blocks.iter().map(|block| self.block(*block))
    }

    pub(crate) fn find(&self, id: &ChunkId) -> Option<ChunkAt> {
        let [block, offset, length] = *self.chunks.get(id)?;
        Some(ChunkAt { block: self.block(self.blocks[block as usize]), offset, length })
    }
}

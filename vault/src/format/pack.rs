//! A pack: blocks of chunks, padding, the table of the blocks, and a tail that leads to the table.

use super::chunker::MAX_CHUNK;
use super::codec::{Codec, Decoded, fields};
use super::keys::{ChunkId, Envelope, Flaw, Keys, Object, Salt, Sealer, TAG, padded, random};
use state::Problem;
use storage::{Hash, MAX_OBJECT, Name};
use zstd::bulk::{Compressor, Decompressor};

/// A pack is closed at this size.
pub(crate) const PACK_SIZE: usize = 16 << 20;
/// A block is closed once it holds so many bytes, or so many chunks.
const BLOCK_SIZE: usize = 1 << 20;
const BLOCK_CHUNKS: usize = 4096;
/// The sealed length of the table, and the envelope.
const TAIL: usize = 4 + TAG + Envelope::SIZE;
const LEVEL: i32 = 3;

/// How a commit names a pack. The salt ties each part that is read to this very pack.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct PackRef {
    pub hash: Hash,
    pub size: u64,
    pub salt: Salt,
}
fields!(PackRef { hash, size, salt });

#[derive(Clone, Copy)]
pub(crate) struct Listed {
    pub id: ChunkId,
    pub length: u32,
}
fields!(Listed { id, length });

/// One line of a pack's table. The blocks lie end to end from the start of the pack.
pub(crate) struct Block {
    /// Its length in the pack.
    pub stored: u32,
    pub chunks: Vec<Listed>,
}
fields!(Block { stored, chunks });

impl Block {
    /// Its length once it is opened.
    pub(crate) fn plain(&self) -> u64 {
        self.chunks.iter().map(|chunk| u64::from(chunk.length)).sum()
    }
}

/// What the last bytes of a pack give.
pub(crate) enum Ending {
    /// The table, and how many of the bytes it and the tail took.
    Table(Vec<Block>, usize),
    /// So many bytes are needed.
    Short(usize),
}

impl PackRef {
    pub(crate) fn name(&self) -> Name {
        Name::Pack(self.hash)
    }

    pub(crate) fn table(&self, keys: &Keys, last_bytes: &[u8]) -> Result<Ending, Flaw> {
        let size = Some(self.size).filter(|size| *size <= MAX_OBJECT).ok_or(Flaw::Damaged)? as usize;
        let (before, tail) = last_bytes.split_last_chunk::<TAIL>().ok_or(Flaw::Damaged)?;
        let (sealer, end) =
            (keys.sealer(Object::Pack, &self.salt), size.checked_sub(TAIL).ok_or(Flaw::Damaged)?);
        let length = u32::from_be_bytes(Codec::from_bytes(&sealer.open(end, &tail[..4 + TAG])?)?) as usize;
        let start = end.checked_sub(length).ok_or(Flaw::Damaged)?;
        let Some(skipped) = before.len().checked_sub(length) else { return Ok(Ending::Short(length + TAIL)) };
        let table = parse_table(&sealer.open(start, &before[skipped..])?, start as u64)?;
        Ok(Ending::Table(table, length + TAIL))
    }

    /// The chunks of the block at `offset`, end to end.
    pub(crate) fn open_block(
        &self,
        keys: &Keys,
        offset: u32,
        plain: u32,
        sealed: &[u8],
    ) -> Result<Vec<u8>, Flaw> {
        unpack(&keys.sealer(Object::Pack, &self.salt), offset as usize, plain as usize, sealed)
    }
}

/// `room` is how many bytes lie before the table.
pub(crate) fn parse_table(bytes: &[u8], room: u64) -> Result<Vec<Block>, Flaw> {
    let table = Vec::<Block>::from_bytes(bytes)?;
    let is_sane =
        |block: &Block| block.stored as usize > TAG && block.plain() <= (BLOCK_SIZE + MAX_CHUNK) as u64;
    let fits = table.iter().map(|block| u64::from(block.stored)).sum::<u64>() <= room;
    if fits && table.iter().all(is_sane) { Ok(table) } else { Err(Flaw::Damaged) }
}

fn unpack(sealer: &Sealer, offset: usize, plain: usize, sealed: &[u8]) -> Result<Vec<u8>, Flaw> {
    let packed = sealer.open(offset, sealed)?;
    let bytes = Decompressor::new().and_then(|mut zstd| zstd.decompress(&packed, plain));
    bytes.ok().filter(|bytes| bytes.len() == plain).ok_or(Flaw::Damaged)
}

/// Chunks that will be compressed together.
#[derive(Default)]
pub(crate) struct OpenBlock {
    bytes: Vec<u8>,
    chunks: Vec<Listed>,
}

impl OpenBlock {
    pub(crate) fn add(&mut self, id: ChunkId, chunk: &[u8]) {
        self.bytes.extend_from_slice(chunk);
        self.chunks.push(Listed { id, length: chunk.len() as u32 });
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.chunks.is_empty()
    }

    pub(crate) fn is_full(&self) -> bool {
        self.bytes.len() >= BLOCK_SIZE || self.chunks.len() >= BLOCK_CHUNKS
    }
}

/// A pack that is being filled.
pub(crate) struct OpenPack {
    salt: Salt,
    sealer: Sealer,
    zstd: Compressor<'static>,
    bytes: Vec<u8>,
    table: Vec<Block>,
    listed: usize,
}

/// A pack that is ready to be stored.
pub(crate) struct Pack {
    pub reference: PackRef,
    pub bytes: Vec<u8>,
    pub table: Vec<Block>,
    /// How many of the last bytes give the table.
    pub ending: usize,
}

impl OpenPack {
    pub(crate) fn new(keys: &Keys) -> Result<Self, Problem> {
        let salt = random()?;
        let (sealer, zstd) = (keys.sealer(Object::Pack, &salt), Compressor::new(LEVEL)?);
        Ok(Self { salt, sealer, zstd, bytes: Vec::new(), table: Vec::new(), listed: 0 })
    }

    pub(crate) fn is_full(&self) -> bool {
        self.bytes.len() + self.listed * size_of::<Listed>() >= PACK_SIZE
    }

    /// Empties `block` into the pack, and gives where it lies. It is decoded again at once, so that
    /// a fault of the memory or of the compressor is not stored as the only copy.
    pub(crate) async fn add(&mut self, block: &mut OpenBlock) -> Result<std::ops::Range<usize>, Problem> {
        let offset = self.bytes.len();
        self.sealer.seal(&mut self.bytes, &self.zstd.compress(&block.bytes)?);
        turn::spend_bytes(2 * block.bytes.len()).await;
        if unpack(&self.sealer, offset, block.bytes.len(), &self.bytes[offset..]).as_ref() != Ok(&block.bytes)
        {
            return Err(Problem::failed(
                "what was packed does not unpack; this machine's memory may be faulty",
            ));
        }
        block.bytes.clear();
        self.listed += block.chunks.len();
        self.table.push(Block {
            stored: (self.bytes.len() - offset) as u32,
            chunks: std::mem::take(&mut block.chunks),
        });
        Ok(offset..self.bytes.len())
    }

    pub(crate) fn finish(self) -> Pack {
        let Self { salt, sealer, mut bytes, table, .. } = self;
        let lines = table.to_bytes();
        let ending = lines.len() + TAG + TAIL;
        let used = bytes.len() + TAG + ending;
        let padding = vec![0; padded(used, 4096) - used];
        sealer.seal(&mut bytes, &padding);
        sealer.seal(&mut bytes, &lines);
        sealer.seal(&mut bytes, &((lines.len() + TAG) as u32).to_be_bytes());
        Envelope(salt).put(&mut bytes);
        Pack {
            reference: PackRef { hash: Hash::of(&bytes), size: bytes.len() as u64, salt },
            bytes,
            table,
            ending,
        }
    }
}

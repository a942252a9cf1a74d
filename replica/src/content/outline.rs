//! Listing the chunks of parts of a file, so that two files can be compared without being sent.

use super::delta::{Chunks, MAX_CHUNKS, RECORD, SCALES, add_record, parse_record, scale_for};
use super::file::OpenFile;
use state::{Algorithm, Problem, RelPath};

/// The parts of a file whose chunks are wanted.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Cut {
    /// The file, in the tree.
    pub path: RelPath,
    /// The chunks average 2 to this power in bytes.
    pub scale: u32,
    /// The start and end of each part, in file order. Each is cut by itself.
    pub parts: Vec<(u64, u64)>,
}

/// The chunks that a [`Cut`] has given, as a [`crate::Basis`] holds them. Trouble makes it end early.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Outline(pub Vec<u8>);

/// One chunk of a file.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Chunk {
    /// Stands for its content.
    pub hash: u64,
    /// Where it starts.
    pub offset: u64,
    /// In bytes.
    pub length: u64,
}

impl Cut {
    /// The most parts in one cut.
    pub const MAX_PARTS: usize = 65_536;

    /// A cut of the first [`Self::MAX_PARTS`] of `parts`.
    pub fn new(path: RelPath, scale: u32, mut parts: Vec<(u64, u64)>) -> Self {
        parts.truncate(Self::MAX_PARTS);
        Self { path, scale, parts }
    }

    /// The scale of a delta for so many bytes, made `coarser` by some steps as far as scales go.
    pub fn scale_for(size: u64, coarser: i8) -> u32 {
        scale_for(size).saturating_add_signed(coarser).clamp(*SCALES.start(), *SCALES.end()).into()
    }

    /// The chunks of `outline`, as far as they fit this cut.
    pub fn chunks(&self, outline: &Outline) -> Vec<Chunk> {
        let (mut records, mut chunks) = (outline.0.as_chunks::<RECORD>().0.iter(), Vec::new());
        for &(mut offset, end) in &self.parts {
            while offset < end {
                match records.next().map(parse_record) {
                    Some((hash, length)) if (1..=end - offset).contains(&length) => {
                        chunks.push(Chunk { hash, offset, length });
                        offset += length;
                    }
                    _ => return chunks,
                }
            }
        }
        chunks
    }

    /// Adds to `outline`. No byte is read twice, whatever a peer asks for.
    pub(crate) async fn make(
        &self,
        file: &OpenFile,
        algorithm: Algorithm,
        outline: &mut Outline,
    ) -> Result<(), Problem> {
        let Some(scale) = u8::try_from(self.scale).ok().filter(|scale| SCALES.contains(scale)) else {
            return Ok(());
        };
        let mut reached = 0;
        for &(start, end) in &self.parts {
            if start < reached || end < start || end > file.stat.size {
                break;
            }
            reached = end;
            let mut chunks = Chunks::new(&file.handle, start, end, scale);
            while let Some(chunk) = chunks.next().await? {
                if outline.0.len() >= MAX_CHUNKS * RECORD {
                    return Ok(());
                }
                add_record(&mut outline.0, chunk, algorithm);
            }
        }
        Ok(())
    }
}

impl From<Vec<u8>> for Outline {
    fn from(records: Vec<u8>) -> Self {
        Self(records)
    }
}

/// A stretch of a file that its receiver has in another, the model.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Overlap {
    /// Where it starts in the file.
    pub offset: u64,
    /// Where it starts in the model.
    pub from: u64,
    /// In bytes.
    pub length: u64,
}

impl Overlap {
    /// The most that one transfer can make use of.
    pub const MAX_COUNT: usize = 65_536;

    /// The `length` bytes at `offset`, which the model has at `from`.
    pub fn new(offset: u64, from: u64, length: u64) -> Self {
        Self { offset, from, length }
    }
}

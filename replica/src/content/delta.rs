//! Sending only what the receiver lacks, by content-defined chunks.

use crate::disk::Handle;
use fastcdc::v2020::{MASKS, cut};
use state::{Algorithm, Digest, Problem};
use std::collections::HashMap;

/// What the receiver of a file already has.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Basis {
    /// The length and hash of what an interrupted transfer left.
    pub partial: Option<(u64, Digest)>,
    /// The chunks of the old version average 2 to this power in bytes.
    pub scale: u8,
    /// Each chunk of the old version, in order: six bytes of its hash, and three of its length.
    /// A hash this short is safe because the whole file's fingerprint is checked afterwards.
    pub chunks: Vec<u8>,
}

pub(super) const RECORD: usize = 9;
pub(super) const SCALES: std::ops::RangeInclusive<u8> = 11..=20;
/// Of a larger file, only the first half terabyte or so is offered.
pub(super) const MAX_CHUNKS: usize = 500_000;

fn short_hash(chunk: &[u8], algorithm: Algorithm) -> u64 {
    algorithm.of(chunk).short() >> 16
}

/// Chunks are near the square root of a file's size, which balances their list against the one chunk
/// that a small edit costs.
pub(super) fn scale_for(size: u64) -> u8 {
    ((size.max(1).ilog2() as u8).div_ceil(2)).clamp(*SCALES.start(), *SCALES.end())
}

/// The length of the chunk that `bytes` start with. `FastCDC` finds the same masks by a logarithm, for which
/// each process would load the system's mathematics library.
fn first_chunk(bytes: &[u8], scale: u8) -> usize {
    let [strict, lax] = [scale + 1, scale - 1].map(|bits| MASKS[usize::from(bits)]);
    cut(bytes, 1 << (scale - 2), 1 << scale, 4 << scale, strict, lax, strict << 1, lax << 1).1
}

pub(super) fn add_record(records: &mut Vec<u8>, chunk: &[u8], algorithm: Algorithm) {
    records.extend(&short_hash(chunk, algorithm).to_be_bytes()[2..]);
    records.extend(&(chunk.len() as u32).to_be_bytes()[1..]);
}

/// A chunk's hash and length.
pub(super) fn parse_record(record: &[u8; RECORD]) -> (u64, u64) {
    let number = |bytes: &[u8]| bytes.iter().fold(0, |value, &byte| value << 8 | u64::from(byte));
    (number(&record[..6]), number(&record[6..]))
}

impl Basis {
    /// Below this size a delta saves less than its round trip costs.
    pub const WORTHWHILE: u64 = 64 * 1024;

    /// Lists the chunks of the old version.
    pub(crate) async fn add_chunks(
        &mut self,
        old: &Handle,
        size: u64,
        algorithm: Algorithm,
    ) -> Result<(), Problem> {
        self.scale = scale_for(size);
        let mut chunks = Chunks::new(old, 0, size, self.scale);
        while let Some(chunk) = chunks.next().await?.filter(|_| self.chunks.len() < MAX_CHUNKS * RECORD) {
            add_record(&mut self.chunks, chunk, algorithm);
        }
        Ok(())
    }

    /// Where each chunk lies in the old version. `None` if there is nothing to look up.
    pub(crate) fn table(&self, algorithm: Algorithm) -> Option<Table> {
        let (mut table, mut offset) = (HashMap::new(), 0);
        for record in self.chunks.as_chunks::<RECORD>().0.iter().take(MAX_CHUNKS) {
            let (hash, length) = parse_record(record);
            table.entry(hash).or_insert(offset << 24 | length);
            offset += length;
        }
        (SCALES.contains(&self.scale) && !table.is_empty()).then_some(Table(table, algorithm))
    }
}

/// From a chunk's hash to its offset and length, packed in one number.
pub(crate) struct Table(HashMap<u64, u64>, Algorithm);

impl Table {
    pub(crate) fn offset_of(&self, chunk: &[u8]) -> Option<u64> {
        self.0
            .get(&short_hash(chunk, self.1))
            .filter(|&&found| found & 0xff_ffff == chunk.len() as u64)
            .map(|found| found >> 24)
    }
}

/// Reads part of a file through a bounded buffer, cut by content or, at scale 0, into equal blocks.
pub(crate) struct Chunks<'a> {
    file: &'a Handle,
    offset: u64,
    end: u64,
    scale: u8,
    buffer: Vec<u8>,
    used: usize,
}

/// The most that one read or one piece of a transfer holds.
pub(crate) const BLOCK: usize = 128 * 1024;

impl<'a> Chunks<'a> {
    pub(crate) fn new(file: &'a Handle, offset: u64, end: u64, scale: u8) -> Self {
        Self { file, offset, end, scale, buffer: Vec::new(), used: 0 }
    }

    pub(crate) fn blocks(file: &'a Handle, offset: u64, end: u64) -> Self {
        Self::new(file, offset, end, 0)
    }

    /// A file that ends early has changed.
    pub(crate) async fn next(&mut self) -> Result<Option<&[u8]>, Problem> {
        let longest = 4 << self.scale;
        let left = self.buffer.len() - self.used;
        if self.offset < self.end && left < longest {
            if turn::stopping() {
                return Err(Problem::stopped());
            }
            let count = (self.end - self.offset).min(BLOCK.max(longest) as u64) as usize;
            self.buffer.copy_within(self.used.., 0);
            self.buffer.resize(left + count, 0);
            self.used = 0;
            if self.file.read_at(&mut self.buffer[left..], self.offset)? < count {
                return Err(Problem::changed());
            }
            self.offset += count as u64;
            turn::spend_bytes(count + 4000).await;
        }
        let rest = &self.buffer[self.used..];
        let length = match self.scale {
            0 => rest.len(),
            scale => first_chunk(rest, scale),
        };
        self.used += length;
        Ok(Some(&rest[..length]).filter(|chunk| !chunk.is_empty()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn chunks_end_where_the_standard_chunker_ends_them() {
        let noise: Vec<_> = (0..400_000u32).flat_map(|number| Digest::of(&number.to_be_bytes()).0).collect();
        for scale in SCALES {
            for chunk in fastcdc::v2020::FastCDC::new(&noise, 1 << (scale - 2), 1 << scale, 4 << scale) {
                assert_eq!(first_chunk(&noise[chunk.offset..], scale), chunk.length);
            }
        }
    }
}

//! Cutting bytes into chunks at places that their content and a secret decide.

use super::keys::Keys;
use fastcdc::v2020::{MASKS, cut_gear};
use std::rc::Rc;

/// The longest chunk.
pub(crate) const MAX_CHUNK: usize = 4 << 20;

/// What a chunk is part of. The two kinds are kept in separate blocks.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Class {
    /// A file.
    Data = 0,
    /// What a run reads even if no file travels: folders, history, and files of ignore rules.
    Outline = 1,
}

/// FastCDC's table, and the same shifted by one bit. With a known table, the lengths of chunks could
/// give a known file away.
pub(crate) struct Gear([Vec<u64>; 2]);

impl Gear {
    pub(crate) fn new(keys: &Keys) -> Rc<Self> {
        let mut bytes = [0; 256 * 8];
        blake3::Hasher::new_keyed(&keys.derive("chunker")).finalize_xof().fill(&mut bytes);
        let table = bytes.as_chunks().0.iter().map(|word| u64::from_be_bytes(*word));
        Rc::new(Self([table.clone().collect(), table.map(|word| word << 1).collect()]))
    }
}

/// Takes bytes in any portions, and gives the same chunks.
pub(crate) struct Chunker {
    gear: Rc<Gear>,
    average: usize,
    buffer: Vec<u8>,
    /// How much of the buffer has been given out.
    given: usize,
}

impl Chunker {
    pub(crate) fn new(gear: &Rc<Gear>, class: Class) -> Self {
        // Small chunks make one change in a huge folder cheap.
        let average = if class == Class::Data { MAX_CHUNK / 4 } else { 64 << 10 };
        Self { gear: gear.clone(), average, buffer: Vec::new(), given: 0 }
    }

    pub(crate) fn add(&mut self, bytes: &[u8]) {
        self.buffer.drain(..std::mem::take(&mut self.given));
        self.buffer.extend_from_slice(bytes);
    }

    /// The next chunk, if it is certain yet. Once `is_whole`, nothing more will be added.
    pub(crate) fn next(&mut self, is_whole: bool) -> Option<&[u8]> {
        let (rest, average, Gear([table, shifted])) = (&self.buffer[self.given..], self.average, &*self.gear);
        if rest.is_empty() || (!is_whole && rest.len() < 4 * average) {
            return None;
        }
        // Those of normalization level 1. `select_masks` would link the system's mathematics library.
        let [strict, lax] = [2 * average, average / 2].map(|size| MASKS[size.ilog2() as usize]);
        let (_, length) = cut_gear(
            rest,
            average / 4,
            average,
            4 * average,
            strict,
            lax,
            strict << 1,
            lax << 1,
            table,
            shifted,
        );
        self.given += length;
        Some(&rest[..length])
    }
}

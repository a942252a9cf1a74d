//! The sizes of a few files, against which each file of a tree is held.

use std::collections::BTreeSet;

const SIEVE: usize = 4096;

pub(crate) struct Sizes {
    all: BTreeSet<u64>,
    /// By remainder. It turns most other sizes away at once.
    sieve: [bool; SIEVE],
}

impl Sizes {
    pub(crate) fn new(all: BTreeSet<u64>) -> Self {
        let mut sieve = [false; SIEVE];
        all.iter().for_each(|size| sieve[*size as usize % SIEVE] = true);
        Self { all, sieve }
    }

    pub(crate) fn contains(&self, size: u64) -> bool {
        self.sieve[size as usize % SIEVE] && self.all.contains(&size)
    }
}

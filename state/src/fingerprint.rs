//! Hashes of content and of trees.

use sha1::{Digest as _, Sha1};
use std::fmt;

/// A file's fingerprint, a folder's digest, or any other value of [`Hasher`].
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Digest(pub [u8; 20]);

impl Digest {
    /// How state files and the wire name the algorithm.
    pub const ALGORITHM: &str = "sha1-salted";

    /// The hash of `bytes`.
    pub fn of(bytes: &[u8]) -> Self {
        Hasher::default().add(bytes).digest()
    }

    /// The first 64 bits, for uses where a collision does no harm or is checked for.
    pub fn short(&self) -> u64 {
        self.0[..8].iter().fold(0, |value, &byte| value << 8 | u64::from(byte))
    }
}

impl fmt::Display for Digest {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&crate::text::hex(&self.0))
    }
}

impl fmt::Debug for Digest {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&crate::text::hex(&self.0[..4]))
    }
}

/// SHA-1 behind a salt. Published colliding files sit in real trees, and collide only from the
/// standard initial state.
#[derive(Clone)]
pub struct Hasher(Sha1);

impl Default for Hasher {
    fn default() -> Self {
        Self(Sha1::new_with_prefix(b"tlvsync\0"))
    }
}

impl Hasher {
    /// Adds bytes as they are.
    pub fn add(&mut self, bytes: &[u8]) -> &mut Self {
        self.0.update(bytes);
        self
    }

    /// Adds a number as eight bytes.
    pub fn number(&mut self, number: u64) -> &mut Self {
        self.add(&number.to_be_bytes())
    }

    /// Adds bytes with their length, so that two fields cannot run into each other.
    pub fn field(&mut self, bytes: &[u8]) -> &mut Self {
        self.number(bytes.len() as u64).add(bytes)
    }

    /// The hash of all that was added so far.
    pub fn digest(&self) -> Digest {
        Digest(self.0.clone().finalize().into())
    }
}

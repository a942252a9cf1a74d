//! Hashes of content and of trees.

use sha1::{Digest as _, Sha1};
use std::cell::Cell;
use std::fmt;

/// A file's fingerprint, a folder's digest, or any other value of [`Hasher`].
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Digest(pub [u8; 20]);

impl Digest {
    /// How state files and the wire name [`Algorithm::Sha1`].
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

/// How the content of files is hashed. One run uses one, on both sides.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Algorithm {
    /// SHA-1 behind a salt. Published colliding files sit in real trees, and collide only from the
    /// standard initial state. All that is not content is hashed so too.
    #[default]
    Sha1,
    /// The first 20 bytes of BLAKE3.
    Blake3,
}

impl Algorithm {
    /// Each that this release knows.
    pub const ALL: &[Self] = &[Self::Sha1, Self::Blake3];

    /// How state files and the wire name it.
    pub const fn name(self) -> &'static str {
        match self {
            Self::Sha1 => Digest::ALGORITHM,
            Self::Blake3 => "blake3",
        }
    }

    /// The inverse of [`Self::name`].
    pub fn named(name: &str) -> Option<Self> {
        Self::ALL.iter().copied().find(|algorithm| algorithm.name() == name)
    }

    /// That of a run between two replicas, given those that their states are in. A new replica has none yet.
    pub fn common(one: Option<Self>, other: Option<Self>) -> Self {
        if [one, other].contains(&Some(Self::Sha1)) { Self::Sha1 } else { Self::Blake3 }
    }

    /// A hasher that has been given nothing yet.
    pub fn hasher(self) -> Hasher {
        Hasher(match self {
            Self::Sha1 => State::Sha1(Sha1::new_with_prefix(b"tlvsync\0")),
            Self::Blake3 => State::Blake3(Blake3(None)),
        })
    }

    /// The fingerprint of `content`.
    pub fn of(self, content: &[u8]) -> Digest {
        self.hasher().add(content).digest()
    }
}

/// A hash in the making. The default is [`Algorithm::Sha1`].
#[derive(Clone)]
pub struct Hasher(State);

#[derive(Clone)]
enum State {
    Sha1(Sha1),
    Blake3(Blake3),
}

/// Its state is large and strictly aligned. Allocating one for each file would leave the heap full of holes.
#[derive(Clone)]
struct Blake3(Option<Box<blake3::Hasher>>);

thread_local! {
    static SPARE: Cell<Option<Box<blake3::Hasher>>> = const { Cell::new(None) };
}

impl Blake3 {
    fn state(&mut self) -> &mut blake3::Hasher {
        self.0.get_or_insert_with(|| SPARE.take().unwrap_or_default())
    }
}

impl Drop for Blake3 {
    fn drop(&mut self) {
        if let Some(mut state) = self.0.take() {
            state.reset();
            let _ = SPARE.try_with(|spare| spare.set(Some(state)));
        }
    }
}

impl Default for Hasher {
    fn default() -> Self {
        Algorithm::Sha1.hasher()
    }
}

impl Hasher {
    /// Adds bytes as they are.
    pub fn add(&mut self, bytes: &[u8]) -> &mut Self {
        match &mut self.0 {
            State::Sha1(state) => state.update(bytes),
            State::Blake3(state) => _ = state.state().update(bytes),
        }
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
        Digest(match &self.0 {
            State::Sha1(state) => state.clone().finalize().into(),
            State::Blake3(Blake3(state)) => {
                let hash = state.as_ref().map_or_else(|| blake3::hash(b""), |state| state.finalize());
                std::array::from_fn(|at| hash.as_bytes()[at])
            }
        })
    }
}

//! The master key, all that is derived from it, and sealing.

use super::codec::{Codec, Decoded, fields};
use ring::aead::{Aad, CHACHA20_POLY1305, LessSafeKey, Nonce, UnboundKey};
use ring::rand::{SecureRandom, SystemRandom};
use state::Problem;

/// The version of the format, which every object states.
pub(crate) const VERSION: u8 = 1;
/// Which master key sealed an object. There is only the first so far.
const EPOCH: u8 = 0;
/// How much longer sealing makes something.
pub(crate) const TAG: usize = 16;

pub(crate) type VaultId = [u8; 16];
/// Chosen at random for each object, whose key is derived from it.
pub(crate) type Salt = [u8; 32];

/// The keyed hash of a chunk.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct ChunkId(pub [u8; 32]);
fields!(ChunkId { 0 });

/// Why an object cannot be used.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Flaw {
    Missing,
    Damaged,
    /// It says that it is of a later format.
    Newer,
}

impl From<tlv::Malformed> for Flaw {
    fn from(_: tlv::Malformed) -> Self {
        Self::Damaged
    }
}

impl Flaw {
    pub(crate) fn of(self, object: impl std::fmt::Display) -> Problem {
        match self {
            Self::Missing => Problem::failed(format_args!("the object {object} is missing")),
            Self::Damaged => Problem::failed(format_args!("the object {object} is damaged or was altered")),
            Self::Newer => Problem::refused(format_args!(
                "the object {object} is from a newer tlvsync, or was altered. Upgrade this program"
            )),
        }
    }
}

pub(crate) fn random<const N: usize>() -> Result<[u8; N], Problem> {
    let mut bytes = [0; N];
    SystemRandom::new()
        .fill(&mut bytes)
        .map_err(|_| Problem::failed("the system gives no random numbers"))?;
    Ok(bytes)
}

/// What a pack and a commit say of themselves in the clear.
pub(crate) struct Envelope(pub Salt);

impl Envelope {
    pub(crate) const SIZE: usize = 34;

    pub(crate) fn put(&self, out: &mut Vec<u8>) {
        out.extend([VERSION, EPOCH]);
        out.extend(self.0);
    }

    pub(crate) fn parse(bytes: &[u8]) -> Result<Self, Flaw> {
        match bytes {
            [VERSION, EPOCH, salt @ ..] => Ok(Self(*salt.first_chunk().ok_or(Flaw::Damaged)?)),
            [0, ..] | [] | [_] => Err(Flaw::Damaged),
            _ => Err(Flaw::Newer),
        }
    }
}

/// Which object something is sealed for, so that it opens as no other.
#[derive(Clone, Copy)]
pub(crate) enum Object {
    Commit(u64),
    /// Its salt stands for it, since its name is the hash of the result.
    Pack,
}

pub(crate) struct Keys {
    pub id: VaultId,
    pub master: [u8; 32],
    chunk_ids: [u8; 32],
    sealing: [u8; 32],
}

impl Keys {
    pub(crate) fn new(id: VaultId, master: [u8; 32]) -> Self {
        let [chunk_ids, sealing] = ["chunk ids", "sealing"].map(|purpose| derive(purpose, &master));
        Self { id, master, chunk_ids, sealing }
    }

    pub(crate) fn derive(&self, purpose: &str) -> [u8; 32] {
        derive(purpose, &self.master)
    }

    pub(crate) fn chunk_id(&self, bytes: &[u8]) -> ChunkId {
        ChunkId(blake3::keyed_hash(&self.chunk_ids, bytes).into())
    }

    pub(crate) fn sealer(&self, object: Object, salt: &Salt) -> Sealer {
        let (kind, number) = match object {
            Object::Commit(number) => (b'c', number),
            Object::Pack => (b'p', 0),
        };
        let context = [&self.id[..], &[VERSION, EPOCH, kind], &number.to_be_bytes(), salt].concat();
        Sealer::new(blake3::keyed_hash(&self.sealing, salt).as_bytes(), context)
    }
}

pub(crate) fn derive(purpose: &str, material: &[u8]) -> [u8; 32] {
    blake3::derive_key(&format!("tlvsync vault 1 {purpose}"), material)
}

/// Seals and opens the parts of one object. A part's offset is its nonce, so none is used twice.
pub(crate) struct Sealer {
    key: LessSafeKey,
    context: Vec<u8>,
}

fn nonce(offset: usize) -> Nonce {
    let mut bytes = [0; 12];
    bytes[4..].copy_from_slice(&(offset as u64).to_be_bytes());
    Nonce::assume_unique_for_key(bytes)
}

impl Sealer {
    pub(crate) fn new(key: &[u8; 32], context: Vec<u8>) -> Self {
        let key = UnboundKey::new(&CHACHA20_POLY1305, key).expect("the cipher's keys have 32 bytes");
        Self { key: LessSafeKey::new(key), context }
    }

    /// Appends `plain` to `object`, sealed.
    pub(crate) fn seal(&self, object: &mut Vec<u8>, plain: &[u8]) {
        let offset = object.len();
        object.extend_from_slice(plain);
        let tag = self.key.seal_in_place_separate_tag(
            nonce(offset),
            Aad::from(&self.context),
            &mut object[offset..],
        );
        object.extend_from_slice(tag.expect("an object is far below the cipher's limit").as_ref());
    }

    /// Opens the part that lay at `offset`.
    pub(crate) fn open(&self, offset: usize, sealed: &[u8]) -> Result<Vec<u8>, Flaw> {
        let mut bytes = sealed.to_vec();
        let plain = self.key.open_in_place(nonce(offset), Aad::from(&self.context), &mut bytes);
        let length = plain.map_err(|_| Flaw::Damaged)?.len();
        bytes.truncate(length);
        Ok(bytes)
    }
}

/// The size that hides `length` (Padmé): at most 12% more, and a multiple of `least`.
pub(crate) fn padded(length: usize, least: usize) -> usize {
    let exponent = length.max(2).ilog2();
    length.next_multiple_of(least.max(1 << (exponent - exponent.ilog2() - 1)))
}

//! One entry of the log.

use super::codec::{Codec, Decoded, fields};
use super::keys::{Envelope, Flaw, Keys, Object, TAG, padded, random};
use super::node::{Content, Extras, NodeRef};
use super::pack::PackRef;
use state::{Algorithm, Problem, Time};
use storage::{Hash, MAX_OBJECT, Name};
use tlv::Fields;

/// What this release understands. A later one raises a commit's `readers` if that cannot be read
/// without knowing more, and its `writers` if it can be read but not built on.
pub(crate) const LEVEL: u64 = 2;

/// The levels so far differ only in the algorithm of the fingerprints.
pub(crate) fn level_for(algorithm: Algorithm) -> u64 {
    if algorithm == Algorithm::Sha1 { 1 } else { 2 }
}

#[derive(Clone, Default)]
pub(crate) struct Commit {
    pub readers: u64,
    pub writers: u64,
    /// The hash of the object before this one; zeros for the first.
    pub previous: Hash,
    /// By the clock of the device. Only the history goes by it, and never the order.
    pub time: Time,
    /// The id of the replica that made it, and of the run. Both are empty if the tree stays the same.
    pub device: String,
    pub run: String,
    pub root: NodeRef,
    pub changes: Content,
    /// How many files and links the changes took, and their size.
    pub taken_files: u64,
    pub taken_bytes: u64,
    /// The trees before this commit's, and the changes up to it, are given up.
    pub horizon: u64,
    pub added: Vec<PackRef>,
    /// No later commit may count on these packs.
    pub retired: Vec<Hash>,
    pub extras: Extras,
}
fields!(Commit {
    readers,
    writers,
    previous,
    time,
    device,
    run,
    root,
    changes,
    taken_files,
    taken_bytes,
    horizon,
    added,
    retired,
    extras
});

impl Commit {
    pub(crate) fn seal(&self, keys: &Keys, number: u64) -> Result<Vec<u8>, Problem> {
        let (salt, mut plain, mut object) = (random()?, self.to_bytes(), Vec::new());
        let size = padded(plain.len() + Envelope::SIZE + TAG, 1024);
        if size as u64 > MAX_OBJECT {
            return Err(Problem::failed("one commit cannot add more than 6 TiB to a vault"));
        }
        plain.resize(size - Envelope::SIZE - TAG, 0);
        Envelope(salt).put(&mut object);
        keys.sealer(Object::Commit(number), &salt).seal(&mut object, &plain);
        Ok(object)
    }

    pub(crate) fn open(keys: &Keys, number: u64, object: &[u8]) -> Result<Self, Flaw> {
        let Envelope(salt) = Envelope::parse(object)?;
        Self::parse(
            &keys.sealer(Object::Commit(number), &salt).open(Envelope::SIZE, &object[Envelope::SIZE..])?,
            number,
        )
    }

    pub(crate) fn parse(plain: &[u8], number: u64) -> Result<Self, Flaw> {
        if u64::from_bytes(plain)? > LEVEL {
            return Err(Flaw::Newer);
        }
        Some(Self::from_bytes(plain)?).filter(|commit| commit.horizon < number).ok_or(Flaw::Damaged)
    }
}

/// Holds the commits that a copy is about to get. No commit has this number.
pub(crate) const PENDING: Name = Name::Log(0);

/// Each commit in [`PENDING`] with its number, as far as `bytes` are in order.
pub(crate) fn parse_pending(bytes: &[u8]) -> impl Iterator<Item = (u64, &[u8])> {
    let mut input = Fields(bytes);
    let first = input.array().map_or(u64::MAX, u64::from_be_bytes);
    let objects = std::iter::from_fn(move || {
        let length = u32::from_be_bytes(input.array().ok()?);
        input.take(length as usize).ok()
    });
    (first..u64::MAX).zip(objects)
}

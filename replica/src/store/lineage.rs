//! The file of a lineage: all of it, and then a journal of changes. See `docs/lineage.md`.
//!
//! Reading stops at the first bad batch. What comes before is an earlier state, which is always safe.

use crate::disk::{Handle, Open, Rename, if_present};
use state::lineage::{Head, Lineage};
use state::{Hasher, Problem};
use std::io;

const HEADER: &[u8] = b"tlvsync-lineage 1\n";
/// A journal may grow to a quarter of the first batch, or to this, before the file is written anew.
const SMALL_JOURNAL: u64 = 4096;
/// Far above the lineage of the largest tree.
const MAX_SIZE: u64 = 2 << 30;

/// The end of each batch. That of the last tells the state of the file without reading it.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct Seal {
    pub head: Head,
    /// Stands for the replica whose lesson this batch is, if that replica has seen all before it.
    pub teacher: u32,
    checksum: u64,
}

impl Seal {
    const SIZE: usize = 24;

    /// The seal of `patch`, which follows the batch that this one ends.
    fn next(&self, patch: &[u8], head: Head, teacher: u32) -> Self {
        let checksum =
            Hasher::default().number(self.checksum).number(teacher.into()).field(patch).digest().short();
        Self { head, teacher, checksum }
    }

    fn to_bytes(self) -> Vec<u8> {
        let Self { head: Head { id, serial, .. }, teacher, checksum } = self;
        [&id.to_be_bytes()[..], &serial.to_be_bytes(), &teacher.to_be_bytes(), &checksum.to_be_bytes()]
            .concat()
    }

    fn parse(bytes: &[u8]) -> Option<Self> {
        let ((id, rest), checksum) = (bytes.split_first_chunk()?, bytes.last_chunk()?);
        let (serial, teacher) = rest.split_first_chunk()?;
        let head = Head::new(u64::from_be_bytes(*id), u32::from_be_bytes(*serial));
        Some(Self {
            head,
            teacher: u32::from_be_bytes(*teacher.first_chunk()?),
            checksum: u64::from_be_bytes(*checksum),
        })
    }
}

/// A file as far as it went when it was opened. What is appended or renamed over it later does not show.
pub(crate) struct LineageFile {
    handle: Handle,
    size: u64,
}

/// A lineage, and how much of its file it reflects.
#[derive(Clone, Default)]
pub(crate) struct Journal {
    pub lineage: Lineage,
    seal: Seal,
    /// Where the first batch and the last good one end.
    first: u64,
    end: u64,
    /// Whether the file ends there too.
    is_intact: bool,
}

impl LineageFile {
    pub(crate) fn open(folder: &Handle, name: &[u8]) -> io::Result<Option<Self>> {
        let Some(handle) = if_present(folder.open(name, Open::Read))? else { return Ok(None) };
        Ok(Some(Self { size: handle.stat()?.size, handle }))
    }

    /// It is not checked, so after a crash it may be nonsense.
    pub(crate) fn last_seal(&self) -> io::Result<Seal> {
        self.seal_before(self.size)
    }

    fn seal_before(&self, end: u64) -> io::Result<Seal> {
        let mut bytes = [0; Seal::SIZE];
        self.handle.read_at(&mut bytes, end.saturating_sub(Seal::SIZE as u64))?;
        Ok(Seal::parse(&bytes).unwrap_or_default())
    }

    /// Goes on from `known`, if that is what the file starts with.
    pub(crate) fn read(&self, known: &Journal) -> Result<Journal, Problem> {
        let goes_on = known.end > 0 && known.end <= self.size && self.seal_before(known.end)? == known.seal;
        let mut journal = if goes_on { known.clone() } else { Journal::default() };
        let mut bytes = vec![0; (self.size - journal.end).min(MAX_SIZE) as usize];
        self.handle.read_at(&mut bytes, journal.end)?;
        let mut rest = &bytes[..];
        if !goes_on {
            let version = rest
                .strip_prefix(b"tlvsync-lineage ")
                .and_then(|rest| rest.split(|byte| *byte == b'\n').next());
            if version
                .and_then(|text| str::from_utf8(text).ok()?.parse::<u64>().ok())
                .is_some_and(|version| version > 1)
            {
                return Err(Problem::refused(
                    "it is from a newer tlvsync. Nothing was changed. Upgrade this program",
                ));
            }
            rest = rest.strip_prefix(HEADER).unwrap_or_default();
        }
        while journal.take_batch(&mut rest).is_some() {}
        journal.is_intact = journal.end == self.size;
        Ok(journal)
    }
}

impl Journal {
    fn take_batch(&mut self, rest: &mut &[u8]) -> Option<()> {
        let length = u32::from_be_bytes(rest.split_off(..4)?.try_into().ok()?);
        let (patch, seal) = (rest.split_off(..length as usize)?, Seal::parse(rest.split_off(..Seal::SIZE)?)?);
        let lineage = (seal == self.seal.next(patch, seal.head, seal.teacher))
            .then(|| self.lineage.patched(patch))??;
        self.advance(lineage, seal, patch);
        Some(())
    }

    fn advance(&mut self, lineage: Lineage, seal: Seal, patch: &[u8]) {
        self.end = self.end.max(HEADER.len() as u64) + (4 + patch.len() + Seal::SIZE) as u64;
        self.first = if self.first == 0 { self.end } else { self.first };
        (self.lineage, self.seal, self.is_intact) = (lineage, seal, true);
    }

    /// Durably makes `new` the lineage in the file, which this reflects. The caller holds the folder's lock.
    pub(crate) fn store(&self, folder: &Handle, name: &[u8], new: Lineage, teacher: u32) -> io::Result<Self> {
        let change = (self.is_intact && self.end > 0).then(|| new.patch(&self.lineage));
        let change = change
            .filter(|patch| self.end - self.first + patch.len() as u64 <= SMALL_JOURNAL.max(self.first / 4));
        let mut journal = if change.is_some() { self.clone() } else { Self::default() };
        let patch = change.unwrap_or_else(|| new.patch(&journal.lineage));
        let (seal, length) = (
            journal.seal.next(&patch, new.head(), teacher),
            u32::try_from(patch.len()).map_err(io::Error::other)?,
        );
        let start = if journal.end == 0 { HEADER } else { &[] };
        let bytes = [start, &length.to_be_bytes(), &patch, &seal.to_bytes()].concat();
        let write = |file: Handle| file.write_at(&bytes, journal.end).and_then(|()| file.flush());
        if journal.end > 0 {
            write(folder.open(name, Open::Write)?)?;
        } else {
            let draft = [name, b".new"].concat();
            if_present(folder.remove(&draft))?;
            let placed = write(folder.open(&draft, Open::PRIVATE)?)
                .and_then(|()| folder.rename(&draft, folder, name, Rename::Replace));
            placed.inspect_err(|_| _ = folder.remove(&draft))?;
            folder.flush()?;
        }
        journal.advance(new, seal, &patch);
        Ok(journal)
    }
}

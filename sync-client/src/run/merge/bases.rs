//! The texts that the base has only fingerprints of. See `docs/formats.md`.
//!
//! Each is checked against its fingerprint when it is read, and a lost one costs only a merge. So
//! nothing here is flushed, and no failure ends a run.

use super::text::{self, MAX_SIZE};
use crate::run::base::Base;
use replica::Store;
use replica::disk::{Handle, Open, Rename};
use state::text::unhex;
use state::{Algorithm, Digest, Entry};
use std::collections::BTreeSet;
use std::io;
use std::path::PathBuf;

/// In a pair's folder. The number is the version of the format.
const FOLDER: &str = "merge-1";
/// A file whose time is that of the last run that merged text, to within a day.
const USED: &[u8] = b"used";
const UNFINISHED: &[u8] = b"new";
const SCRATCH: &str = "scratch";
/// What stands for a version that cannot be merged, so that it is not read again.
const UNFIT: &[u8] = b"-";

const DAY: i64 = 24 * 3600;
/// After so long without `--merge-text`, all texts go.
const DISUSE: i64 = 30 * DAY;

pub(super) struct Bases(Store);

impl Bases {
    pub(super) fn of(base: &Base) -> Self {
        Self(base.store.at(FOLDER))
    }

    /// Where a tool or an editor gets its files. Only the run that holds the pair uses it.
    pub(super) fn scratch(&self) -> PathBuf {
        self.0.path.join(SCRATCH)
    }

    pub(super) fn create(&self, algorithm: Algorithm) -> io::Result<Shelf> {
        let folder = self.0.create()?;
        let kept = folder.list()?.iter().filter_map(|name| fingerprint(name)).collect();
        Ok(Shelf { folder, kept, algorithm })
    }

    /// The text of a version, from any pair on this machine. `Err` is why there is none.
    pub(super) fn text(&self, home: &Store, fingerprint: Digest) -> Result<Vec<u8>, &'static str> {
        let pairs = home.at("pairs");
        let names = std::iter::once_with(|| pairs.open().ok()??.list().ok()).flatten().flatten();
        let others = names.map(|name| pairs.at(&*String::from_utf8_lossy(&name)).at(FOLDER));
        for packed in [self.0.clone()].into_iter().chain(others).filter_map(|store| read(&store, fingerprint))
        {
            match zstd::bulk::decompress(&packed, MAX_SIZE) {
                Ok(text) if Algorithm::ALL.iter().any(|algorithm| algorithm.of(&text) == fingerprint) => {
                    return Ok(text);
                }
                _ if packed == UNFIT => {
                    return Err("their base, the version last in sync, is binary or too large");
                }
                _ => {}
            }
        }
        Err("no copy is kept of their base, the version last in sync")
    }

    pub(super) fn drop_text(&self, fingerprint: Digest) {
        if let Ok(Some(folder)) = self.0.open() {
            let _ = folder.remove(fingerprint.to_string().as_bytes());
        }
    }

    /// Drops what `tree`, the stored base, has no use for, and what a killed run has left.
    pub(super) fn tidy(&self, tree: &Entry, is_in_use: bool) -> io::Result<()> {
        let Some(folder) = self.0.open()? else { return Ok(()) };
        let now = self.0.disk.now();
        let idle =
            folder.stat_at(USED).map_or(i64::MAX, |used| now.unix().saturating_sub(used.modified.unix()));
        if is_in_use && !(0..DAY).contains(&idle) {
            folder
                .open(USED, Open::Write)
                .or_else(|_| folder.open(USED, Open::Create(0o600)))?
                .set_time(now)?;
        }
        let names = folder.list()?;
        let mut unneeded: BTreeSet<_> = names.iter().filter_map(|name| fingerprint(name)).collect();
        if is_in_use || idle < DISUSE {
            strike_out(tree, &mut unneeded);
        }
        if names.iter().any(|name| **name == *SCRATCH.as_bytes()) {
            let _ = std::fs::remove_dir_all(self.scratch());
        }
        unneeded.iter().try_for_each(|fingerprint| folder.remove(fingerprint.to_string().as_bytes()))
    }
}

fn fingerprint(name: &[u8]) -> Option<Digest> {
    unhex(std::str::from_utf8(name).ok()?).map(Digest)
}

fn strike_out(entry: &Entry, fingerprints: &mut BTreeSet<Digest>) {
    if let Some(fingerprint) = entry.file().and_then(|file| file.fingerprint.get()) {
        fingerprints.remove(fingerprint);
    }
    entry.children().iter().for_each(|child| strike_out(child, fingerprints));
}

fn read(store: &Store, fingerprint: Digest) -> Option<Vec<u8>> {
    let file = store.open().ok()??.open(fingerprint.to_string().as_bytes(), Open::Read).ok()?;
    let mut packed = vec![0; file.stat().ok()?.size.min(2 * MAX_SIZE as u64) as usize];
    file.read_at(&mut packed, 0).ok().map(|_| packed)
}

/// The folder, open for adding to it.
pub(super) struct Shelf {
    folder: Handle,
    kept: BTreeSet<Digest>,
    algorithm: Algorithm,
}

impl Shelf {
    pub(super) fn has(&self, fingerprint: &Digest) -> bool {
        self.kept.contains(fingerprint)
    }

    pub(super) fn add(&mut self, bytes: &[u8]) -> io::Result<()> {
        let fingerprint = self.algorithm.of(bytes);
        if !self.kept.insert(fingerprint) {
            return Ok(());
        }
        let packed = if text::flaw(bytes).is_some() { UNFIT.into() } else { zstd::bulk::compress(bytes, 3)? };
        let create = || self.folder.open(UNFINISHED, Open::Create(0o600));
        create().or_else(|_| self.folder.remove(UNFINISHED).and_then(|()| create()))?.write_at(&packed, 0)?;
        self.folder.rename(UNFINISHED, &self.folder, fingerprint.to_string().as_bytes(), Rename::Replace)
    }
}

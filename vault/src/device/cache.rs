//! Ciphertext that need not be fetched again, in a file that only grows until it is rewritten.
//!
//! It is never flushed and never believed: whoever takes something from it checks that as if it came
//! from the store. So any trouble here only makes it forget.

use super::memory::Memory;
use replica::Store;
use replica::disk::{Handle, Lock, Open, Rename};
use std::collections::{BTreeMap, BTreeSet};
use std::io;
use storage::{Hash, MAX_OBJECT};

/// A record is a key, a length, and so many bytes.
const HEADER: u64 = 36;

pub(crate) struct Cache {
    /// The number in its name is the version of the format.
    folder: Store,
    name: &'static str,
    dry_run: bool,
    file: Option<Handle>,
    /// Where the bytes of each key lie, and how many they are.
    records: BTreeMap<Hash, (u64, u32)>,
    /// The end of the last whole record.
    end: u64,
}

impl Cache {
    pub(crate) fn open(memory: &Memory, name: &'static str) -> Self {
        let (folder, dry_run) = (memory.store.at("cache-1"), memory.dry_run);
        let mut cache = Self { folder, name, dry_run, file: None, records: BTreeMap::new(), end: 0 };
        if let Ok(Some(folder)) = cache.folder.open() {
            let _ = folder.open(name.as_bytes(), Open::Read).and_then(|file| cache.read_on(file));
        }
        cache
    }

    /// Takes in the records that `file` has gained, or all if it is another file by now.
    fn read_on(&mut self, file: Handle) -> io::Result<()> {
        let stat = file.stat()?;
        if self.file.as_ref().is_none_or(|old| old.stat().is_ok_and(|old| old.inode != stat.inode))
            || stat.size < self.end
        {
            (self.records, self.end) = (BTreeMap::new(), 0);
        }
        let mut header = [0; HEADER as usize];
        while file.read_at(&mut header, self.end)? == header.len() {
            let [key @ .., a, b, c, d] = header;
            let (start, length) = (self.end + HEADER, u32::from_be_bytes([a, b, c, d]));
            if length == 0 || u64::from(length) > MAX_OBJECT.min(stat.size.saturating_sub(start)) {
                break;
            }
            self.records.insert(Hash(key), (start, length));
            self.end = start + u64::from(length);
        }
        self.file = Some(file);
        Ok(())
    }

    pub(crate) fn get(&self, key: &Hash) -> Option<Vec<u8>> {
        let &(start, length) = self.records.get(key)?;
        let mut bytes = vec![0; length as usize];
        self.file
            .as_ref()?
            .read_at(&mut bytes, start)
            .ok()
            .filter(|count| *count == bytes.len())
            .map(|_| bytes)
    }

    /// The folder, locked until it is dropped, and the file as it is now.
    fn lock(&mut self) -> io::Result<(Handle, Handle)> {
        let (folder, name) = (self.folder.create()?, self.name.as_bytes());
        folder.lock(Lock::Wait)?;
        if folder.stat_at(name).is_err() {
            folder.open(name, Open::Create(0o600))?;
        }
        let file = folder.open(name, Open::Write)?;
        self.read_on(file.clone()).map(|()| (folder, file))
    }

    pub(crate) fn put(&mut self, key: Hash, bytes: &[u8]) {
        if self.dry_run {
            return;
        }
        let _ = self.lock().and_then(|(_locked, file)| {
            file.set_size(self.end)?;
            append(&file, self.end, &key, bytes)?;
            self.read_on(file)
        });
    }

    /// Gives back the room of all other keys, if that is most of it.
    pub(crate) fn retain(&mut self, wanted: &BTreeSet<Hash>) {
        let kept = wanted
            .iter()
            .filter_map(|key| self.records.get(key))
            .map(|(_, length)| HEADER + u64::from(*length));
        if self.dry_run || 2 * kept.sum::<u64>() >= self.end {
            return;
        }
        let _ = self.lock().and_then(|(folder, _)| {
            let _ = folder.remove(b"new");
            let (new, mut end) = (folder.open(b"new", Open::Create(0o600))?, 0);
            for (key, bytes) in wanted.iter().filter_map(|key| Some((key, self.get(key)?))) {
                end = append(&new, end, key, &bytes)?;
            }
            folder.rename(b"new", &folder, self.name.as_bytes(), Rename::Replace)?;
            self.read_on(folder.open(self.name.as_bytes(), Open::Read)?)
        });
    }
}

/// Gives the new end.
fn append(file: &Handle, end: u64, key: &Hash, bytes: &[u8]) -> io::Result<u64> {
    let record = [&key.0[..], &(bytes.len() as u32).to_be_bytes(), bytes].concat();
    file.write_at(&record, end).map(|()| end + record.len() as u64)
}

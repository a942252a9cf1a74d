//! Which versions a root has held before, so that a restored backup can be told from edits.
//!
//! The file is a line with its version, and then eight bytes for each version that left the index:
//! a hash of its path, size and time. Losing it only weakens a guard, so it is not flushed.

use super::Root;
use crate::disk::{Open, Rename, if_present};
use state::{Entry, Hasher, RelPath};
use std::io;
use std::rc::Rc;

const HEADER: &[u8; 16] = b"tlvsync-past 1 \n";
/// When the file has so many versions, the older half goes.
const MAX_VERSIONS: usize = 512 * 1024;

pub(crate) type Key = [u8; 8];

pub(crate) fn key(path: &RelPath, size: u64, seconds: i64) -> Key {
    Hasher::default().field(path.bytes()).number(size).number(seconds as u64).digest().short().to_be_bytes()
}

/// The versions that a saved index gives up.
#[derive(Default)]
pub(crate) struct Superseded {
    keys: Vec<Key>,
    /// Whether any gave way to an older one. Another machine may meet the work of many runs at once.
    pub rewound: bool,
}

impl Superseded {
    pub(crate) fn between(old: &Entry, new: &Entry) -> Self {
        let mut superseded = Self::default();
        superseded.collect(&RelPath::default(), old, Some(new));
        superseded
    }

    fn collect(&mut self, folder: &RelPath, old: &Entry, new: Option<&Entry>) {
        for before in old.children() {
            let now = new.and_then(|new| new.child(&before.name));
            let is_there = now.is_some_and(|now| Rc::ptr_eq(before, now) || before.same_content(now));
            if is_there || self.keys.len() == MAX_VERSIONS / 2 {
                continue;
            }
            let path = folder.join(&before.name);
            match before.file() {
                Some(file) => {
                    self.keys.push(key(&path, file.size, file.time.seconds));
                    self.rewound |= now.and_then(|now| now.file()).is_some_and(|now| now.time < file.time);
                }
                None => self.collect(&path, before, now),
            }
        }
    }

    /// Adds them to the file. The caller holds the lock of the store.
    pub(crate) fn save(&self, root: &Root) -> io::Result<()> {
        if self.keys.is_empty() {
            return Ok(());
        }
        let (store, name) = (root.store.create()?, file_name(root));
        let mut keys = Vec::new();
        if let Some(file) = if_present(store.open(&name, Open::Write))? {
            let (size, mut header) = (file.stat()?.size, [0; HEADER.len()]);
            file.read_at(&mut header, 0)?;
            if header == *HEADER && size / 8 < MAX_VERSIONS as u64 {
                return file.write_at(self.keys.as_flattened(), size - size % 8);
            }
            if header != *HEADER && header.starts_with(b"tlvsync-past ") {
                return Err(io::Error::other("it is from a newer tlvsync"));
            }
            keys = load(root)?;
            keys.drain(..keys.len() / 2);
        }
        let draft = [&name[..], b".new"].concat();
        if_present(store.remove(&draft))?;
        store
            .open(&draft, Open::PRIVATE)?
            .write_at(&[HEADER, keys.as_flattened(), self.keys.as_flattened()].concat(), 0)?;
        store.rename(&draft, &store, &name, Rename::Replace)
    }
}

fn file_name(root: &Root) -> Vec<u8> {
    format!("past-{}", root.address.index).into_bytes()
}

/// Oldest first.
pub(crate) fn load(root: &Root) -> io::Result<Vec<Key>> {
    let Some(store) = root.store.open()? else { return Ok(Vec::new()) };
    let Some(file) = if_present(store.open(&file_name(root), Open::Read))? else { return Ok(Vec::new()) };
    let mut bytes = vec![0; file.stat()?.size.min(16 * MAX_VERSIONS as u64) as usize];
    file.read_at(&mut bytes, 0)?;
    Ok(bytes.strip_prefix(HEADER).unwrap_or_default().as_chunks().0.into())
}

//! Which versions a root has held before, so that a restored backup can be told from edits.
//!
//! The file is a line with its version, and then eight bytes for each version that left the index:
//! a hash of its path, size and second, and its millisecond. Losing it only weakens a guard, so it is not flushed.

use super::Root;
use super::foreign::is_unknown;
use crate::disk::{Open, Rename, if_present};
use state::{Entry, Hasher, RelPath, Time};
use std::io;
use std::rc::Rc;

const HEADER: &[u8; 16] = b"tlvsync-past 1 \n";
/// When the file has so many versions, the older half goes.
const MAX_VERSIONS: usize = 512 * 1024;

const MILLISECOND: u32 = 1_000_000;

pub(crate) type Key = [u8; 8];

fn key(path: &RelPath, size: u64, seconds: i64, millisecond: u32) -> Key {
    let hash = Hasher::default().field(path.bytes()).number(size).number(seconds as u64).digest().short();
    (hash & !0xffff | u64::from(millisecond)).to_be_bytes()
}

/// Whether the sorted `past` has a version that a backup could bring back with this `time`.
pub(crate) fn holds(past: &[Key], path: &RelPath, size: u64, time: Time, is_coarse: bool) -> bool {
    let has = |seconds: i64, [first, last]: [u32; 2]| {
        let [first, last] = [first, last].map(|millisecond| key(path, size, seconds, millisecond));
        past.get(past.partition_point(|held| *held < first)).is_some_and(|held| *held <= last)
    };
    // The backup's own disk or format may have rounded the time: to two seconds, or to a hundredth of one.
    if is_coarse || time.nanos == 0 {
        return (-2..=2).any(|offset| has(time.seconds.saturating_add(offset), [0, 999]));
    }
    let (millisecond, slack) =
        (time.nanos / MILLISECOND, if time.nanos.is_multiple_of(10 * MILLISECOND) { 10 } else { 1 });
    has(time.seconds, [millisecond.saturating_sub(slack), millisecond + slack])
}

/// The versions that a saved index gives up.
#[derive(Default)]
pub(crate) struct Superseded {
    keys: Vec<Key>,
    /// Whether any gave way to an older one. Another machine may meet the work of many runs at once.
    pub rewound: bool,
}

impl Superseded {
    /// Only a version that is in one of the trees `seen` counts. Any other is a quicker run's, and may be the later one.
    pub(crate) fn between(old: &Entry, new: &Entry, seen: [&Entry; 2]) -> Self {
        let mut superseded = Self::default();
        superseded.collect(&RelPath::default(), old, Some(new), seen);
        superseded
    }

    fn collect(&mut self, folder: &RelPath, old: &Entry, new: Option<&Entry>, seen: [&Entry; 2]) {
        for before in old.children() {
            let now = new.and_then(|new| new.child(&before.name));
            let is_there = now.is_some_and(|now| match before.file().zip(now.file()) {
                Some((old, new)) if is_unknown(old) || is_unknown(new) => {
                    (old.size, old.time) == (new.size, new.time)
                }
                _ => Rc::ptr_eq(before, now) || before.same_content(now),
            });
            if is_there || self.keys.len() == MAX_VERSIONS / 2 {
                continue;
            }
            let path = folder.join(&before.name);
            match before.file() {
                Some(file) => {
                    let mut known = seen.iter().filter_map(|tree| tree.at(&path)?.file());
                    if known.any(|known| (known.size, known.time) == (file.size, file.time)) {
                        self.keys.push(key(
                            &path,
                            file.size,
                            file.time.seconds,
                            file.time.nanos / MILLISECOND,
                        ));
                    }
                    self.rewound |= now.and_then(|now| now.file()).is_some_and(|now| now.time < file.time);
                }
                None => self.collect(&path, before, now, seen),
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn another_version_of_the_same_second_was_not_held_but_a_rounded_one_was() {
        let path = RelPath::default().join(b"file");
        let past = [key(&path, 6, 1001, 456)];
        let was_held = |seconds, nanos| holds(&past, &path, 6, Time { seconds, nanos }, false);
        assert!(was_held(1001, 456_789_123) && was_held(1001, 450_000_000) && was_held(1002, 0));
        assert!(!was_held(1001, 460_789_123) && !was_held(1002, 456_789_123) && !was_held(1004, 0));
    }
}

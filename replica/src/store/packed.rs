//! The packed copy of a large ledger, which spares a run the parsing. See `docs/formats.md`.
//!
//! It says nothing that the ledger does not. So it is not flushed, and any doubt about it only costs time.

use crate::disk::{Handle, Open, Rename, Stat, if_present};
use state::Algorithm;
use state::ledger::{Contents, Notes, pack, unpack};
use std::io;

const START: &[u8] = b"tlvsync-packed ";
const VERSION: &[u8] = b"1\n";
/// The length of the line that ends a batch, with its checksum.
const END_LINE: usize = 51;
/// Far above the copy of the largest tree.
const MAX_SIZE: u64 = 4 << 30;

/// How much of which file the contents of a ledger reflect.
#[derive(Clone, Copy)]
pub(super) struct Position {
    pub file: Stat,
    /// Where the journal starts.
    pub snapshot: u64,
    /// Where the last good batch ends.
    pub end: u64,
    /// Where the packed copy ends, if there is one that holds.
    pub packed: u64,
}

/// The ledger's inode, last line and time of change; its `snapshot` and `end`; and its notes.
type Preface = (String, String, String, u64, u64, Notes);

fn file_name(ledger: &str) -> Vec<u8> {
    format!("packed-{ledger}").into_bytes()
}

/// The first three parts of a preface, for a ledger that reaches to `end`.
fn marks(ledger: &Handle, file: &Stat, end: u64) -> io::Result<(String, String, String)> {
    let mut line = [0; END_LINE];
    ledger.read_at(&mut line, end.saturating_sub(END_LINE as u64))?;
    let inode = format!("{} {}", file.inode, file.born.map_or(0, |born| born.as_nanos()));
    Ok((inode, String::from_utf8_lossy(&line).into(), file.changed.as_nanos().to_string()))
}

/// The contents of the ledger `name` up to some batch. It is open as `ledger`, and looks like `file`.
pub(super) fn read(
    folder: &Handle,
    name: &str,
    (ledger, file): (&Handle, Stat),
    with_tree: bool,
) -> Option<(Contents, Position)> {
    let (copy, mut header) =
        (folder.open(&file_name(name), Open::Read).ok()?, [0; START.len() + VERSION.len()]);
    let (size, mut offset) =
        (copy.stat().ok()?.size.min(MAX_SIZE), copy.read_at(&mut header, 0).ok()? as u64);
    if header.strip_prefix(START)? != VERSION {
        return None;
    }
    let mut section = || {
        let mut frame = [0; 28];
        offset += copy.read_at(&mut frame, offset).ok()? as u64;
        let (length, checksum) = frame.split_first_chunk()?;
        let mut bytes = vec![0; Some(u64::from_be_bytes(*length)).filter(|&length| length <= size)? as usize];
        offset += copy.read_at(&mut bytes, offset).ok()? as u64;
        (Algorithm::Blake3.of(&bytes).0 == checksum).then_some(bytes)
    };
    let (inode, line, changed, snapshot, end, notes): Preface = serde_json::from_slice(&section()?).ok()?;
    let now = marks(ledger, &file, end).ok()?;
    // A ledger only grows, until another file takes its name.
    let is_untouched = file.size > end || (file.size == end && now.2 == changed);
    if (now.0, now.1) != (inode, line) || !is_untouched || snapshot > end {
        return None;
    }
    let tree = if with_tree { unpack(section()?)? } else { state::Node::empty() };
    Some((Contents { tree, notes }, Position { file, snapshot, end, packed: end }))
}

/// Makes the copy anew. The caller holds the lock of `folder`.
pub(super) fn write(
    folder: &Handle,
    name: &str,
    contents: &Contents,
    read: Position,
    stamps: bool,
) -> io::Result<()> {
    let mut header = [0; START.len() + VERSION.len()];
    if let Some(old) = if_present(folder.open(&file_name(name), Open::Read))? {
        old.read_at(&mut header, 0)?;
    }
    let is_newer = header.strip_prefix(START).is_some_and(|version| version != VERSION);
    let Some(tree) = (!is_newer).then(|| pack(&contents.tree, stamps)).flatten() else { return Ok(()) };
    let (inode, line, changed) = marks(&folder.open(name.as_bytes(), Open::Read)?, &read.file, read.end)?;
    let preface = serde_json::to_vec(&(inode, line, changed, read.snapshot, read.end, &contents.notes))?;
    let frame =
        |bytes: &[u8]| [&(bytes.len() as u64).to_be_bytes()[..], &Algorithm::Blake3.of(bytes).0].concat();
    let start = [START, VERSION, &frame(&preface), &preface, &frame(&tree)].concat();

    let draft = [&file_name(name)[..], b".new"].concat();
    if_present(folder.remove(&draft))?;
    let copy = folder.open(&draft, Open::PRIVATE)?;
    let written = copy.write_at(&start, 0).and_then(|()| copy.write_at(&tree, start.len() as u64));
    // Renaming over the old copy would make ext4 write the new one back at once.
    let placed = written
        .and_then(|()| if_present(folder.remove(&file_name(name))))
        .and_then(|_| folder.rename(&draft, folder, &file_name(name), Rename::Replace));
    placed.inspect_err(|_| _ = folder.remove(&draft))
}

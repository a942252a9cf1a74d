//! The stored form of a tree: versioned, checksummed JSON Lines. See `docs/formats.md`.
//!
//! A ledger is a header and batches of changes. The first batch holds the whole tree, and later
//! ones are the journal. A batch counts only if the checksum at its end is right.

use crate::text::{hex, unhex};
use crate::{
    Change, Digest, Draft, Entry, File, Folder, Hasher, Kind, Mode, Node, RelPath, STICKY, Stamp, Time,
    changes,
};
use serde_json::{Value, from_slice, json};
use std::borrow::Cow;
use std::collections::BTreeMap;
use std::io::{self, BufRead, Read, Write};

pub(crate) const VERSION: u64 = 1;
const FORMAT: &str = "tlvsync-ledger";
/// Far above the longest path; keeps a damaged file from being read as one line.
const MAX_LINE: u64 = 16 << 20;
/// Follows the line of a sticky folder. A release that knows only nine bits reads it as the
/// removal of a note that is never there.
const STICKY_LINE: &str = "[\"note\",\"sticky\",null]\n";

/// Small facts that are stored with a tree, and change atomically with it.
pub type Notes = BTreeMap<String, String>;

/// All that a ledger holds.
#[derive(Clone)]
pub struct Contents {
    /// Its tree, which may be empty.
    pub tree: Entry,
    /// Its notes.
    pub notes: Notes,
}

impl Default for Contents {
    fn default() -> Self {
        Self { tree: Node::empty(), notes: Notes::new() }
    }
}

/// Why reading ended before the end of the file.
#[derive(Debug)]
pub enum Flaw {
    /// A later release wrote it, in this version. It must not be overwritten.
    Newer(u64),
    /// A line or a checksum is wrong.
    Damaged,
    /// The file could not be read.
    Io(io::Error),
}

/// The first line of every ledger.
pub fn header() -> String {
    format!("{}\n", json!({"format": FORMAT, "version": VERSION, "fingerprint": Digest::ALGORITHM}))
}

/// Checks the first line, and gives its length.
pub fn read_header(input: &mut impl BufRead) -> Result<u64, Flaw> {
    let mut line = Vec::new();
    read_line(input, &mut line)?;
    let header: Value = from_slice(&line).map_err(|_| Flaw::Damaged)?;
    match header["version"].as_u64() {
        Some(version) if version > VERSION => Err(Flaw::Newer(version)),
        Some(VERSION) if header["format"] == FORMAT && header["fingerprint"] == Digest::ALGORITHM => {
            Ok(line.len() as u64)
        }
        _ => Err(Flaw::Damaged),
    }
}

fn read_line(input: &mut impl BufRead, line: &mut Vec<u8>) -> Result<(), Flaw> {
    line.clear();
    input.take(MAX_LINE).read_until(b'\n', line).map_err(Flaw::Io)?;
    if line.ends_with(b"\n") { Ok(()) } else { Err(Flaw::Damaged) }
}

/// What reading does with the entries of a batch.
#[derive(Clone, Copy)]
pub enum Entries<'a> {
    /// Makes a tree of them.
    Build,
    /// Shares the files that this tree has too, so that a base beside an index costs little memory.
    Share(&'a Entry),
    /// Only checks them, for a reader that wants just the notes.
    Skim,
}

/// Applies the next batch to `contents`, whole or not at all, and gives its length.
pub fn read_batch(
    input: &mut impl BufRead,
    contents: &mut Contents,
    entries: Entries<'_>,
) -> Result<u64, Flaw> {
    let (draft, notes) = (Draft::new(contents.tree.clone()), contents.notes.clone());
    let mut batch =
        Batch { draft, notes, entries, folder: RelPath::default(), like: None, pending: Vec::new() };
    batch.enter(RelPath::default());
    let (mut line, mut hasher, mut length) = (Vec::new(), Hasher::default(), 0);
    loop {
        read_line(input, &mut line)?;
        length += line.len() as u64;
        if line.starts_with(b"[\"end\"") {
            if line != end_line(&hasher).as_bytes() {
                return Err(Flaw::Damaged);
            }
            batch.enter(RelPath::default());
            *contents = Contents { tree: batch.draft.tree(), notes: batch.notes };
            return Ok(length);
        }
        hasher.add(&line);
        batch.apply(&line).ok_or(Flaw::Damaged)?;
    }
}

fn end_line(hasher: &Hasher) -> String {
    format!("[\"end\",\"{}\"]\n", hasher.digest())
}

struct Batch<'a> {
    draft: Draft,
    notes: Notes,
    entries: Entries<'a>,
    /// The folder that the lines at hand are in, its twin, and its entries not yet in the draft.
    folder: RelPath,
    like: Option<&'a Entry>,
    pending: Vec<Entry>,
}

impl Batch<'_> {
    fn enter(&mut self, folder: RelPath) {
        self.draft.update_in(&self.folder, self.pending.drain(..));
        self.like = if let Entries::Share(like) = self.entries { like.at(&folder) } else { None };
        self.folder = folder;
    }

    fn apply(&mut self, line: &[u8]) -> Option<()> {
        let stamp = |text| unhex(text).map(|bytes| Stamp(u64::from_be_bytes(bytes)));
        let valid = |mode: Mode| mode.is_none_or(|mode| mode <= 0o777).then_some(mode);
        let (name, kind) = match line.get(2)? {
            b'f' | b'd' | b'l' | b'x' | b'i' if matches!(self.entries, Entries::Skim) => return Some(()),
            b'f' => {
                let (_, name, mode, size, seconds, nanos, coarse, fingerprint, stamped): (
                    &str,
                    _,
                    _,
                    _,
                    _,
                    _,
                    _,
                    _,
                    _,
                ) = from_slice(line).ok()?;
                let time = (nanos < 1_000_000_000).then_some(Time { seconds, nanos })?;
                let (fingerprint, stamp) = (Digest(unhex(fingerprint)?).into(), stamp(stamped)?.into());
                (
                    name,
                    Some(Kind::File(File {
                        size,
                        time,
                        mode: valid(mode)?,
                        fingerprint,
                        stamp,
                        coarse,
                        corrupt: false,
                    })),
                )
            }
            b'd' => {
                let (_, name, mode, stamped): (&str, _, _, _) = from_slice(line).ok()?;
                (name, Some(Kind::Folder(Folder::new(valid(mode)?, stamp(stamped)?, Vec::new()))))
            }
            b'l' => {
                let (_, name, target): (&str, _, _) = from_slice(line).ok()?;
                (name, Some(Kind::Link(unescape(target)?.into())))
            }
            b'x' => (from_slice::<(&str, _)>(line).ok()?.1, None),
            b'i' => {
                self.enter(RelPath::parse(&unescape(from_slice::<(&str, _)>(line).ok()?.1)?).ok()?);
                return Some(());
            }
            b'n' if line == STICKY_LINE.as_bytes() => {
                if let Some(last) = self.pending.last_mut()
                    && let Some(folder) = last.folder()
                {
                    let sticky = folder.with_mode(folder.mode.map(|mode| mode | STICKY));
                    *last = Node::new(&last.name, Kind::Folder(sticky));
                }
                return Some(());
            }
            b'n' => {
                match from_slice::<(&str, String, _)>(line).ok()? {
                    (_, key, Some(value)) => self.notes.insert(key, value),
                    (_, key, None) => self.notes.remove(&key),
                };
                return Some(());
            }
            _ => return None,
        };
        let name = unescape(name)?;
        RelPath::check_name(&name).ok()?;
        let entry = kind.map(|kind| Node::new(&name, kind));
        if entry.is_none() || self.pending.len() == 4096 {
            self.enter(self.folder.clone());
        }
        match entry {
            Some(entry) => {
                let twin = self.like.and_then(|like| like.child(&name));
                let twin = twin.filter(|twin| !twin.is_folder() && twin.is_whole() && twin.same(&entry));
                self.pending.push(twin.cloned().unwrap_or(entry));
            }
            None => self.draft.set(&self.folder.join(&name), None),
        }
        Some(())
    }
}

/// Writes the batch that turns `old` into `new`. Unread and skipped entries are stored as absent.
pub fn write_batch(out: &mut impl Write, old: &Contents, new: &Contents, stamps: bool) -> io::Result<()> {
    let mut hasher = Hasher::default();
    let mut emit = |line: String| {
        hasher.add(line.as_bytes());
        out.write_all(line.as_bytes())
    };
    let mut current = RelPath::default();
    changes(&old.tree, &new.tree, stamps, &mut |change| {
        if *change.folder != current {
            current = change.folder.clone();
            emit(format!("[\"in\",\"{}\"]\n", escape(current.bytes())))?;
        }
        emit(entry_line(change, stamps))
    })?;
    for key in new.notes.keys().chain(old.notes.keys().filter(|key| !new.notes.contains_key(*key))) {
        if old.notes.get(key) != new.notes.get(key) {
            emit(format!("{}\n", json!(["note", key, new.notes.get(key)])))?;
        }
    }
    out.write_all(end_line(&hasher).as_bytes())
}

fn entry_line(change: Change<'_>, stamps: bool) -> String {
    let name = escape(change.name);
    let stamp = |stamp: Stamp| if stamps { stamp.0 } else { 0 };
    match change.new.map(|entry| &entry.kind) {
        Some(Kind::File(file)) if let Some(fingerprint) = file.fingerprint.get() => {
            let (mode, Time { seconds, nanos }, stamp) =
                (json!(file.mode), file.time, stamp(file.stamp.get()));
            let File { size, coarse, .. } = file;
            format!(
                "[\"f\",\"{name}\",{mode},{size},{seconds},{nanos},{coarse},\"{fingerprint}\",\"{stamp:016x}\"]\n"
            )
        }
        Some(Kind::Folder(folder)) => {
            let mode = json!(folder.mode.map(|mode| mode & !STICKY));
            let sticky = if folder.mode.is_some_and(|mode| mode & STICKY != 0) { STICKY_LINE } else { "" };
            format!("[\"d\",\"{name}\",{mode},\"{:016x}\"]\n{sticky}", stamp(folder.stamp))
        }
        Some(Kind::Link(target)) => format!("[\"l\",\"{name}\",\"{}\"]\n", escape(target)),
        _ => format!("[\"x\",\"{name}\"]\n"),
    }
}

/// Percent-encodes whatever a JSON string cannot hold as it is, so any name survives.
pub fn escape(bytes: &[u8]) -> String {
    let mut out = String::with_capacity(bytes.len());
    for chunk in bytes.utf8_chunks() {
        for letter in chunk.valid().chars() {
            match letter {
                '\0'..' ' | '"' | '\\' | '%' => out.extend(["%", &hex(&[letter as u8])]),
                _ => out.push(letter),
            }
        }
        chunk.invalid().iter().for_each(|&byte| out.extend(["%", &hex(&[byte])]));
    }
    out
}

/// The inverse of [`escape`].
pub fn unescape(text: &str) -> Option<Cow<'_, [u8]>> {
    let Some((plain, rest)) = text.split_once('%') else { return Some(text.as_bytes().into()) };
    let mut bytes = plain.as_bytes().to_vec();
    for part in rest.split('%') {
        let (code, plain) = part.split_at_checked(2)?;
        bytes.extend(unhex::<1>(code)?.iter().chain(plain.as_bytes()));
    }
    Some(bytes.into())
}

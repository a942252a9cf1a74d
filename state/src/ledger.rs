//! The stored form of a tree: versioned, checksummed JSON Lines. See `docs/formats.md`.
//!
//! A ledger is a header and batches of changes. The first batch holds the whole tree, and later
//! ones are the journal. A batch counts only if the checksum at its end is right.

use crate::text::{hex, hex_digits, unhex};
use crate::{
    Algorithm, Change, Digest, Draft, Entry, File, Folder, Hasher, Kind, Mode, Node, RelPath, STICKY, Stamp,
    Time, changes,
};
use serde_json::{Value, from_slice, json};
use std::borrow::Cow;
use std::collections::BTreeMap;
use std::io::{self, BufRead, Read, Write};

pub use crate::packed::{pack, unpack};

/// The note that names the algorithm of the fingerprints, unless that is SHA-1.
const ALGORITHM: &str = "fingerprint";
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

impl Contents {
    /// That of the fingerprints in the tree.
    pub fn algorithm(&self) -> Algorithm {
        self.notes.get(ALGORITHM).and_then(|name| Algorithm::named(name)).unwrap_or_default()
    }

    /// Says that the fingerprints in the tree are made by `algorithm`.
    pub fn set_algorithm(&mut self, algorithm: Algorithm) {
        self.notes.remove(ALGORITHM);
        if algorithm != Algorithm::default() {
            self.notes.insert(ALGORITHM.into(), algorithm.name().into());
        }
    }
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

/// The first line of a ledger that release 0.1 can read.
pub fn header() -> String {
    header_for(Algorithm::Sha1)
}

/// The first line of a ledger with such fingerprints.
pub fn header_for(algorithm: Algorithm) -> String {
    let version = version_for(algorithm);
    format!("{}\n", json!({"format": FORMAT, "version": version, "fingerprint": algorithm.name()}))
}

/// The versions differ in nothing else, but release 0.1 has to refuse what it cannot compare.
fn version_for(algorithm: Algorithm) -> u64 {
    match algorithm {
        Algorithm::Sha1 => 1,
        Algorithm::Blake3 => 2,
    }
}

/// Checks the first line, and gives its length.
pub fn read_header(input: &mut impl BufRead) -> Result<u64, Flaw> {
    let mut line = Vec::new();
    read_line(input, &mut line)?;
    let header: Value = from_slice(&line).map_err(|_| Flaw::Damaged)?;
    let algorithm = header["fingerprint"].as_str().and_then(Algorithm::named);
    match header["version"].as_u64() {
        Some(version) if header["format"] == FORMAT && algorithm.map(version_for) == Some(version) => {
            Ok(line.len() as u64)
        }
        Some(version @ 2..) => Err(Flaw::Newer(version)),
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
    let (mut hasher, mut lines) = (Hasher::default(), Lines(Vec::new()));
    let mut emit = |lines: &mut Lines| {
        hasher.add(&lines.0);
        out.write_all(&lines.0).map(|()| lines.0.clear())
    };
    let mut current = RelPath::default();
    changes(&old.tree, &new.tree, stamps, &mut |change| {
        if *change.folder != current {
            current = change.folder.clone();
            lines.start("in", current.bytes()).end();
        }
        lines.entry(change, stamps);
        emit(&mut lines)
    })?;
    for key in new.notes.keys().chain(old.notes.keys().filter(|key| !new.notes.contains_key(*key))) {
        if old.notes.get(key) != new.notes.get(key) {
            serde_json::to_writer(&mut lines.0, &("note", key, new.notes.get(key)))?;
            emit(lines.text("\n"))?;
        }
    }
    out.write_all(end_line(&hasher).as_bytes())
}

/// Lines that are being written. `format!` would take three times as long.
struct Lines(Vec<u8>);

impl Lines {
    fn entry(&mut self, Change { name, new, .. }: Change<'_>, stamps: bool) {
        let stamp = |stamp: Stamp| if stamps { stamp.0 } else { 0 }.to_be_bytes();
        match new.map(|entry| &entry.kind) {
            Some(Kind::File(file)) if let Some(fingerprint) = file.fingerprint.get() => {
                self.start("f", name).number(file.mode).number(file.size);
                self.number(file.time.unix()).number(file.time.nanos).number(file.coarse);
                self.hex(&fingerprint.0).hex(&stamp(file.stamp.get())).end();
            }
            Some(Kind::Folder(folder)) => {
                self.start("d", name)
                    .number(folder.mode.map(|mode| mode & !STICKY))
                    .hex(&stamp(folder.stamp))
                    .end();
                if folder.mode.is_some_and(|mode| mode & STICKY != 0) {
                    self.text(STICKY_LINE);
                }
            }
            Some(Kind::Link(target)) => self.start("l", name).name(target).end(),
            _ => self.start("x", name).end(),
        }
    }

    fn text(&mut self, text: &str) -> &mut Self {
        self.0.extend_from_slice(text.as_bytes());
        self
    }

    fn start(&mut self, kind: &str, name: &[u8]) -> &mut Self {
        self.text("[\"").text(kind).text("\"").name(name)
    }

    fn name(&mut self, name: &[u8]) -> &mut Self {
        self.text(",\"").text(&escape(name)).text("\"")
    }

    fn number(&mut self, number: impl Into<Value>) -> &mut Self {
        let _ = serde_json::to_writer(&mut self.text(",").0, &number.into());
        self
    }

    fn hex(&mut self, bytes: &[u8]) -> &mut Self {
        self.text(",\"").0.extend(bytes.iter().flat_map(|&byte| hex_digits(byte)));
        self.text("\"")
    }

    fn end(&mut self) {
        self.text("]\n");
    }
}

/// Percent-encodes whatever a JSON string cannot hold as it is, so any name survives.
pub fn escape(bytes: &[u8]) -> String {
    let is_plain = |text: &&str| text.bytes().all(|byte| !matches!(byte, ..b' ' | b'"' | b'\\' | b'%'));
    if let Some(plain) = str::from_utf8(bytes).ok().filter(is_plain) {
        return plain.into();
    }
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

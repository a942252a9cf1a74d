//! What a run's folder cannot show by itself: why it took a version, what it renamed, and the modes
//! and times that the files there do not have. Without the notes, the versions are still whole.
//!
//! They are a ledger at the top of the folder. A key is a path, or a deed and a path after a slash.

use super::Deed;
use crate::disk::{Handle, Open, if_present};
use crate::names::ANNEX;
use serde_json::json;
use state::ledger::{self, Contents, Entries, Notes, escape, unescape};
use state::properties::{Past, Properties};
use state::{Digest, Entry, File, Folder, Kind, Mode, Node, RelPath, STICKY, Stamp, Time};
use std::io;

/// Far above what a run of a million files notes; bounds what a damaged file can cost.
const MAX_SIZE: u64 = 512 << 20;
/// So many notes wait in memory.
const BATCH: usize = 4096;

/// The seconds and nanoseconds of a file, and whether it is corrupt.
type Particulars = (i64, u32, bool);

fn particulars(entry: &Entry) -> Option<Particulars> {
    entry.file().map(|file| (file.time.unix(), file.time.nanos, file.corrupt))
}

fn time(seconds: i64, nanos: u32) -> Option<Time> {
    (nanos < 1_000_000_000).then_some(Time { seconds, nanos })
}

/// Adds to the notes of the run at hand.
#[derive(Default)]
pub(super) struct NoteWriter {
    pending: Notes,
    /// The file, and how much of it is written.
    file: Option<(Handle, u64)>,
}

impl NoteWriter {
    /// The mode and time that the version at `path` really had.
    pub(super) fn attributes(&mut self, path: &RelPath, entry: &Entry) {
        self.pending.insert(escape(path.bytes()), json!([entry.mode(), particulars(entry)]).to_string());
    }

    pub(super) fn deed(
        &mut self,
        path: &RelPath,
        deed: &Deed,
        entry: &Entry,
        left: Option<Digest>,
        born: Option<Time>,
    ) {
        let (kind, word, to) = match deed {
            Deed::Moved(to) => ("moved", "", Some(escape(to.bytes()))),
            Deed::Adjusted => ("adjusted", "", None),
            Deed::Made => ("made", "", None),
            Deed::Replaced => ("took", "replaced", None),
            Deed::MovedOver => ("took", "moved over", None),
            Deed::Deleted | Deed::Took => ("took", "deleted", None),
        };
        let (left, born) = (left.map(|left| left.to_string()), born.map(|born| (born.unix(), born.nanos)));
        let size = entry.file().map(|file| file.size);
        let note = json!([word, to, left, born, entry.is_folder(), entry.mode(), size, particulars(entry)]);
        // If one run changes a path twice, the first note has what was there before it.
        self.pending.entry(format!("/{kind}/{}", escape(path.bytes()))).or_insert(note.to_string());
    }

    pub(super) fn properties(&mut self, path: &RelPath, change: [&Properties; 2]) {
        let note = || json!(change.map(|properties| escape(&properties.encode()))).to_string();
        self.pending.entry(format!("/properties/{}", escape(path.bytes()))).or_insert_with(note);
    }

    pub(super) fn is_full(&self) -> bool {
        self.pending.len() >= BATCH
    }

    /// Writes what is pending, and gives the file if it did.
    pub(super) fn write(&mut self, top: &Handle) -> io::Result<Option<Handle>> {
        if self.pending.is_empty() {
            return Ok(None);
        }
        let notes = std::mem::take(&mut self.pending);
        let (file, end) = match &mut self.file {
            Some(open) => open,
            None => self.file.insert((top.open(ANNEX, Open::PRIVATE)?, 0)),
        };
        let bytes = encode(notes, *end == 0)?;
        file.write_at(&bytes, *end)?;
        *end += bytes.len() as u64;
        Ok(Some(file.clone()))
    }

    pub(super) fn size(&self) -> u64 {
        self.file.as_ref().map_or(0, |(_, end)| *end)
    }
}

/// One batch of a ledger, after the header if it is the first.
pub(super) fn encode(notes: Notes, is_first: bool) -> io::Result<Vec<u8>> {
    let mut bytes = if is_first { ledger::header().into_bytes() } else { Vec::new() };
    let empty = Contents::default();
    ledger::write_batch(&mut bytes, &empty, &Contents { notes, ..empty.clone() }, false)?;
    Ok(bytes)
}

/// The notes in the ledger `name`, up to its first flaw.
pub(super) fn load(folder: &Handle, name: &[u8]) -> Result<Notes, ledger::Flaw> {
    let read = || {
        let file = folder.open(name, Open::Read)?;
        let mut bytes = vec![0; file.stat()?.size.min(MAX_SIZE) as usize];
        file.read_at(&mut bytes, 0).map(|_| bytes)
    };
    let Some(bytes) = if_present(read()).map_err(ledger::Flaw::Io)? else { return Ok(Notes::new()) };
    let (mut input, mut notes) = (&bytes[..], Notes::new());
    ledger::read_header(&mut input)?;
    loop {
        let mut batch = Contents::default();
        match ledger::read_batch(&mut input, &mut batch, Entries::Skim) {
            Ok(_) => notes.extend(batch.notes),
            Err(flaw) if notes.is_empty() => return Err(flaw),
            Err(_) => return Ok(notes),
        }
    }
}

/// A deed as it was noted.
pub(super) struct Noted {
    pub deed: Deed,
    /// A file or a folder with the attributes of the entry, and no content.
    pub entry: Entry,
    pub left: Option<Digest>,
    pub born: Option<Time>,
}

/// The notes of a run that has ended.
pub(super) struct RunNotes(Notes);

impl RunNotes {
    pub(super) fn load(top: &Handle) -> Self {
        Self(load(top, ANNEX).unwrap_or_default())
    }

    /// `entry` with the mode and time that were noted for `path`, if any were.
    pub(super) fn with_attributes(&self, path: &RelPath, entry: &Entry) -> Option<Entry> {
        let (mode, noted): (Mode, Option<Particulars>) =
            serde_json::from_str(self.0.get(&escape(path.bytes()))?).ok()?;
        let kind = match (&entry.kind, noted) {
            (Kind::Folder(folder), _) => {
                Kind::Folder(folder.with_mode(mode.map(|mode| mode & (0o777 | STICKY))))
            }
            (Kind::File(file), Some((seconds, nanos, corrupt))) => {
                let (mode, time) = (mode.map(|mode| mode & 0o777), time(seconds, nanos)?);
                Kind::File(File { mode, time, coarse: false, corrupt, ..file.clone() })
            }
            _ => return None,
        };
        Some(Node::new(&entry.name, kind))
    }

    /// Why the version at `path` was taken.
    pub(super) fn taking(&self, path: &RelPath) -> Option<Noted> {
        parse("took", path, self.0.get(&format!("/took/{}", escape(path.bytes())))?)
    }

    /// What the run did to the properties of an entry that it left in place.
    pub(super) fn properties(&self, path: &RelPath) -> Option<Past> {
        let note = self.0.get(&format!("/properties/{}", escape(path.bytes())))?;
        let [before, after] =
            serde_json::from_str::<[&str; 2]>(note).ok()?.map(|text| Properties::decode(&unescape(text)?));
        Some(Past::new(before?, Some(after?)))
    }

    /// The deeds that left no version in the folder.
    pub(super) fn other_deeds(&self) -> impl Iterator<Item = (RelPath, Noted)> {
        self.0.iter().filter_map(|(key, note)| {
            let (kind, path) = key.strip_prefix('/')?.split_once('/').filter(|(kind, _)| *kind != "took")?;
            let path = RelPath::parse(&unescape(path)?).ok().filter(|path| !path.is_root())?;
            parse(kind, &path, note).map(|noted| (path, noted))
        })
    }
}

fn parse(kind: &str, path: &RelPath, note: &str) -> Option<Noted> {
    type Note<'a> = (
        &'a str,
        Option<String>,
        Option<&'a str>,
        Option<(i64, u32)>,
        bool,
        Mode,
        Option<u64>,
        Option<Particulars>,
    );
    let (word, to, left, born, is_folder, mode, size, file): Note<'_> = serde_json::from_str(note).ok()?;
    let deed = match (kind, word) {
        ("moved", _) => Deed::Moved(RelPath::parse(&unescape(&to?)?).ok().filter(|to| !to.is_root())?),
        ("adjusted", _) => Deed::Adjusted,
        ("made", _) => Deed::Made,
        ("took", "replaced") => Deed::Replaced,
        ("took", "moved over") => Deed::MovedOver,
        ("took", "deleted") => Deed::Deleted,
        _ => return None,
    };
    let kind = match file.and_then(|(seconds, nanos, _)| time(seconds, nanos)) {
        _ if is_folder => {
            Kind::Folder(Folder::new(mode.map(|mode| mode & (0o777 | STICKY)), Stamp::NONE, Vec::new()))
        }
        time => Kind::File(File {
            size: size.unwrap_or(0).min(i64::MAX as u64),
            time: time.unwrap_or_default(),
            mode: mode.map(|mode| mode & 0o777),
            ..File::default()
        }),
    };
    Some(Noted {
        deed,
        entry: Node::new(path.name(), kind),
        left: left.and_then(state::text::unhex).map(Digest),
        born: born.and_then(|(seconds, nanos)| time(seconds, nanos)),
    })
}

//! What a run's folder cannot show by itself: modes and times that its filesystem does not store,
//! the mode of a folder that has to stay writable there, and that a version is corrupt.

use crate::disk::{Handle, Open};
use crate::names::ANNEX;
use state::ledger::{self, Contents, Entries, Notes, escape};
use state::{Entry, File, Kind, Mode, Node, RelPath, Time};
use std::io;

/// Far above what one run on a stick takes; bounds what a damaged file can cost.
const MAX_SIZE: u64 = 256 << 20;

/// A ledger at the top of the run's folder. Without it, versions just have what `stat` says.
#[derive(Default)]
pub(super) struct Attributes(Notes);

impl Attributes {
    pub(super) fn note(&mut self, path: &RelPath, mode: Mode, file: Option<&File>) {
        let file = file.map(|file| (file.time.unix(), file.time.nanos, file.corrupt));
        self.0.insert(escape(path.bytes()), serde_json::json!([mode, file]).to_string());
    }

    pub(super) fn forget(&mut self, path: &RelPath) {
        self.0.remove(&escape(path.bytes()));
    }

    pub(super) fn save(self, shelf: &Handle) -> io::Result<()> {
        if self.0.is_empty() {
            return Ok(());
        }
        let (mut bytes, empty) = (ledger::header().into_bytes(), Contents::default());
        ledger::write_batch(&mut bytes, &empty, &Contents { notes: self.0, ..empty.clone() }, false)?;
        let file = shelf.open(ANNEX, Open::PRIVATE)?;
        file.write_at(&bytes, 0)?;
        file.flush()
    }

    pub(super) fn load(shelf: &Handle) -> Option<Self> {
        let file = shelf.open(ANNEX, Open::Read).ok()?;
        let mut bytes = vec![0; file.stat().ok()?.size.min(MAX_SIZE) as usize];
        file.read_at(&mut bytes, 0).ok()?;
        let (mut input, mut contents) = (&bytes[..], Contents::default());
        ledger::read_header(&mut input).ok()?;
        ledger::read_batch(&mut input, &mut contents, Entries::Skim).ok()?;
        Some(Self(contents.notes))
    }

    /// `entry` with what was noted for `path`, if anything was.
    pub(super) fn restore(&self, path: &RelPath, entry: &Entry) -> Option<Entry> {
        let (mode, noted): (Mode, Option<(i64, u32, bool)>) =
            serde_json::from_str(self.0.get(&escape(path.bytes()))?).ok()?;
        let mode = mode.map(|mode| mode & 0o777);
        let kind = match (&entry.kind, noted.filter(|&(_, nanos, _)| nanos < 1_000_000_000)) {
            (Kind::Folder(folder), _) => Kind::Folder(folder.with_mode(mode)),
            (Kind::File(file), Some((seconds, nanos, corrupt))) => Kind::File(File {
                mode,
                time: Time { seconds, nanos },
                coarse: false,
                corrupt,
                ..file.clone()
            }),
            _ => return None,
        };
        Some(Node::new(&entry.name, kind))
    }
}

//! A ledger file: reading what other processes added, and adding to it durably.

use super::Store;
use super::packed::{self, Position};
use crate::disk::{Handle, Lock, Open, Rename, Stat, if_present};
use state::ledger::{self, Contents, Entries, Flaw, Notes};
use state::text::printable;
use state::{Algorithm, Entry, Problem};
use std::io::{self, BufRead, BufReader, BufWriter, Read, Write};
use std::os::unix::ffi::OsStrExt;

/// A tree and notes, in a file that several processes may read and update.
pub struct Ledger {
    store: Store,
    name: String,
    stamps: bool,
    contents: Contents,
    read: Option<Position>,
    damaged: bool,
}

/// A journal may grow to half its snapshot, or to this, before the file is written anew.
const SMALL_JOURNAL: u64 = 64 * 1024;
/// The packed copy is made anew when this many bytes lie beyond it, and a 32nd of the ledger.
const WORTH_PACKING: u64 = 64 * 1024;

impl Ledger {
    fn read(store: &Store, name: &str, entries: Entries<'_>) -> Result<Self, Problem> {
        let (store, name, contents) = (store.clone(), name.into(), Contents::default());
        let mut ledger = Self { store, name, stamps: false, contents, read: None, damaged: false };
        ledger.catch_up(entries).map(|()| ledger)
    }

    /// Reads the file, if there is one.
    pub fn load(store: &Store, name: &str) -> Result<Self, Problem> {
        Self::read(store, name, Entries::Build)
    }

    /// Reads no more than the notes of the file.
    pub(crate) fn load_notes(store: &Store, name: &str) -> Result<Notes, Problem> {
        Self::read(store, name, Entries::Skim).map(|ledger| ledger.contents.notes)
    }

    /// Reads a file whose tree is probably `like`. If its note [`Self::DIGEST`] says so, the entries
    /// need not be parsed; if not, at least the equal ones are shared.
    pub fn load_like(store: &Store, name: &str, like: &Entry) -> Result<Self, Problem> {
        let mut ledger = Self::read(store, name, Entries::Skim)?;
        if like.is_whole()
            && like.digest().is_some_and(|digest| ledger.note(Self::DIGEST) == Some(&digest.to_string()))
        {
            ledger.contents.tree = like.clone();
            return Ok(ledger);
        }
        Self::read(store, name, Entries::Share(like))
    }

    /// The note that holds the digest of the tree.
    pub const DIGEST: &str = "digest";

    /// Stores the stamps of entries too, as an index does.
    pub fn keeping_stamps(self) -> Self {
        Self { stamps: true, ..self }
    }

    /// The tree as last read or saved.
    pub fn tree(&self) -> &Entry {
        &self.contents.tree
    }

    /// That of the fingerprints in the tree.
    pub fn algorithm(&self) -> Algorithm {
        self.contents.algorithm()
    }

    pub(crate) fn contents(&self) -> &Contents {
        &self.contents
    }

    /// All notes.
    pub fn notes(&self) -> &Notes {
        &self.contents.notes
    }

    /// One note.
    pub fn note(&self, key: &str) -> Option<&str> {
        self.contents.notes.get(key).map(String::as_str)
    }

    /// The notes whose keys start with `prefix`, without it.
    pub fn notes_under<'a>(&'a self, prefix: &'a str) -> impl Iterator<Item = (&'a str, &'a str)> {
        self.notes().iter().filter_map(move |(key, value)| Some((key.strip_prefix(prefix)?, value.as_str())))
    }

    /// Whether there is a file, of which nothing could be used.
    pub fn is_damaged(&self) -> bool {
        self.damaged
    }

    /// Takes in what other processes wrote. One `stat` if they wrote nothing.
    pub fn refresh(&mut self) -> Result<(), Problem> {
        self.catch_up(Entries::Build)
    }

    fn catch_up(&mut self, entries: Entries<'_>) -> Result<(), Problem> {
        match self.read_on(entries) {
            Ok(()) => Ok(()),
            // A journal that ends in a torn batch is what a crash leaves; the batches before it hold.
            Err(Flaw::Damaged) => {
                self.damaged = self.read.is_none();
                Ok(())
            }
            Err(Flaw::Io(error)) => Err(self.store.problem("read", error)),
            Err(Flaw::Newer(version)) => Err(Problem::refused(format_args!(
                "{} has format version {version}, from a newer tlvsync. Nothing was changed. Upgrade this program",
                printable(self.store.path.join(&self.name).as_os_str().as_bytes())
            ))),
        }
    }

    fn read_on(&mut self, entries: Entries<'_>) -> Result<(), Flaw> {
        let folder = self.store.open().map_err(Flaw::Io)?;
        let file = folder.as_ref().map(|folder| if_present(folder.open(self.name.as_bytes(), Open::Read)));
        let Some((folder, handle)) = folder.zip(file.transpose().map_err(Flaw::Io)?.flatten()) else {
            (self.contents, self.read, self.damaged) = (Contents::default(), None, false);
            return Ok(());
        };
        let file = handle.stat().map_err(Flaw::Io)?;
        let mut known = self
            .read
            .filter(|read| read.file.same_inode(&file) && (read.file == file || read.file.size < file.size));
        if known.is_some_and(|read| read.file == file) {
            return Ok(());
        }
        if known.is_none() && file.size >= WORTH_PACKING {
            ledger::read_header(&mut BufReader::new(Cursor { handle: handle.clone(), offset: 0 }))
                .inspect_err(|_| (self.contents, self.read) = (Contents::default(), None))?;
            let with_tree = !matches!(entries, Entries::Skim);
            if let Some((contents, read)) = packed::read(&folder, &self.name, (&handle, file), with_tree) {
                (self.contents, self.damaged, known) = (contents, false, Some(read));
            }
        }
        let offset = known.map_or(0, |read| read.end);
        let capacity = (file.size - offset).clamp(512, 128 * 1024) as usize;
        let mut input = BufReader::with_capacity(capacity, Cursor { handle, offset });
        let mut read = match known {
            Some(read) => read,
            None => {
                (self.contents, self.read, self.damaged) = (Contents::default(), None, false);
                let end = ledger::read_header(&mut input)?
                    + ledger::read_batch(&mut input, &mut self.contents, entries)?;
                Position { file, snapshot: end, end, packed: 0 }
            }
        };
        read.file = file;
        loop {
            self.read = Some(read);
            let more = input.fill_buf().map(|rest| !rest.is_empty()).map_err(Flaw::Io);
            match more.and_then(|more| {
                more.then(|| ledger::read_batch(&mut input, &mut self.contents, entries)).transpose()
            }) {
                Ok(Some(length)) => read.end += length,
                Ok(None) => return Ok(()),
                Err(Flaw::Io(error)) => {
                    self.read = None;
                    return Err(Flaw::Io(error));
                }
                Err(flaw) => return Err(flaw),
            }
        }
    }

    /// Applies `edit` to the latest contents, and makes the result durable. Writes nothing if it
    /// changes nothing. On failure the old contents stand, here and on disk.
    pub fn update<T>(
        &mut self,
        edit: impl FnOnce(&mut Contents) -> Result<T, Problem>,
    ) -> Result<T, Problem> {
        let locked = self.store.create().and_then(|folder| folder.lock(Lock::Wait).map(|_| folder));
        let folder = locked.map_err(|error| self.store.problem("lock", error))?;
        self.refresh()?;
        let mut new = self.contents.clone();
        let result = edit(&mut new)?;
        let same_tree = state::changes(&self.contents.tree, &new.tree, self.stamps, &mut |_| Err(())).is_ok();
        let same_notes = new.notes == self.contents.notes;
        if !same_tree || !same_notes {
            let written = match self.read.filter(|read| self.has_room(read, &new)) {
                Some(read) => self.append(&folder, read, &new),
                None => self.rewrite(&folder, &new),
            };
            self.read = Some(written.map_err(|error| self.store.problem("save", error))?);
            self.damaged = false;
        }
        self.contents = new;
        // Many new notes are those of a run's intent, which its record is about to remove.
        if !same_tree || same_notes || self.read.is_some_and(|read| read.packed == 0) {
            self.pack_if_due(&folder);
        }
        Ok(result)
    }

    fn pack_if_due(&mut self, folder: &Handle) {
        let is_due = |read: &&mut Position| {
            read.end == read.file.size && read.end - read.packed >= WORTH_PACKING.max(read.end / 32)
        };
        if let Some(read) =
            self.read.as_mut().filter(is_due).filter(|_| !self.contents.tree.children().is_empty())
        {
            let _ = packed::write(folder, &self.name, &self.contents, *read, self.stamps);
            read.packed = read.end;
        }
    }

    /// [`Self::update`] for one note; `None` removes it.
    pub fn set_note(&mut self, key: &str, value: Option<String>) -> Result<(), Problem> {
        if self.note(key) == value.as_deref() {
            return Ok(());
        }
        self.update(|contents| {
            contents.notes.remove(key);
            contents.notes.extend(value.map(|value| (key.into(), value)));
            Ok(())
        })
    }

    /// Notes without a tree get no journal: a revoked key must not come back when a tail is lost.
    fn has_room(&self, read: &Position, new: &Contents) -> bool {
        let intact = read.end == read.file.size;
        intact
            && new.algorithm() == self.contents.algorithm()
            && !new.tree.children().is_empty()
            && read.end - read.snapshot < SMALL_JOURNAL.max(read.snapshot / 2)
    }

    fn append(&self, folder: &Handle, read: Position, new: &Contents) -> io::Result<Position> {
        let handle = folder.open(self.name.as_bytes(), Open::Write)?;
        let written = self.write(&handle, read.end, "", &self.contents, new);
        let file = written.inspect_err(|_| _ = handle.set_size(read.end))?;
        // A batch that dwarfs the snapshot, as a first sync's does, is as good as one.
        let snapshot = if file.size - read.end > read.end { file.size } else { read.snapshot };
        Ok(Position { file, snapshot, end: file.size, ..read })
    }

    fn rewrite(&self, folder: &Handle, new: &Contents) -> io::Result<Position> {
        let draft = format!("{}.new", self.name).into_bytes();
        if_present(folder.remove(&draft))?;
        let handle = folder.open(&draft, Open::PRIVATE)?;
        let written = self.write(&handle, 0, &ledger::header_for(new.algorithm()), &Contents::default(), new);
        let placed =
            written.and_then(|_| folder.rename(&draft, folder, self.name.as_bytes(), Rename::Replace));
        placed.inspect_err(|_| _ = folder.remove(&draft))?;
        folder.flush()?;
        handle.stat().map(|file| Position { file, snapshot: file.size, end: file.size, packed: 0 })
    }

    fn write(
        &self,
        handle: &Handle,
        offset: u64,
        header: &str,
        old: &Contents,
        new: &Contents,
    ) -> io::Result<Stat> {
        let mut out = BufWriter::with_capacity(128 * 1024, Cursor { handle: handle.clone(), offset });
        out.write_all(header.as_bytes())?;
        ledger::write_batch(&mut out, old, new, self.stamps)?;
        out.flush()?;
        handle.flush()?;
        handle.stat()
    }
}

struct Cursor {
    handle: Handle,
    offset: u64,
}

impl Read for Cursor {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.handle.read_at(buffer, self.offset).inspect(|&count| self.offset += count as u64)
    }
}

impl Write for Cursor {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.handle.write_at(bytes, self.offset)?;
        self.offset += bytes.len() as u64;
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

//! The folder that one run is filling on one filesystem.

use super::HISTORY;
use super::folder::{OVERHEAD, RunFolder};
use super::head::Head;
use super::list::open_history;
use super::notes::NoteWriter;
use super::worth::pair_of;
use crate::disk::access::inherit;
use crate::disk::flush::{flush, flush_all};
use crate::disk::{Handle, Open, ensure_folder, if_present};
use crate::root::stores::store_for;
use crate::root::{Root, Volume};
use state::{Entry, Problem, RelPath, STICKY};
use std::io;
use std::rc::Rc;

/// How many folders may wait for their flush.
const MAX_UNFLUSHED: usize = 16;
/// The head names so many runs of at most so many versions, to look for later writes to them.
const RECENT: (usize, u64) = (4, 256);

pub(super) struct OpenRun {
    folder: RunFolder,
    top: Handle,
    volume: Rc<Volume>,
    /// The mirror of the folder that was last kept from.
    last: (RelPath, Handle),
    pub notes: NoteWriter,
    /// Some notes could not be written.
    lacks_notes: bool,
    /// What has changed since the last flush. Without a journal, no other flush covers it.
    unflushed: Vec<Handle>,
    /// So much has that the whole filesystem is to be flushed.
    needs_whole_flush: bool,
}

impl OpenRun {
    pub(super) fn create(root: &Rc<Root>, volume: &Rc<Volume>, id: &str) -> Result<Self, Problem> {
        let (store, mut unflushed) = (store_for(root, volume)?, Vec::new());
        let history = match open_history(&store)? {
            Some(history) => history,
            None => {
                unflushed.extend([store.clone(), volume.handle.clone()]);
                ensure_folder(&store, HISTORY)?
            }
        };
        let attempt = |head: &mut Head| {
            RunFolder::create(&history, id, root.replica.history_time(), head.next_order(id))
        };
        // A run of this id may have been killed within the same tick of the clock.
        let create = |head: &mut Head| match attempt(head) {
            Err(error) if error.kind() == io::ErrorKind::AlreadyExists => attempt(head),
            folder => folder,
        };
        let folder = match Head::edit(root, create) {
            Ok(folder) => folder?,
            // The root's own filesystem may be read-only, and this one a mount inside it.
            Err(_) if !volume.top.is_root() => create(&mut Head::count(root)?)?,
            Err(problem) => return Err(problem),
        };
        let top = folder.open()?;
        unflushed.extend([history, top.clone()]);
        Ok(Self {
            folder,
            last: (RelPath::default(), top.clone()),
            top,
            volume: volume.clone(),
            notes: NoteWriter::default(),
            lacks_notes: false,
            unflushed,
            needs_whole_flush: false,
        })
    }

    /// Counts a version that the folder now holds.
    pub(super) fn count(&mut self, version: &Entry) {
        let run = &mut self.folder.run;
        (run.files, run.bytes) = (run.files + 1, run.bytes.saturating_add(version.totals().bytes));
    }

    /// Has the next flush cover `handle`.
    pub(super) fn touch(&mut self, handle: &Handle) {
        if self.needs_whole_flush || self.unflushed.iter().any(|other| Rc::ptr_eq(other, handle)) {
            return;
        }
        self.unflushed.push(handle.clone());
        if self.unflushed.len() > MAX_UNFLUSHED && self.volume.abilities.native {
            (self.unflushed, self.needs_whole_flush) = (Vec::new(), true);
        } else if self.unflushed.len() > MAX_UNFLUSHED {
            let _ = self.unflushed.remove(0).flush();
        }
    }

    fn write_notes(&mut self) {
        match self.notes.write(&self.top) {
            Ok(Some(file)) => [file, self.top.clone()].iter().for_each(|handle| self.touch(handle)),
            Ok(None) => {}
            Err(_) => self.lacks_notes = true,
        }
    }

    pub(super) fn write_notes_if_many(&mut self) {
        if self.notes.is_full() {
            self.write_notes();
        }
    }

    pub(super) async fn flush(&mut self) -> io::Result<()> {
        self.write_notes();
        if self.needs_whole_flush {
            flush_all(&self.top).await?;
        }
        for handle in &self.unflushed {
            flush(handle).await?;
        }
        (self.unflushed, self.needs_whole_flush) = (Vec::new(), false);
        Ok(())
    }

    /// Gives the mirror of the folder `known` its mode, as far as that leaves it writable.
    fn set_mode(&mut self, mirror: &Handle, path: &RelPath, known: &Entry) {
        let (Some(mode), has_modes) = (known.mode(), self.volume.abilities.modes) else { return };
        if !has_modes || mode & (0o700 | STICKY) != 0o700 {
            self.notes.attributes(path, known);
        }
        if has_modes {
            let _ = mirror.set_mode(mode & 0o777 | 0o700);
        }
    }

    /// The folder that stands for `path`, made with the modes that the tree `known` has.
    pub(super) fn mirror(&mut self, path: &RelPath, known: &Entry) -> io::Result<Handle> {
        if self.last.0 != *path {
            let (mut folder, mut above) = (self.top.clone(), RelPath::default());
            for name in path.parts() {
                above = above.join(name);
                folder = match if_present(folder.open(name, Open::Folder))? {
                    Some(inner) => inner,
                    None => {
                        let inner = ensure_folder(&folder, name)?;
                        self.touch(&folder);
                        self.touch(&inner);
                        if let Some(known) = known.at(&above).filter(|known| known.is_folder()) {
                            self.set_mode(&inner, &above, known);
                        }
                        inner
                    }
                };
            }
            self.last = (path.clone(), folder);
        }
        Ok(self.last.1.clone())
    }

    /// Gives the mirror of the folder `old` the mode, owner and attributes of the `original`.
    pub(super) fn keep_folder(
        &mut self,
        path: &RelPath,
        old: &Entry,
        known: &Entry,
        original: Option<Handle>,
    ) {
        let Ok(mirror) = self.mirror(path, known) else { return };
        self.set_mode(&mirror, path, old);
        self.touch(&mirror);
        let Some((mode, original)) = old.mode().filter(|_| self.volume.abilities.modes).zip(original) else {
            return;
        };
        let special = original.stat().map_or(0, |stat| stat.mode & 0o6000);
        let _ = inherit(&mirror, &original, Some(mode), special | mode & 0o777 | 0o700);
        if !mirror.stat().is_ok_and(|stat| stat.mode & 0o777 == mode) {
            self.notes.attributes(path, old);
        }
    }

    /// Ends the run, and enters it in the head.
    pub(super) fn seal(mut self, root: &Rc<Root>) {
        self.write_notes();
        let mut folder = self.folder;
        // The overhead covers a few notes.
        let notes = self.notes.size().saturating_sub(OVERHEAD * (folder.run.files + 1));
        folder.run.bytes = folder.run.bytes.saturating_add(notes);
        let mut close = |head: &mut Head| {
            if folder.history.remove_folder(&folder.name).is_ok() {
                return;
            }
            // In a sealed folder, a version without a note passes for deleted.
            if !self.lacks_notes {
                folder.seal();
            }
            head.sizes.add(&folder);
            if head.excused_pairs.remove(pair_of(&folder.run)) {
                head.excused = 0;
            }
            if (1..=RECENT.1).contains(&folder.run.files) && self.volume.abilities.native {
                head.recent.insert(0, String::from_utf8_lossy(&folder.name).into());
                head.recent.truncate(RECENT.0);
            }
        };
        if Head::edit(root, &mut close).is_err() {
            close(&mut Head::default());
        }
    }
}

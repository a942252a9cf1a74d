//! Building a new version out of sight.

use crate::delta::{Basis, Chunks};
use crate::disk::{Handle, Lock, Open, Rename, Stat, destroy, ensure_folder};
use crate::history::{self, PARTIAL};
use crate::read::{self, MAX_SPAN, OpenFile, Piece};
use crate::root::{Folders, Place, Root, staging_name};
use crate::unlock::writable;
use state::{Digest, File, Hasher, Problem, RelPath};
use std::io;
use std::rc::Rc;

/// From this size on, an interrupted transfer is kept so that it can be resumed.
pub const RESUMABLE: u64 = 8 << 20;
/// A large file's writeback is started after this many bytes.
const WRITEBACK: u64 = 8 << 20;

/// An entry under a staging name, which is removed when this is dropped.
pub(crate) struct Staged {
    root: Rc<Root>,
    /// The folder of the tree that it is meant for.
    pub folder: RelPath,
    pub name: Vec<u8>,
    /// A partial file lies in the store instead: this folder of it, and the locked file.
    pub elsewhere: Option<(Handle, Handle)>,
    armed: bool,
}

impl Staged {
    /// Has `create` make the entry, given its name.
    pub(crate) fn new<T>(
        root: &Rc<Root>,
        place: &Place,
        create: impl Fn(&[u8]) -> io::Result<T>,
    ) -> io::Result<(Self, T)> {
        let name = staging_name(root.replica.disk());
        let created = writable(root, &[place], || create(&name))?;
        Ok((
            Self { root: root.clone(), folder: place.path.clone(), name, elsewhere: None, armed: true },
            created,
        ))
    }

    /// A file that outlives an interruption. It is born in its folder, to inherit the group and
    /// access list there, and waits in the store, so that the tree stays clean.
    pub(crate) fn resumable(root: &Rc<Root>, place: &Place, path: &RelPath) -> io::Result<(Self, Handle)> {
        let (name, folder) = (
            partial_name(path),
            history::store(root, &place.volume).and_then(|store| ensure_folder(&store, PARTIAL)),
        );
        if let Ok(folder) = &folder
            && let Some(file) = claim(folder, &name)
        {
            let elsewhere = Some((folder.clone(), file.clone()));
            return Ok((
                Self { root: root.clone(), folder: place.path.clone(), name, elsewhere, armed: true },
                file,
            ));
        }
        let (mut staged, file) = Self::new(root, place, |name| place.handle.open(name, Open::PRIVATE))?;
        if let Ok(folder) = folder
            && file.lock(Lock::Try).unwrap_or(false)
            && writable(root, &[place], || {
                place.handle.rename(&staged.name, &folder, &name, Rename::NoReplace)
            })
            .is_ok()
        {
            (staged.name, staged.elsewhere) = (name, Some((folder, file.clone())));
        }
        Ok((staged, file))
    }

    /// It is in place, or is to be kept.
    pub(crate) fn disarm(&mut self) {
        self.armed = false;
    }

    /// Removes it for good, partial or not.
    pub(crate) fn abandon(self) {
        if let Some((folder, _)) = &self.elsewhere {
            let _ = folder.remove(&self.name);
        }
    }
}

impl Drop for Staged {
    fn drop(&mut self) {
        match &self.elsewhere {
            _ if !self.armed => {}
            // Being dropped unfinished is the very interruption that a partial file is for.
            Some(_) => {}
            None => {
                if let Ok(place) = Folders::new(&self.root).open(&self.folder) {
                    discard(&self.root, &place, &self.name);
                }
            }
        }
    }
}

/// Removes a staged entry at once. Whatever stays is swept by the next scan.
pub(crate) fn discard(root: &Rc<Root>, place: &Place, name: &[u8]) {
    let _ = writable(root, &[place], || turn::at_once(destroy(&place.handle, name)));
}

/// Removes staged entries, if no run in any process is staging: then their owners are dead.
pub(crate) async fn sweep(root: &Rc<Root>, litter: &[RelPath]) {
    if litter.is_empty() || !crate::write::is_quiet(root) {
        return;
    }
    let mut folders = Folders::new(root);
    for path in litter {
        let Ok(place) = folders.open(&path.parent()) else { continue };
        // A run on a root around or inside this one has another lock. If the entry is that run's,
        // it must fail to find it, not commit a folder that is half swept.
        let name = staging_name(root.replica.disk());
        let renamed = writable(root, &[&place], || {
            place.handle.rename(path.name(), &place.handle, &name, Rename::NoReplace)
        });
        if renamed.is_ok() && destroy(&place.handle, &name).await.is_err() {
            discard(root, &place, &name);
        }
    }
}

fn partial_name(path: &RelPath) -> Vec<u8> {
    Digest::of(path.bytes()).to_string().into_bytes()
}

/// Opens a partial file that no transfer is using.
fn claim(folder: &Handle, name: &[u8]) -> Option<Handle> {
    let file = folder.open(name, Open::Write).ok()?;
    // Its last owner may have moved it into the tree just before letting go of the lock.
    (file.lock(Lock::Try).ok()? && folder.stat_at(name).ok()?.same_inode(&file.stat().ok()?)).then_some(file)
}

pub(crate) fn find_partial(root: &Root, path: &RelPath) -> Option<Handle> {
    let stores = history::stores(root).ok()?;
    stores.iter().find_map(|store| claim(&store.open(PARTIAL, Open::Folder).ok()?, &partial_name(path)))
}

/// Removes the partial files in `store` that are idle and `useless`.
pub(crate) fn drop_partials(store: &Handle, useless: impl Fn(&Stat) -> bool) {
    let Ok(folder) = store.open(PARTIAL, Open::Folder) else { return };
    for name in folder.list().unwrap_or_default() {
        let Ok(file) = folder.open(&name, Open::Read) else { continue };
        if file.lock(Lock::Try).unwrap_or(false) && file.stat().is_ok_and(|stat| useless(&stat)) {
            let _ = folder.remove(&name);
        }
    }
    let _ = store.remove_folder(PARTIAL);
}

/// Whether this root and its sibling lie on one filesystem that can share blocks between files.
pub(crate) fn can_reflink(root: &Root) -> bool {
    let sibling = root.replica.options.sibling.as_ref().and_then(|path| root.replica.disk().open(path).ok());
    sibling.is_some_and(|sibling| sibling.stat().is_ok_and(|stat| stat.device == root.top.volume.id.0))
        && root.top.handle.filesystem().is_ok_and(|filesystem| filesystem.reflinks)
}

/// Opens `path` in the other root of a local pair.
pub(crate) fn open_in_sibling(root: &Root, path: &RelPath) -> Result<OpenFile, Problem> {
    let sibling = root
        .replica
        .options
        .sibling
        .as_ref()
        .ok_or_else(|| Problem::refused("there is no other local root"))?;
    let folder = path
        .parent()
        .parts()
        .try_fold(root.replica.disk().open(sibling)?, |folder, name| folder.open(name, Open::Folder));
    OpenFile::new(&folder.map_err(crate::root::changed_if_gone)?, path.name(), root.top.volume.abilities)
}

/// A file that is being filled, and hashed in the same pass.
pub(crate) struct Filling<'a> {
    handle: &'a Handle,
    file: &'a File,
    /// The version that `Reuse` pieces point into.
    pub old: Option<OpenFile>,
    /// Whether the file may hold what an interrupted transfer left.
    partial: bool,
    hasher: Hasher,
    /// How much of the content has come, and how far the file reaches: a hole is not written.
    offset: u64,
    reach: u64,
    unflushed: u64,
}

impl<'a> Filling<'a> {
    pub(crate) fn new(handle: &'a Handle, file: &'a File, partial: bool) -> Self {
        Self {
            handle,
            file,
            old: None,
            partial,
            hasher: Hasher::default(),
            offset: 0,
            reach: 0,
            unflushed: 0,
        }
    }

    pub(crate) fn remaining(&self) -> u64 {
        self.file.size - self.offset
    }

    /// Takes any piece; after `End`, the file is whole and right. `Data` may be tried again.
    pub(crate) async fn add(&mut self, piece: &Piece<'_>) -> Result<(), Problem> {
        let spans = matches!(piece, Piece::Zeros(_) | Piece::Reuse { .. });
        if piece.length() > self.remaining() || (spans && piece.length() > MAX_SPAN) {
            return Err(Problem::failed("the sender went past the size that it announced"));
        }
        if !matches!(piece, Piece::Abort(_)) && std::mem::take(&mut self.partial) {
            self.reach = if let Piece::Resume(length) = *piece { length } else { 0 };
            self.handle.set_size(self.reach)?;
        }
        match *piece {
            Piece::Data(ref bytes) => self.write(bytes, false).await,
            Piece::Zeros(length) => {
                let zeros = vec![0; length.min(64 * 1024) as usize];
                for start in (0..length).step_by(zeros.len().max(1)) {
                    self.write(&zeros[..zeros.len().min((length - start) as usize)], true).await?;
                }
                Ok(())
            }
            Piece::Reuse { offset, length } => {
                let (old, has_holes) = self
                    .old
                    .as_ref()
                    .map(|old| (old.handle.clone(), old.stat.has_holes))
                    .ok_or_else(Problem::changed)?;
                let mut blocks = Chunks::blocks(&old, offset, offset.saturating_add(length));
                while let Some(block) = blocks.next().await? {
                    for (is_hole, run) in read::runs(block, has_holes) {
                        self.write(run, is_hole).await?;
                    }
                }
                Ok(())
            }
            Piece::Resume(length) if self.offset == 0 => self.adopt(length).await,
            Piece::Resume(_) => Err(Problem::failed("the sender resumed in the middle of a file")),
            Piece::End(fingerprint) => self.end(fingerprint),
            Piece::Abort(ref problem) => Err(problem.clone()),
        }
    }

    /// Fills the file from another on this machine, and gives the fingerprint of the result.
    pub(crate) async fn copy(&mut self, source: &OpenFile) -> Result<Digest, Problem> {
        if source.stat.size != self.file.size {
            return Err(Problem::changed());
        }
        if self.handle.reflink(&source.handle).is_ok() {
            return self.adopt(self.file.size).await.map(|()| self.hasher.digest());
        }
        read::pieces(source, &Basis::default(), &mut async |piece| self.add(&piece).await).await
    }

    /// Takes the first bytes of the file as they are.
    async fn adopt(&mut self, length: u64) -> Result<(), Problem> {
        (self.offset, self.reach) = (length, length);
        read::hash(self.handle, 0, length, &mut self.hasher).await
    }

    async fn write(&mut self, bytes: &[u8], is_hole: bool) -> Result<(), Problem> {
        if !is_hole {
            self.handle.write_at(bytes, self.offset)?;
            self.reach = self.offset + bytes.len() as u64;
            self.unflushed += bytes.len() as u64;
        }
        self.hasher.add(bytes);
        self.offset += bytes.len() as u64;
        if self.unflushed >= WRITEBACK {
            self.unflushed = 0;
            self.handle.start_flush();
        }
        turn::spend_bytes(bytes.len()).await;
        Ok(())
    }

    fn end(&mut self, fingerprint: Digest) -> Result<(), Problem> {
        // A delta or a resumed file can come out wrong; the next round then sends it whole.
        if self.offset != self.file.size
            || self.hasher.digest() != fingerprint
            || !self.file.learn(fingerprint)
        {
            return Err(Problem::changed());
        }
        Ok(if self.reach == self.offset { Ok(()) } else { self.handle.set_size(self.offset) }?)
    }
}

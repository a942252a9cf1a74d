//! Every filesystem call that tlvsync makes. The simulation puts a failing disk in its place.
//!
//! All calls but [`Disk::open`] take one name in an open folder, and none of them follows a link.

pub(crate) mod abilities;
pub(crate) mod access;
mod accounts;
pub(crate) mod flush;
pub(crate) mod linux;
pub(crate) mod stamping;
mod writers;
mod xattr;

pub use accounts::Accounts;
pub(crate) use accounts::Database;
pub use flush::flush;
pub use writers::Writers;

use state::{Name, Problem, Time};
use std::any::Any;
use std::io::{self, ErrorKind, Result};
use std::path::{Path, PathBuf};
use std::rc::Rc;
use std::sync::mpsc::Receiver;

/// A machine's filesystems, with its clock.
pub trait Disk {
    /// Opens a folder that the user named.
    fn open(&self, path: &Path) -> Result<Handle>;
    /// The absolute form of `path`, without links.
    fn canonical(&self, path: &Path) -> Result<PathBuf>;
    /// The clock that stamps files: no later change gets an earlier time.
    fn now(&self) -> Time;
    /// Unique enough for names and ids; not for secrets.
    fn random(&self) -> u64;
    /// The same for all processes whose inode numbers can be compared.
    fn machine(&self) -> Vec<u8>;
    /// The files that other processes have open for writing, as far as they can be seen.
    fn writers(&self) -> Writers {
        Writers::default()
    }
    /// The names of its users and groups.
    fn accounts(&self) -> Accounts {
        Accounts::default()
    }
    /// Whether a failed write makes [`Inode::flush_all`] fail, as it does from Linux 5.8 on.
    fn flush_all_reports_errors(&self) -> bool {
        true
    }
}

/// An open file or folder.
pub type Handle = Rc<dyn Inode>;

/// What can be done with an open file or folder.
pub trait Inode: Any {
    /// What it is now.
    fn stat(&self) -> Result<Stat>;
    /// The filesystem that it is on.
    fn filesystem(&self) -> Result<Filesystem>;
    /// Sets all twelve bits of its mode.
    fn set_mode(&self, mode: u16) -> Result<()>;
    /// Sets its modification time.
    fn set_time(&self, time: Time) -> Result<()>;
    /// Makes it durable.
    fn flush(&self) -> Result<()>;
    /// Flushes the whole filesystem.
    fn flush_all(&self) -> Result<()>;
    /// Starts writing back, so that a later flush has less to wait for, and drops from the cache
    /// what is written already.
    fn start_flush(&self) {}
    /// Begins [`Self::flush`], or with `all` [`Self::flush_all`], beside the caller, if it can.
    fn flush_aside(&self, _all: bool) -> Option<Receiver<Result<()>>> {
        None
    }
    /// Locks until the handle is dropped. False if another handle is in the way.
    fn lock(&self, lock: Lock) -> Result<bool>;

    /// The names in this folder, in any order.
    fn list(&self) -> Result<Vec<Box<[u8]>>>;
    /// [`Self::list`], for a caller that lists a whole tree and can do without an allocation for each name.
    fn names(&self) -> Result<Vec<Name>> {
        Ok(self.list()?.iter().map(|name| Name::from(&**name)).collect())
    }
    /// What is at `name`.
    fn stat_at(&self, name: &[u8]) -> Result<Stat>;
    /// Opens or creates the entry `name`.
    fn open(&self, name: &[u8], how: Open) -> Result<Handle>;
    /// Makes a folder, with `mode` less the umask.
    fn create_folder(&self, name: &[u8], mode: u16) -> Result<()>;
    /// Makes a symbolic link.
    fn create_link(&self, name: &[u8], target: &[u8]) -> Result<()>;
    /// The target of a link.
    fn read_link(&self, name: &[u8]) -> Result<Vec<u8>>;
    /// Gives the entry `name` a new name in the folder `to`.
    fn rename(&self, name: &[u8], to: &Handle, new_name: &[u8], how: Rename) -> Result<()>;
    /// Gives the file `name` a second name in this folder, which must be free.
    fn link(&self, _name: &[u8], _new_name: &[u8]) -> Result<()> {
        Err(ErrorKind::Unsupported.into())
    }
    /// Removes a file or a link.
    fn remove(&self, name: &[u8]) -> Result<()>;
    /// Removes an empty folder.
    fn remove_folder(&self, name: &[u8]) -> Result<()>;

    /// Fills `buffer` unless the file ends first, and gives the count.
    fn read_at(&self, buffer: &mut [u8], offset: u64) -> Result<usize>;
    /// Writes all of `bytes`.
    fn write_at(&self, bytes: &[u8], offset: u64) -> Result<()>;
    /// Cuts the file short, or extends it with a hole.
    fn set_size(&self, size: u64) -> Result<()>;
    /// Makes this file share the blocks of `source`.
    fn reflink(&self, _source: &Handle) -> Result<()> {
        Err(ErrorKind::Unsupported.into())
    }

    /// The size of the whole filesystem, if it is known.
    fn capacity(&self) -> Option<u64> {
        None
    }
    /// Who owns the entry `name`; with an empty name, this one.
    fn ownership(&self, _name: &[u8]) -> Result<Ownership> {
        Err(ErrorKind::Unsupported.into())
    }
    /// Changes the group, and the owner if one is given.
    fn set_owner(&self, _owner: Option<u32>, _group: u32) -> Result<()> {
        Err(ErrorKind::Unsupported.into())
    }
    /// Changes the owner or the group of the entry `name`; with an empty name, of this one.
    fn set_owner_at(&self, _name: &[u8], _owner: Option<u32>, _group: Option<u32>) -> Result<()> {
        Err(ErrorKind::Unsupported.into())
    }
    /// Sets the modification time of the entry `name`.
    fn set_time_at(&self, _name: &[u8], _time: Time) -> Result<()> {
        Err(ErrorKind::Unsupported.into())
    }
    /// Whether this process would see the attribute `key`, and others of its kind, if they were set.
    fn shows_attribute(&self, _key: &[u8]) -> bool {
        false
    }
    /// The names of the extended attributes; none where the filesystem has no such thing.
    fn attributes(&self) -> Result<Vec<Vec<u8>>> {
        Ok(Vec::new())
    }
    /// An extended attribute of the entry `name`; with an empty name, of this one.
    fn attribute(&self, _name: &[u8], _key: &[u8]) -> Result<Option<Vec<u8>>> {
        Ok(None)
    }
    /// Sets an extended attribute, or removes it if it is there.
    fn set_attribute(&self, _key: &[u8], _value: Option<&[u8]>) -> Result<()> {
        Err(ErrorKind::Unsupported.into())
    }
}

/// The part of `stat` that only a change to the tree needs.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Ownership {
    pub(crate) owner: u32,
    pub(crate) group: u32,
    /// Whether this process may set its times and its mode.
    pub(crate) is_ours: bool,
    /// How many names it has.
    pub(crate) links: u32,
}

/// How an entry is opened.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Open {
    /// As a folder, which it must be.
    Folder,
    /// For reading.
    Read,
    /// For reading and writing.
    Write,
    /// A file that must not exist yet, with this mode less the umask.
    Create(u16),
}

impl Open {
    pub(crate) const PRIVATE: Self = Self::Create(0o600);
}

/// What a rename does about an entry that has the new name.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Rename {
    /// Takes its place.
    Replace,
    /// Fails.
    NoReplace,
    /// Swaps two entries atomically. Some filesystems cannot.
    Exchange,
}

/// A kind of lock, and whether to wait for it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Lock {
    /// Shared, waiting for it.
    WaitShared,
    /// Exclusive, waiting for it.
    Wait,
    /// Exclusive, without waiting.
    Try,
}

/// The kind of an entry on disk.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Type {
    /// A regular file.
    File,
    /// A directory.
    Folder,
    /// A symbolic link.
    Link,
    /// A socket, pipe or device.
    Special,
}

/// What the kernel says of an entry.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Stat {
    /// What it is.
    pub kind: Type,
    /// With the set-id and sticky bits.
    pub mode: u16,
    /// In bytes.
    pub size: u64,
    /// Whether it takes less room than its size.
    pub has_holes: bool,
    /// When its content last changed; programs can set this.
    pub modified: Time,
    /// When anything about it last changed.
    pub changed: Time,
    /// When it was made, where the filesystem can tell.
    pub born: Option<Time>,
    /// Its number on its filesystem.
    pub inode: u64,
    /// The number of that filesystem.
    pub device: u64,
    /// Tells two mounts of one device apart, where the kernel can.
    pub mount: u64,
}

impl Stat {
    /// Whether both are the same file, folder or link.
    pub(crate) fn same_inode(&self, other: &Self) -> bool {
        (self.device, self.inode, self.born) == (other.device, other.inode, other.born)
    }

    /// Whether nothing wrote to it between the two looks. A rename or chmod does not count.
    pub(crate) fn same_data(&self, later: &Self) -> bool {
        (self.kind, self.size, self.modified) == (later.kind, later.size, later.modified)
    }

    /// Within which a rename is possible.
    pub fn volume(&self) -> (u64, u64) {
        (self.device, self.mount)
    }
}

/// What is known of a filesystem without trying it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Filesystem {
    /// A kernel filesystem known to keep all that ext4 does, so that no probe is needed.
    pub native: bool,
    /// Others can change it without inotify hearing.
    pub networked: bool,
    /// Two of its files can share blocks.
    pub reflinks: bool,
    /// The bytes that an ordinary user may still fill.
    pub free: u64,
}

/// Turns "there is no such entry" into `None`.
pub fn if_present<T>(result: Result<T>) -> Result<Option<T>> {
    match result {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
        result => result.map(Some),
    }
}

/// Opens a folder of ours, making it first if need be.
pub(crate) fn ensure_folder(parent: &Handle, name: &[u8]) -> Result<Handle> {
    if let Some(folder) = if_present(parent.open(name, Open::Folder))? {
        return Ok(folder);
    }
    match parent.create_folder(name, 0o700) {
        Err(error) if error.kind() != ErrorKind::AlreadyExists => Err(error),
        _ => parent.open(name, Open::Folder),
    }
}

/// Removes an entry of ours with all below it.
pub(crate) async fn destroy(parent: &Handle, name: &[u8]) -> Result<()> {
    turn::spend(20).await;
    if parent.stat_at(name)?.kind != Type::Folder {
        return parent.remove(name);
    }
    let folder = parent.open(name, Open::Folder)?;
    let _ = folder.set_mode(0o700);
    for child in folder.list()? {
        Box::pin(destroy(&folder, &child)).await?;
    }
    parent.remove_folder(name)
}

/// Something that the scan saw is gone, or is no longer of its kind: someone changed it.
pub(crate) fn changed_if_gone(error: io::Error) -> Problem {
    match error.kind() {
        ErrorKind::NotFound | ErrorKind::NotADirectory => Problem::changed(),
        _ => error.into(),
    }
}

/// Sets a file's time where that is allowed. Only its owner may, and some shares let nobody; the
/// index then remembers the time instead. Gives whether it was set.
pub(crate) fn try_set_time(file: &Handle, time: Time) -> Result<bool> {
    match file.set_time(time) {
        Err(error) if matches!(error.kind(), ErrorKind::PermissionDenied | ErrorKind::Unsupported) => {
            Ok(false)
        }
        result => result.map(|()| true),
    }
}

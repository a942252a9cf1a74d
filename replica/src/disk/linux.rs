//! The real disk.

use super::{
    Accounts, Disk, Filesystem, Handle, Inode, Lock, Open, Ownership, Rename, Stat, Type, Writers, xattr,
};
use rustix::fs::{self, AtFlags, FileType, FlockOperation, Mode, OFlags, RenameFlags, StatxFlags};
use rustix::io::Errno;
use state::{Name, Time};
use std::any::Any;
use std::cell::OnceCell;
use std::fs::File;
use std::hash::{BuildHasher, RandomState};
use std::io::{ErrorKind, Result};
use std::mem::MaybeUninit;
use std::os::fd::OwnedFd;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::rc::Rc;
use std::sync::mpsc::{self, Receiver};

/// The filesystems of this machine.
pub struct Linux;

impl Disk for Linux {
    fn open(&self, path: &Path) -> Result<Handle> {
        Ok(Descriptor::handle(fs::open(path, OFlags::DIRECTORY | OFlags::CLOEXEC, Mode::empty())?))
    }

    fn canonical(&self, path: &Path) -> Result<PathBuf> {
        path.canonicalize()
    }

    fn now(&self) -> Time {
        let now = rustix::time::clock_gettime(rustix::time::ClockId::RealtimeCoarse);
        Time { seconds: now.tv_sec, nanos: now.tv_nsec as u32 }
    }

    fn random(&self) -> u64 {
        RandomState::new().hash_one(())
    }

    fn machine(&self) -> Vec<u8> {
        std::fs::read("/proc/sys/kernel/random/boot_id")
            .unwrap_or_else(|_| self.random().to_be_bytes().into())
    }

    fn writers(&self) -> Writers {
        Writers::list()
    }

    fn accounts(&self) -> Accounts {
        Accounts::read()
    }

    fn flush_all_reports_errors(&self) -> bool {
        let system = rustix::system::uname();
        let release = system.release().to_string_lossy();
        let mut numbers =
            release.split(|letter: char| !letter.is_ascii_digit()).map(|part| part.parse().unwrap_or(0));
        (numbers.next(), numbers.next()) >= (Some(5u32), Some(8))
    }
}

struct Descriptor {
    file: File,
    /// The file that is locked in place of a folder that cannot be.
    stand_in: OnceCell<Handle>,
}

/// The name of that file.
const LOCK_FILE: &[u8] = b"flock";

fn flush(file: &File, all: bool) -> Result<()> {
    match rustix::io::retry_on_intr(|| if all { fs::syncfs(file) } else { fs::fsync(file) }) {
        // Read-only media and some network folders have no flush, and nothing that needs one.
        Err(Errno::INVAL) if !all => Ok(()),
        result => Ok(result?),
    }
}

fn timestamps(time: Time) -> fs::Timestamps {
    let last_modification = fs::Timespec { tv_sec: time.seconds, tv_nsec: time.nanos as _ };
    // Some FUSE drivers ignore a call that leaves the access time out.
    fs::Timestamps { last_access: fs::Timespec { tv_sec: 0, tv_nsec: fs::UTIME_NOW }, last_modification }
}

fn file(handle: &Handle) -> Result<&File> {
    let any: &dyn Any = &**handle;
    any.downcast_ref::<Descriptor>()
        .map(|descriptor| &descriptor.file)
        .ok_or(ErrorKind::CrossesDevices.into())
}

/// The `statfs` types of ext4, XFS, Btrfs, tmpfs, overlayfs, F2FS, ZFS and bcachefs.
const NATIVE: [u32; 8] = [0xef53, XFS, BTRFS, 0x0102_1994, 0x794c_7630, 0xf2f5_2010, 0x2fc1_2fc1, BCACHEFS];
/// FAT, exFAT and NTFS: lossy, but attached to this machine alone.
const ATTACHED: [u32; 4] = [0x4d44, 0x2011_bab0, 0x7366_746e, 0x5346_544e];
const NFS: u32 = 0x6969;
const XFS: u32 = 0x5846_5342;
const BTRFS: u32 = 0x9123_683e;
const BCACHEFS: u32 = 0xca45_1a4e;

impl Descriptor {
    fn handle(descriptor: OwnedFd) -> Handle {
        Rc::new(Self { file: descriptor.into(), stand_in: OnceCell::new() })
    }

    /// NFS wants a descriptor that is open for writing for an exclusive lock, which a folder's never is.
    fn needs_stand_in(&self) -> Result<bool> {
        Ok(fs::fstatfs(&self.file)?.f_type as u32 == NFS && self.stat()?.kind == Type::Folder)
    }

    fn lock_stand_in(&self, lock: Lock) -> Result<bool> {
        if let Some(file) = self.stand_in.get() {
            return file.lock(lock);
        }
        let flags = OFlags::RDWR | OFlags::CREATE | OFlags::NOFOLLOW | OFlags::CLOEXEC;
        let file = Self::handle(fs::openat(&self.file, LOCK_FILE, flags, Mode::RUSR | Mode::WUSR)?);
        self.stand_in.get_or_init(|| file).lock(lock)
    }

    fn read_names<T: for<'a> From<&'a [u8]>>(&self) -> Result<Vec<T>> {
        // Also before the first listing: Btrfs leaves out what has come since the folder was opened or rewound.
        fs::seek(&self.file, fs::SeekFrom::Start(0))?;
        let mut buffer = [MaybeUninit::uninit(); 32 * 1024];
        let (mut entries, mut names) = (fs::RawDir::new(&self.file, &mut buffer), Vec::new());
        while let Some(entry) = entries.next() {
            match entry?.file_name().to_bytes() {
                b"." | b".." => {}
                name => names.push(name.into()),
            }
        }
        Ok(names)
    }

    fn statx(&self, name: &[u8], flags: AtFlags) -> Result<Stat> {
        let wanted = StatxFlags::BASIC_STATS | StatxFlags::BTIME | StatxFlags::MNT_ID;
        let stat = fs::statx(&self.file, name, flags, wanted)?;
        let has = |flag: StatxFlags| stat.stx_mask & flag.bits() != 0;
        let time =
            |time: fs::StatxTimestamp| Time { seconds: time.tv_sec, nanos: time.tv_nsec.min(999_999_999) };
        Ok(Stat {
            kind: match FileType::from_raw_mode(stat.stx_mode.into()) {
                FileType::RegularFile => Type::File,
                FileType::Directory => Type::Folder,
                FileType::Symlink => Type::Link,
                _ => Type::Special,
            },
            mode: stat.stx_mode & 0o7777,
            size: stat.stx_size,
            has_holes: stat.stx_blocks.saturating_mul(512) < stat.stx_size,
            modified: time(stat.stx_mtime),
            changed: time(stat.stx_ctime),
            born: (has(StatxFlags::BTIME) && stat.stx_btime.tv_sec > 0).then(|| time(stat.stx_btime)),
            inode: stat.stx_ino,
            device: fs::makedev(stat.stx_dev_major, stat.stx_dev_minor),
            mount: if has(StatxFlags::MNT_ID) { stat.stx_mnt_id } else { 0 },
        })
    }
}

impl Inode for Descriptor {
    fn stat(&self) -> Result<Stat> {
        // A share is asked anew, whatever it has cached.
        self.statx(b"", AtFlags::EMPTY_PATH | AtFlags::STATX_FORCE_SYNC)
    }

    fn filesystem(&self) -> Result<Filesystem> {
        let stat = fs::fstatfs(&self.file)?;
        let kind = stat.f_type as u32;
        Ok(Filesystem {
            native: NATIVE.contains(&kind),
            networked: !NATIVE.contains(&kind) && !ATTACHED.contains(&kind),
            reflinks: [XFS, BTRFS, BCACHEFS].contains(&kind),
            free: stat.f_bavail.saturating_mul(stat.f_bsize as u64),
        })
    }

    fn set_mode(&self, mode: u16) -> Result<()> {
        Ok(fs::fchmod(&self.file, Mode::from_raw_mode(mode.into()))?)
    }

    fn set_time(&self, time: Time) -> Result<()> {
        Ok(fs::futimens(&self.file, &timestamps(time))?)
    }

    fn set_time_at(&self, name: &[u8], time: Time) -> Result<()> {
        Ok(fs::utimensat(&self.file, name, &timestamps(time), AtFlags::SYMLINK_NOFOLLOW)?)
    }

    fn flush(&self) -> Result<()> {
        flush(&self.file, false)
    }

    fn flush_all(&self) -> Result<()> {
        flush(&self.file, true)
    }

    fn flush_aside(&self, all: bool) -> Option<Receiver<Result<()>>> {
        let (file, (sender, outcome)) = (self.file.try_clone().ok()?, mpsc::channel());
        let work = move || {
            let result = flush(&file, all);
            // Closed first, so that no lock outlives the caller's handle.
            drop(file);
            let _ = sender.send(result);
        };
        std::thread::Builder::new().stack_size(64 * 1024).spawn(work).ok().map(|_| outcome)
    }

    fn start_flush(&self) {
        let _ = fs::fadvise(&self.file, 0, None, fs::Advice::DontNeed);
    }

    fn lock(&self, lock: Lock) -> Result<bool> {
        if self.needs_stand_in()? {
            return self.lock_stand_in(lock);
        }
        let operation = match lock {
            Lock::WaitShared => FlockOperation::LockShared,
            Lock::Wait => FlockOperation::LockExclusive,
            Lock::Try => FlockOperation::NonBlockingLockExclusive,
        };
        match rustix::io::retry_on_intr(|| fs::flock(&self.file, operation)) {
            Err(Errno::WOULDBLOCK) => Ok(false),
            Err(Errno::BADF) if self.stat()?.kind == Type::Folder => self.lock_stand_in(lock),
            result => Ok(result.map(|()| true)?),
        }
    }

    fn list(&self) -> Result<Vec<Box<[u8]>>> {
        self.read_names()
    }

    fn names(&self) -> Result<Vec<Name>> {
        self.read_names()
    }

    fn stat_at(&self, name: &[u8]) -> Result<Stat> {
        self.statx(name, AtFlags::SYMLINK_NOFOLLOW)
    }

    fn open(&self, name: &[u8], how: Open) -> Result<Handle> {
        // Without NONBLOCK, a file that has just become a pipe would hang the process.
        let flags = match how {
            Open::Folder => OFlags::DIRECTORY,
            Open::Read => OFlags::NONBLOCK | OFlags::NOCTTY,
            Open::Write => OFlags::RDWR | OFlags::NONBLOCK,
            Open::Create(_) => OFlags::RDWR | OFlags::CREATE | OFlags::EXCL,
        };
        let mode = Mode::from_raw_mode(if let Open::Create(mode) = how { mode.into() } else { 0 });
        match fs::openat(&self.file, name, flags | OFlags::NOFOLLOW | OFlags::CLOEXEC, mode) {
            Err(Errno::LOOP) => Err(Errno::NOTDIR.into()),
            result => Ok(Self::handle(result?)),
        }
    }

    fn create_folder(&self, name: &[u8], mode: u16) -> Result<()> {
        Ok(fs::mkdirat(&self.file, name, Mode::from_raw_mode(mode.into()))?)
    }

    fn create_link(&self, name: &[u8], target: &[u8]) -> Result<()> {
        Ok(fs::symlinkat(target, &self.file, name)?)
    }

    fn read_link(&self, name: &[u8]) -> Result<Vec<u8>> {
        Ok(fs::readlinkat(&self.file, name, Vec::new())?.into_bytes())
    }

    fn rename(&self, name: &[u8], to: &Handle, new_name: &[u8], how: Rename) -> Result<()> {
        let target = file(to)?;
        let flags = match how {
            Rename::Replace => return Ok(fs::renameat(&self.file, name, target, new_name)?),
            Rename::NoReplace => RenameFlags::NOREPLACE,
            Rename::Exchange => RenameFlags::EXCHANGE,
        };
        match fs::renameat_with(&self.file, name, target, new_name, flags) {
            Err(Errno::INVAL | Errno::NOSYS | Errno::NOTSUP) if how == Rename::Exchange => {
                Err(ErrorKind::Unsupported.into())
            }
            // The kernel found the name free before the filesystem turned the flag down.
            Err(Errno::INVAL | Errno::NOSYS | Errno::NOTSUP) if to.stat_at(new_name).is_err() => {
                self.rename(name, to, new_name, Rename::Replace)
            }
            result => Ok(result?),
        }
    }

    fn link(&self, name: &[u8], new_name: &[u8]) -> Result<()> {
        Ok(fs::linkat(&self.file, name, &self.file, new_name, AtFlags::empty())?)
    }

    fn remove(&self, name: &[u8]) -> Result<()> {
        Ok(fs::unlinkat(&self.file, name, AtFlags::empty())?)
    }

    fn remove_folder(&self, name: &[u8]) -> Result<()> {
        Ok(fs::unlinkat(&self.file, name, AtFlags::REMOVEDIR)?)
    }

    fn read_at(&self, buffer: &mut [u8], offset: u64) -> Result<usize> {
        let mut filled = 0;
        while filled < buffer.len() {
            match self.file.read_at(&mut buffer[filled..], offset.saturating_add(filled as u64)) {
                Ok(0) => break,
                Ok(count) => filled += count,
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                Err(error) => return Err(error),
            }
        }
        Ok(filled)
    }

    fn write_at(&self, bytes: &[u8], offset: u64) -> Result<()> {
        self.file.write_all_at(bytes, offset)
    }

    fn set_size(&self, size: u64) -> Result<()> {
        self.file.set_len(size)
    }

    fn reflink(&self, source: &Handle) -> Result<()> {
        Ok(fs::ioctl_ficlone(&self.file, file(source)?)?)
    }

    fn capacity(&self) -> Option<u64> {
        let stat = fs::fstatfs(&self.file).ok()?;
        Some(stat.f_blocks.saturating_mul(stat.f_bsize as u64)).filter(|&bytes| bytes > 0)
    }

    fn ownership(&self, name: &[u8]) -> Result<Ownership> {
        let wanted = StatxFlags::UID | StatxFlags::GID | StatxFlags::NLINK;
        let stat = fs::statx(&self.file, name, AtFlags::EMPTY_PATH | AtFlags::SYMLINK_NOFOLLOW, wanted)?;
        let user = rustix::process::geteuid();
        let is_ours = user.is_root() || user.as_raw() == stat.stx_uid;
        Ok(Ownership { owner: stat.stx_uid, group: stat.stx_gid, is_ours, links: stat.stx_nlink })
    }

    fn set_owner(&self, owner: Option<u32>, group: u32) -> Result<()> {
        std::os::unix::fs::fchown(&self.file, owner, Some(group))
    }

    fn set_owner_at(&self, name: &[u8], owner: Option<u32>, group: Option<u32>) -> Result<()> {
        let (owner, group) = (owner.map(fs::Uid::from_raw_unchecked), group.map(fs::Gid::from_raw_unchecked));
        Ok(fs::chownat(&self.file, name, owner, group, AtFlags::EMPTY_PATH | AtFlags::SYMLINK_NOFOLLOW)?)
    }

    fn shows_attribute(&self, key: &[u8]) -> bool {
        xattr::is_shown(&self.file, key)
    }

    fn attributes(&self) -> Result<Vec<Vec<u8>>> {
        xattr::list(&self.file)
    }

    fn attribute(&self, name: &[u8], key: &[u8]) -> Result<Option<Vec<u8>>> {
        if name.is_empty() {
            return xattr::get(&self.file, key);
        }
        xattr::get_at(&self.file, name, key).or_else(|_| self.open(name, Open::Read)?.attribute(b"", key))
    }

    fn set_attribute(&self, key: &[u8], value: Option<&[u8]>) -> Result<()> {
        xattr::set(&self.file, key, value)
    }
}

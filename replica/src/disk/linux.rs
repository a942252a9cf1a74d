//! The real disk.

use super::{Disk, Filesystem, Handle, Inode, Lock, Open, Rename, Stat, Type};
use rustix::fs::{self, AtFlags, FileType, FlockOperation, Mode, OFlags, RenameFlags, StatxFlags};
use rustix::io::Errno;
use state::Time;
use std::any::Any;
use std::fs::File;
use std::hash::{BuildHasher, RandomState};
use std::io::{ErrorKind, Result};
use std::mem::MaybeUninit;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::rc::Rc;

pub struct Linux;

impl Disk for Linux {
    fn open(&self, path: &Path) -> Result<Handle> {
        Ok(Rc::new(Descriptor(fs::open(path, OFlags::DIRECTORY | OFlags::CLOEXEC, Mode::empty())?.into())))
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
}

struct Descriptor(File);

fn file(handle: &Handle) -> Result<&File> {
    let any: &dyn Any = &**handle;
    any.downcast_ref::<Descriptor>().map(|descriptor| &descriptor.0).ok_or(ErrorKind::CrossesDevices.into())
}

/// The `statfs` types of ext4, XFS, Btrfs, tmpfs, overlayfs, F2FS, ZFS and bcachefs.
const NATIVE: [u32; 8] = [0xef53, XFS, BTRFS, 0x0102_1994, 0x794c_7630, 0xf2f5_2010, 0x2fc1_2fc1, BCACHEFS];
/// FAT, exFAT and NTFS: lossy, but attached to this machine alone.
const ATTACHED: [u32; 4] = [0x4d44, 0x2011_bab0, 0x7366_746e, 0x5346_544e];
const XFS: u32 = 0x5846_5342;
const BTRFS: u32 = 0x9123_683e;
const BCACHEFS: u32 = 0xca45_1a4e;

impl Descriptor {
    fn statx(&self, name: &[u8], flags: AtFlags) -> Result<Stat> {
        let wanted = StatxFlags::BASIC_STATS | StatxFlags::BTIME | StatxFlags::MNT_ID;
        let stat = fs::statx(&self.0, name, flags, wanted)?;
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
        self.statx(b"", AtFlags::EMPTY_PATH)
    }

    fn filesystem(&self) -> Result<Filesystem> {
        let stat = fs::fstatfs(&self.0)?;
        let kind = stat.f_type as u32;
        Ok(Filesystem {
            native: NATIVE.contains(&kind),
            networked: !NATIVE.contains(&kind) && !ATTACHED.contains(&kind),
            reflinks: [XFS, BTRFS, BCACHEFS].contains(&kind),
            free: stat.f_bavail.saturating_mul(stat.f_bsize as u64),
        })
    }

    fn set_mode(&self, mode: u16) -> Result<()> {
        Ok(fs::fchmod(&self.0, Mode::from_raw_mode(mode.into()))?)
    }

    fn set_time(&self, time: Time) -> Result<()> {
        let last_modification = fs::Timespec { tv_sec: time.seconds, tv_nsec: time.nanos as _ };
        // Some FUSE drivers ignore a call that leaves the access time out.
        let last_access = fs::Timespec { tv_sec: 0, tv_nsec: fs::UTIME_NOW };
        Ok(fs::futimens(&self.0, &fs::Timestamps { last_access, last_modification })?)
    }

    fn flush(&self) -> Result<()> {
        match rustix::io::retry_on_intr(|| fs::fsync(&self.0)) {
            // Read-only media and some network folders have no flush, and nothing that needs one.
            Err(Errno::INVAL) => Ok(()),
            result => Ok(result?),
        }
    }

    fn flush_all(&self) -> Result<()> {
        Ok(fs::syncfs(&self.0)?)
    }

    fn start_flush(&self) {
        let _ = fs::fadvise(&self.0, 0, None, fs::Advice::DontNeed);
    }

    fn lock(&self, lock: Lock) -> Result<bool> {
        let operation = match lock {
            Lock::WaitShared => FlockOperation::LockShared,
            Lock::Wait => FlockOperation::LockExclusive,
            Lock::Try => FlockOperation::NonBlockingLockExclusive,
        };
        match rustix::io::retry_on_intr(|| fs::flock(&self.0, operation)) {
            Err(Errno::WOULDBLOCK) => Ok(false),
            result => Ok(result.map(|()| true)?),
        }
    }

    fn list(&self) -> Result<Vec<Box<[u8]>>> {
        fs::seek(&self.0, fs::SeekFrom::Start(0))?;
        let mut buffer = [MaybeUninit::uninit(); 32 * 1024];
        let (mut entries, mut names) = (fs::RawDir::new(&self.0, &mut buffer), Vec::new());
        while let Some(entry) = entries.next() {
            names.extend(
                Some(entry?.file_name().to_bytes())
                    .filter(|name| !matches!(*name, b"." | b".."))
                    .map(Box::from),
            );
        }
        Ok(names)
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
        match fs::openat(&self.0, name, flags | OFlags::NOFOLLOW | OFlags::CLOEXEC, mode) {
            Err(Errno::LOOP) => Err(Errno::NOTDIR.into()),
            result => Ok(Rc::new(Descriptor(result?.into()))),
        }
    }

    fn create_folder(&self, name: &[u8], mode: u16) -> Result<()> {
        Ok(fs::mkdirat(&self.0, name, Mode::from_raw_mode(mode.into()))?)
    }

    fn create_link(&self, name: &[u8], target: &[u8]) -> Result<()> {
        Ok(fs::symlinkat(target, &self.0, name)?)
    }

    fn read_link(&self, name: &[u8]) -> Result<Vec<u8>> {
        Ok(fs::readlinkat(&self.0, name, Vec::new())?.into_bytes())
    }

    fn rename(&self, name: &[u8], to: &Handle, new_name: &[u8], how: Rename) -> Result<()> {
        let target = file(to)?;
        let flags = match how {
            Rename::Replace => return Ok(fs::renameat(&self.0, name, target, new_name)?),
            Rename::NoReplace => RenameFlags::NOREPLACE,
            Rename::Exchange => RenameFlags::EXCHANGE,
        };
        match fs::renameat_with(&self.0, name, target, new_name, flags) {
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

    fn remove(&self, name: &[u8]) -> Result<()> {
        Ok(fs::unlinkat(&self.0, name, AtFlags::empty())?)
    }

    fn remove_folder(&self, name: &[u8]) -> Result<()> {
        Ok(fs::unlinkat(&self.0, name, AtFlags::REMOVEDIR)?)
    }

    fn read_at(&self, buffer: &mut [u8], offset: u64) -> Result<usize> {
        let mut filled = 0;
        while filled < buffer.len() {
            match self.0.read_at(&mut buffer[filled..], offset.saturating_add(filled as u64)) {
                Ok(0) => break,
                Ok(count) => filled += count,
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                Err(error) => return Err(error),
            }
        }
        Ok(filled)
    }

    fn write_at(&self, bytes: &[u8], offset: u64) -> Result<()> {
        self.0.write_all_at(bytes, offset)
    }

    fn set_size(&self, size: u64) -> Result<()> {
        self.0.set_len(size)
    }

    fn reflink(&self, source: &Handle) -> Result<()> {
        Ok(fs::ioctl_ficlone(&self.0, file(source)?)?)
    }
}

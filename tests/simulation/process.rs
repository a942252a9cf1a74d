//! One process's calls on a simulated disk. Each is counted, and any can be made to fail.

use crate::disk::{Disk, Id};
use replica::disk::{self, Filesystem, Handle, Inode, Lock, Open, Rename, Stat, Type};
use state::Time;
use std::any::Any;
use std::cell::{Cell, RefCell, RefMut};
use std::io::{Error, ErrorKind, Result};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::rc::Rc;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Fault {
    Io,
    Denied,
    /// Every later call that needs space fails too.
    Full,
    Kill,
    PowerCut,
}

pub(crate) const FAULTS: [Fault; 5] = [Fault::Io, Fault::Denied, Fault::Full, Fault::Kill, Fault::PowerCut];

type Intrusion = Box<dyn FnOnce()>;

pub(crate) struct Process {
    disk: Rc<RefCell<Disk>>,
    random: RefCell<fastrand::Rng>,
    pub calls: Cell<u64>,
    /// The call at which a fault strikes.
    pub fault: Cell<Option<(u64, Fault)>>,
    /// The call before which the user does something.
    pub intrusion: RefCell<Option<(u64, Intrusion)>>,
    /// The open handles that hold a lock, and whether each is exclusive.
    locks: RefCell<Vec<(*const Descriptor, Id, bool)>>,
}

impl Process {
    pub(crate) fn new(disk: &Rc<RefCell<Disk>>, seed: u64) -> Rc<Self> {
        let (calls, fault, intrusion, locks) = Default::default();
        Rc::new(Self {
            disk: disk.clone(),
            random: fastrand::Rng::with_seed(seed).into(),
            calls,
            fault,
            intrusion,
            locks,
        })
    }

    /// The fault, once it has struck.
    pub(crate) fn struck(&self) -> Option<Fault> {
        self.fault.get().filter(|&(at, _)| self.calls.get() > at).map(|(_, fault)| fault)
    }

    pub(crate) fn is_dead(&self) -> bool {
        matches!(self.struck(), Some(Fault::Kill | Fault::PowerCut))
    }

    fn call(&self, needs_space: bool) -> Result<RefMut<'_, Disk>> {
        let number = self.calls.replace(self.calls.get() + 1);
        let due = self.intrusion.borrow_mut().take_if(|(at, _)| *at == number && !self.is_dead());
        due.into_iter().for_each(|(_, intrude)| intrude());
        crate::growing::grow(&mut self.disk.borrow_mut());
        let is_first = self.fault.get().is_some_and(|(at, _)| at == number);
        match self.struck() {
            Some(Fault::Kill | Fault::PowerCut) => Err(Error::other("the process is dead")),
            Some(Fault::Io) if is_first => Err(Error::from_raw_os_error(5)),
            Some(Fault::Denied) if is_first => Err(ErrorKind::PermissionDenied.into()),
            Some(Fault::Full) if is_first || needs_space => Err(ErrorKind::StorageFull.into()),
            _ => Ok(self.disk.borrow_mut()),
        }
    }
}

/// A process as the product sees it.
pub(crate) struct Kernel(pub Rc<Process>);

impl disk::Disk for Kernel {
    fn open(&self, path: &Path) -> Result<Handle> {
        let disk = self.0.call(false)?;
        let id = path
            .iter()
            .skip(1)
            .try_fold(Disk::TOP, |folder, name| disk.find(folder, name.as_bytes()).map(|(_, id)| id))?;
        Ok(Rc::new(Descriptor { process: self.0.clone(), id }))
    }

    fn canonical(&self, path: &Path) -> Result<PathBuf> {
        self.open(path).map(|_| path.into())
    }

    fn now(&self) -> Time {
        self.0.disk.borrow().now()
    }

    fn random(&self) -> u64 {
        self.0.random.borrow_mut().u64(..)
    }

    fn machine(&self) -> Vec<u8> {
        self.0.disk.borrow().boot.to_be_bytes().into()
    }
}

struct Descriptor {
    process: Rc<Process>,
    id: Id,
}

impl Drop for Descriptor {
    fn drop(&mut self) {
        self.process.locks.borrow_mut().retain(|(holder, ..)| !std::ptr::eq(*holder, self));
    }
}

fn require(holds: bool, otherwise: ErrorKind) -> Result<()> {
    holds.then_some(()).ok_or(otherwise.into())
}

/// The process runs as an ordinary user.
fn may_write(disk: &Disk, folder: Id) -> Result<()> {
    require(!disk.nodes[folder].gone, ErrorKind::NotFound)?;
    require(disk.stat(folder).mode & 0o200 != 0, ErrorKind::PermissionDenied)
}

fn may_be_called(disk: &Disk, folder: Id, name: &[u8]) -> Result<()> {
    require(disk.traits(folder).forbids.is_none_or(|byte| !name.contains(&byte)), ErrorKind::InvalidInput)
}

impl Descriptor {
    fn create(&self, name: &[u8], kind: Type, mode: u16, data: &[u8]) -> Result<Id> {
        let mut disk = self.process.call(true)?;
        require(disk.find(self.id, name).is_err(), ErrorKind::AlreadyExists)?;
        require(kind != Type::Link || !disk.is_lossy(self.id), ErrorKind::Unsupported)?;
        may_write(&disk, self.id)?;
        may_be_called(&disk, self.id, name)?;
        let volume = disk.nodes[self.id].volume;
        let id = disk.new_node(kind, mode, volume);
        disk.edit(id, |content| content.extend(data));
        disk.bind(&[(self.id, name, Some(id))]);
        Ok(id)
    }

    /// Where there are none, asking is no call: recorded seeds depend on the count.
    fn has_attributes(&self) -> bool {
        self.process.disk.borrow().traits(self.id).extended_attributes
    }

    fn unbind(&self, name: &[u8], folder: bool) -> Result<()> {
        let mut disk = self.process.call(false)?;
        let (name, id) = disk.find(self.id, name)?;
        require(
            (disk.nodes[id].kind == Type::Folder) == folder,
            if folder { ErrorKind::NotADirectory } else { ErrorKind::IsADirectory },
        )?;
        may_write(&disk, self.id)?;
        require(disk.nodes[id].children.is_empty(), ErrorKind::DirectoryNotEmpty)?;
        disk.bind(&[(self.id, &name, None)]);
        Ok(())
    }
}

impl Inode for Descriptor {
    fn stat(&self) -> Result<Stat> {
        Ok(self.process.call(false)?.stat(self.id))
    }

    fn filesystem(&self) -> Result<Filesystem> {
        Ok(self.process.call(false)?.filesystem(self.id, self.process.struck() == Some(Fault::Full)))
    }

    fn set_mode(&self, mode: u16) -> Result<()> {
        self.process.call(false).map(|mut disk| disk.set_attributes(self.id, Some(mode), None))
    }

    fn set_time(&self, time: Time) -> Result<()> {
        self.process.call(false).map(|mut disk| disk.set_attributes(self.id, None, Some(time)))
    }

    fn flush(&self) -> Result<()> {
        self.process.call(false).map(|mut disk| disk.flush(self.id))
    }

    fn flush_all(&self) -> Result<()> {
        self.process.call(false).map(|mut disk| disk.flush_all(self.id))
    }

    fn lock(&self, lock: Lock) -> Result<bool> {
        drop(self.process.call(false)?);
        let (mut locks, exclusive) = (self.process.locks.borrow_mut(), lock != Lock::WaitShared);
        let is_free = !locks.iter().any(|&(_, id, other)| id == self.id && (exclusive || other));
        assert!(is_free || lock == Lock::Try, "the process would wait for itself");
        locks.extend(is_free.then_some((self as *const _, self.id, exclusive)));
        Ok(is_free)
    }

    fn list(&self) -> Result<Vec<Box<[u8]>>> {
        let disk = self.process.call(false)?;
        let listed = disk.nodes[self.id].children.iter().filter(|(_, id)| !disk.unlisted.contains(id));
        Ok(listed.rev().map(|(name, _)| name[..].into()).collect())
    }

    fn stat_at(&self, name: &[u8]) -> Result<Stat> {
        let disk = self.process.call(false)?;
        Ok(disk.stat(disk.find(self.id, name)?.1))
    }

    fn open(&self, name: &[u8], how: Open) -> Result<Handle> {
        let id = if let Open::Create(mode) = how {
            self.create(name, Type::File, mode & !0o022, &[])?
        } else {
            let disk = self.process.call(false)?;
            let id = disk.find(self.id, name)?.1;
            let kind = disk.nodes[id].kind;
            require(
                kind == Type::Folder || (kind == Type::File && how != Open::Folder),
                ErrorKind::NotADirectory,
            )
            .map(|()| id)?
        };
        Ok(Rc::new(Self { process: self.process.clone(), id }))
    }

    fn create_folder(&self, name: &[u8], mode: u16) -> Result<()> {
        self.create(name, Type::Folder, mode & !0o022, &[]).map(drop)
    }

    fn create_link(&self, name: &[u8], target: &[u8]) -> Result<()> {
        self.create(name, Type::Link, 0o777, target).map(drop)
    }

    fn read_link(&self, name: &[u8]) -> Result<Vec<u8>> {
        let disk = self.process.call(false)?;
        let node = &disk.nodes[disk.find(self.id, name)?.1];
        require(node.kind == Type::Link, ErrorKind::InvalidInput).map(|()| node.data.to_vec())
    }

    fn rename(&self, name: &[u8], to: &Handle, new_name: &[u8], how: Rename) -> Result<()> {
        let to = (&**to as &dyn Any).downcast_ref::<Self>().expect("a simulated folder").id;
        let mut disk = self.process.call(false)?;
        require(disk.nodes[self.id].volume == disk.nodes[to].volume, ErrorKind::CrossesDevices)?;
        let ((name, id), old) = (disk.find(self.id, name)?, disk.find(to, new_name).ok());
        require(old.is_none() || how != Rename::NoReplace, ErrorKind::AlreadyExists)?;
        may_be_called(&disk, to, new_name)?;
        let changes_parent = (self.id != to && disk.nodes[id].kind == Type::Folder).then_some(id);
        [self.id, to].into_iter().chain(changes_parent).try_for_each(|folder| may_write(&disk, folder))?;
        match (how, old) {
            (Rename::Exchange, None) => return Err(ErrorKind::NotFound.into()),
            (Rename::Exchange, _) if disk.is_lossy(to) => return Err(ErrorKind::Unsupported.into()),
            (Rename::Exchange, Some((old_name, old))) => {
                disk.bind(&[(self.id, &name, Some(old)), (to, &old_name, Some(id))])
            }
            (_, Some((_, old))) if disk.nodes[old].kind == Type::Folder => {
                return Err(ErrorKind::IsADirectory.into());
            }
            (_, old) => disk
                .bind(&[(self.id, &name, None), (to, old.as_ref().map_or(new_name, |old| &old.0), Some(id))]),
        }
        Ok(())
    }

    fn remove(&self, name: &[u8]) -> Result<()> {
        self.unbind(name, false)
    }

    fn remove_folder(&self, name: &[u8]) -> Result<()> {
        self.unbind(name, true)
    }

    fn read_at(&self, buffer: &mut [u8], offset: u64) -> Result<usize> {
        let disk = self.process.call(false)?;
        std::io::Read::read(&mut disk.nodes[self.id].data.get(offset as usize..).unwrap_or_default(), buffer)
    }

    fn write_at(&self, bytes: &[u8], offset: u64) -> Result<()> {
        let range = offset as usize..offset as usize + bytes.len();
        self.process.call(true)?.edit(self.id, |data| {
            data.resize(data.len().max(range.end), 0);
            data[range].copy_from_slice(bytes);
        });
        Ok(())
    }

    fn set_size(&self, size: u64) -> Result<()> {
        self.process.call(false).map(|mut disk| disk.edit(self.id, |data| data.resize(size as usize, 0)))
    }

    fn attributes(&self) -> Result<Vec<Vec<u8>>> {
        if !self.has_attributes() {
            return Ok(Vec::new());
        }
        Ok(self.process.call(false)?.nodes[self.id].extended.keys().cloned().collect())
    }

    fn attribute(&self, name: &[u8], key: &[u8]) -> Result<Option<Vec<u8>>> {
        if !self.has_attributes() {
            return Ok(None);
        }
        let disk = self.process.call(false)?;
        let id = if name.is_empty() { self.id } else { disk.find(self.id, name)?.1 };
        Ok(disk.nodes[id].extended.get(key).cloned())
    }

    fn set_attribute(&self, key: &[u8], value: Option<&[u8]>) -> Result<()> {
        require(self.has_attributes(), ErrorKind::Unsupported)?;
        let mut disk = self.process.call(false)?;
        may_write(&disk, self.id)?;
        disk.set_extended(self.id, key, value);
        Ok(())
    }
}

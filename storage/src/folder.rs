//! Objects as the files of a folder.

use crate::{MAX_OBJECT, Name, Range, Reply, Section, Storage};
use replica::disk::{Disk, Handle, Lock, Open, Rename, Type, flush, if_present};
use state::text::printable;
use state::{Cause, Problem};
use std::cell::Cell;
use std::io::{self, ErrorKind};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::rc::Rc;

/// How the name of an object starts while it is written.
const UNFINISHED: &[u8] = b".tlvsync-";
/// After so many seconds such a file is taken for that of a writer that died.
const ABANDONED: i64 = 86_400;
/// What systems put on any disk or into any folder that they show.
const CLUTTER: [&str; 8] = [
    "lost+found",
    "System Volume Information",
    "$RECYCLE.BIN",
    "@eaDir",
    ".DS_Store",
    ".Spotlight-V100",
    ".fseventsd",
    ".Trashes",
];

/// A folder of objects. It is looked up by its path for each call, so an idle watch keeps no disk busy.
pub struct Folder {
    disk: Rc<dyn Disk>,
    path: PathBuf,
    is_swept: Cell<bool>,
}

/// Opens the folder `name`, after making it durably if need be.
async fn ensure(parent: &Handle, name: &[u8]) -> io::Result<Handle> {
    if let Some(folder) = if_present(parent.open(name, Open::Folder))? {
        return Ok(folder);
    }
    match parent.create_folder(name, 0o777) {
        Err(error) if error.kind() != ErrorKind::AlreadyExists => return Err(error),
        _ => flush(parent).await?,
    }
    parent.open(name, Open::Folder)
}

/// Removes a file that was being written, however the writing ends.
struct Unfinished<'a>(&'a Handle, Vec<u8>);

impl Drop for Unfinished<'_> {
    fn drop(&mut self) {
        let _ = self.0.remove(&self.1);
    }
}

impl Folder {
    /// The folder at `path`, which is absolute. It is made when the first key is stored in it.
    pub fn new(disk: Rc<dyn Disk>, path: &Path) -> Self {
        Self { disk, path: path.into(), is_swept: Cell::new(false) }
    }

    fn problem(&self, attempt: &str, what: impl std::fmt::Display) -> impl FnOnce(io::Error) -> Problem {
        move |error| {
            let place = printable(self.path.as_os_str().as_bytes());
            Problem::from(error).during(format_args!("cannot {attempt} {what} in {place}"))
        }
    }

    fn open(&self, section: Option<Section>) -> io::Result<Option<Handle>> {
        let top = self.disk.open(&self.path);
        if_present(match section {
            Some(section) => top.and_then(|top| top.open(section.folder().as_bytes(), Open::Folder)),
            None => top,
        })
    }

    /// Only a key begins a vault. Anything else needs the keys or the marker to be there, or a disk that
    /// was unmounted during a run would have the rest written to its mount point.
    async fn open_to_write(&self, name: Name) -> io::Result<Handle> {
        let is_vault = |top: &Handle| {
            [Section::Keys.folder(), replica::VAULT_MARKER]
                .iter()
                .any(|name| top.stat_at(name.as_bytes()).is_ok())
        };
        let top = match (self.open(None)?, name) {
            (Some(top), Name::Key(_)) => top,
            (None, Name::Key(_)) => {
                let (parent, own) =
                    self.path.parent().zip(self.path.file_name()).ok_or(ErrorKind::NotFound)?;
                ensure(&self.disk.open(parent)?, own.as_bytes()).await?
            }
            (Some(top), _) if is_vault(&top) => top,
            _ => return Err(io::Error::other("the vault is no longer there")),
        };
        match name.section() {
            Some(section) => ensure(&top, section.folder().as_bytes()).await,
            None => Ok(top),
        }
    }

    async fn write(&self, name: Name, bytes: &[u8]) -> io::Result<bool> {
        let (folder, leaf) = (self.open_to_write(name).await?, name.leaf());
        // Whoever else made it may have died before flushing.
        if folder.stat_at(leaf.as_bytes()).is_ok() {
            return flush(&folder).await.map(|()| false);
        }
        let staged =
            Unfinished(&folder, [UNFINISHED, format!("{:016x}", self.disk.random()).as_bytes()].concat());
        let file = folder.open(&staged.1, Open::Create(0o666))?;
        for (index, part) in bytes.chunks(1 << 20).enumerate() {
            file.write_at(part, (index as u64) << 20)?;
            turn::spend_bytes(part.len()).await;
        }
        flush(&file).await?;
        drop(file);
        // A link is refused atomically even by NFS. Where there are no links, the lock keeps the
        // writers of one machine apart, should the rename not.
        let placed = match folder.link(&staged.1, leaf.as_bytes()) {
            Err(error) if error.kind() != ErrorKind::AlreadyExists => {
                let locked = folder.open(b".", Open::Folder).inspect(|own| _ = own.lock(Lock::Wait));
                let renamed = folder.rename(&staged.1, &folder, leaf.as_bytes(), Rename::NoReplace);
                drop(locked);
                renamed
            }
            linked => linked,
        };
        drop(staged);
        flush(&folder).await?;
        match placed {
            Err(error) if error.kind() == ErrorKind::AlreadyExists => Ok(false),
            placed => placed.map(|()| true),
        }
    }

    fn read_now(&self, name: Name, Range { offset, length }: Range) -> io::Result<Option<Vec<u8>>> {
        let Some(folder) = self.open(name.section())? else { return Ok(None) };
        let Some(file) = if_present(folder.open(name.leaf().as_bytes(), Open::Read))? else {
            return Ok(None);
        };
        let stat = file.stat()?;
        if stat.kind != Type::File {
            return Err(io::Error::other("it is not a file"));
        }
        let mut bytes = vec![0; stat.size.saturating_sub(offset).min(length).min(MAX_OBJECT) as usize];
        let count = file.read_at(&mut bytes, offset)?;
        bytes.truncate(count);
        Ok(Some(bytes))
    }

    async fn list_now(&self, section: Section, after: Option<Name>) -> io::Result<Vec<(Name, u64)>> {
        let Some(folder) = self.open(Some(section))? else { return Ok(Vec::new()) };
        let (mut objects, floor) = (Vec::new(), after.map(Name::leaf).unwrap_or_default());
        for leaf in folder.list()?.iter().filter(|leaf| ***leaf > *floor.as_bytes()) {
            turn::spend(3).await;
            let name = Name::parse(&format!("{}/{}", section.folder(), String::from_utf8_lossy(leaf)));
            if let Some(name) = name {
                objects.extend(if_present(folder.stat_at(leaf))?.map(|stat| (name, stat.size)));
            }
        }
        objects.sort_unstable();
        Ok(objects)
    }

    /// Removes what writers that died have left. Should one still be alive, its call only fails.
    pub fn sweep(&self) {
        let sections = Section::ALL.iter().copied().map(Some).chain([None]);
        for folder in sections.filter_map(|section| self.open(section).ok()?) {
            for name in folder.list().unwrap_or_default().iter().filter(|name| name.starts_with(UNFINISHED)) {
                let age =
                    |stat: replica::disk::Stat| self.disk.now().unix().saturating_sub(stat.modified.unix());
                if folder.stat_at(name).is_ok_and(|stat| age(stat) > ABANDONED) {
                    let _ = folder.remove(name);
                }
            }
        }
    }
}

impl Storage for Folder {
    fn create<'a>(&'a self, name: Name, bytes: &'a [u8]) -> Reply<'a, bool> {
        Box::pin(async move {
            let written = self.write(name, bytes).await.map_err(self.problem("write", name));
            // A folder that no server keeps has nobody else to tidy it.
            let is_first_pack = matches!(name, Name::Pack(_)) && !self.is_swept.replace(true);
            if is_first_pack || written.as_ref().is_err_and(|problem| problem.cause == Cause::Full) {
                self.sweep();
            }
            written
        })
    }

    fn read(&self, name: Name, range: Range) -> Reply<'_, Option<Vec<u8>>> {
        Box::pin(async move {
            let bytes = self.read_now(name, range).map_err(self.problem("read", name))?;
            turn::spend_bytes(bytes.as_ref().map_or(0, Vec::len)).await;
            Ok(bytes)
        })
    }

    fn list(&self, section: Section, after: Option<Name>) -> Reply<'_, Vec<(Name, u64)>> {
        Box::pin(async move {
            self.list_now(section, after).await.map_err(self.problem("list", section.folder()))
        })
    }

    fn delete(&self, name: Name) -> Reply<'_, ()> {
        let remove = move |folder: Handle| if_present(folder.remove(name.leaf().as_bytes()));
        Box::pin(async move {
            let removed = self.open(name.section()).and_then(|folder| folder.map(remove).transpose());
            removed.map(drop).map_err(self.problem("delete", name))
        })
    }

    fn stranger(&self) -> Reply<'_, Option<String>> {
        let find = || {
            let Some(top) = self.open(None)? else { return Ok(None) };
            let is_litter = |name: &str| CLUTTER.contains(&name) || name.as_bytes().starts_with(UNFINISHED);
            for name in top.list()? {
                let text = String::from_utf8_lossy(&name);
                if Section::ALL.iter().any(|section| section.folder() == text)
                    && top.stat_at(&name)?.kind == Type::Folder
                {
                    let is_strange =
                        |leaf: &String| !is_litter(leaf) && Name::parse(&format!("{text}/{leaf}")).is_none();
                    let leaves = top.open(&name, Open::Folder)?.list()?;
                    if let Some(leaf) = leaves.iter().map(|leaf| printable(leaf)).find(is_strange) {
                        return Ok(Some(format!("{text}/{leaf}")));
                    }
                } else if !is_litter(&text) && Name::parse(&text).is_none() {
                    return Ok(Some(printable(&name)));
                }
            }
            Ok(None)
        };
        Box::pin(async move { find().map_err(self.problem("list", "the files")) })
    }
}

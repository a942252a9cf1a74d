//! The user's private state folder, and the ledger files in it.

pub(crate) mod ledger;
pub(crate) mod lineage;
mod packed;

use crate::disk::{Disk, Handle, ensure_folder, if_present};
use state::Problem;
use state::text::printable;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::rc::Rc;

/// A private folder, which need not exist until something is written to it.
#[derive(Clone)]
pub struct Store {
    /// The disk that it is on.
    pub disk: Rc<dyn Disk>,
    /// Its absolute path.
    pub path: PathBuf,
}

impl Store {
    /// The folder `name` inside this one.
    pub fn at(&self, name: impl AsRef<Path>) -> Self {
        Self { disk: self.disk.clone(), path: self.path.join(name) }
    }

    /// Opens it, if it exists.
    pub fn open(&self) -> io::Result<Option<Handle>> {
        if_present(self.disk.open(&self.path))
    }

    /// Opens it, after making it and the folders above it if need be.
    pub fn create(&self) -> io::Result<Handle> {
        if let Some(folder) = self.open()? {
            return Ok(folder);
        }
        let (parent, name) = self.path.parent().zip(self.path.file_name()).ok_or(io::ErrorKind::NotFound)?;
        let parent = Self { disk: self.disk.clone(), path: parent.into() }.create()?;
        let folder = ensure_folder(&parent, name.as_bytes())?;
        parent.flush().map(|()| folder)
    }

    /// Says where `error` happened.
    pub fn problem(&self, attempt: &str, error: io::Error) -> Problem {
        Problem::from(error).during(format_args!(
            "cannot {attempt} the state in {}",
            printable(self.path.as_os_str().as_bytes())
        ))
    }
}

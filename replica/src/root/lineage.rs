//! Where a root's lineage is kept, and changing it under the lock.
//!
//! It lies beside the index. But a disk that is carried from machine to machine has it in `.tlvsync`, so
//! that all of them use the same. It holds parts of fingerprints, so there is one for each algorithm in use.

use super::{Root, mark};
use crate::disk::{Handle, Lock, Open, if_present};
use crate::names::ANNEX;
use crate::root::stores::store_for;
use crate::store::lineage::{Journal, LineageFile};
use state::lineage::{Head, Lineage};
use state::{Algorithm, Problem};
use std::io::{self, ErrorKind};
use std::rc::Rc;

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(crate) enum Whereabouts {
    #[default]
    Private,
    Carried,
}

fn failed(root: &Root, attempt: &str, problem: impl Into<Problem>) -> Problem {
    problem.into().during(format_args!("cannot {attempt} the lineage of {}", root.replica.name()))
}

impl Whereabouts {
    /// Also opens the file, if there is one.
    pub(crate) fn of(root: &Root) -> Result<(Self, Option<LineageFile>), Problem> {
        Self::find(root).map_err(|error| failed(root, "open", error))
    }

    fn find(root: &Root) -> io::Result<(Self, Option<LineageFile>)> {
        let volume = &root.top.volume;
        // What a share shows of its files can be older than what it shows of the lineage.
        if !volume.networked && root.home.is_some_and(|home| home.volume() != volume.id) {
            match Self::Carried.open(root) {
                // It is another user's.
                Err(error) if error.kind() == ErrorKind::PermissionDenied => {}
                Ok(None) if volume.abilities.modes && !is_known_elsewhere(root) => {}
                file => return Ok((Self::Carried, file?)),
            }
        }
        Ok((Self::Private, Self::Private.open(root)?))
    }

    fn name(self, root: &Root) -> Vec<u8> {
        self.name_for(root, root.algorithm.get())
    }

    fn name_for(self, root: &Root, algorithm: Algorithm) -> Vec<u8> {
        let kind =
            if algorithm == Algorithm::Sha1 { String::new() } else { format!("-{}", algorithm.name()) };
        match self {
            Self::Private => format!("lineage{kind}-{}", root.address.index).into_bytes(),
            Self::Carried => format!("lineage{kind}").into_bytes(),
        }
    }

    fn folder(self, root: &Root) -> io::Result<Option<Handle>> {
        match self {
            Self::Private => root.store.open(),
            Self::Carried => if_present(root.top.handle.open(ANNEX, Open::Folder)),
        }
    }

    fn open(self, root: &Root) -> io::Result<Option<LineageFile>> {
        self.folder(root)?.map_or(Ok(None), |folder| LineageFile::open(&folder, &self.name(root)))
    }

    /// Stores what `edit` makes of the latest lineage, and gives the head before and the result. `teacher`
    /// is asked with that head.
    pub(crate) fn update(
        self,
        root: &Rc<Root>,
        teacher: impl FnOnce(Head) -> u32,
        edit: impl FnOnce(&Lineage) -> Option<Lineage>,
    ) -> Result<Option<(Head, Lineage)>, Problem> {
        let unsaved = |error| failed(root, "save", error);
        let folder =
            if self == Self::Private { root.store.create() } else { store_for(root, &root.top.volume) };
        let (folder, name) = (folder.map_err(unsaved)?, self.name(root));
        folder.lock(Lock::Wait).map_err(unsaved)?;
        let journal = load(root, LineageFile::open(&folder, &name).map_err(unsaved)?.as_ref())?;
        let (before, Some(new)) = (journal.lineage.head(), edit(&journal.lineage)) else { return Ok(None) };
        if new.head() == before {
            return Ok(Some((before, new)));
        }
        let new = new.named(root.replica.disk().random());
        root.replica
            .lineage
            .replace(journal.store(&folder, &name, new.clone(), teacher(before)).map_err(unsaved)?);
        Ok(Some((before, new)))
    }

    /// Removes the lineage `id`, unless another run has started over already.
    pub(crate) fn discard(self, root: &Root, id: u64) -> Result<(), Problem> {
        let remove = || {
            let (Some(folder), name) = (self.folder(root)?, self.name(root)) else { return Ok(()) };
            folder.lock(Lock::Wait)?;
            match LineageFile::open(&folder, &name)? {
                Some(file) if file.last_seal()?.head.id == id => {
                    folder.remove(&name).and_then(|()| folder.flush())
                }
                _ => Ok(()),
            }
        };
        match remove() {
            Err(error) if error.kind() != ErrorKind::ReadOnlyFilesystem => Err(failed(root, "remove", error)),
            _ => Ok(()),
        }
    }
}

/// That of a lineage which the root has brought from another machine.
pub(crate) fn carried_algorithm(root: &Root) -> Option<Algorithm> {
    let folder = Whereabouts::Carried.folder(root).ok()??;
    let has =
        |&algorithm: &Algorithm| folder.stat_at(&Whereabouts::Carried.name_for(root, algorithm)).is_ok();
    [Algorithm::Blake3, Algorithm::Sha1].into_iter().find(has)
}

/// Removes the lineages in the algorithms that the run does not use.
pub(crate) fn discard_others(root: &Root) -> Result<(), Problem> {
    let remove = |place: Whereabouts| {
        let Some(folder) = place.folder(root)? else { return Ok(()) };
        for &algorithm in Algorithm::ALL.iter().filter(|&&other| other != root.algorithm.get()) {
            if if_present(folder.remove(&place.name_for(root, algorithm)))?.is_some() {
                folder.flush()?;
            }
        }
        Ok::<(), io::Error>(())
    };
    // A disk that cannot be written, or is another user's, has had no lineage from us.
    let is_harmless = |error: &io::Error| {
        matches!(
            error.kind(),
            ErrorKind::ReadOnlyFilesystem | ErrorKind::PermissionDenied | ErrorKind::NotADirectory
        )
    };
    remove(Whereabouts::Private)
        .and_then(|()| {
            remove(Whereabouts::Carried)
                .or_else(|error| if is_harmless(&error) { Ok(()) } else { Err(error) })
        })
        .map_err(|error| failed(root, "remove", error))
}

/// Whether a machine with another state folder has marked the root.
fn is_known_elsewhere(root: &Root) -> bool {
    let marks = mark::read(&root.top.handle, None).unwrap_or_default();
    marks.iter().any(|mark| Some(&*mark.id) != root.index.borrow().note("id") && mark.store != mark::NONE)
}

/// Reads what is new in `file` since this process last did.
pub(crate) fn load(root: &Root, file: Option<&LineageFile>) -> Result<Journal, Problem> {
    let Some(file) = file else { return Ok(Journal::default()) };
    let journal =
        file.read(&root.replica.lineage.borrow()).map_err(|problem| failed(root, "read", problem))?;
    root.replica.lineage.replace(journal.clone());
    Ok(journal)
}

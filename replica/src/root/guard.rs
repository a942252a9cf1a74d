//! Opening a root, and refusing one that is missing or is not the directory it was.

use super::corruption::Corruption;
use super::replica::Replica;
use super::{Place, Root, Volume};
use crate::disk::abilities::Abilities;
use crate::disk::{Handle, Open, Stat, Type, ensure_folder, if_present};
use crate::names::ANNEX;
use crate::scope::Scope;
use crate::store::ledger::Ledger;
use state::text::count;
use state::{Entry, Hasher, Problem, RelPath};
use std::cell::RefCell;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::rc::Rc;

/// The root's folder. `None` if it is missing and may be created.
pub(crate) fn find(replica: &Replica, scope: &Scope) -> Result<Option<Handle>, Problem> {
    replica.record.borrow_mut().refresh()?;
    match replica.open_folder()? {
        None if replica.is_known() && !scope.merge => Err(Problem::refused(format_args!(
            "{} is missing, though it was synchronized before. Nothing was changed. \
             Mount its disk, or run with --merge to make it anew from the other side",
            replica.name()
        ))),
        folder => Ok(folder),
    }
}

/// Opens the root. `None` in a dry run of a root that the real run would create.
pub(crate) fn open(replica: &Rc<Replica>, scope: &Scope) -> Result<Option<Rc<Root>>, Problem> {
    let handle = match find(replica, scope)? {
        Some(handle) => handle,
        None if scope.dry_run => return Ok(None),
        None => create(replica)
            .map_err(|error| Problem::from(error).during(format_args!("cannot create {}", replica.name())))?,
    };
    let failed = |error| Problem::from(error).during(format_args!("cannot open {}", replica.name()));
    if replica.disk().canonical(&replica.home.path).is_ok_and(|home| replica.path.starts_with(home)) {
        return Err(Problem::refused(format_args!(
            "{} is part of tlvsync's own state, which is never synchronized",
            replica.name()
        )));
    }
    let (path, stat) = (RelPath::default(), handle.stat().map_err(failed)?);
    let abilities = replica.abilities(&handle, &path, scope.dry_run).map_err(failed)?;
    let mut identity = identity(&handle, &stat, abilities).map_err(failed)?;
    let (last, mut inherited) = (replica.record.borrow().note("directory").map(String::from), None);
    if let Some(last) = last.filter(|last| *last != identity) {
        let index = load_index(replica, &last)?;
        let known = index.borrow();
        let unknown = Ledger::load(&replica.store, &index_name(&identity))?.note("id").is_none();
        if unknown && !scope.merge && lost_everything(&handle, known.tree()) {
            if !scope.allow_mass_delete {
                return Err(refusal(&replica.name(), known.tree()));
            }
            inherited = Some(index.clone());
        }
    }
    if !scope.dry_run && !abilities.modes && mark(replica, &handle).is_ok() {
        identity = self::identity(&handle, &stat, abilities).map_err(failed)?;
    }
    let index = match inherited.clone().filter(|_| scope.dry_run) {
        Some(last) => last,
        None => load_index(replica, &identity)?,
    };
    if !scope.dry_run {
        if index.borrow().note("id").is_none() {
            let id = format!("{:016x}{:016x}", replica.disk().random(), replica.disk().random());
            index.borrow_mut().update(|contents| {
                if let Some(last) = inherited.as_ref().map(|last| last.borrow()) {
                    (contents.tree, contents.notes) = (last.tree().clone(), last.notes().clone());
                }
                contents.notes.entry("id".into()).or_insert(id);
                Ok(())
            })?;
        }
        replica.record.borrow_mut().set_note("directory", Some(identity))?;
    }
    let home = replica.home.open().and_then(|home| home.map(|home| home.stat()).transpose());
    let home = home.map_err(|error| replica.home.problem("open", error))?;
    let volume = Rc::new(Volume { id: stat.volume(), top: path.clone(), handle: handle.clone(), abilities });
    let top = Place { path, handle, volume };
    let corruption = Corruption::load(&index.borrow()).into();
    Ok(Some(Rc::new(Root {
        replica: replica.clone(),
        top,
        index,
        corruption,
        dry_run: scope.dry_run,
        home,
        volumes: RefCell::default(),
        last_shelf: RefCell::default(),
    })))
}

fn create(replica: &Replica) -> io::Result<Handle> {
    let (parent, name) =
        replica.path.parent().zip(replica.path.file_name()).ok_or(io::ErrorKind::NotFound)?;
    let parent = replica.disk().open(parent)?;
    parent.create_folder(name.as_bytes(), 0o777)?;
    parent.flush()?;
    parent.open(name.as_bytes(), Open::Folder)
}

fn index_name(identity: &str) -> String {
    format!("index-{identity}")
}

/// Each directory that has stood at the root's path has an index of its own, with its own id, so
/// two sticks that take turns at one mount point are two replicas.
fn load_index(replica: &Replica, identity: &str) -> Result<Rc<RefCell<Ledger>>, Problem> {
    let mut loaded = replica.index.borrow_mut();
    if let Some((_, index)) = loaded.as_ref().filter(|(name, _)| name == identity) {
        index.borrow_mut().refresh()?;
        return Ok(index.clone());
    }
    let index = Rc::new(RefCell::new(Ledger::load(&replica.store, &index_name(identity))?.keeping_stamps()));
    *loaded = Some((identity.into(), index.clone()));
    Ok(index)
}

/// What tells this directory from another at the same path, across reboots and remounts.
pub(crate) fn identity(folder: &Handle, stat: &Stat, abilities: Abilities) -> io::Result<String> {
    let mut hasher = Hasher::default();
    if abilities.modes {
        hasher.number(if abilities.native { stat.inode } else { 0 });
        hasher.number(stat.born.map_or(0, |born| born.as_nanos() as u64));
    } else if let Some(annex) = if_present(folder.open(ANNEX, Open::Folder))? {
        hasher
            .add(&annex.list()?.into_iter().filter(|name| name.starts_with(MARK)).min().unwrap_or_default());
    }
    Ok(format!("{:016x}", hasher.digest().short()))
}

const MARK: &[u8] = b"id-";

/// One FAT stick looks like any other, so it gets a mark: an empty file with a random name.
fn mark(replica: &Replica, folder: &Handle) -> io::Result<()> {
    let annex = ensure_folder(folder, ANNEX)?;
    if !annex.list()?.iter().any(|name| name.starts_with(MARK)) {
        annex
            .open(&[MARK, format!("{:016x}", replica.disk().random()).as_bytes()].concat(), Open::PRIVATE)?
            .flush()?;
        annex.flush()?;
        folder.flush()?;
    }
    Ok(())
}

/// Whether `known` has files, and `folder` holds none of them.
pub(crate) fn lost_everything(folder: &Handle, known: &Entry) -> bool {
    fn holds_any(folder: &Handle, known: &Entry) -> bool {
        known.children().iter().any(|child| match child.is_folder() {
            true => folder.open(&child.name, Open::Folder).is_ok_and(|inner| holds_any(&inner, child)),
            false => folder.stat_at(&child.name).is_ok_and(|stat| stat.kind != Type::Folder),
        })
    }
    known.totals().files > 0 && !holds_any(folder, known)
}

pub(crate) fn refusal(name: &str, known: &Entry) -> Problem {
    Problem::refused(format_args!(
        "{name} is not the directory that it was, and holds none of the {} known there. Nothing was changed. \
         Mount its disk; or run with --merge to fill it from the other side, \
         or with --allow-mass-delete to delete them there too",
        count(known.totals().files, "file")
    ))
}

/// Tokens for the root and each folder above it, by which two processes on one machine can tell
/// that one root lies in the other.
pub(crate) fn ancestry(replica: &Replica) -> Vec<u64> {
    let machine = replica.disk().machine();
    let token = |path| {
        let Ok(stat) = replica.disk().open(path).and_then(|folder| folder.stat()) else {
            return replica.disk().random();
        };
        Hasher::default().add(&machine).number(stat.device).number(stat.inode).digest().short()
    };
    replica.path.ancestors().map(token).collect()
}

//! Changing what a read-only folder holds, or the attributes of anything read-only.
//!
//! The folder is made writable for one call at a time. Its mode is noted in the store first, so
//! that the run after a crash can put it back before the scan takes it for a change.

use super::{Folders, Place, Root};
use crate::disk::{Handle, Open, Type};
use state::ledger::{escape, unescape};
use state::{Problem, RelPath};
use std::io::{self, ErrorKind};
use std::rc::Rc;

const UNLOCKED: &str = "unlocked:";
const MAX_NOTED: usize = 64;
const WRITE: u16 = 0o200;

fn key(path: &RelPath) -> String {
    format!("{UNLOCKED}{}", escape(path.bytes()))
}

/// Runs `call`, and if that is denied, once more with `places` writable.
pub(crate) fn writable<T>(
    root: &Rc<Root>,
    places: &[&Place],
    call: impl Fn() -> io::Result<T>,
) -> io::Result<T> {
    let denied = match call() {
        Err(error) if error.kind() == ErrorKind::PermissionDenied => error,
        result => return result,
    };
    // Each note rewrites all the others, so they are not left to pile up.
    if root.replica.unlocked.borrow().len() >= MAX_NOTED {
        let _ = release(root);
    }
    let mut opened = Vec::new();
    for place in places {
        let Some(mode) = place.handle.stat().ok().map(|stat| stat.mode).filter(|mode| mode & WRITE == 0)
        else {
            continue;
        };
        let mut record = root.replica.record.borrow_mut();
        if record
            .refresh()
            .and_then(|()| record.set_note(&key(&place.path), Some(format!("{mode:o}"))))
            .is_ok()
        {
            root.replica.unlocked.borrow_mut().insert(place.path.clone());
            opened.extend(place.handle.set_mode(mode | WRITE).ok().map(|()| (place, mode)));
        }
    }
    let result = if opened.is_empty() { Err(denied) } else { call() };
    for (place, mode) in opened {
        if place.handle.set_mode(mode).is_err() {
            // Left to `recover`.
            root.replica.unlocked.borrow_mut().remove(&place.path);
        }
    }
    result
}

/// Puts back the modes that a crash left open.
pub(crate) fn recover(root: &Rc<Root>) -> Result<(), Problem> {
    settle(root, false)
}

/// Drops the notes, once the modes that were put back are durable.
pub(crate) fn release(root: &Rc<Root>) -> Result<(), Problem> {
    settle(root, true)
}

fn settle(root: &Rc<Root>, own_too: bool) -> Result<(), Problem> {
    let parsed = |(path, mode): (&str, &str)| {
        Some((RelPath::parse(&unescape(path)?).ok()?, u16::from_str_radix(mode, 8).ok()?))
    };
    let mut noted: Vec<_> = root.replica.record.borrow().notes_under(UNLOCKED).filter_map(parsed).collect();
    noted.retain(|(path, _)| own_too || !root.replica.unlocked.borrow().contains(path));
    if noted.is_empty() {
        return Ok(());
    }
    let mut folders = Folders::new(root);
    for (path, mode) in &noted {
        let handle = match folders.open(path) {
            Err(problem) if problem.cause == state::Cause::Changed => open_file(&mut folders, path),
            place => Some(place?.handle),
        };
        let Some(handle) = handle else { continue };
        if !root.replica.unlocked.borrow().contains(path) && handle.stat()?.mode == mode | WRITE {
            handle.set_mode(*mode)?;
        }
        handle.flush()?;
    }
    root.replica.record.borrow_mut().update(|contents| {
        noted.iter().for_each(|(path, _)| _ = contents.notes.remove(&key(path)));
        Ok(())
    })?;
    noted.iter().for_each(|(path, _)| _ = root.replica.unlocked.borrow_mut().remove(path));
    Ok(())
}

fn open_file(folders: &mut Folders, path: &RelPath) -> Option<Handle> {
    let file = folders.open(&path.parent()).ok()?.handle.open(path.name(), Open::Read).ok()?;
    file.stat().is_ok_and(|stat| stat.kind == Type::File).then_some(file)
}

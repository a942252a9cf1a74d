//! The mark by which a directory says which replica it is, and how far that replica had come.
//!
//! It is an extended attribute of the directory, or else the name of an empty file in `.tlvsync`.
//! Its token changes with each saved state, and the index holds the same. So a clone or a snapshot
//! from before shows itself, and a directory that was moved leads to its state.
//!
//! A directory has one mark for each state folder that knows it, since a stick goes from machine to machine.

use crate::disk::abilities::Abilities;
use crate::disk::{Disk, Handle, Lock, Open, Rename, ensure_folder};
use crate::names::ANNEX;
use crate::store::Store;
use crate::store::ledger::Ledger;
use state::Problem;
use std::cell::RefCell;
use std::io::{self, ErrorKind};

const VERSION: u64 = 1;
/// What comes before the replica's id, in the name of an attribute and of a file.
const ATTRIBUTE: &str = "user.tlvsync.";
const FILE: &str = "mark_";
/// Beyond so many marks on one directory the oldest goes, and its machine gets a first sync.
const MAX_MARKS: usize = 16;
/// A field without a value.
pub(crate) const NONE: &str = "-";

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Mark {
    pub id: String,
    /// The folder under `replicas` and the index in it. [`NONE`] on a mount point inside a root.
    pub store: String,
    pub index: String,
    pub token: String,
    /// The token that the index held when this was written, and still holds after a crash.
    pub before: String,
    /// Changes whenever this replica's runs have put earlier versions in place.
    pub rewound: String,
}

/// A mark as it was found. One of a later version is only known to be there.
struct Found {
    id: String,
    mark: Option<Mark>,
    /// Its name in `.tlvsync`, unless it is an attribute.
    file: Option<Box<[u8]>>,
}

impl Found {
    fn parse(id: &str, value: &str, file: Option<Box<[u8]>>) -> Option<Self> {
        // The fields become parts of paths.
        let is_plain = |field: &&str| {
            (1..=40).contains(&field.len())
                && field.bytes().all(|byte| byte.is_ascii_hexdigit() || byte == b'-')
        };
        let fields: Vec<_> = value.split('_').collect();
        let mark = match (fields.first()?.parse::<u64>().ok()?, &fields[1..]) {
            (VERSION, rest @ &[store, index, token, before, rewound]) if rest.iter().all(is_plain) => {
                let [id, store, index, token, before, rewound] =
                    [id, store, index, token, before, rewound].map(String::from);
                Some(Mark { id, store, index, token, before, rewound })
            }
            (version, _) if version > VERSION => None,
            _ => return None,
        };
        Some(Self { id: id.into(), mark, file })
    }

    fn remove(&self, folder: &Handle) -> io::Result<()> {
        match &self.file {
            Some(name) => folder.open(ANNEX, Open::Folder)?.remove(name),
            None => folder.set_attribute(format!("{ATTRIBUTE}{}", self.id).as_bytes(), None),
        }
    }
}

fn find_all(folder: &Handle) -> io::Result<Vec<Found>> {
    let mut found = Vec::new();
    for key in folder.attributes()? {
        let Some(id) = str::from_utf8(&key).ok().and_then(|key| key.strip_prefix(ATTRIBUTE)) else {
            continue;
        };
        let value = folder.attribute(b"", &key)?.unwrap_or_default();
        found.extend(Found::parse(id, &String::from_utf8_lossy(&value), None));
    }
    let names = match folder.open(ANNEX, Open::Folder) {
        Ok(annex) => annex.list()?,
        Err(error) if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::NotADirectory) => Vec::new(),
        // It may be another user's, and only matters where attributes cannot hold the mark.
        Err(error) if error.kind() == ErrorKind::PermissionDenied && is_foreign(folder) => Vec::new(),
        Err(error) => return Err(error),
    };
    for name in names {
        let text = String::from_utf8_lossy(&name).into_owned();
        if let Some((id, value)) = text.strip_prefix(FILE).and_then(|rest| rest.split_once('_')) {
            found.extend(Found::parse(id, value, Some(name)));
        }
    }
    found.sort_by(|a, b| a.id.cmp(&b.id));
    Ok(found)
}

fn is_foreign(folder: &Handle) -> bool {
    folder.ownership(ANNEX).is_ok_and(|ownership| !ownership.is_ours)
}

/// The marks on `folder`. If that of the replica `expected` is from a later release, it is refused.
pub(crate) fn read(folder: &Handle, expected: Option<&str>) -> Result<Vec<Mark>, Problem> {
    let found = find_all(folder)?;
    if found.iter().any(|found| found.mark.is_none() && Some(&*found.id) == expected) {
        return Err(Problem::refused(
            "it was last synced by a newer tlvsync. Nothing was changed. Upgrade this program",
        ));
    }
    Ok(found.into_iter().filter_map(|found| found.mark).collect())
}

/// Takes the mark of another replica off `folder`, which is a copy of it.
pub(crate) fn remove(folder: &Handle, id: &str) {
    for found in find_all(folder).unwrap_or_default().iter().filter(|found| found.id == id) {
        let _ = found.remove(folder);
    }
}

/// Whether `folder` has the mark that goes with the note `key` of `index`, which lies in `store`, and
/// no earlier one. A backup that is copied over a stick puts its mark beside the current one.
pub(crate) fn is_current(
    folder: &Handle,
    index: &RefCell<Ledger>,
    key: &str,
    store: &Store,
) -> Result<bool, Problem> {
    let fits = || {
        let index = index.borrow();
        let marks = read(folder, index.note("id"))?;
        let mut own = marks.iter().filter(|mark| Some(&*mark.id) == index.note("id")).peekable();
        Ok::<_, Problem>(own.peek().is_some() && own.all(|mark| mark.fits(index.note(key))))
    };
    if fits()? {
        return Ok(true);
    }
    // Another run may have moved both on since the index was read. It holds this lock to do so.
    let lock = store.open()?;
    lock.as_ref().map(|folder| folder.lock(Lock::WaitShared)).transpose()?;
    index.borrow_mut().refresh()?;
    fits()
}

/// A new token. It starts with the time, so that the oldest mark can be told.
pub(crate) fn token(disk: &dyn Disk) -> String {
    format!("{:08x}{:012x}", disk.now().seconds as u32, disk.random() >> 16)
}

impl Mark {
    /// Whether it goes with an index that holds `token`.
    pub(crate) fn fits(&self, token: Option<&str>) -> bool {
        [&*self.token, &*self.before].contains(&token.unwrap_or(NONE))
    }

    /// Puts it on `folder` for good, in place of this replica's last.
    pub(crate) fn write(&self, folder: &Handle, abilities: Abilities) -> io::Result<()> {
        let Self { id, store, index, token, before, rewound } = self;
        let value = format!("{VERSION}_{store}_{index}_{token}_{before}_{rewound}");
        let found = find_all(folder)?;
        let mut all_own = found.iter().filter(|found| found.id == *id);
        let own = all_own.next();
        // Without a journal, a power cut during the rename can leave both names.
        all_own.try_for_each(|surplus| surplus.remove(folder))?;
        if own.is_none() && found.len() >= MAX_MARKS {
            let aged = found.iter().filter_map(|found| Some((&found.mark.as_ref()?.token, found)));
            aged.min_by_key(|(token, _)| *token).map(|(_, oldest)| oldest.remove(folder)).transpose()?;
        }
        let old_file = own.and_then(|own| own.file.as_deref());
        // The drivers of filesystems without modes each keep attributes in their own way, if at all.
        if old_file.is_none() && abilities.modes && write_attribute(folder, id, &value)? {
            return folder.flush();
        }
        let (annex, name) = (ensure_folder(folder, ANNEX)?, format!("{FILE}{id}_{value}").into_bytes());
        match old_file {
            Some(old) => annex.rename(old, &annex, &name, Rename::Replace)?,
            None => {
                annex.open(&name, Open::PRIVATE)?.flush()?;
                folder.flush()?;
            }
        }
        annex.flush()
    }
}

/// False if the filesystem keeps no attributes, whether it says so or not.
fn write_attribute(folder: &Handle, id: &str, value: &str) -> io::Result<bool> {
    let key = format!("{ATTRIBUTE}{id}").into_bytes();
    match folder.set_attribute(&key, Some(value.as_bytes())) {
        Err(error) if error.kind() == ErrorKind::Unsupported => Ok(false),
        Err(error) => Err(error),
        Ok(()) => Ok(folder.attributes()?.contains(&key)),
    }
}

//! Telling which replica a directory is, and so where its index and its history are.
//!
//! A directory is the replica whose current [mark](super::mark) it carries. A stale copy, or a copy
//! beside its original, is a replica of its own. Only one that has no mark, because it is read-only
//! or was last synchronized by release 0.1, is known by what `stat` says.

use super::mark::{self, Mark};
use super::replica::Replica;
use crate::disk::abilities::Abilities;
use crate::disk::{Handle, Open, Stat, if_present};
use crate::names::ANNEX;
use crate::store::Store;
use crate::store::ledger::Ledger;
use state::ledger::{Contents, Notes, escape, unescape};
use state::{Digest, Hasher, Problem};
use std::cell::RefCell;
use std::ffi::OsStr;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::rc::Rc;

/// The notes of an index: the token of the root's mark, where the root was, and when it was made.
pub(crate) const TOKEN: &str = "mark";
const PATH: &str = "path";
const BIRTH: &str = "birth";
/// The note, in a store's own record, of the path that a moved root has taken the store to.
const SERVES: &str = "serves";

/// Where an index is: a folder under `replicas`, and the end of a name in it.
#[derive(Clone, PartialEq, Eq)]
pub(crate) struct Address {
    pub store: String,
    pub index: String,
}

impl Address {
    /// That of the directory which stood at the replica's path last time.
    pub(crate) fn last(replica: &Replica) -> Option<Self> {
        let record = replica.record.borrow();
        let store = record.note("store").unwrap_or(&replica.key).into();
        Some(Self { store, index: record.note("directory")?.into() })
    }

    pub(crate) fn store(&self, replica: &Replica) -> Store {
        replica.home.at("replicas").at(&self.store)
    }

    pub(crate) fn text(&self) -> String {
        format!("{} {}", self.store, self.index)
    }

    pub(crate) fn parse(text: &str) -> Option<Self> {
        text.split_once(' ').map(|(store, index)| Self { store: store.into(), index: index.into() })
    }

    pub(crate) fn name(&self) -> String {
        format!("index-{}", self.index)
    }

    pub(crate) fn load(&self, replica: &Replica) -> Result<Rc<RefCell<Ledger>>, Problem> {
        let store = self.store(replica);
        let name = self.name();
        if let Some((_, index)) =
            replica.index.borrow().as_ref().filter(|(path, _)| *path == store.path.join(&name))
        {
            index.borrow_mut().refresh()?;
            return Ok(index.clone());
        }
        let index = Rc::new(RefCell::new(Ledger::load(&store, &name)?.keeping_stamps()));
        // Another machine's mark leads to no index, and must not push ours out.
        if index.borrow().note("id").is_some() || replica.index.borrow().is_none() {
            replica.index.replace(Some((store.path.join(name), index.clone())));
        }
        Ok(index)
    }
}

/// How a directory came to be taken for its replica.
#[derive(PartialEq, Eq)]
pub(crate) enum Evidence {
    /// It has the mark, and is where it was.
    Mark,
    /// It has the mark, at another path.
    Moved,
    /// It has the mark but was made anew, as by a move to another disk. The original is gone.
    Successor,
    /// It has no mark of this state folder.
    Unmarked,
    /// It has this mark of another replica, which has moved on or stands elsewhere.
    Copy(Mark),
}

pub(crate) struct Identity {
    pub address: Address,
    pub index: Rc<RefCell<Ledger>>,
    pub evidence: Evidence,
}

/// An open directory that is to be identified.
pub(crate) struct Directory<'a> {
    pub replica: &'a Replica,
    pub handle: &'a Handle,
    pub abilities: Abilities,
}

impl Directory<'_> {
    /// Writes nothing.
    pub(crate) fn identify(&self) -> Result<Identity, Problem> {
        let expected = self.replica.record.borrow().note("id").map(String::from);
        let mut copied = None;
        for mark in mark::read(self.handle, expected.as_deref())? {
            let address = Address { store: mark.store.clone(), index: mark.index.clone() };
            if mark.store == mark::NONE {
                continue;
            }
            let index = address.load(self.replica)?;
            if index.borrow().note("id") != Some(&mark.id) {
                continue;
            }
            let is_current = mark::is_current(self.handle, &index, TOKEN, &address.store(self.replica))?;
            if is_current && !self.original_stands_elsewhere(&index.borrow())? {
                let evidence = self.whereabouts(&index.borrow())?;
                return Ok(Identity { address, index, evidence });
            }
            copied = Some(mark);
        }
        self.identify_by_stat(copied)
    }

    fn whereabouts(&self, index: &Ledger) -> io::Result<Evidence> {
        let differs = |key, value: String| index.note(key).is_some_and(|noted| noted != value);
        Ok(if differs(BIRTH, self.birth()?) {
            Evidence::Successor
        } else if differs(PATH, self.path()) {
            Evidence::Moved
        } else {
            Evidence::Mark
        })
    }

    fn original_stands_elsewhere(&self, index: &Ledger) -> Result<bool, Problem> {
        let Some(path) = index.note(PATH).filter(|path| *path != self.path()).and_then(unescape) else {
            return Ok(false);
        };
        let Ok(other) = self.replica.disk().open(Path::new(OsStr::from_bytes(&path))) else {
            return Ok(false);
        };
        let is_ours = |mark: &Mark| Some(&*mark.id) == index.note("id") && mark.fits(index.note(TOKEN));
        let is_marked = mark::read(&other, None).is_ok_and(|marks| marks.iter().any(is_ours));
        Ok(is_marked && !other.stat()?.same_inode(&self.handle.stat()?))
    }

    fn identify_by_stat(&self, copied: Option<Mark>) -> Result<Identity, Problem> {
        let mut name = by_stat(self.handle, &self.handle.stat()?, self.abilities)?;
        if let Some(mark) = &copied {
            name = next_name(&format!("{name} {} {}", mark.id, mark.token));
        }
        let mut address = Address { store: self.store_of_path()?, index: name };
        loop {
            let index = address.load(self.replica)?;
            // An index with a token belongs to the directory that has it.
            if index.borrow().note(TOKEN).is_none() {
                return Ok(Identity {
                    address,
                    index,
                    evidence: copied.map_or(Evidence::Unmarked, Evidence::Copy),
                });
            }
            address.index = next_name(&address.index);
        }
    }

    /// The store for a directory that brings none. A root that was deleted leaves its history to
    /// the next at its path; one that was moved has taken it along.
    fn store_of_path(&self) -> Result<String, Problem> {
        let mut name = Address::last(self.replica).map_or(self.replica.key.clone(), |last| last.store);
        loop {
            let record = Ledger::load(&self.replica.home.at("replicas").at(&name), "root")?;
            if record.note(SERVES).is_none_or(|path| path == self.path()) {
                return Ok(name);
            }
            name = next_name(&format!("{name} {}", self.replica.key));
        }
    }

    fn path(&self) -> String {
        escape(self.replica.path.as_os_str().as_bytes())
    }

    /// Differs for a copy that was made file by file, on a filesystem that can tell.
    fn birth(&self) -> io::Result<String> {
        let stat = self.handle.stat()?;
        Ok(match stat.born {
            _ if !self.abilities.native => mark::NONE.into(),
            Some(born) => born.as_nanos().to_string(),
            None => stat.inode.to_string(),
        })
    }

    /// Makes `identity` this directory's from now on. `prepare` edits the notes of its index first.
    pub(crate) fn claim(
        &self,
        identity: &Identity,
        prepare: impl FnOnce(&mut Contents),
    ) -> Result<(), Problem> {
        let Identity { address, index, evidence } = identity;
        let disk = self.replica.disk();
        if matches!(evidence, Evidence::Moved | Evidence::Successor) {
            Ledger::load(&address.store(self.replica), "root")?.set_note(SERVES, Some(self.path()))?;
        }
        // These are stored first, or after a crash a mark could name a replica that has no id, or
        // one that cannot tell itself from its copies.
        index.borrow_mut().update(|contents| {
            prepare(contents);
            contents
                .notes
                .entry("id".into())
                .or_insert_with(|| format!("{:016x}{:016x}", disk.random(), disk.random()));
            if !contents.notes.contains_key(PATH) {
                contents.notes.extend([(PATH.into(), self.path()), (BIRTH.into(), self.birth()?)]);
            }
            Ok(())
        })?;
        if *evidence != Evidence::Mark {
            index.borrow_mut().update(|contents| {
                if self.renew_mark(address, &mut contents.notes, false)
                    && let Evidence::Copy(mark) = evidence
                    && contents.notes.get("id") != Some(&mark.id)
                {
                    mark::remove(self.handle, &mark.id);
                }
                // Again, since marking a folder in an overlay makes it anew.
                contents.notes.extend([(PATH.into(), self.path()), (BIRTH.into(), self.birth()?)]);
                Ok(())
            })?;
        }
        let id = index.borrow().note("id").map(String::from);
        let mut record = self.replica.record.borrow_mut();
        record.update(|contents| {
            contents.notes.insert("store".into(), address.store.clone());
            contents.notes.insert("directory".into(), address.index.clone());
            contents.notes.extend(id.map(|id| ("id".into(), id)));
            Ok(())
        })
    }

    /// Gives the root a new token, in its mark and in `notes`. False if it cannot be marked.
    pub(crate) fn renew_mark(&self, address: &Address, notes: &mut Notes, rewound: bool) -> bool {
        self.renew(&address.store, &address.index, TOKEN, notes, rewound)
    }

    /// The same for a mount point inside a root, whose token is the note `key`.
    pub(crate) fn renew_inner_mark(&self, key: &str, notes: &mut Notes) {
        self.renew(mark::NONE, mark::NONE, key, notes, false);
    }

    /// Under the old token, a snapshot from before this run would not show itself. So one failure is not the end.
    fn renew(&self, store: &str, index: &str, key: &str, notes: &mut Notes, rewound: bool) -> bool {
        (0..2).any(|_| self.try_to_renew(store, index, key, notes, rewound))
    }

    fn try_to_renew(&self, store: &str, index: &str, key: &str, notes: &mut Notes, rewound: bool) -> bool {
        let Some(id) = notes.get("id").cloned() else { return false };
        let Ok(marks) = mark::read(self.handle, Some(&id)) else { return false };
        let (old, before) =
            (marks.into_iter().find(|mark| mark.id == id), notes.get(key).map(String::as_str));
        // The disk was rolled back during the run. The next one has to see that.
        if before.is_some() && !old.as_ref().is_some_and(|old| old.fits(before)) {
            return false;
        }
        let token = mark::token(self.replica.disk());
        let mark = Mark {
            id,
            store: store.into(),
            index: index.into(),
            before: before.unwrap_or(mark::NONE).into(),
            rewound: if rewound { token.clone() } else { old.map_or(mark::NONE.into(), |old| old.rewound) },
            token,
        };
        let is_written = mark.write(self.handle, self.abilities).is_ok();
        if is_written {
            notes.insert(key.into(), mark.token);
        }
        is_written
    }
}

fn next_name(name: &str) -> String {
    Digest::of(name.as_bytes()).to_string()[..16].into()
}

/// What tells a directory without a mark from another at its path, as far as anything does.
pub(crate) fn by_stat(folder: &Handle, stat: &Stat, abilities: Abilities) -> io::Result<String> {
    let mut hasher = Hasher::default();
    if abilities.modes {
        hasher.number(if abilities.native { stat.inode } else { 0 });
        hasher.number(stat.born.map_or(0, |born| born.as_nanos() as u64));
    } else if let Some(annex) = if_present(folder.open(ANNEX, Open::Folder))? {
        // Release 0.1 gave a stick a file with a random name.
        hasher.add(
            &annex.list()?.into_iter().filter(|name| name.starts_with(b"id-")).min().unwrap_or_default(),
        );
    }
    Ok(format!("{:016x}", hasher.digest().short()))
}

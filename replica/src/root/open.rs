//! Opening a root for a run.

use super::corruption::Corruption;
use super::guard::{Refusal, count_present, is_up_to_date, lost_everything};
use super::identity::{Address, Directory, Evidence, Identity, TOKEN};
use super::replica::Replica;
use super::{PEER, Place, Root, Volume, index};
use crate::disk::abilities::Abilities;
use crate::disk::stamping::Stamping;
use crate::disk::{Handle, Lock, Open};
use crate::names::VAULT_MARKER;
use crate::scope::Scope;
use crate::store::ledger::Ledger;
use crate::terms::Terms;
use state::ledger::Notes;
use state::{Guard, Hasher, Mode, Problem, RelPath, STICKY};
use std::cell::RefCell;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::rc::Rc;

/// The root's folder. `None` if it is missing and may be created.
pub(crate) fn find(replica: &Replica, scope: &Scope) -> Result<Option<Handle>, Refusal> {
    replica.record.borrow_mut().refresh()?;
    let folder = replica.open_folder()?;
    if folder.is_none() && replica.is_known() && !scope.merge {
        let text = format!(
            "{} is missing, though it was synchronized before. Nothing was changed. \
             If its disk is not mounted, mount it. Otherwise run with --merge to create it again from the other side",
            replica.name()
        );
        return Err(Refusal::by(Guard::MissingRoot, text));
    }
    if folder.as_ref().is_some_and(is_vault) {
        let text = format!(
            "{} is an encrypted vault, and not a folder of files. Nothing was changed. \
             To sync through it, name it second and add --vault",
            replica.name()
        );
        return Err(Problem::refused(text).into());
    }
    Ok(folder)
}

/// Whether `folder` has the marker of a vault.
fn is_vault(folder: &Handle) -> bool {
    const START: &[u8] = b"tlvsync vault ";
    let mut start = [0; START.len()];
    let read = folder.open(VAULT_MARKER.as_bytes(), Open::Read).and_then(|file| file.read_at(&mut start, 0));
    read.is_ok() && start == START
}

/// Opens the root. `None` in a dry run of a root that the real run would create.
pub(crate) fn open(replica: &Rc<Replica>, scope: &Scope, terms: &Terms) -> Result<Option<Rc<Root>>, Refusal> {
    let found = if terms.visiting { replica.open_folder()? } else { find(replica, scope)? };
    let handle = match found {
        Some(handle) => handle,
        None if scope.dry_run => return Ok(None),
        None => create(replica, terms.partner_mode)
            .map_err(|error| Problem::from(error).during(format_args!("cannot create {}", replica.name())))?,
    };
    if replica.disk().canonical(&replica.home.path).is_ok_and(|home| replica.path.starts_with(home)) {
        let text = format!("{} is part of tlvsync's own state, which is never synchronized", replica.name());
        return Err(Problem::refused(text).into());
    }
    let failed = |error| replica.cannot_open(error);
    let path = RelPath::default();
    let abilities = replica.abilities(&handle, &path, scope.dry_run).map_err(failed)?;
    let directory = Directory { replica, handle: &handle, abilities };
    let (identity, doubt) =
        if terms.visiting { (stranger(replica)?, None) } else { settle(&directory, scope)? };
    let home = replica.home.open().and_then(|home| home.map(|home| home.stat()).transpose());
    let home = home.map_err(|error| replica.home.problem("open", error))?;
    let abilities =
        Abilities { stamping: Stamping::of_index(identity.index.borrow().algorithm()), ..abilities };
    let volume =
        Volume::new(replica, &path, &handle, &handle.stat().map_err(failed)?, abilities).map_err(failed)?;
    let corruption = Corruption::load(&identity.index.borrow()).into();
    Ok(Some(Rc::new(Root {
        replica: replica.clone(),
        top: Place { path, handle, volume },
        store: identity.address.store(replica),
        address: identity.address,
        index: identity.index,
        doubt,
        corruption,
        dry_run: scope.dry_run,
        terms: terms.clone(),
        is_flushing: false.into(),
        algorithm: Default::default(),
        home,
        volumes: RefCell::default(),
        write_backs: RefCell::default(),
        run_folders: RefCell::default(),
    })))
}

/// A new root is no more open than its partner, and private if the partner does not tell.
fn create(replica: &Replica, partner_mode: Mode) -> io::Result<Handle> {
    let (parent, name) =
        replica.path.parent().zip(replica.path.file_name()).ok_or(io::ErrorKind::NotFound)?;
    let parent = replica.disk().open(parent)?;
    parent.create_folder(name.as_bytes(), 0o700 | partner_mode.unwrap_or(0) & (0o777 | STICKY))?;
    parent.flush()?;
    parent.open(name.as_bytes(), Open::Folder)
}

/// For a folder that is only visited: an index that is empty, and is never saved.
fn stranger(replica: &Replica) -> Result<Identity, Problem> {
    let address = Address { store: replica.key.clone(), index: "none".into() };
    Ok(Identity { index: address.load(replica)?, address, evidence: Evidence::Unmarked })
}

/// Identifies the directory and applies the guards. Also gives the reason, if there is one, why
/// its peers have to start over.
fn settle(directory: &Directory<'_>, scope: &Scope) -> Result<(Identity, Option<String>), Refusal> {
    let replica = directory.replica;
    let identify = || {
        directory.identify().map_err(|problem| problem.during(format_args!("cannot open {}", replica.name())))
    };
    let mut identity = identify()?;
    if identity.evidence == Evidence::Mark && Address::last(replica).as_ref() == Some(&identity.address) {
        return Ok((identity, None));
    }
    // Of a root and its copy that are opened at once, only one may take the state.
    let contested = matches!(identity.evidence, Evidence::Moved | Evidence::Successor) && !scope.dry_run;
    let replicas = replica.home.at("replicas");
    let lock =
        contested.then(|| replicas.create().and_then(|folder| folder.lock(Lock::Wait).map(|_| folder)));
    let _lock = lock.transpose().map_err(|error| replicas.problem("lock", error))?;
    if contested {
        identity = identify()?;
    }
    let mut doubt = doubt(directory, &identity);
    let mut heritage = None;
    match check(directory, &identity)? {
        None => {}
        Some(_) if scope.merge => doubt = Some("you gave --merge"),
        Some((_, index)) if scope.allow_mass_delete => (heritage, doubt) = (Some(index), None),
        Some((left, index)) => {
            return Err(Refusal::of_stranger(&replica.name(), left, index.borrow().tree()));
        }
    }
    let heritage = heritage.filter(|index| !Rc::ptr_eq(index, &identity.index));
    if scope.dry_run {
        identity.index = heritage.unwrap_or(identity.index);
    } else {
        let former = if doubt.is_some() { former_peers(replica, &identity)? } else { Notes::new() };
        directory.claim(&identity, |contents| {
            if let Some(last) = heritage.as_ref().map(|last| last.borrow()) {
                (contents.tree, contents.notes) = (last.tree().clone(), last.notes().clone());
                contents.notes.remove(TOKEN);
            }
            if doubt.is_some() {
                index::forget_peers(&mut contents.notes);
            }
            contents.notes.extend(former);
        })?;
    }
    Ok((identity, doubt.map(|why| format!("{} gets a first sync again, because {why}", replica.name()))))
}

/// Notes about the replica that this one is a copy of, or has taken the place of, and about its peers.
fn former_peers(replica: &Replica, identity: &Identity) -> Result<Notes, Problem> {
    let original = match &identity.evidence {
        Evidence::Copy(mark) => Some(Address { store: mark.store.clone(), index: mark.index.clone() }),
        _ => None,
    };
    let last = Address::last(replica).filter(|last| *last != identity.address);
    let mut notes = Notes::from_iter(last.iter().map(|last| (index::PREDECESSOR.into(), last.text())));
    for address in original.into_iter().chain(last) {
        let index = Ledger::load_notes(&address.store(replica), &address.name())?;
        let peers =
            index.keys().filter_map(|key| key.strip_prefix(PEER).or(key.strip_prefix(index::FORMER_PEER)));
        notes.extend(peers.map(|peer| (format!("{}{peer}", index::FORMER_PEER), String::new())));
    }
    Ok(notes)
}

fn doubt(directory: &Directory<'_>, identity: &Identity) -> Option<&'static str> {
    let index = identity.index.borrow();
    let is_new = index.note("id").is_none();
    match identity.evidence {
        Evidence::Copy(_) if is_new => {
            Some("it is a copy, a snapshot or a backup of a folder that was synchronized")
        }
        Evidence::Unmarked if is_new && directory.replica.is_known() => {
            Some("it is not the same folder as last time")
        }
        // Copying tools set a folder's attributes last, so the mark can be later than the files.
        Evidence::Successor if !is_up_to_date(directory.handle, index.tree()) => {
            Some("it is a copy that lacks some of the files, or has earlier versions of them")
        }
        _ => None,
    }
}

/// An index whose files are suspiciously missing, and how many of them are left.
type Loss = (u64, Rc<RefCell<Ledger>>);

/// Looks whether the directory seems to stand in for a disk that is away.
fn check(directory: &Directory<'_>, identity: &Identity) -> Result<Option<Loss>, Problem> {
    let Directory { replica, handle, .. } = *directory;
    let index = identity.index.borrow();
    let Some(last) = Address::last(replica).filter(|last| *last != identity.address) else {
        // Without a mark or a birth time, one disk looks just like the next.
        let is_guess = index.note(TOKEN).is_none() && handle.stat()?.born.is_none();
        return Ok((is_guess && lost_everything(handle, index.tree())).then(|| (0, identity.index.clone())));
    };
    if index.note("id").is_none() {
        let before = last.load(replica)?;
        let is_lost = lost_everything(handle, before.borrow().tree());
        return Ok(is_lost.then_some((0, before)));
    }
    // Two hosts that share a state folder may each have a root at this path.
    let are_partners =
        replica.record.borrow().note("id").is_some_and(|id| index::generations(&index).contains_key(id));
    // A bare mount point that was once filled, and then cleared, is a known replica too.
    let half = index.tree().totals().files.div_ceil(2);
    let left = count_present(handle, index.tree(), if are_partners { 0 } else { half });
    Ok((!are_partners && left < half).then(|| (left, identity.index.clone())))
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

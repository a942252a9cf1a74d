//! Finding, making and unlocking the vault at a place.

use crate::device::memory::{Memory, load_keys};
use crate::device::places::Place;
use crate::format::key_file::marker;
use crate::format::keys::{Flaw, Keys, VaultId, random};
use crate::keyring::{Keyring, read_marker, replace};
use crate::site::Site;
use crate::vault::{UNSHOWN, Vault, gone_missing, without_conditions};
use state::Problem;
use std::rc::Rc;
use storage::{Name, Section, Storage};

/// What opening may do. By default it changes nothing in the store.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct Access {
    /// Write nothing, not even to this device's state.
    pub dry_run: bool,
    /// An empty place becomes a vault.
    pub create: bool,
    /// Take the place as it is now, even if this device knows another vault there.
    pub merge: bool,
    /// Put back a marker that is lost.
    pub repair: bool,
}

/// Why a passphrase is wanted.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Asking {
    /// To make a vault.
    New,
    /// To open one. The recovery key will do too.
    Existing,
}

type Ask<'p> = &'p mut dyn FnMut(Asking) -> Result<Vec<u8>, Problem>;

impl<'a> Vault<'a> {
    /// Opens the vault on `storage`, which is at `place`. `None` if the place is empty and is to stay
    /// so. `ask` is called at most once, and only if this device does not have the key yet.
    pub async fn open(
        storage: &'a dyn Storage,
        place: &Place,
        access: Access,
        ask: Ask<'_>,
    ) -> Result<Option<Self>, Problem> {
        let (known, name) = (place.vault()?.filter(|_| !access.merge), &place.name);
        let (mut found, mut passphrase) = (read_marker(storage).await?, None);
        if found == Err(Flaw::Missing) && !has_objects(storage, known.is_some()).await? {
            check_empty(storage, place, known.is_some()).await?;
            if access.dry_run || !access.create {
                return Ok(None);
            }
            if !storage.is_writable() {
                return Err(Problem::refused("there is no vault yet, and this client has read-only access"));
            }
            create(storage, place, passphrase.insert(ask(Asking::New)?)).await?;
        }
        // Another device may have been making the vault just now.
        if found == Err(Flaw::Missing) {
            found = read_marker(storage).await?;
        }
        let id = match found {
            Ok(id) => id,
            Err(Flaw::Missing | Flaw::Damaged) if access.repair && !access.dry_run => {
                id_of_keys(storage, known).await?
            }
            Err(flaw) => {
                let advice = if flaw == Flaw::Newer { "" } else { ". --verify --repair puts it back" };
                return Err(Problem::refused(format_args!(
                    "the vault at {name} cannot be used: {}{advice}",
                    flaw.of(Name::Marker)
                )));
            }
        };
        if known.is_some_and(|known| known != id) {
            return Err(Problem::refused(format_args!(
                "{name} holds another vault than the one that this device knows there. Nothing was changed. \
                 If that is meant, run with --merge"
            )));
        }
        let keys = match load_keys(&place.home, id)? {
            Some(keys) => keys,
            None => Keyring::read(storage)
                .await?
                .unlock(id, &passphrase.map_or_else(|| ask(Asking::Existing), Ok)?)?,
        };
        let memory = Memory::load(&place.home, &id, access.dry_run)?;
        memory.save_keys(&keys)?;
        if !access.dry_run {
            place.remember(&id)?;
        }
        if found.is_err() {
            replace(storage, Name::Marker, &marker(&id)).await?;
        }
        Ok(Some(Self::new(Site { storage, keys: Rc::new(keys), memory: Rc::new(memory) }, place.clone())))
    }
}

/// Keys alone are what a device leaves that dies while it makes a vault, unless one `was_there`.
pub(crate) async fn has_objects(storage: &dyn Storage, was_there: bool) -> Result<bool, Problem> {
    for &section in Section::ALL.iter().filter(|section| was_there || **section != Section::Keys) {
        if !storage.list(section, None).await?.is_empty() {
            return Ok(true);
        }
    }
    Ok(false)
}

async fn check_empty(storage: &dyn Storage, place: &Place, was_there: bool) -> Result<(), Problem> {
    if was_there {
        return Err(gone_missing(place));
    }
    let name = &place.name;
    match storage.stranger().await? {
        Some(stranger) => Err(Problem::refused(format_args!(
            "{name} is no vault, and holds other files, such as {stranger}. Nothing was changed. Pick an empty place"
        ))),
        None => Ok(()),
    }
}

/// The id of a vault that has lost its marker.
async fn id_of_keys(storage: &dyn Storage, known: Option<VaultId>) -> Result<VaultId, Problem> {
    let ring = Keyring::read(storage).await?;
    let mut ids = ring.files.iter().map(|file| file.vault);
    let id = ids.clone().find(|id| Some(*id) == known).or(ids.next()).or(known);
    id.ok_or_else(|| Problem::refused("the vault has lost its marker and its keys; use a copy of it"))
}

/// The marker comes last, and decides between two devices that do this at once.
async fn create(storage: &dyn Storage, place: &Place, passphrase: &[u8]) -> Result<(), Problem> {
    let (keys, mut ring) = (Keys::new(random()?, random()?), Keyring::empty(storage));
    let prepared = async {
        ring.set_passphrase(&keys, passphrase, 0).await?;
        ring.ensure_recovery(&keys).await?;
        if !ring.has_conditions().await? {
            return Err(without_conditions());
        }
        let memory = Memory::load(&place.home, &keys.id, false)?;
        memory.save_keys(&keys)?;
        memory.edit(|notes| _ = notes.insert(UNSHOWN.into(), "not shown".into()))
    };
    if let Err(problem) = prepared.await {
        ring.withdraw().await;
        return Err(problem);
    }
    if !storage.create(Name::Marker, &marker(&keys.id)).await?
        && read_marker(storage).await?.is_ok_and(|id| id != keys.id)
    {
        ring.withdraw().await;
    }
    Ok(())
}

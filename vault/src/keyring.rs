//! The objects of one store that hold the master key.

use crate::format::key_file::{self, KeyFile, Opener, recovery_key};
use crate::format::keys::{Flaw, Keys, VaultId};
use state::Problem;
use storage::{Hash, Name, Range, Section, Storage};

/// The most keys that are read, and the most passphrase keys that are tried.
const MAX_KEYS: usize = 256;
const MAX_TRIES: usize = 4;

/// The id in the marker of a store.
pub(crate) async fn read_marker(storage: &dyn Storage) -> Result<Result<VaultId, Flaw>, Problem> {
    let marker = storage.read(Name::Marker, Range { offset: 0, length: 256 }).await?;
    Ok(marker.map_or(Err(Flaw::Missing), |bytes| key_file::parse_marker(&bytes)))
}

/// Stores an object in place of a damaged one.
pub(crate) async fn replace(storage: &dyn Storage, name: Name, bytes: &[u8]) -> Result<(), Problem> {
    storage.delete(name).await?;
    storage.create(name, bytes).await.map(drop)
}

fn name(file: &KeyFile) -> Name {
    Name::Key(Hash::of(&file.bytes))
}

pub(crate) struct Keyring<'a> {
    storage: &'a dyn Storage,
    /// The highest serial first.
    pub files: Vec<KeyFile>,
    pub flawed: Vec<(Name, Flaw)>,
}

impl<'a> Keyring<'a> {
    pub(crate) async fn read(storage: &'a dyn Storage) -> Result<Self, Problem> {
        let (mut ring, listed) = (Self::empty(storage), storage.list(Section::Keys, None).await?);
        if listed.len() > MAX_KEYS {
            return Err(Problem::refused(format_args!(
                "the vault's folder of keys holds more than {MAX_KEYS}"
            )));
        }
        for (name, _) in listed {
            let Some(bytes) = storage.read(name, Range { offset: 0, length: 4096 }).await? else { continue };
            match Some(bytes)
                .filter(|bytes| name.fits(bytes))
                .map_or(Err(Flaw::Damaged), |bytes| KeyFile::parse(&bytes))
            {
                Ok(file) => ring.files.push(file),
                Err(flaw) => ring.flawed.push((name, flaw)),
            }
        }
        ring.files.sort_by_key(|file| std::cmp::Reverse(file.serial));
        Ok(ring)
    }

    pub(crate) fn empty(storage: &'a dyn Storage) -> Self {
        Self { storage, files: Vec::new(), flawed: Vec::new() }
    }

    /// Opens vault `id` with a passphrase or the recovery key.
    pub(crate) fn unlock(&self, id: VaultId, secret: &[u8]) -> Result<Keys, Problem> {
        let of = |opener| self.files.iter().filter(move |file| file.vault == id && file.opener == opener);
        let opened = of(Opener::Recovery)
            .chain(of(Opener::Passphrase).take(MAX_TRIES))
            .find_map(|file| file.open(secret));
        opened.ok_or_else(|| match (of(Opener::Passphrase).next(), self.flawed.first()) {
            (Some(_), _) if of(Opener::Recovery).next().is_none() => Problem::failed(
                "the passphrase is wrong, and the key that the recovery key opens is missing or damaged. Nothing was changed",
            ),
            (Some(_), _) => Problem::failed("the passphrase is wrong, and is not the recovery key either. Nothing was changed"),
            (None, flawed) => Problem::failed(format_args!(
                "no passphrase opens the vault, since {}. Nothing was changed. Give the recovery key in its place",
                flawed.map_or("its key is missing".into(), |(name, flaw)| flaw.of(name).text)
            )),
        })
    }

    /// The key that counts for `opener`.
    pub(crate) fn newest(&self, keys: &Keys, opener: Opener) -> Option<&KeyFile> {
        self.files.iter().find(|file| file.opener == opener && file.is_signed(keys))
    }

    async fn add(&mut self, file: KeyFile) -> Result<(), Problem> {
        if self.flawed.iter().any(|(flawed, _)| *flawed == name(&file)) {
            self.storage.delete(name(&file)).await?;
            self.flawed.retain(|(flawed, _)| *flawed != name(&file));
        }
        self.storage.create(name(&file), &file.bytes).await?;
        self.files.insert(0, file);
        Ok(())
    }

    /// Adds a key for `passphrase`, which takes the place of the others in [`Self::tidy`].
    pub(crate) async fn set_passphrase(
        &mut self,
        keys: &Keys,
        passphrase: &[u8],
        floor: u64,
    ) -> Result<(), Problem> {
        let serial =
            self.newest(keys, Opener::Passphrase).map_or(0, |old| old.serial.saturating_add(1)).max(floor);
        self.add(KeyFile::new(keys, Opener::Passphrase, serial, passphrase)?).await
    }

    /// Adds the key that the recovery key opens, unless it is there.
    pub(crate) async fn ensure_recovery(&mut self, keys: &Keys) -> Result<(), Problem> {
        match self.newest(keys, Opener::Recovery) {
            Some(_) => Ok(()),
            None => self.add(KeyFile::new(keys, Opener::Recovery, 0, recovery_key(keys).as_bytes())?).await,
        }
    }

    /// Takes over the keys of `other` that are newer than its own.
    pub(crate) async fn learn_from(&mut self, other: &Keyring<'_>, keys: &Keys) -> Result<(), Problem> {
        for opener in [Opener::Passphrase, Opener::Recovery] {
            let own = self.newest(keys, opener).map(|own| own.serial);
            if let Some(file) = other.newest(keys, opener).filter(|file| Some(file.serial) > own) {
                self.add(file.clone()).await?;
            }
        }
        Ok(())
    }

    /// Deletes the keys that a newer one has replaced, and the damaged ones if both kinds are there.
    pub(crate) async fn tidy(&mut self, keys: &Keys) -> Result<(), Problem> {
        let is_old = |file: &&KeyFile| {
            file.is_signed(keys) && self.newest(keys, file.opener).is_some_and(|new| new.serial > file.serial)
        };
        let is_whole =
            [Opener::Passphrase, Opener::Recovery].iter().all(|opener| self.newest(keys, *opener).is_some());
        let damaged =
            self.flawed.iter().filter(|(_, flaw)| is_whole && *flaw == Flaw::Damaged).map(|(name, _)| *name);
        for name in self.files.iter().filter(is_old).map(name).chain(damaged) {
            self.storage.delete(name).await?;
        }
        Ok(())
    }

    /// Takes back the keys of a vault that has not come to be.
    pub(crate) async fn withdraw(self) {
        for file in &self.files {
            let _ = self.storage.delete(name(file)).await;
        }
    }

    /// Whether the store refuses a name that is taken, tried on an object that it has.
    pub(crate) async fn has_conditions(&self) -> Result<bool, Problem> {
        let Some(file) = self.files.first() else { return Ok(false) };
        Ok(!self.storage.create(name(file), &file.bytes).await? && self.storage.has_conditions())
    }
}

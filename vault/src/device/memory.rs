//! What a device must not forget of one vault: its key, and how far it has seen the log go.

use crate::format::keys::{Keys, VaultId};
use crate::format::pack::PackRef;
use replica::{Ledger, Store};
use state::Problem;
use state::ledger::Notes;
use state::text::{hex, unhex};
use std::cell::RefCell;
use storage::Hash;

const HEAD: &str = "head";
/// How often the user has accepted a log that does not descend from the last one.
const BREAKS: &str = "breaks";
const PEER: &str = "peer:";
const LOOSE: &str = "loose:";

/// A commit's number, and the hash of its object. The default is the start of any log.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Head {
    pub number: u64,
    pub hash: Hash,
}

pub(crate) struct Memory {
    pub store: Store,
    /// Nothing is written.
    pub dry_run: bool,
    ledger: RefCell<Ledger>,
}

fn store(home: &Store, id: &VaultId) -> Store {
    home.at("vaults").at(hex(id))
}

pub(crate) fn load_keys(home: &Store, id: VaultId) -> Result<Option<Keys>, Problem> {
    Ok(Ledger::load(&store(home, &id), "key")?
        .note("master")
        .and_then(unhex)
        .map(|master| Keys::new(id, master)))
}

fn head_in(notes: &Notes) -> Option<Head> {
    let (number, hash) = notes.get(HEAD)?.split_once(' ')?;
    Some(Head { number: number.parse().ok()?, hash: Hash(unhex(hash)?) })
}

fn breaks_in(notes: &Notes) -> u64 {
    notes.get(BREAKS).and_then(|count| count.parse().ok()).unwrap_or(0)
}

impl Memory {
    pub(crate) fn load(home: &Store, id: &VaultId, dry_run: bool) -> Result<Self, Problem> {
        let store = store(home, id);
        Ok(Self { ledger: Ledger::load(&store, "state")?.into(), store, dry_run })
    }

    pub(crate) fn save_keys(&self, keys: &Keys) -> Result<(), Problem> {
        if self.dry_run {
            Ok(())
        } else {
            Ledger::load(&self.store, "key")?.set_note("master", Some(hex(&keys.master)))
        }
    }

    /// Takes in what other processes of this device have noted.
    pub(crate) fn refresh(&self) -> Result<(), Problem> {
        self.ledger.borrow_mut().refresh()
    }

    pub(crate) fn note(&self, key: &str) -> Option<String> {
        self.ledger.borrow().note(key).map(String::from)
    }

    pub(crate) fn notes_under(&self, prefix: &str) -> Vec<(String, String)> {
        self.ledger.borrow().notes_under(prefix).map(|(key, value)| (key.into(), value.into())).collect()
    }

    pub(crate) fn edit(&self, edit: impl FnOnce(&mut Notes)) -> Result<(), Problem> {
        if self.dry_run {
            return Ok(());
        }
        self.ledger.borrow_mut().update(|contents| {
            edit(&mut contents.notes);
            Ok(())
        })
    }

    pub(crate) fn head(&self) -> Head {
        head_in(self.ledger.borrow().notes()).unwrap_or_default()
    }

    pub(crate) fn breaks(&self) -> u64 {
        breaks_in(self.ledger.borrow().notes())
    }

    /// Notes that the log has reached `head`, and with it a local replica's generation. Both hold
    /// only if no other process has accepted a break since there were `breaks`.
    pub(crate) fn advance(
        &self,
        breaks: u64,
        head: Head,
        generation: Option<(&str, u64)>,
    ) -> Result<(), Problem> {
        if generation.is_none() && self.head().number >= head.number {
            return Ok(());
        }
        self.edit(|notes| {
            if breaks_in(notes) != breaks {
                return;
            }
            if head_in(notes).unwrap_or_default().number < head.number {
                notes.insert(HEAD.into(), format!("{} {}", head.number, head.hash));
            }
            notes.extend(generation.map(|(peer, number)| (format!("{PEER}{peer}"), number.to_string())));
        })
    }

    /// Accepts a log that does not descend from the last one. No base can be trusted after that.
    pub(crate) fn start_over(&self) -> Result<(), Problem> {
        self.edit(|notes| {
            notes.insert(BREAKS.into(), (breaks_in(notes) + 1).to_string());
            notes.retain(|key, _| key != HEAD && !key.starts_with(PEER));
        })
    }

    pub(crate) fn generation(&self, peer: &str) -> u64 {
        self.note(&format!("{PEER}{peer}")).and_then(|number| number.parse().ok()).unwrap_or(0)
    }

    /// The packs that this device has sent, and that no commit is known to name yet.
    pub(crate) fn loose(&self) -> Vec<PackRef> {
        let parse = |(hash, rest): (String, String)| {
            let (size, salt) = rest.split_once(' ')?;
            Some(PackRef { hash: Hash(unhex(&hash)?), size: size.parse().ok()?, salt: unhex(salt)? })
        };
        self.notes_under(LOOSE).into_iter().filter_map(parse).collect()
    }

    pub(crate) fn add_loose(&self, pack: &PackRef) -> Result<(), Problem> {
        self.edit(|notes| {
            _ = notes.insert(format!("{LOOSE}{}", pack.hash), format!("{} {}", pack.size, hex(&pack.salt)))
        })
    }

    pub(crate) fn forget_loose(&self, packs: &[PackRef]) -> Result<(), Problem> {
        self.edit(|notes| packs.iter().for_each(|pack| _ = notes.remove(&format!("{LOOSE}{}", pack.hash))))
    }
}

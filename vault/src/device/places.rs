//! Which vault this device has seen at which place.

use crate::format::keys::VaultId;
use replica::{Ledger, Store};
use state::text::{hex, printable, unhex};
use state::{Digest, Problem};

/// A place, under the text that names it from any working directory.
#[derive(Clone)]
pub struct Place {
    pub(crate) home: Store,
    pub(crate) name: String,
}

impl Place {
    /// The place called `name`, as known to the state folder `home`.
    pub fn new(home: &Store, name: &str) -> Self {
        Self { home: home.clone(), name: name.into() }
    }

    fn ledger(&self) -> Result<Ledger, Problem> {
        Ledger::load(&self.folder(), &self.file())
    }

    fn folder(&self) -> Store {
        self.home.at("vaults").at("places")
    }

    fn file(&self) -> String {
        Digest::of(self.name.as_bytes()).to_string()[..16].into()
    }

    pub(crate) fn vault(&self) -> Result<Option<VaultId>, Problem> {
        Ok(self.ledger()?.note("vault").and_then(unhex))
    }

    /// Whether this device has seen a vault there.
    pub fn is_known(&self) -> bool {
        self.vault().is_ok_and(|id| id.is_some())
    }

    pub(crate) fn remember(&self, id: &VaultId) -> Result<(), Problem> {
        self.ledger()?.set_note("vault", Some(hex(id)))
    }

    /// Refuses to send plain files to a place that has held a vault, or into one, whatever it shows now.
    pub fn refuse_plain_sync(&self) -> Result<(), Problem> {
        let above = self.name.match_indices('/').map(|(end, _)| Self::new(&self.home, &self.name[..end]));
        for place in [self.clone()].into_iter().chain(above) {
            let ledger = place.ledger()?;
            if ledger.notes().is_empty() && !ledger.is_damaged() {
                continue;
            }
            let advice = if place.name == self.name { "Add --vault" } else { "Pick a place outside it" };
            return Err(Problem::refused(format_args!(
                "{} is a vault, and would get your files unencrypted. Nothing was changed. {advice}. \
                 If it is no longer a vault, remove {}",
                place.name,
                printable(place.folder().path.join(place.file()).as_os_str().as_encoded_bytes())
            )));
        }
        Ok(())
    }
}

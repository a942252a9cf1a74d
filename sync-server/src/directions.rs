//! How clients find this server, and the note of that from which `--invite` takes it.

use crate::service::Share;
use link::tls;
use protocol::{Directions, RelayAddress};
use replica::{Ledger, Store};
use state::Problem;

const LEDGER: &str = "found";
const NOTE: &str = "directions";

/// The seed of the server's key, which is made if there is none.
pub(crate) fn seed(home: &Store) -> Result<[u8; 32], Problem> {
    settings::key_seed(home, "server", Some(tls::secret()?))?
        .ok_or_else(|| Problem::failed("the server has no key"))
}

/// A user's servers have one key, so each folder has a clue of its own, which goes with its list of clients.
pub(crate) fn of(share: &Share, seed: &[u8; 32], announces: bool, relay: Option<RelayAddress>) -> Directions {
    let name = share.replica.store().path.file_name().unwrap_or_default();
    Directions::new(tls::derive(seed, "clue", name.as_encoded_bytes()), announces, relay)
}

/// Notes how the folder is served from now on.
pub(crate) fn note(share: &Share, directions: Option<&Directions>) -> Result<(), Problem> {
    let (mut ledger, text) =
        (Ledger::load(share.replica.store(), LEDGER)?, directions.map(Directions::to_hex));
    if ledger.note(NOTE) == text.as_deref() { Ok(()) } else { ledger.set_note(NOTE, text) }
}

/// How it was last served.
pub(crate) fn noted(share: &Share) -> Result<Option<Directions>, Problem> {
    Ok(Ledger::load(share.replica.store(), LEDGER)?.note(NOTE).and_then(Directions::from_hex))
}

//! This client's key, and the servers that it has paired with under a name.

use link::tls::{self, Key, KeyId};
use protocol::Directions;
use replica::{Ledger, Store};
use state::Problem;

/// The client's key. One that is missing is made only if it `is_pairing`.
pub(super) fn own_key(home: &Store, is_pairing: bool) -> Result<Option<Key>, Problem> {
    let seed = settings::key_seed(home, "client", is_pairing.then(tls::secret).transpose()?)?;
    seed.as_ref().map(Key::from_seed).transpose()
}

/// A list of paired servers.
pub(super) fn open(home: &Store, name: &str) -> Result<Ledger, Problem> {
    let store = home.at("keys");
    let ledger = Ledger::load(&store, name)?;
    if ledger.is_damaged() {
        return Err(Problem::failed(format_args!(
            "the list of paired servers in {} is damaged. Restore that file from a backup, or delete it and pair again",
            store.path.join(name).display()
        )));
    }
    Ok(ledger)
}

/// Who a server is, and where to look for it. No address has a part in who it is.
#[derive(Clone, PartialEq, Eq)]
pub(crate) struct Known {
    pub key: KeyId,
    /// `None` while all that we have is a token that did not say.
    pub directions: Option<Directions>,
}

impl Known {
    pub(super) fn clue(&self) -> Option<[u8; 16]> {
        self.directions.as_ref().map(|directions| directions.clue)
    }
    /// With what the server says today. The clue stays that of the folder that was paired first, and a relay may
    /// only be left out for the day.
    pub(super) fn with(&self, mut directions: Directions) -> Self {
        if let Some(old) = &self.directions {
            (directions.clue, directions.relay) = (old.clue, directions.relay.or(old.relay.clone()));
        }
        Self { key: self.key, directions: Some(directions) }
    }

    fn parse(note: &str) -> Option<Self> {
        let mut words = note.split(' ');
        let key = KeyId(state::text::unhex(words.next()?)?);
        Some(Self { key, directions: words.next().and_then(Directions::from_hex) })
    }

    fn note(&self) -> String {
        let directions = self.directions.iter().map(Directions::to_hex);
        [self.key.to_string()].into_iter().chain(directions).collect::<Vec<_>>().join(" ")
    }
}

pub(crate) struct Book(Ledger);

impl Book {
    pub(crate) fn load(home: &Store) -> Result<Self, Problem> {
        open(home, "peers").map(Self)
    }

    pub(super) fn all(&self) -> impl Iterator<Item = (&str, Known)> {
        self.0.notes().iter().filter_map(|(name, note)| Some((&**name, Known::parse(note)?)))
    }

    pub(crate) fn get(&self, name: &str) -> Result<Known, Problem> {
        self.0.note(name).and_then(Known::parse).ok_or_else(|| {
            let names: Vec<_> = self.all().map(|(name, _)| name).collect();
            let others = if names.is_empty() { String::new() } else { format!(", only with {}", names.join(", ")) };
            Problem::failed(format_args!(
                "this client is not paired with a peer called {name}{others}. On the server, run `sync-server --invite NAME DIR` to get a token. \
                 Then run `sync-client --pair TOKEN --peer {} DIR` here",
                String::from_utf8_lossy(&state::text::shell_quoted(name.as_bytes()))
            ))
        })
    }

    pub(crate) fn set(&mut self, name: &str, peer: Option<&Known>) -> Result<(), Problem> {
        self.0.set_note(name, peer.map(Known::note))
    }
}

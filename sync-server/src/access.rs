//! Who may use a served folder. The list is a file, so `--invite` and `--revoke` in another process
//! reach a running server.

use link::tls::KeyId;
use replica::{Ledger, Store};
use serde_json::{Value, json};
use state::Problem;

const CLIENT: &str = "client:";
const INVITE: &str = "invite:";

/// A paired client, or one that is invited.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Client {
    pub name: String,
    pub writable: bool,
    /// The id of its key, or until it pairs the hash of its secret.
    pub key: String,
    /// For an invitation, in Unix seconds.
    pub expires: Option<i64>,
}

impl Client {
    fn parse(name: &str, note: &str) -> Option<Self> {
        let note: Value = serde_json::from_str(note).ok()?;
        Some(Self {
            name: name.into(),
            writable: note["writable"] == true,
            key: note["key"].as_str()?.into(),
            expires: note["expires"].as_i64(),
        })
    }

    fn note(&self) -> (String, String) {
        let prefix = if self.expires.is_some() { INVITE } else { CLIENT };
        (
            format!("{prefix}{}", self.name),
            json!({"key": self.key, "writable": self.writable, "expires": self.expires}).to_string(),
        )
    }
}

/// When a client was last here, in Unix seconds, and the bytes that it has sent and been sent.
#[derive(Clone, Copy, Default)]
pub(crate) struct Visits {
    pub last: Option<i64>,
    pub received: u64,
    pub sent: u64,
}

pub(crate) struct Access {
    store: Store,
    clients: Ledger,
}

impl Access {
    pub(crate) fn load(store: &Store) -> Result<Self, Problem> {
        Ok(Self { store: store.clone(), clients: Ledger::load(store, "clients")? })
    }

    fn now(&self) -> i64 {
        self.store.disk.now().seconds
    }

    /// The paired clients, and then the open invitations.
    pub(crate) fn list(&mut self) -> Result<Vec<Client>, Problem> {
        self.clients.refresh()?;
        let notes = self.clients.notes_under(CLIENT).chain(self.clients.notes_under(INVITE));
        let clients = notes.filter_map(|(name, note)| Client::parse(name, note));
        Ok(clients.filter(|client| client.expires.is_none_or(|expires| expires > self.now())).collect())
    }

    /// Who holds `key`. A list that cannot be read admits nobody.
    pub(crate) fn find(&mut self, key: KeyId) -> Option<Client> {
        self.clients.refresh().ok()?;
        let key = key.to_string();
        let mut candidates = self.clients.notes_under(CLIENT).filter(|(_, note)| note.contains(&key));
        candidates.find_map(|(name, note)| Client::parse(name, note).filter(|client| client.key == key))
    }

    /// Whether `client` is still listed just as it was. One `stat` unless the list has changed.
    pub(crate) fn still_admits(&mut self, client: &Client) -> bool {
        let (key, note) = client.note();
        self.clients.refresh().is_ok() && self.clients.note(&key) == Some(&note)
    }

    pub(crate) fn invite(
        &mut self,
        name: &str,
        secret: &[u8],
        writable: bool,
        lasts: std::time::Duration,
    ) -> Result<(), Problem> {
        if name.is_empty() || name.len() > 64 || state::text::printable(name.as_bytes()) != name {
            return Err(Problem::failed("a client's name must be 1 to 64 bytes of plain text"));
        }
        let expires = Some(self.now() + lasts.as_secs_f64().ceil() as i64);
        let (key, note) =
            Client { name: name.into(), writable, key: KeyId::of(secret).to_string(), expires }.note();
        self.clients.set_note(&key, Some(note))
    }

    /// The open invitation whose secret has this hash.
    pub(crate) fn invitation(&mut self, hash: KeyId) -> Result<Option<Client>, Problem> {
        let hash = hash.to_string();
        Ok(self.list()?.into_iter().find(|client| client.expires.is_some() && client.key == hash))
    }

    /// Trades an invitation for a place on the list. `None` if there is no such invitation.
    pub(crate) fn redeem(&mut self, secret: &[u8], key: KeyId) -> Result<Option<Client>, Problem> {
        let Some(invited) = self.invitation(KeyId::of(secret))? else { return Ok(None) };
        let key = key.to_string();
        self.clients.update(|contents| {
            let (name, note) = invited.note();
            if contents.notes.get(&name) != Some(&note) {
                return Ok(None);
            }
            // One key has one name, or revoking that name would leave it the other.
            contents.notes.retain(|other, note| *other != name && !note.contains(&key));
            let client = Client { key, expires: None, ..invited };
            contents.notes.extend([client.note()]);
            Ok(Some(client))
        })
    }

    /// False if there is no client or invitation of this name.
    pub(crate) fn revoke(&mut self, name: &str) -> Result<bool, Problem> {
        let keys = [CLIENT, INVITE].map(|prefix| format!("{prefix}{name}"));
        self.clients
            .update(|contents| Ok(keys.iter().filter_map(|key| contents.notes.remove(key)).count() > 0))
    }

    pub(crate) fn visits(&self, name: &str) -> Visits {
        Ledger::load(&self.store, "visits").map(|ledger| parse_visits(ledger.note(name))).unwrap_or_default()
    }

    /// Adds to a client's counts. They are a courtesy, so a full disk is no reason to fail a run.
    pub(crate) fn count_visit(&self, name: &str, received: u64, sent: u64) {
        let _ = Ledger::load(&self.store, "visits").and_then(|mut ledger| {
            ledger.update(|contents| {
                let old = parse_visits(contents.notes.get(name).map(String::as_str));
                let note =
                    json!([self.now(), old.received.saturating_add(received), old.sent.saturating_add(sent)]);
                Ok(contents.notes.insert(name.into(), note.to_string()))
            })
        });
    }
}

fn parse_visits(note: Option<&str>) -> Visits {
    let parsed = note.and_then(|note| serde_json::from_str(note).ok());
    parsed.map(|(last, received, sent)| Visits { last, received, sent }).unwrap_or_default()
}

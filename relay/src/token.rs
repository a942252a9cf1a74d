//! What a server needs to register with a relay.

use link::tls::{Key, KeyId, derive};
use state::Problem;
use state::text::{hex, unhex};

const PREFIX: &str = "tlvsyncrelay1-";

/// Pins the relay's key, and proves to the relay that its owner has let the bearer in. It has neither
/// `Debug` nor `Display`, so that it cannot slip into a log.
#[derive(Clone)]
pub struct RelayToken {
    key: KeyId,
    pub(crate) secret: [u8; 16],
}

impl RelayToken {
    /// The token of the relay whose key grows from `seed`.
    pub fn of(seed: &[u8; 32]) -> Result<Self, Problem> {
        Ok(Self { key: Key::from_seed(seed)?.id, secret: derive(seed, "relay token", &[]) })
    }

    /// The relay's key, which is no secret.
    pub fn key(&self) -> KeyId {
        self.key
    }

    /// All of it as text.
    pub fn reveal(&self) -> String {
        format!("{PREFIX}{}{}", self.key, hex(&self.secret))
    }
}

impl std::str::FromStr for RelayToken {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let bare = text.replace(|letter: char| !letter.is_ascii_alphanumeric(), "").to_ascii_lowercase();
        let parse = || {
            let (key, secret) = bare.strip_prefix(PREFIX.trim_end_matches('-'))?.split_at_checked(64)?;
            Some(Self { key: KeyId(unhex(key)?), secret: unhex(secret)? })
        };
        parse().ok_or("this is no whole relay token; `sync-server --relay-token` on the relay prints one")
    }
}

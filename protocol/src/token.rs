//! The invitation that pairs a client with a server.

use link::tls::KeyId;
use state::text::{hex, unhex};
use std::fmt;

/// Pins the server's key, and proves to the server that its owner invited the bearer.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Token {
    /// The key that the server has to hold.
    pub server: KeyId,
    /// What the server trades for a place on its list.
    pub secret: [u8; 16],
}

const PREFIX: &str = "tlvsync1-";

impl fmt::Display for Token {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{PREFIX}{}{}", self.server, hex(&self.secret))
    }
}

impl std::str::FromStr for Token {
    type Err = &'static str;

    /// Only letters and digits count, so a token survives quotes, line breaks and the marks of a reply.
    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let bare = text.replace(|letter: char| !letter.is_ascii_alphanumeric(), "").to_ascii_lowercase();
        let digits = bare
            .strip_prefix(PREFIX.trim_end_matches('-'))
            .ok_or("a token starts with tlvsync1-; `sync-server --invite NAME DIR` prints one")?;
        let parse = || {
            let (server, secret) = digits.split_at_checked(64)?;
            Some(Self { server: KeyId(unhex(server)?), secret: unhex(secret)? })
        };
        parse().ok_or("this token is cut short or mistyped; copy all 105 characters of it again")
    }
}

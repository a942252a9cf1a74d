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

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let parse = || {
            let (server, secret) = text.trim().strip_prefix(PREFIX)?.split_at_checked(64)?;
            Some(Self { server: KeyId(unhex(server)?), secret: unhex(secret)? })
        };
        parse().ok_or("this is no whole token; paste all that `sync-server --invite` printed")
    }
}

//! The invitation that pairs a client with a server.

use crate::Directions;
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
        let bare = bare(text);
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

/// Only letters and digits count, so a token survives quotes, line breaks and the marks of a reply.
fn bare(text: &str) -> String {
    text.replace(|letter: char| !letter.is_ascii_alphanumeric(), "").to_ascii_lowercase()
}

/// A token of either form. Without directions it is written as release 0.1 reads it.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Invitation {
    /// What pairs the client.
    pub token: Token,
    /// How to find the server.
    pub directions: Option<Directions>,
}

const LONG_PREFIX: &str = "tlvsync2-";

impl Invitation {
    /// The invitation that says both.
    pub fn new(token: Token, directions: Option<Directions>) -> Self {
        Self { token, directions }
    }
}

/// Ends a token whose length varies, so that a cut or a slip shows.
fn checksum(digits: &str) -> String {
    hex(&KeyId::of(digits.as_bytes()).0[..4])
}

impl fmt::Display for Invitation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Some(directions) = &self.directions else { return self.token.fmt(f) };
        let digits = format!("{}{}{}", self.token.server, hex(&self.token.secret), directions.to_hex());
        write!(f, "{LONG_PREFIX}{digits}{}", checksum(&digits))
    }
}

impl std::str::FromStr for Invitation {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let bare = bare(text);
        let Some(rest) = bare.strip_prefix(LONG_PREFIX.trim_end_matches('-')) else {
            return Ok(Self::new(text.parse()?, None));
        };
        let parse = || {
            let (digits, sum) = rest.split_at(rest.len().checked_sub(8)?);
            let (token, directions) = digits.split_at_checked(96).filter(|_| checksum(digits) == sum)?;
            Some(Self::new(format!("{PREFIX}{token}").parse().ok()?, Some(Directions::from_hex(directions)?)))
        };
        parse().ok_or("this token is cut short or mistyped; copy all of it again")
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::RelayAddress;

    #[test]
    fn an_invitation_survives_a_mail_but_no_cut_and_no_slip() {
        let token = Token { server: KeyId::of(b"server"), secret: [7; 16] };
        assert_eq!(Invitation::new(token.clone(), None).to_string(), token.to_string());
        let relay = RelayAddress::new("2001:db8::1", 4211, KeyId::of(b"relay"));
        let invitation = Invitation::new(token, Some(Directions::new([9; 16], true, relay)));
        let text = invitation.to_string();
        assert_eq!(format!("> \"{}\n> {}\"", &text[..70], &text[70..]).parse(), Ok(invitation));
        for at in LONG_PREFIX.len()..text.len() {
            let other = if &text[at..=at] == "0" { '1' } else { '0' };
            assert!(text[..at].parse::<Invitation>().is_err());
            assert!(format!("{}{other}{}", &text[..at], &text[at + 1..]).parse::<Invitation>().is_err());
        }
    }
}

//! Who may ask: a page that came from this very address, and that has the secret.

use crate::http::{Head, Refusal};
use std::net::SocketAddr;

pub(crate) struct Gate {
    pub own: SocketAddr,
    /// As a browser writes it.
    host: String,
    secret: String,
}

impl Gate {
    pub(crate) fn new(own: SocketAddr, secret: &[u8]) -> Self {
        let host = if own.port() == 80 { own.ip().to_string() } else { own.to_string() };
        Self { own, host, secret: state::text::hex(secret) }
    }

    /// A browser sends what follows `#` to no server.
    pub(crate) fn address(&self) -> String {
        format!("http://{}/#{}", self.own, self.secret)
    }

    /// Keeps out other sites, also one whose name has been pointed at this machine.
    pub(crate) fn check_place(&self, head: &Head) -> Result<(), Refusal> {
        let origin = format!("http://{}", self.host);
        let is_here = head.header("host")? == Some(self.host.as_bytes())
            && head.header("origin")?.is_none_or(|given| given == origin.as_bytes());
        if is_here { Ok(()) } else { Err(Refusal::OtherSite) }
    }

    pub(crate) fn check_secret(&self, head: &Head) -> Result<(), Refusal> {
        let given = head
            .header("authorization")?
            .and_then(|value| value.strip_prefix(b"Bearer "))
            .unwrap_or_default();
        // The time that this takes does not depend on where they differ.
        let difference =
            given.iter().zip(self.secret.bytes()).fold(0, |sum, (one, other)| sum | (one ^ other));
        if given.len() == self.secret.len() && difference == 0 { Ok(()) } else { Err(Refusal::NoSecret) }
    }
}

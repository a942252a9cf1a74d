//! How a server that is known by name is reached.

use std::cell::Cell;
use std::net::SocketAddr;

/// The ways, from the best to the worst.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Via {
    Lan,
    Direct,
    Relay,
}

impl Via {
    /// Its word in JSON and in a summary.
    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Lan => "lan",
            Self::Direct => "direct",
            Self::Relay => "relay",
        }
    }
}

/// A job's connection, for those who report on it or may renew it.
#[derive(Default)]
pub(crate) struct Route {
    pub via: Cell<Option<Via>>,
    /// Whether a new connection would take a better way.
    pub has_better: Cell<bool>,
}

/// One line of `--peers`.
pub(crate) enum Sighting {
    /// A server that was paired under a name, with the way that works now or why none does.
    Named { name: String, key: String, relay: Option<String>, outcome: Result<Via, String> },
    /// One that was paired at a host and a port. It is not tried.
    Addressed { host: String, port: u16, key: String },
    /// One on the local network that this client does not recognize.
    Stranger { name: String, addresses: Vec<SocketAddr> },
}

//! Announcing a server on the local network, and finding one: mDNS and DNS-SD (RFC 6762, RFC 6763).
//!
//! An announcement holds a random name, a port, addresses, and tags that mean something only to the
//! holder of a clue. Anyone can repeat one, so what is found here is a hint and proves nothing.
//! `packet` and `sieve` do no I/O and trust nothing.

mod addresses;
mod announce;
mod packet;
mod search;
mod sieve;
mod trail;
mod wire;

pub use addresses::Changes;
pub use announce::Announcer;
pub use packet::{MAX_TAGS, Neighbour};
pub use search::Search;

/// Feeds `bytes` to every parser. None may panic.
#[doc(hidden)]
pub fn fuzz(bytes: &[u8]) {
    let source = std::net::SocketAddr::from(([192, 0, 2, 1], 5353));
    packet::neighbours(&mut bytes.to_vec(), source, 1);
    let service = packet::Service::new([0; 8], 4210, &[[0; 16]]);
    if let Some(query) = service.query(&mut bytes.to_vec()) {
        service.direct_answer(&query, &[source.ip()]);
    }
    addresses::read_dump(bytes, &mut Vec::new());
}

//! Meeting a server that is behind NAT: the relay, a server's registration, and a client's call.
//!
//! A server keeps a TLS connection to the relay. When a client calls, the relay tells each side where
//! the other is and when to start, and both try to `punch` a connection. If that fails, the relay
//! splices a connection from each. Either way the result is a bare stream that proves nothing: the
//! two sides run their own TLS over it. `message` does no I/O and trusts nothing.

mod call;
mod dial;
mod hub;
mod message;
mod punch;
mod registration;
mod token;

pub use call::Call;
pub use hub::{News, Relay};
pub use registration::{Host, Registration};
pub use token::RelayToken;

/// Feeds `bytes` to every parser. None may panic, and whatever decodes must encode to itself.
#[doc(hidden)]
pub fn fuzz(bytes: &[u8]) {
    if let Some((&kind, value)) = bytes.split_first()
        && let Ok(Some(message)) = message::Message::decode(kind, value)
    {
        let (kind, value) = message.encode();
        assert_eq!(message::Message::decode(kind, &value), Ok(Some(message)));
    }
    let _ = String::from_utf8_lossy(bytes).parse::<RelayToken>();
}

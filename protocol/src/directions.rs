//! How to find a server whose address is not known.

use link::tls::KeyId;
use std::fmt;
use tlv::{Fields, Malformed};

const ANNOUNCES: u8 = 1;
const HAS_RELAY: u8 = 2;

/// What a token says, and a server repeats to each client that has found it.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Directions {
    /// Recognizes the server's tag on the local network, and names it to its relay. It opens nothing.
    pub clue: [u8; 16],
    /// Whether the server announces itself.
    pub announces: bool,
    /// Where it is registered.
    pub relay: Option<RelayAddress>,
}

/// Where a relay is, and the key that it has to hold.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct RelayAddress {
    /// A name or an address, without brackets.
    pub host: String,
    /// Its one port.
    pub port: u16,
    /// Its key.
    pub key: KeyId,
}

impl RelayAddress {
    /// `None` if `host` and `port` cannot be those of a machine.
    pub fn new(host: &str, port: u16, key: KeyId) -> Option<Self> {
        let is_plain = host.bytes().all(|byte| byte.is_ascii_alphanumeric() || b".-_:%".contains(&byte));
        (is_plain && (1..=253).contains(&host.len()) && port != 0).then(|| Self {
            host: host.into(),
            port,
            key,
        })
    }
}

impl fmt::Display for RelayAddress {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { host, port, .. } = self;
        if host.contains(':') { write!(f, "[{host}]:{port}") } else { write!(f, "{host}:{port}") }
    }
}

impl Directions {
    /// The directions to a server that is found in these ways.
    pub fn new(clue: [u8; 16], announces: bool, relay: Option<RelayAddress>) -> Self {
        Self { clue, announces, relay }
    }

    /// Their bytes in a token, in a frame and on disk.
    pub fn encode(&self) -> Vec<u8> {
        let flags = if self.announces { ANNOUNCES } else { 0 } | self.relay.as_ref().map_or(0, |_| HAS_RELAY);
        let mut bytes = [&[flags][..], &self.clue].concat();
        if let Some(RelayAddress { host, port, key }) = &self.relay {
            bytes.extend([&key.0[..], &port.to_be_bytes(), &[host.len() as u8], host.as_bytes()].concat());
        }
        bytes
    }

    /// Unknown flags, and bytes at the end, are left for later versions.
    pub fn decode(bytes: &[u8]) -> Result<Self, Malformed> {
        let mut fields = Fields(bytes);
        let (flags, clue) = (fields.byte()?, fields.array()?);
        let mut relay = || {
            let (key, port, length) =
                (KeyId(fields.array()?), u16::from_be_bytes(fields.array()?), fields.byte()?);
            let host = String::from_utf8_lossy(fields.take(length.into())?);
            RelayAddress::new(&host, port, key).ok_or(Malformed("its relay has no address"))
        };
        let relay = (flags & HAS_RELAY != 0).then(&mut relay).transpose()?;
        Ok(Self { clue, announces: flags & ANNOUNCES != 0, relay })
    }

    /// [`Self::encode`] as hex digits.
    pub fn to_hex(&self) -> String {
        state::text::hex(&self.encode())
    }

    /// The inverse of [`Self::to_hex`].
    pub fn from_hex(digits: &str) -> Option<Self> {
        let byte = |at| state::text::unhex(digits.get(at..at + 2)?).map(|[byte]| byte);
        Self::decode(&(0..digits.len()).step_by(2).map(byte).collect::<Option<Vec<_>>>()?).ok()
    }
}

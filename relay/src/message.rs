//! What a relay says with servers and callers, to frames and back.

use link::Channel;
use link::tls::KeyId;
use state::{Cause, Problem};
use std::net::{IpAddr, Ipv6Addr, SocketAddr};
use std::time::Duration;
use tlv::{Fields, Malformed};

/// Names one end of one call, and works once.
pub(crate) type Ticket = [u8; 16];
/// Names a served folder to the relay.
pub(crate) type Locator = [u8; 16];

/// The first byte of a connection that is to be spliced. A ticket follows.
pub(crate) const JOIN: u8 = b'J';
/// How long either side waits for the next step of a handshake or a call.
pub(crate) const PATIENCE: Duration = Duration::from_secs(10);
/// How often a server pings, and after what silence its registration counts as gone.
pub(crate) const PING_EVERY: Duration = Duration::from_secs(10);
pub(crate) const SILENCE: Duration = Duration::from_secs(25);
const MAX_LOCATORS: usize = 256;

/// The relay does not get the clue itself, with which it could recognize the server's tags.
pub(crate) fn locator(clue: &[u8; 16]) -> Locator {
    link::tls::derive(clue, "relay locator", &[])
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Message {
    /// A server's first message. It is answered with a `Pong`.
    Register {
        secret: [u8; 16],
        locators: Vec<Locator>,
    },
    /// A caller's first message. `invitation` is the hash of the secret of a token that it is about to use.
    Call {
        server: KeyId,
        locator: Locator,
        invitation: Option<KeyId>,
    },
    /// Tells a server of a call.
    Ring {
        ticket: Ticket,
        caller: KeyId,
        invitation: Option<KeyId>,
        address: SocketAddr,
    },
    /// A server's answer to that.
    Verdict {
        ticket: Ticket,
        is_welcome: bool,
    },
    /// Tells each side its ticket, where the other is, and how long to wait so that both start at once.
    Meet {
        ticket: Ticket,
        address: SocketAddr,
        wait: Duration,
    },
    Ping,
    Pong,
    Refused(Refusal),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Refusal {
    BadToken = 1,
    Full,
    Absent,
    Unwelcome,
    Silent,
    Other,
}

impl Refusal {
    const ALL: [Self; 5] = [Self::BadToken, Self::Full, Self::Absent, Self::Unwelcome, Self::Silent];

    pub(crate) fn problem(self) -> Problem {
        match self {
            Self::BadToken => Problem::refused("it does not accept this relay token"),
            Self::Full => lost("it has reached its limit of connections; try again later"),
            Self::Absent => lost("the server is not connected to it"),
            Self::Unwelcome => Problem::refused("the server does not admit this client"),
            Self::Silent => lost("the server does not answer it"),
            Self::Other => lost("it refuses"),
        }
    }
}

pub(crate) fn lost(text: impl std::fmt::Display) -> Problem {
    Problem::new(Cause::Lost, text)
}

pub(crate) async fn in_time<T>(
    span: Duration,
    task: impl Future<Output = Result<T, Problem>>,
) -> Result<T, Problem> {
    let late = || Err(lost(format_args!("it has not answered for {} seconds", span.as_secs())));
    turn::unless(turn::sleep(span), task).await.unwrap_or_else(late)
}

fn address_bytes(address: &SocketAddr) -> Vec<u8> {
    let ip = match address.ip() {
        IpAddr::V4(ip) => ip.to_ipv6_mapped(),
        IpAddr::V6(ip) => ip,
    };
    [&ip.octets()[..], &address.port().to_be_bytes()].concat()
}

fn address(fields: &mut Fields<'_>) -> Result<SocketAddr, Malformed> {
    Ok(SocketAddr::new(
        Ipv6Addr::from(fields.array::<16>()?).to_canonical(),
        u16::from_be_bytes(fields.array()?),
    ))
}

fn invitation(fields: &mut Fields<'_>) -> Result<Option<KeyId>, Malformed> {
    Ok(Some(KeyId(fields.array()?)).filter(|hash| hash.0 != [0; 32]))
}

impl Message {
    pub(crate) fn encode(&self) -> (u8, Vec<u8>) {
        let hash = |invitation: &Option<KeyId>| invitation.map_or([0; 32], |hash| hash.0);
        match self {
            Self::Register { secret, locators } => {
                (1, [&secret[..], &(locators.len() as u16).to_be_bytes(), locators.as_flattened()].concat())
            }
            Self::Call { server, locator, invitation } => {
                (2, [&server.0[..], locator, &hash(invitation)].concat())
            }
            Self::Ring { ticket, caller, invitation, address } => {
                (3, [&ticket[..], &caller.0, &hash(invitation), &address_bytes(address)].concat())
            }
            Self::Verdict { ticket, is_welcome } => (4, [&ticket[..], &[u8::from(*is_welcome)]].concat()),
            Self::Meet { ticket, address, wait } => {
                let wait = u16::try_from(wait.as_millis()).unwrap_or(u16::MAX);
                (5, [&ticket[..], &address_bytes(address), &wait.to_be_bytes()].concat())
            }
            Self::Ping => (6, Vec::new()),
            Self::Pong => (7, Vec::new()),
            Self::Refused(refusal) => (8, vec![*refusal as u8]),
        }
    }

    /// `None` for an unknown type. That, and bytes at the end, are left for later versions.
    pub(crate) fn decode(kind: u8, value: &[u8]) -> Result<Option<Self>, Malformed> {
        let fields = &mut Fields(value);
        Ok(Some(match kind {
            1 => {
                let (secret, count) = (fields.array()?, usize::from(u16::from_be_bytes(fields.array()?)));
                if count > MAX_LOCATORS {
                    return Err(Malformed("it names too many folders"));
                }
                Self::Register {
                    secret,
                    locators: (0..count).map(|_| fields.array()).collect::<Result<_, _>>()?,
                }
            }
            2 => Self::Call {
                server: KeyId(fields.array()?),
                locator: fields.array()?,
                invitation: invitation(fields)?,
            },
            3 => Self::Ring {
                ticket: fields.array()?,
                caller: KeyId(fields.array()?),
                invitation: invitation(fields)?,
                address: address(fields)?,
            },
            4 => Self::Verdict { ticket: fields.array()?, is_welcome: fields.byte()? == 1 },
            5 => Self::Meet {
                ticket: fields.array()?,
                address: address(fields)?,
                wait: Duration::from_millis(u16::from_be_bytes(fields.array()?).into()),
            },
            6 => Self::Ping,
            7 => Self::Pong,
            8 => {
                let code = fields.byte()?;
                Self::Refused(
                    Refusal::ALL.into_iter().find(|known| *known as u8 == code).unwrap_or(Refusal::Other),
                )
            }
            _ => return Ok(None),
        }))
    }

    pub(crate) async fn send(&self, channel: &Channel) -> Result<(), Problem> {
        let (kind, value) = self.encode();
        channel.send(kind, &value).await
    }

    /// The next message. A refusal is an error.
    pub(crate) async fn receive(channel: &Channel) -> Result<Self, Problem> {
        loop {
            let (kind, value) = channel.receive().await?;
            match Self::decode(kind, &value)
                .map_err(|malformed| lost(format_args!("it sent a {malformed}")))?
            {
                Some(Self::Refused(refusal)) => return Err(refusal.problem()),
                Some(message) => return Ok(message),
                None => {}
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_message_comes_back_and_none_that_is_cut() {
        let (ticket, key) = ([1; 16], KeyId::of(b"key"));
        let [v4, v6] = ["192.0.2.1:9", "[2001:db8::1]:65535"].map(|text| text.parse().unwrap());
        for message in [
            Message::Register { secret: [2; 16], locators: vec![[3; 16]; MAX_LOCATORS] },
            Message::Call { server: key, locator: [3; 16], invitation: None },
            Message::Ring { ticket, caller: key, invitation: Some(key), address: v4 },
            Message::Verdict { ticket, is_welcome: true },
            Message::Meet { ticket, address: v6, wait: Duration::from_millis(70) },
            Message::Ping,
            Message::Pong,
            Message::Refused(Refusal::Silent),
        ] {
            let (kind, value) = message.encode();
            assert_eq!(Message::decode(kind, &value), Ok(Some(message)));
            assert!((0..value.len()).all(|length| Message::decode(kind, &value[..length]).is_err()));
        }
    }

    #[test]
    fn no_bytes_panic() {
        let mut random = fastrand::Rng::with_seed(17);
        for _ in 0..20_000 {
            let length = random.usize(..120);
            let mut bytes = vec![random.u8(..10)];
            bytes.extend((0..length).map(|_| if random.bool() { 0 } else { random.u8(..) }));
            crate::fuzz(&bytes);
        }
    }
}

//! The first exchange with a server that was looked for.
//!
//! All servers of one user on one machine hold one key. So the key does not tell a client that it has found
//! the right one, and an announcement may be stale or repeated by anyone.

use crate::Directions;
use link::Channel;
use state::{Cause, Problem};
use tlv::{Fields, Malformed};

/// The type of both frames.
const KIND: u8 = 255;

/// What the client asks, once the server has proved its key.
#[derive(Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct Inquiry {
    /// That of the folder for which the client's name for the server was made.
    pub clue: Option<[u8; 16]>,
    /// That of a token which it is about to use.
    pub secret: Option<[u8; 16]>,
}

/// How the server stands to the folder of the clue.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Standing {
    /// It does not serve it, or there was no clue.
    Elsewhere = 0,
    /// It serves it, but not to this client.
    Closed = 1,
    /// The client is paired with it.
    Open = 2,
}

/// The server's answer.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Reception {
    /// Of the folder that was asked about.
    pub standing: Standing,
    /// Those of the folder that the secret invites to, or without a secret of one that the client is paired with.
    pub directions: Option<Directions>,
}

impl Inquiry {
    /// An inquiry about this folder, or with this invitation.
    pub fn new(clue: Option<[u8; 16]>, secret: Option<[u8; 16]>) -> Self {
        Self { clue, secret }
    }

    /// Sends it, and waits for the answer.
    pub async fn ask(&self, channel: &Channel) -> Result<Reception, Problem> {
        channel.send(KIND, [self.clue, self.secret].map(Option::unwrap_or_default).as_flattened()).await?;
        Reception::decode(&receive(channel).await?).map_err(crate::malformed)
    }

    /// The other end of [`Self::ask`].
    pub async fn receive(channel: &Channel) -> Result<Self, Problem> {
        let value = receive(channel).await?;
        let mut fields = Fields(&value);
        let mut field =
            || Ok(Some(fields.array().map_err(crate::malformed)?).filter(|bytes| *bytes != [0; 16]));
        field().and_then(|clue| Ok(Self { clue, secret: field()? }))
    }
}

impl Reception {
    /// An answer of these parts.
    pub fn new(standing: Standing, directions: Option<Directions>) -> Self {
        Self { standing, directions }
    }

    /// Answers an inquiry.
    pub async fn send(&self, channel: &Channel) -> Result<(), Problem> {
        let directions = self.directions.as_ref().map(Directions::encode).unwrap_or_default();
        channel.send(KIND, &[&[self.standing as u8][..], &directions].concat()).await
    }

    fn decode(bytes: &[u8]) -> Result<Self, Malformed> {
        let mut fields = Fields(bytes);
        let standing = match fields.byte()? {
            1 => Standing::Closed,
            2 => Standing::Open,
            _ => Standing::Elsewhere,
        };
        let directions = (!fields.0.is_empty()).then(|| Directions::decode(fields.0)).transpose()?;
        Ok(Self { standing, directions })
    }
}

async fn receive(channel: &Channel) -> Result<Vec<u8>, Problem> {
    match channel.receive().await? {
        (KIND, value) => Ok(value),
        _ => Err(Problem::new(Cause::Lost, "the other side is too old for --peer")),
    }
}

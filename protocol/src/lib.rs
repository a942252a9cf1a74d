//! The messages that our two programs add to version 1, and sending both kinds over a channel.
//! `docs/protocol.md` is the specification.

mod field;
mod message;
mod token;
pub mod v1;

pub use message::{Listed, Message};
pub use token::Token;

use link::Channel;
use replica::Piece;
use state::{Cause, Digest, Entry, Folder, Problem};

/// The reserved file name for which a client asks to learn whether the server knows extensions.
pub const PROBE: &[u8] = b".tlvsync/capabilities";
/// How a server's version 1 notification starts when it turns a connection down.
pub const REFUSAL: &str = "refused: ";

/// The most entries that a client accepts in one tree.
pub const MAX_ENTRIES: u64 = 20_000_000;
/// The most paths in one request.
pub const MAX_PATHS: usize = 256;

/// What a peer can do. Unknown names are ignored, so later releases can add their own.
pub mod capability {
    /// Folders, links, times, identity and conditional steps: the base of all the others.
    pub const TREE: &str = "tree";
    pub const FINGERPRINT: &str = state::Digest::ALGORITHM;
    pub const MERKLE: &str = "merkle";
    pub const MOVE: &str = "move";
    pub const DELTA: &str = "delta";
    pub const RESUME: &str = "resume";
    pub const ZSTD: &str = "zstd";
    pub const WATCH: &str = "watch";
    pub const HISTORY: &str = "history";
    pub const ALL: [&str; 9] = [TREE, FINGERPRINT, MERKLE, MOVE, DELTA, RESUME, ZSTD, WATCH, HISTORY];
}

/// File content has a type of its own with no fields, so that it is never copied to be parsed.
const DATA: u8 = 12;

impl Message {
    pub async fn send(&self, channel: &Channel) -> Result<(), Problem> {
        let mut value = Vec::new();
        let kind = self.encode(&mut value);
        if value.len() > link::MAX_MESSAGE {
            return Err(Problem::failed("a request is larger than 8 MiB; use fewer or shorter ignore rules"));
        }
        channel.send(kind, &value).await
    }

    /// The next message of a known type. A refusal by the peer is an error.
    pub async fn receive(channel: &Channel) -> Result<Self, Problem> {
        loop {
            let (kind, value) = channel.receive().await?;
            if kind == DATA {
                return Ok(Self::Piece { piece: Piece::Data(value.into()) });
            }
            match Self::decode(kind, &value).map_err(malformed)? {
                Some(Self::Refused { problem }) => return Err(problem),
                Some(message) => return Ok(message),
                None => {}
            }
        }
    }

    /// The error for a message that makes no sense at this point.
    pub fn unexpected(&self) -> Problem {
        Problem::new(
            Cause::Lost,
            format_args!("the peer sent a message of type {} out of turn", self.encode(&mut Vec::new())),
        )
    }
}

pub async fn send_piece(channel: &Channel, piece: Piece<'_>) -> Result<(), Problem> {
    match piece {
        Piece::Data(bytes) => channel.send(DATA, &bytes).await,
        other => Message::Piece { piece: other.into_owned() }.send(channel).await,
    }
}

pub fn malformed(malformed: tlv::Malformed) -> Problem {
    Problem::new(Cause::Lost, format_args!("the peer sent a {malformed}"))
}

/// Tells whether two sides have the same `.gitignore` files.
pub fn digest_of_rules(files: &[state::RuleSource]) -> Digest {
    let mut hasher = state::Hasher::default();
    files.iter().for_each(|file| _ = hasher.field(file.folder.bytes()).field(file.text.as_bytes()));
    hasher.digest()
}

/// Deals a folder's children into `count` buckets by name, so that one change in a huge folder
/// costs a listing of one bucket.
pub fn buckets(folder: &Entry, count: usize) -> Vec<Bucket<'_>> {
    let mut buckets: Vec<_> = (0..count).map(|_| Bucket(Vec::new())).collect();
    for child in folder.children().iter().filter(|_| count > 0) {
        buckets[(Digest::of(&child.name).short() % count as u64) as usize].0.push(child);
    }
    buckets
}

pub struct Bucket<'a>(pub Vec<&'a Entry>);

impl Bucket<'_> {
    pub fn digest(&self) -> Option<Digest> {
        Folder::digest_of(self.0.iter().copied())
    }
}

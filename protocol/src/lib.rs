//! The messages that our two programs add to version 1, and sending both kinds over a channel.
//! `docs/protocol.md` is the specification.

mod directions;
mod field;
mod inquiry;
mod listed;
mod message;
mod properties;
mod token;
pub mod v1;

pub use directions::{Directions, RelayAddress};
pub use inquiry::{Inquiry, Reception, Standing};
pub use listed::Listed;
pub use message::{Addition, Message};
pub use token::{Invitation, Token};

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

/// The most bytes of an excerpt or a lesson, which is enough for so many entries.
pub const MAX_LINEAGE: u64 = 512 << 20;

/// What a peer can do. Unknown names are ignored, so later releases can add their own.
pub mod capability {
    /// Folders, links, times, identity and conditional steps: the base of all the others.
    pub const TREE: &str = "tree";
    /// The hash that fingerprints and digests use.
    pub const FINGERPRINT: &str = state::Digest::ALGORITHM;
    /// Skipping folders and buckets by digest.
    pub const MERKLE: &str = "merkle";
    /// `Move` steps, and copies of what a replica has.
    pub const MOVE: &str = "move";
    /// Sending only the chunks that the receiver lacks.
    pub const DELTA: &str = "delta";
    /// Going on from a partial file.
    pub const RESUME: &str = "resume";
    /// Compressed frames.
    pub const ZSTD: &str = "zstd";
    /// `Changed` between runs.
    pub const WATCH: &str = "watch";
    /// `Runs`, `Versions` and kept sources.
    pub const HISTORY: &str = "history";
    /// Those of release 0.1.
    pub const ALL: [&str; 9] = [TREE, FINGERPRINT, MERKLE, MOVE, DELTA, RESUME, ZSTD, WATCH, HISTORY];

    /// `Terms`, `Facts`, `Modeless` and `Guarded`.
    pub const TERMS: &str = "terms";
    /// The sticky bit in the mode of a folder.
    pub const STICKY: &str = "sticky";
    /// `Records`, and a client that takes renames back.
    pub const RECORDS: &str = "records";

    /// `Trace`, `Learn` and their answers.
    pub const LINEAGE: &str = "lineage";

    /// `Cut`, `Hold`, `Model` and `GetAround`.
    pub const PATCH: &str = "patch";

    /// `Settle`, `Leave`, and a `Trace` without an answer.
    pub const BRIEF: &str = "brief";

    /// `Hashing`, by which a run may come to use BLAKE3.
    pub const BLAKE3: &str = state::Algorithm::Blake3.name();

    /// The calls of a storage. A client that chooses it is served those, and no tree.
    pub const VAULT: &str = "vault";

    /// Extended attributes. This and the next two each allow the messages about properties.
    pub const XATTRS: &str = "xattrs";
    /// Access lists.
    pub const ACLS: &str = "acls";
    /// Owners, groups and set-id bits.
    pub const OWNERS: &str = "owners";
    /// `Times` and `SetTimes`.
    pub const TIMES: &str = "times";

    /// All that this release can do with a tree.
    pub fn known() -> impl Iterator<Item = &'static str> {
        ALL.into_iter()
            .chain([PATCH, BRIEF, BLAKE3])
            .chain([XATTRS, ACLS, OWNERS, TIMES])
            .chain([TERMS, STICKY, RECORDS, LINEAGE])
    }
}

/// File content has a type of its own with no fields, so that it is never copied to be parsed.
const DATA: u8 = 12;

async fn send_encoded(channel: &Channel, encode: impl FnOnce(&mut Vec<u8>) -> u8) -> Result<(), Problem> {
    let mut value = Vec::new();
    let kind = encode(&mut value);
    if value.len() > link::MAX_MESSAGE {
        return Err(Problem::failed("a request is larger than 8 MiB; use fewer or shorter ignore rules"));
    }
    channel.send(kind, &value).await
}

/// A message of either set.
#[derive(Debug)]
#[non_exhaustive]
pub enum Incoming {
    /// One that release 0.1 knows.
    Message(Message),
    /// One that came later.
    Addition(Addition),
}

impl Incoming {
    /// The next message of a known type. A refusal by the peer is an error.
    pub async fn receive(channel: &Channel) -> Result<Self, Problem> {
        loop {
            let (kind, value) = channel.receive().await?;
            if kind == DATA {
                return Ok(Self::Message(Message::Piece { piece: Piece::Data(value.into()) }));
            }
            match Message::decode(kind, &value).map_err(malformed)? {
                Some(Message::Refused { problem }) => return Err(problem),
                Some(message) => return Ok(Self::Message(message)),
                None => {}
            }
            if let Some(addition) = Addition::decode(kind, &value).map_err(malformed)? {
                return Ok(Self::Addition(addition));
            }
        }
    }
}

impl Addition {
    /// Queues it on `channel`.
    pub async fn send(&self, channel: &Channel) -> Result<(), Problem> {
        send_encoded(channel, |value| self.encode(value)).await
    }
}

impl Message {
    /// Queues it on `channel`.
    pub async fn send(&self, channel: &Channel) -> Result<(), Problem> {
        send_encoded(channel, |value| self.encode(value)).await
    }

    /// The next message of this set. A refusal by the peer is an error.
    pub async fn receive(channel: &Channel) -> Result<Self, Problem> {
        loop {
            if let Incoming::Message(message) = Incoming::receive(channel).await? {
                return Ok(message);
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

/// Queues part of a file on `channel`.
pub async fn send_piece(channel: &Channel, piece: Piece<'_>) -> Result<(), Problem> {
    match piece {
        Piece::Data(bytes) => channel.send(DATA, &bytes).await,
        other => Message::Piece { piece: other.into_owned() }.send(channel).await,
    }
}

/// Queues all or part of an object on `channel`.
pub async fn send_object(channel: &Channel, bytes: &[u8]) -> Result<(), Problem> {
    for part in bytes.chunks(tlv::MAX_VALUE) {
        channel.send(DATA, part).await?;
    }
    Ok(())
}

/// Takes the `size` bytes that [`send_object`] has sent.
pub async fn receive_object(channel: &Channel, size: u64) -> Result<Vec<u8>, Problem> {
    receive_bytes(channel, size, storage::MAX_OBJECT).await
}

/// The same for anything of at most `limit` bytes.
pub async fn receive_bytes(channel: &Channel, size: u64, limit: u64) -> Result<Vec<u8>, Problem> {
    let mut bytes = Vec::new();
    while (bytes.len() as u64) < size {
        match Message::receive(channel).await? {
            Message::Piece { piece: Piece::Data(part) }
                if size <= limit && (bytes.len() + part.len()) as u64 <= size =>
            {
                bytes.extend_from_slice(&part);
            }
            other => return Err(other.unexpected()),
        }
    }
    Ok(bytes)
}

/// The error for bytes that are no message; the connection cannot go on.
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

/// Some of a folder's children.
pub struct Bucket<'a>(pub Vec<&'a Entry>);

impl Bucket<'_> {
    /// The digest of a folder that holds just these.
    pub fn digest(&self) -> Option<Digest> {
        Folder::digest_of(self.0.iter().copied())
    }
}

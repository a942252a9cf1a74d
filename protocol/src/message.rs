//! The extended messages: for each, its type and its fields in the order of the wire.

use crate::field::Field;
use replica::{Basis, Kept, Opened, Piece, Retention, Run, Scope};
use state::{Digest, Entry, Problem, RelPath, RuleSource, Source, Step};
use tlv::{Fields, Malformed};

/// One child in a listing. A folder comes without its children.
#[derive(Clone, Debug)]
pub struct Listed {
    pub entry: Entry,
    /// A folder's digest, unless something in it is unread.
    pub digest: Option<Digest>,
    /// Whether there are entries below that the digest leaves out.
    pub hides: bool,
}

impl Listed {
    pub fn of(entry: &Entry) -> Self {
        Self { entry: entry.clone(), digest: entry.digest(), hides: entry.totals().hidden > 0 }
    }
}

macro_rules! messages {
    ($($(#[$doc:meta])* $kind:literal $name:ident $({ $($field:ident: $type:ty),* })?,)*) => {
        #[derive(Clone, Debug)]
        pub enum Message {
            $($(#[$doc])* $name $({ $($field: $type),* })?,)*
        }

        impl Message {
            /// Appends the value, and gives the type.
            pub fn encode(&self, out: &mut Vec<u8>) -> u8 {
                match self {
                    $(Self::$name $({ $($field),* })? => {
                        $($($field.put(out);)*)?
                        $kind
                    })*
                }
            }

            /// `None` for an unknown type. Bytes after the last field are left for later releases.
            pub fn decode(kind: u8, value: &[u8]) -> Result<Option<Self>, Malformed> {
                let fields = &mut Fields(value);
                Ok(Some(match kind {
                    $($kind => Self::$name $({ $($field: Field::take(fields)?),* })?,)*
                    _ => return Ok(None),
                }))
            }
        }
    };
}

messages! {
    /// Either way: part of a file.
    13 Piece { piece: Piece<'static> },

    // From the client.

    /// Redeems an invitation; answered by `Finished`.
    16 Pair { secret: [u8; 16] },
    /// Picks capabilities and a folder. An empty name is the only folder that the client may use.
    17 Choose { capabilities: Vec<String>, share: String },
    /// Answered by `Offer`.
    18 Shares,
    /// Opens the root; answered by `Opened`.
    19 Begin { scope: Scope, retention: Option<Retention>, watch: bool },
    /// With `places`, only those and what inotify reported; answered by `Scanned`.
    20 Scan { places: Option<Vec<RelPath>> },
    /// Gives the id of the client's replica; answered by `Met`.
    21 Meet { id: String },
    /// With the digests of what the client expects there; answered by `Entries` and `Listed`.
    22 List { path: RelPath, buckets: Vec<Digest> },
    /// For files of the tree, or of one folder of the history; answered by `Hashed`.
    23 Hash { kept: Option<String>, paths: Vec<RelPath> },
    /// Answered by pieces.
    24 Get { source: Source, basis: Basis },
    /// Asks what the server has towards a file; answered by `Described`.
    25 Describe { path: RelPath, delta: bool },
    /// Names the run to which the following steps belong.
    26 Change { run: String },
    /// Followed by pieces if the client sends the content; answered, in time, by `Done` or `Failed`.
    27 Step { step: Step },
    /// Has every step so far answered.
    28 Commit,
    /// Gives up the `Get`s so far.
    29 Cancel,
    /// Makes the run durable; answered by `Recorded`.
    30 Record { generation: Option<u64> },
    /// Closes the root; answered by `Ended`.
    31 End,
    /// Answered by `Run`s and `Finished`.
    32 Runs,
    /// Answered by `Kept`s and `Finished`.
    33 Versions { run: Option<String>, path: RelPath },
    /// With the digest of the client's `.gitignore` files; answered by `Gitignored`.
    34 Gitignores { digest: Digest },

    // From the server.

    64 Welcome { capabilities: Vec<String> },
    /// The last word on a connection.
    65 Refused { problem: Problem },
    66 Finished,
    /// Each folder comes with whether the client may write to it.
    67 Offer { name: String, key: String, shares: Vec<(String, bool)> },
    68 Opened { opened: Opened, writable: bool },
    /// `deaf` if changes could go unnoticed, so that a watching client has to poll.
    69 Scanned { root: Listed, notices: Vec<String>, deaf: bool },
    70 Met { generation: u64 },
    71 Entries { entries: Vec<Listed> },
    /// For each bucket, whether it is as the client expected, and so was left out.
    72 Listed { same: Vec<bool> },
    73 Hashed { fingerprints: Vec<Result<Digest, Problem>> },
    74 Described { basis: Basis },
    /// So many of the oldest unanswered steps succeeded.
    75 Done { count: u64 },
    /// The oldest unanswered step failed.
    76 Failed { problem: Problem },
    77 Recorded { result: Result<(), Problem> },
    78 Ended { notices: Vec<String> },
    79 Run { run: Run },
    80 Kept { kept: Kept },
    /// Between runs, to a client that asked: the tree has changed.
    81 Changed,
    /// The server's `.gitignore` files, unless they are just the client's.
    82 Gitignored { files: Option<Vec<RuleSource>> },
}

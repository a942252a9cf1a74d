//! The extended messages: for each, its type and its fields in the order of the wire.

use crate::field::Field;
use crate::listed::Listed;
use replica::{Basis, Cut, Kept, Opened, Outline, Overlap, Piece, Record, Retention, Run, Scope, Terms};
use state::lineage::Head;
use state::properties::{Granted, Past, Properties, Selection, Wish};
use state::{Algorithm, Digest, Guard, Problem, RelPath, RuleSource, Source, Step, Time};
use storage::{Name, Range, Section};
use tlv::{Fields, Malformed};

macro_rules! messages {
    ($(#[$about:meta])* $set:ident: $($(#[$doc:meta])* $kind:literal $name:ident $({ $($field:ident: $type:ty),* })?,)*) => {
        $(#[$about])*
        #[derive(Clone, Debug)]
        #[allow(missing_docs, reason = "`docs/protocol.md` describes the fields")]
        pub enum $set {
            $($(#[$doc])* $name $({ $($field: $type),* })?,)*
        }

        impl $set {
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
    /// A message of the extended protocol, as release 0.1 has it.
    Message:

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

messages! {
    /// A message that a later release has added. It is sent only under its capability.
    #[non_exhaustive]
    Addition:

    /// From the client, before a `Begin`.
    35 Terms { terms: Terms },
    /// Like `Versions`; answered by `Record`s and `Finished`.
    36 Records { run: Option<String>, path: RelPath },
    /// Followed by the object's bytes as data; answered by `Stored`.
    37 Create { name: Name, size: u64 },
    /// Answered by `Found`.
    38 Read { name: Name, range: Range },
    /// Answered by `Objects`, until one is empty or an error.
    39 Browse { section: Section, after: Option<Name> },
    /// Answered by `Stored`.
    40 Delete { name: Name },
    /// Answered by `Stranger`.
    41 Inspect,
    /// Asks for one `Changed` once the log goes beyond `last`, unless another request comes first.
    42 Await { last: u64 },
    /// Followed by a query as data; answered by `Excerpt`.
    43 Trace { size: u64 },
    /// After a `Record`. Followed by a lesson as data; answered by `Finished`.
    44 Learn { size: u64 },
    /// The algorithm that the sender's state is in: from the server before an `Opened`, and from the client
    /// before its `Scan`.
    45 Hashing { own: Option<Algorithm> },

    /// Asks for the chunks of parts of a file; answered by `Outlined`.
    58 Cut { cut: Cut },
    /// Has these files kept open as models, in place of those before.
    59 Hold { paths: Vec<RelPath> },
    /// The file into which the `Reuse` pieces of the next step point.
    60 Model { path: RelPath },
    /// Like `Get`, with what the client has of the file already.
    61 GetAround { source: Source, basis: Basis, overlaps: Vec<Overlap> },
    /// After a `Scan`: asks for `Settled`, if that is so.
    62 Settle,
    /// In place of `Record` and `End` after `Settled`. It has no answer.
    63 Leave,
    /// The scan has found nothing new and is recorded, and an `End` would have nothing to do or say.
    107 Settled,
    /// The chunks of one cut.
    106 Outlined { outline: Outline },

    /// Says which properties the following scans read and steps may set.
    50 Carry { selection: Selection },
    /// Asks for the table of those properties; answered by `Tabulated`.
    51 Tabulate,
    /// Like `List`, in that table.
    52 ListRows { path: RelPath, buckets: Vec<Digest> },
    /// Asks what digests in that table stand for; answered by `Defined`s and `Finished`.
    53 Define { digests: Vec<Digest> },
    /// The properties that the entry of the next step is to have.
    54 Wish { wish: Wish },
    /// Asks for properties in the history; answered by one `Recalled` for each, and `Finished`.
    55 Recall { sources: Vec<Source> },
    /// Asks for the times of folders and links; answered by `Timed`.
    56 Times { sources: Vec<Source> },
    /// Gives times to the folders and links that this run has made. It has no answer.
    57 SetTimes { times: Vec<(RelPath, Time)> },
    /// The top of the table, and a token that changes with what the server may set.
    98 Tabulated { root: Listed, terms: Digest },
    /// The properties behind one digest.
    99 Defined { properties: Properties },
    /// Those of one source.
    100 Recalled { past: Past },
    /// One for each source.
    101 Timed { times: Vec<Option<Time>> },
    /// Before the outcome of a step that has left other properties than were wished.
    102 Granted { granted: Granted },
    /// From the server, before an `Opened`: the mode of its root, and its history's highest run number.
    83 Facts { mode: Option<u32>, last_run: u64 },
    /// After `Facts`: the filesystem of its root keeps no modes.
    108 Modeless,
    /// From the server, before a `Refused`: the guard that the user can overrule.
    84 Guarded { guard: Guard },
    /// One thing that a run did.
    85 Record { record: Record },
    /// The server's first word to a client that has chosen the calls of a storage.
    86 Storing { writable: bool },
    /// False if the name was taken.
    87 Stored { result: Result<bool, Problem> },
    /// Followed by so many bytes as data.
    88 Found { result: Result<Option<u64>, Problem> },
    /// Names and sizes.
    89 Objects { result: Result<Vec<(Name, u64)>, Problem> },
    /// Something in the folder that is no part of a vault.
    90 Stranger { result: Result<Option<Box<str>>, Problem> },
    /// How the server's lineage stands: before `Met`, `Recorded`, and the `Finished` of a lesson.
    91 Lineage { head: Head, has_learned: bool },
    /// Followed by so many bytes as data.
    92 Excerpt { size: u64 },
}

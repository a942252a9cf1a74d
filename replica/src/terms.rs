//! What the other side has settled for a run, beyond its [`Scope`](crate::Scope).

use state::Mode;
use state::properties::Classes;

/// The default suits a peer of release 0.1, which knows none of this.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Terms {
    /// The sticky bit of folders travels.
    pub sticky: bool,
    /// The mode of the other root, beyond which a new root is not opened.
    pub partner_mode: Mode,
    /// The client can take a rename back, and needs no copy of a file that is moved over another.
    pub undoes_moves: bool,
    /// The limit in days that the user has stated for the history, which remembers it.
    pub history_days: Option<u32>,
    /// The same for the limit in bytes.
    pub history_bytes: Option<u64>,
    /// The run brings versions back, so the history is not pruned.
    pub restoring: bool,
    /// The folder only receives some files. It gets no mark and no state, and no guard applies.
    pub visiting: bool,
    /// The properties that the operator of a server does not let clients set.
    pub withheld: Classes,
    /// The client wants to hear what new entries have inherited from their folders.
    pub tells_inheritance: bool,
}

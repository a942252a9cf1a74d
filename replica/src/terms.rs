//! What the other side has settled for a run, beyond its [`Scope`](crate::Scope).

use state::Mode;

/// The default suits a peer of release 0.1, which knows none of this.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Terms {
    /// The sticky bit of folders travels.
    pub sticky: bool,
    /// The mode of the other root, beyond which a new root is not opened.
    pub partner_mode: Mode,
    /// The folder only receives some files. It gets no mark and no state, and no guard applies.
    pub visiting: bool,
}

//! The limits of a history.

/// How much a history keeps.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Retention {
    /// Whether a sync keeps what it takes.
    pub enabled: bool,
    /// For how long.
    pub days: u32,
    /// How much at most.
    pub bytes: u64,
}

impl Default for Retention {
    fn default() -> Self {
        Self { enabled: true, days: 30, bytes: 2 << 30 }
    }
}

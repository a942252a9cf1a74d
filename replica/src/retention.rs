//! The limits of a history.

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Retention {
    pub enabled: bool,
    pub days: u32,
    pub bytes: u64,
}

impl Default for Retention {
    fn default() -> Self {
        Self { enabled: true, days: 30, bytes: 2 << 30 }
    }
}

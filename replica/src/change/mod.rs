//! Changing a tree: staging, flushing, and putting in place.

pub(crate) mod commit;
pub(crate) mod quota;
pub(crate) mod stage;
pub(crate) mod write;

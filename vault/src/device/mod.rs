//! What a device keeps of a vault in its private state folder.

pub(crate) mod cache;
pub(crate) mod health;
pub(crate) mod memory;
pub(crate) mod places;

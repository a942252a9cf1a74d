//! Finding out what a tree holds, and when it changes.

pub(crate) mod scan;
pub(crate) mod watch;

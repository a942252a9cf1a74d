//! The control socket of a watch: where it is, what is said on it, and both of its ends.

pub(crate) mod board;
pub(crate) mod call;
pub(crate) mod place;
pub(crate) mod serve;
pub(crate) mod wire;

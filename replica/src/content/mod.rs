//! The bytes of one file: reading them whole, cutting them into pieces, and putting those together.

pub(crate) mod delta;
pub(crate) mod file;
pub(crate) mod fill;
pub(crate) mod outline;
pub(crate) mod piece;

//! The front ends: each turns events into output, or questions into answers.

pub(crate) mod around;
pub(crate) mod ask;
pub(crate) mod console;
pub(crate) mod hook;
pub(crate) mod json;
mod listing;
mod peers;
pub(crate) mod progress;
mod shell;
mod status;
pub(crate) mod text;
mod watch;

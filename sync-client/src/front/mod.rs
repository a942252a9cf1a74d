//! The front ends: each turns events into output, or questions into answers.

pub(crate) mod around;
pub(crate) mod ask;
mod compare;
pub(crate) mod console;
pub(crate) mod hook;
pub(crate) mod json;
mod listing;
pub(crate) mod page;
mod peers;
pub(crate) mod progress;
mod shell;
pub(crate) mod status;
pub(crate) mod text;
mod watch;

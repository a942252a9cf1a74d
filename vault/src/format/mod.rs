//! The bytes of each kind of object, as `docs/vault-format.md` gives them. Nothing here does I/O.

pub(crate) mod chunker;
pub(crate) mod codec;
pub(crate) mod commit;
mod extras;
pub(crate) mod key_file;
pub(crate) mod keys;
pub(crate) mod node;
pub(crate) mod pack;

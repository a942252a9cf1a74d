//! The folders of a vault: reading them as a tree, and changing them.

pub(crate) mod editor;
pub(crate) mod read;

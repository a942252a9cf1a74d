//! Chunks: where each lies, reading them, and packing new ones.

pub(crate) mod catalog;
pub(crate) mod chunks;
mod cut;
mod fetcher;
mod packer;

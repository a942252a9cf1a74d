//! The format and the cache, on their own. Whole vaults are tested in the simulation.

mod cache;
mod chunker;
mod keys;
mod objects;
mod samples;
mod values;

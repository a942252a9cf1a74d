//! Three devices that meet only in a vault, on a store that fails.
//!
//! `store`, `line`, `run`, `bare` and `fleet` are the stage and the oracle. The rest are stories.
//! Keys and salts come from the system, so a seed replays the same events with other object names.

mod bare;
mod copies;
mod fleet;
mod folder;
mod line;
mod making;
mod pruning;
mod run;
mod store;
mod syncing;
mod tampering;

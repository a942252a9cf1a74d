//! Looking after a vault: pruning, copies, checks and repairs.

pub(crate) mod audit;
mod copy;
mod marks;
mod prune;
mod relist;
mod repair;
mod retire;

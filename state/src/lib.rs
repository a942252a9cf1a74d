//! What a synchronizer knows and decides: trees, the reconciler, and the format that stores trees.
//!
//! Everything here is pure. This crate never touches a disk, a socket or a clock.

mod agree;
mod draft;
mod entry;
mod fingerprint;
mod guard;
pub mod ledger;
pub mod lineage;
mod name;
mod packed;
mod path;
mod plan;
mod problem;
pub mod properties;
mod reconcile;
pub mod renames;
mod reuse;
mod rules;
mod sizes;
mod step;
pub mod text;
mod time;
pub mod unit;
mod walk;

pub use agree::agree;
pub use draft::Draft;
pub use entry::{Entry, File, Folder, Kind, Mode, Node, STICKY, Skip, Stamp, Totals};
pub use fingerprint::{Algorithm, Digest, Hasher};
pub use guard::Guard;
pub use name::Name;
pub use path::{BadPath, RelPath};
pub use plan::{Action, Aside, Conflict, Effect, Plan, Side, Sides, Trouble};
pub use problem::{Cause, Problem};
pub use reconcile::{Direction, Policy, Settings, reconcile};
pub use reuse::{Reuse, files_to_read};
pub use rules::{Gitignores, RuleSource, Rules};
pub use step::{Origin, Source, Step};
pub use time::Time;
pub(crate) use walk::align;
pub use walk::{Change, changes, walk};

#[cfg(test)]
mod tests;

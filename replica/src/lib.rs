//! One root on disk, and the private store that goes with it. The only code that touches a tree.
//!
//! A [`Replica`] is shared by all who use a root in this process. Each of them has a [`View`]: the
//! tree as it last saw it, against which its changes are checked. This crate knows nothing of
//! sockets, of the other side, or of why a step is wanted.

mod change;
mod content;
pub mod disk;
mod history;
mod inotify;
mod names;
mod observe;
mod properties;
mod reader;
mod retention;
mod root;
mod scope;
mod sight;
mod store;
mod terms;
mod view;

pub use change::stage::RESUMABLE;
pub use change::write::Outcome;
pub use content::delta::Basis;
pub use content::outline::{Chunk, Cut, Outline, Overlap};
pub use content::piece::Piece;
pub use disk::linux::Linux;
pub use history::{Deed, Kept, Record, Run};
pub use inotify::Wake;
pub use names::{VAULT_MARKER, is_reserved};
pub use reader::Reader;
pub use retention::Retention;
pub use root::replica::{Options, Replica};
pub use scope::Scope;
pub use store::Store;
pub use store::ledger::Ledger;
pub use terms::Terms;
pub use view::{Opened, View};

//! One root on disk, and the private store that goes with it. The only code that touches a tree.
//!
//! A [`Replica`] is shared by all who use a root in this process. Each of them has a [`View`]: the
//! tree as it last saw it, against which its changes are checked. This crate knows nothing of
//! sockets, of the other side, or of why a step is wanted.

mod abilities;
mod commit;
mod corruption;
mod delta;
pub mod disk;
mod guard;
mod history;
mod index;
mod linux;
mod quota;
mod read;
mod replica;
mod root;
mod scan;
mod scope;
mod stage;
mod store;
mod unlock;
mod view;
mod watch;
mod write;

pub use delta::Basis;
pub use history::{Kept, Retention, Run};
pub use linux::Linux;
pub use read::{Piece, Reader};
pub use replica::{Options, Replica};
pub use root::is_reserved;
pub use scope::Scope;
pub use stage::RESUMABLE;
pub use store::{Ledger, Store};
pub use view::{Opened, View};
pub use watch::Wake;
pub use write::Outcome;

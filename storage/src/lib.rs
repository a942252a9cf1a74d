//! Where a vault's objects lie. Nothing here has a key, or knows what an object means.
//!
//! A [`Storage`] has four calls: create if absent, read a range, list, and delete. An object never
//! changes. [`Folder`] is the one on a disk, which a client uses directly and a server for its callers.

mod folder;
mod name;

pub use folder::Folder;
pub use name::{Hash, Name, Section};

use state::Problem;
use std::pin::Pin;

/// The largest object, in bytes.
pub const MAX_OBJECT: u64 = 32 << 20;
/// The most objects in one listing.
pub const MAX_LISTED: usize = 10_000_000;

/// The answer to a call. An error with the cause `Lost` leaves open whether the call took effect.
pub type Reply<'a, T> = Pin<Box<dyn Future<Output = Result<T, Problem>> + 'a>>;

/// Which bytes of an object are wanted.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Range {
    /// Where they start.
    pub offset: u64,
    /// How many at most: more than 0, and no more than [`MAX_OBJECT`].
    pub length: u64,
}

impl Range {
    /// The whole of any object.
    pub const ALL: Self = Self { offset: 0, length: MAX_OBJECT };
}

/// A place for objects. Several calls may be under way at once, and any may be given up.
pub trait Storage {
    /// Stores `bytes` durably and whole, unless the name is taken. False if it was, which may be the
    /// work of this very call if that had to be repeated.
    fn create<'a>(&'a self, name: Name, bytes: &'a [u8]) -> Reply<'a, bool>;
    /// Part of an object; fewer bytes, or none, where it ends early. `None` if there is no such object.
    fn read(&self, name: Name, range: Range) -> Reply<'_, Option<Vec<u8>>>;
    /// The objects of a section whose names sort after `after`, in order, each with its size.
    fn list(&self, section: Section, after: Option<Name>) -> Reply<'_, Vec<(Name, u64)>>;
    /// Removes an object, if it is there.
    fn delete(&self, name: Name) -> Reply<'_, ()>;
    /// The name of something in the place that is no part of a vault, if there is any.
    fn stranger(&self) -> Reply<'_, Option<String>>;

    /// False if this caller may only read.
    fn is_writable(&self) -> bool {
        true
    }
    /// False once the storage has said that it cannot refuse a name that is taken.
    fn has_conditions(&self) -> bool {
        true
    }
    /// Waits until the log may have an entry after `last`, which is 0 for an empty one. By default
    /// that is every two seconds.
    fn await_commit(&self, _last: u64) -> Reply<'_, ()> {
        Box::pin(async {
            turn::sleep(std::time::Duration::from_secs(2)).await;
            Ok(())
        })
    }
}

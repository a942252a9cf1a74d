//! One child in a listing.

use state::{Digest, Entry};

/// One child in a listing. A folder comes without its children.
#[derive(Clone, Debug)]
pub struct Listed {
    /// The child, with its name.
    pub entry: Entry,
    /// A folder's digest, unless something in it is unread.
    pub digest: Option<Digest>,
    /// Whether there are entries below that the digest leaves out.
    pub hides: bool,
}

impl Listed {
    /// Describes `entry` for a listing.
    pub fn of(entry: &Entry) -> Self {
        Self { entry: entry.clone(), digest: entry.digest(), hides: entry.totals().hidden > 0 }
    }
}

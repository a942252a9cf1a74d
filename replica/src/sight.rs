//! Telling what a scan has left out from what is gone.

use state::{Entry, RelPath};

/// Whether `path` is skipped, or lies in a folder that is. `at` looks a path up in the scanned tree.
pub(crate) fn is_out_of_sight<'a>(path: &RelPath, at: impl Fn(&RelPath) -> Option<&'a Entry>) -> bool {
    path.lineage().any(|above| at(&above).is_some_and(|entry| entry.skip().is_some()))
}

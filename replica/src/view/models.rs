//! Models: the files from which a new one takes what is not sent.

use super::View;
use crate::content::file::OpenFile;
use state::{Problem, RelPath};
use std::collections::BTreeMap;

#[derive(Default)]
pub(super) struct Models {
    held: BTreeMap<RelPath, OpenFile>,
    next: Option<RelPath>,
}

impl View {
    /// The most files that a view holds open as models.
    pub const MAX_HELD: usize = 32;

    /// Keeps these files open in place of those before, so that they can be models after steps have
    /// taken their names. One that the view does not have is left out.
    pub fn hold(&mut self, paths: &[RelPath]) {
        self.models.held.clear();
        for path in paths.iter().take(Self::MAX_HELD) {
            if let Ok(opened) = self.reader_of(path).open(&path.clone().into()) {
                self.models.held.insert(path.clone(), opened);
            }
        }
    }

    /// Has the `Reuse` pieces of the next step point into the file at `path`.
    pub fn set_model(&mut self, path: RelPath) {
        self.models.next = Some(path);
    }

    /// Like any source, a model has to be a file that the view's own scan has shown.
    pub(super) fn take_model(&mut self) -> Option<Result<OpenFile, Problem>> {
        let path = self.models.next.take()?;
        let held = self.models.held.get(&path).cloned();
        Some(held.map_or_else(|| self.reader_of(&path).open(&path.into()), Ok))
    }
}

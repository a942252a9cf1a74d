//! Reading the history of the root that a view has open.

use super::View;
use crate::history::head::last_number;
use crate::history::{self, Kept, Record, Run};
use state::{Problem, RelPath};

impl View {
    /// The runs in the history, oldest first.
    pub async fn runs(&self) -> Result<Vec<Run>, Problem> {
        let Some(root) = &self.root else { return Ok(Vec::new()) };
        history::read::runs(root).await
    }

    /// Tells `visit` of each version kept at or below `path`, and of the folders above it, in all
    /// runs or in the one named.
    pub async fn versions(
        &self,
        run: Option<&str>,
        path: &RelPath,
        mut visit: impl AsyncFnMut(Kept) -> Result<(), Problem>,
    ) -> Result<(), Problem> {
        let versions =
            async |record: Record| if record.deed.keeps() { visit(record.kept).await } else { Ok(()) };
        self.records(run, path, versions).await
    }

    /// Like [`Self::versions`], with why each was taken, and with the renames and changes of mode or time.
    pub async fn records(
        &self,
        run: Option<&str>,
        path: &RelPath,
        visit: impl AsyncFnMut(Record) -> Result<(), Problem>,
    ) -> Result<(), Problem> {
        let Some(root) = &self.root else { return Ok(()) };
        history::read::records(root, run, path, visit).await
    }

    /// The highest number that a run in the history has; the next needs a higher one.
    pub fn last_run(&self) -> u64 {
        self.root.as_ref().and_then(|root| last_number(root).ok()).unwrap_or(0)
    }
}

//! Finding the chunks that the trees and the history still need.

use crate::content::chunks::Chunks;
use crate::format::keys::ChunkId;
use crate::format::node::{Body, Content, Item};
use crate::tree::read::{root_item, walk};
use crate::vault::Vault;
use state::{Problem, RelPath};
use std::collections::HashSet;

#[derive(Default)]
pub(super) struct Marks {
    pub live: HashSet<ChunkId>,
    /// The listings that have been gone through.
    walked: HashSet<Content>,
    /// The room that the live chunks take.
    pub cost: u64,
    /// The last commit that is marked.
    pub through: u64,
}

impl Marks {
    fn content(&mut self, chunks: &Chunks<'_>, content: &Content) {
        for id in content.iter().filter(|id| self.live.insert(**id)) {
            self.cost += chunks.catalog.find(id).map_or(0, |at| at.cost());
        }
    }

    async fn item(&mut self, chunks: &mut Chunks<'_>, item: Item) -> Result<(), Problem> {
        let visit = |chunks: &Chunks<'_>, _: &RelPath, item: &Item| match &item.body {
            Body::File(file) => {
                self.content(chunks, &file.content);
                false
            }
            Body::Folder(node) => {
                self.content(chunks, &node.content);
                self.walked.insert(node.content.clone())
            }
            Body::Link(_) => false,
        };
        walk(chunks, RelPath::default(), item, visit).await
    }
}

impl Vault<'_> {
    pub(super) async fn mark_tree(&mut self, marks: &mut Marks, number: u64) -> Result<(), Problem> {
        marks.item(&mut self.chunks, root_item(&self.log.commit(number).root)).await
    }

    pub(super) async fn mark_changes(&mut self, marks: &mut Marks, number: u64) -> Result<(), Problem> {
        marks.content(&self.chunks, &self.log.commit(number).changes);
        for change in self.changes(number).await? {
            marks.item(&mut self.chunks, change.item).await?;
        }
        Ok(())
    }

    /// All that is needed from `horizon` on.
    pub(super) async fn mark_from(&mut self, horizon: u64) -> Result<Marks, Problem> {
        let mut marks = Marks { through: horizon, ..Marks::default() };
        self.mark_tree(&mut marks, horizon).await?;
        self.mark_news(&mut marks).await.map(|()| marks)
    }

    /// Adds the commits that have come since. They may have revived a chunk that was dead.
    pub(super) async fn mark_news(&mut self, marks: &mut Marks) -> Result<(), Problem> {
        marks.content(&self.chunks, &self.lineage_chunks());
        while marks.through < self.log.number() {
            if turn::stopping() {
                return Err(Problem::stopped());
            }
            marks.through += 1;
            self.mark_tree(marks, marks.through).await?;
            self.mark_changes(marks, marks.through).await?;
        }
        Ok(())
    }
}

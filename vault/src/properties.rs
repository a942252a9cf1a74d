//! The owners, access lists and attributes in a vault, and the times of its folders and links.

use crate::content::chunks::Chunks;
use crate::format::codec::Codec;
use crate::format::node::{Item, NodeRef};
use crate::site::is_local;
use crate::tree::read::{root_item, tree, walk};
use crate::vault::Vault;
use replica::Deed;
use state::properties::{Past, Selection, Table};
use state::{Digest, Problem, RelPath, Source, Stamp, Time};
use std::collections::BTreeMap;

/// What a commit did to the entries that it left in the tree: how each was, and where it is now.
type Adjusted = BTreeMap<RelPath, (Item, RelPath)>;

impl Vault<'_> {
    /// The properties of the tree, as far as `selection` covers them. The following steps may set those.
    pub async fn properties(&mut self, selection: &Selection) -> Result<Table, Problem> {
        if self.selection != *selection {
            (self.selection, self.tabled) = (selection.clone(), None);
        }
        self.retrying(async |vault| vault.tabulate().await).await
    }

    /// Reads only the folders that are not as they were the last time.
    async fn tabulate(&mut self) -> Result<Table, Problem> {
        let root = self.log.last().root.clone();
        let (old_root, mut table) = self.tabled.take().unwrap_or_default();
        if old_root != root {
            let visit = |_: &Chunks<'_>, path: &RelPath, item: &Item| {
                let listed = |node: &NodeRef| Stamp::of(&[Digest::of(&node.to_bytes()).short()]);
                let (stamp, is_folder) = (item.node().map_or(Stamp::NONE, listed), item.node().is_some());
                let is_known = is_folder && table.stamp(path, true) == Some(stamp);
                table.set(path, is_folder, &self.selection.narrow(&item.properties()), stamp);
                !is_known
            };
            walk(&mut self.chunks, RelPath::default(), root_item(&root), visit).await?;
            table.trim(&RelPath::default(), Some(&tree(&mut self.chunks, &root, &[&self.seen]).await?));
        }
        Ok(self.tabled.insert((root, table)).1.clone())
    }

    /// The item that `source` names, unless it is gone or cannot be read.
    pub(crate) async fn item(&mut self, source: &Source) -> Result<Option<Item>, Problem> {
        let found = match &source.kept {
            Some(kept) => self.kept_item(kept, &source.path).await,
            None => self.item_after(self.log.number(), &source.path).await,
        };
        found.or_else(|problem| if is_local(&problem) { Ok(None) } else { Err(problem) })
    }

    async fn item_after(&mut self, commit: u64, path: &RelPath) -> Result<Option<Item>, Problem> {
        self.finder.find(&mut self.chunks, &root_item(&self.log.commit(commit).root), path.bytes()).await
    }

    /// When each of `sources`, a folder or a link, was last modified.
    pub async fn times(&mut self, sources: &[Source]) -> Result<Vec<Option<Time>>, Problem> {
        let mut times = Vec::new();
        for source in sources {
            times.push(self.item(source).await?.and_then(|item| item.time()));
        }
        Ok(times)
    }

    /// What the history knows of the properties of each of `sources`. Those of one run should come together.
    pub async fn past_properties(&mut self, sources: &[Source]) -> Result<Vec<Past>, Problem> {
        let mut found = Vec::new();
        for sources in sources.chunk_by(|one, other| one.kept == other.kept) {
            let commit = sources[0].kept.as_deref().and_then(|name| self.commit_named(name));
            let adjusted = match commit {
                Some(commit) => self.retrying(async |vault| vault.adjusted(commit).await).await?,
                None => Adjusted::new(),
            };
            for source in sources {
                let (before, after) = match (commit, adjusted.get(&source.path), self.item(source).await?) {
                    (_, _, Some(version)) => (Some(version), None),
                    (Some(commit), Some((old, path)), _) => {
                        (Some(old.clone()), self.item_after(commit, path).await?)
                    }
                    // A folder above a version.
                    (Some(commit), None, _) => (self.item_after(commit - 1, &source.path).await?, None),
                    (None, ..) => (None, None),
                };
                let [before, after] =
                    [before, after].map(|item| Some(self.selection.narrow(&item?.properties())));
                found.push(Past::new(before.unwrap_or_default(), after));
            }
        }
        Ok(found)
    }

    async fn adjusted(&mut self, commit: u64) -> Result<Adjusted, Problem> {
        let mut adjusted = Adjusted::new();
        for change in self.changes(commit).await? {
            match change.deed {
                Deed::Adjusted => {
                    _ = adjusted.entry(change.path.clone()).or_insert((change.item, change.path))
                }
                Deed::Moved(to) => _ = adjusted.entry(change.path).and_modify(|(_, path)| *path = to),
                _ => {}
            }
        }
        Ok(adjusted)
    }
}

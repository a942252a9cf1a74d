//! Changing a stored tree. Only the folders on the way to a change are read and written anew.

use super::read::{listing, root_item};
use crate::content::chunks::Chunks;
use crate::format::node::{Body, Child, Extras, Item, Listing, NodeRef};
use state::{Entry, Problem, RelPath};
use std::collections::BTreeMap;

type Children = BTreeMap<Box<[u8]>, Slot>;

/// An item, and for a folder that has been entered, what it holds now.
pub(crate) struct Slot {
    pub item: Item,
    inside: Option<(Extras, Children)>,
}

impl From<Item> for Slot {
    fn from(item: Item) -> Self {
        Self { item, inside: None }
    }
}

impl Slot {
    pub(crate) fn root(root: &NodeRef) -> Self {
        root_item(root).into()
    }

    /// The children of the folder at `path` below this one.
    pub(crate) async fn enter(
        &mut self,
        chunks: &mut Chunks<'_>,
        path: &RelPath,
    ) -> Result<&mut Children, Problem> {
        let mut children = self.children(chunks).await?;
        for name in path.parts() {
            children = children.get_mut(name).ok_or_else(Problem::changed)?.children(chunks).await?;
        }
        Ok(children)
    }

    async fn children(&mut self, chunks: &mut Chunks<'_>) -> Result<&mut Children, Problem> {
        let inside = match self.inside.take() {
            Some(inside) => inside,
            None => {
                let Listing { extras, children } =
                    listing(chunks, self.item.node().ok_or_else(Problem::changed)?).await?;
                (extras, children.into_iter().map(|child| (child.name, child.item.into())).collect())
            }
        };
        Ok(&mut self.inside.insert(inside).1)
    }

    /// Writes the folders that were entered. `entry` is the same tree, and gives their digests.
    pub(crate) async fn close(self, chunks: &mut Chunks<'_>, entry: &Entry) -> Result<Item, Problem> {
        let Some((extras, slots)) = self.inside else { return Ok(self.item) };
        let astray = || Problem::failed("the vault's folders do not match the tree that they stand for");
        let mut children = Vec::with_capacity(slots.len());
        if slots.len() != entry.children().len() {
            return Err(astray());
        }
        for ((name, slot), entry) in slots.into_iter().zip(entry.children()) {
            let item =
                if slot.inside.is_some() { Box::pin(slot.close(chunks, entry)).await? } else { slot.item };
            // Other devices will go by the digest, so it must never tell of anything but these items.
            let is_same = match item.node() {
                Some(node) => entry.digest() == Some(node.digest) && entry.mode() == item.mode,
                None => item.entry(&name, Vec::new()).same(entry),
            };
            if !is_same || *name != *entry.name {
                return Err(astray());
            }
            children.push(Child { name, item });
        }
        let content = chunks.put_outline(&Listing { extras, children }.encode()).await?;
        Ok(Item {
            body: Body::Folder(NodeRef { digest: entry.digest().ok_or_else(astray)?, content }),
            ..self.item
        })
    }
}

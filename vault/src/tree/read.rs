//! From listings to entries.

use crate::content::chunks::Chunks;
use crate::format::node::{Body, Item, Listing, NodeRef};
use crate::site::is_local;
use state::{Entry, Kind, Node, Problem, RelPath};
use std::rc::Rc;

/// The most entries in a tree, and how deep it may be.
const MAX_ENTRIES: u64 = 20_000_000;
const MAX_DEPTH: usize = 600;

pub(crate) async fn listing(chunks: &mut Chunks<'_>, node: &NodeRef) -> Result<Listing, Problem> {
    let read = async {
        let listing = Listing::decode(&chunks.read_outline(&node.content).await?)
            .map_err(|bad| Problem::failed(bad.0))?;
        turn::spend(listing.children.len() as u64).await;
        Ok(listing)
    };
    read.await.map_err(|problem: Problem| match is_local(&problem) {
        true => Problem::failed(format_args!(
            "cannot read a folder of the vault: {problem}. \
             Run with --verify --repair on the device that last changed it, or with a copy"
        )),
        false => problem.during("cannot read a folder of the vault"),
    })
}

pub(crate) fn root_item(root: &NodeRef) -> Item {
    Item::new(None, Body::Folder(root.clone()))
}

/// The tree at `root`. Whatever one of the trees in `like` has at the same path is shared with that,
/// and is not read.
pub(crate) async fn tree(chunks: &mut Chunks<'_>, root: &NodeRef, like: &[&Entry]) -> Result<Entry, Problem> {
    Loader { chunks, entries: 0 }.entry(b"", &root_item(root), like, 0).await
}

struct Loader<'c, 'a> {
    chunks: &'c mut Chunks<'a>,
    entries: u64,
}

impl Loader<'_, '_> {
    async fn entry(
        &mut self,
        name: &[u8],
        item: &Item,
        like: &[&Entry],
        depth: usize,
    ) -> Result<Entry, Problem> {
        self.entries += 1;
        if self.entries > MAX_ENTRIES || depth > MAX_DEPTH {
            return Err(Problem::failed("the vault's tree has more than 20,000,000 entries, or is too deep"));
        }
        let mut sound = like.iter().filter(|known| known.is_whole());
        let Some(node) = item.node() else {
            let entry = item.entry(name, Vec::new());
            return Ok(sound.find(|known| known.same(&entry)).map_or(entry, |known| Rc::clone(known)));
        };
        if let Some((known, folder)) = sound
            .filter(|known| known.digest() == Some(node.digest))
            .find_map(|known| Some((known, known.folder()?)))
        {
            return Ok(if folder.mode == item.mode {
                Rc::clone(known)
            } else {
                Node::new(name, Kind::Folder(folder.with_mode(item.mode)))
            });
        }
        let mut children = Vec::new();
        for child in listing(self.chunks, node).await?.children {
            let like: Vec<_> = like.iter().filter_map(|known| known.child(&child.name)).collect();
            children.push(Box::pin(self.entry(&child.name, &child.item, &like, depth + 1)).await?);
        }
        Ok(item.entry(name, children))
    }
}

/// Looks paths up. It keeps the listings on the way to the last, since the next is usually near.
#[derive(Default)]
pub(crate) struct Finder(Vec<(NodeRef, Listing)>);

impl Finder {
    /// What lies at `path` below `top`.
    pub(crate) async fn find(
        &mut self,
        chunks: &mut Chunks<'_>,
        top: &Item,
        path: &[u8],
    ) -> Result<Option<Item>, Problem> {
        let mut item = top.clone();
        for (depth, name) in path.split(|byte| *byte == b'/').filter(|name| !name.is_empty()).enumerate() {
            let Some(node) = item.node() else { return Ok(None) };
            if self.0.get(depth).is_none_or(|(known, _)| known != node) {
                self.0.truncate(depth);
                self.0.push((node.clone(), listing(chunks, node).await?));
            }
            let Some(child) = self.0[depth].1.child(name) else { return Ok(None) };
            item = child.clone();
        }
        Ok(Some(item))
    }
}

/// Tells `visit` of `item` and of all below it, each folder before its children. A folder is entered
/// only if `visit` says so.
pub(crate) async fn walk(
    chunks: &mut Chunks<'_>,
    path: RelPath,
    item: Item,
    mut visit: impl FnMut(&Chunks<'_>, &RelPath, &Item) -> bool,
) -> Result<(), Problem> {
    let (mut pending, mut count) = (vec![(path, item)], 0);
    while let Some((path, item)) = pending.pop() {
        count += 1;
        if count > MAX_ENTRIES {
            return Err(Problem::failed("a tree in the vault has more than 20,000,000 entries"));
        }
        if visit(chunks, &path, &item)
            && let Some(node) = item.node()
        {
            let children = listing(chunks, node).await?.children.into_iter().rev();
            pending.extend(children.map(|child| (path.join(&child.name), child.item)));
        }
    }
    Ok(())
}

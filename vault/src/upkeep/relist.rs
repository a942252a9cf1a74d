//! Making a lost listing again from the folder that it stands for.
//!
//! A listing follows from the folder's entries alone, and its ids tell whether it has come out the same.
//! So nothing is stored unless it is what was lost.

use super::retire::sound;
use crate::content::chunks::Chunks;
use crate::format::chunker::Class;
use crate::format::keys::ChunkId;
use crate::format::node::{Body, Child, Content, Item, Listing, NodeRef, StoredFile};
use crate::tree::read::listing;
use crate::vault::{Vault, class_of};
use replica::Reader;
use state::properties::Table;
use state::{Entry, File, Kind, Problem, RelPath};

impl Vault<'_> {
    /// Stores anew each lost listing of the present tree whose folder `reader` has unchanged.
    pub async fn mend_listings(&mut self, reader: &mut Reader) -> Result<(), Problem> {
        self.mend_listings_with(reader, None).await
    }

    /// [`Self::mend_listings`] for a vault that may hold the properties in `table` too.
    pub async fn mend_listings_with(
        &mut self,
        reader: &mut Reader,
        table: Option<&Table>,
    ) -> Result<(), Problem> {
        let mut pending = vec![(RelPath::default(), self.log.last().root.clone())];
        while let Some((path, node)) = pending.pop() {
            if let Some(Listing { children, .. }) = sound(listing(&mut self.chunks, &node).await)? {
                let folder = |child: &Child| Some((path.join(&child.name), child.item.node()?.clone()));
                pending.extend(children.iter().filter_map(folder));
                continue;
            }
            let Some(folder) = reader.tree().at(&path).cloned() else { continue };
            // What the extras held depends on the release and the options of the devices that wrote them.
            for (has_times, table) in
                [(true, None), (false, None)].into_iter().chain(table.map(|table| (true, Some(table))))
            {
                let mut lister =
                    Lister { chunks: &mut self.chunks, reader, made: Vec::new(), has_times, table };
                if lister.folder(&path, &folder).await?.0 == node {
                    for (id, chunk) in lister.made {
                        self.chunks.put_anew(Class::Outline, id, &chunk).await?;
                    }
                    break;
                }
            }
        }
        self.publish_chunks().await
    }
}

struct Lister<'c, 'a> {
    chunks: &'c mut Chunks<'a>,
    reader: &'c mut Reader,
    /// The chunks of all listings so far.
    made: Vec<(ChunkId, Vec<u8>)>,
    has_times: bool,
    table: Option<&'c Table>,
}

impl Lister<'_, '_> {
    /// The node that a local folder would have in the vault, and its children as the vault would show them.
    async fn folder(&mut self, path: &RelPath, folder: &Entry) -> Result<(NodeRef, Vec<Entry>), Problem> {
        let (mut listing, mut entries) = (Listing::default(), Vec::new());
        for child in folder.children() {
            let path = path.join(&child.name);
            let (body, inside) = match &child.kind {
                Kind::Folder(_) => {
                    let (node, inside) = Box::pin(self.folder(&path, child)).await?;
                    (Some(Body::Folder(node)), inside)
                }
                Kind::File(file) => (self.file(path.clone(), file).await?.map(Body::File), Vec::new()),
                Kind::Link(target) => (Some(Body::Link(target.clone())), Vec::new()),
                _ => continue,
            };
            let Some(mut item) = body.map(|body| Item::new(child.mode(), body)) else { continue };
            if self.has_times
                && let Some(time) = self.reader.time(&path.clone().into())
            {
                item.set_time(time);
            }
            self.table
                .and_then(|table| table.get(&path))
                .inspect(|properties| item.set_properties(properties));
            entries.push(item.entry(&child.name, inside));
            listing.children.push(Child { name: (*child.name).into(), item });
        }
        let (mut chunker, mut content) = (self.chunks.chunker(Class::Outline), Content::new());
        chunker.add(&listing.encode());
        while let Some(chunk) = chunker.next(true) {
            let id = self.chunks.id(chunk).await;
            content.push(id);
            self.made.push((id, chunk.into()));
        }
        let digest = folder.with_children(entries.clone()).digest().unwrap_or_default();
        Ok((NodeRef { digest, content }, entries))
    }

    /// `None` if the file cannot be read.
    async fn file(&mut self, path: RelPath, file: &File) -> Result<Option<StoredFile>, Problem> {
        let (class, mut content) = (class_of(&path), Content::new());
        let note = async |chunks: &mut Chunks<'_>, chunk: &[u8]| {
            content.push(chunks.id(chunk).await);
            Ok(())
        };
        let cut = self.chunks.cut((self.reader, &path.into()), class, &|_| {}, note).await?;
        if turn::stopping() {
            return Err(Problem::stopped());
        }
        Ok(cut.ok().map(|cut| StoredFile {
            size: cut.size,
            time: file.time,
            coarse: file.coarse,
            sparse: cut.sparse,
            fingerprint: cut.fingerprint,
            content,
        }))
    }
}

//! Making a lost listing again from the folder that it stands for.
//!
//! A listing follows from the folder's entries alone, and its ids tell whether it has come out the same.
//! If only its digest does, the times of folders or the properties were others. Then a commit puts the new
//! listing in its place, with this device's times and with no properties, which the devices send again.

use super::retire::sound;
use crate::content::chunks::Chunks;
use crate::format::chunker::Class;
use crate::format::commit::Commit;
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
        let old = self.log.last().root.clone();
        let root = self.relist(RelPath::default(), old.clone(), reader, table).await?;
        if root != old {
            // If another device is first, it could read the listings.
            self.publish(Commit { root, ..self.log.next()? }).await?;
        }
        self.publish_chunks().await
    }

    /// Mends the listings at and below `node`, and gives what is to stand for it.
    async fn relist(
        &mut self,
        path: RelPath,
        node: NodeRef,
        reader: &mut Reader,
        table: Option<&Table>,
    ) -> Result<NodeRef, Problem> {
        let Some(mut listing) = sound(listing(&mut self.chunks, &node).await)? else {
            return self.make_again(&path, node, reader, table).await;
        };
        let mut has_changed = false;
        for child in &mut listing.children {
            if let Body::Folder(inner) = &mut child.item.body {
                let new = Box::pin(self.relist(path.join(&child.name), inner.clone(), reader, table)).await?;
                has_changed |= new != *inner;
                *inner = new;
            }
        }
        if !has_changed {
            return Ok(node);
        }
        Ok(NodeRef { content: self.chunks.put_outline(&listing.encode()).await?, ..node })
    }

    async fn make_again(
        &mut self,
        path: &RelPath,
        lost: NodeRef,
        reader: &mut Reader,
        table: Option<&Table>,
    ) -> Result<NodeRef, Problem> {
        let Some(folder) = reader.tree().at(path).cloned() else { return Ok(lost) };
        let mut best = None;
        // What the extras held depends on the release and the options of the devices that wrote them.
        for (has_times, table) in
            [(true, None), (false, None)].into_iter().chain(table.map(|table| (true, Some(table))))
        {
            let mut lister = Lister { chunks: &mut self.chunks, reader, made: Vec::new(), has_times, table };
            let (node, _) = lister.folder(path, &folder).await?;
            let is_exact = node == lost;
            if is_exact || (best.is_none() && node.digest == lost.digest) {
                best = Some((node, lister.made));
            }
            if is_exact || best.is_none() {
                break;
            }
        }
        let Some((node, made)) = best else { return Ok(lost) };
        for (id, chunk) in made {
            self.chunks.put_anew(Class::Outline, id, &chunk).await?;
        }
        Ok(node)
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

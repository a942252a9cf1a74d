//! The vault as a set of chunks: those that the log names, and those on their way into it.

use super::catalog::{BlockAt, Catalog};
use super::fetcher::Fetcher;
pub(crate) use super::fetcher::fetch_table;
use super::packer::Packer;
use crate::format::chunker::{Chunker, Class, Gear};
use crate::format::keys::ChunkId;
use crate::format::node::Content;
use crate::format::pack::{Block, PACK_SIZE, PackRef};
use crate::log::Log;
use crate::site::{AT_ONCE, Site, is_local, side_by_side};
use state::Problem;
use std::collections::BTreeMap;
use std::rc::Rc;
use storage::{Hash, Range};

/// The most bytes of one folder's listing, or of one commit's changes.
const MAX_OUTLINE: usize = 1 << 30;

/// A chunk that has been read.
pub(crate) struct Chunk(Rc<Vec<u8>>, std::ops::Range<usize>);

impl std::ops::Deref for Chunk {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.0[self.1.clone()]
    }
}

pub(crate) struct Chunks<'a> {
    site: Site<'a>,
    gear: Rc<Gear>,
    pub catalog: Catalog,
    fetcher: Fetcher<'a>,
    packer: Packer,
    /// The packs that this run has sent or looked for, and whether the store has each.
    looked_for: BTreeMap<Hash, bool>,
    /// How many commits the catalog has heard of.
    followed: u64,
    /// Packs that are stored and in the catalog, and wait for a commit to name them.
    pub loose: Vec<PackRef>,
    /// Live packs whose tables cannot be read, so that their chunks are in no catalog.
    pub unreadable: Vec<(PackRef, Problem)>,
}

impl<'a> Chunks<'a> {
    pub(crate) fn new(site: &Site<'a>) -> Self {
        Self {
            site: site.clone(),
            gear: Gear::new(&site.keys),
            catalog: Catalog::default(),
            fetcher: Fetcher::new(site),
            packer: Packer::default(),
            looked_for: BTreeMap::new(),
            followed: 0,
            loose: Vec::new(),
            unreadable: Vec::new(),
        }
    }

    /// Has the next [`Self::follow`] begin from nothing.
    pub(crate) fn reset(&mut self) {
        (self.catalog, self.followed, self.unreadable) = Default::default();
    }

    /// Lets go of the memory that only a transfer needs.
    pub(crate) fn rest(&mut self) {
        self.fetcher.forget();
        self.looked_for.clear();
        self.packer = Packer::default();
    }

    /// Brings the catalog up to `log`. A chunk of a retired pack is unknown from then on, which is
    /// how a slow writer learns that it has to send it again.
    pub(crate) async fn follow(&mut self, log: &Log<'_>) -> Result<(), Problem> {
        let has_lost =
            (self.followed + 1..=log.number()).any(|number| !log.commit(number).retired.is_empty());
        if has_lost {
            self.reset();
        }
        self.loose.retain(|pack| !log.is_live(&pack.hash) && !log.is_retired(&pack.hash));
        let mut packs = [log.packs_of(self.followed + 1..=log.number()), self.loose.clone()].concat();
        packs.retain(|pack| !self.catalog.has_pack(&pack.hash));
        for batch in packs.chunks(AT_ONCE) {
            for (pack, table) in batch.iter().zip(self.tables(batch).await) {
                match table {
                    Ok(table) => self.catalog.add(*pack, &table),
                    Err(problem) if is_local(&problem) => self.unreadable.push((*pack, problem)),
                    Err(problem) => return Err(problem),
                }
            }
        }
        if has_lost && self.followed == 0 && !packs.is_empty() {
            self.fetcher.tables.retain(&packs.iter().map(|pack| pack.hash).collect());
            self.fetcher.outline.retain(&self.catalog.blocks().map(|block| block.key()).collect());
        }
        self.followed = log.number();
        Ok(())
    }

    /// The table of each pack, from the cache where it can be.
    pub(crate) async fn tables(&mut self, packs: &[PackRef]) -> Vec<Result<Vec<Block>, Problem>> {
        let (fetcher, Site { storage, keys, .. }) = (&mut self.fetcher, &self.site);
        let get = async |pack: &PackRef| match fetcher.cached_table(pack) {
            Some(table) => Ok((table, Vec::new())),
            None => fetch_table(*storage, keys, pack).await,
        };
        let results = side_by_side(packs, get).await;
        turn::spend(100 * packs.len() as u64).await;
        let keep = |(pack, result): (&PackRef, Result<(_, Vec<u8>), Problem>)| {
            let (table, bytes) = result?;
            if !bytes.is_empty() {
                fetcher.tables.put(pack.hash, &bytes);
            }
            Ok(table)
        };
        packs.iter().zip(results).map(keep).collect()
    }

    /// Takes over the packs that a run of this device sent before it died, so that it can go on.
    pub(crate) async fn adopt(&mut self, log: &Log<'_>) -> Result<(), Problem> {
        let mut settled = Vec::new();
        for pack in
            self.site.memory.loose().into_iter().filter(|pack| !self.loose.contains(pack)).collect::<Vec<_>>()
        {
            if log.is_live(&pack.hash) || log.is_retired(&pack.hash) {
                settled.push(pack);
                continue;
            }
            // Only the store can tell whether it arrived.
            match fetch_table(self.site.storage, &self.site.keys, &pack).await {
                Ok((table, bytes)) => {
                    self.fetcher.tables.put(pack.hash, &bytes);
                    self.catalog.add(pack, &table);
                    self.loose.push(pack);
                }
                Err(problem) if is_local(&problem) => settled.push(pack),
                Err(problem) => return Err(problem),
            }
        }
        if settled.is_empty() { Ok(()) } else { self.site.memory.forget_loose(&settled) }
    }

    pub(crate) fn has(&self, id: &ChunkId) -> bool {
        self.catalog.find(id).is_some() || self.packer.holds(id)
    }

    pub(crate) async fn block(&mut self, block: &BlockAt) -> Result<Rc<Vec<u8>>, Problem> {
        self.fetcher.block(block, false).await
    }

    pub(crate) fn is_outline(&self, block: &BlockAt) -> bool {
        self.fetcher.outline.get(&block.key()).is_some()
    }

    pub(crate) async fn read(&mut self, id: &ChunkId, class: Class) -> Result<Chunk, Problem> {
        let unknown = || Problem::failed("a part of it is in no pack");
        let at = self
            .catalog
            .find(id)
            .ok_or_else(|| self.unreadable.first().map_or_else(unknown, |(_, why)| why.clone()))?;
        let block = self.fetcher.block(&at.block, class == Class::Outline).await?;
        Ok(Chunk(block, at.offset as usize..(at.offset + at.length) as usize))
    }

    /// All of `content` in one piece, if that is at most `limit` bytes.
    pub(crate) async fn read_all(
        &mut self,
        content: &Content,
        class: Class,
        limit: usize,
    ) -> Result<Vec<u8>, Problem> {
        let mut bytes = Vec::new();
        for id in content {
            bytes.extend_from_slice(&self.read(id, class).await?);
            if bytes.len() > limit {
                return Err(Problem::failed(format_args!(
                    "it is larger than {}",
                    state::text::size(limit as u64)
                )));
            }
        }
        Ok(bytes)
    }

    pub(crate) async fn read_outline(&mut self, content: &Content) -> Result<Vec<u8>, Problem> {
        self.read_all(content, Class::Outline, MAX_OUTLINE).await
    }

    pub(crate) fn chunker(&self, class: Class) -> Chunker {
        Chunker::new(&self.gear, class)
    }

    pub(crate) async fn id(&self, chunk: &[u8]) -> ChunkId {
        turn::spend_bytes(chunk.len() / 2).await;
        self.site.keys.chunk_id(chunk)
    }

    /// Stores a chunk, unless the vault has it.
    pub(crate) async fn put(&mut self, class: Class, chunk: &[u8]) -> Result<ChunkId, Problem> {
        let id = self.id(chunk).await;
        if !self.packer.holds(&id) && !self.is_stored(&id).await? {
            self.put_anew(class, id, chunk).await?;
        }
        Ok(id)
    }

    /// Whether the store still has a pack with this chunk. The catalog may be from the cache, and a
    /// new file must not count on a pack that has been lost since.
    async fn is_stored(&mut self, id: &ChunkId) -> Result<bool, Problem> {
        let Some(pack) = self.catalog.find(id).map(|at| at.block.pack) else { return Ok(false) };
        if let Some(is_there) = self.looked_for.get(&pack.hash) {
            return Ok(*is_there);
        }
        let last_byte = Range { offset: pack.size.saturating_sub(1), length: 1 };
        let is_there = match self.site.storage.read(pack.name(), last_byte).await {
            Err(problem) if !is_local(&problem) => return Err(problem),
            read => read.is_ok_and(|found| found.is_some_and(|bytes| !bytes.is_empty())),
        };
        self.looked_for.insert(pack.hash, is_there);
        Ok(is_there)
    }

    /// Stores a chunk, even if the vault has it.
    pub(crate) async fn put_anew(&mut self, class: Class, id: ChunkId, chunk: &[u8]) -> Result<(), Problem> {
        self.packer
            .add(&self.site.keys, class, id, chunk)
            .await
            .inspect_err(|_| self.packer = Packer::default())?;
        if self.packer.is_full() { self.flush().await } else { Ok(()) }
    }

    pub(crate) async fn put_outline(&mut self, bytes: &[u8]) -> Result<Content, Problem> {
        if bytes.len() > MAX_OUTLINE {
            return Err(Problem::failed("a folder's listing would be larger than 1 GiB"));
        }
        let (mut chunker, mut content) = (self.chunker(Class::Outline), Content::new());
        chunker.add(bytes);
        while let Some(chunk) = chunker.next(true) {
            content.push(self.put(Class::Outline, chunk).await?);
        }
        Ok(content)
    }

    /// Makes all chunks so far durable. If that fails, the vault does not have them.
    pub(crate) async fn flush(&mut self) -> Result<(), Problem> {
        let Some((pack, outline)) = std::mem::take(&mut self.packer).finish(&self.site.keys).await? else {
            return Ok(());
        };
        if pack.bytes.len() >= PACK_SIZE / 2 {
            self.site.memory.add_loose(&pack.reference)?;
        }
        // The name is the hash of fresh ciphertext, so if it is taken, that was this very call.
        self.site.storage.create(pack.reference.name(), &pack.bytes).await?;
        self.fetcher.tables.put(pack.reference.hash, &pack.bytes[pack.bytes.len() - pack.ending..]);
        for (block, _) in BlockAt::all(pack.reference, &pack.table)
            .filter(|(at, _)| outline.contains(&(at.offset as usize)))
        {
            self.fetcher
                .outline
                .put(block.key(), &pack.bytes[block.offset as usize..][..block.stored as usize]);
        }
        self.catalog.add(pack.reference, &pack.table);
        self.looked_for.insert(pack.reference.hash, true);
        self.loose.push(pack.reference);
        Ok(())
    }
}

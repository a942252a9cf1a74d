//! Getting tables and blocks out of packs, with few requests.

use super::catalog::BlockAt;
use crate::device::cache::Cache;
use crate::format::keys::{Flaw, Keys};
use crate::format::pack::{Block, Ending, PackRef};
use crate::site::Site;
use state::Problem;
use std::collections::VecDeque;
use std::rc::Rc;
use storage::{Hash, Range, Storage};

/// So much of a pack's end is read in the hope that the table is no longer.
const TABLE_GUESS: u64 = 32 << 10;
/// Blocks that are read in a row are fetched in ever longer stretches, up to this.
const MAX_STRETCH: usize = 4 << 20;
/// How many stretches are kept, and how many bytes of opened blocks.
const STRETCHES: usize = 3;
const OPENED: usize = 12 << 20;

/// A pack's table, and the bytes that give it.
pub(crate) async fn fetch_table(
    storage: &dyn Storage,
    keys: &Keys,
    pack: &PackRef,
) -> Result<(Vec<Block>, Vec<u8>), Problem> {
    let mut length = TABLE_GUESS.min(pack.size).max(1);
    loop {
        let read =
            storage.read(pack.name(), Range { offset: pack.size.saturating_sub(length), length }).await?;
        let mut bytes = read.ok_or_else(|| Flaw::Missing.of(pack.name()))?;
        match pack.table(keys, &bytes).map_err(|flaw| flaw.of(pack.name()))? {
            Ending::Table(table, used) => return Ok((table, bytes.split_off(bytes.len() - used))),
            Ending::Short(needed) if needed as u64 > length => length = needed as u64,
            Ending::Short(_) => return Err(Flaw::Damaged.of(pack.name())),
        }
    }
}

/// Some ciphertext of a pack.
struct Stretch {
    pack: Hash,
    offset: usize,
    bytes: Vec<u8>,
}

impl Stretch {
    fn part(&self, block: &BlockAt) -> Option<&[u8]> {
        let start =
            (block.offset as usize).checked_sub(self.offset).filter(|_| self.pack == block.pack.hash)?;
        self.bytes.get(start..start + block.stored as usize)
    }

    fn leads_to(&self, block: &BlockAt) -> bool {
        self.pack == block.pack.hash
            && (self.offset..=self.offset + self.bytes.len()).contains(&(block.offset as usize))
    }
}

/// The pack and the offset of a block.
type Opened = (Hash, u32);

pub(crate) struct Fetcher<'a> {
    site: Site<'a>,
    pub tables: Cache,
    /// The blocks of folders, history and rules.
    pub outline: Cache,
    /// Both have the most recently used last.
    stretches: VecDeque<Stretch>,
    opened: VecDeque<(Opened, Rc<Vec<u8>>)>,
}

impl<'a> Fetcher<'a> {
    pub(crate) fn new(site: &Site<'a>) -> Self {
        let [tables, outline] = ["tables", "outline"].map(|name| Cache::open(&site.memory, name));
        Self { site: site.clone(), tables, outline, stretches: VecDeque::new(), opened: VecDeque::new() }
    }

    pub(crate) fn cached_table(&self, pack: &PackRef) -> Option<Vec<Block>> {
        match pack.table(&self.site.keys, &self.tables.get(&pack.hash)?) {
            Ok(Ending::Table(table, _)) => Some(table),
            _ => None,
        }
    }

    /// Lets go of what was read.
    pub(crate) fn forget(&mut self) {
        (self.stretches, self.opened) = Default::default();
    }

    /// A block, opened. With `keep` it stays in the device's cache.
    pub(crate) async fn block(&mut self, block: &BlockAt, keep: bool) -> Result<Rc<Vec<u8>>, Problem> {
        let key = (block.pack.hash, block.offset);
        let known =
            self.opened.iter().rposition(|(other, _)| *other == key).and_then(|at| self.opened.remove(at));
        let plain = match known {
            Some((_, plain)) => plain,
            None => Rc::new(self.open(block, keep).await?),
        };
        self.opened.push_back((key, plain.clone()));
        while self.opened.len() > 64
            || self.opened.iter().map(|(_, plain)| plain.len()).sum::<usize>() > OPENED
        {
            self.opened.pop_front();
        }
        Ok(plain)
    }

    async fn open(&mut self, block: &BlockAt, keep: bool) -> Result<Vec<u8>, Problem> {
        turn::spend_bytes(block.plain as usize).await;
        let open = |sealed: &[u8]| block.pack.open_block(&self.site.keys, block.offset, block.plain, sealed);
        if let Some(Ok(plain)) = self.outline.get(&block.key()).as_deref().map(open) {
            return Ok(plain);
        }
        let stretch = match self.stretches.iter().position(|stretch| stretch.part(block).is_some()) {
            Some(at) => self.stretches.remove(at),
            None => {
                let before = self.stretches.iter().position(|stretch| stretch.leads_to(block));
                let before =
                    before.and_then(|at| self.stretches.remove(at)).map_or(0, |before| before.bytes.len());
                let length = (2 * before).min(MAX_STRETCH).max(block.stored as usize) as u64;
                let read =
                    self.site.storage.read(block.pack.name(), Range { offset: block.offset.into(), length });
                read.await?.map(|bytes| Stretch {
                    pack: block.pack.hash,
                    offset: block.offset as usize,
                    bytes,
                })
            }
        };
        let stretch = stretch.ok_or_else(|| Flaw::Missing.of(block.pack.name()))?;
        let sealed = stretch.part(block).unwrap_or_default();
        let plain = open(sealed).map_err(|flaw| flaw.of(block.pack.name()))?;
        if keep {
            self.outline.put(block.key(), sealed);
        }
        if self.stretches.len() == STRETCHES {
            self.stretches.pop_front();
        }
        self.stretches.push_back(stretch);
        Ok(plain)
    }
}

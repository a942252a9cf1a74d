//! Giving packs up without a lock.
//!
//! A pack is retired by a commit, and deleted only after that. The commit is made on top of the last
//! one, whose needs were marked. So a writer that is slower has to read it before it can commit, and
//! then sees which of its chunks are gone. A writer that is quicker makes this commit start again.

use super::marks::Marks;
use crate::content::catalog::BlockAt;
use crate::format::chunker::Class;
use crate::format::commit::Commit;
use crate::format::pack::PackRef;
use crate::site::is_local;
use crate::vault::{ATTEMPTS, Vault};
use state::Problem;
use std::collections::BTreeSet;
use storage::{Hash, Name};

impl Vault<'_> {
    /// Moves the horizon, and gives up those of `doomed` whose live chunks can be moved elsewhere,
    /// and those of `orphans` that no commit has named meanwhile.
    pub(super) async fn retire(
        &mut self,
        marks: &mut Marks,
        horizon: u64,
        doomed: &[PackRef],
        orphans: &[Hash],
    ) -> Result<(), Problem> {
        for _ in 0..ATTEMPTS {
            self.mark_news(marks).await?;
            let (leaving, mut retired) = (doomed.iter().map(|pack| pack.hash).collect(), Vec::new());
            for pack in doomed {
                if self.log.is_live(&pack.hash) && self.evacuate(marks, pack, &leaving).await? {
                    retired.push(pack.hash);
                }
            }
            let is_ours = |hash: &Hash| self.chunks.loose.iter().any(|pack| pack.hash == *hash);
            retired.extend(orphans.iter().filter(|hash| !self.log.is_live(hash) && !is_ours(hash)));
            let next = self.log.next()?;
            // A pack that has to stay may still have had chunks saved from it.
            self.chunks.flush().await?;
            if retired.is_empty() && horizon <= next.horizon && self.chunks.loose.is_empty() {
                return Ok(());
            }
            if self
                .publish(Commit { horizon: horizon.max(next.horizon), retired: retired.clone(), ..next })
                .await?
            {
                for hash in retired {
                    self.site.storage.delete(Name::Pack(hash)).await?;
                }
                return Ok(());
            }
        }
        Err(Problem::failed("other devices kept committing first"))
    }

    /// Sees to it that each live chunk of `pack` can be read from a pack that is not `leaving`.
    /// False if one cannot. The others are moved even so: this device's cache may be the last to have them.
    pub(super) async fn evacuate(
        &mut self,
        marks: &Marks,
        pack: &PackRef,
        leaving: &BTreeSet<Hash>,
    ) -> Result<bool, Problem> {
        let table = match self.chunks.tables(&[*pack]).await.pop() {
            Some(Ok(table)) => table,
            Some(Err(problem)) if !is_local(&problem) => return Err(problem),
            // Whatever it holds is not needed if all that is needed is elsewhere, and sound.
            _ => return self.is_all_sound(marks, leaving).await,
        };
        let mut is_complete = true;
        for (at, block) in BlockAt::all(*pack, &table) {
            if turn::stopping() {
                return Err(Problem::stopped());
            }
            let (class, mut end) =
                (if self.chunks.is_outline(&at) { Class::Outline } else { Class::Data }, 0);
            for chunk in &block.chunks {
                let range = end..end + chunk.length as usize;
                end = range.end;
                if !marks.live.contains(&chunk.id) {
                    continue;
                }
                let other = self
                    .chunks
                    .catalog
                    .find(&chunk.id)
                    .filter(|other| !leaving.contains(&other.block.pack.hash));
                if let Some(other) = other
                    && sound(self.chunks.block(&other.block).await)?.is_some()
                {
                    continue;
                }
                let Some(plain) = sound(self.chunks.block(&at).await)? else {
                    is_complete = false;
                    break;
                };
                self.chunks.put_anew(class, chunk.id, &plain[range]).await?;
            }
        }
        Ok(is_complete)
    }

    /// Whether each live chunk can be read from a pack that is not `leaving`.
    async fn is_all_sound(&mut self, marks: &Marks, leaving: &BTreeSet<Hash>) -> Result<bool, Problem> {
        let mut blocks = std::collections::BTreeMap::new();
        for id in &marks.live {
            match self.chunks.catalog.find(id).filter(|at| !leaving.contains(&at.block.pack.hash)) {
                Some(at) => blocks.insert((at.block.pack.hash, at.block.offset), at.block),
                None => return Ok(false),
            };
        }
        for block in blocks.values() {
            if sound(self.chunks.block(block).await)?.is_none() {
                return Ok(false);
            }
        }
        Ok(true)
    }
}

/// `None` for trouble with one object.
pub(super) fn sound<T>(result: Result<T, Problem>) -> Result<Option<T>, Problem> {
    match result {
        Err(problem) if is_local(&problem) => Ok(None),
        result => result.map(Some),
    }
}

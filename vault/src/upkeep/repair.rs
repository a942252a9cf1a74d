//! Putting back what a store has lost: from another store, from this device's cache, or from the tree.

use super::audit::{Damage, read_checked};
use super::marks::Marks;
use super::retire::sound;
use crate::content::catalog::BlockAt;
use crate::content::chunks::Chunks;
use crate::format::key_file::marker;
use crate::format::keys::ChunkId;
use crate::format::node::Item;
use crate::format::pack::PackRef;
use crate::keyring::{Keyring, replace};
use crate::log::{Link, top};
use crate::tree::read::{root_item, walk};
use crate::vault::{ATTEMPTS, Vault, class_of};
use replica::Reader;
use state::{Problem, RelPath};
use std::collections::{BTreeMap, HashSet};
use storage::{Hash, Name, Range, Storage};

impl Vault<'_> {
    /// Puts back the commits that the vault's own log has lost, as far as this device or `copy` has
    /// them. It is for a log that [`Self::begin`] refuses, and never replaces a commit that is sound.
    pub async fn mend_log(&mut self, copy: Option<&dyn Storage>) -> Result<(), Problem> {
        let (own, keys, head) = (self.site.storage, self.site.keys.clone(), self.site.memory.head());
        let (mut seen, mut hash) = (BTreeMap::new(), head.hash);
        for number in (1..=head.number).rev() {
            let Some(link) = self.log.cached(hash).and_then(|object| Link::open(&keys, number, &object).ok())
            else {
                break;
            };
            seen.insert(number, std::mem::replace(&mut hash, link.commit.previous));
        }
        let read = async |storage: &dyn Storage, number| {
            let object = sound(storage.read(Name::Log(number), Range::ALL).await)?.flatten();
            Ok::<_, Problem>(
                object.and_then(|object| Some((Link::open(&keys, number, &object).ok()?, object))),
            )
        };
        let mut previous = Hash::default();
        for number in 1..=top(own, 0).await?.max(head.number) {
            if let Some((link, _)) = read(own, number).await? {
                previous = link.hash;
                continue;
            }
            let cached = seen.get(&number).and_then(|hash| self.log.cached(*hash));
            let spare = match (
                cached.and_then(|object| Some((Link::open(&keys, number, &object).ok()?, object))),
                copy,
            ) {
                (None, Some(copy)) => read(copy, number).await?,
                (cached, _) => cached,
            };
            let next = read(own, number + 1).await?.map(|(next, _)| next.commit.previous);
            let fits = |(link, _): &(Link, _)| {
                link.commit.previous == previous && next.is_none_or(|next| next == link.hash)
            };
            let Some((link, object)) = spare.filter(fits) else { return Ok(()) };
            // A free number is not deleted first: another device may be taking it just now.
            match own.read(Name::Log(number), Range::ALL).await {
                Ok(None) => _ = own.create(Name::Log(number), &object).await?,
                Ok(Some(now)) if Link::open(&keys, number, &now).is_ok() => return Ok(()),
                _ => replace(own, Name::Log(number), &object).await?,
            }
            self.notices.push(format!("put commit {number} back into the vault"));
            previous = link.hash;
        }
        Ok(())
    }

    /// Mends in `target` what it can of `damage`, with the objects of `source` and of this device.
    pub async fn mend(
        &mut self,
        target: &dyn Storage,
        damage: &mut Vec<Damage>,
        source: Option<&dyn Storage>,
    ) -> Result<(), Problem> {
        let keys = self.site.keys.clone();
        for flawed in damage.clone() {
            let is_mended = match flawed.object {
                None => {
                    let mut ring = Keyring::read(target).await?;
                    if let Some(source) = source {
                        ring.learn_from(&Keyring::read(source).await?, &keys).await?;
                    }
                    ring.ensure_recovery(&keys).await?;
                    ring.tidy(&keys).await?;
                    self.audit_keys(target).await?.is_none()
                }
                Some((name, hash)) => {
                    let own =
                        if name == Name::Marker { Some(marker(&keys.id)) } else { self.log.cached(hash) };
                    let bytes = match (own, source) {
                        (None, Some(source)) => sound(read_checked(source, name, hash).await)?,
                        (own, _) => own,
                    };
                    let Some(bytes) = bytes else { continue };
                    replace(target, name, &bytes).await?;
                    sound(read_checked(target, name, hash).await)?.is_some()
                }
            };
            if is_mended {
                damage.retain(|other| other.object != flawed.object);
                self.notices.push(format!("mended: {flawed}"));
            }
        }
        self.chunks.reset();
        self.chunks.rest();
        self.follow().await
    }

    /// Takes over the commits by which `copy` is ahead of the vault, if the vault has none of its own since.
    pub async fn catch_up_with(&mut self, copy: &dyn Storage) -> Result<(), Problem> {
        loop {
            let (own, number) = (self.site.storage, self.log.number() + 1);
            let Some(object) = copy.read(Name::Log(number), Range::ALL).await? else { return Ok(()) };
            let link = Link::open(&self.site.keys, number, &object).ok();
            let Some(link) = link.filter(|link| link.commit.previous == self.log.head().hash) else {
                return Ok(());
            };
            self.probe().await?;
            for pack in &link.commit.added {
                // A later commit may have retired it.
                if let Some(bytes) = sound(read_checked(copy, pack.name(), pack.hash).await)? {
                    own.create(pack.name(), &bytes).await?;
                }
            }
            if own.create(Name::Log(number), &object).await? {
                self.notices.push(format!("took commit {number} over from a copy"));
            }
            self.catch_up(number).await?;
        }
    }

    /// Commits the chunks that were stored anew, and leaves the tree as it is.
    pub(super) async fn publish_chunks(&mut self) -> Result<(), Problem> {
        self.chunks.flush().await?;
        for _ in 0..ATTEMPTS {
            if self.chunks.loose.is_empty() || self.publish(self.log.next()?).await? {
                return Ok(());
            }
        }
        Err(Problem::failed("other devices kept committing first"))
    }

    /// Moves what the present tree needs out of `packs`. They stay, since what the history needs is unknown.
    async fn save_present(&mut self, packs: &[PackRef]) -> Result<(), Problem> {
        let (mut marks, leaving) = (Marks::default(), packs.iter().map(|pack| pack.hash).collect());
        self.mark_tree(&mut marks, self.log.number()).await?;
        for pack in packs {
            self.evacuate(&marks, pack, &leaving).await?;
        }
        self.publish_chunks().await
    }

    fn damaged_packs(&self, damage: &[Damage]) -> Vec<PackRef> {
        let is_damaged =
            |pack: &PackRef| damage.iter().any(|damage| damage.object == Some((pack.name(), pack.hash)));
        self.log.packs().into_iter().filter(is_damaged).collect()
    }

    /// The chunks of `packs` that can no longer be read.
    async fn lost_chunks(&mut self, packs: &[PackRef]) -> Result<HashSet<ChunkId>, Problem> {
        let mut lost = HashSet::new();
        for pack in packs {
            let Some(table) = self.chunks.tables(&[*pack]).await.pop().map(sound).transpose()?.flatten()
            else {
                continue;
            };
            for (at, block) in BlockAt::all(*pack, &table) {
                if sound(self.chunks.block(&at).await)?.is_none() {
                    let is_here = |id: &ChunkId| {
                        self.chunks.catalog.find(id).is_some_and(|found| found.block.pack == *pack)
                    };
                    lost.extend(block.chunks.iter().map(|chunk| chunk.id).filter(is_here));
                }
            }
        }
        Ok(lost)
    }

    /// The files of the present tree that cannot be read from the vault, and the chunks that they lack.
    async fn lost_files(&mut self, damage: &[Damage]) -> Result<(Vec<RelPath>, HashSet<ChunkId>), Problem> {
        let (unreadable, mut paths, mut wanted) =
            (self.lost_chunks(&self.damaged_packs(damage)).await?, Vec::new(), HashSet::new());
        let visit = |chunks: &Chunks<'_>, path: &RelPath, item: &Item| {
            let content = item.file().map_or(&[][..], |file| &file.content);
            let mut lacking =
                content.iter().filter(|id| unreadable.contains(id) || !chunks.has(id)).peekable();
            paths.extend(lacking.peek().map(|_| path.clone()));
            wanted.extend(lacking);
            true
        };
        walk(&mut self.chunks, RelPath::default(), root_item(&self.log.last().root), visit).await?;
        Ok((paths, wanted))
    }

    /// The files of the present tree that cannot be read from the vault, given its `damage`.
    pub async fn unreadable_files(&mut self, damage: &[Damage]) -> Result<Vec<RelPath>, Problem> {
        Ok(self.lost_files(damage).await?.0)
    }

    /// Stores anew the lost chunks that the files of `reader` have, and then gives up each damaged pack
    /// that nothing needs any more. One that an old version needs stays, since a copy may still have it.
    pub async fn mend_from_tree(
        &mut self,
        damage: &mut Vec<Damage>,
        reader: &mut Reader,
    ) -> Result<(), Problem> {
        let (paths, mut wanted) = self.lost_files(damage).await?;
        for path in paths {
            let class = class_of(&path);
            let put = async |chunks: &mut Chunks<'_>, chunk: &[u8]| {
                let id = chunks.id(chunk).await;
                if wanted.remove(&id) { chunks.put_anew(class, id, chunk).await } else { Ok(()) }
            };
            let _ = self.chunks.cut((reader, &path.into()), class, &|_| {}, put).await?;
        }
        self.publish_chunks().await?;
        let (packs, horizon) = (self.damaged_packs(damage), self.log.last().horizon);
        if !packs.is_empty() {
            match sound(self.mark_from(horizon).await)? {
                Some(mut marks) => self.retire(&mut marks, horizon, &packs, &[]).await?,
                None => self.save_present(&packs).await?,
            }
        }
        let before = damage.len();
        self.drop_retired(damage);
        if damage.len() < before {
            self.notices.push(format!(
                "mended {} from the files of this device",
                state::text::count((before - damage.len()) as u64, "damaged pack")
            ));
        }
        Ok(())
    }
}

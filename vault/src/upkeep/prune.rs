//! Dropping old versions, and choosing the packs whose room is worth getting back.

use super::marks::Marks;
use crate::content::catalog::BlockAt;
use crate::format::pack::PackRef;
use crate::site::is_local;
use crate::vault::Vault;
use state::text::unhex;
use state::{Cause, Problem};
use storage::{Hash, Name, Section};

const DAY: i64 = 86_400;
/// With the same limits, pruning is done this often, in seconds.
const INTERVAL: i64 = 3600;
/// A pack that no commit names is left alone for so long after this device first saw it. That only
/// spares a slow writer from sending it again; its safety does not depend on the time.
const ORPHAN_PATIENCE: i64 = 7 * DAY;
/// A pack is rewritten once this fraction of it is dead.
const WORTH_REWRITING: u64 = 8;
/// How many packs one commit rewrites, which bounds the room that pruning needs, and how many it drops.
const REWRITES: usize = 8;
const DROPS: usize = 50_000;

const PRUNED: &str = "pruned";
const ORPHAN: &str = "orphan:";

impl Vault<'_> {
    /// Drops the versions that were taken more than `days` ago, and the oldest of those that take more
    /// than `bytes` together, but for that limit none that this run took. Gives the bytes freed.
    pub async fn prune(&mut self, days: Option<u32>, bytes: Option<u64>) -> Result<u64, Problem> {
        let (now, limits) = (self.site.now().unix(), format!("{days:?},{bytes:?}"));
        if days.is_none() && bytes.is_none() || !self.is_due(now, &limits, days, bytes) {
            return Ok(0);
        }
        self.log.next()?;
        let before = self.size();
        self.retrying(async |vault| vault.prune_now(now, days, bytes).await).await?;
        let note = format!("{limits} {now} {}", self.began);
        self.site.memory.edit(|notes| _ = notes.insert(PRUNED.into(), note))?;
        Ok(before.saturating_sub(self.size()))
    }

    fn is_due(&self, now: i64, limits: &str, days: Option<u32>, bytes: Option<u64>) -> bool {
        let note = self.site.memory.note(PRUNED).unwrap_or_default();
        let last = || {
            let (time, number) = note.strip_prefix(limits)?.strip_prefix(' ')?.split_once(' ')?;
            Some((time.parse::<i64>().ok()?, number.parse::<u64>().ok()?))
        };
        let Some((time, number)) = last() else { return true };
        let since = number.max(self.log.last().horizon) + 1..=self.log.number();
        let taken = since.map(|number| self.log.commit(number).taken_bytes).fold(0, u64::saturating_add);
        let allowance = if days == Some(0) { 0 } else { bytes.map_or(u64::MAX, |bytes| bytes / 8) };
        let has_leftovers = days == Some(0) && !self.site.memory.loose().is_empty();
        now.abs_diff(time) >= INTERVAL as u64 || taken > allowance || has_leftovers
    }

    async fn prune_now(&mut self, now: i64, days: Option<u32>, bytes: Option<u64>) -> Result<(), Problem> {
        if days == Some(0) {
            // What this device sent of a file that did not fit can go at once, if a commit names it.
            self.chunks.adopt(&self.log).await?;
            self.publish_chunks().await?;
        }
        let mut horizon = days.map_or(self.log.last().horizon, |days| self.horizon_by_age(now, days));
        if let Some(bytes) = bytes {
            horizon = self.horizon_by_size(horizon, bytes).await?;
        }
        let (mut marks, orphans) = (self.mark_from(horizon).await?, self.orphans(now).await?);
        let (dead, wasteful) = self.doomed(&marks, days == Some(0)).await?;
        // What needs no rewriting goes first, so that a full store gets the room for the rest.
        self.retire(
            &mut marks,
            horizon,
            &dead[..dead.len().min(DROPS)],
            &orphans[..orphans.len().min(DROPS)],
        )
        .await?;
        for packs in wasteful.chunks(REWRITES) {
            match self.retire(&mut marks, horizon, packs, &[]).await {
                // Each pack that goes makes room for what is left of the next.
                Err(problem) if problem.cause == Cause::Full && packs.len() > 1 => {
                    for pack in packs {
                        self.retire(&mut marks, horizon, &[*pack], &[]).await?;
                    }
                }
                retired => retired?,
            }
        }
        Ok(())
    }

    /// Commits go in their order, so one with a wrong time can keep others for longer, and drop none.
    fn horizon_by_age(&self, now: i64, days: u32) -> u64 {
        let is_old =
            |number: &u64| days == 0 || self.log.commit(*number).time.unix() <= now - i64::from(days) * DAY;
        let horizon = self.log.last().horizon;
        // A repair changes the tree's listings without being a run.
        let is_change = |number: &u64| {
            let commit = self.log.commit(*number);
            !commit.run.is_empty() || commit.root != self.log.commit(number - 1).root
        };
        let runs = (horizon + 1..=self.log.number()).filter(is_change);
        runs.take_while(is_old).last().unwrap_or(horizon)
    }

    /// Goes back from the present until the room that only the history needs is over `limit`.
    async fn horizon_by_size(&mut self, floor: u64, limit: u64) -> Result<u64, Problem> {
        let (mut marks, last) = (Marks::default(), self.log.number());
        self.mark_tree(&mut marks, last).await?;
        let present = marks.cost;
        for number in (floor + 1..=last).rev() {
            self.mark_changes(&mut marks, number).await?;
            self.mark_tree(&mut marks, number - 1).await?;
            if marks.cost - present > limit && number <= self.began && !self.log.commit(number).run.is_empty()
            {
                return Ok(number);
            }
        }
        Ok(floor)
    }

    /// The packs with nothing live, and those with enough dead; if `thorough`, with any. Of the latter,
    /// those that need the least room elsewhere come first.
    async fn doomed(
        &mut self,
        marks: &Marks,
        thorough: bool,
    ) -> Result<(Vec<PackRef>, Vec<PackRef>), Problem> {
        let (mut dead, mut wasteful) = (Vec::new(), Vec::new());
        for pack in self.log.packs() {
            let table = match self.chunks.tables(&[pack]).await.pop() {
                Some(Ok(table)) => table,
                Some(Err(problem)) if !is_local(&problem) => return Err(problem),
                _ => {
                    wasteful.push((0, pack));
                    continue;
                }
            };
            let (mut needed, mut waste) = (0, 0);
            for (at, block) in BlockAt::all(pack, &table) {
                let is_here = |id| self.chunks.catalog.find(id).is_some_and(|found| found.block.pack == pack);
                let live =
                    block.chunks.iter().filter(|chunk| marks.live.contains(&chunk.id) && is_here(&chunk.id));
                let live: u64 = live.map(|chunk| u64::from(chunk.length)).sum();
                needed += live;
                waste += ((block.plain() - live) * u64::from(at.stored)).div_ceil(block.plain().max(1));
            }
            if needed == 0 {
                dead.push(pack);
            } else if waste > if thorough { 0 } else { pack.size / WORTH_REWRITING } {
                wasteful.push((pack.size.saturating_sub(waste), pack));
            }
        }
        wasteful.sort_by_key(|(room, _)| *room);
        Ok((dead, wasteful.into_iter().map(|(_, pack)| pack).collect()))
    }

    /// Deletes the retired packs that a pruner has left, and gives those that have long been in no commit.
    async fn orphans(&mut self, now: i64) -> Result<Vec<Hash>, Problem> {
        let mut unnamed = Vec::new();
        for (name, _) in self.site.storage.list(Section::Packs, None).await? {
            match name {
                Name::Pack(hash) if self.log.is_retired(&hash) => self.site.storage.delete(name).await?,
                Name::Pack(hash) if !self.log.is_live(&hash) && unnamed.len() < DROPS => {
                    unnamed.push(format!("{ORPHAN}{hash}"))
                }
                _ => {}
            }
        }
        self.site.memory.edit(|notes| {
            notes.retain(|key, _| !key.starts_with(ORPHAN) || unnamed.binary_search(key).is_ok());
            unnamed.iter().for_each(|key| _ = notes.entry(key.clone()).or_insert(now.to_string()));
        })?;
        let is_old = |(_, seen): &(String, String)| {
            seen.parse().is_ok_and(|seen: i64| now.saturating_sub(seen) > ORPHAN_PATIENCE)
        };
        Ok(self
            .site
            .memory
            .notes_under(ORPHAN)
            .into_iter()
            .filter(is_old)
            .filter_map(|(hash, _)| unhex(&hash).map(Hash))
            .collect())
    }
}

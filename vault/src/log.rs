//! The chain of commits. Creating the next link is the only way in which a vault changes.

use crate::device::cache::Cache;
use crate::device::memory::Head;
use crate::format::commit::{Commit, LEVEL, PENDING, parse_pending};
use crate::format::keys::{Flaw, Keys};
use crate::format::pack::PackRef;
use crate::site::{AT_ONCE, Site, side_by_side};
use state::Problem;
use std::collections::{BTreeMap, BTreeSet};
use storage::{Hash, Name, Range, Section, Storage};

pub(crate) struct Link {
    pub hash: Hash,
    pub commit: Commit,
}

impl Link {
    pub(crate) fn open(keys: &Keys, number: u64, object: &[u8]) -> Result<Self, Flaw> {
        Ok(Self { hash: Hash::of(object), commit: Commit::open(keys, number, object)? })
    }
}

/// How the store's log differs from the one in memory.
pub(crate) struct News {
    /// How many links they have in common.
    pub shared: usize,
    links: Vec<Link>,
}

impl News {
    /// The store's last commit.
    pub(crate) fn number(&self) -> u64 {
        (self.shared + self.links.len()) as u64
    }
}

pub(crate) struct Log<'a> {
    site: Site<'a>,
    cache: Cache,
    /// Commit 1 is the first.
    pub links: Vec<Link>,
    /// The packs that some commit has added and none has retired.
    live: BTreeSet<Hash>,
    retired: BTreeSet<Hash>,
    /// Stands for commit 0: an empty tree.
    origin: Commit,
}

/// The highest number in the log of `storage`, which is expected to be at least `floor`.
pub(crate) async fn top(storage: &dyn Storage, floor: u64) -> Result<u64, Problem> {
    let mut listed = storage.list(Section::Log, floor.checked_sub(1).map(Name::Log)).await?;
    if listed.is_empty() && floor > 1 {
        listed = storage.list(Section::Log, None).await?;
    }
    Ok(if let Some((Name::Log(number), _)) = listed.last() { *number } else { 0 })
}

/// Puts a commit that was made elsewhere into the log of `storage`. False if another has its number.
pub(crate) async fn transplant(storage: &dyn Storage, number: u64, object: &[u8]) -> Result<bool, Problem> {
    let name = Name::Log(number);
    Ok(storage.create(name, object).await?
        || storage.read(name, Range::ALL).await?.as_deref() == Some(object))
}

fn broken(flaw: Flaw, number: u64) -> Problem {
    let problem = flaw.of(Name::Log(number));
    if flaw == Flaw::Newer {
        return problem.during("the vault cannot be used");
    }
    Problem::refused(format_args!(
        "the vault cannot be used: {problem}. Nothing was changed. \
         Run with --verify --repair on a device that has seen that commit, or with a copy"
    ))
}

impl<'a> Log<'a> {
    pub(crate) fn new(site: &Site<'a>) -> Self {
        let (cache, none) = (Cache::open(&site.memory, "log"), BTreeSet::new());
        Self {
            site: site.clone(),
            cache,
            links: Vec::new(),
            live: none.clone(),
            retired: none,
            origin: Commit::default(),
        }
    }

    pub(crate) fn number(&self) -> u64 {
        self.links.len() as u64
    }

    pub(crate) fn head(&self) -> Head {
        Head { number: self.number(), hash: self.hash(self.number()).unwrap_or_default() }
    }

    pub(crate) fn hash(&self, number: u64) -> Option<Hash> {
        number
            .checked_sub(1)
            .map_or(Some(Hash::default()), |index| Some(self.links.get(index as usize)?.hash))
    }

    /// Commit `number`, which is at most the last.
    pub(crate) fn commit(&self, number: u64) -> &Commit {
        number.checked_sub(1).map_or(&self.origin, |index| &self.links[index as usize].commit)
    }

    pub(crate) fn last(&self) -> &Commit {
        self.commit(self.number())
    }

    /// The object of the commit with this hash, if this device has kept it.
    pub(crate) fn cached(&self, hash: Hash) -> Option<Vec<u8>> {
        self.cache.get(&hash).filter(|object| Hash::of(object) == hash)
    }

    pub(crate) fn is_live(&self, pack: &Hash) -> bool {
        self.live.contains(pack)
    }

    pub(crate) fn is_retired(&self, pack: &Hash) -> bool {
        self.retired.contains(pack)
    }

    /// The live packs that the commits in `numbers` have added, oldest first.
    pub(crate) fn packs_of(&self, numbers: std::ops::RangeInclusive<u64>) -> Vec<PackRef> {
        let mut seen = BTreeSet::new();
        let added = numbers.flat_map(|number| &self.commit(number).added);
        added.filter(|pack| self.is_live(&pack.hash) && seen.insert(pack.hash)).copied().collect()
    }

    pub(crate) fn packs(&self) -> Vec<PackRef> {
        self.packs_of(1..=self.number())
    }

    /// Reads the store's last commit, and from it backwards those that are not in memory. The store is
    /// expected to have `floor` commits, and is known to have `least`.
    pub(crate) async fn news(&mut self, floor: u64, least: u64) -> Result<News, Problem> {
        let Site { storage, keys, .. } = &self.site;
        let mut number = top(*storage, floor).await?.max(least);
        let (mut links, mut wanted, mut fetched) = (Vec::new(), None, BTreeMap::new());
        // Who cannot put a copy's pending commits into its log reads them where they are.
        if !self.site.may_write() {
            let pending = storage.read(PENDING, Range::ALL).await?.unwrap_or_default();
            for (next, object) in parse_pending(&pending) {
                if Some(next) == number.checked_add(1) && Link::open(keys, next, object).is_ok() {
                    fetched.insert(next, Ok(Some(object.to_vec())));
                    number = next;
                }
            }
        }
        while number > 0 && (wanted.is_none() || wanted != self.hash(number)) {
            let cached = wanted.and_then(|hash| self.cached(hash));
            let is_cached = cached.is_some();
            if cached.is_none() && !fetched.contains_key(&number) {
                // Those below `floor` are probably cached, and the first has yet to prove itself.
                let ahead = if wanted.is_none() { 0 } else { AT_ONCE as u64 - 1 };
                let lowest = number.saturating_sub(ahead).max(if number > floor { floor + 1 } else { 1 });
                let numbers: Vec<_> = (lowest..=number).collect();
                let read = async |number: &u64| storage.read(Name::Log(*number), Range::ALL).await;
                fetched = numbers.iter().copied().zip(side_by_side(&numbers, read).await).collect();
            }
            let object = match cached {
                Some(object) => object,
                None => fetched
                    .remove(&number)
                    .transpose()?
                    .flatten()
                    .ok_or_else(|| broken(Flaw::Missing, number))?,
            };
            let link = Link::open(keys, number, &object).map_err(|flaw| broken(flaw, number))?;
            if wanted.is_some_and(|hash| hash != link.hash) {
                return Err(broken(Flaw::Damaged, number));
            }
            if Some(link.hash) == self.hash(number) {
                break;
            }
            if !is_cached && self.cached(link.hash).is_none() {
                self.cache.put(link.hash, &object);
            }
            (wanted, number) = (Some(link.commit.previous), number - 1);
            links.push(link);
            turn::spend(10).await;
        }
        links.reverse();
        Ok(News { shared: number as usize, links })
    }

    /// Whether the log would lead through `head` after `news`.
    pub(crate) fn descends(&self, news: &News, head: Head) -> bool {
        match (head.number as usize).checked_sub(news.shared + 1) {
            Some(index) => news.links.get(index).is_some_and(|link| link.hash == head.hash),
            None => self.hash(head.number) == Some(head.hash),
        }
    }

    pub(crate) fn accept(&mut self, News { shared, mut links }: News) {
        if shared < self.links.len() {
            links.splice(..0, self.links.drain(..).take(shared));
            (self.live, self.retired) = Default::default();
        }
        links.into_iter().for_each(|link| self.push(link));
    }

    fn push(&mut self, link: Link) {
        self.retired.extend(&link.commit.retired);
        self.live.extend(
            link.commit.added.iter().map(|pack| pack.hash).filter(|hash| !self.retired.contains(hash)),
        );
        link.commit.retired.iter().for_each(|hash| _ = self.live.remove(hash));
        self.links.push(link);
    }

    /// A commit that follows the last and changes nothing.
    pub(crate) fn next(&self) -> Result<Commit, Problem> {
        let last = self.last();
        if last.writers > LEVEL {
            return Err(Problem::refused(
                "a newer tlvsync has written to this vault. Upgrade this program to write to it",
            ));
        }
        Ok(Commit {
            readers: last.readers.max(1),
            writers: last.writers.max(1),
            previous: self.head().hash,
            time: self.site.now(),
            root: last.root.clone(),
            horizon: last.horizon,
            ..Commit::default()
        })
    }

    /// Tries to make `commit` the next. False if another device was first.
    pub(crate) async fn append(&mut self, commit: Commit) -> Result<bool, Problem> {
        let (number, storage) = (self.number() + 1, self.site.storage);
        let (name, object) = (Name::Log(number), commit.seal(&self.site.keys, number)?);
        // Without a clear yes, only what is there now can tell who won.
        let answer = storage.create(name, &object).await;
        if answer != Ok(true) {
            match storage.read(name, Range::ALL).await {
                Ok(Some(winner)) if winner != object => return Ok(false),
                // An error may mean that it is there but not durable.
                Ok(Some(_)) if !answer.as_ref().is_err_and(|problem| problem.cause != state::Cause::Lost) => {
                }
                Ok(_) => return Err(answer.err().unwrap_or_else(|| broken(Flaw::Missing, number))),
                Err(problem) => return Err(answer.err().unwrap_or(problem)),
            }
        }
        let hash = Hash::of(&object);
        self.cache.put(hash, &object);
        self.push(Link { hash, commit });
        Ok(true)
    }
}

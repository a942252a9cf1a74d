//! An open vault, and keeping up with its log.

use crate::content::chunks::Chunks;
use crate::device::places::Place;
use crate::format::chunker::Class;
use crate::format::commit::{Commit, level_for};
use crate::format::key_file::{marker, recovery_key};
use crate::format::keys::Flaw;
use crate::format::node::{Change, NodeRef, StoredFile};
use crate::keyring::{Keyring, read_marker};
use crate::log::{Log, top};
use crate::pending;
use crate::site::{Site, is_local};
use crate::tree::read::{Finder, root_item, tree};
use state::lineage::Lineage;
use state::properties::{Selection, Table};
use state::text::{count, hex};
use state::{Algorithm, Entry, Node, Problem, RelPath, RuleSource};
use std::collections::BTreeMap;
use std::rc::Rc;
use storage::Name;

/// The note that says that the user has yet to see the recovery key.
pub(crate) const UNSHOWN: &str = "recovery key";
/// How often in a row a device may find that another has been quicker.
pub(crate) const ATTEMPTS: usize = 200;

/// What to do about a log that does not descend from the one that this device saw last.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Consent {
    /// Refuse it.
    None,
    /// Read it, and go on remembering the other.
    Look,
    /// Take it as the vault from now on. Every pair starts over.
    Adopt,
}

/// One vault on one store.
pub struct Vault<'a> {
    pub(crate) site: Site<'a>,
    pub(crate) place: Place,
    pub(crate) log: Log<'a>,
    pub(crate) chunks: Chunks<'a>,
    pub(crate) finder: Finder,
    /// The tree as the run has seen it, with the steps that it has taken since.
    pub(crate) seen: Entry,
    /// The last commit when the run began.
    pub(crate) began: u64,
    /// The commit whose changes were last looked into, and those by path.
    pub(crate) recalled: Option<(String, Rc<BTreeMap<RelPath, Change>>)>,
    /// The state of the lineage that was last read or written.
    pub(crate) lineage: Lineage,
    pub(crate) notices: Vec<String>,
    /// The properties that the runs carry, and their table with the tree that it was read from.
    pub(crate) selection: Selection,
    pub(crate) tabled: Option<(NodeRef, Table)>,
    /// How many breaks the device had accepted when the run began; `None` if the log is only looked at.
    breaks: Option<u64>,
    is_probed: bool,
}

pub(crate) fn without_conditions() -> Problem {
    Problem::refused(
        "this store overwrites an object that it was told to leave alone (If-None-Match), so two devices could \
         lose each other's changes. Nothing was stored in it. It can still keep a copy: name it with --copy-to, \
         and read it with --direction pull",
    )
}

pub(crate) fn gone_missing(Place { name, .. }: &Place) -> Problem {
    Problem::refused(format_args!(
        "the vault at {name} is missing or empty, though it was synchronized before. Nothing was changed. \
         Mount its disk, or run with --merge to make a new vault from this side"
    ))
}

impl<'a> Vault<'a> {
    pub(crate) fn new(site: Site<'a>, place: Place) -> Self {
        Self {
            log: Log::new(&site),
            chunks: Chunks::new(&site),
            site,
            place,
            finder: Finder::default(),
            seen: Node::empty(),
            began: 0,
            recalled: None,
            lineage: Lineage::default(),
            notices: Vec::new(),
            selection: Selection::default(),
            tabled: None,
            breaks: None,
            is_probed: false,
        }
    }

    /// The same for all its copies.
    pub fn id(&self) -> String {
        hex(&self.site.keys.id)
    }

    /// That of its fingerprints. The first commit that changes the tree decides.
    pub fn algorithm(&self) -> Option<Algorithm> {
        let commit = self.log.last();
        let is_decided = commit.readers > 1 || self.log.links.iter().any(|link| !link.commit.run.is_empty());
        Algorithm::ALL.iter().copied().find(|&algorithm| is_decided && level_for(algorithm) == commit.readers)
    }

    /// What the user should know, since this was last asked.
    pub fn take_notices(&mut self) -> Vec<String> {
        std::mem::take(&mut self.notices)
    }

    /// Hands the recovery key to `show`, if this device has made the vault and has not done that yet.
    pub fn show_recovery_key(&self, show: impl FnOnce(&str)) -> Result<(), Problem> {
        if self.site.memory.note(UNSHOWN).is_none() || self.site.memory.dry_run {
            return Ok(());
        }
        show(&recovery_key(&self.site.keys));
        self.site.memory.edit(|notes| _ = notes.remove(UNSHOWN))
    }

    /// Makes `passphrase` the only one that opens this store. No data is rewritten.
    pub async fn change_passphrase(&self, passphrase: &[u8]) -> Result<(), Problem> {
        let (mut ring, keys) = (Keyring::read(self.site.storage).await?, &self.site.keys);
        // The clock keeps the serial above that of a key that only a copy still has.
        ring.set_passphrase(keys, passphrase, self.site.now().unix().max(0) as u64).await?;
        ring.ensure_recovery(keys).await?;
        ring.tidy(keys).await
    }

    /// Begins a run: reads what is new in the log, and checks that it goes on from what this device saw.
    pub async fn begin(&mut self, consent: Consent) -> Result<(), Problem> {
        let memory = self.site.memory.clone();
        memory.refresh()?;
        if self.site.may_write() {
            pending::finish(self.site.storage, &self.site.keys).await?;
        }
        let (remembered, mut breaks) = (memory.head(), Some(memory.breaks()));
        let news = self.log.news(remembered.number, 0).await?;
        if !self.log.descends(&news, remembered) {
            match consent {
                Consent::None => return Err(self.gone_back(remembered.number, news.number()).await),
                Consent::Adopt if !memory.dry_run => {
                    self.notices.push(format!(
                        "warning: the vault at {} lacks commits that this device has seen; --merge goes on without them",
                        self.place.name
                    ));
                    breaks = memory.start_over().map(|()| Some(memory.breaks()))?
                }
                _ => breaks = None,
            }
        }
        if news.shared < self.log.links.len() {
            (self.chunks, self.recalled, self.lineage) = (Chunks::new(&self.site), None, Lineage::default());
        }
        // Another device may have mended them since.
        if !self.chunks.unreadable.is_empty() {
            self.chunks.reset();
        }
        self.log.accept(news);
        (self.breaks, self.began) = (breaks, self.log.number());
        self.follow().await
    }

    async fn gone_back(&self, seen: u64, now: u64) -> Problem {
        if now == 0 && read_marker(self.site.storage).await == Ok(Err(Flaw::Missing)) {
            return gone_missing(&self.place);
        }
        let how = match now < seen {
            true => format!(
                "has gone back in time: it has {}, and this device has seen {seen}",
                count(now, "commit")
            ),
            false => "has other commits than those that this device has seen".into(),
        };
        Problem::refused(format_args!(
            "the vault at {} {how}. Nothing was changed. --verify --repair puts back what this device and the copies \
             have of them. If you mean to go on from the vault as it is, run with --merge, which deletes nothing",
            self.place.name
        ))
    }

    pub(crate) async fn follow(&mut self) -> Result<(), Problem> {
        self.remember(None)?;
        self.chunks.follow(&self.log).await
    }

    /// Within a run: reads the commits of other devices, of which there are `least` in all. True if
    /// there were new ones.
    pub(crate) async fn catch_up(&mut self, least: u64) -> Result<bool, Problem> {
        let before = self.log.number();
        let news = self.log.news(before, least).await?;
        if news.shared < self.log.links.len() {
            return Err(self.gone_back(before, news.number()).await);
        }
        self.log.accept(news);
        self.follow().await.map(|()| self.log.number() > before)
    }

    /// Does `work`; and again, if it fails after another device has pruned what it was reading.
    pub(crate) async fn retrying<T>(
        &mut self,
        mut work: impl AsyncFnMut(&mut Self) -> Result<T, Problem>,
    ) -> Result<T, Problem> {
        for _ in 0..ATTEMPTS {
            let before = self.log.number();
            match work(self).await {
                Err(problem) if is_local(&problem) => {
                    self.catch_up(0).await?;
                    if (before + 1..=self.log.number())
                        .all(|number| self.log.commit(number).retired.is_empty())
                    {
                        return Err(problem);
                    }
                }
                result => return result,
            }
        }
        Err(Problem::changed())
    }

    /// Makes the chunks so far durable, and tries to make `commit` the next. If another device was
    /// first, this reads its commit and gives false.
    pub(crate) async fn publish(&mut self, mut commit: Commit) -> Result<bool, Problem> {
        self.probe().await?;
        self.chunks.flush().await?;
        commit.added = self.chunks.loose.clone();
        if !self.log.append(commit).await? {
            return self.catch_up(self.log.number() + 1).await.map(|_| false);
        }
        self.follow().await.map(|()| true)
    }

    /// Refuses a store that cannot order commits.
    pub(crate) async fn probe(&mut self) -> Result<(), Problem> {
        let Site { storage, keys, memory } = &self.site;
        if memory.dry_run || self.breaks.is_none() {
            return Err(Problem::refused("this run only looks at the vault"));
        }
        // The first write may only have put back a marker that was lost.
        let is_written = async || storage.create(Name::Marker, &marker(&keys.id)).await;
        if !self.is_probed && ((is_written().await? && is_written().await?) || !storage.has_conditions()) {
            return Err(without_conditions());
        }
        self.is_probed = true;
        Ok(())
    }

    /// The generation that was last noted for the local replica `peer`.
    pub fn generation(&self, peer: &str) -> u64 {
        if self.breaks.is_some() { self.site.memory.generation(peer) } else { 0 }
    }

    /// Durably notes how far the log has got, and with it a local replica's new generation.
    pub fn remember(&self, generation: Option<(&str, u64)>) -> Result<(), Problem> {
        self.breaks.map_or(Ok(()), |breaks| self.site.memory.advance(breaks, self.log.head(), generation))
    }

    /// The tree that the run goes by. What it has in common with the trees in `like` is not read.
    pub async fn tree(&mut self, like: &[&Entry]) -> Result<Entry, Problem> {
        let earlier = self.seen.clone();
        let like = [like, &[&earlier]].concat();
        self.seen =
            self.retrying(async |vault| tree(&mut vault.chunks, &vault.log.last().root, &like).await).await?;
        Ok(self.seen.clone())
    }

    /// The file that is at `path` after the last commit.
    pub(crate) async fn present(&mut self, path: &RelPath) -> Result<Option<StoredFile>, Problem> {
        let item =
            self.finder.find(&mut self.chunks, &root_item(&self.log.last().root), path.bytes()).await?;
        Ok(item.and_then(|item| item.file().cloned()))
    }

    /// The file at `path`, if there is one, provided that it has at most a mebibyte.
    pub async fn read(&mut self, path: &RelPath) -> Result<Option<Vec<u8>>, Problem> {
        self.retrying(async |vault| {
            let Some(file) = vault.present(path).await? else { return Ok(None) };
            match vault.chunks.read_all(&file.content, class_of(path), RuleSource::MAX_SIZE).await {
                Err(problem) if is_local(&problem) => {
                    Err(problem.during(format_args!("{path} in the vault")))
                }
                read => read.map(Some),
            }
        })
        .await
    }

    /// Ends a run, and lets go of the memory that only a transfer needs.
    pub fn rest(&mut self) {
        self.chunks.rest();
        (self.finder, self.recalled) = Default::default();
    }

    /// Between runs: waits until the vault may hold something that the last run has not seen.
    pub async fn await_change(&self) -> Result<(), Problem> {
        let (storage, last) = (self.site.storage, self.log.number());
        let root = &self.log.last().root;
        // A digest says nothing of properties.
        while self.seen.digest() == Some(root.digest)
            && self.tabled.as_ref().is_none_or(|(read, _)| read == root)
        {
            storage.await_commit(last).await?;
            if top(storage, last).await? != last {
                break;
            }
        }
        Ok(())
    }
}

/// Every run reads the files of ignore rules, so they lie with the folders.
pub(crate) fn class_of(path: &RelPath) -> Class {
    if matches!(path.name(), b".gitignore" | b".syncignore") { Class::Outline } else { Class::Data }
}

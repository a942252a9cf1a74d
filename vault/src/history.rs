//! What commits took, and the tree as it was at any time.

use crate::content::chunks::Chunks;
use crate::format::node::{Change, Item, StoredFile};
use crate::site::is_local;
use crate::tree::read::{root_item, tree, walk};
use crate::vault::Vault;
use replica::{Deed, Kept, Record, Run};
use state::{Entry, Node, Problem, RelPath, Source, Time};
use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;

/// How a [`Source`] starts that means the whole tree of a commit.
const TREE_OF: &str = "commit-";

impl Vault<'_> {
    /// The commits whose changes are kept, oldest first.
    fn kept(&self) -> impl DoubleEndedIterator<Item = u64> {
        (self.log.last().horizon + 1..=self.log.number())
            .filter(|number| !self.log.commit(*number).changes.is_empty())
    }

    /// One for each commit that has something in the history, oldest first.
    pub fn runs(&self) -> Vec<Run> {
        let commits = self.kept().map(|number| self.log.commit(number));
        commits
            .map(|commit| Run {
                id: commit.run.clone(),
                time: commit.time,
                files: commit.taken_files,
                bytes: commit.taken_bytes,
            })
            .collect()
    }

    /// The highest number of a run by the local replica `peer`.
    pub fn last_run(&self, peer: &str) -> u64 {
        let own = self.kept().map(|number| self.log.commit(number)).filter(|commit| commit.device == peer);
        own.filter_map(|commit| Some(Run::pair_and_number(&commit.run)?.1)).max().unwrap_or(0)
    }

    pub(crate) async fn changes(&mut self, number: u64) -> Result<Vec<Change>, Problem> {
        let bytes = self.chunks.read_outline(&self.log.commit(number).changes).await?;
        Change::decode_all(&bytes).map_err(|bad| Problem::failed(bad.0))
    }

    fn version(&self, number: u64, path: RelPath, entry: Entry) -> Kept {
        let commit = self.log.commit(number);
        Kept { run: commit.run.clone(), time: commit.time, path, entry }
    }

    /// What all runs, or the one named, did at and below `path`, with the folders above it.
    pub async fn records(&mut self, run: Option<&str>, path: &RelPath) -> Result<Vec<Record>, Problem> {
        let mut records = Vec::new();
        let wanted = |number: &u64| run.is_none_or(|run| self.log.commit(*number).run == run);
        for number in self.kept().filter(wanted).collect::<Vec<_>>() {
            match self.retrying(async |vault| vault.records_of(number, path).await).await {
                Ok(mut more) => records.append(&mut more),
                Err(problem) if is_local(&problem) => {
                    self.notices
                        .push(format!("warning: the history of commit {number} cannot be read: {problem}"));
                }
                Err(problem) => return Err(problem),
            }
        }
        Ok(records)
    }

    async fn records_of(&mut self, number: u64, asked: &RelPath) -> Result<Vec<Record>, Problem> {
        let overlaps = |path: &RelPath| path.is_within(asked) || asked.is_within(path);
        let (mut found, mut above) = (Vec::new(), BTreeSet::new());
        for Change { deed, path, item, left } in self.changes(number).await? {
            if !overlaps(&path) && !matches!(&deed, Deed::Moved(to) if overlaps(to)) {
                continue;
            }
            if !deed.keeps() {
                found.push((item.entry(path.name(), Vec::new()), path, deed, left));
                continue;
            }
            above.extend(path.parent().lineage());
            let visit = |_: &Chunks<'_>, path: &RelPath, item: &Item| {
                found.extend(
                    overlaps(path)
                        .then(|| (item.entry(path.name(), Vec::new()), path.clone(), deed.clone(), left)),
                );
                overlaps(path)
            };
            walk(&mut self.chunks, path, item, visit).await?;
        }
        // A version that comes back finds its folders as private as they were.
        let before = root_item(&self.log.commit(number - 1).root);
        found.iter().filter(|(.., deed, _)| deed.keeps()).for_each(|(_, path, ..)| _ = above.remove(path));
        for path in above {
            let folder = self
                .finder
                .find(&mut self.chunks, &before, path.bytes())
                .await?
                .filter(|item| item.node().is_some());
            found
                .extend(folder.map(|folder| (folder.entry(path.name(), Vec::new()), path, Deed::Took, None)));
        }
        let record = |(entry, path, deed, left)| {
            let mut record = Record::new(self.version(number, path, entry), deed);
            record.left = left;
            record
        };
        Ok(found.into_iter().map(record).collect())
    }

    /// The whole tree as it was at `time`, and the name under which a [`Source`] finds its files.
    pub async fn tree_at(&mut self, time: Time) -> Result<(String, Entry), Problem> {
        let is_earlier = |number: &u64| {
            let commit = self.log.commit(*number);
            !commit.run.is_empty() && commit.time <= time
        };
        let number = (1..=self.log.number()).rev().find(is_earlier).unwrap_or(0);
        if number < self.log.last().horizon {
            return Err(Problem::failed(
                "the vault no longer goes back that far, since its older versions were dropped. --history lists what is left",
            ));
        }
        let like = self.seen.clone();
        let tree = self
            .retrying(async |vault| tree(&mut vault.chunks, &vault.log.commit(number).root, &[&like]).await);
        Ok((format!("{TREE_OF}{number}"), tree.await?))
    }

    /// The file that `source` names. A present one must still be the version that the run has seen.
    pub(crate) async fn file(&mut self, Source { kept, path }: &Source) -> Result<StoredFile, Problem> {
        let Some(kept) = kept else {
            let seen = self.seen.at(path).and_then(|entry| entry.file()?.fingerprint.get().copied());
            return self
                .present(path)
                .await?
                .filter(|file| Some(file.fingerprint) == seen)
                .ok_or_else(Problem::changed);
        };
        let file = self.kept_item(kept, path).await?.and_then(|item| item.file().cloned());
        file.ok_or_else(|| Problem::failed("the vault's history no longer has this version"))
    }

    /// The version at `path` in what a [`Source`] calls `kept`.
    pub(crate) async fn kept_item(&mut self, kept: &str, path: &RelPath) -> Result<Option<Item>, Problem> {
        let (top, below) = match kept.strip_prefix(TREE_OF).and_then(|number| number.parse().ok()) {
            Some(number) if number <= self.log.number() => {
                (root_item(&self.log.commit(number).root), path.bytes())
            }
            _ => {
                let taken = self.taken(kept).await?.unwrap_or_default();
                let Some(change) = path.lineage().find_map(|above| taken.get(&above)) else {
                    return Ok(None);
                };
                (change.item.clone(), path.below(&change.path).unwrap_or_default())
            }
        };
        self.finder.find(&mut self.chunks, &top, below).await
    }

    /// The commit whose changes a [`Source`] calls `name`.
    pub(crate) fn commit_named(&self, name: &str) -> Option<u64> {
        self.kept().rev().find(|number| {
            name.ends_with(&self.log.commit(*number).run)
                && self.version(*number, RelPath::default(), Node::empty()).source().kept.as_deref()
                    == Some(name)
        })
    }

    /// What the commit took that a [`Source`] calls `name`.
    async fn taken(&mut self, name: &str) -> Result<Option<Rc<BTreeMap<RelPath, Change>>>, Problem> {
        if self.recalled.as_ref().is_none_or(|(recalled, _)| recalled != name) {
            let Some(number) = self.commit_named(name) else { return Ok(None) };
            // In reverse, so that of several for one path the first stands.
            let changes = self.changes(number).await?.into_iter().rev().filter(|change| change.deed.keeps());
            self.recalled =
                Some((name.into(), Rc::new(changes.map(|change| (change.path.clone(), change)).collect())));
        }
        Ok(self.recalled.as_ref().map(|(_, taken)| taken.clone()))
    }

    /// The fingerprint of a file of the tree or of the history.
    pub async fn fingerprint(&mut self, source: &Source) -> Result<state::Digest, Problem> {
        self.retrying(async |vault| Ok(vault.file(source).await?.fingerprint)).await
    }
}

//! Reading a tree from disk: one `stat` a file, and a read only where a stamp leaves doubt.

mod file;
mod listing;
pub(crate) mod mounts;
mod rollback;
mod unchanged;
mod units;

use super::watch::Subscription;
use crate::disk::{Stat, Type, changed_if_gone, if_present};
use crate::names::{is_ghost, is_reserved, is_staging_name};
use crate::root::guard::Refusal;
use crate::root::replica::{read_rules, unreachable_root};
use crate::root::{Place, Root};
use crate::scope::Scope;
use file::FileScanner;
use listing::Listing;
use mounts::Mounts;
use state::{
    Cause, Draft, Entry, File, Gitignores, Kind, Name, Node, Problem, RelPath, RuleSource, Rules, Skip,
    Stamp, unit,
};
use std::cell::Cell;
use std::collections::{BTreeMap, BTreeSet};

/// How often a file that changes while it is read is read again.
const ATTEMPTS: usize = 3;
/// The most notices about single paths that one scan gives.
const MAX_NOTICES: usize = 20;

pub(crate) struct Scanner<'a> {
    root: &'a Root,
    scope: &'a Scope,
    rules: &'a Rules,
    subscription: Option<&'a Subscription>,
    seen: &'a Cell<u64>,
    index: Entry,
    /// The `.gitignore` files from the root down to the folder at hand.
    gitignores: Gitignores,
    pub found_gitignores: BTreeMap<RelPath, RuleSource>,
    /// Roughly the microseconds that one entry takes.
    cost: u64,
    /// The index's folders by inode, built when the first new folder is met.
    by_inode: Option<BTreeMap<Stamp, Entry>>,
    files: FileScanner<'a>,
    pub mounts: Mounts,
    /// Staged entries, perhaps of a run that died.
    pub litter: Vec<RelPath>,
    pub notices: Vec<String>,
}

/// Only a guard or bad rules end a scan. Trouble with one path is an entry in the tree.
type Scanned<T> = Result<T, Refusal>;

fn skipped(path: &RelPath, skip: Skip) -> Option<Entry> {
    Some(Node::new(path.name(), Kind::Skipped(skip)))
}

fn unreadable(path: &RelPath, problem: impl Into<Problem>) -> Option<Entry> {
    skipped(path, Skip::Unreadable(problem.into().text.into()))
}

impl<'a> Scanner<'a> {
    pub(crate) fn new(
        root: &'a Root,
        scope: &'a Scope,
        rules: &'a Rules,
        subscription: Option<&'a Subscription>,
        seen: &'a Cell<u64>,
        index: Entry,
    ) -> Self {
        Self {
            root,
            scope,
            rules,
            subscription,
            seen,
            gitignores: Gitignores::default(),
            found_gitignores: BTreeMap::new(),
            cost: 3 + rules.cost() + scope.only.len() as u64 / 16,
            by_inode: None,
            files: FileScanner::new(root, scope, &index),
            index,
            mounts: Mounts::new(&root.index.borrow()),
            litter: Vec::new(),
            notices: Vec::new(),
        }
    }

    pub(crate) async fn everything(&mut self) -> Scanned<Entry> {
        let (top, index) = (self.root.top.clone(), self.index.clone());
        let tree = self.refilled(&top, &index).await?;
        let tree =
            tree.map_err(|problem| problem.during(format_args!("cannot list {}", self.root.replica.name())))?;
        self.root.corruption.borrow_mut().review(&tree);
        self.apply_guards(&Draft::new(tree.clone())).await?;
        Ok(tree)
    }

    /// Scans only `paths`, which are sorted, and all below them.
    pub(crate) async fn places(&mut self, tree: &mut Draft, paths: &[RelPath]) -> Scanned<()> {
        self.revisit(tree, &self.root.top.clone(), paths).await?;
        self.apply_guards(tree).await
    }

    async fn apply_guards(&mut self, tree: &Draft) -> Scanned<()> {
        self.mounts.check_vanished(self.root, self.scope, &self.index, tree)?;
        let older = std::mem::take(&mut self.files.older);
        // A scan that is stopped has seen only part of a restore, which must not enter the index.
        if turn::stopping() && !older.is_empty() {
            return Err(Problem::stopped().into());
        }
        if !self.mounts.distrusts_peers
            && rollback::check(self.root, self.scope, &self.index, tree, older).await?
        {
            self.mounts.distrusts_peers = true;
        }
        Ok(())
    }

    fn notice(&mut self, text: String) {
        if self.notices.len() < MAX_NOTICES {
            self.notices.push(text);
        }
    }

    async fn revisit(&mut self, tree: &mut Draft, place: &Place, mut paths: &[RelPath]) -> Scanned<()> {
        let pushed = self.push_gitignore(place)?;
        let listing = listing::if_names_fold(place, self.index.at(&place.path), paths);
        let mut logs = Vec::new();
        while let Some(name) = paths.first().and_then(|first| first.parts().nth(place.path.parts().count())) {
            let path = place.path.join(name);
            let within;
            (within, paths) = paths.split_at(paths.partition_point(|other| other.is_within(&path)));
            if is_reserved(name) || listing.as_ref().is_some_and(|listing| !listing.holds(name)) {
                tree.set(&path, None);
                continue;
            }
            let leads_on = within[0] != path && tree.get(&path).is_some_and(|entry| entry.is_folder());
            let inner = leads_on.then(|| self.root.enter(place, path.clone()).ok()).flatten();
            match inner.filter(|(inner, stat)| self.is_as_known(tree, inner, stat)) {
                Some((inner, _)) => Box::pin(self.revisit(tree, &inner, within)).await?,
                None => {
                    let prior = self.index.at(&path).cloned();
                    tree.set(&path, self.entry(place, &path, prior.as_ref()).await?);
                    logs.extend(unit::database_of(&path));
                }
            }
        }
        logs.dedup();
        for database in logs {
            for (path, entry) in self.steady_database(place, &database, tree.get(&database).cloned()).await? {
                tree.set(&path, entry);
            }
        }
        if pushed {
            self.gitignores.pop();
        }
        Ok(())
    }

    /// Whether a folder on the way to a changed place is still the one in `tree`.
    fn is_as_known(&self, tree: &Draft, place: &Place, stat: &Stat) -> bool {
        let known = tree.get(&place.path).and_then(|entry| entry.folder());
        known.is_some_and(|known| known.stamp == place.volume.abilities.folder_stamp(stat))
            && self.mounts.is_as_known(self.root, place, stat).unwrap_or(false)
    }

    /// The folder `prior` with what is now in `place`; the very same entry if nothing there has changed.
    async fn refilled(&mut self, place: &Place, prior: &Entry) -> Scanned<Result<Entry, Problem>> {
        // Watch first: what appears before the watch is then found by the listing.
        if let Some(subscription) = self.subscription {
            subscription.watch(place);
        }
        let names = match listing::names_in(place) {
            Ok(names) => names,
            Err(error) if place.path.is_root() => return Ok(Err(unreachable_root(error))),
            Err(error) => return Ok(Err(error.into())),
        };
        let pushed = self.push_gitignore(place)?;
        let folder = if self.holds_unchanged_files(place, &names, prior) {
            self.count(names.len() as u64).await;
            prior.clone()
        } else {
            let opened = prior.opened();
            let names = Listing::new(place, Some(&opened), names).with_omitted();
            prior.reopened_with(&opened, self.children(place, &opened, names).await?)
        };
        if pushed {
            self.gitignores.pop();
        }
        Ok(Ok(folder))
    }

    async fn count(&self, entries: u64) {
        self.seen.set(self.seen.get() + entries);
        turn::spend(entries * (self.cost + self.gitignores.cost())).await;
    }

    async fn children(&mut self, place: &Place, prior: &Entry, names: Vec<Name>) -> Scanned<Vec<Entry>> {
        let mut logs = BTreeSet::new();
        let mut children = Vec::with_capacity(names.len());
        let mut priors = prior.children().iter().peekable();
        for name in names {
            while priors.next_if(|prior| prior.name < name).is_some() {}
            let path = place.path.join(&name);
            if is_staging_name(&name) {
                self.litter.push(path);
            } else if !is_reserved(&name) && self.scope.covers(&path) {
                let prior = priors.next_if(|prior| prior.name == name);
                let is_unchanged = |file: &File| {
                    self.is_unchanged_file(place, &name, file)
                        && !self.is_ignored(&path, false)
                        && path.clone().within_limits().is_ok()
                };
                match prior.filter(|prior| prior.file().is_some_and(is_unchanged)) {
                    Some(file) => {
                        children.push(file.clone());
                        self.count(1).await;
                    }
                    None => children.extend(self.entry(place, &path, prior).await?),
                }
                logs.extend(unit::database_of(&path));
            } else if !is_reserved(&name) {
                children.extend(skipped(&path, Skip::Outside));
            }
        }
        Box::pin(self.steady_units(place, prior, logs, &mut children)).await?;
        Ok(children)
    }

    /// Whether either side has rules for this folder, which the caller then has to pop.
    fn push_gitignore(&mut self, place: &Place) -> Scanned<bool> {
        if !self.scope.gitignore && self.scope.unshared.is_empty() {
            return Ok(false);
        }
        let name = self.root.replica.name();
        let in_root = |problem: Problem| Problem::new(problem.cause, format_args!("{name}/{problem}"));
        // As in git, a link or a folder of that name holds no rules.
        let is_file = self.scope.gitignore
            && !place.handle.stat_at(b".gitignore").is_ok_and(|stat| stat.kind != Type::File);
        let own = is_file
            .then(|| read_rules(&place.handle, &place.path.join(b".gitignore")))
            .transpose()
            .map_err(in_root)?
            .flatten();
        let unshared = self.scope.unshared.iter().find(|(rules, _)| rules.folder == place.path);
        let versions = unshared.map(|(one, other)| [one, other]).or(own.as_ref().map(|own| [own, own]));
        let pushed =
            versions.map(|versions| self.gitignores.push(versions)).transpose().map_err(in_root)?.is_some();
        for notice in
            own.iter().flat_map(|source| [source.notices(), Gitignores::futile_exceptions(source)].concat())
        {
            self.notice(notice);
        }
        self.found_gitignores.extend(own.map(|own| (place.path.clone(), own)));
        Ok(pushed)
    }

    fn is_ignored(&self, path: &RelPath, is_folder: bool) -> bool {
        self.rules.matches(path, is_folder) || self.gitignores.matches(path, is_folder)
    }

    async fn entry(
        &mut self,
        parent: &Place,
        path: &RelPath,
        prior: Option<&Entry>,
    ) -> Scanned<Option<Entry>> {
        self.seen.set(self.seen.get() + 1);
        for attempt in 1..=ATTEMPTS + 1 {
            turn::spend(self.cost + self.gitignores.cost()).await;
            let now = self.root.replica.disk().now();
            let stat = match if_present(parent.handle.stat_at(path.name())) {
                Ok(Some(stat)) => stat,
                Ok(None) => return Ok(None),
                Err(_) if self.is_ignored(path, false) => return Ok(skipped(path, Skip::Ignored)),
                Err(error) => return Ok(unreadable(path, error)),
            };
            let is_nobodys = self.root.is_home(&stat) || belongs_to_filesystem(parent, path.name(), &stat);
            if is_nobodys || self.is_ignored(path, stat.kind == Type::Folder) {
                return Ok(skipped(path, Skip::Ignored));
            }
            if !self.scope.covers(path) {
                return Ok(skipped(path, Skip::Outside));
            }
            let entry = match (path.clone().within_limits(), stat.kind) {
                (Err(bad), _) => Err(bad.into()),
                // It is there and has changed. Whoever then tries to read it will report it.
                (_, Type::File) if attempt > ATTEMPTS => file::unsteady(parent, path, &stat, prior),
                (_, Type::Folder) => Box::pin(self.folder(parent, path, prior)).await?,
                (_, Type::File) => {
                    self.files
                        .scan(parent, path, &stat, parent.volume.abilities.is_settled(&stat, now), prior)
                        .await
                }
                (_, Type::Link) => {
                    parent.handle.read_link(path.name()).map_err(changed_if_gone).map(|target| {
                        let link = Node::new(path.name(), Kind::Link(target.into()));
                        prior.filter(|prior| prior.same(&link)).cloned().unwrap_or(link)
                    })
                }
                (_, Type::Special) => {
                    self.notice(format!("skipped {path}: sockets, pipes and devices are never synced"));
                    return Ok(skipped(path, Skip::Special));
                }
            };
            match entry {
                Ok(entry) => return Ok(Some(entry)),
                Err(problem) if problem.cause == Cause::Changed => {}
                Err(problem) => return Ok(unreadable(path, problem)),
            }
        }
        Ok(unreadable(path, Problem::changed()))
    }

    async fn folder(
        &mut self,
        parent: &Place,
        path: &RelPath,
        prior: Option<&Entry>,
    ) -> Scanned<Result<Entry, Problem>> {
        let (place, stat) = match self.root.enter(parent, path.clone()) {
            Ok(entered) => entered,
            Err(error) => return Ok(Err(changed_if_gone(error))),
        };
        // A folder that lists but cannot be searched is unknown as a whole. Its mode must not travel,
        // or it would lock the other side's copy too.
        let searched = (stat.mode & 0o111 != 0o111).then(|| place.handle.stat_at(b"."));
        if let Some(Err(error)) = searched
            && error.kind() == std::io::ErrorKind::PermissionDenied
        {
            return Ok(Err(error.into()));
        }
        let prior = match self.mounts.is_as_known(self.root, &place, &stat) {
            Ok(true) => prior.cloned(),
            Ok(false) => {
                self.mounts.admit(self.root, self.scope, &self.index, &place)?;
                self.files.other_disks.push(path.clone());
                prior.map(mounts::without_stamps)
            }
            Err(problem) => return Ok(Err(problem)),
        };
        let stamp = place.volume.abilities.folder_stamp(&stat);
        let prior = prior.as_ref().filter(|prior| prior.is_folder());
        let in_place = prior.filter(|prior| prior.folder().is_some_and(|folder| folder.stamp == stamp));
        // The stamps of a renamed folder's files have not moved, so none of them is read again.
        let hints = in_place.cloned().or_else(|| self.renamed(stamp)).or(prior.cloned());
        let mode = match self.root.folder_mode(&place, &stat, hints.as_ref().and_then(|hints| hints.mode())) {
            Ok(mode) => mode,
            Err(error) => return Ok(Err(error.into())),
        };
        Ok(self.refilled(&place, &hints.unwrap_or_else(Node::empty)).await?.map(|folder| {
            if in_place.is_some_and(|prior| prior.mode() == mode) {
                return folder;
            }
            let mut folder = folder.folder().map(|folder| folder.with_mode(mode)).unwrap_or_default();
            folder.stamp = stamp;
            Node::new(path.name(), Kind::Folder(folder))
        }))
    }

    fn renamed(&mut self, stamp: Stamp) -> Option<Entry> {
        fn collect(entry: &Entry, found: &mut BTreeMap<Stamp, Entry>) {
            for child in entry.opened().children() {
                if let Some(folder) = child.folder().filter(|folder| folder.stamp != Stamp::UNTRUSTED) {
                    found.insert(folder.stamp, child.clone());
                    collect(child, found);
                }
            }
        }
        let index = &self.index;
        let by_inode = self.by_inode.get_or_insert_with(|| {
            let mut found = BTreeMap::new();
            collect(index, &mut found);
            found
        });
        by_inode.get(&stamp).cloned()
    }
}

/// Whether the filesystem made this entry for its own use.
fn belongs_to_filesystem(parent: &Place, name: &[u8], stat: &Stat) -> bool {
    let is_at_top = || {
        parent.handle.stat_at(b"..").is_ok_and(|above| {
            above.device != stat.device || above.inode == parent.handle.stat().map_or(0, |own| own.inode)
        })
    };
    match stat.kind {
        Type::Folder => name == b"lost+found" && is_at_top(),
        _ => is_ghost(name),
    }
}

//! Reading a tree from disk: one `stat` a file, and a read only where a stamp leaves doubt.

use super::watch::Subscription;
use crate::content::file::OpenFile;
use crate::disk::abilities::tick_past;
use crate::disk::{Open, Stat, Type, changed_if_gone, if_present};
use crate::names::{is_reserved, is_staging_name};
use crate::root::guard::{identity, lost_everything, refusal};
use crate::root::replica::read_rules;
use crate::root::{Place, Root, index};
use crate::scope::Scope;
use state::{
    Cause, Draft, Entry, Folder, Gitignores, Kind, Node, Problem, RelPath, RuleSource, Rules, Skip, Stamp,
};
use std::collections::BTreeMap;

/// How often a file that changes while it is read is read again.
const ATTEMPTS: usize = 3;
/// Special files named in one scan.
const MAX_NOTICES: usize = 20;

pub(crate) struct Scanner<'a> {
    root: &'a Root,
    scope: &'a Scope,
    rules: &'a Rules,
    subscription: Option<&'a Subscription>,
    seen: &'a std::cell::Cell<u64>,
    index: Entry,
    /// The `.gitignore` files from the root down to the folder at hand.
    gitignores: Gitignores,
    pub found_gitignores: BTreeMap<RelPath, RuleSource>,
    /// Roughly the microseconds that one entry takes.
    cost: u64,
    /// The index's folders by inode, built when the first new folder is met.
    by_inode: Option<BTreeMap<Stamp, Entry>>,
    waited: bool,
    /// The identities of the mount points, as far as this scan has confirmed or changed them.
    pub mounts: BTreeMap<RelPath, String>,
    /// A mount point holds another copy of the known files, which may well be an older one.
    pub replaced: bool,
    /// Staged entries, perhaps of a run that died.
    pub litter: Vec<RelPath>,

    pub notices: Vec<String>,
}

/// Only a guard or bad rules end a scan. Trouble with one path is an entry in the tree.
type Scanned<T> = Result<T, Problem>;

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
        seen: &'a std::cell::Cell<u64>,
    ) -> Self {
        let index = root.index.borrow();
        Self {
            root,
            scope,
            rules,
            subscription,
            seen,
            index: index.tree().clone(),
            gitignores: Gitignores::default(),
            found_gitignores: BTreeMap::new(),
            cost: 3 + rules.cost() + scope.only.len() as u64 / 16,
            by_inode: None,
            waited: false,
            mounts: index::mounts(&index),
            replaced: false,
            litter: Vec::new(),

            notices: Vec::new(),
        }
    }

    pub(crate) async fn everything(&mut self) -> Scanned<Entry> {
        let (top, index) = (self.root.top.clone(), self.index.clone());
        let children = self.children(&top, Some(&index)).await?;
        let children = children
            .map_err(|problem| problem.during(format_args!("cannot list {}", self.root.replica.name())))?;
        let tree = index.with_children(children);
        self.root.corruption.borrow_mut().review(&tree);
        self.check_vanished_mounts(&Draft::new(tree.clone())).map(|()| tree)
    }

    /// Scans only `paths`, which are sorted, and all below them.
    pub(crate) async fn places(&mut self, tree: &mut Draft, paths: &[RelPath]) -> Scanned<()> {
        self.revisit(tree, &self.root.top.clone(), paths).await?;
        self.check_vanished_mounts(tree)
    }

    async fn revisit(&mut self, tree: &mut Draft, place: &Place, mut paths: &[RelPath]) -> Scanned<()> {
        let pushed = self.push_gitignore(place)?;
        // Where names fold, `stat` finds the old spelling of a renamed entry too; a listing does not.
        let folded = |path: &RelPath| {
            String::from_utf8_lossy(path.name())
                .chars()
                .filter(char::is_ascii)
                .collect::<String>()
                .to_lowercase()
        };
        let mut direct = std::collections::BTreeSet::new();
        let may_alias =
            paths.iter().filter(|path| path.parent() == place.path).any(|path| !direct.insert(folded(path)));
        let listing =
            (may_alias || !place.volume.abilities.native).then(|| place.handle.list().ok()).flatten();
        let listing = listing.map(std::collections::BTreeSet::from_iter);
        while let Some(name) = paths.first().and_then(|first| first.parts().nth(place.path.parts().count())) {
            let path = place.path.join(name);
            let within;
            (within, paths) = paths.split_at(paths.partition_point(|other| other.is_within(&path)));
            if is_reserved(name) || listing.as_ref().is_some_and(|names| !names.contains(name)) {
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
                }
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
            && self
                .mount_identity(place, stat)
                .is_ok_and(|identity| identity.as_ref() == self.mounts.get(&place.path))
    }

    async fn children(
        &mut self,
        place: &Place,
        prior: Option<&Entry>,
    ) -> Scanned<Result<Vec<Entry>, Problem>> {
        // Watch first: what appears before the watch is then found by the listing.
        if let Some(subscription) = self.subscription {
            subscription.watch(place);
        }
        let mut names = match place.handle.list() {
            Ok(names) => names,
            Err(error) => return Ok(Err(error.into())),
        };
        names.sort_unstable();
        names.dedup();
        let pushed = self.push_gitignore(place)?;
        let mut children = Vec::with_capacity(names.len());
        let mut priors = prior.map_or(&[][..], |prior| prior.children()).iter().peekable();
        for name in names {
            while priors.next_if(|prior| *prior.name < *name).is_some() {}
            let path = place.path.join(&name);
            if is_staging_name(&name) {
                self.litter.push(path);
            } else if !is_reserved(&name) && self.scope.covers(&path) {
                children
                    .extend(self.entry(place, &path, priors.next_if(|prior| *prior.name == *name)).await?);
            } else if !is_reserved(&name) {
                children.extend(skipped(&path, Skip::Outside));
            }
        }
        if pushed {
            self.gitignores.pop();
        }
        Ok(Ok(children))
    }

    /// Whether either side has rules for this folder, which the caller then has to pop.
    fn push_gitignore(&mut self, place: &Place) -> Scanned<bool> {
        let in_root = |problem| Problem::failed(format_args!("{}/{problem}", self.root.replica.name()));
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
            if self.root.is_home(&stat) || self.is_ignored(path, stat.kind == Type::Folder) {
                return Ok(skipped(path, Skip::Ignored));
            }
            if !self.scope.covers(path) {
                return Ok(skipped(path, Skip::Outside));
            }
            let entry = match (path.clone().within_limits(), stat.kind) {
                (Err(bad), _) => Err(bad.into()),
                // It is there and has changed. Whoever then tries to read it will report it.
                (_, Type::File) if attempt > ATTEMPTS => {
                    let file = parent.volume.abilities.file(&stat, prior.and_then(|prior| prior.mode()));
                    Ok(Node::new(
                        path.name(),
                        Kind::File(state::File { stamp: Stamp::UNTRUSTED.into(), ..file }),
                    ))
                }
                (_, Type::Folder) => Box::pin(self.folder(parent, path, prior)).await?,
                (_, Type::File) => {
                    self.file(parent, path, &stat, parent.volume.abilities.is_settled(&stat, now), prior)
                        .await
                }
                (_, Type::Link) => {
                    parent.handle.read_link(path.name()).map_err(changed_if_gone).map(|target| {
                        let link = Node::new(path.name(), Kind::Link(target.into()));
                        prior.filter(|prior| prior.same(&link)).cloned().unwrap_or(link)
                    })
                }
                (_, Type::Special) => {
                    if self.notices.len() < MAX_NOTICES {
                        self.notices
                            .push(format!("skipped {path}: sockets, pipes and devices do not travel"));
                    }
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

    async fn file(
        &mut self,
        parent: &Place,
        path: &RelPath,
        stat: &Stat,
        settled: bool,
        prior: Option<&Entry>,
    ) -> Result<Entry, Problem> {
        if self.scope.max_size.is_some_and(|limit| stat.size > limit) {
            return Ok(Node::new(path.name(), Kind::Skipped(Skip::TooLarge)));
        }
        let (abilities, old) = (parent.volume.abilities, prior.and_then(|prior| prior.file()));
        let stamp = abilities.stamp(stat);
        let unchanged = prior.zip(old).filter(|(_, old)| old.stamp.get() == stamp);
        let verify = self.scope.verify || self.root.corruption.borrow().suspects(stat);
        if let Some((prior, _)) = unchanged.filter(|_| !verify) {
            return Ok(prior.clone());
        }
        // One tick of the clock makes every fresh stamp trustworthy, and spares the next run a read.
        if !settled && abilities.native && !std::mem::replace(&mut self.waited, true) {
            tick_past(self.root.replica.disk(), self.root.replica.disk().now()).await;
            return Err(Problem::changed());
        }
        let mut file = abilities.file(stat, old.and_then(|old| old.mode));
        file.stamp.set(if settled { stamp } else { Stamp::UNTRUSTED });
        // A file of a new size has new content, and can wait to be read until it is sent.
        let in_doubt = verify || !settled || stat.size == 0 || old.is_some_and(|old| old.size == stat.size);
        if in_doubt || stat.mode & 0o404 != 0o404 {
            let handle = parent.handle.open(path.name(), Open::Read).map_err(changed_if_gone)?;
            if in_doubt {
                file.learn(Box::pin(OpenFile { handle, stat: *stat, abilities }.fingerprint()).await?);
            }
        }
        let expected = unchanged.and_then(|(_, old)| old.fingerprint.get().copied());
        let good = file
            .fingerprint
            .get()
            .and_then(|&found| self.root.corruption.borrow_mut().judge(path, stat, found, expected));
        match (unchanged, old, good) {
            (Some((prior, old)), _, None) if !old.corrupt => return Ok(prior.clone()),
            (Some((_, old)), _, Some(_)) => file = state::File { corrupt: true, ..old.clone() },
            (None, _, Some(good)) => file = state::File { corrupt: true, fingerprint: good.into(), ..file },
            (None, Some(old), None)
                if file.coarse && old.same_content(&file) && old.time.is_near(file.time) =>
            {
                (file.time, file.coarse) = (old.time, old.coarse);
            }
            _ => {}
        }
        Ok(Node::new(path.name(), Kind::File(file)))
    }

    async fn folder(
        &mut self,
        parent: &Place,
        path: &RelPath,
        prior: Option<&Entry>,
    ) -> Scanned<Result<Entry, Problem>> {
        let entered = self.root.enter(parent, path.clone());
        let (place, stat, identity) =
            match entered.and_then(|(place, stat)| Ok((self.mount_identity(&place, &stat)?, place, stat))) {
                Ok((identity, place, stat)) => (place, stat, identity),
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
        self.check_mount(&place, identity)?;
        let stamp = place.volume.abilities.folder_stamp(&stat);
        let prior = prior.filter(|prior| prior.is_folder());
        let in_place = prior.filter(|prior| prior.folder().is_some_and(|folder| folder.stamp == stamp));
        // The stamps of a renamed folder's files have not moved, so none of them is read again.
        let hints = in_place.cloned().or_else(|| self.renamed(stamp)).or(prior.cloned());
        let mode = place.volume.abilities.mode(&stat, prior.and_then(|prior| prior.mode()));
        Ok(self.children(&place, hints.as_ref()).await?.map(|children| match in_place {
            Some(prior) if prior.mode() == mode => prior.with_children(children),
            _ => Node::new(path.name(), Kind::Folder(Folder::new(mode, stamp, children))),
        }))
    }

    fn renamed(&mut self, stamp: Stamp) -> Option<Entry> {
        fn collect(entry: &Entry, found: &mut BTreeMap<Stamp, Entry>) {
            for child in entry.children() {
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

    fn mount_identity(&self, place: &Place, stat: &Stat) -> std::io::Result<Option<String>> {
        (place.volume.top == place.path)
            .then(|| identity(&place.handle, stat, place.volume.abilities))
            .transpose()
    }

    /// Guards a folder that has become a mount point, ceased to be one, or shows another disk.
    fn check_mount(&mut self, place: &Place, identity: Option<String>) -> Scanned<()> {
        if identity.as_ref() == self.mounts.get(&place.path) {
            return Ok(());
        }
        if let Some(known) = self.index.at(&place.path).filter(|known| known.totals().files > 0).cloned() {
            if lost_everything(&place.handle, &known) {
                self.consent_to_loss(&place.path, &known)?;
            } else {
                self.replaced = true;
            }
        }
        self.mounts.remove(&place.path);
        self.mounts.extend(identity.map(|identity| (place.path.clone(), identity)));
        Ok(())
    }

    /// Automounters remove the mount point along with the disk.
    fn check_vanished_mounts(&mut self, tree: &Draft) -> Scanned<()> {
        for path in self.mounts.keys().cloned().collect::<Vec<_>>() {
            let unknown =
                path.lineage().any(|above| tree.get(&above).is_some_and(|entry| entry.skip().is_some()));
            if !unknown && !tree.get(&path).is_some_and(|entry| entry.is_folder()) && self.scope.covers(&path)
            {
                if let Some(known) = self.index.at(&path).filter(|known| known.totals().files > 0).cloned() {
                    self.consent_to_loss(&path, &known)?;
                }
                self.mounts.remove(&path);
            }
        }
        Ok(())
    }

    fn consent_to_loss(&mut self, path: &RelPath, known: &Entry) -> Scanned<()> {
        self.replaced |= self.scope.merge;
        if self.scope.allow_mass_delete || self.scope.merge {
            return Ok(());
        }
        Err(refusal(&format!("{}/{path}", self.root.replica.name()), known))
    }
}

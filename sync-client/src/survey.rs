//! The first half of a run: getting the three trees.

use crate::base::{Base, Hold};
use crate::pair::Pair;
use crate::ui::Phase;
use replica::{Opened, Scope};
use state::{Cause, Draft, Entry, Kind, Node, Problem, RelPath, RuleSource, Side, Sides, Skip};
use std::collections::BTreeMap;

/// How often the sides are scanned again because their `.gitignore` files differ.
const MAX_RESCANS: usize = 5;

pub(crate) fn nested() -> Problem {
    Problem::failed(
        "one root is the other, or lies inside it. Nothing was changed. Pick two separate folders",
    )
}

/// Both sides as the scans found them.
pub(crate) struct Survey {
    pub trees: Sides<Entry>,
    /// Files that changed while they were being read.
    pub restless: Vec<RelPath>,
}

impl Pair<'_> {
    /// Opens both roots under the rules of both. Gives the scope that holds, and the pair's key.
    /// With `scan`, the remote side starts scanning at once.
    pub(crate) async fn open(
        &mut self,
        scope: &Scope,
        scan: Option<Option<Vec<RelPath>>>,
    ) -> Result<(Scope, String), Problem> {
        let mut scope = scope.clone();
        scope.rules.extend(self.local.replica().rules()?);
        self.local.check(&scope)?;
        self.remote.begin(&scope, self.job, scan).await?;
        // Reading the index takes a while, which the other side can use.
        turn::pause().await;
        let opened = self.local.open(&scope)?;
        let remote = self.remote.identify(&opened.id).await?;
        let holds = |outer: &Opened, inner: &Opened| {
            outer.ancestry.first().is_some_and(|root| inner.ancestry.contains(root))
        };
        if holds(&opened, &remote) || holds(&remote, &opened) {
            return Err(nested());
        }
        if let Some(rules) = remote.rules.filter(|rules| !scope.rules.contains(rules)) {
            scope.rules.push(rules);
        }
        self.local.adopt(&scope)?;
        self.roots = Sides([opened.ancestry.first().copied(), remote.ancestry.first().copied()]);
        self.reflinks = Sides([opened.reflinks, remote.reflinks]);
        Ok((scope, Base::key([&opened.id, &remote.id])))
    }

    /// Scans both sides, and loads the base. With `places`, little more than those is looked at.
    pub(crate) async fn survey(
        &mut self,
        scope: &Scope,
        places: Option<Vec<RelPath>>,
        hold: Hold,
    ) -> Result<Sides<Entry>, Problem> {
        let (mut scope, mut places, mut patient, mut rescans) = (scope.clone(), places, true, 0);
        scope.unshared.clone_from(&self.unshared);
        loop {
            self.ui.progress.set_phase(Phase::Scanning(self.local.scan_counter()));
            let (full_scope, key) = self.open(&scope, Some(places.clone())).await?;
            if self.base.key != key {
                self.base = Base::new(&self.home, key);
            }
            self.base.lock(hold).await?;
            if let Some(wake) = &self.wake {
                self.local.watch(wake);
            }
            let notices = self.local.scan(places.clone()).await?;
            let local = self.local.tree();
            self.base.load(&self.local.indexed())?;
            let scanned = self.remote.scanned(&full_scope, &self.base.store).await?;
            notices.iter().chain(&scanned.notices).for_each(|notice| self.ui.notice(notice));
            let generations = Sides([self.local.generation(&self.remote.id), scanned.generation]);
            let first_sync = self.base.check(generations, scope.merge);
            // Another run may have ended between the start of the scans and our getting the lock.
            if first_sync.is_some() && self.base.is_stored() && !scope.merge && std::mem::take(&mut patient) {
                places = None;
                continue;
            }
            let trees =
                Sides([local.clone(), self.remote.tree(scanned.root, &self.base.tree, &local).await?]);
            self.unshared =
                if scope.gitignore { self.unshared_gitignores(&trees).await? } else { Vec::new() };
            if self.unshared != scope.unshared {
                scope.unshared.clone_from(&self.unshared);
                rescans += 1;
                if rescans == MAX_RESCANS {
                    return Err(Problem::changed().during("a .gitignore"));
                }
                continue;
            }
            if let Some(reason) = first_sync.filter(|_| matches!(self.job.task, crate::job::Task::Sync)) {
                let deletes = matches!(self.direction(), state::Direction::Mirror(_));
                self.ui.first_sync(reason, self.base.is_stored() || self.base.is_damaged(), deletes);
            }
            let is_nowhere =
                |path: &&RelPath| trees.0.iter().chain([&self.base.tree]).all(|tree| tree.at(path).is_none());
            self.job.scope.only.iter().filter(is_nowhere).for_each(|path| {
                self.ui.notice(&format!("warning: neither side has the --only path {path}"))
            });
            return Ok(trees);
        }
    }

    /// Each side honours its own `.gitignore` files. Those that the other lacks, or has in another
    /// version, have to be handed over, or a path that one ignores would look deleted there.
    async fn unshared_gitignores(
        &mut self,
        trees: &Sides<Entry>,
    ) -> Result<Vec<(RuleSource, RuleSource)>, Problem> {
        let local = self.local.gitignores();
        let mut by_folder = BTreeMap::<RelPath, Sides<RuleSource>>::new();
        let files = Sides([local.clone(), self.remote.gitignores(&local).await?]);
        for (side, file) in
            Side::BOTH.into_iter().flat_map(|side| files[side].iter().map(move |file| (side, file)))
        {
            let none = || Sides([(); 2].map(|()| RuleSource { text: String::new(), ..file.clone() }));
            by_folder.entry(file.folder.clone()).or_insert_with(none)[side] = file.clone();
        }
        let matters = |(folder, Sides([local, remote])): &(RelPath, Sides<RuleSource>)| {
            // Once they are in force, what they hide can no longer show that they are needed.
            let in_force = self.unshared.iter().any(|(rules, _)| rules.folder == *folder);
            let meets_files = |rules: &RuleSource, side: Side| {
                !rules.text.is_empty()
                    && trees[side].at(folder).is_some_and(|folder| !folder.children().is_empty())
            };
            // A version 1 server applies none of its own.
            self.remote.is_version1()
                || (local.text != remote.text
                    && (in_force || meets_files(local, Side::Remote) || meets_files(remote, Side::Local)))
        };
        Ok(by_folder.into_iter().filter(matters).map(|(_, Sides([local, remote]))| (local, remote)).collect())
    }

    /// A file of at most a mebibyte.
    pub(crate) async fn read(&mut self, side: Side, path: &RelPath) -> Result<Vec<u8>, Problem> {
        match side {
            Side::Local => self.local.reader().bytes(path).await,
            Side::Remote => self.remote.read(path).await,
        }
    }

    /// Has both sides read the files that the plan depends on.
    pub(crate) async fn compare(&mut self, trees: Sides<Entry>) -> Result<Survey, Problem> {
        self.catch_up(&trees).await?;
        let anywhere = self.remote.can(protocol::capability::MOVE);
        let paths =
            Sides(Side::BOTH.map(|side| state::files_to_read(&self.base.tree, &trees, side, anywhere)));
        let failures = self.fingerprint(&trees, paths).await?;
        let (mut drafts, mut restless) = (Sides(trees.0.map(Draft::new)), Vec::new());
        for (side, path, problem) in failures {
            drafts[side].set(
                &path,
                Some(Node::new(path.name(), Kind::Skipped(Skip::Unreadable(problem.text.into())))),
            );
            restless.extend((problem.cause == Cause::Changed).then_some(path));
        }
        Ok(Survey { trees: Sides(drafts.0.map(|mut draft| draft.tree())), restless })
    }

    /// Fills in the fingerprints at `paths`, and gives those that could not be had.
    pub(crate) async fn fingerprint(
        &mut self,
        trees: &Sides<Entry>,
        paths: Sides<Vec<RelPath>>,
    ) -> Result<Vec<(Side, RelPath, Problem)>, Problem> {
        let progress = &self.ui.progress;
        let size = |side: Side, path: &RelPath| trees[side].at(path).map_or(0, |entry| entry.totals().bytes);
        let sizes =
            Side::BOTH.into_iter().flat_map(|side| paths[side].iter().map(move |path| size(side, path)));
        progress.begin(
            "reading",
            paths.0.iter().map(|paths| paths.len() as u64).sum(),
            sizes.fold(0, u64::saturating_add),
        );
        let failures = std::cell::RefCell::new(Vec::new());
        let learn = |side: Side, path: &RelPath, result: Result<state::Digest, Problem>| {
            progress.advance(1, size(side, path));
            match result {
                Ok(fingerprint) => {
                    if let Some(file) = trees[side].at(path).and_then(|entry| entry.file()) {
                        file.learn(fingerprint);
                    }
                }
                Err(problem) => failures.borrow_mut().push((side, path.clone(), problem)),
            }
        };
        let mut reader = self.local.reader();
        let local = async {
            for path in &paths[Side::Local] {
                learn(Side::Local, path, reader.fingerprint(&path.clone().into()).await);
                turn::spend(10).await;
            }
            Ok(())
        };
        turn::both(
            self.remote
                .fingerprints(None, &paths[Side::Remote], |path, result| learn(Side::Remote, path, result)),
            local,
        )
        .await?;
        Ok(failures.take())
    }
}

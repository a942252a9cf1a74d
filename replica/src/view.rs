//! One user's picture of a replica.

use crate::change::stage::{can_reflink, sweep};
use crate::change::write::{Outcome, Writer};
use crate::content::piece::Piece;
use crate::disk::abilities::tick_past;
use crate::history::head::last_number;
use crate::history::prune::tidy;
use crate::history::read::late_writes;
use crate::history::{self, Kept, Record, Run};
use crate::inotify::Wake;
use crate::observe::scan::Scanner;
use crate::observe::scan::mounts::Mounts;
use crate::observe::watch::Subscription;
use crate::reader::Reader;
use crate::retention::Retention;
use crate::root::guard::Refusal;
use crate::root::replica::Replica;
use crate::root::{Root, index, open, unlock};
use crate::scope::Scope;
use crate::terms::Terms;
use state::{Draft, Entry, Guard, Node, Problem, RelPath, RuleSource, Rules, Step, unit};
use std::cell::Cell;
use std::collections::BTreeMap;
use std::rc::Rc;

/// How many other replicas one paired client may bring to this one.
const MAX_PEERS: usize = 100;

/// Who a replica is.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Opened {
    /// Empty for a new replica in a dry run.
    pub id: String,
    /// Tokens for the root and the folders above it, the root first.
    pub ancestry: Vec<u64>,
    /// Its `.syncignore`.
    pub rules: Option<RuleSource>,
    /// Whether files can be reflinked from the other root.
    pub reflinks: bool,
}

/// A replica as one client last saw it. A step applies only where the disk still agrees with this
/// view, so no client can overwrite what it has not seen.
pub struct View {
    replica: Rc<Replica>,
    /// Held only during a run, so that a watched disk can be unmounted.
    root: Option<Rc<Root>>,
    scope: Scope,
    rules: Rules,
    id: String,
    /// Read before the scan, so that a client can tell when another run has overtaken that scan.
    generations: BTreeMap<String, u64>,
    tree: Draft,
    /// The id and scope for which `tree` is whole.
    complete: Option<(String, Scope)>,
    /// The part of `tree` that the index has heard of.
    saved: Entry,
    /// What the scan has found of mount points, if the index has yet to hear of it.
    mounts: Option<Mounts>,
    terms: Terms,
    /// The guard behind the last refusal.
    guard: Cell<Option<Guard>>,
    /// The `.gitignore` files that the scans have read, by folder.
    gitignores: BTreeMap<RelPath, RuleSource>,

    /// The paired client whose view this is.
    guest: Option<String>,
    writer: Option<Writer>,
    retention: Retention,
    subscription: Option<Subscription>,
    seen: Rc<Cell<u64>>,
}

impl View {
    /// A view that has seen nothing yet.
    pub fn new(replica: &Rc<Replica>) -> Self {
        Self {
            replica: replica.clone(),
            root: None,
            scope: Scope::default(),
            rules: Rules::default(),
            id: String::new(),
            generations: BTreeMap::new(),
            tree: Draft::default(),
            complete: None,
            saved: Node::empty(),
            mounts: None,
            terms: Terms::default(),
            guard: Cell::default(),
            gitignores: BTreeMap::new(),

            guest: None,
            writer: None,
            retention: replica.options.retention,
            subscription: None,
            seen: Rc::default(),
        }
    }

    /// The replica that it looks at.
    pub fn replica(&self) -> &Rc<Replica> {
        &self.replica
    }

    /// Replaces the limits that the replica sets on its history.
    pub fn set_retention(&mut self, retention: Retention) {
        self.retention = retention;
    }

    /// Sets the terms of the following runs.
    pub fn set_terms(&mut self, terms: Terms) {
        if terms.sticky != self.terms.sticky {
            self.complete = None;
        }
        self.terms = terms;
    }

    /// The guard that made the last [`Self::check`], [`Self::open`] or [`Self::scan`] fail, if one did.
    pub fn take_guard(&self) -> Option<Guard> {
        self.guard.take()
    }

    /// Marks the view as a paired client's, which limits what it may add to the index.
    pub fn set_guest(&mut self, name: &str) {
        self.guest = Some(name.into());
    }

    /// How many entries the scan at hand has looked at.
    pub fn scan_counter(&self) -> Rc<Cell<u64>> {
        self.seen.clone()
    }

    /// Refuses what [`Self::open`] would and can be told cheaply, before anything is created.
    pub fn check(&self, scope: &Scope) -> Result<(), Problem> {
        scope.compile()?;
        open::find(&self.replica, scope).map(drop).map_err(noting(&self.guard))
    }

    /// Begins a run: opens the root, and applies its guards and its own rules.
    pub fn open(&mut self, scope: &Scope) -> Result<Opened, Problem> {
        self.abort();
        let own_rules = self.replica.rules()?;
        let mut scope = scope.clone();
        scope.rules.extend(own_rules.clone().filter(|own| !scope.rules.contains(own)));
        self.adopt(&scope)?;
        self.root = open::open(&self.replica, &scope, &self.terms).map_err(noting(&self.guard))?;
        self.id = self
            .root
            .as_ref()
            .and_then(|root| root.index.borrow().note("id").map(String::from))
            .unwrap_or_default();
        self.generations = self
            .root
            .as_ref()
            .filter(|root| root.doubt.is_none())
            .map(|root| index::generations(&root.index.borrow()))
            .unwrap_or_default();
        if let Some(root) = self.root.as_ref().filter(|_| !scope.dry_run && !self.terms.visiting) {
            unlock::recover(root)?;
        }
        let reflinks = self.root.as_ref().is_some_and(|root| can_reflink(root));
        Ok(Opened {
            id: self.id.clone(),
            ancestry: open::ancestry(&self.replica),
            rules: own_rules,
            reflinks,
        })
    }

    /// Changes the scope of the run before its scan, once the other side's rules are known.
    pub fn adopt(&mut self, scope: &Scope) -> Result<(), Problem> {
        (self.rules, self.scope) = (scope.compile()?, scope.clone());
        Ok(())
    }

    /// Brings the view up to date, and gives what the user should know. With `places`, only those
    /// and what the watcher has reported are looked at, if that is enough.
    pub async fn scan(&mut self, places: Option<Vec<RelPath>>) -> Result<Vec<String>, Problem> {
        let Some(root) = self.root.clone() else {
            self.tree = Draft::default();
            return Ok(Vec::new());
        };
        let complete = self.complete.take().is_some_and(|(id, scope)| id == self.id && scope == self.scope);
        let mut places = places.filter(|_| complete && root.doubt.is_none());
        if let Some(subscription) = &self.subscription {
            places = subscription.take(&self.rules, places);
        }
        if let Some(places) = &mut places {
            let rules_changed = |path: &RelPath| self.scope.gitignore && path.name() == b".gitignore";
            places.iter_mut().filter(|path| rules_changed(path)).for_each(|path| *path = path.parent());
            *places = places.drain(..).flat_map(|path| with_its_database(path, &self.tree)).collect();
            places.sort();
            places.dedup();
        }
        self.seen.set(0);
        let mut scanner =
            Scanner::new(&root, &self.scope, &self.rules, self.subscription.as_ref(), &self.seen);

        match places.filter(|places| !places.first().is_some_and(RelPath::is_root)) {
            Some(places) => {
                scanner.places(&mut self.tree, &places).await.map_err(noting(&self.guard))?;
                self.gitignores
                    .retain(|folder, _| folder.lineage().all(|above| places.binary_search(&above).is_err()));
            }
            None => {
                if let Some(subscription) = &self.subscription {
                    subscription.begin_whole_scan();
                }
                self.gitignores.clear();
                self.saved = root.index.borrow().tree().clone();
                self.tree = Draft::new(scanner.everything().await.map_err(noting(&self.guard))?);
                if let Some(subscription) = &self.subscription {
                    subscription.end_whole_scan();
                }
            }
        }
        self.gitignores.append(&mut scanner.found_gitignores);

        self.complete = Some((self.id.clone(), self.scope.clone()));
        self.mounts = Some(scanner.mounts).filter(Mounts::has_news);
        scanner.notices.extend(root.doubt.clone());
        if !root.dry_run && self.writer.is_none() {
            sweep(&root, &scanner.litter).await;
        }
        scanner.notices.extend(self.subscription.as_ref().and_then(Subscription::take_warning));
        Ok(scanner.notices)
    }

    /// The tree as it was scanned, with the steps that have succeeded since.
    pub fn tree(&mut self) -> Entry {
        self.tree.tree()
    }

    /// The `.gitignore` files in the part of the tree that was scanned, even those that are ignored.
    pub fn gitignores(&self) -> Vec<RuleSource> {
        self.gitignores.values().cloned().collect()
    }

    /// The tree as the last run, of any view, left it.
    pub fn indexed(&self) -> Entry {
        self.root.as_ref().map_or_else(Node::empty, |root| root.index.borrow().tree().clone())
    }

    /// The entry at `path`. A folder's children may be out of date.
    pub fn get(&self, path: &RelPath) -> Option<&Entry> {
        self.tree.get(path)
    }

    /// Like [`Self::get`], with a folder's children up to date.
    pub fn subtree(&mut self, path: &RelPath) -> Option<Entry> {
        self.tree.subtree(path)
    }

    /// How many bases this replica had shared with `peer` when the run began; 0 if it knows of none.
    pub fn generation(&self, peer: &str) -> u64 {
        if self.mounts.as_ref().is_some_and(|mounts| mounts.distrusts_peers) {
            return 0;
        }
        self.generations.get(peer).copied().unwrap_or(0)
    }

    fn root(&self) -> Result<&Rc<Root>, Problem> {
        self.root.as_ref().ok_or_else(|| Problem::failed("the folder is not open"))
    }

    /// Reads files as this view has them now, while the view goes on changing.
    pub fn reader(&mut self) -> Reader {
        Reader::new(self.root.as_ref(), self.tree.tree())
    }

    /// Like [`Self::reader`] for one file, without the cost of bringing the whole tree up to date.
    pub fn reader_of(&self, path: &RelPath) -> Reader {
        Reader::new(self.root.as_ref(), self.tree.only(path))
    }

    /// Whether a run has the root open.
    pub fn is_open(&self) -> bool {
        self.root.is_some()
    }

    /// Whether this run has begun to take steps.
    pub fn is_changing(&self) -> bool {
        self.writer.is_some()
    }

    /// Names the run under which history keeps what the next steps take away.
    pub fn begin_changes(&mut self, run: &str) -> Result<(), Problem> {
        if self.scope.dry_run {
            return Err(Problem::refused("a dry run changes nothing"));
        }
        if self.writer.is_none() {
            self.writer = Some(Writer::new(self.root()?, run, self.retention)?);
        }
        Ok(())
    }

    /// Takes a step, pulling its content from `next` if the peer sends it. The step may wait for a
    /// later [`Self::commit`]. Only a failure of `next` is an error; others are outcomes.
    pub async fn apply(
        &mut self,
        step: Step,
        next: impl AsyncFnMut() -> Result<Piece<'static>, Problem>,
    ) -> Result<(), Problem> {
        let writer =
            self.writer.as_mut().ok_or_else(|| Problem::failed("a step came before its run began"))?;
        let is_folder = match &step {
            Step::Write { entry, .. } | Step::Move { entry, .. } | Step::Adjust { entry, .. } => {
                entry.is_folder()
            }
            Step::Remove { path } => self.tree.get(path).is_some_and(|entry| entry.is_folder()),
        };
        let hidden = !self.rules.is_empty()
            && step.path().lineage().any(|path| self.rules.matches(&path, path != *step.path() || is_folder));
        let allowed =
            if hidden { Err(Problem::failed("the ignore rules leave this path alone")) } else { Ok(()) };
        writer.apply(&mut self.tree, step, allowed, next).await
    }

    /// Flushes what is staged, and puts it in place.
    pub async fn commit(&mut self) {
        if let Some(writer) = &mut self.writer {
            writer.commit(&mut self.tree).await;
        }
    }

    /// The results of the steps that have finished since the last call, in the order given.
    pub fn outcomes(&mut self) -> Vec<Outcome> {
        self.writer.as_mut().map(Writer::outcomes).unwrap_or_default()
    }

    /// Makes all that the view has seen and done durable, and notes a peer's new generation.
    pub async fn save(&mut self, generation: Option<(&str, u64)>) -> Result<(), Problem> {
        self.commit().await;
        let Some(root) = self.root.clone().filter(|root| !root.dry_run) else { return Ok(()) };
        let guest =
            self.guest.as_deref().zip(generation).map(|(name, (peer, _))| (format!("guest:{peer}"), name));
        if let Some((key, name)) = &guest {
            let index = root.index.borrow();
            if index.note(key).is_none()
                && index.notes_under("guest:").filter(|(_, owner)| owner == name).count() >= MAX_PEERS
            {
                return Err(Problem::refused(format_args!(
                    "this client has synchronized {MAX_PEERS} folders with this one; pair it under a new name"
                )));
            }
        }
        unlock::release(&root)?;
        if let Some(writer) = &mut self.writer {
            writer.flush_history().await.map_err(|problem| problem.during("cannot flush the history"))?;
            // An edit that follows the run must not share a change time with our last write.
            tick_past(self.replica.disk(), writer.last_change).await;
        }
        let known = index::known(&self.tree.tree(), Some(&self.saved));
        let rewound = index::rewound_elsewhere(&root, Some(&self.id));
        index::save(&root, [&self.saved, &known], generation.is_some(), |notes| {
            if let Some(mounts) = &self.mounts {
                mounts.annotate(notes);
            }
            notes.extend(rewound.map(|marks| (index::REWOUND.into(), marks)));
            root.corruption.borrow().annotate(notes);
            notes.extend(guest.map(|(key, name)| (key, name.into())));
            notes.extend(
                generation.map(|(peer, number)| (format!("{}{peer}", index::PEER), number.to_string())),
            );
        })
        .await?;
        (self.saved, self.mounts) = (known, None);
        Ok(())
    }

    /// Ends a run in good order: seals and prunes the history. Gives what the user should know.
    pub async fn finish(&mut self) -> Vec<String> {
        self.commit().await;
        let mut notices = Vec::new();
        let wrote = self.writer.is_some();
        let clean = self.writer.as_ref().is_none_or(Writer::all_succeeded) && self.scope.only.is_empty();
        let is_sync = !self.terms.restoring && !self.writer.as_ref().is_some_and(Writer::is_restore);
        if let Some(writer) = self.writer.take() {
            writer.finish(&mut notices);
        }
        if let Some(root) = self.root.clone().filter(|root| !root.dry_run && !root.terms.visiting) {
            notices.extend(late_writes(&root).await.unwrap_or_default());
            notices.extend(tidy(&root, self.retention, is_sync, wrote && clean).await);
        }
        self.abort();
        notices
    }

    /// Lets go of the root at once. Whatever is still staged is removed.
    pub fn abort(&mut self) {
        if let Some(writer) = self.writer.take() {
            writer.finish(&mut Vec::new());
        }
        self.root = None;
    }

    /// The runs in the history, oldest first.
    pub async fn runs(&self) -> Result<Vec<Run>, Problem> {
        let Some(root) = &self.root else { return Ok(Vec::new()) };
        history::read::runs(root).await
    }

    /// Tells `visit` of each version kept at or below `path`, and of the folders above it, in all
    /// runs or in the one named.
    pub async fn versions(
        &self,
        run: Option<&str>,
        path: &RelPath,
        mut visit: impl AsyncFnMut(Kept) -> Result<(), Problem>,
    ) -> Result<(), Problem> {
        let versions =
            async |record: Record| if record.deed.keeps() { visit(record.kept).await } else { Ok(()) };
        self.records(run, path, versions).await
    }

    /// Like [`Self::versions`], with why each was taken, and with the renames and changes of mode or time.
    pub async fn records(
        &self,
        run: Option<&str>,
        path: &RelPath,
        visit: impl AsyncFnMut(Record) -> Result<(), Problem>,
    ) -> Result<(), Problem> {
        let Some(root) = &self.root else { return Ok(()) };
        history::read::records(root, run, path, visit).await
    }

    /// The highest number that a run in the history has; the next needs a higher one.
    pub fn last_run(&self) -> u64 {
        self.root.as_ref().and_then(|root| last_number(root).ok()).unwrap_or(0)
    }

    /// From the next whole scan on, follows changes through inotify.
    pub fn watch(&mut self, wake: &Wake) {
        if self.subscription.is_none() {
            (self.subscription, self.complete) = (Some(Subscription::new(&self.replica, wake)), None);
        }
    }

    /// Whether some change could go unheard, so that the caller has to poll.
    pub fn is_deaf(&self) -> bool {
        self.subscription.as_ref().is_none_or(Subscription::must_be_polled)
    }

    /// Whether changes have come to rest that the next scan would pick up.
    pub fn has_changes(&self) -> bool {
        self.subscription.as_ref().is_some_and(|subscription| subscription.has_settled_changes(&self.rules))
    }
}

/// Keeps the guard of a refusal, for which a [`Problem`] has no room.
fn noting(guard: &Cell<Option<Guard>>) -> impl Fn(Refusal) -> Problem {
    |refusal| {
        guard.set(refusal.guard);
        refusal.problem
    }
}

/// A database and its logs are only ever looked at together.
fn with_its_database(path: RelPath, tree: &Draft) -> Vec<RelPath> {
    let database = unit::database_of(&path).unwrap_or(path.clone());
    match tree.get(&database).is_some_and(unit::may_be_database) || database != path {
        true => unit::database_parts(&database).into(),
        false => vec![path],
    }
}

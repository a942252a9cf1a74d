//! One user's picture of a replica, and the beginning and end of each run on it.

mod change;
mod history;
mod lineage;
mod models;
mod properties;
mod returns;
mod scan;

use crate::change::stage::can_reflink;
use crate::change::write::Writer;
use crate::history::prune::tidy;
use crate::history::read::late_writes;
use crate::observe::scan::mounts::Mounts;
use crate::observe::watch::Subscription;
use crate::reader::Reader;
use crate::retention::Retention;
use crate::root::guard::Refusal;
use crate::root::lineage::carried_algorithm;
use crate::root::replica::Replica;
use crate::root::{Root, index, open, unlock};
use crate::scope::Scope;
use crate::terms::Terms;
use lineage::{LastScan, Tracing};
use state::{Algorithm, Draft, Entry, Guard, Node, Problem, RelPath, RuleSource, Rules};
use std::cell::Cell;
use std::collections::BTreeMap;
use std::rc::Rc;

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
    /// Whether the last scan was refused or cut short, which leaves `tree` unfit for the index.
    is_half_scanned: bool,
    /// The part of `tree` that the index has heard of.
    saved: Entry,
    /// The generation for which this run has last renewed the mark.
    marked_for: Option<u64>,
    /// What the scan has found of mount points, if the index has yet to hear of it.
    mounts: Option<Mounts>,
    tracing: Tracing,
    last_scan: LastScan,
    /// Set until the index has heard that the whole machine has been restored.
    has_gone_back: bool,
    terms: Terms,
    /// That of the fingerprints in `tree`.
    algorithm: Algorithm,
    /// The guard behind the last refusal.
    guard: Cell<Option<Guard>>,
    /// The `.gitignore` files that the scans have read, by folder.
    gitignores: BTreeMap<RelPath, RuleSource>,
    /// The paired client whose view this is.
    guest: Option<String>,
    writer: Option<Writer>,
    models: models::Models,
    carrying: properties::Carrying,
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
            is_half_scanned: false,
            saved: Node::empty(),
            marked_for: None,
            mounts: None,
            tracing: Tracing::default(),
            last_scan: LastScan::default(),
            has_gone_back: false,
            terms: Terms::default(),
            algorithm: Algorithm::default(),
            guard: Cell::default(),
            gitignores: BTreeMap::new(),
            guest: None,
            writer: None,
            models: Default::default(),
            carrying: Default::default(),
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
        if let Some(root) = &self.root {
            root.algorithm.set(self.algorithm);
            self.tracing = Tracing::begin(root)?;
        }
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

    /// The algorithm that the state of the open root is in. `None` if it has none yet, and can take any.
    pub fn own_algorithm(&self) -> Option<Algorithm> {
        let root = self.root.as_ref()?;
        root.own_algorithm().or_else(|| carried_algorithm(root))
    }

    /// How the view hashes content. That is SHA-1 until it is told otherwise.
    pub fn algorithm(&self) -> Algorithm {
        self.algorithm
    }

    /// Sets that, before the scan. All that was seen with another algorithm is forgotten.
    pub fn set_algorithm(&mut self, algorithm: Algorithm) -> Result<(), Problem> {
        if let Some(root) = self.root.as_ref().filter(|root| !root.dry_run && !root.terms.visiting) {
            index::claim_algorithm(root, algorithm)?;
        }
        if let Some(root) = self.root.as_mut().filter(|_| self.writer.is_none()) {
            root.stamp_as_the_index_does();
        }
        if algorithm == self.algorithm {
            return Ok(());
        }
        if self.writer.is_some() || self.tracing.has_begun() {
            return Err(Problem::failed("the hash cannot be changed in the middle of a run"));
        }
        (self.tree, self.saved, self.complete) = (Draft::default(), Node::empty(), None);
        (self.algorithm, self.last_scan) = (algorithm, LastScan::default());
        self.carrying.doubt(None);
        if let Some(root) = &self.root {
            root.algorithm.set(algorithm);
            self.tracing = Tracing::begin(root)?;
        }
        Ok(())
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
        if self.distrusts_peers() {
            return 0;
        }
        // To the peers of its original a copy is no stranger, whose old versions would give way. 1 fits no base.
        let is_former =
            |root: &Rc<Root>| root.index.borrow().note(&format!("{}{peer}", index::FORMER_PEER)).is_some();
        self.generations
            .get(peer)
            .copied()
            .unwrap_or_else(|| self.root.as_ref().is_some_and(is_former).into())
    }

    fn distrusts_peers(&self) -> bool {
        self.has_gone_back || self.mounts.as_ref().is_some_and(|mounts| mounts.distrusts_peers)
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

    /// Whether the filesystem of the open root keeps no modes, so that those in the tree are only remembered.
    pub fn is_modeless(&self) -> bool {
        self.root.as_ref().is_some_and(|root| !root.top.volume.abilities.modes)
    }

    /// Whether a run has the root open.
    pub fn is_open(&self) -> bool {
        self.root.is_some()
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
        self.models = Default::default();
        (self.root, self.marked_for, self.tracing) = (None, None, Tracing::default());
    }
}

/// Keeps the guard of a refusal, for which a [`Problem`] has no room.
fn noting(guard: &Cell<Option<Guard>>) -> impl Fn(Refusal) -> Problem {
    |refusal| {
        guard.set(refusal.guard);
        refusal.problem
    }
}

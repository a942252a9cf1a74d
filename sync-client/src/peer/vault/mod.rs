//! A vault as the remote replica.

mod sift;
mod transfer;

use super::exchange::{Exchange, Steps};
use super::{Abilities, Hashing, Known, Learn, Peer, RemoteRoot, Reply, Request, Scanned};
use crate::event::Offer;
use crate::job::Job;
use replica::{Opened, Record, Run, Scope, Store, View};
use sift::Sieve;
use state::lineage::{Excerpt, Head, Lesson, Lineage, Query};
use state::properties::{Classes, Past, Selection, Table};
use state::{
    Algorithm, Cause, Digest, Entry, Guard, Node, Problem, RelPath, RuleSource, Side, Sides, Source, Time,
};
use std::cell::Cell;
use std::rc::Rc;
use vault::{Consent, Vault};

/// A vault that a pair uses during its runs, and the job between them.
pub(crate) struct SharedVault<'a>(Cell<Option<Box<Vault<'a>>>>);

/// The use of a [`SharedVault`], which ends when this is dropped.
pub(crate) struct Lease<'s, 'a>(&'s SharedVault<'a>, Option<Box<Vault<'a>>>);

impl<'a> SharedVault<'a> {
    /// `None` is a place that is still empty, as a dry run leaves it.
    pub(crate) fn new(vault: Option<Vault<'a>>) -> Rc<Self> {
        Rc::new(Self(vault.map(Box::new).into()))
    }

    pub(crate) fn lease(&self) -> Lease<'_, 'a> {
        Lease(self, self.0.take())
    }
}

impl<'a> Lease<'_, 'a> {
    pub(crate) fn get(&mut self) -> Option<&mut Vault<'a>> {
        self.1.as_deref_mut()
    }

    fn need(&mut self) -> Result<&mut Vault<'a>, Problem> {
        self.get().ok_or_else(|| Problem::failed("there is no vault yet"))
    }
}

impl Drop for Lease<'_, '_> {
    fn drop(&mut self) {
        self.0.0.set(self.1.take().or(self.0.0.take()));
    }
}

pub(crate) struct VaultPeer<'a> {
    vault: Rc<SharedVault<'a>>,
    job: &'a Job,
    is_writable: bool,
    /// What is known of the run at hand.
    scope: Scope,
    local_id: String,
    rules: Option<RuleSource>,
    gitignores: Vec<RuleSource>,
    recorded: Result<(), Problem>,
    /// The lineage that the run has asked, and what has become of it.
    basis: Lineage,
    learned: (Option<Head>, bool),
    /// A run that changes no file in the vault stores nothing in it, and so teaches it nothing.
    has_written: bool,
}

impl<'a> VaultPeer<'a> {
    pub(crate) fn new(vault: &Rc<SharedVault<'a>>, job: &'a Job, is_writable: bool) -> Self {
        Self {
            vault: vault.clone(),
            job,
            is_writable,
            scope: Scope::default(),
            local_id: String::new(),
            rules: None,
            gitignores: Vec::new(),
            recorded: Ok(()),
            basis: Lineage::default(),
            learned: (None, false),
            has_written: false,
        }
    }
}

impl Peer for VaultPeer<'_> {
    fn abilities(&self) -> Abilities {
        Abilities {
            writes: self.is_writable,
            moves: true,
            exact: true,
            sticky: true,
            reads_gitignores: true,
            history: true,
            notifies: true,
            properties: Classes::ALL,
            // A commit reads them itself.
            takes_times: false,
            lineage: true,
            patches: false,
        }
    }

    fn offer(&mut self) -> Reply<'_, Option<Offer>> {
        Box::pin(async { Ok(None) })
    }

    fn begin<'a>(&'a mut self, Request { scope, .. }: Request<'a>) -> Reply<'a, ()> {
        // A look at the history merges of its own accord, which is no consent of the user's.
        let consent = match (self.job.scope.merge, scope.dry_run) {
            (true, true) => Consent::Look,
            (true, false) if scope.merge => Consent::Adopt,
            _ => Consent::None,
        };
        Box::pin(async move {
            let mut lease = self.vault.lease();
            let Some(vault) = lease.get() else { return Ok(()) };
            vault.begin(consent).await?;
            self.rules = sift::read_rules(vault, &RelPath::default().join(b".syncignore")).await?;
            Ok(())
        })
    }

    fn meet<'a>(&'a mut self, id: &'a str, _: Option<Algorithm>) -> Reply<'a, ()> {
        id.clone_into(&mut self.local_id);
        self.has_written = false;
        Box::pin(async { Ok(()) })
    }

    fn root(&mut self) -> Reply<'_, RemoteRoot> {
        let root = self.vault.lease().get().map(|vault| {
            let id = vault.id();
            let ancestry = vec![Digest::of(id.as_bytes()).short()];
            let opened = Opened { id, ancestry, rules: self.rules.clone(), reflinks: false };
            let hashing = vault.algorithm().map_or(Hashing::Prefers(None), Hashing::Only);
            RemoteRoot { opened, last_run: vault.last_run(&self.local_id), hashing, ..RemoteRoot::default() }
        });
        Box::pin(async {
            Ok(root.unwrap_or(RemoteRoot { hashing: Hashing::Prefers(None), ..RemoteRoot::default() }))
        })
    }

    fn scanned<'a>(&'a mut self, scope: &'a Scope, _: &'a Store) -> Reply<'a, Scanned> {
        self.scope = scope.clone();
        let generation = self.vault.lease().get().map_or(0, |vault| vault.generation(&self.local_id));
        Box::pin(async move { Ok(Scanned { generation, notices: Vec::new() }) })
    }

    fn tree<'a>(&'a mut self, Known { base, local, .. }: Known<'a>) -> Reply<'a, Entry> {
        Box::pin(async move {
            let mut lease = self.vault.lease();
            let Some(vault) = lease.get() else { return Ok(Node::empty()) };
            let (whole, mut sieve) = (vault.tree(&[base, local]).await?, Sieve::new(&self.scope)?);
            let tree = sieve.sift(&whole, Some(vault)).await?;
            self.gitignores = sieve.found;
            Ok(tree)
        })
    }

    fn gitignores<'a>(&'a mut self, _: &'a [RuleSource]) -> Reply<'a, Vec<RuleSource>> {
        Box::pin(async { Ok(self.gitignores.clone()) })
    }

    fn fingerprints<'a>(
        &'a mut self,
        kept: Option<&'a str>,
        paths: &'a [RelPath],
        learn: Learn<'a>,
    ) -> Reply<'a, ()> {
        Box::pin(async move {
            for path in paths {
                let source = Source { kept: kept.map(String::from), path: path.clone() };
                match self.vault.lease().need()?.fingerprint(&source).await {
                    Err(problem) if problem.cause == Cause::Lost => return Err(problem),
                    result => learn(path, result),
                }
            }
            Ok(())
        })
    }

    fn read<'a>(&'a mut self, path: &'a RelPath) -> Reply<'a, Vec<u8>> {
        Box::pin(async { self.vault.lease().need()?.read(path).await?.ok_or_else(Problem::changed) })
    }

    fn read_kept<'a>(&'a mut self, source: &'a Source) -> Reply<'a, Vec<u8>> {
        Box::pin(async {
            let (mut lease, mut bytes) = (self.vault.lease(), Vec::new());
            let vault = lease.need()?;
            let mut download = vault.download(source).await?;
            while !super::gather(&mut bytes, vault.next_piece(&mut download).await?)? {}
            Ok(bytes)
        })
    }

    fn properties<'a>(
        &'a mut self,
        carried: &'a Selection,
        _: [&'a mut Table; 2],
    ) -> Reply<'a, (Table, Digest)> {
        Box::pin(async {
            let mut lease = self.vault.lease();
            let Some(vault) = lease.get() else { return Ok(Default::default()) };
            Ok((vault.properties(carried).await?, Digest::default()))
        })
    }

    fn past_properties<'a>(&'a mut self, sources: &'a [Source]) -> Reply<'a, Vec<Past>> {
        Box::pin(async { self.vault.lease().need()?.past_properties(sources).await })
    }

    fn times<'a>(&'a mut self, sources: &'a [Source]) -> Reply<'a, Vec<Option<Time>>> {
        Box::pin(async { self.vault.lease().need()?.times(sources).await })
    }

    fn exchange<'a>(
        &'a mut self,
        exchange: &'a Exchange<'_>,
        local: &'a mut View,
        steps: &'a mut Sides<Steps<'_>>,
    ) -> Reply<'a, ()> {
        self.has_written |= !steps[Side::Remote].is_empty();
        Box::pin(async {
            exchange.through_vault(self.vault.lease().need()?, (self.job, &self.local_id), local, steps).await
        })
    }

    /// Each exchange has ended with a durable commit, so only this device has something to note.
    fn record(&mut self, generation: Option<u64>) -> Reply<'_, ()> {
        self.learned = (None, false);
        let generation = generation.map(|generation| (&*self.local_id, generation));
        self.recorded = self.vault.lease().need().and_then(|vault| vault.remember(generation));
        Box::pin(async { Ok(()) })
    }

    fn recorded(&mut self) -> Reply<'_, Result<(), Problem>> {
        Box::pin(async { Ok(self.recorded.clone()) })
    }

    fn end(&mut self) -> Reply<'_, ()> {
        self.vault.lease().get().map(Vault::rest);
        Box::pin(async { Ok(()) })
    }

    fn ended(&mut self) -> Reply<'_, Vec<String>> {
        Box::pin(async { Ok(self.vault.lease().get().map(Vault::take_notices).unwrap_or_default()) })
    }

    fn take_guard(&mut self) -> Option<Guard> {
        None
    }

    fn lineage_head(&self) -> Option<Head> {
        self.vault.lease().get().map(|vault| vault.lineage_head())
    }

    fn trace<'a>(&'a mut self, query: &'a Query, tree: &'a Entry) -> Reply<'a, Option<Excerpt>> {
        Box::pin(async move {
            self.basis = match self.vault.lease().get().filter(|_| !query.starts_over()) {
                Some(vault) => vault.lineage().await?,
                None => Lineage::default(),
            };
            Ok(Some(self.basis.answer(tree, query)))
        })
    }

    fn learn<'a>(&'a mut self, lesson: Lesson, tree: &'a Entry) -> Reply<'a, ()> {
        Box::pin(async move {
            let mut lease = self.vault.lease();
            self.learned = if self.has_written {
                let learned = lease.need()?.learn(&self.basis, tree, &lesson).await?;
                (learned.map(|(head, _)| head), learned.is_some_and(|(_, is_alone)| is_alone))
            } else {
                let head = self.basis.observe(&self.basis, tree).lineage.head();
                (Some(head).filter(|&head| head == self.basis.head()), true)
            };
            Ok(())
        })
    }

    fn learned(&mut self) -> Reply<'_, (Option<Head>, bool)> {
        Box::pin(async { Ok(self.learned) })
    }

    fn change(&mut self) -> Reply<'_, ()> {
        Box::pin(async {
            if self.job.poll.is_some() {
                return std::future::pending().await;
            }
            self.vault.lease().need()?.await_change().await
        })
    }

    fn tree_at(&mut self, time: Time) -> Reply<'_, Option<(String, Entry)>> {
        Box::pin(async move {
            let (name, whole) = self.vault.lease().need()?.tree_at(time).await?;
            let mut sieve = Sieve::new(&Scope { only: Vec::new(), ..self.scope.clone() })?;
            sieve.found = self.gitignores.clone();
            Ok(Some((name, sieve.sift(&whole, None).await?)))
        })
    }

    fn runs(&mut self) -> Reply<'_, Vec<Run>> {
        Box::pin(async { Ok(self.vault.lease().need()?.runs()) })
    }

    fn records<'a>(&'a mut self, run: Option<&'a str>, path: &'a RelPath) -> Reply<'a, Vec<Record>> {
        Box::pin(async move { self.vault.lease().need()?.records(run, path).await })
    }
}

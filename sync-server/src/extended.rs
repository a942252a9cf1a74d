//! Answering our own client. Requests are taken in order.

use crate::lineage;
use crate::outbox::{Errand, Outbox};
use crate::properties::Tabled;
use crate::visit::Visit;
use protocol::{Addition, Incoming, Listed, MAX_PATHS, Message, capability};
use replica::{Scope, Terms, View};
use state::{Algorithm, Problem, RelPath, Source, Step};
use std::time::Duration;

/// Entries in one message of a listing.
const LISTING_BATCH: usize = 512;

pub(crate) async fn serve(visit: &Visit<'_>, capabilities: &[String]) -> Result<(), Problem> {
    let chosen = |name: &str| capabilities.iter().any(|capability| capability == name);
    if !chosen(capability::TREE) || !chosen(capability::FINGERPRINT) {
        return Err(Problem::refused(
            "the client and the server have no fingerprint or tree format in common; upgrade the older of the two",
        ));
    }
    visit.channel.extend();
    if chosen(capability::ZSTD) {
        visit.channel.compress();
    }
    let (outbox, mut view) = (Outbox::default(), View::new(&visit.share.replica));
    if let Some(client) = &visit.client {
        view.set_guest(&client.name);
    }
    let mut terms = visit.share.terms.clone();
    (terms.sticky, terms.undoes_moves) = (chosen(capability::STICKY), chosen(capability::RECORDS));
    terms.tells_inheritance = chosen(capability::ACLS);
    view.set_terms(terms.clone());
    let sender = outbox.send(visit, view.reader());
    let mut requests = Requests {
        visit,
        outbox: &outbox,
        view: &mut view,
        terms,
        tells_facts: chosen(capability::TERMS),
        tells_lineage: chosen(capability::LINEAGE),
        hashing: chosen(capability::BLAKE3).then_some(None),
        peer: String::new(),
        may_notify: false,
        tabled: Tabled::default(),
        watching: false,
        unsaved: None,
    };
    let result = turn::race(turn::race(requests.answer_all(), sender), visit.interruption()).await;
    if let Some(guard) = view.take_guard().filter(|_| chosen(capability::TERMS)) {
        turn::unless(turn::sleep(Duration::from_secs(1)), Addition::Guarded { guard }.send(visit.channel))
            .await;
    }
    visit.leave(&mut view).await;
    result
}

struct Requests<'a> {
    visit: &'a Visit<'a>,
    outbox: &'a Outbox,
    view: &'a mut View,
    /// Those that hold before the client has added its own.
    terms: Terms,
    tells_facts: bool,
    tells_lineage: bool,
    /// For a client that knows of BLAKE3: what it was last told of the algorithm.
    hashing: Option<Option<Algorithm>>,
    /// The id of the client's replica.
    peer: String,
    watching: bool,
    /// Between runs, until the client has been told of a change.
    may_notify: bool,
    tabled: Tabled,
    /// Why a `Settle` could not save. A disk may report that only once, so the next `Record` fails with it.
    unsaved: Option<Problem>,
}

impl Requests<'_> {
    async fn answer_all(&mut self) -> Result<(), Problem> {
        loop {
            let changed = turn::until(|| self.may_notify && self.view.has_changes());
            let request = turn::unless(changed, self.outbox.receive(self.visit.channel)).await.transpose()?;
            self.visit.check_access()?;
            self.may_notify = false;
            match request {
                Some(Incoming::Message(request)) => self.answer(request).await?,
                Some(Incoming::Addition(request)) => self.answer_addition(request).await?,
                Some(_) => {}
                None => self.send(Message::Changed).await?,
            }
        }
    }

    async fn send(&self, message: Message) -> Result<(), Problem> {
        message.send(self.visit.channel).await
    }

    async fn answer_addition(&mut self, request: Addition) -> Result<(), Problem> {
        let channel = self.visit.channel;
        match request {
            Addition::Terms { terms: wishes } => {
                let mut terms = self.terms.clone();
                (terms.partner_mode, terms.restoring) = (wishes.partner_mode, wishes.restoring);
                if self.visit.server.private {
                    (terms.history_days, terms.history_bytes) = (wishes.history_days, wishes.history_bytes);
                }
                self.view.set_terms(terms);
                Ok(())
            }
            Addition::Hashing { own: theirs } => {
                self.hashing
                    .map_or(Ok(()), |ours| self.view.set_algorithm(Algorithm::common(ours, theirs)))?;
                self.refresh_reader().await;
                Ok(())
            }
            Addition::Records { run, path } => {
                self.view
                    .records(run.as_deref(), &path, async |record| {
                        Addition::Record { record }.send(channel).await
                    })
                    .await?;
                self.send(Message::Finished).await
            }
            Addition::ListRows { path, buckets } => {
                let rows = self.tabled.rows();
                self.send(self.list(&rows, &path, &buckets).await?).await
            }

            Addition::Trace { size } => {
                lineage::trace(channel, self.view, &self.peer, size, self.visit.is_writable()).await
            }
            Addition::Learn { .. }
            | Addition::SetTimes { .. }
            | Addition::Hold { .. }
            | Addition::Model { .. }
                if !self.visit.is_writable() =>
            {
                Err(Problem::refused("this client has read-only access"))
            }
            Addition::Learn { size } => lineage::learn(channel, self.view, &self.peer, size).await,
            Addition::Settle => match self.view.settle().await {
                Ok(true) => Addition::Settled.send(channel).await,
                settled => {
                    self.unsaved = settled.err().or(self.unsaved.take());
                    Ok(())
                }
            },
            Addition::Leave if !self.view.is_changing() => {
                self.view.abort();
                self.end_run().await;
                Ok(())
            }
            Addition::Hold { paths } => {
                self.view.hold(&paths);
                Ok(())
            }
            Addition::Model { path } => {
                self.view.set_model(path);
                Ok(())
            }
            other => self.tabled.answer(other, self.view, channel).await,
        }
    }

    async fn answer(&mut self, request: Message) -> Result<(), Problem> {
        let (channel, writable) = (self.visit.channel, self.visit.is_writable());
        let reply = match request {
            Message::Begin { scope, retention, watch } => {
                if let Some(retention) = retention.filter(|_| self.visit.server.private) {
                    self.view.set_retention(retention);
                }
                self.watching = watch;
                if let Some(wake) = self.visit.server.wake.as_ref().filter(|_| watch) {
                    self.view.watch(wake);
                }
                // Consent to a loss is not a reader's to give.
                let scope =
                    if writable { scope } else { Scope { allow_mass_delete: false, merge: false, ..scope } };
                let opened = self.view.open(&scope)?;
                self.outbox.cancelled.set(false);
                self.refresh_reader().await;
                if self.tells_facts {
                    let mode = self.view.replica().mode().map(u32::from);
                    Addition::Facts { mode, last_run: self.view.last_run() }.send(channel).await?;
                    if self.view.is_modeless() {
                        Addition::Modeless.send(channel).await?;
                    }
                }
                if let Some(own) = &mut self.hashing {
                    *own = self.view.own_algorithm();
                    Addition::Hashing { own: *own }.send(channel).await?;
                }
                Message::Opened { opened, writable }
            }
            Message::Scan { places } => {
                let notices = self.view.scan(places).await?;
                self.refresh_reader().await;
                Message::Scanned { root: Listed::of(&self.view.tree()), notices, deaf: self.view.is_deaf() }
            }
            Message::Meet { id } if id.len() <= 64 => {
                self.peer = id;
                if self.tells_lineage {
                    lineage::announce(channel, self.view, &self.peer).await?;
                }
                Message::Met { generation: self.view.generation(&self.peer) }
            }
            Message::List { path, buckets } => {
                let tree = self.view.tree();
                self.list(&tree, &path, &buckets).await?
            }
            Message::Hash { kept, paths } if paths.len() <= MAX_PATHS => {
                let (mut reader, mut fingerprints) = (self.view.reader(), Vec::new());
                for path in paths {
                    fingerprints.push(reader.fingerprint(&Source { kept: kept.clone(), path }).await);
                }
                Message::Hashed { fingerprints }
            }
            Message::Change { .. } | Message::Step { .. } if !writable => {
                return Err(Problem::refused("this client has read-only access"));
            }
            Message::Change { run } => return self.view.begin_changes(&run),
            Message::Step { step } => return self.step(step).await,
            Message::Commit => {
                if self.outbox.cancelled.get() {
                    self.view.cut_short();
                }
                self.view.commit().await;
                self.refresh_reader().await;
                return self.report().await;
            }
            Message::Record { generation } => {
                let result = self.view.save(generation.map(|generation| (&*self.peer, generation))).await;
                let result = self.unsaved.take().map_or(result, Err);
                self.report().await?;
                if let Some(head) = self.view.observed_lineage().filter(|_| self.tells_lineage) {
                    Addition::Lineage { head, has_learned: false }.send(channel).await?;
                }
                Message::Recorded { result }
            }
            Message::End => {
                let notices = self.view.finish().await;
                self.end_run().await;
                Message::Ended { notices }
            }
            Message::Gitignores { digest } => Message::Gitignored {
                files: Some(self.view.gitignores())
                    .filter(|files| protocol::digest_of_rules(files) != digest),
            },
            Message::Runs => {
                for run in self.view.runs().await? {
                    self.send(Message::Run { run }).await?;
                }
                Message::Finished
            }
            Message::Versions { run, path } => {
                self.view
                    .versions(run.as_deref(), &path, async |kept| Message::Kept { kept }.send(channel).await)
                    .await?;
                Message::Finished
            }
            other => return Err(other.unexpected()),
        };
        self.send(reply).await
    }

    async fn end_run(&mut self) {
        self.refresh_reader().await;
        self.visit.log_run(!self.watching && !self.peer.is_empty());
        self.may_notify = self.watching;
    }

    async fn refresh_reader(&mut self) {
        self.outbox.push(Errand::Use(self.view.reader())).await;
    }

    /// Sends the children of `path` that the client may not have, and gives the closing message.
    async fn list(
        &self,
        tree: &state::Entry,
        path: &RelPath,
        expected: &[state::Digest],
    ) -> Result<Message, Problem> {
        let folder =
            tree.at(path).ok_or_else(|| Problem::failed(format_args!("there is no {path} to list")))?;
        let mut same = Vec::new();
        for (index, bucket) in protocol::buckets(folder, expected.len().max(1)).iter().enumerate() {
            turn::spend(bucket.0.len() as u64).await;
            // A digest says nothing of hidden entries, so their buckets are always sent.
            let hides = bucket.0.iter().any(|child| child.totals().hidden > 0);
            let is_same =
                expected.get(index).is_some_and(|digest| !hides && bucket.digest() == Some(*digest));
            same.extend((!expected.is_empty()).then_some(is_same));
            for batch in bucket.0.chunks(LISTING_BATCH).filter(|_| !is_same) {
                self.send(Message::Entries {
                    entries: batch.iter().map(|child| Listed::of(child)).collect(),
                })
                .await?;
            }
        }
        Ok(Message::Listed { same })
    }

    async fn step(&mut self, step: Step) -> Result<(), Problem> {
        let (outbox, channel) = (self.outbox, self.visit.channel);
        let next = async || match outbox.receive(channel).await? {
            Incoming::Message(Message::Piece { piece }) => Ok(piece),
            Incoming::Message(other) => Err(other.unexpected()),
            _ => Err(protocol::malformed(tlv::Malformed("it interrupts a file"))),
        };
        self.view.apply(step, next).await?;
        self.report().await
    }

    /// Tells the client how the steps that have finished went.
    async fn report(&mut self) -> Result<(), Problem> {
        for granted in self.view.granted() {
            Addition::Granted { granted }.send(self.visit.channel).await?;
        }
        let outcomes = self.view.outcomes();
        outcomes.iter().for_each(|outcome| self.visit.tally.borrow_mut().add(outcome));
        for run in outcomes.chunk_by(|a, b| a.1.is_ok() && b.1.is_ok()) {
            match run {
                [(_, Err(problem))] => self.send(Message::Failed { problem: problem.clone() }).await?,
                _ => self.send(Message::Done { count: run.len() as u64 }).await?,
            }
        }
        Ok(())
    }
}

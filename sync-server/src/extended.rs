//! Answering our own client. Requests are taken in order, while files go out beside them, so both
//! directions of the connection are busy at once.

use crate::visit::Visit;
use link::Channel;
use protocol::{Listed, MAX_PATHS, Message, capability, send_piece};
use replica::{Basis, Piece, Reader, Scope, View};
use state::{Problem, RelPath, Source, Step};
use std::cell::{Cell, RefCell};
use std::collections::VecDeque;

/// No more is read from a client while this many requests, or bytes of them, wait to be answered.
const MAX_QUEUED: usize = 4096;
const MAX_QUEUED_BYTES: usize = 16 << 20;
/// Entries in one message of a listing.
const LISTING_BATCH: usize = 512;

enum Errand {
    /// The errands after this one read from a newer snapshot.
    Use(Reader),
    Get(Source, Basis),
    Describe(RelPath, bool),
}

impl Errand {
    fn weight(&self) -> usize {
        match self {
            // A snapshot holds a whole tree and an open root.
            Self::Use(_) => MAX_QUEUED_BYTES / 4,
            Self::Get(source, basis) => {
                source.path.bytes().len() + source.kept.as_ref().map_or(0, String::len) + basis.chunks.len()
            }
            Self::Describe(path, _) => path.bytes().len(),
        }
    }
}

#[derive(Default)]
struct Outbox {
    errands: RefCell<VecDeque<Errand>>,
    bytes: Cell<usize>,
    cancelled: Cell<bool>,
}

impl Outbox {
    async fn push(&self, errand: Errand) {
        turn::until(|| self.errands.borrow().len() < MAX_QUEUED && self.bytes.get() < MAX_QUEUED_BYTES).await;
        self.bytes.set(self.bytes.get() + errand.weight());
        self.errands.borrow_mut().push_back(errand);
    }

    async fn send(&self, visit: &Visit<'_>, mut reader: Reader) -> Result<(), Problem> {
        loop {
            let errand = turn::wait(|| self.errands.borrow_mut().pop_front()).await;
            self.bytes.set(self.bytes.get() - errand.weight());
            visit.check_access()?;
            match errand {
                Errand::Use(newer) => reader = newer,
                Errand::Get(..) if self.cancelled.get() => {
                    send_piece(visit.channel, Piece::Abort(Problem::stopped())).await?
                }
                Errand::Get(source, basis) => {
                    let cancelled = turn::until(|| self.cancelled.get());
                    let emit = async |piece: Piece<'_>| send_piece(visit.channel, piece).await;
                    // A piece is queued whole or not at all, so the file can be given up at any wait.
                    match turn::unless(cancelled, reader.send(&source, &basis, emit)).await {
                        Some(sent) => sent?,
                        None => send_piece(visit.channel, Piece::Abort(Problem::stopped())).await?,
                    }
                }
                Errand::Describe(path, delta) => {
                    let basis =
                        turn::unless(turn::until(|| self.cancelled.get()), reader.basis(&path, delta)).await;
                    Message::Described { basis: basis.unwrap_or_default() }.send(visit.channel).await?;
                }
            }
        }
    }

    /// The next message that is not for the outbox. Requests for files can come in the middle of one.
    async fn receive(&self, channel: &Channel) -> Result<Message, Problem> {
        loop {
            match Message::receive(channel).await? {
                Message::Get { source, basis } => self.push(Errand::Get(source, basis)).await,
                Message::Describe { path, delta } => self.push(Errand::Describe(path, delta)).await,
                Message::Cancel => self.cancelled.set(true),
                message => return Ok(message),
            }
        }
    }
}

pub(crate) async fn serve(visit: &Visit<'_>, capabilities: &[String]) -> Result<(), Problem> {
    let chosen = |name: &str| capabilities.iter().any(|capability| capability == name);
    if !chosen(capability::TREE) || !chosen(capability::FINGERPRINT) {
        return Err(Problem::refused(
            "the client and the server have no fingerprint or tree format in common; upgrade the older",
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
    let sender = outbox.send(visit, view.reader());
    let mut requests = Requests {
        visit,
        outbox: &outbox,
        view: &mut view,
        peer: String::new(),
        may_notify: false,
        watching: false,
    };
    let result = turn::race(turn::race(requests.answer_all(), sender), visit.interruption()).await;
    visit.leave(&mut view).await;
    result
}

struct Requests<'a> {
    visit: &'a Visit<'a>,
    outbox: &'a Outbox,
    view: &'a mut View,
    /// The id of the client's replica.
    peer: String,
    watching: bool,
    /// Between runs, until the client has been told of a change.
    may_notify: bool,
}

impl Requests<'_> {
    async fn answer_all(&mut self) -> Result<(), Problem> {
        loop {
            let changed = turn::until(|| self.may_notify && self.view.has_changes());
            let request = turn::unless(changed, self.outbox.receive(self.visit.channel)).await.transpose()?;
            self.visit.check_access()?;
            self.may_notify = false;
            match request {
                Some(request) => self.answer(request).await?,
                None => self.send(Message::Changed).await?,
            }
        }
    }

    async fn send(&self, message: Message) -> Result<(), Problem> {
        message.send(self.visit.channel).await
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
                Message::Opened { opened, writable }
            }
            Message::Scan { places } => {
                let notices = self.view.scan(places).await?;
                self.refresh_reader().await;
                Message::Scanned { root: Listed::of(&self.view.tree()), notices, deaf: self.view.is_deaf() }
            }
            Message::Meet { id } if id.len() <= 64 => {
                self.peer = id;
                Message::Met { generation: self.view.generation(&self.peer) }
            }
            Message::List { path, buckets } => self.list(&path, &buckets).await?,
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
                self.view.commit().await;
                self.refresh_reader().await;
                return self.report().await;
            }
            Message::Record { generation } => {
                let result = self.view.save(generation.map(|generation| (&*self.peer, generation))).await;
                self.report().await?;
                Message::Recorded { result }
            }
            Message::End => {
                let notices = self.view.finish().await;
                self.refresh_reader().await;
                self.visit.log_run(!self.watching && !self.peer.is_empty());
                self.may_notify = self.watching;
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

    async fn refresh_reader(&mut self) {
        self.outbox.push(Errand::Use(self.view.reader())).await;
    }

    /// Sends the children of `path` that the client may not have, and gives the closing message.
    async fn list(&mut self, path: &RelPath, expected: &[state::Digest]) -> Result<Message, Problem> {
        let tree = self.view.tree();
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
            Message::Piece { piece } => Ok(piece),
            other => Err(other.unexpected()),
        };
        self.view.apply(step, next).await?;
        self.report().await
    }

    /// Tells the client how the steps that have finished went.
    async fn report(&mut self) -> Result<(), Problem> {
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

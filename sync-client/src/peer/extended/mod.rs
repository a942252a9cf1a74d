//! Our own server, over the extended protocol.

mod lineage;
mod listing;
mod outlines;
mod peer;
mod properties;
mod transfer;

use super::{Hashing, RemoteRoot};
use crate::job::Job;
use link::Channel;
use protocol::{Addition, Incoming, Listed, Message, capability};
use state::lineage::Head;
use state::properties::Selection;
use state::{Cause, Guard, Node, Problem, RelPath};

/// The most runs or versions that one listing of a history may hold.
const MAX_VERSIONS: usize = 5_000_000;

pub(super) struct Extended<'a> {
    channel: &'a Channel,
    job: &'a Job,
    /// Those that both sides have.
    capabilities: Vec<String>,
    has_chosen: bool,
    writable: bool,
    must_be_polled: bool,
    /// Whether it has reported a change that no scan has picked up yet.
    has_changed: bool,
    guard: Option<Guard>,
    /// What it has said of the run at hand.
    root: RemoteRoot,
    is_open: bool,
    is_scanning: bool,
    /// What the scan is limited to, until it is asked for.
    places: Option<Vec<RelPath>>,
    /// Whether the run could end with its scans.
    may_settle: bool,
    top: Listed,
    /// The properties that it was last told to carry.
    selection: Selection,
    /// What it has last said of its lineage, and whether it has yet to answer a lesson.
    lineage: (Option<Head>, bool),
    is_learning: bool,
    /// It is dropped once the server reads a file, which can change the answer.
    ahead: Option<lineage::Ahead>,
    /// Whether it has nothing to record or to report, and nothing has been asked of it that could change that.
    is_settled: bool,
}

impl<'a> Extended<'a> {
    pub(super) fn new(channel: &'a Channel, job: &'a Job, mut capabilities: Vec<String>) -> Self {
        capabilities.retain(|name| match &**name {
            capability::ZSTD => job.compress,
            // These spare a network, and only cost work between local folders.
            capability::DELTA | capability::PATCH | capability::BRIEF => job.deltas,
            other => capability::known().any(|known| known == other),
        });
        Self {
            channel,
            job,
            capabilities,
            has_chosen: false,
            writable: true,
            must_be_polled: true,
            has_changed: false,
            guard: None,
            root: RemoteRoot::default(),
            is_open: false,
            is_scanning: false,
            places: None,
            may_settle: false,
            top: Listed::of(&Node::empty()),
            selection: Selection::default(),
            lineage: (None, false),
            is_learning: false,
            ahead: None,
            is_settled: false,
        }
    }

    fn can(&self, capability: &str) -> bool {
        self.capabilities.iter().any(|name| name == capability)
    }

    async fn send(&mut self, message: Message) -> Result<(), Problem> {
        let sent = message.send(self.channel).await;
        self.explain(sent).await
    }

    async fn add(&mut self, addition: Addition) -> Result<(), Problem> {
        let sent = addition.send(self.channel).await;
        self.explain(sent).await
    }

    /// A server that has hung up may have said why.
    async fn explain(&mut self, sent: Result<(), Problem>) -> Result<(), Problem> {
        while sent.as_ref().is_err_and(|problem| problem.cause == Cause::Lost) {
            self.next().await?;
        }
        sent
    }

    /// The next message, after noting what it says beside its answers.
    async fn next(&mut self) -> Result<Incoming, Problem> {
        let incoming = Incoming::receive(self.channel).await;
        match &incoming {
            Ok(Incoming::Message(Message::Changed)) => self.has_changed = true,
            Ok(Incoming::Addition(Addition::Settled)) => self.is_settled = true,
            Ok(Incoming::Addition(Addition::Guarded { guard })) => self.guard = Some(*guard),
            Ok(Incoming::Addition(Addition::Facts { mode, last_run })) => {
                (self.root.mode, self.root.last_run) = (mode.map(|mode| mode as u16), *last_run);
                self.root.is_modeless = false;
            }
            Ok(Incoming::Addition(Addition::Modeless)) => self.root.is_modeless = true,
            Ok(Incoming::Addition(Addition::Hashing { own })) if self.can(capability::BLAKE3) => {
                self.root.hashing = Hashing::Prefers(*own)
            }
            Ok(Incoming::Addition(Addition::Lineage { head, has_learned })) => {
                self.lineage = (Some(*head), *has_learned)
            }
            Err(problem) if problem.cause == Cause::Refused && !self.can(capability::TERMS) => {
                self.guard = guard_of_release_0_1(problem);
            }
            _ => {}
        }
        incoming
    }

    async fn receive(&mut self) -> Result<Message, Problem> {
        loop {
            match self.next().await? {
                Incoming::Message(Message::Changed) => {}
                Incoming::Message(message) => return Ok(message),
                _ => {}
            }
        }
    }

    async fn choose(&mut self) -> Result<(), Problem> {
        self.send(Message::Choose { capabilities: self.capabilities.clone(), share: self.job.share.clone() })
            .await?;
        self.channel.extend();
        if self.can(capability::ZSTD) {
            self.channel.compress();
        }
        Ok(())
    }

    /// Collects what `pick` makes of each answer, up to `Finished`.
    async fn collect<T>(&mut self, pick: impl Fn(Incoming) -> Option<T>) -> Result<Vec<T>, Problem> {
        let mut items = Vec::new();
        while items.len() < MAX_VERSIONS {
            match self.next().await? {
                Incoming::Message(Message::Finished) => return Ok(items),
                other => items.extend(pick(other)),
            }
        }
        Err(Problem::failed("the server's history lists more than 5,000,000 versions"))
    }
}

/// That release names no guard, but each of its two ends in words of its own.
fn guard_of_release_0_1(refusal: &Problem) -> Option<Guard> {
    let endings = [
        ("run with --merge to make it anew from the other side", Guard::MissingRoot),
        ("with --allow-mass-delete to delete them there too", Guard::Deletion),
    ];
    endings.into_iter().find(|(ending, _)| refusal.text.ends_with(ending)).map(|(_, guard)| guard)
}

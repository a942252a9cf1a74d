//! The remote replica, as a run sees it: the same few operations over either protocol.

mod exchange;
mod listing;
mod version1;

pub(crate) use exchange::{Exchange, Steps};

use crate::Job;
use link::Channel;
use protocol::{Listed, MAX_PATHS, Message, capability, v1};
use replica::{Basis, Kept, Opened, Piece, Run, Scope, Store, View};
use state::{Digest, Entry, Problem, RelPath, RuleSource, Sides};
use version1::Version1;

/// The most runs or versions that one listing of a history may hold.
const MAX_VERSIONS: usize = 5_000_000;

pub(crate) struct Remote<'a> {
    channel: &'a Channel,
    /// Set if the server knows no extensions.
    version1: Option<Version1<'a>>,
    /// Those that both sides have.
    capabilities: Vec<String>,
    chosen: bool,
    pub id: String,
    pub writable: bool,
    /// Send whole files, whatever the receiver has.
    pub plain: bool,
    /// Whether a watch has to poll it.
    pub deaf: bool,
    /// Whether it has reported a change that no scan has picked up yet.
    changed: bool,
}

pub(crate) struct Scanned {
    pub root: Listed,
    pub generation: u64,
    pub notices: Vec<String>,
}

/// Sends the header and the probe for extensions, and takes the server's header.
pub async fn greet(channel: &Channel) -> Result<(), Problem> {
    // A peer that has gone may have left words that say more than the failure to send would.
    let _ = channel.send_raw(&tlv::GREETING).await;
    let _ = v1::send(channel, v1::Message::FileRequest { name: protocol::PROBE.into() }).await;
    let _ = v1::send(channel, v1::Message::ListRequest).await;
    v1::expect_header(channel).await
}

/// Takes the next message, which must have the shape given.
macro_rules! expect {
    ($remote:expr, $shape:pat => $value:expr) => {
        match $remote.receive().await? {
            $shape => $value,
            other => return Err(other.unexpected()),
        }
    };
}

impl<'a> Remote<'a> {
    /// Our server answers the probe; a version 1 server fails or ignores it, and lists its files.
    pub(crate) async fn negotiate(channel: &'a Channel, job: &Job) -> Result<Self, Problem> {
        let (mut capabilities, mut version1) = (Vec::new(), None);
        loop {
            let (kind, value) = channel.receive().await?;
            if let Some(Message::Welcome { capabilities: offered }) =
                Message::decode(kind, &value).ok().flatten()
            {
                let wanted = |name: &String| match &**name {
                    capability::ZSTD => job.compress,
                    capability::DELTA => job.deltas,
                    other => capability::ALL.contains(&other),
                };
                capabilities.extend(offered.into_iter().filter(wanted));
                break;
            }
            match v1::Message::decode(tlv::Frame { kind, value: &value }).map_err(protocol::malformed)? {
                Some(v1::Message::Notification { name, .. })
                    if name.starts_with(protocol::REFUSAL.as_bytes()) =>
                {
                    return Err(Problem::refused(String::from_utf8_lossy(&name[protocol::REFUSAL.len()..])));
                }
                Some(v1::Message::FileHeader { size, .. }) => _ = v1::Body::new(channel, size).skip().await?,
                Some(v1::Message::ListHeader { entries }) => {
                    version1 = Some(Version1::new(channel, entries).await?);
                    break;
                }
                _ => {}
            }
        }
        let id = format!("version 1 at {}", job.target);
        Ok(Self {
            channel,
            version1,
            capabilities,
            chosen: false,
            id,
            writable: true,
            plain: false,
            deaf: true,
            changed: false,
        })
    }

    pub(crate) fn is_version1(&self) -> bool {
        self.version1.is_some()
    }

    pub(crate) fn can(&self, capability: &str) -> bool {
        self.capabilities.iter().any(|name| name == capability)
    }

    /// Sends a request of the extended protocol. A version 1 server needs none of them.
    async fn send(&self, message: Message) -> Result<(), Problem> {
        if self.is_version1() {
            return Ok(());
        }
        match message.send(self.channel).await {
            // The server may have said why it hung up.
            Err(problem) if problem.cause == state::Cause::Lost => loop {
                Message::receive(self.channel).await?;
            },
            sent => sent,
        }
    }

    async fn receive(&mut self) -> Result<Message, Problem> {
        loop {
            match Message::receive(self.channel).await? {
                Message::Changed => self.changed = true,
                message => return Ok(message),
            }
        }
    }

    /// The server's name, its key, and the folders that this client may use and may write to.
    pub(crate) async fn offer(&mut self) -> Result<Option<(String, String, Vec<(String, bool)>)>, Problem> {
        if self.is_version1() {
            return Ok(None);
        }
        self.send(Message::Shares).await?;
        Ok(expect!(self, Message::Offer { name, key, shares } => Some((name, key, shares))))
    }

    /// Asks for the root to be opened and perhaps scanned, without waiting.
    pub(crate) async fn begin(
        &mut self,
        scope: &Scope,
        job: &Job,
        scan: Option<Option<Vec<RelPath>>>,
    ) -> Result<(), Problem> {
        if !self.is_version1() && !std::mem::replace(&mut self.chosen, true) {
            self.send(Message::Choose { capabilities: self.capabilities.clone(), share: job.share.clone() })
                .await?;
            self.channel.extend();
            if self.can(capability::ZSTD) {
                self.channel.compress();
            }
        }
        let watch = job.watch && job.poll.is_none() && self.can(capability::WATCH);
        self.send(Message::Begin { scope: scope.clone(), retention: Some(job.retention), watch }).await?;
        if let Some(places) = scan {
            self.send(Message::Scan { places: places.filter(|places| places.len() <= MAX_PATHS) }).await?;
        }
        self.changed = false;
        Ok(())
    }

    /// Trades the ids of the two replicas.
    pub(crate) async fn identify(&mut self, own: &str) -> Result<Opened, Problem> {
        if let Some(server) = &mut self.version1 {
            return Ok(Opened { id: self.id.clone(), rules: server.begin().await?, ..Opened::default() });
        }
        self.send(Message::Meet { id: own.into() }).await?;
        let opened;
        (opened, self.writable) = expect!(self, Message::Opened { opened, writable } => (opened, writable));
        self.id.clone_from(&opened.id);
        Ok(opened)
    }

    pub(crate) async fn scanned(&mut self, scope: &Scope, store: &Store) -> Result<Scanned, Problem> {
        if let Some(server) = &mut self.version1 {
            return server.scanned(scope, store);
        }
        let (root, notices);
        (root, notices, self.deaf) =
            expect!(self, Message::Scanned { root, notices, deaf } => (root, notices, deaf));
        Ok(Scanned { root, notices, generation: self.met().await? })
    }

    /// The generation that the remote replica has for ours.
    pub(crate) async fn met(&mut self) -> Result<u64, Problem> {
        Ok(if self.is_version1() { 0 } else { expect!(self, Message::Met { generation } => generation) })
    }

    /// The whole remote tree. Only what differs from `base` and `local` crosses the wire.
    pub(crate) async fn tree(&mut self, root: Listed, base: &Entry, local: &Entry) -> Result<Entry, Problem> {
        if self.is_version1() {
            return Ok(root.entry);
        }
        listing::fetch(self.channel, root, base, local, self.can(capability::MERKLE)).await
    }

    /// The remote side's `.gitignore` files, given the local side's.
    pub(crate) async fn gitignores(&mut self, local: &[RuleSource]) -> Result<Vec<RuleSource>, Problem> {
        if let Some(server) = &mut self.version1 {
            return server.gitignores().await;
        }
        self.send(Message::Gitignores { digest: protocol::digest_of_rules(local) }).await?;
        Ok(expect!(self, Message::Gitignored { files } => files).unwrap_or_else(|| local.into()))
    }

    /// Paths that a version 1 server listed, but that cannot be used.
    pub(crate) fn bad_names(&self) -> &[Problem] {
        self.version1.as_ref().map_or(&[], |server| &server.bad_names)
    }

    /// Has files read: those of the tree, or those that a run has `kept`.
    pub(crate) async fn fingerprints(
        &mut self,
        kept: Option<String>,
        paths: &[RelPath],
        mut learn: impl FnMut(&RelPath, Result<Digest, Problem>),
    ) -> Result<(), Problem> {
        if let Some(server) = &mut self.version1 {
            return server.fingerprints(paths, learn).await;
        }
        let ask = async {
            for batch in paths.chunks(MAX_PATHS) {
                Message::Hash { kept: kept.clone(), paths: batch.into() }.send(self.channel).await?;
            }
            Ok(())
        };
        let hear = async {
            for batch in paths.chunks(MAX_PATHS) {
                match Message::receive(self.channel).await? {
                    Message::Hashed { fingerprints } if fingerprints.len() == batch.len() => {
                        batch.iter().zip(fingerprints).for_each(|(path, result)| learn(path, result));
                    }
                    other => return Err(other.unexpected()),
                }
            }
            Ok(())
        };
        turn::both(hear, ask).await.map(drop)
    }

    /// A file of at most a mebibyte.
    pub(crate) async fn read(&mut self, path: &RelPath) -> Result<Vec<u8>, Problem> {
        if let Some(server) = &mut self.version1 {
            return server.read(path).await;
        }
        self.send(Message::Get { source: path.clone().into(), basis: Basis::default() }).await?;
        let mut bytes = Vec::new();
        loop {
            match expect!(self, Message::Piece { piece } => piece) {
                piece if piece.length() > (RuleSource::MAX_SIZE - bytes.len()) as u64 => {
                    return Err(Message::Piece { piece }.unexpected());
                }
                Piece::Data(data) => bytes.extend(&*data),
                Piece::End(_) => return Ok(bytes),
                Piece::Abort(problem) => return Err(problem.during(path)),
                hole => bytes.resize(bytes.len() + hole.length() as usize, 0),
            }
        }
    }

    pub(crate) async fn exchange(
        &mut self,
        exchange: &Exchange<'_>,
        local: &mut View,
        steps: &mut Sides<Steps<'_>>,
    ) -> Result<(), Problem> {
        let delta = self.can(capability::DELTA) && !self.plain;
        let resume = self.can(capability::RESUME) && !self.plain;
        match &mut self.version1 {
            Some(server) => server.exchange(exchange, local, steps).await,
            None => exchange.run(self.channel, local, steps, exchange::Savings { delta, resume }).await,
        }
    }

    /// Asks for the run so far to be made durable; [`Self::recorded`] says whether it was.
    pub(crate) async fn record(&mut self, generation: Option<u64>) -> Result<(), Problem> {
        if let Some(server) = &mut self.version1 {
            server.generation = generation;
        }
        self.send(Message::Record { generation }).await
    }

    pub(crate) async fn recorded(&mut self) -> Result<Result<(), Problem>, Problem> {
        Ok(match &mut self.version1 {
            Some(server) => server.save(),
            None => expect!(self, Message::Recorded { result } => result),
        })
    }

    pub(crate) async fn end(&mut self) -> Result<(), Problem> {
        self.send(Message::End).await
    }

    pub(crate) async fn ended(&mut self) -> Result<Vec<String>, Problem> {
        Ok(match &mut self.version1 {
            Some(server) => server.notices(),
            None => expect!(self, Message::Ended { notices } => notices),
        })
    }

    /// Between runs: waits until the server reports a change, or the connection fails.
    pub(crate) async fn change(&mut self) -> Result<(), Problem> {
        if self.is_version1() {
            return std::future::pending().await;
        }
        match self.changed {
            true => Ok(()),
            false => match Message::receive(self.channel).await? {
                Message::Changed => Ok(()),
                other => Err(other.unexpected()),
            },
        }
    }

    pub(crate) async fn runs(&mut self) -> Result<Vec<Run>, Problem> {
        self.history(
            Message::Runs,
            |message| if let Message::Run { run } = message { Some(run) } else { None },
        )
        .await
    }

    pub(crate) async fn versions(&mut self, run: Option<&str>, path: &RelPath) -> Result<Vec<Kept>, Problem> {
        let request = Message::Versions { run: run.map(String::from), path: path.clone() };
        let is_asked_for =
            |kept: &Kept| (kept.path.is_within(path) || path.is_within(&kept.path)) && !kept.path.is_root();
        self.history(request, |message| {
            if let Message::Kept { kept } = message { Some(kept).filter(is_asked_for) } else { None }
        })
        .await
    }

    async fn history<T>(
        &mut self,
        request: Message,
        pick: impl Fn(Message) -> Option<T>,
    ) -> Result<Vec<T>, Problem> {
        let mut items = Vec::new();
        if self.can(capability::HISTORY) {
            self.send(request).await?;
            loop {
                match self.receive().await? {
                    Message::Finished => break,
                    _ if items.len() == MAX_VERSIONS => {
                        return Err(Problem::failed(
                            "the server's history lists more than 5,000,000 versions",
                        ));
                    }
                    message => items.extend(pick(message)),
                }
            }
        }
        Ok(items)
    }
}

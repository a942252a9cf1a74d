//! The remote replica, as a run sees it. Only this folder knows which protocol is spoken.

pub(crate) mod exchange;
mod extended;
pub(crate) mod vault;
mod version1;
pub(crate) mod wishes;

use crate::event::{Later, Offer};
use crate::job::Job;
use crate::reach::greeting::{self, Answer};
use exchange::{Exchange, Steps};
use extended::Extended;
use link::Channel;
use replica::{Cut, Opened, Outline, Piece, Record, Run, Scope, Store, Terms, View};
use state::lineage::{Excerpt, Head, Lesson, Query};
use state::properties::{Classes, Past, Selection, Table};
use state::{Algorithm, Digest, Entry, Guard, Mode, Problem, RelPath, RuleSource, Sides, Source, Time};
use version1::Version1;

pub(crate) type Reply<'a, T> = Later<'a, Result<T, Problem>>;

/// What a run may count on in its peer.
#[derive(Clone, Copy, Default)]
pub(crate) struct Abilities {
    /// It takes steps, and not only gives files.
    pub writes: bool,
    /// It takes `Move` steps, copies what it has, and reads its files without sending them.
    pub moves: bool,
    /// It stores links, and knows when a file has changed to the nanosecond.
    pub exact: bool,
    /// Its folders' modes have the sticky bit.
    pub sticky: bool,
    /// It honours its own `.gitignore` files without being told them.
    pub reads_gitignores: bool,
    /// It keeps a history.
    pub history: bool,
    /// It tells when it changes, so that a watch need not poll it.
    pub notifies: bool,
    /// The properties that it can be asked for, and sent.
    pub properties: Classes,
    /// It has to be told the times of new folders and links, and can be.
    pub takes_times: bool,
    /// It keeps a lineage.
    pub lineage: bool,
    /// It lists the chunks of its files, and makes a file from another and the difference.
    pub patches: bool,
}

/// How a run begins.
pub(crate) struct Request<'a> {
    pub scope: &'a Scope,
    pub terms: &'a Terms,
    pub carried: &'a Selection,
    pub scan: Scan,
}

/// What is to be scanned.
#[derive(Clone)]
pub(crate) enum Scan {
    Nothing,
    Everything,
    /// These paths, and what the watcher has reported.
    Places(Vec<RelPath>),
}

impl Scan {
    pub(crate) fn places(&self) -> Option<Vec<RelPath>> {
        if let Self::Places(places) = self { Some(places.clone()) } else { None }
    }
}

/// The remote root, once it is open.
#[derive(Clone, Default)]
pub(crate) struct RemoteRoot {
    pub opened: Opened,
    pub mode: Mode,
    /// The highest run number in its history.
    pub last_run: u64,
    pub hashing: Hashing,
    pub is_modeless: bool,
}

/// What a remote root can do about the algorithm of a run's fingerprints.
#[derive(Clone, Copy)]
pub(crate) enum Hashing {
    Only(Algorithm),
    /// It can use either, but its state is in this one, if it has any.
    Prefers(Option<Algorithm>),
}

impl Default for Hashing {
    fn default() -> Self {
        Self::Only(Algorithm::Sha1)
    }
}

impl Hashing {
    /// The algorithm of a run with a local root whose state is in `local`.
    pub(crate) fn with(self, local: Option<Algorithm>) -> Algorithm {
        match self {
            Self::Only(algorithm) => algorithm,
            Self::Prefers(remote) => Algorithm::common(local, remote),
        }
    }

    /// Whether that is the one of both states.
    pub(crate) fn suits(self, local: Option<Algorithm>) -> bool {
        let remote = match self {
            Self::Only(algorithm) => Some(algorithm),
            Self::Prefers(remote) => remote,
        };
        local.zip(remote).is_none_or(|(local, remote)| local == remote)
    }
}

pub(crate) struct Scanned {
    /// The generation that the remote replica has for ours.
    pub generation: u64,
    pub notices: Vec<String>,
}

/// The trees from which the remote one can borrow, so that only the rest crosses the wire.
#[derive(Clone, Copy)]
pub(crate) struct Known<'a> {
    pub base: &'a Entry,
    pub local: &'a Entry,
    /// Ignored entries are needed even in folders where there is nothing to do.
    pub with_hidden: bool,
}

/// Hears the fingerprint of a file, or why there is none.
pub(crate) type Learn<'a> = &'a mut dyn FnMut(&RelPath, Result<Digest, Problem>);

/// Hears the chunks of a cut.
pub(crate) type Outlined<'a> = &'a mut dyn FnMut(&Cut, Outline);

/// A run is `begin`, `meet`, `root`, `scanned`, `tree`; then `exchange`s and `record`s; then `end`.
/// A request and its answer are two calls wherever the local side has work to do in between.
pub(crate) trait Peer {
    fn abilities(&self) -> Abilities;
    /// `None` if it has no more to say than its tree.
    fn offer(&mut self) -> Reply<'_, Option<Offer>>;

    /// Asks for the root to be opened, and perhaps scanned.
    fn begin<'a>(&'a mut self, request: Request<'a>) -> Reply<'a, ()>;
    /// Tells it the id of the local replica, and the algorithm that its state is in. Only then can it scan.
    fn meet<'a>(&'a mut self, id: &'a str, own: Option<Algorithm>) -> Reply<'a, ()>;
    /// Waits until the root is open. It may be asked again, and before `meet`.
    fn root(&mut self) -> Reply<'_, RemoteRoot>;
    /// Waits for the scan, if one was asked for. `store` is the pair's.
    fn scanned<'a>(&'a mut self, scope: &'a Scope, store: &'a Store) -> Reply<'a, Scanned>;
    fn tree<'a>(&'a mut self, known: Known<'a>) -> Reply<'a, Entry>;
    /// Its `.gitignore` files, given the local side's.
    fn gitignores<'a>(&'a mut self, local: &'a [RuleSource]) -> Reply<'a, Vec<RuleSource>>;
    /// What it listed under names that cannot be used.
    fn unusable_names(&self) -> &[Problem] {
        &[]
    }

    /// Has files read: those of the tree, or those that a run has `kept`.
    fn fingerprints<'a>(
        &'a mut self,
        kept: Option<&'a str>,
        paths: &'a [RelPath],
        learn: Learn<'a>,
    ) -> Reply<'a, ()>;
    /// A file of at most a mebibyte.
    fn read<'a>(&'a mut self, path: &'a RelPath) -> Reply<'a, Vec<u8>>;
    /// The same, from its history.
    fn read_kept<'a>(&'a mut self, _source: &'a Source) -> Reply<'a, Vec<u8>> {
        Box::pin(async { Err(Problem::failed("the other side keeps no history")) })
    }
    /// The properties of its tree, and a token that changes with what it may set. What it has in
    /// common with the tables in `like`, its base and the local one, does not travel.
    fn properties<'a>(
        &'a mut self,
        _carried: &'a Selection,
        _like: [&'a mut Table; 2],
    ) -> Reply<'a, (Table, Digest)> {
        Box::pin(async { Ok(Default::default()) })
    }
    /// What its history knows of the properties of each of `sources`.
    fn past_properties<'a>(&'a mut self, _sources: &'a [Source]) -> Reply<'a, Vec<Past>> {
        Box::pin(async { Ok(Vec::new()) })
    }
    /// The time of each of these folders and links; none if it cannot tell.
    fn times<'a>(&'a mut self, _sources: &'a [Source]) -> Reply<'a, Vec<Option<Time>>> {
        Box::pin(async { Ok(Vec::new()) })
    }
    /// Gives times to the folders and links that this run has made there.
    fn set_times<'a>(&'a mut self, _times: &'a [(RelPath, Time)]) -> Reply<'a, ()> {
        Box::pin(async { Ok(()) })
    }

    /// Has the chunks of parts of its files listed, in the order of `cuts`.
    fn outlines<'a>(&'a mut self, _cuts: &'a [Cut], _heard: Outlined<'a>) -> Reply<'a, ()> {
        Box::pin(async { Ok(()) })
    }
    /// Has it keep these files open as models, in place of those before.
    fn hold<'a>(&'a mut self, _paths: &'a [RelPath]) -> Reply<'a, ()> {
        Box::pin(async { Ok(()) })
    }

    /// Takes the steps of both sides, and waits for their outcomes.
    fn exchange<'a>(
        &'a mut self,
        exchange: &'a Exchange<'_>,
        local: &'a mut View,
        steps: &'a mut Sides<Steps<'_>>,
    ) -> Reply<'a, ()>;

    /// Asks for the run so far to be made durable.
    fn record(&mut self, generation: Option<u64>) -> Reply<'_, ()>;
    /// Whether it was. The outer error is the connection's.
    fn recorded(&mut self) -> Reply<'_, Result<(), Problem>>;
    /// Asks for the root to be closed.
    fn end(&mut self) -> Reply<'_, ()>;
    /// Waits until it is, and gives what the user should know.
    fn ended(&mut self) -> Reply<'_, Vec<String>>;
    /// The guard behind its last refusal.
    fn take_guard(&mut self) -> Option<Guard>;

    /// After the scan: how its lineage stands, unless that is as our last lesson left it.
    fn lineage_head(&self) -> Option<Head> {
        None
    }

    /// After the scan: whether its tree is news that takes round trips to list.
    fn needs_listing(&self, _known: Known<'_>) -> bool {
        false
    }

    /// Right before `tree`: sends the query that `trace` will probably have, so that both wait together.
    fn trace_ahead<'a>(&'a mut self, _query: &'a Query) -> Reply<'a, ()> {
        Box::pin(async { Ok(()) })
    }

    /// The news in its lineage, if it has one. `tree` is what it has listed.
    fn trace<'a>(&'a mut self, _query: &'a Query, _tree: &'a Entry) -> Reply<'a, Option<Excerpt>> {
        Box::pin(async { Ok(None) })
    }

    /// Between `record` and `end`: has it learn from the run that has left it with `tree`.
    fn learn<'a>(&'a mut self, _lesson: Lesson, _tree: &'a Entry) -> Reply<'a, ()> {
        Box::pin(async { Ok(()) })
    }

    /// After `recorded`: the state of its lineage that holds all of the run, if there is one; and whether
    /// nothing is left for it to learn.
    fn learned(&mut self) -> Reply<'_, (Option<Head>, bool)> {
        Box::pin(async { Ok((None, false)) })
    }

    /// Between runs: waits until it reports a change, or the connection fails.
    fn change(&mut self) -> Reply<'_, ()> {
        Box::pin(std::future::pending())
    }

    /// If it keeps whole trees: the one of `time`, and the name under which a source finds its files.
    fn tree_at(&mut self, _time: Time) -> Reply<'_, Option<(String, Entry)>> {
        Box::pin(async { Ok(None) })
    }

    /// The runs in its history, oldest first.
    fn runs(&mut self) -> Reply<'_, Vec<Run>> {
        Box::pin(async { Ok(Vec::new()) })
    }

    /// What all of them, or the one named, did at `path`.
    fn records<'a>(&'a mut self, _run: Option<&'a str>, _path: &'a RelPath) -> Reply<'a, Vec<Record>> {
        Box::pin(async { Ok(Vec::new()) })
    }
}

/// Adds a piece to a file of at most a mebibyte. True if that is whole now.
pub(crate) fn gather(bytes: &mut Vec<u8>, piece: Piece<'_>) -> Result<bool, Problem> {
    match piece {
        piece if piece.length() > (RuleSource::MAX_SIZE - bytes.len()) as u64 => {
            return Err(Problem::failed("it is larger than it was listed"));
        }
        Piece::Data(data) => bytes.extend(&*data),
        Piece::End(_) => return Ok(true),
        Piece::Abort(problem) => return Err(problem),
        hole => bytes.resize(bytes.len() + hole.length() as usize, 0),
    }
    Ok(false)
}

/// Finds out who is at the other end of `channel`.
pub(crate) async fn negotiate<'a>(channel: &'a Channel, job: &'a Job) -> Result<Box<dyn Peer + 'a>, Problem> {
    Ok(match greeting::answer(channel).await? {
        Answer::Extended(capabilities) => Box::new(Extended::new(channel, job, capabilities)),
        Answer::Version1(entries) => Box::new(Version1::new(channel, job, entries).await?),
    })
}

//! Sending files beside the answers to other requests, so that both directions are busy at once.

use crate::visit::Visit;
use link::Channel;
use protocol::{Addition, Incoming, Message, send_piece};
use replica::{Basis, Cut, Overlap, Piece, Reader};
use state::{Problem, RelPath, Source};
use std::cell::{Cell, RefCell};
use std::collections::VecDeque;

/// No more is read from a client while this many requests, or bytes of them, wait to be answered.
const MAX_QUEUED: usize = 4096;
const MAX_QUEUED_BYTES: usize = 16 << 20;

pub(crate) enum Errand {
    /// The errands after this one read from a newer snapshot.
    Use(Reader),
    Get(Source, Basis, Vec<Overlap>),
    Cut(Cut),
    Describe(RelPath, bool),
}

impl Errand {
    fn weight(&self) -> usize {
        match self {
            // A snapshot holds a whole tree and an open root.
            Self::Use(_) => MAX_QUEUED_BYTES / 4,
            Self::Cut(cut) => cut.path.bytes().len() + size_of_val(&*cut.parts),
            Self::Get(source, basis, overlaps) => {
                source.path.bytes().len()
                    + source.kept.as_ref().map_or(0, String::len)
                    + basis.chunks.len()
                    + size_of_val(&**overlaps)
            }
            Self::Describe(path, _) => path.bytes().len(),
        }
    }
}

#[derive(Default)]
pub(crate) struct Outbox {
    errands: RefCell<VecDeque<Errand>>,
    bytes: Cell<usize>,
    pub cancelled: Cell<bool>,
}

impl Outbox {
    pub(crate) async fn push(&self, errand: Errand) {
        turn::until(|| self.errands.borrow().len() < MAX_QUEUED && self.bytes.get() < MAX_QUEUED_BYTES).await;
        self.bytes.set(self.bytes.get() + errand.weight());
        self.errands.borrow_mut().push_back(errand);
    }

    pub(crate) async fn send(&self, visit: &Visit<'_>, mut reader: Reader) -> Result<(), Problem> {
        loop {
            let errand = turn::wait(|| self.errands.borrow_mut().pop_front()).await;
            self.bytes.set(self.bytes.get() - errand.weight());
            visit.check_access()?;
            match errand {
                Errand::Use(newer) => reader = newer,
                Errand::Get(..) if self.cancelled.get() => {
                    send_piece(visit.channel, Piece::Abort(Problem::stopped())).await?
                }
                Errand::Get(source, basis, overlaps) => {
                    let cancelled = turn::until(|| self.cancelled.get());
                    let emit = async |piece: Piece<'_>| send_piece(visit.channel, piece).await;
                    // A piece is queued whole or not at all, so the file can be given up at any wait.
                    match turn::unless(cancelled, reader.send_around(&source, &basis, &overlaps, emit)).await
                    {
                        Some(sent) => sent?,
                        None => send_piece(visit.channel, Piece::Abort(Problem::stopped())).await?,
                    }
                }
                Errand::Cut(_) if self.cancelled.get() => {
                    Addition::Outlined { outline: Default::default() }.send(visit.channel).await?
                }
                Errand::Cut(cut) => {
                    let outline =
                        turn::unless(turn::until(|| self.cancelled.get()), reader.outline(&cut)).await;
                    Addition::Outlined { outline: outline.unwrap_or_default() }.send(visit.channel).await?;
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
    pub(crate) async fn receive(&self, channel: &Channel) -> Result<Incoming, Problem> {
        loop {
            match Incoming::receive(channel).await? {
                Incoming::Message(Message::Get { source, basis }) => {
                    self.push(Errand::Get(source, basis, Vec::new())).await
                }
                Incoming::Addition(Addition::GetAround { source, basis, overlaps }) => {
                    self.push(Errand::Get(source, basis, overlaps)).await
                }
                Incoming::Addition(Addition::Cut { cut }) => self.push(Errand::Cut(cut)).await,
                Incoming::Message(Message::Describe { path, delta }) => {
                    self.push(Errand::Describe(path, delta)).await
                }
                Incoming::Message(Message::Cancel) => self.cancelled.set(true),
                other => return Ok(other),
            }
        }
    }
}

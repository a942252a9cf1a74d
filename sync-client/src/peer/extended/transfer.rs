//! Taking steps on both sides at once, over the extended protocol.
//!
//! Four tasks share the connection. `export` sends the remote side's steps and content, `fetch`
//! asks for the local side's content, `import` takes the local steps, and `route` hands each answer
//! to its task. `route` waits only for `import`, which waits only for the disk, so the server is
//! always read and the two directions cannot block each other.

use crate::peer::exchange::{Exchange, Patch, Steps};
use link::Channel;
use protocol::{Addition, Incoming, Message, send_piece};
use replica::{Basis, Piece, RESUMABLE, Reader, View};
use state::{Entry, Origin, Problem, Side, Sides, Source, Step};
use std::cell::{Cell, RefCell};
use std::collections::VecDeque;

/// How many files are asked for ahead, which hides the round trip.
const FETCH_AHEAD: usize = 2048;
/// How far ahead the server is asked what it has, in steps and in questions.
const DESCRIBE_AHEAD: (usize, usize) = (256, 16);
/// Sending pauses while so many steps wait for their outcome. It is more than a server's batch.
const UNANSWERED: usize = 12 * 1024;
/// Pieces that have come and are not yet written.
const PIECES: usize = 16;

/// Which ways of not sending a whole file are in use.
#[derive(Clone, Copy, Default)]
pub(super) struct Savings {
    pub delta: bool,
    pub resume: bool,
}

impl Savings {
    /// Whether the receiver of `step` should say what it has, and if so whether in chunks too.
    fn worth_asking(self, step: &Step, receiver: &Entry, patch: Option<&Patch>) -> Option<bool> {
        let (file, _) = step.transfer()?;
        let old = || receiver.at(step.path()).and_then(|old| old.file()).map_or(0, |old| old.size);
        let delta =
            self.delta && patch.is_none() && file.size >= Basis::WORTHWHILE && old() >= Basis::WORTHWHILE;
        (delta || (self.resume && file.size >= RESUMABLE)).then_some(delta)
    }
}

type Queue<T> = RefCell<VecDeque<T>>;

/// What the four tasks share.
#[derive(Default)]
struct Queues {
    savings: Savings,
    /// Remote steps that wait for their outcome.
    sent: Queue<Step>,
    bases: Queue<Basis>,
    /// Local steps, and `None` after the last.
    fetched: Queue<Option<Step>>,
    pieces: Queue<Piece<'static>>,
    /// How many answers of each kind the server owes. It may send no others.
    owed_bases: Cell<usize>,
    owed_files: Cell<usize>,
}

impl Exchange<'_> {
    pub(super) async fn transfer(
        &self,
        channel: &Channel,
        local: &mut View,
        steps: &mut Sides<Steps<'_>>,
        savings: Savings,
    ) -> Result<(), Problem> {
        let (queues, reader, Sides([imports, exports])) =
            (Queues { savings, ..Queues::default() }, local.reader(), steps);
        let export = self.export(channel, &queues, reader.clone(), exports);
        let fetch = self.fetch(channel, &queues, reader, imports);
        let work = turn::both(turn::both(fetch, export), self.import(&queues, local));
        let cancel = async {
            turn::until(turn::stopping).await;
            Message::Cancel.send(channel).await?;
            std::future::pending().await
        };
        turn::race(self.route(channel, &queues), turn::race(async { work.await.map(drop) }, cancel)).await
    }

    async fn route(&self, channel: &Channel, queues: &Queues) -> Result<(), Problem> {
        let settle = |owed: &Cell<usize>| owed.get().checked_sub(1).map(|left| owed.set(left)).is_some();
        loop {
            turn::until(|| queues.pieces.borrow().len() < PIECES).await;
            let message = match Incoming::receive(channel).await? {
                Incoming::Message(message) => message,
                Incoming::Addition(Addition::Granted { granted }) => {
                    self.outcome.borrow_mut().wishes.hear(Side::Remote, granted);
                    continue;
                }
                _ => continue,
            };
            let (count, result) = match message {
                Message::Piece { piece } if queues.owed_files.get() > 0 => {
                    if piece.is_last() {
                        settle(&queues.owed_files);
                    }
                    queues.pieces.borrow_mut().push_back(piece);
                    continue;
                }
                Message::Described { basis } if settle(&queues.owed_bases) => {
                    queues.bases.borrow_mut().push_back(basis);
                    continue;
                }
                Message::Done { count } if count <= queues.sent.borrow().len() as u64 => {
                    (count as usize, Ok(()))
                }
                Message::Failed { problem } if !queues.sent.borrow().is_empty() => (1, Err(problem)),
                other => return Err(other.unexpected()),
            };
            queues
                .sent
                .borrow_mut()
                .drain(..count)
                .for_each(|step| self.conclude(Side::Remote, &step, result.clone()));
        }
    }

    async fn export(
        &self,
        channel: &Channel,
        queues: &Queues,
        mut reader: Reader,
        steps: &mut Steps<'_>,
    ) -> Result<(), Problem> {
        if steps.is_empty() {
            return Ok(());
        }
        Message::Change { run: self.stretch.run.into() }.send(channel).await?;
        let (mut ahead, mut asked) = (VecDeque::new(), 0);
        loop {
            while ahead.len() < DESCRIBE_AHEAD.0
                && asked < DESCRIBE_AHEAD.1
                && let Some(step) = self.next(steps)
            {
                let question =
                    queues.savings.worth_asking(&step, &self.remote_tree, self.patch(Side::Remote, &step));
                if let Some(delta) = question {
                    asked += 1;
                    queues.owed_bases.update(|owed| owed + 1);
                    Message::Describe { path: step.path().clone(), delta }.send(channel).await?;
                }
                ahead.push_back((step, question.is_some()));
            }
            let Some((step, has_basis)) = ahead.pop_front() else { break };
            let basis = if has_basis {
                turn::wait(|| queues.bases.borrow_mut().pop_front()).await
            } else {
                Basis::default()
            };
            asked -= usize::from(has_basis);
            if turn::stopping() {
                continue;
            }
            // A commit between the copies of a swap would replace what the next one reads.
            let may_commit = step.transfer().is_some() || !matches!(step, Step::Write { .. });
            if may_commit && queues.sent.borrow().len() >= UNANSWERED {
                Message::Commit.send(channel).await?;
                turn::until(|| queues.sent.borrow().len() < UNANSWERED / 2).await;
            }
            queues.sent.borrow_mut().push_back(step.clone());
            if let Some(wish) = self.wish(Side::Remote, &step) {
                Addition::Wish { wish }.send(channel).await?;
            }
            let patch = self.patch(Side::Remote, &step);
            if let Some(Patch { model, .. }) = patch {
                Addition::Model { path: model.clone() }.send(channel).await?;
            }
            Message::Step { step: without_source(step.clone()) }.send(channel).await?;
            if let Some((file, source)) = step.transfer() {
                let emit = async |piece: Piece<'_>| {
                    self.observe(step.path(), &piece, Some(file));
                    send_piece(channel, piece).await
                };
                reader.send_around(source, &basis, patch.map_or(&[], |patch| &patch.overlaps), emit).await?;
            }
        }
        // The server has to know before it commits that steps were left out.
        if turn::stopping() {
            Message::Cancel.send(channel).await?;
        }
        Message::Commit.send(channel).await?;
        turn::until(|| queues.sent.borrow().is_empty()).await;
        Ok(())
    }

    async fn fetch(
        &self,
        channel: &Channel,
        queues: &Queues,
        mut reader: Reader,
        steps: &mut Steps<'_>,
    ) -> Result<(), Problem> {
        while let Some(step) = self.next(steps) {
            if let Some((_, source)) = step.transfer() {
                let (source, patch) = (source.clone(), self.patch(Side::Local, &step));
                let basis = match queues.savings.worth_asking(&step, reader.tree(), patch) {
                    Some(delta) => reader.basis(step.path(), delta).await,
                    None => Basis::default(),
                };
                queues.owed_files.update(|owed| owed + 1);
                match patch.map(|patch| patch.overlaps.clone()) {
                    Some(overlaps) => Addition::GetAround { source, basis, overlaps }.send(channel).await?,
                    None => Message::Get { source, basis }.send(channel).await?,
                }
            }
            queues.fetched.borrow_mut().push_back(Some(step));
            turn::until(|| queues.fetched.borrow().len() < FETCH_AHEAD).await;
        }
        queues.fetched.borrow_mut().push_back(None);
        Ok(())
    }

    async fn import(&self, queues: &Queues, local: &mut View) -> Result<(), Problem> {
        while let Some(step) = turn::wait(|| queues.fetched.borrow_mut().pop_front()).await {
            let source = step
                .transfer()
                .filter(|(_, source)| source.kept.is_none())
                .and_then(|(_, source)| self.remote_tree.at(&source.path));
            let path = step.path().clone();
            let next = async || {
                let piece = turn::wait(|| queues.pieces.borrow_mut().pop_front()).await;
                self.observe(&path, &piece, source.and_then(|source| source.file()));
                Ok(piece)
            };
            local.wish(self.wish(Side::Local, &step));
            if let Some(Patch { model, .. }) = self.patch(Side::Local, &step) {
                local.set_model(model.clone());
            }
            local.apply(step, next).await?;
            self.conclude_local(local);
        }
        local.commit().await;
        self.conclude_local(local);
        Ok(())
    }
}

/// Where the content comes from on this side is nothing to the server.
fn without_source(mut step: Step) -> Step {
    if let Step::Write { origin: Origin::Peer(source), .. } = &mut step {
        *source = Source::default();
    }
    step
}

//! What a run asks of its peer, as messages of the extended protocol.

use super::Extended;
use super::transfer::Savings;
use crate::event::Offer;
use crate::job::Task;
use crate::peer::exchange::{Exchange, Steps};
use crate::peer::{
    Abilities, Known, Learn, Outlined, Peer, RemoteRoot, Reply, Request, Scan, Scanned, gather,
};
use protocol::{Addition, Incoming, MAX_PATHS, Message, capability};
use replica::{Basis, Cut, Deed, Record, Run, Scope, Store, View};
use state::lineage::{Excerpt, Head, Lesson, Query};
use state::properties::{Past, Selection, Table};
use state::{Algorithm, Digest, Entry, Guard, Node, Problem, RelPath, RuleSource, Sides, Source, Time};

/// Takes the next message, which must have the shape given.
macro_rules! expect {
    ($peer:expr, $shape:pat => $value:expr) => {
        match $peer.receive().await? {
            $shape => $value,
            other => return Err(other.unexpected()),
        }
    };
}

impl Peer for Extended<'_> {
    fn abilities(&self) -> Abilities {
        Abilities {
            writes: self.writable,
            moves: self.can(capability::MOVE),
            exact: true,
            sticky: self.can(capability::STICKY),
            reads_gitignores: true,
            history: self.can(capability::HISTORY),
            notifies: !self.must_be_polled,
            properties: self.carried_classes(),
            takes_times: self.can(capability::TIMES),
            lineage: self.can(capability::LINEAGE),
            patches: self.can(capability::PATCH),
        }
    }

    fn offer(&mut self) -> Reply<'_, Option<Offer>> {
        Box::pin(async {
            self.send(Message::Shares).await?;
            Ok(expect!(self, Message::Offer { name, key, shares } => Some(Offer { name, key, shares })))
        })
    }

    fn begin<'a>(&'a mut self, Request { scope, terms, carried, scan }: Request<'a>) -> Reply<'a, ()> {
        Box::pin(async move {
            if !std::mem::replace(&mut self.has_chosen, true) {
                self.choose().await?;
            }
            if self.can(capability::TERMS) {
                self.add(Addition::Terms { terms: terms.clone() }).await?;
            }
            self.carry(carried).await?;
            let watch = self.job.watch && self.job.poll.is_none() && self.can(capability::WATCH);
            self.send(Message::Begin { scope: scope.clone(), retention: Some(self.job.retention), watch })
                .await?;
            (self.ahead, self.is_settled) = (None, false);
            (self.is_open, self.is_scanning, self.has_changed) =
                (false, !matches!(scan, Scan::Nothing), false);
            self.places = scan.places().filter(|places| places.len() <= MAX_PATHS);
            self.may_settle = matches!(self.job.task, Task::Sync)
                && !self.job.watch
                && !scope.dry_run
                && carried.is_empty();
            Ok(())
        })
    }

    fn meet<'a>(&'a mut self, id: &'a str, own: Option<Algorithm>) -> Reply<'a, ()> {
        self.lineage = (None, false);
        Box::pin(async move {
            if self.can(capability::BLAKE3) {
                self.add(Addition::Hashing { own }).await?;
            }
            if self.is_scanning {
                let places = self.places.take();
                self.send(Message::Scan { places }).await?;
            }
            if self.is_scanning && self.may_settle && self.can(capability::BRIEF) {
                self.add(Addition::Settle).await?;
            }
            self.send(Message::Meet { id: id.into() }).await
        })
    }

    fn root(&mut self) -> Reply<'_, RemoteRoot> {
        Box::pin(async {
            if !std::mem::replace(&mut self.is_open, true) {
                (self.root.opened, self.writable) =
                    expect!(self, Message::Opened { opened, writable } => (opened, writable));
            }
            Ok(self.root.clone())
        })
    }

    fn scanned<'a>(&'a mut self, _: &'a Scope, _: &'a Store) -> Reply<'a, Scanned> {
        Box::pin(async {
            let mut notices = Vec::new();
            if self.is_scanning {
                (self.top, notices, self.must_be_polled) =
                    expect!(self, Message::Scanned { root, notices, deaf } => (root, notices, deaf));
            }
            Ok(Scanned { notices, generation: expect!(self, Message::Met { generation } => generation) })
        })
    }

    fn tree<'a>(&'a mut self, known: Known<'a>) -> Reply<'a, Entry> {
        Box::pin(self.list(known))
    }

    fn gitignores<'a>(&'a mut self, local: &'a [RuleSource]) -> Reply<'a, Vec<RuleSource>> {
        Box::pin(async move {
            self.send(Message::Gitignores { digest: protocol::digest_of_rules(local) }).await?;
            Ok(expect!(self, Message::Gitignored { files } => files).unwrap_or_else(|| local.into()))
        })
    }

    fn fingerprints<'a>(
        &'a mut self,
        kept: Option<&'a str>,
        paths: &'a [RelPath],
        learn: Learn<'a>,
    ) -> Reply<'a, ()> {
        if !paths.is_empty() {
            (self.ahead, self.is_settled) = (None, false);
        }
        let channel = self.channel;
        let ask = async move {
            for batch in paths.chunks(MAX_PATHS) {
                Message::Hash { kept: kept.map(String::from), paths: batch.into() }.send(channel).await?;
            }
            Ok(())
        };
        let hear = async move {
            for batch in paths.chunks(MAX_PATHS) {
                match Message::receive(channel).await? {
                    Message::Hashed { fingerprints } if fingerprints.len() == batch.len() => {
                        batch.iter().zip(fingerprints).for_each(|(path, result)| learn(path, result));
                    }
                    other => return Err(other.unexpected()),
                }
            }
            Ok(())
        };
        Box::pin(async { turn::both(hear, ask).await.map(drop) })
    }

    fn read<'a>(&'a mut self, path: &'a RelPath) -> Reply<'a, Vec<u8>> {
        Box::pin(async move { self.read_kept(&path.clone().into()).await })
    }

    fn read_kept<'a>(&'a mut self, source: &'a state::Source) -> Reply<'a, Vec<u8>> {
        Box::pin(async move {
            (self.ahead, self.is_settled) = (None, false);
            self.send(Message::Get { source: source.clone(), basis: Basis::default() }).await?;
            let mut bytes = Vec::new();
            loop {
                match expect!(self, Message::Piece { piece } => piece) {
                    piece if piece.length() > (RuleSource::MAX_SIZE - bytes.len()) as u64 => {
                        return Err(Message::Piece { piece }.unexpected());
                    }
                    piece => {
                        if gather(&mut bytes, piece).map_err(|problem| problem.during(&source.path))? {
                            return Ok(bytes);
                        }
                    }
                }
            }
        })
    }

    fn properties<'a>(
        &'a mut self,
        carried: &'a Selection,
        like: [&'a mut Table; 2],
    ) -> Reply<'a, (Table, Digest)> {
        Box::pin(self.tabulate(carried, like))
    }

    fn past_properties<'a>(&'a mut self, sources: &'a [Source]) -> Reply<'a, Vec<Past>> {
        Box::pin(self.recall(sources))
    }

    fn times<'a>(&'a mut self, sources: &'a [Source]) -> Reply<'a, Vec<Option<Time>>> {
        Box::pin(self.ask_times(sources))
    }

    fn set_times<'a>(&'a mut self, times: &'a [(RelPath, Time)]) -> Reply<'a, ()> {
        Box::pin(self.send_times(times))
    }

    fn outlines<'a>(&'a mut self, cuts: &'a [Cut], heard: Outlined<'a>) -> Reply<'a, ()> {
        Box::pin(self.ask_outlines(cuts, heard))
    }

    fn hold<'a>(&'a mut self, paths: &'a [RelPath]) -> Reply<'a, ()> {
        Box::pin(async { Addition::Hold { paths: paths.into() }.send(self.channel).await })
    }

    fn exchange<'a>(
        &'a mut self,
        exchange: &'a Exchange<'_>,
        local: &'a mut View,
        steps: &'a mut Sides<Steps<'_>>,
    ) -> Reply<'a, ()> {
        self.is_settled = false;
        let [delta, resume] =
            [capability::DELTA, capability::RESUME].map(|way| self.can(way) && !exchange.stretch.whole_files);
        Box::pin(exchange.transfer(self.channel, local, steps, Savings { delta, resume }))
    }

    fn record(&mut self, generation: Option<u64>) -> Reply<'_, ()> {
        self.lineage = (None, false);
        self.is_settled &= generation.is_none();
        Box::pin(async move {
            if self.is_settled { Ok(()) } else { self.send(Message::Record { generation }).await }
        })
    }

    fn recorded(&mut self) -> Reply<'_, Result<(), Problem>> {
        Box::pin(async {
            Ok(if self.is_settled { Ok(()) } else { expect!(self, Message::Recorded { result } => result) })
        })
    }

    fn end(&mut self) -> Reply<'_, ()> {
        Box::pin(async {
            if self.is_settled {
                Addition::Leave.send(self.channel).await
            } else {
                self.send(Message::End).await
            }
        })
    }

    fn ended(&mut self) -> Reply<'_, Vec<String>> {
        Box::pin(async {
            Ok(if self.is_settled {
                Vec::new()
            } else {
                expect!(self, Message::Ended { notices } => notices)
            })
        })
    }

    fn take_guard(&mut self) -> Option<Guard> {
        self.guard.take()
    }

    fn lineage_head(&self) -> Option<Head> {
        self.lineage.0
    }

    fn needs_listing(&self, known: Known<'_>) -> bool {
        let is_like = |tree: &Entry| self.top.digest.is_some() && self.top.digest == tree.digest();
        self.can(capability::BRIEF)
            && self.is_scanning
            && !is_like(known.base)
            && !is_like(known.local)
            && self.top.digest != Node::empty().digest()
    }

    fn trace_ahead<'a>(&'a mut self, query: &'a Query) -> Reply<'a, ()> {
        Box::pin(self.ask_ahead(query))
    }

    fn trace<'a>(&'a mut self, query: &'a Query, tree: &'a Entry) -> Reply<'a, Option<Excerpt>> {
        Box::pin(async { self.excerpt(query, tree).await.map(Some) })
    }

    fn learn<'a>(&'a mut self, lesson: Lesson, _: &'a Entry) -> Reply<'a, ()> {
        self.is_learning = self.writable;
        Box::pin(async move {
            match self.writable {
                true => self.send_with(|size| Addition::Learn { size }, &lesson.encode()).await,
                false => Ok(()),
            }
        })
    }

    fn learned(&mut self) -> Reply<'_, (Option<Head>, bool)> {
        Box::pin(async {
            if std::mem::take(&mut self.is_learning) {
                expect!(self, Message::Finished => ());
            }
            Ok((self.lineage.0, self.lineage.1 || !self.writable))
        })
    }

    fn change(&mut self) -> Reply<'_, ()> {
        Box::pin(async {
            if self.has_changed {
                return Ok(());
            }
            match Message::receive(self.channel).await? {
                Message::Changed => Ok(()),
                other => Err(other.unexpected()),
            }
        })
    }

    fn runs(&mut self) -> Reply<'_, Vec<Run>> {
        Box::pin(async {
            if !self.can(capability::HISTORY) {
                return Ok(Vec::new());
            }
            self.send(Message::Runs).await?;
            self.collect(
                |answer| if let Incoming::Message(Message::Run { run }) = answer { Some(run) } else { None },
            )
            .await
        })
    }

    fn records<'a>(&'a mut self, run: Option<&'a str>, path: &'a RelPath) -> Reply<'a, Vec<Record>> {
        let overlaps = |other: &RelPath| other.is_within(path) || path.is_within(other);
        let asked_for = move |answer| {
            let record = match answer {
                Incoming::Addition(Addition::Record { record }) => record,
                Incoming::Message(Message::Kept { kept }) => Record::new(kept, Deed::Took),
                _ => return None,
            };
            let is_related =
                overlaps(&record.kept.path) || matches!(&record.deed, Deed::Moved(to) if overlaps(to));
            (is_related && !record.kept.path.is_root()).then_some(record)
        };
        Box::pin(async move {
            let (run, path) = (run.map(String::from), path.clone());
            if self.can(capability::RECORDS) {
                Addition::Records { run, path }.send(self.channel).await?;
            } else if self.can(capability::HISTORY) {
                self.send(Message::Versions { run, path }).await?;
            } else {
                return Ok(Vec::new());
            }
            self.collect(asked_for).await
        })
    }
}

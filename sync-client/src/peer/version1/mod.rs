//! A version 1 server, made to look like a replica.

mod index;
mod peer;
mod steps;

use crate::job::Job;
use link::Channel;
use protocol::MAX_ENTRIES;
use protocol::v1::{self, Body, Message};
use replica::{Ledger, Piece, Store};
use state::text::printable;
use state::{Digest, Draft, Entry, Guard, Node, Problem, RelPath, RuleSource, Stamp, Time};
use std::collections::BTreeMap;

/// A listed file, with its name as the server spells it.
#[derive(Clone)]
struct Item {
    name: Box<[u8]>,
    mtime: u64,
    size: u64,
}

impl Item {
    fn stamp(&self) -> Stamp {
        Stamp::of(&[self.size, self.mtime])
    }
}

type Listing = BTreeMap<RelPath, Item>;

pub(super) struct Version1<'a> {
    channel: &'a Channel,
    /// It has no id of its own, so its address stands for one.
    id: String,
    listing: Listing,
    /// Whether no run has used `listing` yet.
    fresh: bool,
    index: Option<Ledger>,
    tree: Draft,
    /// Tells the time, and when the run began.
    clock: Option<(Store, Time)>,
    /// A file header, or the start of a listing, that came in place of a file that was skipped.
    early: Option<Message>,
    held_back: bool,
    bad_names: Vec<Problem>,
    /// Its `.syncignore`, and whether a scan was asked for, in the run at hand.
    rules: Option<RuleSource>,
    is_scanning: bool,
    is_repair: bool,
    keeps_modes: bool,
    /// The tree under the scope of the run.
    scanned: Entry,
    guard: Option<Guard>,
    /// What the next save notes.
    generation: Option<u64>,
}

impl<'a> Version1<'a> {
    /// Reads the listing whose header has just come.
    pub(super) async fn new(channel: &'a Channel, job: &Job, entries: u64) -> Result<Self, Problem> {
        let early = Some(Message::ListHeader { entries });
        let (listing, tree, bad_names) = Default::default();
        let mut server = Self {
            channel,
            id: format!("version 1 at {}", job.target),
            rules: None,
            is_scanning: false,
            is_repair: job.repair,
            keeps_modes: job.no_perms,
            scanned: Node::empty(),
            guard: None,
            listing,
            fresh: true,
            index: None,
            clock: None,
            tree,
            early,
            held_back: false,
            bad_names,
            generation: None,
        };
        server.take_listing().await.map(|()| server)
    }

    /// The next message that is not a notification. They are optional, so nothing rests on them.
    async fn next(&mut self) -> Result<Message, Problem> {
        loop {
            match self.early.take() {
                Some(Message::Notification { .. }) | None => {
                    self.early = Some(v1::receive(self.channel).await?)
                }
                Some(message) => return Ok(message),
            }
        }
    }

    async fn take_listing(&mut self) -> Result<(), Problem> {
        let out_of_turn = || protocol::malformed(tlv::Malformed("it does not answer what was asked"));
        let Message::ListHeader { entries } = self.next().await? else { return Err(out_of_turn()) };
        if entries > MAX_ENTRIES {
            return Err(Problem::failed(format_args!(
                "the server announces {entries} files; the limit is {MAX_ENTRIES}"
            )));
        }
        (self.listing, self.bad_names) = Default::default();
        for _ in 0..entries {
            let Message::ListEntry { mtime, size, name } = self.next().await? else {
                return Err(out_of_turn());
            };
            match RelPath::parse(&name).and_then(|path| {
                if path.is_root() { Err(state::BadPath("the name is empty")) } else { Ok(path) }
            }) {
                Ok(path) if path.parts().any(replica::is_reserved) => {}
                Ok(path) => drop(self.listing.insert(path, Item { name: name.into(), mtime, size })),
                Err(bad) if self.bad_names.len() < 100 => self
                    .bad_names
                    .push(Problem::from(bad).during(format_args!("the server lists {}", printable(&name)))),
                Err(_) => {}
            }
        }
        Ok(())
    }

    async fn list(&mut self) -> Result<(), Problem> {
        v1::send(self.channel, Message::ListRequest).await?;
        self.take_listing().await
    }

    /// Gets a new listing, and gives the server's `.syncignore`.
    async fn look_anew(&mut self) -> Result<Option<RuleSource>, Problem> {
        if !std::mem::take(&mut self.fresh) {
            self.list().await?;
        }
        let path = RelPath::default().join(b".syncignore");
        match self.listing.contains_key(&path) {
            true => RuleSource::from_file(&path, &self.read_all(std::slice::from_ref(&path)).await?.concat())
                .map(Some),
            false => Ok(None),
        }
    }

    /// Asks for files, and then for a listing: a server may skip a file without a word, and the
    /// listing is how the client learns that nothing more is coming.
    async fn request(channel: &Channel, names: Vec<Box<[u8]>>) -> Result<(), Problem> {
        for name in names {
            v1::send(channel, Message::FileRequest { name: name.into() }).await?;
        }
        v1::send(channel, Message::ListRequest).await
    }

    fn names<'p>(&self, paths: impl Iterator<Item = &'p RelPath>) -> Vec<Box<[u8]>> {
        paths.filter_map(|path| Some(self.listing.get(path)?.name.clone())).collect()
    }

    /// The body and mode of the next requested file, unless it is gone or is not the listed version.
    async fn answer(&mut self, path: &RelPath) -> Result<Option<(Body<'a>, u16)>, Problem> {
        let Some(stamp) = self.listing.get(path).map(Item::stamp) else { return Ok(None) };
        match self.next().await? {
            Message::FileHeader { mtime, size, mode, name } if RelPath::parse(&name).as_ref() == Ok(path) => {
                let body = Body::new(self.channel, size);
                if Stamp::of(&[size, mtime]) == stamp {
                    Ok(Some((body, mode & 0o777)))
                } else {
                    body.skip().await.map(|_| None)
                }
            }
            other => {
                self.early = Some(other);
                Ok(None)
            }
        }
    }

    /// Takes the closing listing, but goes on judging by the one that the run began with.
    async fn drop_listing(&mut self) -> Result<(), Problem> {
        let listing = std::mem::take(&mut self.listing);
        self.take_listing().await.map(|()| self.listing = listing)
    }

    async fn download_to_hash(
        &mut self,
        paths: &[RelPath],
        mut learn: impl FnMut(&RelPath, Result<Digest, Problem>),
    ) -> Result<(), Problem> {
        if paths.is_empty() {
            return Ok(());
        }
        let request = Self::request(self.channel, self.names(paths.iter()));
        let hear = async {
            for path in paths {
                match self.answer(path).await? {
                    Some((body, _)) => learn(path, Ok(body.skip().await?)),
                    None => learn(path, Err(Problem::changed())),
                }
            }
            self.drop_listing().await
        };
        turn::both(hear, request).await.map(drop)
    }

    async fn read_gitignores(&mut self) -> Result<Vec<RuleSource>, Problem> {
        let mut paths: Vec<_> =
            self.listing.keys().filter(|path| path.name() == b".gitignore").cloned().collect();
        paths.sort_by_key(RelPath::parent);
        paths
            .iter()
            .zip(self.read_all(&paths).await?)
            .map(|(path, bytes)| RuleSource::from_file(path, &bytes))
            .collect()
    }

    /// Files of rules, or of a diff, which together may take 8 MiB.
    async fn read_all(&mut self, paths: &[RelPath]) -> Result<Vec<Vec<u8>>, Problem> {
        if paths
            .iter()
            .filter_map(|path| self.listing.get(path))
            .fold(0, |sum, item| item.size.saturating_add(sum))
            > 8 << 20
        {
            return Err(Problem::failed("the server's files of rules are larger than 8 MiB"));
        }
        let request = Self::request(self.channel, self.names(paths.iter()));
        let hear = async {
            let mut files = Vec::new();
            for path in paths {
                let (mut answer, mut bytes) = (self.answer(path).await?, Vec::new());
                while let Some((body, _)) = &mut answer
                    && let Piece::Data(data) = body.next().await?
                {
                    bytes.extend(&*data);
                }
                files.push(
                    answer
                        .map(|_| bytes)
                        .ok_or_else(|| Problem::failed(format_args!("the server would not send {path}"))),
                );
            }
            self.drop_listing().await.map(|()| files)
        };
        turn::both(hear, request).await?.0.into_iter().collect()
    }
}

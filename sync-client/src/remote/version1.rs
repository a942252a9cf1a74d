//! A version 1 server, made to look like a replica.
//!
//! Such a server lists only the size and time of regular files. The client keeps an index for it,
//! in which a file's stamp is made of those two. The index also holds what the server cannot
//! (modes, nanoseconds, links, empty folders), so that their absence is not taken for a change.

use super::{Exchange, Scanned, Steps};
use link::Channel;
use protocol::v1::{self, Body, Message, Upload};
use protocol::{Listed, MAX_ENTRIES};
use replica::{Basis, Ledger, Piece, Reader, Scope, Store, View};
use state::text::{count, printable};
use state::{
    Digest, Draft, Entry, File, Folder, Gitignores, Kind, Node, Origin, Problem, RelPath, RuleSource, Side,
    Sides, Skip, Stamp, Step, Time,
};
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
    pub bad_names: Vec<Problem>,
    /// What the next save notes.
    pub generation: Option<u64>,
}

impl<'a> Version1<'a> {
    /// Reads the listing whose header has just come.
    pub(super) async fn new(channel: &'a Channel, entries: u64) -> Result<Self, Problem> {
        let early = Some(Message::ListHeader { entries });
        let (listing, tree, bad_names) = Default::default();
        let mut server = Self {
            channel,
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
    pub(super) async fn begin(&mut self) -> Result<Option<RuleSource>, Problem> {
        if !std::mem::take(&mut self.fresh) {
            self.list().await?;
        }
        let path = RelPath::default().join(b".syncignore");
        match self.listing.contains_key(&path) {
            true => RuleSource::from_file(&path, &self.read(&path).await?).map(Some),
            false => Ok(None),
        }
    }

    pub(super) fn scanned(&mut self, scope: &Scope, store: &Store) -> Result<Scanned, Problem> {
        let index = self.index.insert(Ledger::load(store, "server")?.keeping_stamps());
        let (known, generation) =
            (index.tree().clone(), index.note("generation").and_then(|number| number.parse().ok()));
        self.clock = Some((store.clone(), store.disk.now()));
        // With no id to go by, a server that has none of the known files is taken for another one.
        let files =
            state::walk(RelPath::default(), &known).filter(|(_, entry)| entry.file().is_some()).count();
        let is_stranger = files > 1 && !self.listing.keys().any(|path| known.at(path).is_some());
        if is_stranger && !scope.allow_mass_delete && !scope.merge {
            return Err(Problem::refused(format_args!(
                "the server holds none of the {} known there, so it may be serving another folder. Nothing was changed. \
                 Run with --merge to fill it from this side, or with --allow-mass-delete to delete them here too",
                count(files as u64, "file")
            )));
        }
        self.tree = Draft::new(unstorable(&known).unwrap_or_else(Node::empty));
        for (path, item) in &self.listing {
            let folders: Vec<_> = path
                .parent()
                .lineage()
                .take_while(|folder| !self.tree.get(folder).is_some_and(|entry| entry.is_folder()))
                .collect();
            for folder in folders.iter().rev() {
                let mode = known.at(folder).filter(|known| known.is_folder()).and_then(|known| known.mode());
                self.tree.set(
                    folder,
                    Some(Node::new(folder.name(), Kind::Folder(Folder::new(mode, Stamp::NONE, Vec::new())))),
                );
            }
            let old = known.at(path).filter(|old| old.file().is_some());
            let entry = old
                .filter(|old| old.file().is_some_and(|old| old.stamp.get() == item.stamp() && !scope.verify))
                .cloned()
                .unwrap_or_else(|| {
                    let file = File {
                        coarse: true,
                        stamp: item.stamp().into(),
                        ..v1::file(item.mtime, item.size, old.and_then(|old| old.mode()))
                    };
                    Node::new(path.name(), Kind::File(file))
                });
            self.tree.set(path, Some(entry));
        }
        let (rules, mut gitignores) = (scope.compile()?, Gitignores::default());
        scope.unshared.iter().try_for_each(|(one, other)| gitignores.push([one, other]))?;
        let is_ignored =
            |path: &RelPath, is_folder| rules.matches(path, is_folder) || gitignores.matches(path, is_folder);
        let root = Listed::of(&masked(&RelPath::default(), &self.tree.tree(), scope, &is_ignored));
        Ok(Scanned { root, generation: generation.unwrap_or(0), notices: Vec::new() })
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

    pub(super) async fn fingerprints(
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

    pub(super) async fn read(&mut self, path: &RelPath) -> Result<Vec<u8>, Problem> {
        Ok(self.read_all(std::slice::from_ref(path)).await?.concat())
    }

    pub(super) async fn gitignores(&mut self) -> Result<Vec<RuleSource>, Problem> {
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

    pub(super) async fn exchange(
        &mut self,
        exchange: &Exchange<'_>,
        local: &mut View,
        steps: &mut Sides<Steps<'_>>,
    ) -> Result<(), Problem> {
        let [imports, exports] =
            steps.0.each_mut().map(|steps| std::iter::from_fn(|| exchange.next(steps)).collect::<Vec<_>>());
        let reader = local.reader();
        let wanted = self.names(imports.iter().filter_map(|step| Some(&step.transfer()?.1.path)));
        // The listing that closes the downloads is also the last look before the uploads.
        let request = Self::request(self.channel, wanted);
        let download = async {
            for step in imports {
                self.import(exchange, local, step).await?;
                exchange.conclude_local(local);
            }
            local.commit().await;
            exchange.conclude_local(local);
            self.take_listing().await
        };
        turn::both(download, request).await?;
        if exports.is_empty() {
            return Ok(());
        }
        let before = self.listing.clone();
        let (channel, mut tree) = (self.channel, Draft::new(self.tree.tree()));
        let upload = async {
            let mut results = Vec::new();
            let mut sender = Sender { channel, exchange, reader, before: &before };
            for step in &exports {
                results.push(sender.export(step, &mut tree).await?);
            }
            v1::send(channel, Message::ListRequest).await.map(|()| results)
        };
        // Notifications are read meanwhile, or a talkative server would stall.
        let ((), results) = turn::both(self.take_listing(), upload).await?;
        for (step, result) in exports.into_iter().zip(results) {
            match result.and_then(|uploaded| self.confirm(step.clone(), uploaded, &before)) {
                Ok(step) => {
                    step.record(&mut self.tree);
                    exchange.conclude(Side::Remote, &step, Ok(()));
                }
                Err(problem) => exchange.conclude(Side::Remote, &step, Err(problem)),
            }
        }
        Ok(())
    }

    async fn import(
        &mut self,
        exchange: &Exchange<'_>,
        local: &mut View,
        mut step: Step,
    ) -> Result<(), Problem> {
        let Some(source) = step.transfer().map(|(_, source)| source.path.clone()) else {
            return local.apply(step, async || Err(Problem::changed())).await;
        };
        let Some((mut body, mode)) = self.answer(&source).await? else {
            return local.apply(step, async || Ok(Piece::Abort(Problem::changed()))).await;
        };
        // Only the file's header tells its mode. A change made here since the base still wins.
        let listed = exchange.remote_tree.at(&source).cloned().unwrap_or_else(Node::empty);
        if let Step::Write { entry, .. } = &mut step
            && let Some(file) =
                entry.file().filter(|file| file.mode == listed.mode() && file.mode != Some(mode))
        {
            *entry = Node::new(&entry.name, Kind::File(File { mode: Some(mode), ..file.clone() }));
        }
        let next = async || body.next().await.inspect(|piece| exchange.observe(piece, listed.file()));
        local.apply(step, next).await?;
        if let Some(file) = listed.file() {
            let entry =
                Node::new(&listed.name, Kind::File(File { mode: Some(mode), coarse: false, ..file.clone() }));
            self.tree.set(&source, Some(entry.clone()));
            exchange.remote.borrow_mut().set(&source, Some(entry));
        }
        Ok(())
    }

    /// Checks a step against the listing that followed it, and gives it as it is to be recorded.
    fn confirm(&mut self, step: Step, uploaded: bool, before: &Listing) -> Result<Step, Problem> {
        let (path, now) = (step.path().clone(), self.listing.get(step.path()));
        let (Step::Write { entry, .. } | Step::Adjust { entry, .. }) = &step else {
            let remains = self.listing.range(&path..).next().is_some_and(|(next, _)| next.is_within(&path));
            return if remains { Err(Problem::failed("the server did not delete it")) } else { Ok(step) };
        };
        let Some(file) = entry.file() else {
            let stays_empty =
                !self.listing.range(&path..).next().is_some_and(|(next, _)| next.is_within(&path));
            self.held_back |= stays_empty && matches!(step, Step::Write { .. });
            return Ok(step);
        };
        // A server may put its own time on a file, so any new stamp counts.
        let arrived = |now: &&Item| {
            !uploaded
                || now.mtime == v1::seconds(file.time)
                || before.get(&path).map(Item::stamp) != Some(now.stamp())
        };
        let now = now
            .filter(|now| now.size == file.size)
            .filter(arrived)
            .ok_or_else(|| Problem::failed("the server did not store it"))?;
        let stamp = if uploaded {
            now.stamp()
        } else {
            self.tree.get(&path).and_then(|old| old.file()).map_or(Stamp::NONE, |old| old.stamp.get())
        };
        let entry = Node::new(path.name(), Kind::File(File { stamp: stamp.into(), ..file.clone() }));
        Ok(Step::Write { path, entry, origin: Origin::Sibling, replace: true })
    }

    pub(super) fn save(&mut self) -> Result<(), Problem> {
        let (Some(index), Some((store, began))) = (&mut self.index, &self.clock) else { return Ok(()) };
        // A file of this very second could change again and keep its stamp, so the next run reads it.
        let (fresh, mut tree) =
            (v1::seconds(*began).saturating_sub(2)..=v1::seconds(store.disk.now()) + 2, self.tree.clone());
        for path in self.listing.iter().filter(|(_, item)| fresh.contains(&item.mtime)).map(|(path, _)| path)
        {
            let file = tree
                .get(path)
                .and_then(|entry| entry.file())
                .map(|file| File { stamp: Stamp::UNTRUSTED.into(), ..file.clone() });
            file.into_iter().for_each(|file| tree.set(path, Some(Node::new(path.name(), Kind::File(file)))));
        }
        index.update(|contents| {
            contents.tree = tree.tree();
            contents
                .notes
                .extend(self.generation.map(|generation| ("generation".into(), generation.to_string())));
            Ok(())
        })
    }

    pub(super) fn notices(&mut self) -> Vec<String> {
        let notice = "the server speaks only version 1 of the protocol, so links and empty folders cannot travel; they stay on this side";
        std::mem::take(&mut self.held_back).then(|| notice.into()).into_iter().collect()
    }
}

struct Sender<'a, 'e> {
    channel: &'a Channel,
    exchange: &'a Exchange<'e>,
    reader: Reader,
    before: &'a Listing,
}

impl Sender<'_, '_> {
    /// Sends what a step needs. The inner result is whether it uploaded a file.
    async fn export(&mut self, step: &Step, tree: &mut Draft) -> Result<Result<bool, Problem>, Problem> {
        let (path, old) = (step.path(), tree.subtree(step.path()));
        let files: Vec<_> = old
            .iter()
            .flat_map(|old| state::walk(path.clone(), old))
            .filter(|(_, entry)| entry.file().is_some())
            .collect();
        let listed = self.before.range(path..).take_while(|(below, _)| below.is_within(path));
        // The server cannot check for us, so this is the last moment at which a change is noticed.
        let is_as_seen = listed
            .map(|(path, item)| (path, Some(item.stamp())))
            .eq(files.iter().map(|(path, entry)| (path, entry.file().map(|file| file.stamp.get()))));
        let upload = match step {
            _ if turn::stopping() => return Ok(Err(Problem::stopped())),
            Step::Adjust { entry, .. } if entry.is_folder() => return Ok(Ok(false)),
            _ if !is_as_seen && !self.was_removed(path, tree) => return Ok(Err(Problem::changed())),
            Step::Write { entry, .. } => entry.file(),
            // A mode can only be sent with the content. A time alone is not worth that.
            Step::Adjust { entry, .. } => {
                match old.as_ref().and_then(|old| old.mode()).is_some_and(|mode| Some(mode) != entry.mode()) {
                    true => entry.file(),
                    false => return Ok(Ok(false)),
                }
            }
            Step::Remove { .. } => None,
            Step::Move { .. } => return Ok(Err(Problem::failed("a version 1 server cannot rename"))),
        };
        let Some(file) = upload else {
            for item in files.iter().filter_map(|(path, _)| self.before.get(path)) {
                v1::send(self.channel, Message::DeleteRequest { name: item.name.to_vec() }).await?;
            }
            tree.set(path, Some(Node::new(path.name(), Kind::Skipped(Skip::Outside))));
            return Ok(Ok(false));
        };
        let name = self.before.get(path).map_or(path.bytes(), |item| &item.name);
        let (mut upload, mut outcome) = (Upload::new(self.channel, name, file), None);
        let emit = async |piece: Piece<'_>| {
            self.exchange.observe(&piece, Some(file));
            upload.add(piece).await.map(|last| outcome = last)
        };
        let source = step.transfer().map_or_else(|| path.clone().into(), |(_, source)| source.clone());
        self.reader.send(&source, &Basis::default(), emit).await?;
        Ok(outcome.unwrap_or_else(|| Err(Problem::changed())).map(|_| true))
    }

    /// Whether an earlier step has just cleared this very path.
    fn was_removed(&self, path: &RelPath, tree: &Draft) -> bool {
        tree.get(path).is_some_and(|entry| entry.skip().is_some())
    }
}

/// The part of a remembered tree that the server never held: links, and folders without files.
fn unstorable(entry: &Entry) -> Option<Entry> {
    if !entry.is_folder() {
        return entry.file().is_none().then(|| entry.clone());
    }
    let children: Vec<_> = entry.children().iter().filter_map(unstorable).collect();
    (entry.children().is_empty() || !children.is_empty()).then(|| entry.with_children(children))
}

/// `folder` as a scan under `scope` would have seen it.
fn masked(
    path: &RelPath,
    folder: &Entry,
    scope: &Scope,
    is_ignored: &dyn Fn(&RelPath, bool) -> bool,
) -> Entry {
    let mask = |child: &Entry| {
        let path = path.join(&child.name);
        let skip = match child.file() {
            _ if !scope.covers(&path) => Skip::Outside,
            _ if is_ignored(&path, child.is_folder()) => Skip::Ignored,
            Some(file) if scope.max_size.is_some_and(|limit| file.size > limit) => Skip::TooLarge,
            _ => return masked(&path, child, scope, is_ignored),
        };
        Node::new(&child.name, Kind::Skipped(skip))
    };
    folder.with_children(folder.children().iter().map(mask).collect())
}

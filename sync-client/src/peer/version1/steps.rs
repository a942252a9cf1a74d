//! Taking steps with a version 1 server, which confirms nothing.

use super::{Item, Listing, Version1};
use crate::peer::exchange::{Exchange, Steps};
use link::Channel;
use protocol::v1::{self, Message, Upload};
use replica::{Basis, Piece, Reader, View};
use state::{Draft, File, Kind, Node, Origin, Problem, RelPath, Side, Sides, Skip, Stamp, Step};

impl Version1<'_> {
    pub(super) async fn take_steps(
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
        if let Step::Write { entry, replace, .. } = &mut step
            && let Some(file) =
                entry.file().filter(|file| file.mode == listed.mode() && file.mode != Some(mode))
            && !(self.keeps_modes && *replace)
        {
            *entry = Node::new(&entry.name, Kind::File(File { mode: Some(mode), ..file.clone() }));
        }
        let next =
            async || body.next().await.inspect(|piece| exchange.observe(&source, piece, listed.file()));
        local.apply(step, next).await?;
        if let Some(file) = listed.file() {
            let entry =
                Node::new(&listed.name, Kind::File(File { mode: Some(mode), coarse: false, ..file.clone() }));
            self.tree.set(&source, Some(entry.clone()));
            exchange.outcome.borrow_mut().remote.set(&source, Some(entry));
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
            self.exchange.observe(path, &piece, Some(file));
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

//! Keeping a vault for its devices. The server has no key: it stores objects, and knows only their hashes.

mod scrub;

pub(crate) use scrub::scrub;

use crate::visit::Visit;
use protocol::{Addition, Incoming, Message, receive_object, send_object};
use state::text::size;
use state::{Cause, Problem};
use storage::{Folder, Name, Range, Section, Storage};

/// Names in one message of a listing.
const LISTING_BATCH: usize = 4096;
/// An object up to this size may exceed the quota by the grace, so that a full vault can still delete.
const SMALL: u64 = 256 << 10;
const GRACE: u64 = 1 << 20;

/// Answers the calls of a storage, in order.
pub(crate) async fn serve(visit: &Visit<'_>) -> Result<(), Problem> {
    visit.channel.extend();
    let keeper = Keeper { visit, folder: visit.share.storage() };
    let result = turn::race(keeper.answer_all(), visit.interruption()).await;
    visit.end();
    result
}

struct Keeper<'a> {
    visit: &'a Visit<'a>,
    folder: Folder,
}

impl Keeper<'_> {
    async fn answer_all(&self) -> Result<(), Problem> {
        let (channel, mut awaited) = (self.visit.channel, None);
        Addition::Storing { writable: self.visit.is_writable() }.send(channel).await?;
        loop {
            let request = turn::unless(self.commit_after(awaited.take()), Incoming::receive(channel))
                .await
                .transpose()?;
            self.visit.check_access()?;
            match request {
                None => Message::Changed.send(channel).await?,
                Some(Incoming::Addition(Addition::Await { last })) => {
                    self.visit.log_run(false);
                    awaited = Some(last);
                }
                Some(Incoming::Addition(request)) => self.answer(request).await?,
                Some(Incoming::Message(other)) => return Err(other.unexpected()),
                Some(_) => {}
            }
        }
    }

    /// Waits until the log no longer ends at `last`. A commit through this process is heard of at
    /// once, and any other when the folder is next looked at.
    async fn commit_after(&self, last: Option<u64>) {
        let Some(last) = last else { return std::future::pending().await };
        let has = async |name| {
            self.folder.read(name, Range { offset: 0, length: 1 }).await.is_ok_and(|found| found.is_some())
        };
        loop {
            let commits = self.visit.share.commits.get();
            if has(Name::Log(last.saturating_add(1))).await || (last > 0 && !has(Name::Log(last)).await) {
                return;
            }
            turn::unless(
                turn::until(|| self.visit.share.commits.get() != commits),
                self.folder.await_commit(last),
            )
            .await;
        }
    }

    async fn answer(&self, request: Addition) -> Result<(), Problem> {
        let (channel, folder) = (self.visit.channel, &self.folder);
        match request {
            Addition::Create { .. } | Addition::Delete { .. } if !self.visit.is_writable() => {
                Err(Problem::refused("this client has read-only access"))
            }
            Addition::Create { name, size } => {
                let result = self.create(name, &receive_object(channel, size).await?).await;
                if result != Ok(false) {
                    self.visit.tally.borrow_mut().add_object(name, Some(size), result.is_ok());
                }
                Addition::Stored { result }.send(channel).await
            }
            Addition::Delete { name } => {
                let result = folder.delete(name).await.map(|()| true);
                self.visit.tally.borrow_mut().add_object(name, None, result.is_ok());
                Addition::Stored { result }.send(channel).await
            }
            Addition::Read { name, range } => {
                let found = folder.read(name, range).await;
                let result = found
                    .as_ref()
                    .map(|bytes| bytes.as_ref().map(|bytes| bytes.len() as u64))
                    .map_err(Problem::clone);
                Addition::Found { result }.send(channel).await?;
                send_object(channel, &found.ok().flatten().unwrap_or_default()).await
            }
            Addition::Browse { section, after } => {
                let listed = folder.list(section, after).await;
                for batch in listed.iter().flat_map(|objects| objects.chunks(LISTING_BATCH)) {
                    Addition::Objects { result: Ok(batch.into()) }.send(channel).await?;
                }
                Addition::Objects { result: listed.map(|_| Vec::new()) }.send(channel).await
            }
            Addition::Inspect => {
                // The name may be one that the folder's rules keep from a reader.
                let shown = |name: String| {
                    if self.visit.is_writable() { name.into() } else { "the server's own".into() }
                };
                Addition::Stranger { result: folder.stranger().await.map(|name| name.map(shown)) }
                    .send(channel)
                    .await
            }
            _ => Ok(()),
        }
    }

    async fn create(&self, name: Name, bytes: &[u8]) -> Result<bool, Problem> {
        let share = self.visit.share;
        if !name.fits(bytes) {
            return Err(Problem::failed(format_args!("{name} did not arrive as it was sent")));
        }
        if !share.is_vault().await && self.folder.stranger().await?.is_some() {
            return Err(Problem::refused("the server's folder holds other files, so it cannot be a vault"));
        }
        if self.folder.read(name, Range { offset: 0, length: 1 }).await?.is_none() {
            self.reserve(name, bytes.len() as u64).await?;
        }
        let is_new = self.folder.create(name, bytes).await?;
        share.commits.update(|commits| commits + u64::from(is_new && matches!(name, Name::Log(_))));
        Ok(is_new)
    }

    /// Counts `more` bytes against the quota, before they are written.
    async fn reserve(&self, name: Name, more: u64) -> Result<(), Problem> {
        let share = self.visit.share;
        let Some(quota) = share.replica.quota() else { return Ok(()) };
        let limit = quota.saturating_add(match name {
            _ if more > SMALL => 0,
            // Small files can use the grace up, and pruning needs a commit before it frees anything.
            Name::Log(_) => 2 * GRACE,
            _ => GRACE,
        });
        let fits = || share.stored.get().is_some_and(|stored| stored.saturating_add(more) <= limit);
        if !fits() {
            let mut stored = 0;
            for &section in Section::ALL {
                stored = self
                    .folder
                    .list(section, None)
                    .await?
                    .iter()
                    .fold(stored, |sum: u64, (_, size)| sum.saturating_add(*size));
            }
            share.stored.set(Some(stored));
        }
        if !fits() {
            let text = format!(
                "the vault is full: the server's quota for it is {}. --history-days or --history-size frees room",
                size(quota)
            );
            return Err(Problem::new(Cause::Full, text));
        }
        share.stored.update(|stored| stored.map(|stored| stored + more));
        Ok(())
    }
}

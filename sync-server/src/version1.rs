//! Answering a version 1 client. It has no way to say what it last saw, so its writes and deletions
//! always apply; what they take goes to the history.

use crate::service::refuse_plainly;
use crate::visit::Visit;
use protocol::v1::{self, Body, Message, Upload, errno};
use replica::{Basis, Piece, Scope, View};
use state::{Cause, Folder, Kind, Node, Origin, Problem, RelPath, Skip, Source, Step};
use std::collections::{BTreeSet, VecDeque};

pub(crate) async fn serve(visit: &Visit<'_>, first: Message) -> Result<(), Problem> {
    let mut view = View::new(&visit.share.replica);
    view.set_terms(visit.share.terms.clone());
    let run = format!("v1-{:06x}", visit.share.replica.store().disk.random() >> 40);
    let mut requests =
        Requests { visit, view: &mut view, run, staged: BTreeSet::new(), names: VecDeque::new() };
    let result = turn::race(requests.answer_all(first), visit.interruption()).await;
    visit.leave(&mut view).await;
    result
}

struct Requests<'a> {
    visit: &'a Visit<'a>,
    view: &'a mut View,
    run: String,
    /// The uploads that wait for a commit.
    staged: BTreeSet<RelPath>,
    /// For each unfinished step, the name as the client wrote it.
    names: VecDeque<Vec<u8>>,
}

impl Requests<'_> {
    async fn answer_all(&mut self, mut request: Message) -> Result<(), Problem> {
        let channel = self.visit.channel;
        loop {
            self.visit.check_access()?;
            let (name, result) = match request {
                Message::ListRequest => {
                    if let Err(problem) = self.list().await {
                        // An empty or partial listing would be taken for deletions.
                        return refuse_plainly(channel, problem).await;
                    }
                    (Vec::new(), Ok(()))
                }
                Message::FileRequest { name } => (name.clone(), self.get(&name).await),
                Message::DeleteRequest { name } => (name.clone(), self.delete(&name).await),
                Message::FileHeader { mtime, size, mode, name } => {
                    let mut body = Body::new(channel, size);
                    let result = self.put(&name, v1::file(mtime, size, Some(mode)), &mut body).await;
                    body.skip().await?;
                    (name, result)
                }
                _ => (Vec::new(), Ok(())),
            };
            match result {
                Err(problem) if problem.cause == Cause::Lost => return Err(problem),
                Err(problem) => self.notify(name, &problem).await?,
                Ok(()) => self.report().await?,
            }
            // Uploads that follow each other closely share one flush.
            let lull = turn::sleep(std::time::Duration::from_millis(2));
            if !self.staged.is_empty()
                && turn::unless(lull, turn::until(|| channel.has_message())).await.is_none()
            {
                self.commit().await?;
            }
            request = v1::receive(channel).await?;
        }
    }

    async fn notify(&self, name: Vec<u8>, problem: &Problem) -> Result<(), Problem> {
        let errno = if problem.cause == Cause::Changed { errno::CHANGED } else { errno::FAILED };
        v1::send(self.visit.channel, Message::Notification { errno, name }).await
    }

    async fn report(&mut self) -> Result<(), Problem> {
        for outcome in self.view.outcomes() {
            self.visit.tally.borrow_mut().add(&outcome);
            self.staged.remove(outcome.0.path());
            if let (Some(name), Err(problem)) = (self.names.pop_front(), outcome.1) {
                self.notify(name, &problem).await?;
            }
        }
        Ok(())
    }

    async fn commit(&mut self) -> Result<(), Problem> {
        self.view.commit().await;
        self.report().await
    }

    /// Makes earlier changes durable, and looks at the root afresh.
    async fn reopen(&mut self) -> Result<(), Problem> {
        self.commit().await?;
        if self.view.is_changing() {
            self.view.save(None).await?;
            self.view.finish().await;
            self.visit.log_run(false);
        }
        self.view.open(&Scope::default()).map(drop)
    }

    async fn list(&mut self) -> Result<(), Problem> {
        self.reopen().await?;
        self.view.scan(None).await?;
        // The index is what lets the guards notice a disk that is gone. A full disk must still list.
        let _ = self.view.save(None).await;
        let tree = self.view.tree();
        let mut entries = 0;
        for (path, entry) in state::walk(RelPath::default(), &tree) {
            if let Some(Skip::Unreadable(reason)) = entry.skip() {
                return Err(Problem::refused(format_args!(
                    "cannot read {path}: {reason}; fix that, or add it to .syncignore"
                )));
            }
            entries += u64::from(entry.file().is_some());
            turn::spend(1).await;
        }
        v1::send(self.visit.channel, Message::ListHeader { entries }).await?;
        for (path, entry) in state::walk(RelPath::default(), &tree) {
            if let Some(file) = entry.file() {
                let entry = Message::ListEntry {
                    mtime: v1::seconds(file.time),
                    size: file.size,
                    name: path.bytes().into(),
                };
                v1::send(self.visit.channel, entry).await?;
            }
        }
        Ok(())
    }

    /// Parses a name, and brings the view up to date there.
    async fn look(&mut self, name: &[u8]) -> Result<RelPath, Problem> {
        let path = RelPath::parse(name)?;
        if path.is_root() {
            return Err(Problem::failed("the name is empty"));
        }
        if path.lineage().any(|above| self.staged.contains(&above)) {
            self.commit().await?;
        }
        if !self.view.is_open() {
            self.reopen().await?;
        }
        self.view.scan(Some(vec![path.clone()])).await.map(|_| path)
    }

    async fn get(&mut self, name: &[u8]) -> Result<(), Problem> {
        let path = self.look(name).await?;
        let file = self
            .view
            .get(&path)
            .and_then(|entry| entry.file())
            .ok_or_else(|| Problem::failed("no such file"))?;
        let (mut upload, mut outcome) = (Upload::new(self.visit.channel, name, file), None);
        let emit = async |piece: Piece<'_>| upload.add(piece).await.map(|last| outcome = last);
        self.view.reader_of(&path).send(&path.clone().into(), &Basis::default(), emit).await?;
        outcome.transpose().map(drop)
    }

    async fn begin_change(&mut self, name: &[u8]) -> Result<RelPath, Problem> {
        if !self.visit.is_writable() {
            return Err(Problem::refused("this client has read-only access"));
        }
        let path = self.look(name).await?;
        self.view.begin_changes(&self.run).map(|()| path)
    }

    async fn apply(&mut self, name: &[u8], step: Step, body: &mut Body<'_>) -> Result<(), Problem> {
        self.names.push_back(name.into());
        self.view.apply(step, async || body.next().await).await
    }

    async fn delete(&mut self, name: &[u8]) -> Result<(), Problem> {
        let path = self.begin_change(name).await?;
        self.view.get(&path).and_then(|entry| entry.file()).ok_or_else(|| Problem::failed("no such file"))?;
        self.apply(name, Step::Remove { path }, &mut Body::new(self.visit.channel, 0)).await
    }

    async fn put(&mut self, name: &[u8], file: state::File, body: &mut Body<'_>) -> Result<(), Problem> {
        let path = self.begin_change(name).await?;
        let write = |path: &RelPath, kind, replace| Step::Write {
            path: path.clone(),
            entry: Node::new(path.name(), kind),
            origin: Origin::Peer(Source::default()),
            replace,
        };
        let missing: Vec<_> =
            path.parent().lineage().take_while(|folder| self.view.get(folder).is_none()).collect();
        for folder in missing.iter().rev() {
            self.apply(name, write(folder, Kind::Folder(Folder::default()), false), body).await?;
        }
        if !missing.is_empty() {
            self.commit().await?;
        }
        // Version 1 cannot delete a folder, so one that it has emptied must not block a file.
        if self
            .view
            .subtree(&path)
            .is_some_and(|old| old.is_folder() && old.is_whole() && old.totals().files == 0)
        {
            self.apply(name, Step::Remove { path: path.clone() }, body).await?;
        }
        let replace = self.view.get(&path).is_some_and(|old| old.file().is_some());
        self.staged.insert(path.clone());
        self.apply(name, write(&path, Kind::File(file), replace), body).await
    }
}

//! Taking steps in batches: stage many, flush once, then put each in place.

mod database;
mod prepare;

use super::commit::Committer;
use super::quota;
use super::stage::Staged;
use crate::content::file::OpenFile;
use crate::content::piece::Piece;
use crate::disk::flush::{HeadStart, flush, flush_all};
use crate::disk::{Handle, Lock, Stat};
use crate::history::keeper::Keeper;
use crate::names::is_reserved;
use crate::properties::Carrier;
use crate::retention::Retention;
use crate::root::index::FEW;
use crate::root::stores::STAGING_LOCK;
use crate::root::{Root, Volume};
use prepare::finish_folder;
use state::properties::{Granted, Wish};
use state::{Draft, Entry, File, Folder, Kind, Node, Origin, Problem, RelPath, Stamp, Step, Time, unit};
use std::collections::BTreeMap;
use std::rc::Rc;
use std::time::Duration;

/// A batch ends at whichever comes first. The limits bound what an interruption loses, how long a
/// flush holds up other clients, and how many partial files are open.
const BATCH_STEPS: usize = 8 * 1024;
const BATCH_BYTES: u64 = 256 << 20;
const BATCH_TIME: Duration = Duration::from_secs(3);
/// Copies stay in one batch until its steps take this much memory, since in a swap each reads what
/// the other replaces.
const BATCH_MEMORY: usize = 32 << 20;

/// A step and how it ended.
pub type Outcome = (Step, Result<(), Problem>);

/// A step whose content is on disk, though not yet flushed or in place.
enum Prepared {
    Staged(Staged, Stat),
    /// Made under its own name in a new folder, which is this item of the batch and takes it along.
    Inside(usize, Stat),
    /// The removal of a database's log, which waits for the rest of the database.
    Removal,
}

pub(crate) struct Writer {
    committer: Committer,
    batch: Vec<(Step, Result<Prepared, Problem>)>,
    /// The batch's new folders: the item that is staged for each, and where it lies until then.
    new_folders: BTreeMap<RelPath, (usize, RelPath)>,
    /// What is being made inside such a folder. It is still set if that step was interrupted.
    unfinished: Option<(usize, Handle, Vec<u8>)>,
    /// What the step at hand takes its `Reuse` pieces from.
    reused: Option<OpenFile>,
    bytes: u64,
    weight: usize,
    began: Duration,
    /// Still set if the batch's flush was given up, along with any error that it met.
    flushing: bool,
    /// The batch's files while they are few, and the filesystems that it touches.
    few: Vec<Handle>,
    head_start: HeadStart,
    volumes: BTreeMap<(u64, u64), Rc<Volume>>,
    reservation: quota::Reservation,
    outcomes: Vec<Outcome>,
    all_succeeded: bool,
    /// The path of the last step, if that failed.
    just_failed: Option<(RelPath, Problem)>,
    /// When a step last ended, by the clock that stamps files.
    pub last_change: Time,
    /// Declared last, so that it is let go of after the batch is cleaned up.
    _staging: Option<Handle>,
}

impl Writer {
    pub(crate) fn new(root: &Rc<Root>, run: &str, retention: Retention) -> Result<Self, Problem> {
        // Without the lock, as on a full disk, a sweep can at worst make a step fail.
        let staging =
            root.store.at(STAGING_LOCK).create().ok().filter(|folder| folder.lock(Lock::WaitShared).is_ok());
        Ok(Self {
            committer: Committer::new(root, Keeper::new(root, run, retention)?),
            batch: Vec::new(),
            new_folders: BTreeMap::new(),
            unfinished: None,
            reused: None,
            bytes: 0,
            weight: 0,
            began: turn::now(),
            flushing: false,
            few: Vec::new(),
            head_start: HeadStart::default(),
            volumes: BTreeMap::new(),
            reservation: quota::Reservation::new(&root.replica),
            outcomes: Vec::new(),
            all_succeeded: true,
            just_failed: None,
            last_change: Time::default(),
            _staging: staging,
        })
    }

    pub(crate) fn outcomes(&mut self) -> Vec<Outcome> {
        std::mem::take(&mut self.outcomes)
    }

    /// Takes the wish for the next step, which is on `path`.
    pub(crate) fn wish(&mut self, path: &RelPath, carrier: &Rc<Carrier>, wish: &Wish) {
        self.weight += wish.target.size();
        self.committer.wishes.open.insert(path.clone(), (carrier.clone(), wish.clone()));
    }

    pub(crate) fn granted(&mut self) -> Vec<Granted> {
        std::mem::take(&mut self.committer.wishes.granted)
    }

    pub(crate) fn all_succeeded(&self) -> bool {
        self.all_succeeded
    }

    /// Seals the run's history.
    pub(crate) fn finish(self, notices: &mut Vec<String>) {
        self.committer.keeper.seal(notices);
    }

    pub(crate) fn is_restore(&self) -> bool {
        self.committer.keeper.is_restore()
    }

    pub(crate) async fn flush_history(&mut self) -> Result<(), Problem> {
        Ok(self.committer.keeper.flush().await?)
    }

    fn conclude(&mut self, step: Step, result: Result<(), Problem>) {
        self.last_change = self.committer.folders.root.replica.disk().now();
        self.all_succeeded &= result.is_ok();
        self.committer.wishes.open.remove(step.path());
        self.just_failed = result.clone().err().map(|problem| (step.path().clone(), problem));
        self.outcomes.push((step, result));
    }

    /// `allowed` holds the file that `Reuse` pieces point into, unless that is the old version.
    pub(crate) async fn apply(
        &mut self,
        tree: &mut Draft,
        step: Step,
        allowed: Result<Option<OpenFile>, Problem>,
        mut next: impl AsyncFnMut() -> Result<Piece<'static>, Problem>,
    ) -> Result<(), Problem> {
        self.drop_unfinished();
        turn::spend(30).await;
        self.reused = allowed.clone().ok().flatten();
        let allowed = allowed.and_then(|_| check_path(step.path()));
        let is_log = unit::database_of(step.path()).is_some();
        if let Step::Remove { path } = &step
            && is_log
            && self.batch.len() < 2 * BATCH_STEPS
            && tree.get(path).is_some_and(|old| old.file().is_some())
        {
            self.batch.push((step, allowed.map(|()| Prepared::Removal)));
            return Ok(());
        }
        let Step::Write { path, entry, origin, replace } = &step else {
            self.commit(tree).await;
            let result = match allowed.and_then(|()| self.check_earlier_part(&step)) {
                Ok(()) => self.committer.rearrange(tree, &step).await,
                Err(problem) => Err(problem),
            };
            self.conclude(step, result);
            return Ok(());
        };
        let is_full = self.batch.len() >= BATCH_STEPS
            || self.bytes >= BATCH_BYTES
            || turn::now() > self.began + BATCH_TIME;
        let copying = !matches!(origin, Origin::Peer(_)) || entry.is_folder();
        self.weight += weight(path, entry, origin);
        let joins_last = self.batch.last().is_some_and(|(last, _)| database::are_related(last.path(), path));
        if self.weight >= BATCH_MEMORY || (is_full && !copying && !joins_last) {
            self.commit(tree).await;
        }
        if self.batch.is_empty() {
            self.began = turn::now();
        }
        let (mut unfinished, mut lost) = (step.transfer().is_some(), None);
        let mut pull = async || {
            let piece = next().await.inspect_err(|problem| lost = Some(problem.clone()))?;
            unfinished = !piece.is_last();
            Ok(piece)
        };
        let prepared = match allowed {
            Ok(()) => self.prepare(tree, path, entry, origin, *replace, &mut pull).await,
            Err(problem) => Err(problem),
        };
        self.batch.push((step, prepared));
        if let Some(problem) = lost {
            return Err(problem);
        }
        while unfinished {
            unfinished = !next().await?.is_last();
        }
        Ok(())
    }

    /// Gives the new folders their modes, now that they are full, and makes the batch durable.
    async fn flush(&mut self) -> Result<(), Problem> {
        // A link cannot be opened to flush it.
        let is_link = |(step, _): &(Step, _)| matches!(step, Step::Write { entry, .. } if matches!(entry.kind, Kind::Link(_)));
        let singly = self.batch.len() <= FEW && !self.batch.iter().any(is_link);
        for index in (0..self.batch.len()).rev() {
            let (Step::Write { path, entry, origin, .. }, Ok(_)) = &self.batch[index] else { continue };
            let Some((top, real)) = self.new_folders.get(path).filter(|_| entry.is_folder()) else {
                continue;
            };
            let finish = async {
                let place = self.committer.folders.open(real)?;
                // One from the history has its own access list already.
                let old = entry.mode().filter(|_| {
                    prepare::kept_source(origin).is_some()
                        && place.handle.stat().is_ok_and(|stat| stat.mode & 0o077 != 0)
                });
                finish_folder(&mut self.committer, &place, path, old, entry.mode())?;
                if singly || !place.volume.flushes_at_once {
                    flush(&place.handle).await?;
                }
                Ok(())
            };
            if let Err(problem) = finish.await {
                self.batch[*top].1 = Err(problem);
            }
        }
        std::mem::take(&mut self.head_start).finish().await?;
        if singly {
            for file in &self.few {
                flush(file).await?;
            }
            return Ok(());
        }
        for volume in self.volumes.values().filter(|volume| volume.abilities.native) {
            flush_all(&volume.handle).await?;
        }
        Ok(())
    }

    pub(crate) async fn commit(&mut self, tree: &mut Draft) {
        if self.batch.is_empty() {
            return;
        }
        self.drop_unfinished();
        let was_given_up = std::mem::replace(&mut self.flushing, true);
        let flushed = if was_given_up { Err(Problem::stopped()) } else { self.flush().await };
        self.flushing = false;
        self.few.clear();
        self.volumes.clear();
        self.new_folders.clear();
        (self.bytes, self.weight) = (0, 0);
        self.committer.folders.forget();
        if turn::stopping() {
            self.cut_short();
        }
        self.hold_back_broken_databases(tree).await;
        let first = self.outcomes.len();
        let mut batch = std::mem::take(&mut self.batch).into_iter().peekable();
        let mut follows = false;
        while let Some((step, prepared)) = batch.next() {
            let leads = batch.peek().is_some_and(|(next, _)| database::are_related(step.path(), next.path()));
            let allowed = flushed.clone().and_then(|()| self.check_earlier_part(&step));
            let placing = async {
                match (&step, prepared.and_then(|prepared| allowed.map(|()| prepared))) {
                    (Step::Write { path, entry, replace, .. }, Ok(prepared)) => {
                        let was_free = tree.get(path).is_none();
                        let stat = match prepared {
                            Prepared::Staged(staged, stat) => {
                                self.committer.place(tree, staged, stat, path, entry, *replace).await
                            }
                            Prepared::Removal => Err(Problem::changed()),
                            Prepared::Inside(top, stat) => {
                                self.outcomes[first + top].1.clone().map(|()| Some(stat))
                            }
                        };
                        if stat.is_ok() && was_free {
                            self.committer.keeper.made(path, entry);
                        }
                        stat.map(|stat| tree.set(path, Some(self.stamped(path, entry, stat))))
                    }
                    (_, Ok(_)) => self.committer.rearrange(tree, &step).await,
                    (_, Err(problem)) => Err(problem),
                }
            };
            // A lost connection drops this future at any pause, so a database gets none between its parts.
            let result = if leads || follows { turn::at_once(placing) } else { placing.await };
            follows = leads;
            self.conclude(step, result);
            if !leads {
                turn::spend(2).await;
            }
        }
        self.reservation.settle();
    }

    /// `entry` with the stamp of what is now on disk. The entry itself is used where it is new to
    /// this process, so that a first sync holds one tree in memory and not two.
    fn stamped(&self, path: &RelPath, entry: &Entry, stat: Option<Stat>) -> Entry {
        let root = &self.committer.folders.root;
        let volumes = root.volumes.borrow();
        let abilities = volumes
            .values()
            .rfind(|volume| path.is_within(&volume.top))
            .unwrap_or(&root.top.volume)
            .abilities;
        match &entry.kind {
            Kind::File(file) => {
                // A source without modes has left the choice to us.
                let mode = file.mode.or(stat.and_then(|stat| abilities.mode(&stat, None)));
                let entry = match file.stamp.get() == Stamp::NONE && mode == file.mode && !file.coarse {
                    true => entry.clone(),
                    false => Node::new(path.name(), Kind::File(File { mode, coarse: false, ..file.clone() })),
                };
                let stamp = stat.map_or(Stamp::UNTRUSTED, |stat| {
                    abilities.written_stamp(&stat, root.replica.disk().now())
                });
                if let Some(file) = entry.file() {
                    file.stamp.set(stamp);
                }
                entry
            }
            Kind::Folder(folder) => {
                let mode = folder.mode.or(stat.and_then(|stat| abilities.mode(&stat, None)));
                let stamp = stat.map_or(Stamp::UNTRUSTED, |stat| abilities.folder_stamp(&stat));
                Node::new(path.name(), Kind::Folder(Folder::new(mode, stamp, Vec::new())))
            }
            _ => entry.clone(),
        }
    }
}

/// Roughly the memory that a write takes while it waits in a batch.
fn weight(path: &RelPath, entry: &Entry, origin: &Origin) -> usize {
    let target = if let Kind::Link(target) = &entry.kind { target.len() } else { 0 };
    let source = match origin {
        Origin::Own(source) | Origin::Peer(source) => {
            source.path.bytes().len() + source.kept.as_ref().map_or(0, String::len)
        }
        Origin::Sibling => 0,
    };
    256 + 2 * path.bytes().len() + target + source
}

fn check_path(path: &RelPath) -> Result<(), Problem> {
    if path.is_root() || path.parts().any(is_reserved) {
        return Err(Problem::refused("this name is reserved for tlvsync's own files"));
    }
    Ok(path.clone().within_limits().map(drop)?)
}

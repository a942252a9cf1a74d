//! One file in a scan: whether it has to be read, and what its filesystem has lost of it.

use super::rollback::Older;
use crate::content::file::OpenFile;
use crate::disk::abilities::{Abilities, tick_past};
use crate::disk::access::mode_at;
use crate::disk::{Open, Stat, changed_if_gone};
use crate::root::foreign::{self, is_unknown};
use crate::root::{Place, Root};
use crate::scope::Scope;
use state::{Algorithm, Cause, Digest, Entry, File, Kind, Node, Problem, RelPath, Skip, Stamp};
use std::cell::OnceCell;
use std::collections::{BTreeMap, BTreeSet};

/// Bounds what the guard on restored files looks at.
const MAX_OLDER: usize = 10_000;

pub(super) struct FileScanner<'a> {
    root: &'a Root,
    scope: &'a Scope,
    index: Entry,
    /// The index's files by size, built when a weak filesystem shows the first new name.
    by_size: OnceCell<BTreeMap<u64, Vec<Entry>>>,
    /// The stamps that stand for several contents, built when the first file without an inode is met.
    by_stamp: OnceCell<BTreeMap<Stamp, BTreeSet<Digest>>>,
    /// Whether the run hashes in another way than the index, and what is known in the way that it does not.
    is_foreign: bool,
    other: OnceCell<Result<(Algorithm, Entry), Problem>>,
    /// Whether this scan has waited for the clock to tick.
    waited: bool,
    pub older: Vec<Older>,
    /// The mount points that show another disk, of which the other algorithm knows nothing either.
    pub other_disks: Vec<RelPath>,
}

impl<'a> FileScanner<'a> {
    pub(super) fn new(root: &'a Root, scope: &'a Scope, index: &Entry) -> Self {
        Self {
            root,
            scope,
            index: index.clone(),
            by_size: OnceCell::new(),
            by_stamp: OnceCell::new(),
            is_foreign: root.is_foreign(),
            other: OnceCell::new(),
            waited: false,
            older: Vec::new(),
            other_disks: Vec::new(),
        }
    }

    /// Whether [`Self::scan`] would take a file with this `stat` for `old` without reading it.
    pub(super) fn vouches_for(&self, abilities: Abilities, stat: &Stat, old: &File) -> bool {
        old.stamp.get() == abilities.stamp(stat)
            && !self.scope.verify
            && self.scope.max_size.is_none_or(|limit| stat.size <= limit)
            && !self.root.corruption.borrow().suspects(stat)
            && self.sharers(abilities, old.stamp.get()).is_none()
    }

    /// The contents that have `stamp`, if several have. Without an inode in it, files of one size that
    /// were written in one tick look the same, and so could take each other's place unnoticed.
    fn sharers(&self, abilities: Abilities, stamp: Stamp) -> Option<&BTreeSet<Digest>> {
        if abilities.native || !abilities.modes {
            return None;
        }
        let by_stamp = self.by_stamp.get_or_init(|| {
            let files = state::walk(RelPath::default(), &self.index);
            let look = |entry: Entry| Some((entry.file()?.stamp.get(), *entry.file()?.fingerprint.get()?));
            let mut looks: Vec<_> = files.filter_map(|(_, entry)| look(entry)).collect();
            looks.sort_unstable();
            looks.dedup();
            let shared = looks.chunk_by(|one, other| one.0 == other.0).filter(|group| group.len() > 1);
            shared.map(|group| (group[0].0, group.iter().map(|look| look.1).collect())).collect()
        });
        by_stamp.get(&stamp)
    }

    /// `settled` says that any later change is sure to move the stamp.
    pub(super) async fn scan(
        &mut self,
        parent: &Place,
        path: &RelPath,
        stat: &Stat,
        settled: bool,
        prior: Option<&Entry>,
    ) -> Result<Entry, Problem> {
        if self.scope.max_size.is_some_and(|limit| stat.size > limit) {
            return Ok(Node::new(path.name(), Kind::Skipped(Skip::TooLarge)));
        }
        let (abilities, old) = (parent.volume.abilities, prior.and_then(|prior| prior.file()));
        let stamp = abilities.stamp(stat);
        let unchanged = prior.zip(old).filter(|(_, old)| old.stamp.get() == stamp);
        let is_suspect = self.root.corruption.borrow().suspects(stat);
        let is_shared = unchanged.is_some() && self.sharers(abilities, stamp).is_some();
        let verify = self.scope.verify || is_suspect || is_shared;
        if let Some((prior, _)) = unchanged.filter(|_| !verify) {
            return Ok(prior.clone());
        }
        // One tick of the clock makes every fresh stamp trustworthy, and spares the next run a read.
        if !settled && abilities.native && !std::mem::replace(&mut self.waited, true) {
            tick_past(self.root.replica.disk(), self.root.replica.disk().now()).await;
            return Err(Problem::changed());
        }
        let mut file = unread(parent, path, stat, old)?;
        file.stamp.set(if settled { stamp } else { Stamp::UNTRUSTED });
        let is_weak = !abilities.modes || !abilities.nanoseconds;
        let may_be_renamed = is_weak && old.is_none() && self.of_size(stat.size).next().is_some();
        let is_busy = self.root.replica.busy.borrow_mut().remove(path);
        // A file of a new size has new content, and can wait to be read until it is sent.
        let may_be_known = stat.size == 0 || may_be_renamed || old.is_some_and(|old| old.size == stat.size);
        if verify || !settled || is_busy || may_be_known {
            Box::pin(self.read(parent, path, stat, &file, unchanged.is_some())).await?;
        } else if stat.mode & 0o404 != 0o404 {
            parent.handle.open(path.name(), Open::Read).map_err(changed_if_gone)?;
        }
        let found = file.fingerprint.get().copied();
        let is_sharer =
            |found: Digest| self.sharers(abilities, stamp).is_some_and(|all| all.contains(&found));
        let unchanged = unchanged.filter(|(_, old)| old.same_content(&file) || !found.is_some_and(is_sharer));
        let expected = unchanged.and_then(|(_, old)| old.fingerprint.get().copied());
        let mut good =
            found.and_then(|found| self.root.corruption.borrow_mut().judge(path, stat, found, expected));
        let is_known_otherwise =
            unchanged.is_none() && !is_shared && old.is_some_and(|old| is_unknown(old) || self.is_foreign);
        let twin = if is_known_otherwise { self.twin(path, stamp)? } else { None };
        if good.is_none() && (is_suspect || twin.is_some()) {
            good = Box::pin(self.judge_otherwise(parent, path, stat, twin.as_ref())).await?;
        }
        // It is that very version, with the time that was remembered for it.
        let twin = twin.map(|twin| File { fingerprint: file.fingerprint.clone(), ..twin });
        let old = twin.as_ref().or(old);
        match (unchanged, good) {
            (Some((prior, old)), None) if !old.corrupt => return Ok(prior.clone()),
            (Some((_, old)), Some(_)) => file = File { corrupt: true, ..old.clone() },
            (None, Some(good)) => file = File { corrupt: true, fingerprint: good.into(), ..file },
            (_, None) if may_be_renamed => self.recall_renamed(abilities, &mut file),
            (_, None) => self.compare(parent, path, old, &mut file),
        }
        Ok(Node::new(path.name(), Kind::File(file)))
    }

    /// Tells `file` its fingerprint. Of a file that keeps growing, that is the start's.
    async fn read(
        &self,
        parent: &Place,
        path: &RelPath,
        stat: &Stat,
        file: &File,
        is_indexed: bool,
    ) -> Result<(), Problem> {
        let handle = parent.handle.open(path.name(), Open::Read).map_err(changed_if_gone)?;
        let opened = OpenFile { handle, stat: *stat, abilities: parent.volume.abilities };
        if !is_indexed {
            self.root.write_back(&opened).await?;
        }
        let fingerprint = match opened.fingerprint(self.root.algorithm.get()).await {
            Err(problem) if problem.cause == Cause::Changed && !is_indexed => {
                file.stamp.set(Stamp::UNTRUSTED);
                opened.fingerprint_while_growing(self.root.algorithm.get()).await?
            }
            read => read?,
        };
        file.learn(fingerprint);
        Ok(())
    }

    fn other_account(&self) -> Result<&(Algorithm, Entry), Problem> {
        self.other.get_or_init(|| foreign::other_account(self.root)).as_ref().map_err(Clone::clone)
    }

    /// The file at `path` as runs in the other algorithm know it, if they have seen it with this `stamp`.
    fn twin(&self, path: &RelPath, stamp: Stamp) -> Result<Option<File>, Problem> {
        if self.other_disks.iter().any(|top| path.is_within(top)) {
            return Ok(None);
        }
        let known = self.other_account()?.1.at(path).and_then(|entry| entry.file());
        Ok(known.filter(|file| file.stamp.get() == stamp).cloned())
    }

    /// A file that such runs have found corrupt, or would, is so for this run too.
    async fn judge_otherwise(
        &self,
        parent: &Place,
        path: &RelPath,
        stat: &Stat,
        twin: Option<&File>,
    ) -> Result<Option<Digest>, Problem> {
        let handle = parent.handle.open(path.name(), Open::Read).map_err(changed_if_gone)?;
        let opened = OpenFile { handle, stat: *stat, abilities: parent.volume.abilities };
        let found = opened.fingerprint(self.other_account()?.0).await?;
        let expected = twin.and_then(|twin| twin.fingerprint.get().copied());
        let good = self.root.corruption.borrow_mut().judge(path, stat, found, expected);
        good.map(|good| self.translate(path, good)).transpose()
    }

    /// This run's fingerprint for the content that the other algorithm calls `good`. Without one the file
    /// counts as unreadable, which also keeps its good copy from being deleted.
    fn translate(&self, path: &RelPath, good: Digest) -> Result<Digest, Problem> {
        let others = &self.other_account()?.1;
        let own = |path: &RelPath| {
            let other = others.at(path)?.file().filter(|other| other.fingerprint.get() == Some(&good))?;
            let own = self.index.at(path)?.file().filter(|own| !is_unknown(own))?;
            own.fingerprint.get().copied().filter(|_| (own.size, own.time) == (other.size, other.time))
        };
        let elsewhere = || state::walk(RelPath::default(), others).find_map(|(path, _)| own(&path));
        own(path).or_else(elsewhere).ok_or_else(|| {
            Problem::failed("it is corrupt; use --repair in the pair of folders that has a good copy")
        })
    }

    /// Keeps the time that the filesystem has lost, and notes a file that has gone back in time.
    fn compare(&mut self, parent: &Place, path: &RelPath, old: Option<&File>, file: &mut File) {
        let Some(old) = old else { return };
        // Only a run in the other algorithm has read that version.
        let may_be_it = is_unknown(old)
            && old.size == file.size
            && parent.volume.abilities.could_show(file.time, old.time);
        if !old.same_content(file) && !may_be_it {
            if file.time < old.time && self.older.len() < MAX_OLDER {
                self.older.push(Older {
                    path: path.clone(),
                    size: file.size,
                    time: file.time,
                    coarse: file.coarse,
                });
            }
            return;
        }
        // Only its owner can give a file a later time that the other side has.
        let is_colleagues = || parent.handle.ownership(path.name()).is_ok_and(|ownership| !ownership.is_ours);
        if parent.volume.abilities.could_show(file.time, old.time)
            || (file.time < old.time && is_colleagues())
        {
            (file.time, file.coarse) = (old.time, old.coarse);
        }
    }

    /// A file that was renamed on a weak filesystem takes along what was remembered for it.
    fn recall_renamed(&self, abilities: Abilities, file: &mut File) {
        let is_it = |old: &&File| {
            (old.same_content(file) || is_unknown(old)) && abilities.could_show(file.time, old.time)
        };
        if let Some(old) = self.of_size(file.size).find(is_it) {
            (file.time, file.coarse, file.mode) = (old.time, old.coarse, file.mode.or(old.mode));
        }
    }

    /// A few of the indexed files of this size. Looking through all of them could be quadratic.
    fn of_size(&self, size: u64) -> impl Iterator<Item = &File> {
        let by_size = self.by_size.get_or_init(|| {
            let mut by_size = BTreeMap::<u64, Vec<Entry>>::new();
            for (_, entry) in state::walk(RelPath::default(), &self.index) {
                if let Some(size) = entry.file().map(|file| file.size) {
                    by_size.entry(size).or_default().push(entry);
                }
            }
            by_size
        });
        by_size.get(&size).into_iter().flatten().take(256).filter_map(|entry| entry.file())
    }
}

fn unread(parent: &Place, path: &RelPath, stat: &Stat, old: Option<&File>) -> Result<File, Problem> {
    let abilities = parent.volume.abilities;
    // A stamp that moves without the size or the time may be all that shows of a new access list.
    let may_have_new_list = |old: &File| {
        abilities.modes
            && (old.size, old.time) == (stat.size, stat.modified)
            && ![Stamp::UNTRUSTED, abilities.stamp(stat)].contains(&old.stamp.get())
    };
    let remembered = old.filter(|old| !may_have_new_list(old)).and_then(|old| old.mode);
    let mode = mode_at(&parent.handle, path.name(), abilities, stat, remembered);
    Ok(File { mode: mode.map_err(changed_if_gone)?, ..abilities.file(stat, None) })
}

/// The entry of a file that is there, and changed each time that it was read. Whoever then tries
/// to read it will report it.
pub(super) fn unsteady(
    parent: &Place,
    path: &RelPath,
    stat: &Stat,
    prior: Option<&Entry>,
) -> Result<Entry, Problem> {
    let file = unread(parent, path, stat, prior.and_then(|prior| prior.file()))?;
    Ok(Node::new(path.name(), Kind::File(File { stamp: Stamp::UNTRUSTED.into(), ..file })))
}

/// Whether `name` still looks like the `file` that the scan has just seen.
pub(super) fn is_unchanged(place: &Place, name: &[u8], file: &File) -> bool {
    let abilities = place.volume.abilities;
    place.handle.stat_at(name).is_ok_and(|stat| match file.stamp.get() {
        Stamp::UNTRUSTED => stat.size == file.size && abilities.could_show(stat.modified, file.time),
        stamp => stamp == abilities.stamp(&stat),
    })
}

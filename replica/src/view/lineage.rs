//! A view's part in its replica's lineage.
//!
//! The tree must never be older than the lineage that it is held against, or what another run has just
//! delivered would pass for deleted. So the file is opened before the scan, though it is read only if needed.

use super::View;
use crate::inotify::MAX_PATHS;
use crate::root::index::FORMER_PEER;
use crate::root::lineage::{Whereabouts, discard_others, load};
use crate::root::{Root, foreign};
use crate::store::lineage::{LineageFile, Seal};
use state::lineage::{Head, Lineage};
use state::{Digest, Entry, Problem, RelPath, changes};
use std::rc::Rc;

/// What a view has to do with the lineage in one run.
#[derive(Default)]
pub(super) struct Tracing {
    whereabouts: Whereabouts,
    file: Option<LineageFile>,
    seal: Seal,
    /// The lineage from before the scan, with what this view has observed since.
    basis: Option<Lineage>,
    /// Whether the other side of the run has a lineage too.
    is_wanted: bool,
    /// Whether the file is of no use any more, and has yet to be removed.
    is_void: bool,
    /// The state in which the last save has left it, if all that the view has seen is in there.
    pub(super) observed: Option<Head>,
    /// Whether another run has written to it meanwhile.
    is_disturbed: bool,
    /// The other side of the run, and what [`View::returns`] has given for it.
    pub(super) returns: (String, Vec<RelPath>),
}

impl Tracing {
    pub(super) fn begin(root: &Root) -> Result<Self, Problem> {
        if root.terms.visiting {
            return Ok(Self::default());
        }
        let (whereabouts, file) = Whereabouts::of(root)?;
        let seal = file.as_ref().map(LineageFile::last_seal).transpose()?.unwrap_or_default();
        Ok(Self { whereabouts, file, seal, ..Self::default() })
    }

    /// Whether the run has made use of the lineage.
    pub(super) fn has_begun(&self) -> bool {
        self.is_wanted || self.basis.is_some()
    }
}

/// How things stood at a view's last scan.
#[derive(Default)]
pub(super) struct LastScan {
    pub(super) index: Option<Entry>,
    head: Head,
    /// The lineage as the view's tree has last matched it, if it has been read.
    basis: Option<Lineage>,
}

/// Stands for `peer` in few bytes.
pub(super) fn teacher(peer: &str) -> u32 {
    (Digest::of(peer.as_bytes()).short() as u32).max(1)
}

impl View {
    /// The state of the lineage when the run began.
    pub fn lineage_head(&self) -> Head {
        self.tracing.seal.head
    }

    /// Whether the lineage has not changed since it learned from `peer`, which then knew all of it.
    pub fn has_last_learned_from(&self, peer: &str) -> bool {
        self.tracing.seal.teacher == teacher(peer)
    }

    /// The lineage as it was before the scan. From now on, each save of this run records in it.
    pub fn lineage(&mut self) -> Result<Lineage, Problem> {
        self.tracing.is_wanted = true;
        self.basis()
    }

    /// [`Self::indexed`], with fingerprints in the algorithm of the run and its lineage.
    pub fn indexed_for_lineage(&self) -> Result<Entry, Problem> {
        self.root.as_deref().map_or_else(|| Ok(self.indexed()), foreign::indexed)
    }

    /// Has the lineage start over at the next save.
    pub fn forget_lineage(&mut self) {
        (self.tracing.basis, self.tracing.is_void) = (Some(Lineage::default()), self.tracing.file.is_some());
    }

    /// Says that the machine has been restored with its state. From the next run on, each pair starts over.
    pub fn distrust(&mut self) {
        self.has_gone_back = true;
    }

    /// Whether it has been told so since its last save.
    pub fn has_gone_back(&self) -> bool {
        self.has_gone_back
    }

    /// The state of the lineage that holds all that the last save has seen, if there is one.
    pub fn observed_lineage(&self) -> Option<Head> {
        self.tracing.observed
    }

    /// After a save, stores what `lesson` makes of the lineage; `peer` is the client that has sent it. Gives its new state, and whether
    /// no other run has had a part in that. A failure only leaves it knowing less.
    pub fn learn(
        &mut self,
        peer: Option<&str>,
        lesson: impl FnOnce(&Lineage) -> Option<Lineage>,
    ) -> Option<(Head, bool)> {
        let (root, observed) = self.root.clone().zip(self.tracing.observed)?;
        let is_alone = |before: Head| before == observed && !self.tracing.is_disturbed;
        let edit = |latest: &Lineage| lesson(Some(latest).filter(|latest| latest.head().id == observed.id)?);
        let by = |before| peer.filter(|_| is_alone(before)).map_or(0, teacher);
        let (before, learned) = self.tracing.whereabouts.update(&root, by, edit).ok()??;
        self.note_returned(&root, &learned);
        Some((learned.head(), is_alone(before)))
    }

    fn basis(&mut self) -> Result<Lineage, Problem> {
        if let (None, Some(root)) = (&self.tracing.basis, self.root.clone()) {
            let lineage = load(&root, self.tracing.file.as_ref())?.lineage;
            // A disk that is new here may bring a lineage; but if it lacks files, it may be half a copy.
            // And a copy must not count runs under the name of its original.
            let is_stranger = self.generations.is_empty()
                && (self.tracing.whereabouts == Whereabouts::Private
                    || root.index.borrow().notes_under(FORMER_PEER).next().is_some()
                    || lineage.observe(&lineage, &self.tree.tree()).has_lost);
            self.tracing.basis = Some(lineage);
            if is_stranger || self.is_distrusted(&root) {
                self.forget_lineage();
            }
        }
        self.last_scan.basis.clone_from(&self.tracing.basis);
        Ok(self.tracing.basis.clone().unwrap_or_default())
    }

    /// Whether the tree may have gone back to a state that the lineage is ahead of.
    fn is_distrusted(&self, root: &Root) -> bool {
        root.doubt.is_some() || self.distrusts_peers()
    }

    /// Comes before the index is saved, which would hide that the lineage cannot be trusted.
    pub(super) fn discard_void_lineage(&mut self, root: &Root) -> Result<(), Problem> {
        if self.generations.is_empty() || self.is_distrusted(root) {
            if self.tracing.file.is_some() {
                self.basis()?;
            }
            if !root.terms.visiting {
                discard_others(root)?;
            }
        }
        if self.tracing.is_void {
            self.tracing.whereabouts.discard(root, self.tracing.seal.head.id)?;
            (self.tracing.is_void, self.tracing.file) = (false, None);
        }
        Ok(())
    }

    /// Records the tree, which has been flushed. `has_changed` says whether the index had another.
    pub(super) fn observe(&mut self, root: &Rc<Root>, has_changed: bool) -> Result<(), Problem> {
        let is_due = self.tracing.is_wanted || (has_changed && self.tracing.file.is_some());
        if root.terms.visiting || !is_due {
            return Ok(());
        }
        let (basis, tree, mut is_contested) = (self.basis()?, self.traced_tree(), false);
        let edit = |latest: &Lineage| {
            let is_ours = basis.head().id == 0 || basis.head().id == latest.head().id;
            let observed = is_ours.then(|| latest.observe(&basis, &tree))?;
            is_contested = observed.is_contested;
            Some(observed.lineage)
        };
        let updated = match self.tracing.whereabouts.update(root, |_| 0, edit) {
            // A stick that is full or read-only can still be synced.
            Err(_) if self.tracing.whereabouts == Whereabouts::Carried => None,
            updated => updated?,
        };
        let Some((before, lineage)) = updated else { return Ok(()) };
        self.tracing.is_disturbed |= before != basis.head();
        self.tracing.observed = Some(lineage.head()).filter(|_| !is_contested);
        self.tracing.basis =
            Some(if self.tracing.is_disturbed { basis.observe(&basis, &tree).lineage } else { lineage });
        self.last_scan.basis.clone_from(&self.tracing.basis);
        Ok(())
    }

    /// Adds to the `places` of a scan those where other runs have recorded what the view does not have:
    /// inotify may not have reported them yet. `None` is a whole scan.
    pub(super) fn with_missed(
        &mut self,
        root: &Root,
        places: Option<Vec<RelPath>>,
    ) -> Result<Option<Vec<RelPath>>, Problem> {
        if places.is_some() {
            root.index.borrow_mut().refresh()?;
        }
        let index = root.index.borrow().tree().clone();
        let Some((indexed, mut places)) = self.last_scan.index.replace(index.clone()).zip(places) else {
            return Ok(None);
        };
        let listed = changes(&indexed, &index, false, &mut |change| {
            let path = change.folder.join(change.name);
            let is_alike = match (change.new, self.tree.get(&path)) {
                (Some(new), Some(own)) if new.is_folder() => own.is_folder() && own.mode() == new.mode(),
                (Some(new), Some(own)) => new.same(own),
                (new, own) => new.is_none() && own.is_none(),
            };
            if !is_alike
                && !path.lineage().any(|above| self.tree.get(&above).is_some_and(|own| own.is_hidden()))
            {
                places.push(path);
            }
            if places.len() > MAX_PATHS { Err(()) } else { Ok(()) }
        });
        Ok(listed.ok().map(|()| places))
    }

    /// After a scan: whether another run has recorded something that the view does not have. That can be so
    /// after a scan that `is_partial`, since the index is only a hint: a slower run may have put back what it saw.
    pub(super) fn is_behind_lineage(&mut self, is_partial: bool) -> Result<bool, Problem> {
        let head = self.lineage_head();
        if std::mem::replace(&mut self.last_scan.head, head) == head {
            return Ok(false);
        }
        let Some(earlier) = self.last_scan.basis.take().filter(|_| is_partial) else {
            return Ok(is_partial);
        };
        let basis = self.basis()?;
        Ok(basis.is_ahead_of(&earlier, &self.traced_tree()))
    }
}

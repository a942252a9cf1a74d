//! Changing a replica through a view, and making that durable.

use super::View;
use crate::change::write::{Outcome, Writer};
use crate::content::piece::Piece;
use crate::disk::abilities::tick_past;
use crate::history::prune::is_tidy;
use crate::history::read::has_late_writes;
use crate::root::{PEER, foreign, index, unlock};
use state::{Problem, Step};

/// How many other replicas one paired client may bring to this one.
const MAX_PEERS: usize = 100;

impl View {
    /// Whether this run has begun to take steps.
    pub fn is_changing(&self) -> bool {
        self.writer.is_some()
    }

    /// Names the run under which history keeps what the next steps take away.
    pub fn begin_changes(&mut self, run: &str) -> Result<(), Problem> {
        if self.scope.dry_run {
            return Err(Problem::refused("a dry run changes nothing"));
        }
        if self.writer.is_none() {
            self.writer = Some(Writer::new(self.root()?, run, self.retention)?);
        }
        Ok(())
    }

    /// Takes a step, pulling its content from `next` if the peer sends it. The step may wait for a
    /// later [`Self::commit`]. Only a failure of `next` is an error; others are outcomes.
    pub async fn apply(
        &mut self,
        step: Step,
        next: impl AsyncFnMut() -> Result<Piece<'static>, Problem>,
    ) -> Result<(), Problem> {
        self.pass_wish(&step);
        let model = self.take_model();
        let writer =
            self.writer.as_mut().ok_or_else(|| Problem::failed("a step came before its run began"))?;
        let is_folder = match &step {
            Step::Write { entry, .. } | Step::Move { entry, .. } | Step::Adjust { entry, .. } => {
                entry.is_folder()
            }
            Step::Remove { path } => self.tree.get(path).is_some_and(|entry| entry.is_folder()),
        };
        let hidden = !self.rules.is_empty()
            && step.path().lineage().any(|path| self.rules.matches(&path, path != *step.path() || is_folder));
        let allowed =
            if hidden { Err(Problem::failed("the ignore rules leave this path alone")) } else { Ok(()) };
        let allowed = allowed.and_then(|()| model.transpose());
        writer.apply(&mut self.tree, step, allowed, next).await
    }

    /// Flushes what is staged, and puts it in place.
    pub async fn commit(&mut self) {
        if let Some(writer) = &mut self.writer {
            writer.commit(&mut self.tree).await;
        }
    }

    /// Says that the steps have broken off, so that no half of a database is put in place.
    pub fn cut_short(&mut self) {
        self.writer.iter_mut().for_each(Writer::cut_short);
    }

    /// The results of the steps that have finished since the last call, in the order given.
    pub fn outcomes(&mut self) -> Vec<Outcome> {
        self.writer.as_mut().map(Writer::outcomes).unwrap_or_default()
    }

    /// Saves a scan that has found nothing new. True if [`Self::finish`] then has nothing to do or say
    /// either, so that a run which asks for nothing more can just be aborted.
    pub async fn settle(&mut self) -> Result<bool, Problem> {
        let Some(root) = self.root.clone().filter(|root| !root.dry_run && root.doubt.is_none()) else {
            return Ok(false);
        };
        let is_as_saved = !self.generations.is_empty()
            && self.mounts.is_none()
            && self.writer.is_none()
            && !self.is_half_scanned
            && self.saved.same(&index::known(&self.tree.tree(), Some(&self.saved)));
        if !is_as_saved || !is_tidy(&root, self.retention).unwrap_or(false) || has_late_writes(&root).await {
            return Ok(false);
        }
        self.save(None).await.map(|()| true)
    }

    /// Makes all that the view has seen and done durable, and notes a peer's new generation.
    pub async fn save(&mut self, generation: Option<(&str, u64)>) -> Result<(), Problem> {
        self.commit().await;
        self.tracing.observed = None;
        let Some(root) = self.root.clone().filter(|root| !root.dry_run) else { return Ok(()) };
        let guest =
            self.guest.clone().zip(generation).map(|(name, (peer, _))| (format!("guest:{peer}"), name));
        if let Some((key, name)) = &guest {
            let index = root.index.borrow();
            if index.note(key).is_none()
                && index.notes_under("guest:").filter(|(_, owner)| owner == name).count() >= MAX_PEERS
            {
                return Err(Problem::refused(format_args!(
                    "this client has synchronized {MAX_PEERS} folders with this one; pair it under a new name"
                )));
            }
        }
        unlock::release(&root)?;
        if let Some(writer) = &mut self.writer {
            writer.flush_history().await.map_err(|problem| problem.during("cannot flush the history"))?;
            // An edit that follows the run must not share a change time with our last write.
            tick_past(self.replica.disk(), writer.last_change).await;
        }
        if self.is_half_scanned {
            return Err(Problem::failed("the folder was not scanned to the end"));
        }
        self.discard_void_lineage(&root)?;
        self.save_properties().await?;
        if let Some(mounts) = self.mounts.as_ref().filter(|_| !root.terms.visiting) {
            foreign::revise(&root, |known| mounts.without_old_stamps(known))?;
        }
        let known = index::known(&self.tree.tree(), Some(&self.saved));
        let rewound = index::rewound_elsewhere(&root, Some(&self.id));
        let number = generation.map(|(_, number)| number);
        let has_changed = !self.saved.same(&known);
        let renew = number.is_some() && (number != self.marked_for || has_changed);
        index::save(&root, [&self.saved, &known], self.last_scan.index.as_ref(), renew, |contents| {
            if let Some(mounts) = &self.mounts {
                mounts.record(contents, &known, contents.algorithm() != self.algorithm);
            }
            let notes = &mut contents.notes;
            if self.has_gone_back {
                index::forget_peers(notes);
            }
            notes.extend(rewound.map(|marks| (index::REWOUND.into(), marks)));
            root.corruption.borrow().annotate(notes);
            notes.extend(guest);
            notes.extend(generation.map(|(peer, number)| (format!("{PEER}{peer}"), number.to_string())));
        })
        .await?;
        (self.saved, self.mounts, self.marked_for, self.has_gone_back) = (known, None, number, false);
        self.observe(&root, has_changed)
    }
}

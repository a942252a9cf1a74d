//! Steps on their way into the vault. They take effect together, as one commit.

mod apply;
mod extras;

use crate::content::chunks::Chunks;
use crate::format::commit::{Commit, level_for};
use crate::format::key_file::marker;
use crate::format::node::{Change, Content, StoredFile};
use crate::tree::read::tree;
use crate::vault::{ATTEMPTS, Vault, class_of};
use apply::{Applied, Staged, apply};
use replica::{Outcome, Piece, Reader};
use state::{Algorithm, Cause, Draft, Entry, Origin, Problem, RelPath, Rules, Step, Time, unit};
use std::time::Duration;

/// The steps of one stretch of a run.
pub struct Batch {
    run: String,
    device: String,
    steps: Vec<Staged>,
    /// That of their fingerprints.
    algorithm: Algorithm,
    /// Why the store takes no more content.
    full: Option<Problem>,
    extras: extras::Extras,
}

impl Batch {
    /// No steps yet of the run `run`, by the local replica `device`.
    pub fn new(run: &str, device: &str) -> Self {
        Self {
            run: run.into(),
            device: device.into(),
            steps: Vec::new(),
            algorithm: Algorithm::default(),
            full: None,
            extras: Default::default(),
        }
    }

    /// Says which properties the entry of the step on `path` is to have.
    pub fn wish(&mut self, path: &RelPath, wish: state::properties::Wish) {
        self.extras.wishes.insert(path.clone(), wish);
    }

    /// Whether it should be committed before it takes more, which bounds the memory.
    pub fn is_large(&self) -> bool {
        self.steps.len() >= 50_000 && !self.steps.last().is_some_and(Staged::may_lead_on)
    }

    /// Whether `now` differs from `seen` anywhere that the steps count on: at their paths, and in the
    /// databases and `atomic` folders that those belong to.
    fn collides(&self, seen: &Entry, now: &Entry, atomic: &Rules) -> bool {
        let differs = |path: &RelPath| match (seen.at(path), now.at(path)) {
            (Some(seen), Some(now)) => !seen.same(now),
            (seen, now) => seen.is_some() || now.is_some(),
        };
        let is_unit_touched = |path: &RelPath| {
            let database = unit::database_of(path).unwrap_or(path.clone());
            unit::database_parts(&database).iter().filter(|part| *part != path).any(differs)
                || path.parent().lineage().any(|above| differs(&above) && atomic.matches(&above, true))
        };
        let is_folder = |tree: &Entry, path: &RelPath| tree.at(path).is_some_and(|entry| entry.is_folder());
        self.steps.iter().any(|Staged { step, .. }| {
            let path = step.path();
            let is_changed = match step {
                // What others put into a folder is no matter for its own mode, or for making it.
                Step::Adjust { entry, .. } if entry.is_folder() => seen.at(path).is_some_and(|seen| {
                    !is_folder(now, path) || now.at(path).map(|now| now.mode()) != Some(seen.mode())
                }),
                Step::Write { entry, .. } if entry.is_folder() && seen.at(path).is_none() => {
                    differs(path) && !is_folder(now, path)
                }
                Step::Move { from, .. } => differs(path) || differs(from) || is_unit_touched(from),
                _ => differs(path),
            };
            is_changed
                || is_unit_touched(path)
                || (is_folder(seen, &path.parent()) && !is_folder(now, &path.parent()))
        })
    }
}

impl Vault<'_> {
    /// Adds `step` to `batch`, and stores the content that it brings from `reader`. An error is the
    /// store's as a whole; the step's own outcome comes with the commit.
    pub async fn stage(
        &mut self,
        batch: &mut Batch,
        step: Step,
        reader: &mut Reader,
        observe: &dyn Fn(&Piece<'_>),
    ) -> Result<(), Problem> {
        if batch.steps.is_empty() {
            self.log.next()?;
            self.probe().await?;
            self.chunks.adopt(&self.log).await?;
            batch.extras.selection = self.selection.clone();
            batch.algorithm = reader.algorithm();
        }
        batch.extras.read_times(&step, reader);
        if let Step::Write { path, origin: Origin::Own(source), .. } = &step
            && source.kept.is_some()
        {
            batch.extras.restored.extend(self.item(source).await?.map(|item| (path.clone(), item)));
        }
        let file = match (step.transfer(), &batch.full) {
            (None, _) => None,
            (Some(_), Some(full)) => Some(Err(full.clone())),
            (Some((file, source)), None) => {
                let (class, mut content) = (class_of(step.path()), Content::new());
                let put = async |chunks: &mut Chunks<'_>, chunk: &[u8]| {
                    chunks.put(class, chunk).await.map(|id| content.push(id))
                };
                let cut = match self.chunks.cut((reader, source), class, observe, put).await {
                    Err(problem) if problem.cause == Cause::Full => Err(batch.full.insert(problem).clone()),
                    cut => cut?,
                };
                self.refuse_own_marker(step.path(), &content)?;
                content.shrink_to_fit();
                Some(cut.and_then(|cut| {
                    let (size, time, coarse, fingerprint) =
                        (file.size, file.time, file.coarse, cut.fingerprint);
                    let is_right = cut.size == size && file.learn(fingerprint);
                    is_right
                        .then_some(StoredFile {
                            size,
                            time,
                            coarse,
                            sparse: cut.sparse,
                            fingerprint,
                            content,
                        })
                        .ok_or_else(Problem::changed)
                }))
            }
        };
        batch.steps.push(Staged { step, file });
        Ok(())
    }

    /// A server's folder may lie inside the synced one, and then each commit would be news for the next.
    fn refuse_own_marker(&self, path: &RelPath, content: &Content) -> Result<(), Problem> {
        let keys = &self.site.keys;
        if path.name() != replica::VAULT_MARKER.as_bytes() || *content != [keys.chunk_id(&marker(&keys.id))] {
            return Ok(());
        }
        Err(Problem::refused(format_args!(
            "{} in the synced folder is this very vault or a copy of it, and would be stored in itself. \
             Move it out, or ignore it",
            path.parent()
        )))
    }

    /// Commits the steps, and gives the outcome of each. If another device has meanwhile changed what
    /// any of them counts on, all fail as changed, so that the run reconciles again.
    pub async fn commit(&mut self, mut batch: Batch, atomic: &Rules) -> Result<Vec<Outcome>, Problem> {
        let mut results = Err(Problem::new(
            Cause::Changed,
            "other devices kept committing first; the next run will take it",
        ));
        for attempt in (0..ATTEMPTS).take_while(|_| !batch.steps.is_empty()).collect::<Vec<_>>() {
            match self.retrying(async |vault| vault.try_commit(&mut batch, atomic).await).await {
                Ok(Some(outcomes)) => results = Ok(outcomes),
                Ok(None) => {
                    turn::sleep(Duration::from_millis(self.site.pick(1 + 10 * attempt.min(50)) as u64)).await;
                    self.catch_up(0).await?;
                    continue;
                }
                // The steps that need no room can still be taken, and may be what frees some.
                Err(problem) if problem.cause == Cause::Full && batch.full.is_none() => {
                    batch.full = Some(problem);
                    continue;
                }
                Err(problem) if matches!(problem.cause, Cause::Full | Cause::Changed) => {
                    results = Err(problem)
                }
                Err(problem) => return Err(problem),
            }
            break;
        }
        let results = results.unwrap_or_else(|problem| vec![Err(problem); batch.steps.len()]);
        let (mut seen, steps) =
            (Draft::new(self.seen.clone()), batch.steps.into_iter().map(|staged| staged.step));
        let outcomes: Vec<_> = steps.zip(results).collect();
        outcomes.iter().filter(|(_, result)| result.is_ok()).for_each(|(step, _)| step.record(&mut seen));
        self.seen = seen.tree();
        Ok(outcomes)
    }

    /// `None` if another device was first.
    async fn try_commit(
        &mut self,
        batch: &mut Batch,
        atomic: &Rules,
    ) -> Result<Option<Vec<Result<(), Problem>>>, Problem> {
        let mut commit = self.log.next()?;
        let now = tree(&mut self.chunks, &commit.root, &[&self.seen]).await?;
        let is_foreign = self.algorithm().is_some_and(|own| own != batch.algorithm);
        if is_foreign || (now.digest() != self.seen.digest() && batch.collides(&self.seen, &now, atomic)) {
            // The next round will find its content there.
            self.chunks.flush().await?;
            return Err(Problem::changed());
        }
        for Staged { step, file } in &mut batch.steps {
            if let (None, Step::Write { entry, origin: Origin::Own(source), .. }) = (&file, &step)
                && entry.file().is_some()
            {
                *file = Some(match self.file(source).await {
                    Err(problem) if !matches!(problem.cause, Cause::Failed | Cause::Changed) => {
                        return Err(problem);
                    }
                    found => found,
                });
            }
        }
        let lacking = batch.full.clone().unwrap_or_else(Problem::changed);
        let is_restore = batch.run.starts_with(replica::Run::RESTORE);
        let Applied { root, changes, taken, results } =
            apply(&mut self.chunks, (&commit.root, now), (&batch.steps, &batch.extras), is_restore, &lacking)
                .await?;
        if root == commit.root && changes.is_empty() {
            return Ok(Some(results));
        }
        commit = Commit {
            readers: level_for(batch.algorithm),
            writers: level_for(batch.algorithm),
            time: self.unused_time(commit.time, &batch.run),
            device: batch.device.clone(),
            run: batch.run.clone(),
            changes: self.chunks.put_outline(&Change::encode_all(&changes)).await?,
            taken_files: taken.files,
            taken_bytes: taken.bytes,
            root,
            ..commit
        };
        Ok(self.publish(commit).await?.then_some(results))
    }

    /// The history tells the commits of one run apart by their times, and a clock can stand still. A run that
    /// died shares its id with the next.
    fn unused_time(&self, now: Time, run: &str) -> Time {
        let own = self.log.links.iter().map(|link| &link.commit).filter(|commit| commit.run == run);
        let nanos = own.map(|commit| commit.time.as_nanos() + 1).fold(now.as_nanos(), i128::max);
        Time {
            seconds: nanos.div_euclid(1_000_000_000) as i64,
            nanos: nanos.rem_euclid(1_000_000_000) as u32,
        }
    }
}

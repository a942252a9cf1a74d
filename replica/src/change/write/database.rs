//! Changing an SQLite database and its logs together or not at all. One version's log, replayed
//! into another version's database, loses rows or leaves it malformed.

use super::{Prepared, Writer};
use crate::change::commit::check::verify;
use crate::disk::{Handle, Open};
use state::{Draft, Problem, RelPath, Step, unit};
use std::collections::{BTreeMap, BTreeSet};

fn database(path: &RelPath) -> RelPath {
    unit::database_of(path).unwrap_or(path.clone())
}

/// Whether both paths would be parts of one database.
pub(super) fn are_related(earlier: &RelPath, path: &RelPath) -> bool {
    database(earlier) == database(path) && earlier != path
}

/// Whether `name` starts as a write-ahead log or a rollback journal that SQLite has not finished with.
fn would_be_replayed(folder: &Handle, name: &[u8]) -> bool {
    let mut start = [0; 4];
    folder.open(name, Open::Read).and_then(|file| file.read_at(&mut start, 0)).is_ok()
        && matches!(u32::from_be_bytes(start), 0x377f_0682 | 0x377f_0683 | 0xd9d5_05f9)
}

impl Writer {
    /// A log does not follow a database that has just failed to get into place.
    pub(super) fn check_earlier_part(&self, step: &Step) -> Result<(), Problem> {
        let related = self.just_failed.as_ref().filter(|(earlier, _)| are_related(earlier, step.path()));
        related.map_or(Ok(()), |(_, problem)| Err(problem.clone()))
    }

    /// For a batch that broke off. If its last step may be on a database, the other parts may not have come.
    pub(crate) fn cut_short(&mut self) {
        let Some((step, prepared @ Ok(_))) = self.batch.last_mut() else { return };
        let is_database = matches!(step, Step::Write { entry, .. } if unit::may_be_database(entry));
        if matches!(prepared, Ok(Prepared::Staged(..) | Prepared::Removal))
            && (is_database || unit::database_of(step.path()).is_some())
        {
            *prepared = Err(Problem::stopped());
        }
    }

    /// Fails every step on a database if one has failed, or if any of its parts is not as the scan saw it.
    pub(super) async fn hold_back_broken_databases(&mut self, tree: &Draft) {
        for (path, items) in self.databases_in_batch(tree) {
            let failed = items.iter().find_map(|&item| self.batch[item].1.as_ref().err().cloned());
            let result = match failed {
                Some(problem) => Err(problem),
                None => self.check_parts(tree, &path).await,
            };
            let Err(problem) = result else { continue };
            for item in items {
                if matches!(self.batch[item].1, Ok(Prepared::Staged(..) | Prepared::Removal)) {
                    self.batch[item].1 = Err(problem.clone());
                }
            }
        }
    }

    /// The items of the batch for each database that it replaces, puts beside a log, or whose logs it changes.
    fn databases_in_batch(&self, tree: &Draft) -> BTreeMap<RelPath, Vec<usize>> {
        let is_known = |path: &RelPath| tree.get(path).is_some_and(unit::may_be_database);
        let has_log =
            |path: &RelPath| unit::database_parts(path)[1..].iter().any(|log| tree.get(log).is_some());
        let meets_a_database = |step: &Step| match step {
            Step::Write { path, replace: true, .. } => is_known(path),
            Step::Write { path, entry, .. } => {
                unit::may_be_database(entry) && entry.totals().bytes > 0 && has_log(path)
            }
            _ => false,
        };
        let mut found = BTreeMap::<RelPath, Vec<usize>>::new();
        for (item, (step, _)) in self.batch.iter().enumerate() {
            match unit::database_of(step.path()) {
                Some(database) => found.entry(database).or_default().push(item),
                None if meets_a_database(step) => {
                    found.entry(step.path().clone()).or_default();
                }
                None => {}
            }
        }
        let mut arriving = BTreeSet::new();
        for (item, (step, _)) in self.batch.iter().enumerate() {
            if let Step::Write { path, entry, .. } = step
                && let Some(items) = found.get_mut(path).filter(|_| unit::may_be_database(entry))
            {
                items.push(item);
                arriving.insert(path);
            }
        }
        found.retain(|path, _| is_known(path) || arriving.contains(path));
        found
    }

    async fn check_parts(&mut self, tree: &Draft, database: &RelPath) -> Result<(), Problem> {
        // In a folder that is still staged there is nothing to mix with.
        if !tree.get(&database.parent()).is_some_and(|folder| folder.is_folder()) {
            return Ok(());
        }
        let root = self.committer.folders.root.clone();
        let place = self.committer.folders.open(&database.parent())?;
        for path in unit::database_parts(database) {
            match tree.get(&path) {
                Some(seen) if seen.file().is_some() => {
                    let stat = verify(&self.committer.folders.root, &place, path.name(), seen)
                        .await?
                        .ok_or_else(Problem::changed)?;
                    self.committer.open_files.refuse_if_open(&root, path.name(), &stat)?;
                }
                Some(seen) if seen.skip().is_some() && would_be_replayed(&place.handle, path.name()) => {
                    return Err(Problem::failed(format_args!(
                        "{path} is not synchronized, and would corrupt another version of this database; \
                         open and close the database there, or move the log away"
                    )));
                }
                None if place.handle.stat_at(path.name()).is_ok() => return Err(Problem::changed()),
                _ => {}
            }
        }
        Ok(())
    }
}

//! Taking steps on a stored tree, and noting for the history what they take.

use super::extras::{Extras, dated_by};
use crate::content::chunks::Chunks;
use crate::format::node::{Body, Change, Item, NodeRef, StoredFile};
use crate::tree::editor::Slot;
use replica::{Deed, Record};
use state::{Cause, Draft, Entry, Kind, Problem, RelPath, Step, Totals, unit};
use std::collections::{BTreeMap, BTreeSet};

pub(super) struct Staged {
    pub step: Step,
    /// The content of the file that it writes, once that is known.
    pub file: Option<Result<StoredFile, Problem>>,
}

impl Staged {
    /// Why the vault does not have its content, if it does not.
    fn trouble(&self, chunks: &Chunks<'_>, lacking: &Problem) -> Option<Problem> {
        match self.file.as_ref()? {
            Ok(file) => (!file.content.iter().all(|id| chunks.has(id))).then(|| lacking.clone()),
            Err(problem) => Some(problem.clone()),
        }
    }

    /// Whether the next step may be on another part of the same database.
    pub(super) fn may_lead_on(&self) -> bool {
        unit::database_of(self.step.path()).is_some()
            || matches!(&self.step, Step::Write { entry, .. } if unit::may_be_database(entry))
    }
}

/// The database that a step's path belongs to, or else that path.
fn database(step: &Step) -> RelPath {
    unit::database_of(step.path()).unwrap_or_else(|| step.path().clone())
}

pub(super) struct Applied {
    pub root: NodeRef,
    pub changes: Vec<Change>,
    pub taken: Totals,
    pub results: Vec<Result<(), Problem>>,
}

/// Takes `steps` on the tree at `root`, which is `now`. A step whose content the vault does not
/// have fails with `lacking`.
pub(super) async fn apply(
    chunks: &mut Chunks<'_>,
    (root, now): (&NodeRef, Entry),
    (steps, extras): (&[Staged], &Extras),
    is_restore: bool,
    lacking: &Problem,
) -> Result<Applied, Problem> {
    let (top, tree) = (Slot::root(root), Draft::new(now));
    let mut work = Work {
        chunks,
        top,
        tree,
        is_restore,
        changes: Vec::new(),
        taken: Totals::default(),
        made: BTreeSet::new(),
        extras,
        dated: BTreeSet::new(),
    };
    // A database and its logs arrive together or not at all.
    let failure = |staged: &Staged| Some((database(&staged.step), staged.trouble(work.chunks, lacking)?));
    let mut broken: BTreeMap<_, _> = steps.iter().filter_map(failure).collect();
    if let Some(last) = steps.last().filter(|last| turn::stopping() && last.may_lead_on()) {
        broken.insert(database(&last.step), Problem::stopped());
    }
    let mut results = Vec::with_capacity(steps.len());
    for staged in steps {
        turn::spend(5).await;
        let trouble = (!broken.is_empty()).then(|| broken.get(&database(&staged.step))).flatten();
        results.push(match trouble.cloned().map_or_else(|| work.prepare(staged), Err) {
            Ok(_) if !work.has_properties_as_seen(&staged.step).await? => Err(Problem::changed()),
            Ok(new) => Ok(work.take(&staged.step, new).await?),
            Err(problem) => Err(problem),
        });
    }
    let root = work.top.close(work.chunks, &work.tree.tree()).await?.node().cloned().unwrap_or_default();
    Ok(Applied { root, changes: work.changes, taken: work.taken, results })
}

struct Work<'c, 'a> {
    chunks: &'c mut Chunks<'a>,
    /// The same tree twice: as it is stored, and as entries.
    top: Slot,
    tree: Draft,
    is_restore: bool,
    changes: Vec<Change>,
    taken: Totals,
    /// The folders that the steps have made, and that no change tells of yet.
    made: BTreeSet<RelPath>,
    extras: &'c Extras,
    /// The folders and links that have been given their times.
    dated: BTreeSet<RelPath>,
}

/// `item` with no hold on any chunk, for a change that keeps no version.
fn outline(item: &Item) -> Item {
    let body = match &item.body {
        Body::File(file) => Body::File(StoredFile { content: Vec::new(), ..*file }),
        Body::Folder(_) => Body::Folder(NodeRef::default()),
        link => link.clone(),
    };
    Item { body, ..item.clone() }
}

impl Work<'_, '_> {
    /// Checks that a step can be taken, before anything is touched. Gives the item that it writes.
    fn prepare(&self, Staged { step, file }: &Staged) -> Result<Option<Item>, Problem> {
        let (path, old) = (step.path().clone().within_limits()?, self.tree.get(step.path()));
        let is_free = |replace: bool| old.is_none_or(|old| replace && !old.is_folder());
        let is_like = |old: &Entry, entry: &Entry| {
            std::mem::discriminant(&old.kind) == std::mem::discriminant(&entry.kind)
        };
        let fits = match step {
            Step::Write { entry, replace, .. } => {
                is_free(*replace) || old.is_some_and(|old| old.is_folder() && entry.is_folder())
            }
            Step::Move { from, entry, replace, .. } => {
                is_free(*replace)
                    && !path.is_within(from)
                    && self.tree.get(from).is_some_and(|moved| is_like(moved, entry))
            }
            Step::Adjust { entry, .. } => old.is_some_and(|old| is_like(old, entry)),
            Step::Remove { .. } => true,
        };
        if path.is_root() || replica::is_reserved(path.name()) {
            return Err(Problem::failed("the name is reserved"));
        }

        if !fits || !self.tree.get(&path.parent()).is_some_and(|parent| parent.is_folder()) {
            return Err(Problem::changed());
        }
        let Step::Write { entry, .. } = step else { return Ok(None) };
        let body = match (&entry.kind, file) {
            (Kind::File(file), Some(Ok(stored)))
                if file.size == stored.size && file.learn(stored.fingerprint) =>
            {
                Body::File(StoredFile { time: file.time, coarse: file.coarse, ..stored.clone() })
            }
            (Kind::Link(target), _) => Body::Link(target.clone()),
            (Kind::Folder(_), _) => Body::Folder(NodeRef::default()),
            _ => return Err(Problem::new(Cause::Changed, "its content is not what the run saw")),
        };
        Ok(Some(Item::new(entry.mode(), body)))
    }

    /// Takes a step that was prepared. An error leaves the work unusable.
    async fn take(&mut self, step: &Step, new: Option<Item>) -> Result<(), Problem> {
        match (step, new) {
            (Step::Write { path, entry, .. }, _)
                if entry.is_folder() && self.tree.get(path).is_some_and(|old| old.is_folder()) =>
            {
                return Ok(());
            }
            (Step::Write { path, entry, .. }, Some(mut item)) => {
                if let Some(restored) = self.extras.restored.get(path) {
                    item.inherit(restored);
                    restored.time().into_iter().for_each(|time| item.set_time(time));
                } else if let Some(old) = self.item(path).await? {
                    item.inherit(old);
                    item.drop_privileges(old);
                }
                self.extras.grant(path, &mut item);
                let is_new = !self.keep(path, Deed::Replaced, Some(entry)).await?;
                if is_new && self.is_restore {
                    self.note(Deed::Made, path, &item, entry);
                } else if entry.is_folder() {
                    self.made.insert(path.clone());
                }
                self.put(path, item).await?;
            }
            (Step::Move { from, path, entry, .. }, _) => {
                let (mut item, old) = self.lift(from).await?.ok_or_else(Problem::changed)?;
                self.keep(path, Deed::MovedOver, Some(&old)).await?;
                // An undo removes the folders that were made only for this.
                for folder in path.lineage().filter(|above| self.made.remove(above)).collect::<Vec<_>>() {
                    self.note(
                        Deed::Made,
                        &folder,
                        &Item::new(None, Body::Folder(NodeRef::default())),
                        &state::Node::empty(),
                    );
                }
                self.grant([from, path], &mut item);
                self.note(Deed::Moved(path.clone()), from, &item, &old);
                item.adjust(entry);
                self.put(path, item).await?;
            }
            (Step::Adjust { path, entry }, _) => {
                let (mut item, old) = self.lift(path).await?.ok_or_else(Problem::changed)?;
                if !self.extras.wishes.contains_key(path) || !old.with_children(Vec::new()).same(entry) {
                    self.note(Deed::Adjusted, path, &item, &old);
                }
                self.grant([path; 2], &mut item);
                item.adjust(entry);
                self.put(path, item).await?;
            }
            (step, _) => _ = self.keep(step.path(), Deed::Deleted, None).await?,
        }
        step.record(&mut self.tree);
        for path in dated_by(step) {
            if let Some(&Some(time)) = self.extras.times.get(&path)
                && self.dated.insert(path.clone())
                && let Some(item) = self.item(&path).await?
            {
                item.set_time(time);
            }
        }
        Ok(())
    }

    /// Gives `item`, which was at `from`, what is wished for `path`.
    fn grant(&mut self, [from, path]: [&RelPath; 2], item: &mut Item) {
        let before = outline(item);
        if self.extras.grant(path, item) {
            self.changes.push(Change { deed: Deed::Adjusted, path: from.clone(), item: before, left: None });
        }
    }

    async fn item(&mut self, path: &RelPath) -> Result<Option<&mut Item>, Problem> {
        if self.tree.get(path).is_none() {
            return Ok(None);
        }
        Ok(self.top.enter(self.chunks, &path.parent()).await?.get_mut(path.name()).map(|slot| &mut slot.item))
    }

    /// Another device may have changed them, which no digest shows.
    async fn has_properties_as_seen(&mut self, step: &Step) -> Result<bool, Problem> {
        let (extras, path) = (self.extras, step.path());
        let old = match step {
            // The wish is for what takes the name afterwards.
            Step::Remove { .. } => return Ok(true),
            Step::Move { from, .. } => from,
            _ => path,
        };
        Ok(!extras.wishes.contains_key(path)
            || self.item(old).await?.is_none_or(|old| extras.allows(path, old)))
    }

    /// Takes what is at `path` out of the stored tree.
    async fn lift(&mut self, path: &RelPath) -> Result<Option<(Item, Entry)>, Problem> {
        let Some(entry) = self.tree.subtree(path) else { return Ok(None) };
        let slot = self
            .top
            .enter(self.chunks, &path.parent())
            .await?
            .remove(path.name())
            .ok_or_else(Problem::changed)?;
        Ok(Some((slot.close(self.chunks, &entry).await?, entry)))
    }

    async fn put(&mut self, path: &RelPath, item: Item) -> Result<(), Problem> {
        self.top.enter(self.chunks, &path.parent()).await?.insert(path.name().into(), item.into());
        Ok(())
    }

    /// Moves what is at `path` to the history. False if there is nothing.
    async fn keep(&mut self, path: &RelPath, deed: Deed, successor: Option<&Entry>) -> Result<bool, Problem> {
        let Some((item, old)) = self.lift(path).await? else { return Ok(false) };
        self.taken += old.totals();
        self.changes.push(Change { deed, path: path.clone(), item, left: successor.and_then(Record::token) });
        Ok(true)
    }

    fn note(&mut self, deed: Deed, path: &RelPath, item: &Item, left: &Entry) {
        self.changes.push(Change {
            deed,
            path: path.clone(),
            item: outline(item),
            left: Record::token(left),
        });
    }
}

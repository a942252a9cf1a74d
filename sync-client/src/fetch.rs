//! Writing entries outside any plan, for `--get` and `--restore`.

use crate::apply::Failure;
use crate::pair::Pair;
use crate::remote::Steps;
use crate::ui::{Op, Summary};
use replica::{Basis, Kept, Piece, Scope, View};
use state::{Draft, Entry, File, Folder, Kind, Node, Origin, Problem, RelPath, Side, Sides, Source, Step};
use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;
use std::time::Duration;

/// An entry that is to be written somewhere, outside any plan.
pub(crate) struct Wanted {
    pub holder: Side,
    pub source: Source,
    pub path: RelPath,
    pub entry: Entry,
}

impl Wanted {
    /// A version in the history of `holder`, for the path that it had.
    pub(crate) fn kept(holder: Side, kept: &Kept) -> Self {
        Self { holder, source: kept.source(), path: kept.path.clone(), entry: kept.entry.clone() }
    }
}

/// What `steps` write, by path.
pub(crate) fn written<'a>(steps: impl Iterator<Item = &'a Step>) -> BTreeMap<RelPath, Entry> {
    let write = |step: &Step| match step {
        Step::Write { path, entry, .. } => Some((path.clone(), entry.clone())),
        _ => None,
    };
    steps.filter_map(write).collect()
}

/// Whether a step has put something at `path`.
pub(crate) fn is_new(before: &Entry, after: &Entry, path: &RelPath) -> bool {
    match (before.at(path), after.at(path)) {
        (Some(old), Some(new)) => !(Rc::ptr_eq(old, new) || (old.is_folder() && new.is_folder())),
        (_, new) => new.is_some(),
    }
}

/// Fills in the fingerprints of `wanted`, as far as they can be had, in few round trips.
pub(crate) async fn read_sources<'a>(
    pair: &mut Pair<'_>,
    wanted: impl Iterator<Item = &'a Wanted>,
) -> Result<(), Problem> {
    let (mut reader, mut remote) = (pair.local.reader(), BTreeMap::<_, BTreeMap<_, _>>::new());
    for Wanted { holder, source, entry, .. } in wanted {
        let Some(file) = entry.file().filter(|file| file.fingerprint.get().is_none()) else { continue };
        if *holder == Side::Remote {
            remote.entry(&source.kept).or_default().insert(&source.path, file);
        } else if let Ok(fingerprint) = reader.fingerprint(source).await {
            file.learn(fingerprint);
        }
    }
    for (kept, files) in remote {
        let paths: Vec<_> = files.keys().copied().cloned().collect();
        let learn = |path: &RelPath, result: Result<_, _>| {
            if let (Some(file), Ok(fingerprint)) = (files.get(path), result) {
                file.learn(fingerprint);
            }
        };
        pair.remote.fingerprints(kept.clone(), &paths, learn).await?;
    }
    Ok(())
}

impl Pair<'_> {
    /// Under `--confirm`, ends the job unless the user agrees to what it would write.
    pub(crate) async fn confirm_fetch(
        &mut self,
        op: Op,
        entries: &BTreeMap<RelPath, Entry>,
    ) -> Result<(), Problem> {
        if self.job.confirm && !entries.is_empty() {
            self.confirm(|ui| ui.fetched(op, entries)).await?;
        }
        Ok(())
    }
}

/// The steps that write `wanted`, which is sorted, into `tree`, with any folders missing above it.
pub(crate) fn steps_for<'a>(
    wanted: impl Iterator<Item = &'a Wanted>,
    tree: &Entry,
    side: Side,
    replace: bool,
    origin: impl Fn(&Wanted) -> Origin,
    failures: &mut Vec<Failure>,
) -> Vec<Step> {
    let (mut steps, mut made) = (Vec::new(), BTreeSet::new());
    for wanted in wanted {
        let (path, old) = (wanted.path.clone(), tree.at(&wanted.path));
        if old.is_some_and(|old| old.is_folder() && wanted.entry.is_folder()) {
            continue;
        }
        if old.is_some_and(|old| old.is_folder() || !replace) {
            failures.push(Failure::at(
                side,
                path,
                Problem::failed("something else has this name now, and is left as it is"),
            ));
            continue;
        }
        let missing: Vec<_> = path
            .parent()
            .lineage()
            .take_while(|folder| tree.at(folder).is_none() && !made.contains(folder))
            .collect();
        for folder in missing.into_iter().rev() {
            let entry = Node::new(folder.name(), Kind::Folder(Folder::default()));
            made.insert(folder.clone());
            steps.push(Step::Write { path: folder, entry, origin: origin(wanted), replace: false });
        }
        made.extend(wanted.entry.is_folder().then(|| path.clone()));
        // A fresh entry for each side, since a replica stamps the one that it is given.
        let sound = wanted.entry.file().map(|file| Kind::File(File { corrupt: false, ..file.clone() }));
        let entry = Node::new(path.name(), sound.unwrap_or_else(|| wanted.entry.kind.clone()));
        steps.push(Step::Write { path, entry, origin: origin(wanted), replace: old.is_some() });
    }
    steps
}

/// Writes `wanted`, which lies at or on the way to `top`, into the folder of `view`, and overwrites nothing.
pub(crate) async fn fetch_into(
    pair: &mut Pair<'_>,
    view: &mut View,
    top: &RelPath,
    wanted: Vec<Wanted>,
    remote: &Entry,
    op: Op,
) -> Result<Summary, Problem> {
    let dry_run = pair.job.scope.dry_run;
    view.open(&Scope { dry_run, only: vec![top.clone()], ..Scope::default() })?;
    view.scan(None).await?;
    let (tree, mut failures, mut reader) = (view.tree(), Vec::new(), view.reader());
    let has_rival = |wanted: &&Wanted| {
        let files = tree.at(&wanted.path).and_then(|old| old.file()).zip(wanted.entry.file());
        files.is_some_and(|(old, new)| old.size == new.size)
    };
    read_sources(pair, wanted.iter().filter(has_rival)).await?;
    for wanted in wanted.iter().filter(has_rival) {
        let _ = reader.fingerprint(&wanted.path.clone().into()).await;
    }
    let mut missing = wanted;
    missing.retain(|wanted| !tree.at(&wanted.path).is_some_and(|old| old.same_content(&wanted.entry)));
    let steps = steps_for(
        missing.iter(),
        &tree,
        Side::Local,
        false,
        |wanted| Origin::Peer(wanted.source.clone()),
        &mut failures,
    );
    let mut lines = written(steps.iter());
    if !dry_run {
        pair.confirm_fetch(op, &lines).await?;
        let held_here: BTreeSet<_> =
            missing.iter().filter(|wanted| wanted.holder == Side::Local).map(|wanted| &wanted.path).collect();
        let (near, far): (Vec<_>, Vec<_>) =
            steps.into_iter().partition(|step| step.transfer().is_some() && held_here.contains(step.path()));
        std::mem::swap(&mut pair.local, view);
        let (mut steps, mut remote) =
            (Sides([far, Vec::new()].map(|steps| Steps::new(steps.into_iter()))), Draft::new(remote.clone()));
        let fetched = pair.exchange(&mut steps, &mut remote, &mut failures, "get", Duration::MAX / 2).await;
        std::mem::swap(&mut pair.local, view);
        fetched?;
        copy_into(pair, view, near, &mut failures).await?;
        view.save(None).await?;
        let after = view.tree();
        lines.retain(|path, _| is_new(&tree, &after, path));
    }
    view.finish().await;
    pair.end().await?;
    Ok(pair.ui.end_fetch(op, &lines, &failures, dry_run))
}

/// Takes steps in `view` whose content lies in the pair's local replica.
async fn copy_into(
    pair: &mut Pair<'_>,
    view: &mut View,
    steps: Vec<Step>,
    failures: &mut Vec<Failure>,
) -> Result<(), Problem> {
    let (mut reader, slot) = (pair.local.reader(), RefCell::new(None));
    view.begin_changes("get")?;
    for step in steps {
        let source = step.transfer().map(|(_, source)| source.clone()).unwrap_or_default();
        let emit = async |piece: Piece<'_>| {
            turn::until(|| slot.borrow().is_none()).await;
            slot.replace(Some(piece.into_owned()));
            Ok(())
        };
        turn::both(
            reader.send(&source, &Basis::default(), emit),
            view.apply(step, async || Ok(turn::wait(|| slot.take()).await)),
        )
        .await?;
    }
    view.commit().await;
    failures.extend(
        view.outcomes()
            .into_iter()
            .filter_map(|(step, result)| Some(Failure::of(Side::Local, &step, result.err()?))),
    );
    Ok(())
}

//! Writing entries outside any plan, for `--get` and `--restore`.

use crate::event::Ending;
use crate::event::line::{Line, Op};
use crate::event::progress::Phase;
use crate::event::summary::Summary;
use crate::event::ui::Ui;
use crate::peer::exchange::{Failure, Outcome, Steps, Stretch};
use crate::run::ends::Ends;
use crate::run::{Pair, properties, report, times};
use replica::{Basis, Piece, Replica, Scope, View};
use state::{Entry, File, Folder, Kind, Node, Origin, Problem, RelPath, Side, Sides, Source, Step, Totals};
use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;

/// An entry that is to be written somewhere, outside any plan.
#[derive(Clone)]
pub(crate) struct Wanted {
    pub holder: Side,
    pub source: Source,
    pub path: RelPath,
    pub entry: Entry,
}

/// Whether `step` has been taken, in a tree that went from `before` to `after`.
pub(crate) fn is_done(step: &Step, before: &Entry, after: &Entry) -> bool {
    match (step, before.at(step.path()), after.at(step.path())) {
        (Step::Remove { .. }, _, now) => now.is_none(),
        (Step::Write { .. }, Some(old), Some(new)) if old.is_folder() && new.is_folder() => false,
        (_, Some(old), Some(new)) => !Rc::ptr_eq(old, new),
        (_, _, now) => now.is_some(),
    }
}

/// The line for a step on `side`. `op` is that of a write.
fn line_of(op: Op, side: Side, step: &Step) -> Line {
    match step {
        Step::Write { path, entry, replace, .. } => {
            let message = if *replace { "overwrites the current file" } else { "" };
            Line { message: message.into(), ..Line::of(op, path, entry, entry.totals()) }
        }
        Step::Move { from, path, entry, .. } => Line {
            from: Some(from.clone()),
            ..Line::of(Op::Move(side), path, entry, Totals { files: 1, ..entry.totals() })
        },
        Step::Adjust { path, entry } => Line {
            message: "gets its old mode, time or attributes back".into(),
            ..Line::of(Op::Adjust(side), path, entry, Totals::default())
        },
        Step::Remove { path } => {
            let why = match state::unit::database_of(path) {
                Some(_) => "belongs to the replaced database, and goes to the history with it",
                None => "it was created by the run that is undone",
            };
            Line {
                totals: Totals { files: 1, ..Totals::default() },
                ..Line::about(Op::Delete(side), path, why)
            }
        }
    }
}

/// The lines for the steps on one path. What both sides do alike gets one.
fn lines_of(op: Op, steps: &[(Side, &Step)]) -> impl Iterator<Item = Line> + use<> {
    let mut by_op = BTreeMap::<Op, Line>::new();
    for line in steps.iter().map(|(side, step)| line_of(op, *side, step)) {
        if by_op.get(&line.op).is_none_or(|other| other.message.is_empty()) {
            by_op.insert(line.op, line);
        }
    }
    by_op.into_values()
}

/// Lists `steps`. The lines are made one by one, since there may be millions.
fn show(ui: &Ui, op: Op, steps: &Sides<Vec<Step>>) {
    let of_side = |side| steps[side].iter().map(move |step| (side, step));
    let mut all: Vec<_> = of_side(Side::Local).chain(of_side(Side::Remote)).collect();
    all.sort_by_key(|(_, step)| step.path());
    let by_path = all.chunk_by(|(_, one), (_, other)| one.path() == other.path());
    let mut lines = by_path.flat_map(|steps| lines_of(op, steps)).peekable();
    while let Some(mut line) = lines.next() {
        while let Some(part) = lines.next_if(|part| {
            !ui.lists_every_path
                && [line.op, part.op] == [op; 2]
                && part.path.is_within(&line.path)
                && part.message.is_empty()
        }) {
            line.totals += part.totals;
        }
        ui.line(line);
    }
    ui.end_of_changes();
}

/// Under `--confirm`, ends the job unless the user agrees to `steps`.
pub(crate) async fn confirm(ends: &mut Ends<'_>, op: Op, steps: &Sides<Vec<Step>>) -> Result<(), Problem> {
    if ends.job.confirm && !steps.0.iter().all(Vec::is_empty) {
        ends.confirm("nothing was changed", |ui| show(ui, op, steps)).await?;
    }
    Ok(())
}

/// Runs `--before`, if there are any `steps`.
pub(crate) async fn run_before(ui: &Ui, steps: &Sides<Vec<Step>>) -> Result<(), Problem> {
    let Some(hooks) = ui.hooks().filter(|_| !steps.0.iter().all(Vec::is_empty)) else { return Ok(()) };
    let add_paths = || steps.0.iter().flatten().for_each(|step| hooks.add(step.path()));
    add_paths();
    ui.progress.set_phase(Phase::Idle);
    turn::unless(turn::until(turn::stopping), hooks.before()).await.ok_or_else(Problem::stopped)??;
    add_paths();
    Ok(())
}

/// Reports the steps that were taken, or that a real run would take, and those that failed.
pub(crate) fn conclude(
    Ends { ui, job, .. }: &Ends<'_>,
    op: Op,
    steps: &Sides<Vec<Step>>,
    failures: &[Failure],
) -> Summary {
    show(ui, op, steps);
    report::failures(ui, failures);
    if turn::stopping() {
        ui.line(Line::about(Op::Error, &RelPath::default(), "stopped before the end"));
    }
    ui.end(Ending::Fetch, job.scope.dry_run)
}

/// Fills in the fingerprints of `wanted`, as far as they can be had, in few round trips.
pub(crate) async fn read_sources<'a>(
    ends: &mut Ends<'_>,
    wanted: impl Iterator<Item = &'a Wanted>,
) -> Result<(), Problem> {
    let (mut reader, mut remote) = (ends.local.reader(), BTreeMap::<_, BTreeMap<_, _>>::new());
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
        let mut learn = |path: &RelPath, result: Result<_, _>| {
            if let (Some(file), Ok(fingerprint)) = (files.get(path), result) {
                file.learn(fingerprint);
            }
        };
        ends.remote.fingerprints(kept.as_deref(), &paths, &mut learn).await?;
    }
    Ok(())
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

/// Writes `wanted`, which lies at or on the way to `top`, into `folder`, and overwrites nothing.
pub(crate) async fn fetch_into(
    Pair { ends, base, .. }: &mut Pair<'_>,
    folder: &Rc<Replica>,
    top: &RelPath,
    wanted: Vec<Wanted>,
    remote: &Entry,
    op: Op,
) -> Result<Summary, Problem> {
    let dry_run = ends.job.scope.dry_run;
    let (view, mut terms) = (&mut View::new(folder), ends.terms(Some(0o777)));
    terms.visiting = true;
    view.set_terms(terms);
    view.set_algorithm(ends.local.algorithm())?;
    view.open(&Scope { dry_run, only: vec![top.clone()], ..Scope::default() })?;
    view.scan(None).await?;
    let (tree, mut failures, mut reader) = (view.tree(), Vec::new(), view.reader());
    let has_rival = |wanted: &&Wanted| {
        let files = tree.at(&wanted.path).and_then(|old| old.file()).zip(wanted.entry.file());
        files.is_some_and(|(old, new)| old.size == new.size)
    };
    read_sources(ends, wanted.iter().filter(has_rival)).await?;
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
    let mut outcome = Outcome::new(remote, failures);
    let mut shown = Sides([steps.clone(), Vec::new()]);
    if !dry_run {
        confirm(ends, op, &shown).await?;
        // A restore comes here only for a place outside the roots.
        if op != Op::Restore {
            run_before(ends.ui, &shown).await?;
        }
        let properties = properties::copies(
            ends,
            base,
            missing.iter().map(|wanted| (wanted.holder, &wanted.source, &wanted.path)),
        )
        .await?;
        outcome.wishes = properties.wishes();
        view.carry(&ends.carried);
        let held_here: BTreeSet<_> =
            missing.iter().filter(|wanted| wanted.holder == Side::Local).map(|wanted| &wanted.path).collect();
        let (near, far): (Vec<_>, Vec<_>) =
            steps.into_iter().partition(|step| step.transfer().is_some() && held_here.contains(step.path()));
        // For this exchange the folder stands in for the pair's local side.
        std::mem::swap(&mut ends.local, view);
        let mut steps = Sides([Steps::new(far.into_iter()), Steps::none()]);
        let fetched = ends.exchange(&mut steps, &mut outcome, Stretch::unbroken("get")).await;
        std::mem::swap(&mut ends.local, view);
        fetched?;
        copy_into(ends, view, near, &mut outcome).await?;
        for holder in Side::BOTH {
            let is_made = |wanted: &&Wanted| {
                wanted.holder == holder && wanted.entry.file().is_none() && tree.at(&wanted.path).is_none()
            };
            let (paths, sources): (Vec<_>, Vec<_>) = missing
                .iter()
                .filter(is_made)
                .map(|wanted| (wanted.path.clone(), wanted.source.clone()))
                .unzip();
            view.set_times(&times::read(ends, holder, paths, &sources).await?).await;
        }
        properties::report::refusals(ends.ui, &properties, &outcome.wishes);
        view.save(None).await?;
        let after = view.tree();
        shown[Side::Local].retain(|step| is_done(step, &tree, &after));
    }
    view.finish().await;
    ends.close().await?;
    Ok(conclude(ends, op, &shown, &outcome.failures))
}

/// Takes steps in `view` whose content lies in the pair's local replica.
async fn copy_into(
    ends: &mut Ends<'_>,
    view: &mut View,
    steps: Vec<Step>,
    Outcome { failures, wishes, .. }: &mut Outcome,
) -> Result<(), Problem> {
    let (mut reader, slot) = (ends.local.reader(), RefCell::new(None));
    view.begin_changes("get")?;
    for step in steps {
        let source = step.transfer().map(|(_, source)| source.clone()).unwrap_or_default();
        let emit = async |piece: Piece<'_>| {
            turn::until(|| slot.borrow().is_none()).await;
            slot.replace(Some(piece.into_owned()));
            Ok(())
        };
        view.wish(wishes.of(Side::Local, &step));
        turn::both(
            reader.send(&source, &Basis::default(), emit),
            view.apply(step, async || Ok(turn::wait(|| slot.take()).await)),
        )
        .await?;
    }
    view.commit().await;
    view.granted().into_iter().for_each(|granted| wishes.hear(Side::Local, granted));
    for (step, result) in view.outcomes() {
        wishes.conclude(Side::Local, &step, result.is_ok());
        failures.extend(result.err().map(|problem| Failure::of(Side::Local, &step, problem)));
    }
    Ok(())
}

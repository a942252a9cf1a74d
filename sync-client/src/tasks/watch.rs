//! `--watch`: one run after another, for as long as the process lives.

use super::loan::Watches;
use super::session::with_pair;
use super::{record, root_name, status};
use crate::context::Context;
use crate::control::board::Board;
use crate::control::place::{Card, Post};
use crate::control::serve::serve;
use crate::event::summary::Summary;
use crate::event::ui::Ui;
use crate::job::Job;
use crate::peer::Scan;
use crate::run::deletions::RecentDeletions;
use crate::run::ends::Ends;
use crate::run::{Halt, Pair};
use settings::COULD_NOT_RUN;
use state::{Cause, Problem};
use std::time::Duration;

/// How often a side is scanned when it cannot report its changes.
const POLL: Duration = Duration::from_secs(2);
/// How often everything is scanned, for what inotify cannot see: a new mount, a write through mmap.
const WHOLE_SCAN: Duration = Duration::from_secs(3600);
/// When a run that left failures is tried again.
const RETRY: Duration = Duration::from_secs(60);
/// The waits before connecting again.
const BACK_OFF: (Duration, Duration) = (Duration::from_millis(250), Duration::from_secs(30));
/// Polling and retrying take at most about a tenth of the time.
const DUTY: u32 = 10;

/// Ends when the process is told to stop, and gives the exit status. No trouble of this pair
/// touches another. Only if it is `alone` does a watch give up, on bad input before its first run.
pub(crate) async fn watch(context: &Context, mut job: Job, ui: &Ui, alone: bool) -> u8 {
    let roots = status::roots(&job);
    let (profile, process) = (job.profile.clone(), std::process::id().into());
    let card = Card { name: root_name::of_pair(&roots), roots, profile, process };
    let stop = || turn::until(turn::stopping);
    super::prepare(context, &job, ui);
    while let Some(opened) = turn::unless(stop(), Post::open(&context.reactor, &context.home, &card)).await {
        // A second watch has no socket, so that whoever asks for the pair finds the first.
        let first = match async { keep(context, &mut job, ui, opened?, alone).await }.await {
            Ok(status) => return status,
            Err(first) => first,
        };
        ui.stand_by(&first.is_taken());
        if turn::unless(stop(), first.end(&context.home)).await.is_none() {
            break;
        }
    }
    0
}

/// Watches the pair and answers callers. The error is another watch, which has the pair under other names.
async fn keep(
    context: &Context,
    job: &mut Job,
    ui: &Ui,
    post: Result<Post, Problem>,
    alone: bool,
) -> Result<u8, Card> {
    let board = Board::new(ui);
    let answer = async {
        match &post {
            Ok(post) => match serve(post, &board).await {},
            Err(problem) => {
                ui.alert(&format!("warning: other commands cannot see or steer this watch: {problem}"))
            }
        }
        std::future::pending().await
    };
    turn::race(stay_connected(context, job, ui, &board, alone), answer).await
}

/// What outlasts a connection.
#[derive(Default)]
struct Memory {
    has_recorded: bool,
    /// Without these, a pause would lift the refusal of a deletion that came in instalments.
    deletions: RecentDeletions,
    /// Whether the last connection got as far as a run.
    has_run: bool,
    /// The watch that turns out to have the pair, under other names.
    first: Option<Card>,
}

async fn stay_connected(
    context: &Context,
    job: &mut Job,
    ui: &Ui,
    board: &Board<'_>,
    alone: bool,
) -> Result<u8, Card> {
    let (mut memory, mut wait) = (Memory::default(), BACK_OFF.0);
    loop {
        turn::until(|| turn::stopping() || !board.is_barred()).await;
        if turn::stopping() {
            return Ok(0);
        }
        let began = turn::now();
        job.scope.merge &= !memory.has_recorded;
        job.scope.verify &= !memory.has_recorded;
        board.take_pair();
        let result =
            turn::stopping_if(|| board.must_yield(), connect(context, job, ui, board, &mut memory)).await;
        let has_yielded = board.leave_pair();
        ui.after(COULD_NOT_RUN).await;
        if let Some(first) = memory.first {
            return Err(first);
        }
        let Some(halt) = result.err().filter(|_| !turn::stopping() && !has_yielded) else { continue };
        let problem = &halt.problem;
        record::record(context, job, ui, None, Err(&halt));
        if !memory.has_recorded
            && (problem.cause == Cause::Stopped || (alone && problem.cause == Cause::Failed))
        {
            return Ok(ui.fail(problem));
        }
        ui.pause(problem);
        board.end(Err(problem));
        if std::mem::take(&mut memory.has_run) {
            wait = BACK_OFF.0;
        }
        // A missing disk is cheap to look for, and the user is waiting.
        let longest = match problem.cause {
            Cause::Lost => BACK_OFF.1,
            _ => POLL.max(DUTY * (turn::now() - began)).min(BACK_OFF.1),
        };
        let is_needed = turn::until(|| turn::stopping() || board.is_look_wanted());
        // Whoever asks for a look is waiting, so the next tries come soon too.
        wait = match turn::unless(is_needed, turn::sleep(wait.min(longest))).await {
            Some(()) => (2 * wait).min(BACK_OFF.1),
            None => BACK_OFF.0,
        };
    }
}

async fn connect(
    context: &Context,
    job: &Job,
    ui: &Ui,
    board: &Board<'_>,
    memory: &mut Memory,
) -> Result<(), Halt> {
    with_pair(context, job, ui, async |pair| {
        if ui.base.borrow().is_none()
            && let Some((other, _)) = Watches::of(context, job).find_alias(context, pair).await?
        {
            memory.first = Some(other.clone());
            return Ok(());
        }
        (pair.has_recorded, pair.deletions) = (memory.has_recorded, memory.deletions.clone());
        let result = follow(context, pair, board, &mut memory.has_run).await;
        (memory.has_recorded, memory.deletions) = (pair.has_recorded, pair.deletions.clone());
        result
    })
    .await
}

/// Runs whenever either side changes, until the connection fails, a better one can be had, or the watch has
/// to stop or yield.
async fn follow(
    context: &Context,
    pair: &mut Pair<'_>,
    board: &Board<'_>,
    has_run: &mut bool,
) -> Result<(), Halt> {
    let (job, ui) = (pair.ends.job, pair.ends.ui);
    let (mut whole, mut next_whole, mut refusals) = (true, Duration::ZERO, 0);
    loop {
        let began = turn::now();
        whole |= board.begin();
        let result = pair.run(if whole { Scan::Everything } else { Scan::Places(Vec::new()) }).await;
        if turn::stopping() {
            return Ok(());
        }
        let is_refused = ui.hooks().is_some_and(|hooks| hooks.has_refused());
        refusals = if is_refused { (refusals + 1).min(6) } else { 0 };
        record::record(context, job, ui, record::key(pair), result.as_ref());
        let mut interval = match &result {
            // Nothing tells us when `--before` changes its mind.
            Err(_) if is_refused => Duration::from_millis(500 << refusals),
            // Any change may lift the refusal of a plan.
            Err(Halt { is_connected: true, .. }) => RETRY,
            Err(_) => return result.map(drop),
            Ok(summary)
                if summary.errors > 0 || pair.chores.as_ref().is_some_and(|chores| chores.is_behind()) =>
            {
                RETRY
            }
            Ok(_) => WHOLE_SCAN,
        };
        let (took, outcome) = (turn::now() - began, result.as_ref().map_err(|halt| &halt.problem));
        if let Err(problem) = outcome {
            ui.pause(problem);
        }
        if let Some(hooks) = ui.hooks() {
            let after = hooks.after(outcome.map_or(COULD_NOT_RUN, Summary::status));
            if turn::unless(turn::until(turn::stopping), after).await.is_none() {
                return Ok(());
            }
        }
        board.end(outcome);
        let Ends { local, remote, .. } = &mut pair.ends;
        if local.is_deaf() || !remote.abilities().notifies {
            interval = POLL;
        }
        *has_run = true;
        ui.remark("watching both sides; Ctrl-C stops");
        let due = turn::now() + job.poll.unwrap_or(interval.max(DUTY * took));
        next_whole = if whole { due } else { next_whole.min(due) };
        let is_over = || turn::stopping() || board.is_barred() || job.route.has_better.get();
        let here = async {
            let is_called = || is_over() || board.is_look_wanted();
            turn::until(|| is_called() || local.has_changes() || turn::reached(next_whole)).await;
            Ok(())
        };
        turn::race(here, remote.change()).await?;
        if is_over() {
            return Ok(());
        }
        whole = turn::now() >= next_whole;
    }
}

//! `--watch`: one run after another, for as long as the process lives.

use super::session::with_pair;
use super::status;
use crate::context::Context;
use crate::event::ui::Ui;
use crate::job::Job;
use crate::peer::Scan;
use crate::run::ends::Ends;
use crate::run::{Halt, Pair};
use state::Cause;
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
    let (mut has_recorded, mut wait) = (false, BACK_OFF.0);
    super::prepare(context, &job, ui);
    while !turn::stopping() {
        let (began, mut has_run) = (turn::now(), false);
        job.scope.merge &= !has_recorded;
        let followed = with_pair(context, &job, ui, async |pair| {
            pair.has_recorded = has_recorded;
            let result = follow(context, pair, &mut has_run).await;
            has_recorded = pair.has_recorded;
            result
        });
        let Some(Halt { problem, .. }) = followed.await.err().filter(|_| !turn::stopping()) else { break };
        status::record(context, &job, ui, None, &Err(problem.clone()));
        let is_declined = problem.cause == Cause::Stopped && !has_recorded;
        if is_declined || (alone && !has_recorded && problem.cause == Cause::Failed) {
            return ui.fail(&problem);
        }
        ui.pause(&problem);
        if has_run {
            wait = BACK_OFF.0;
        }
        // A missing disk is cheap to look for, and the user is waiting.
        let longest = match problem.cause {
            Cause::Lost => BACK_OFF.1,
            _ => POLL.max(DUTY * (turn::now() - began)).min(BACK_OFF.1),
        };
        turn::unless(turn::until(turn::stopping), turn::sleep(wait.min(longest))).await;
        wait = (2 * wait).min(BACK_OFF.1);
    }
    0
}

/// Runs whenever either side changes, until the connection fails or a signal comes.
async fn follow(context: &Context, pair: &mut Pair<'_>, has_run: &mut bool) -> Result<(), Halt> {
    let (job, ui) = (pair.ends.job, pair.ends.ui);
    let (mut whole, mut next_whole) = (true, Duration::ZERO);
    loop {
        let began = turn::now();
        let result = pair.run(if whole { Scan::Everything } else { Scan::Places(Vec::new()) }).await;
        if turn::stopping() {
            return Ok(());
        }
        let outcome = result.as_ref().cloned().map_err(|halt| halt.problem.clone());
        status::record(context, job, ui, status::key(pair), &outcome);
        let mut interval = match result {
            // Any change may lift the refusal of a plan.
            Err(Halt { problem, is_connected: true, .. }) => {
                ui.pause(&problem);
                RETRY
            }
            Err(halt) => return Err(halt),
            Ok(summary)
                if summary.errors > 0 || pair.chores.as_ref().is_some_and(|chores| chores.is_behind()) =>
            {
                RETRY
            }
            Ok(_) => WHOLE_SCAN,
        };
        let Ends { local, remote, .. } = &mut pair.ends;
        if local.is_deaf() || !remote.abilities().notifies {
            interval = POLL;
        }
        *has_run = true;
        ui.remark("watching both sides; Ctrl-C stops");
        let due = turn::now() + job.poll.unwrap_or(interval.max(DUTY * (turn::now() - began)));
        next_whole = if whole { due } else { next_whole.min(due) };
        let here = async {
            turn::until(|| turn::stopping() || local.has_changes() || turn::reached(next_whole)).await;
            Ok(())
        };
        turn::race(here, remote.change()).await?;
        if turn::stopping() {
            return Ok(());
        }
        whole = turn::now() >= next_whole;
    }
}

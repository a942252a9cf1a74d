//! `--watch`: one run after another, for as long as the process lives.

use crate::{Context, Job, Pair, Ui, connect, status};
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
pub(crate) async fn watch(context: &Context, job: Job, ui: &Ui, alone: bool) -> u8 {
    let (mut settled, mut wait) = (false, BACK_OFF.0);
    let reconnect = async {
        while !turn::stopping() {
            let (began, mut ran) = (turn::now(), false);
            let followed = connect::with_pair(context, &job, ui, async |pair| {
                pair.settled = settled;
                let result = follow(context, pair, &mut ran).await;
                settled = pair.settled;
                result
            });
            let Some(problem) = followed.await.err().filter(|_| !turn::stopping()) else { break };
            status::record(&context.home, &job, &Err(problem.clone()));
            if alone && !settled && problem.cause == Cause::Failed {
                return ui.fail(&problem);
            }
            ui.pause(&problem);
            if ran {
                wait = BACK_OFF.0;
            }
            // A missing disk is cheap to look for, and the user is waiting.
            let longest = if problem.cause == Cause::Lost {
                BACK_OFF.1
            } else {
                POLL.max(DUTY * (turn::now() - began)).min(BACK_OFF.1)
            };
            turn::unless(turn::until(turn::stopping), turn::sleep(wait.min(longest))).await;
            wait = (2 * wait).min(BACK_OFF.1);
        }
        0
    };
    let hooks = async {
        loop {
            turn::until(|| ui.has_hooks()).await;
            ui.run_hooks(&job).await;
        }
    };
    turn::race(reconnect, hooks).await
}

/// Runs whenever either side changes, until the connection fails or a signal comes.
async fn follow(context: &Context, pair: &mut Pair<'_>, ran: &mut bool) -> Result<(), Problem> {
    let (mut whole, mut next_whole) = (true, Duration::ZERO);
    loop {
        let began = turn::now();
        let result = pair.sync((!whole).then(Vec::new)).await;
        if turn::stopping() {
            return Ok(());
        }
        status::record(&context.home, pair.job, &result);
        let deaf = pair.local.is_deaf() || pair.remote.deaf;
        let rest = DUTY * (turn::now() - began);
        let interval = match result {
            // The guard on deletions leaves the connection in order, and any change may lift it.
            Err(problem) if pair.refused => {
                pair.ui.pause(&problem);
                RETRY
            }
            Err(problem) => return Err(problem),
            Ok(summary) if summary.errors > 0 => RETRY,
            Ok(_) => WHOLE_SCAN,
        };
        *ran = true;
        pair.ui.remark("watching both sides; Ctrl-C stops");
        let due = turn::now() + pair.job.poll.unwrap_or(if deaf { POLL } else { interval }.max(rest));
        next_whole = if whole { due } else { next_whole.min(due) };
        let here = async {
            turn::until(|| turn::stopping() || pair.local.has_changes() || turn::reached(next_whole)).await;
            Ok(())
        };
        turn::race(here, pair.remote.change()).await?;
        if turn::stopping() {
            return Ok(());
        }
        whole = turn::now() >= next_whole;
    }
}

//! A caller's end of a control socket.

use super::place::Card;
use super::wire::{Order, Report, Wire};
use crate::context::Context;
use crate::event::watch::{Activity, WatchState};
use link::Socket;
use state::Problem;
use std::time::Duration;

/// How often a silent watch is checked for having been stopped.
const CHECK: Duration = Duration::from_millis(250);

/// A connection to a watch. A pair that was lent goes back when this is dropped.
pub(crate) struct Call {
    wire: Wire,
    /// The last that it has said.
    pub report: Report,
}

impl Call {
    /// `None` if the watch is gone. It has `patience` to say its first line.
    pub(crate) async fn to(
        context: &Context,
        card: &Card,
        patience: Duration,
    ) -> Result<Option<Self>, Problem> {
        let failed = |error| {
            Problem::from(error).during(format_args!("cannot reach the watch (process {})", card.process))
        };
        let Some(socket) = card.connect(&context.home).map_err(failed)? else { return Ok(None) };
        let mut wire = Wire::new(Socket::new(&context.reactor, socket).map_err(failed)?);
        let silence = format!(
            "the watch (process {}) has not answered for {} seconds",
            card.process,
            patience.as_secs_f64()
        );
        let first = turn::unless(turn::sleep(patience), hear(&mut wire, card.process)).await;
        Ok(first.ok_or_else(|| Problem::refused(silence))??.map(|report| Self { wire, report }))
    }

    /// The state to show for a watch that [`Self::to`] has failed on.
    pub(crate) fn silent(card: &Card, problem: Problem) -> WatchState {
        WatchState { reason: Some(problem.text), ..WatchState::new(card.process, Activity::Silent) }
    }

    /// A watch that has ended meanwhile shows in [`Self::next`].
    pub(crate) async fn order(&self, order: Order) {
        let _ = self.wire.send(&order.to_json()).await;
    }

    /// Waits for the next report. False if the watch has ended. The wait can be dropped.
    pub(crate) async fn next(&mut self) -> Result<bool, Problem> {
        Ok(hear(&mut self.wire, self.report.state.process)
            .await?
            .map(|report| self.report = report)
            .is_some())
    }
}

async fn hear(wire: &mut Wire, process: u64) -> Result<Option<Report>, Problem> {
    let hopeless = async {
        loop {
            if turn::unless(turn::sleep(CHECK), turn::until(turn::stopping)).await.is_some() {
                return Err(Problem::stopped());
            }
            if is_stopped(process) {
                return Err(Problem::refused(format_args!(
                    "the watch (process {process}) is suspended, as by Ctrl-Z. Continue it with `fg` or `kill -CONT {process}`, or end it"
                )));
            }
        }
    };
    let unknown = || {
        Problem::refused(format_args!(
            "the watch (process {process}) is of another version of tlvsync. Restart it"
        ))
    };
    let heard =
        async { wire.receive().await.map(|line| Report::from_json(&line).ok_or_else(unknown)).transpose() };
    turn::race(heard, hopeless).await
}

fn is_stopped(process: u64) -> bool {
    let stat = std::fs::read_to_string(format!("/proc/{process}/stat")).unwrap_or_default();
    stat.rsplit_once(") ").is_some_and(|(_, rest)| rest.starts_with('T'))
}

//! Borrowing a pair from its watch for one run. The watch lets go of the pair until we hang up or
//! die, and then reads all state afresh. So the run keeps its own flags, terminal and status.

use super::{root_name, status};
use crate::context::Context;
use crate::control::call::Call;
use crate::control::place::Card;
use crate::control::wire::Order;
use crate::event::hooks::{self, BEFORE};
use crate::event::ui::Ui;
use crate::job::{Job, Task};
use crate::peer::Scan;
use crate::run::Pair;
use crate::run::base::Base;
use replica::Scope;
use state::Problem;
use std::time::Duration;

/// A wait that takes longer is explained.
const QUIET_WAIT: Duration = Duration::from_secs(3);
/// How long a watch that may well have another pair gets to answer.
const STRANGER_TIME: Duration = Duration::from_secs(5);

/// The watches that may have a job's pair.
#[derive(Default)]
pub(super) struct Watches {
    /// That of the same roots.
    own: Option<Card>,
    /// Those with one of the roots. The other may be ours too, by another name or address.
    near: Vec<Card>,
}

impl Watches {
    pub(super) fn of(context: &Context, job: &Job) -> Self {
        let mut watches = Self::default();
        let writes =
            matches!(job.task, Task::Sync | Task::Restore(_) | Task::Undo | Task::Forget | Task::Get(_));
        let cards = if writes && !job.scope.dry_run { Card::all(&context.home) } else { Vec::new() };
        if cards.is_empty() {
            return watches;
        }
        let roots = status::roots(job);
        let name = root_name::of_pair(&roots);
        // The run that waits for this very process would be stopped, and begin again with it.
        for card in cards.into_iter().filter(|card| !hooks::is_inside(&[BEFORE], &card.name)) {
            if card.name == name {
                watches.own = Some(card);
            } else if card
                .roots
                .iter()
                .any(|theirs| roots.iter().any(|ours| root_name::is_same(ours, theirs)))
            {
                watches.near.push(card);
            }
        }
        watches
    }

    /// Borrows the pair from the watch of the same roots, if there is one.
    pub(super) async fn borrow(
        &self,
        context: &Context,
        job: &Job,
        ui: &Ui,
    ) -> Result<Option<Call>, Problem> {
        let Some(card) = &self.own else { return Ok(None) };
        let Some(call) = Call::to(context, card, job.timeout).await? else { return Ok(None) };
        borrow(call, job, ui).await
    }

    /// Each running watch that has one of the roots, and has had a base.
    pub(super) async fn call_near(&self, context: &Context) -> Vec<(&Card, Call)> {
        let mut calls = Vec::new();
        for card in &self.near {
            let call = Call::to(context, card, STRANGER_TIME).await.ok().flatten();
            calls.extend(call.filter(|call| call.report.base.is_some()).map(|call| (card, call)));
        }
        calls
    }

    /// The watch that has this very pair under other names.
    pub(super) async fn find_alias(
        &self,
        context: &Context,
        pair: &mut Pair<'_>,
    ) -> Result<Option<(&Card, Call)>, Problem> {
        let calls = self.call_near(context).await;
        if calls.is_empty() {
            return Ok(None);
        }
        let key = match identify(pair).await {
            // A vault that cannot be opened yet may be about to be repaired.
            Err(_) if pair.ends.job.vault.is_some() => return Ok(None),
            key => key?,
        };
        Ok(calls.into_iter().find(|(_, call)| call.report.base.as_ref() == Some(&key)))
    }
}

/// The key of the pair's base. Nothing is scanned or written.
async fn identify(Pair { ends, base, .. }: &mut Pair<'_>) -> Result<String, Problem> {
    let roots = ends.open(&Scope { dry_run: true, merge: true, ..Scope::default() }, Scan::Nothing).await?;
    ends.remote.scanned(&roots.scope, &base.store).await?;
    ends.close().await?;
    Ok(Base::key(roots.sides.0.each_ref().map(|root| &*root.id)))
}

/// Waits until the pair is ours. `None` if the watch ends instead.
pub(super) async fn borrow(mut call: Call, job: &Job, ui: &Ui) -> Result<Option<Call>, Problem> {
    let (began, process) = (turn::now(), call.report.state.process);
    // The watch's command may be waiting for this very process.
    call.order(Order::Lend { has_commands: ui.hooks().is_some() && !hooks::is_nested() }).await;
    while !call.report.is_final {
        match turn::unless(turn::sleep(QUIET_WAIT), call.next()).await.transpose()? {
            Some(true) => {}
            Some(false) => return Ok(None),
            // The one that has the pair may be waiting for the command that started us.
            None if hooks::is_nested() && turn::now() > began + job.timeout => {
                return Err(Problem::refused(format_args!(
                    "the watch (process {process}) has not let go of the pair in time. Nothing was changed"
                )));
            }
            None => {
                let why = call.report.state.reason.as_deref().unwrap_or("it is ending its run");
                ui.remark(&format!("waiting for the watch (process {process}): {why}"));
            }
        }
    }
    Ok(Some(call))
}

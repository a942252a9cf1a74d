//! The things that a job can be: one sync, a watch, a look at the history, a restore, a fetch.

mod fetch;
mod forget;
mod history;
mod loan;
mod look;
pub(crate) mod recent;
pub(crate) mod record;
mod root_name;
mod session;
mod slips;
pub(crate) mod standing;
pub(crate) mod status;
pub(crate) mod steer;
mod vault;
pub(crate) mod watch;

pub(crate) use forget::forget_peer;

use crate::context::Context;
use crate::event::Answer;
use crate::event::summary::Summary;
use crate::event::ui::Ui;
use crate::job::{Job, Task};
use crate::peer::Scan;
use crate::run::{Halt, Pair};
use loan::Watches;
use session::with_pair;
use state::{Guard, Problem};

/// Does a job once, with the pair borrowed from its watch if it has one. Gives the exit status.
pub(crate) async fn once(context: &Context, job: Job, ui: &Ui) -> u8 {
    let status = borrowing(context, job, ui).await.unwrap_or_else(|problem| ui.fail(&problem));
    // By now the pair is free, for a command that wants to sync it too.
    ui.after(status).await;
    status
}

/// Does the job; or again, if a guard refuses and the user consents.
async fn borrowing(context: &Context, mut job: Job, ui: &Ui) -> Result<u8, Problem> {
    let watches = Watches::of(context, &job);
    let mut loan = watches.borrow(context, &job, ui).await?;
    match job.task {
        Task::Forget => return forget::forget(context, &job, ui, &watches, loan).await.map(|()| 0),
        Task::ChangePassphrase => return vault::change_passphrase(context, &job, ui).await.map(|()| 0),
        _ => prepare(context, &job, ui),
    }
    loop {
        let mut key = None;
        let work = async |pair: &mut Pair<'_>| {
            if loan.is_none()
                && let Some((_, call)) = watches.find_alias(context, pair).await?
            {
                loan = loan::borrow(call, pair.ends.job, ui).await?;
            }
            let result = perform(pair).await;
            key = record::key(pair);
            result
        };
        let result = with_pair(context, &job, ui, work).await;
        if let Err(Halt { problem, guard: Some(guard), .. }) = &result
            && overrule(&mut job, ui, *guard, problem).await
        {
            continue;
        }
        // The flags of a watched pair are those of its watch.
        job.recipe.take_if(|_| loan.is_some());
        record::record(context, &job, ui, key, result.as_ref());
        return result.map(|summary| summary.status()).map_err(|halt| halt.problem);
    }
}

/// The same for any order and spelling of its roots.
pub(crate) fn name_of_pair(job: &Job) -> String {
    root_name::of_pair(&status::roots(job))
}

/// Tells `ui` what the pair's last run has said. Warns of likely slips.
fn prepare(context: &Context, job: &Job, ui: &Ui) {
    let is_new = !record::recall(&context.home, job, ui);
    slips::find(&context.home, job, is_new).iter().for_each(|slip| ui.alert(&format!("warning: {slip}")));
}

async fn perform(pair: &mut Pair<'_>) -> Result<Summary, Halt> {
    Ok(match &pair.ends.job.task {
        Task::Sync => pair.run(Scan::Everything).await?,
        Task::History(what) => history::show::show(&mut pair.ends, &pair.base.store, what).await?,
        Task::Restore(request) => history::restore::restore(pair, request).await?,
        Task::Forget | Task::ChangePassphrase => Summary::default(),
        Task::Undo => pair.undo().await?,
        Task::List(None) => look::overview(pair).await?,
        Task::List(Some(path)) => look::list(pair, path).await?,
        Task::Get(what) => look::get(pair, what).await?,
    })
}

/// Asks the user about a refusal, and gives `job` the consent. False if there is none.
async fn overrule(job: &mut Job, ui: &Ui, guard: Guard, problem: &Problem) -> bool {
    // The other tasks take no such consent, and one that was given already did not help.
    let is_given = job.scope.merge || (job.scope.allow_mass_delete && guard != Guard::MissingRoot);
    if is_given || !matches!(job.task, Task::Sync) {
        return false;
    }
    match ui.consent(guard, problem).await {
        Some(Answer::Yes) if matches!(guard, Guard::Deletion | Guard::Rollback) => {
            job.scope.allow_mass_delete = true
        }
        Some(Answer::Yes | Answer::Merge) => job.scope.merge = true,
        _ => return false,
    }
    true
}

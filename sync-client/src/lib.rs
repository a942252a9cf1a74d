//! The active side of a sync: reads the options, connects, and runs.
//!
//! A [`Pair`] is all of the logic of a run, and does no I/O but through its channel and its disk.
//! [`main`] puts a command line, a transport and a terminal around it.

mod apply;
mod args;
mod base;
mod connect;
mod fetch;
mod guard;
mod history;
mod intent;
mod job;
mod look;
mod pair;
mod pairing;
mod remote;
mod status;
mod survey;
mod target;
mod ui;
mod watch;

pub use args::{command, fits_a_profile};
pub use job::Job;
pub use pair::Pair;
pub use remote::greet;
pub use ui::{Summary, Ui};

use args::Args;
use job::Task;
use link::Reactor;
use replica::Store;
use state::{Cause, Problem};
use std::cell::Cell;
use std::ffi::OsString;
use std::process::ExitCode;
use std::rc::Rc;

/// What every job of this process uses.
struct Context {
    reactor: Rc<Reactor>,
    home: Store,
    /// Whether the token of `--pair` has been used, so that reconnecting does not try it again.
    paired: Cell<bool>,
}

/// The `sync-client` program.
pub fn main(words: Vec<OsString>) -> ExitCode {
    if let [_, flag, root, sibling] = &words[..]
        && flag == connect::SERVE_PARENT
    {
        return sync_server::serve_parent(root.as_ref(), sibling.as_ref());
    }
    ExitCode::from(match Args::read(words) {
        Ok(args) => run(&args).unwrap_or_else(|problem| Ui::new(&args, None).fail(&problem)),
        Err(error) => settings::explain(&error),
    })
}

/// Gives the exit status: of several jobs, the worst.
fn run(args: &Args) -> Result<u8, Problem> {
    let context = Context { reactor: Reactor::new()?, home: settings::home()?, paired: Cell::default() };
    if args.status {
        return status::show(&context.home, args);
    }
    let jobs = job::resolve(args)?;
    let uis: Vec<_> = jobs
        .iter()
        .map(|(job, args)| Ui::new(args, job.profile.as_deref().filter(|_| jobs.len() > 1)))
        .collect();
    let worst = Cell::new(0);
    let (watches, others): (Vec<_>, Vec<_>) =
        jobs.into_iter().map(|(job, _)| job).zip(&uis).partition(|(job, _)| job.watch);
    let note = |status: u8| worst.set(worst.get().max(status));
    let mut tasks = turn::Tasks::default();
    for (job, ui) in watches {
        let watch = watch::watch(&context, job, ui, uis.len() == 1);
        tasks.add(async move { note(ui.showing_progress(watch).await) });
    }
    tasks.add(async {
        for (job, ui) in others.into_iter().take_while(|_| !turn::stopping()) {
            note(ui.showing_progress(once(&context, job, ui)).await);
        }
    });
    context.reactor.run(tasks.finish())?;
    Ok(worst.get())
}

/// Does a job once; or twice, if a guard refuses and the user at the terminal consents.
async fn once(context: &Context, mut job: Job, ui: &Ui) -> u8 {
    loop {
        let result = connect::with_pair(context, &job, ui, async |pair| match &job.task {
            Task::Sync => pair.sync(None).await,
            Task::History(path) => history::show(pair, path).await,
            Task::Restore(request) => history::restore(pair, request).await,
            Task::Undo => history::undo(pair).await,
            Task::List(None) => look::overview(pair).await,
            Task::List(Some(path)) => look::list(pair, path).await,
            Task::Get(what) => look::get(pair, what).await,
        });
        let result = result.await;
        if let Err(problem) = &result
            && problem.cause == Cause::Refused
            && ui.ask_consent(problem, &mut job.scope).await
        {
            continue;
        }
        status::record(&context.home, &job, &result);
        ui.run_hooks(&job).await;
        return result.map_or_else(|problem| ui.fail(&problem), |summary| summary.status());
    }
}

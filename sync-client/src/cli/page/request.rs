//! One request about one pair, as a job with that pair's own flags.

use super::own;
use crate::cli::args::Args;
use crate::cli::{add_hooks, resolve};
use crate::context::Context;
use crate::control::place::Card;
use crate::control::wire::Order;
use crate::event::Answer;
use crate::event::ui::Ui;
use crate::event::watch::Activity;
use crate::front::console::Console;
use crate::front::page::{Choice, Page, tell};
use crate::job::{At, Job, Restore, Review, Subject, Task};
use crate::stored_name::unescaped;
use crate::tasks::standing::{Watched, watch_of};
use crate::tasks::status::{self, PairStatus};
use crate::tasks::steer::{Steering, steer_one};
use crate::tasks::{self, record};
use serde_json::{Value, json};
use state::{Digest, Policy, Problem, RelPath, Side, unit};
use std::cell::Cell;
use std::rc::Rc;
use std::time::Duration;

fn bad(field: &str) -> Problem {
    Problem::failed(format_args!("the request has no usable `{field}`"))
}

/// Gives the exit status. A job that only reads is stopped by `hang_up`.
pub(super) async fn answer(
    context: &Context,
    args: &Args,
    request: &Value,
    hang_up: impl Future<Output = ()>,
) -> Result<u8, Problem> {
    let (cards, profiles) = (Card::all(&context.home), resolve::profiles(args).unwrap_or_default());
    let pairs = status::read_with(&context.home, &profiles, cards.iter())?;
    let pair = pairs.iter().find(|pair| request["pair"] == pair.id());
    let pair = pair.ok_or_else(|| Problem::failed("this pair is not known any more"))?;
    let what = request["do"].as_str().unwrap_or_default();
    // What is about to be done is listed path by path.
    let mut ui = Ui::new(request["seen"].is_null() && !matches!(what, "sync" | "merge"), false);
    ui.add_front(Page::new(&ui.progress));
    if what == "conflicts" {
        tell("conflicts", json!(record::conflicts(&pair.notes).1));
        return Ok(0);
    }
    if let Some((card, order)) = order(context, pair, what, request).await? {
        let steering = Steering { order, timeout: args.network.timeout, is_strict: false };
        // A watch may be at work for hours, and each page that has left would hold a helper.
        let leaves = async {
            hang_up.await;
            turn::until(|| order == Order::Wait).await;
        };
        return turn::unless(leaves, steer_one(context, &card, steering, &ui)).await.unwrap_or(Ok(0));
    }
    let mut job = own_job(context, pair, args, request)?;
    shape(&mut job, &mut ui, pair, what, request)?;
    let only_reads = job.scope.dry_run || matches!(job.task, Task::History(_));
    if !only_reads {
        add_hooks(&mut ui, &Rc::new(Console::default()), &job);
    }
    let is_alone = Cell::new(false);
    let listen = async {
        hang_up.await;
        is_alone.set(only_reads);
        std::future::pending().await
    };
    Ok(turn::race(turn::stopping_if(|| is_alone.get(), ui.beside(tasks::once(context, job, &ui))), listen)
        .await)
}

/// The order to the pair's watch, if that is who answers.
async fn order(
    context: &Context,
    pair: &PairStatus,
    what: &str,
    request: &Value,
) -> Result<Option<(Card, Order)>, Problem> {
    let order = match what {
        "pause" => Order::Pause(request["seconds"].as_u64().map(Duration::from_secs)),
        "resume" => Order::Resume,
        "sync" => Order::Wait,
        _ => return Ok(None),
    };
    let watches = Watched::all(context, |card| pair.shares_a_root(card)).await;
    match watch_of(pair, &watches) {
        // A paused watch lends the pair for one run, and stays paused.
        Some(watch) if order == Order::Wait && watch.state.activity == Activity::Paused => Ok(None),
        Some(watch) => Ok(Some((watch.card.clone(), order))),
        None if order == Order::Wait => Ok(None),
        None => Err(Problem::failed("no watch is running for this pair")),
    }
}

/// The pair's own sync, if that is still as the page has shown it.
fn own_job(context: &Context, pair: &PairStatus, args: &Args, request: &Value) -> Result<Job, Problem> {
    let recipe = own::recipe(pair, args)?;
    // Only a flag can hold a path that starts there.
    if let Some(error) = std::env::set_current_dir(&recipe.folder).err().filter(|_| !recipe.flags.is_empty())
    {
        let folder = state::text::printable(recipe.folder.as_os_str().as_encoded_bytes());
        return Err(Problem::from(error)
            .during(format_args!("cannot enter {folder}, from where this pair was last synced")));
    }
    let job = own::job(&context.home, pair, &recipe)?;
    if request["options"].as_str().is_some_and(|shown| shown != own::token(&job, &recipe)) {
        return Err(Problem::failed(
            "this pair's options have changed since you looked, so nothing was done. Look again",
        ));
    }
    Ok(job)
}

/// Makes of that sync what the request asks for. One that could lose something is a dry run, unless
/// it comes with the token of such a dry run.
fn shape(job: &mut Job, ui: &mut Ui, pair: &PairStatus, what: &str, request: &Value) -> Result<(), Problem> {
    let text = |field: &'static str| request[field].as_str().ok_or_else(|| bad(field));
    let path = || Ok::<_, Problem>(RelPath::parse(&unescaped(text("path")?))?);
    let is_held = pair.notes.get(record::GUARD).is_some_and(|guard| guard == "deletion");
    let subject = match what {
        "sync" => return Ok(()),
        "merge" if is_held => {
            (job.scope.merge, job.policy) = (true, None);
            return Ok(());
        }
        "history" => {
            job.task = Task::History(path()?);
            return Ok(());
        }
        "conflict" => {
            let path = path()?;
            if path.is_root() || !job.scope.covers(&path) {
                return Err(bad("path"));
            }
            (job.is_excerpt, job.policy) = (request["whole"] != true, None);
            if job.is_excerpt {
                let parts = unit::database_parts(&path).into_iter();
                job.scope.only = parts.filter(|part| RelPath::check_name(part.name()).is_ok()).collect();
            }
            if !request["seen"].is_null() {
                ui.set_asker(Choice { path: path.clone(), answer: Some(choice(request)?).into() });
            }
            Subject::Conflict(path)
        }
        "deletions" if is_held => {
            job.scope.allow_mass_delete = true;
            Subject::Deletions
        }
        "deletions" | "merge" => return Err(Problem::failed("no deletion is being held any more")),
        "restore" => {
            job.task =
                Task::Restore(Restore { path: path()?, at: Some(At::Run(text("run")?.into())), to: None });
            Subject::Past
        }
        "undo" => {
            job.task = Task::Undo;
            Subject::Past
        }
        _ => return Err(bad("do")),
    };
    let seen = match &request["seen"] {
        Value::Null => None,
        token => Some(Digest(token.as_str().and_then(state::text::unhex).ok_or_else(|| bad("seen"))?)),
    };
    (job.scope.verify, job.repair, job.on_conflict) = (false, false, None);
    // The page promises that what a click takes goes to the history.
    job.retention.enabled = true;
    job.scope.dry_run |= seen.is_none();
    job.review = Some(Review { subject, seen });
    Ok(())
}

fn choice(request: &Value) -> Result<Answer, Problem> {
    let policy = match request["keep"].as_str().unwrap_or_default() {
        "local" => Policy::Prefer(Side::Local),
        "remote" => Policy::Prefer(Side::Remote),
        "both" => Policy::KeepBoth,
        "merged" => return Ok(Answer::MergeText { for_all: false }),
        "edited" => return Ok(Answer::Text(request["text"].as_str().ok_or_else(|| bad("text"))?.into())),
        _ => return Err(bad("keep")),
    };
    Ok(Answer::Settle { policy, for_all: false })
}

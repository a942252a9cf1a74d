//! `--forget`: dropping what is stored about a pair. No file in a root or a history is touched.

use super::loan::{self, Watches};
use super::session::with_pair;
use super::status::{self, PairStatus};
use crate::context::Context;
use crate::control::call::Call;
use crate::event::ui::Ui;
use crate::event::{Event, Question};
use crate::job::Job;
use crate::peer::Scan;
use crate::reach::book::Book;
use crate::run::base::Base;
use crate::run::lock::Locking;
use replica::{Scope, Store};
use state::{Cause, Problem};
use std::collections::BTreeSet;

pub(super) async fn forget(
    context: &Context,
    job: &Job,
    ui: &Ui,
    watches: &Watches,
    mut loan: Option<Call>,
) -> Result<(), Problem> {
    let (home, roots) = (&context.home, status::roots(job));
    let (own, others): (Vec<_>, Vec<_>) =
        status::read(home)?.into_iter().partition(|pair| pair.is_of(&roots));
    let mut keys: BTreeSet<String> = own.iter().flat_map(PairStatus::keys).map(String::from).collect();
    if keys.is_empty() {
        keys.extend(ask_for_key(context, job, ui).await);
    }
    if own.is_empty() && keys.is_empty() {
        let [local, remote] = &roots;
        return Err(Problem::failed(format_args!(
            "{local} and {remote} have not been synced, so there is nothing to forget. --status lists the pairs"
        )));
    }
    if keys.is_empty() && own.iter().any(|pair| pair.synced.is_some()) {
        ui.alert(
            "warning: the pair leaves --status, but its saved state cannot be found while a folder is away. \
             If you sync the two again, give --merge, or deletions are passed on",
        );
    }
    // A root that was moved has a record under each path, and only one base, which is the later one's.
    for pair in others.iter().filter(|pair| own.iter().all(|mine| pair.synced > mine.synced)) {
        if pair.keys().filter(|key| keys.remove(*key)).count() > 0 {
            let [local, remote] = pair.roots();
            ui.alert(&format!(
                "these folders are also known as {local} <-> {remote}, and that pair is kept, so their next sync is no first sync"
            ));
        }
    }
    let [local, remote] = &roots;
    let show = |ui: &Ui| ui.alert(&format!("the pair {local} <-> {remote} is about to be forgotten"));
    if job.confirm && !job.scope.dry_run && !ui.propose(show, |planned| Question::Confirm(planned)).await {
        return Err(Problem::new(Cause::Stopped, "not confirmed; nothing was changed"));
    }
    if !job.scope.dry_run {
        for (_, call) in watches.call_near(context).await {
            if loan.is_none() && call.report.base.as_ref().is_some_and(|key| keys.contains(key)) {
                loan = loan::borrow(call, job, ui).await?;
            }
        }
        for key in keys {
            let mut base = Base::new(home, key);
            base.lock(Locking::Always).await?;
            remove(&base.store)?;
        }
        own.iter().try_for_each(|pair| remove(&pair.store))?;
    }
    ui.report(Event::Forgotten { roots: &roots, dry_run: job.scope.dry_run });
    if let Some(call) = &loan {
        let process = call.report.state.process;
        ui.alert(&format!(
            "the watch of this pair (process {process}) goes on, and starts over with a first sync"
        ));
    }
    if let Some(name) = &job.profile {
        ui.remark(&format!(
            "the profile {name} is still in the configuration file, so --status and --all include it"
        ));
    }
    Ok(())
}

/// Drops the name of a server. Its pairs stay, and go on if it is paired under that name again.
pub(crate) fn forget_peer(context: &Context, name: &str, dry_run: bool, ui: &Ui) -> Result<(), Problem> {
    let mut book = Book::load(&context.home)?;
    book.get(name)?;
    if !dry_run {
        book.set(name, None)?;
    }
    let verb = if dry_run { "would forget" } else { "forgot" };
    ui.remark(&format!(
        "{verb} the peer {name}. To take this client's access away too, use --revoke on the server"
    ));
    Ok(())
}

/// The key of the pair's base, if it has one and both roots can be reached. Records from release
/// 0.1 do not hold it.
async fn ask_for_key(context: &Context, job: &Job, ui: &Ui) -> Option<String> {
    let scope = Scope { dry_run: true, ..Scope::default() };
    let key = with_pair(context, job, ui, async |pair| {
        let roots = pair.ends.open(&scope, Scan::Everything).await?;
        Ok(Base::key(roots.sides.0.each_ref().map(|root| &*root.id)))
    });
    key.await.ok().filter(|key| Base::new(&context.home, key.clone()).store.path.exists())
}

fn remove(store: &Store) -> Result<(), Problem> {
    std::fs::remove_dir_all(&store.path).map_err(|error| store.problem("remove", error))
}

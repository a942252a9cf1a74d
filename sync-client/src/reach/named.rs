//! `--peer`: pairing with a server under a name, and connecting to it by that name.

use super::book::{self, Book, Known};
use super::pairing::redeem;
use super::search::{Found, Seeker};
use crate::context::Context;
use crate::job::{Job, Task};
use link::Link;
use link::tls::Key;
use protocol::{Inquiry, Invitation, Standing};
use state::{Cause, Problem};

pub(super) fn own_key(context: &Context, is_pairing: bool) -> Result<Key, Problem> {
    book::own_key(&context.home, is_pairing)?
        .ok_or_else(|| Problem::failed("this client has lost its key; pair again with a new token"))
}

/// Finds the server, pairing with it first if there is a token.
pub(super) async fn connect(context: &Context, job: &Job, name: &str) -> Result<Link, Problem> {
    job.route.via.take();
    job.route.has_better.take();
    let mut book = Book::load(&context.home)?;
    if let Some(invitation) = job.token.as_ref().filter(|_| !context.paired.get()) {
        pair(context, job, &mut book, name, invitation).await?;
    }
    let (peer, key) = (book.get(name)?, own_key(context, false)?);
    let seeker = Seeker::new(context, &key, &peer, job.timeout);
    let Found { link, via, standing, directions } =
        seeker.find().await.map_err(|problem| explain(job, problem))?;
    // The server would take the one share that is left for the one that is meant.
    if standing == Standing::Closed && job.share.is_empty() && !matches!(job.task, Task::List(None)) {
        return Err(Problem::refused(format_args!(
            "this client was revoked from the folder that {name} was paired for. \
             It still has another there, which --list shows and --share NAME picks"
        )));
    }
    let news = peer.with(directions);
    if news != peer && !job.scope.dry_run {
        // The old directions have just worked, so a full disk is no reason to stop.
        let _ = book.set(name, Some(&news));
    }
    job.route.via.set(Some(via));
    Ok(link)
}

fn explain(job: &Job, problem: Problem) -> Problem {
    match problem.cause {
        Cause::Lost => problem.during(format_args!("cannot reach {}", job.target)),
        _ => problem.during(&job.target),
    }
}

async fn pair(
    context: &Context,
    job: &Job,
    book: &mut Book,
    name: &str,
    invitation: &Invitation,
) -> Result<(), Problem> {
    let (token, key, old) = (&invitation.token, own_key(context, true)?, book.get(name).ok());
    let peer = Known { key: token.server, directions: invitation.directions.clone() };
    let former = old.as_ref().filter(|old| old.key == peer.key);
    let mut seeker = Seeker::new(context, &key, &peer, job.timeout);
    seeker.inquiry = Inquiry::new(former.and_then(Known::clue), Some(token.secret));
    let found = seeker.find().await.map_err(|problem| explain(job, problem))?;
    // The pairs that go by this name would be merged with another folder.
    if seeker.inquiry.clue.is_some() && found.standing == Standing::Elsewhere {
        return Err(Problem::failed(format_args!(
            "{name} already stands for another folder's server on that machine, so give this one another name. The token was not used. \
             If the other is gone, drop it with `sync-client --forget --peer {name}`"
        )));
    }
    redeem(found.link, token, job).await?;
    book.set(name, Some(&former.unwrap_or(&peer).with(found.directions)))?;
    context.paired.set(true);
    if old.is_some_and(|old| old.key != peer.key) {
        settings::complain(
            "sync-client",
            format_args!(
                "warning: {name} was the name of a server with another key, and from now on means this one"
            ),
        );
    }
    settings::complain("sync-client", format_args!("paired with {name}; from now on no token is needed"));
    Ok(())
}

//! `--peer`: pairing with a server under a name, and connecting to it by that name.

use super::book::{self, Book, Known};
use super::pairing::redeem;
use super::search::{Found, Seeker};
use crate::context::Context;
use crate::event::way::Via;
use crate::job::Job;
use crate::target::Target;
use link::Link;
use link::tls::Key;
use protocol::Invitation;
use state::{Cause, Problem};
use std::convert::Infallible;
use std::time::Duration;

/// How often a watch on the relay looks at the local network, and on which of those times it punches too.
const LOOK_EVERY: Duration = Duration::from_secs(8);
const PUNCH_EVERY: u64 = 3;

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
    let seeker =
        Seeker { reactor: &context.reactor, key: &key, peer: &peer, invitation: None, timeout: job.timeout };
    let Found { link, via, directions } = seeker.find().await.map_err(|problem| explain(job, problem))?;
    if let Some(mut directions) = directions {
        if let Some(old) = &peer.directions {
            // The clue is that of the folder that was paired, and a relay may only be left out for the day.
            (directions.clue, directions.relay) = (old.clue, directions.relay.or(old.relay.clone()));
        }
        let news = Known { directions: Some(directions), ..peer };
        if news != peer {
            // The old directions have just worked, so a full disk is no reason to stop.
            let _ = book.set(name, Some(&news));
        }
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
    let seeker = Seeker {
        reactor: &context.reactor,
        key: &key,
        peer: &peer,
        invitation: Some(&token.secret),
        timeout: job.timeout,
    };
    let found = seeker.find().await.map_err(|problem| explain(job, problem))?;
    let clue = |peer: &Known| peer.directions.as_ref().map(|directions| directions.clue);
    // The pairs that go by this name would be merged with another folder.
    if let Some(old) = old.as_ref().filter(|old| old.key == peer.key && found.directions.is_none())
        && clue(old).zip(clue(&peer)).is_some_and(|(old, new)| old != new)
    {
        return Err(Problem::failed(format_args!(
            "{name} already stands for another folder's server on that machine, so give this one another name. The token was not used. \
             If the other is gone, drop it with `sync-client --forget --peer {name}`"
        )));
    }
    redeem(found.link, token, job).await?;
    book.set(name, Some(&peer))?;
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

/// Runs beside a connection. If that is a watch's and goes through the relay, it says when there is a better way.
pub(super) async fn seek_better(context: &Context, job: &Job) -> Infallible {
    if let Target::Peer(name) = &job.target
        && job.watch
        && job.route.via.get() == Some(Via::Relay)
        && let (Ok(peer), Ok(key)) =
            (Book::load(&context.home).and_then(|book| book.get(name)), own_key(context, false))
    {
        let seeker = Seeker {
            reactor: &context.reactor,
            key: &key,
            peer: &peer,
            invitation: None,
            timeout: job.timeout,
        };
        for round in 0.. {
            turn::sleep(LOOK_EVERY).await;
            if Box::pin(seeker.does_without_relay(round % PUNCH_EVERY == 0)).await {
                break;
            }
        }
        job.route.has_better.set(true);
    }
    std::future::pending().await
}

//! `--invite`, `--revoke` and `--clients`.

use crate::args::Args;
use crate::directions;
use crate::finding_flags::Finding;
use crate::service::Share;
use link::tls::{self, Key};
use protocol::{Directions, Invitation, Token};
use replica::Store;
use serde_json::json;
use settings::{complain, format_time, padded, say, width, wrapped};
use state::text::{count, size};
use state::{Problem, Time};
use std::io::stdout;
use std::time::Duration;

/// `args` are as typed, and `configured` has what the configuration file adds.
pub(crate) fn run(args: &Args, configured: &Finding, home: &Store, shares: &[Share]) -> Result<(), Problem> {
    if let Some(share) = shares.iter().find(|share| !share.replica.path().is_dir()) {
        let hint =
            settings::similar_folder(share.replica.path()).map(|name| format!(". Did you mean {name}?"));
        return Err(Problem::failed(format_args!(
            "{} is not a folder{}",
            share.replica.name(),
            hint.unwrap_or_default()
        )));
    }
    match (&args.invite, &args.revoke, shares) {
        (Some(name), _, [share]) => invite(args, configured, home, share, name),
        (Some(_), _, _) => {
            Err(Problem::failed("the configuration has several folders; pick one with --share NAME"))
        }
        (None, Some(name), _) => revoke(shares, name),
        (None, None, _) => shares.iter().try_for_each(|share| list(share, args.json, shares.len() > 1)),
    }
}

/// The token alone goes to standard output, so that a script can take it.
fn invite(args: &Args, configured: &Finding, home: &Store, share: &Share, name: &str) -> Result<(), Problem> {
    let seed = directions::seed(home)?;
    let directions = directions_for_token(&args.finding, configured, share, &seed)?;
    let words = if directions.is_some() { "--peer NAME DIR" } else { "DIR HOST PORT" };
    let token = Token { server: Key::from_seed(&seed)?.id, secret: tls::secret()? };
    share.access.borrow_mut().invite(name, &token.secret, !args.read_only, args.expires)?;
    say(Invitation::new(token, directions));
    let until = Time { seconds: home.disk.now().seconds + args.expires.as_secs() as i64, nanos: 0 };
    let (span, until) = (in_words(args.expires), format_time(until, "%F %R"));
    complain(
        "sync-server",
        format_args!(
            "this token works once, and expires in {span}, at {until}. On {name}, run `sync-client --pair TOKEN {words}`"
        ),
    );
    Ok(())
}

/// As the folder was last served, unless the command line says otherwise; or else as it is going to be.
fn directions_for_token(
    typed: &Finding,
    configured: &Finding,
    share: &Share,
    seed: &[u8; 32],
) -> Result<Option<Directions>, Problem> {
    let noted = directions::noted(share)?;
    let is_on = |flags: &Finding| flags.announce || flags.via.is_some();
    if !is_on(typed) && (noted.is_some() || !is_on(configured)) {
        return Ok(noted);
    }
    // The key of a relay that is in use already needs no token.
    let known = noted
        .and_then(|noted| noted.relay)
        .filter(|relay| configured.via == Some((relay.host.clone(), relay.port)));
    let relay = match configured.relay() {
        Err(_) if known.is_some() => known,
        relay => relay?.map(|(address, _)| address),
    };
    Ok(Some(directions::of(share, seed, configured.announce, relay)))
}

/// In the largest unit that it holds at least twice, or exactly once.
fn in_words(span: Duration) -> String {
    let seconds = span.as_secs().max(1);
    let units = [(86_400, "day"), (3600, "hour"), (60, "minute")];
    let (length, unit) = units
        .into_iter()
        .find(|(length, _)| seconds >= 2 * length || seconds == *length)
        .unwrap_or((1, "second"));
    count(seconds / length, unit)
}

fn revoke(shares: &[Share], name: &str) -> Result<(), Problem> {
    let mut found = false;
    for share in shares {
        if share.access.borrow_mut().revoke(name)? {
            found = true;
            say(wrapped(stdout(), &format!("{name} no longer has access to {}", share.replica.name()), 2));
        }
    }
    found.then_some(()).ok_or_else(|| {
        Problem::failed(format_args!("there is no client called {name}; --clients lists them"))
    })
}

fn list(share: &Share, as_json: bool, several: bool) -> Result<(), Problem> {
    let mut access = share.access.borrow_mut();
    let clients = access.list()?;
    let name_width = clients.iter().map(|client| width(&client.name)).max().unwrap_or(0).max(6);
    let visit_width = if clients.iter().any(|client| client.expires.is_some()) { 30 } else { 16 };
    let row = |[name, rights, last, received, sent]: [&str; 5]| {
        let line = format!(
            "{}  {rights:10}  {last:visit_width$}  {received:>10}  {sent:>10}",
            padded(name, name_width)
        );
        say(wrapped(stdout(), &line, 2));
    };
    if !as_json {
        if several {
            say(format_args!("{}:", state::text::harmless(&share.name)));
        }
        match clients.is_empty() {
            true => say("No client is paired. Invite one with: sync-server --invite NAME DIR"),
            false => row(["client", "access", "last visit", "received", "sent"]),
        }
    }
    let date = |seconds| format_time(Time { seconds, nanos: 0 }, "%F %R");
    for client in clients {
        let (visits, rights) =
            (access.visits(&client.name), if client.writable { "read-write" } else { "read-only" });
        if as_json {
            let (op, key) =
                if client.expires.is_some() { ("invitation", None) } else { ("client", Some(&client.key)) };
            say(json!({
                "op": op, "share": share.name, "name": client.name, "access": rights, "key": key, "expires": client.expires,
                "last_visit": visits.last, "received": visits.received, "sent": visits.sent,
            }));
        } else {
            let last = client
                .expires
                .map(|expires| format!("invited until {}", date(expires)))
                .or(visits.last.map(date));
            row([
                &client.name,
                rights,
                &last.unwrap_or("never".into()),
                &size(visits.received),
                &size(visits.sent),
            ]);
        }
    }
    Ok(())
}

//! `--invite`, `--revoke` and `--clients`.

use crate::args::Args;
use crate::service::Share;
use link::tls::{self, Key};
use protocol::Token;
use replica::Store;
use serde_json::json;
use settings::{complain, format_time, padded, say, width, wrapped};
use state::text::{count, size};
use state::{Problem, Time};
use std::io::stdout;
use std::time::Duration;

pub(crate) fn run(args: &Args, home: &Store, shares: &[Share]) -> Result<(), Problem> {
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
        (Some(name), _, [share]) => invite(args, home, share, name),
        (Some(_), _, _) => {
            Err(Problem::failed("the configuration has several folders; pick one with --share NAME"))
        }
        (None, Some(name), _) => revoke(shares, name),
        (None, None, _) => shares.iter().try_for_each(|share| list(share, args.json, shares.len() > 1)),
    }
}

/// The token alone goes to standard output, so that a script can take it.
fn invite(args: &Args, home: &Store, share: &Share, name: &str) -> Result<(), Problem> {
    let seed = settings::key_seed(home, "server", Some(tls::secret()?))?
        .ok_or_else(|| Problem::failed("the server has no key"))?;
    let token = Token { server: Key::from_seed(&seed)?.id, secret: tls::secret()? };
    share.access.borrow_mut().invite(name, &token.secret, !args.read_only, args.expires)?;
    say(&token);
    let until = Time { seconds: home.disk.now().seconds + args.expires.as_secs() as i64, nanos: 0 };
    let (span, until) = (in_words(args.expires), format_time(until, "%F %R"));
    complain(
        "sync-server",
        format_args!(
            "this token works once, and expires in {span}, at {until}. On {name}, run `sync-client --pair TOKEN DIR HOST PORT`"
        ),
    );
    Ok(())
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

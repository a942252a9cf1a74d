//! `--invite`, `--revoke` and `--clients`.

use crate::args::Args;
use crate::service::Share;
use link::tls::{self, Key};
use protocol::Token;
use replica::Store;
use serde_json::json;
use settings::{complain, format_time, say};
use state::text::size;
use state::{Problem, Time};

pub(crate) fn run(args: &Args, home: &Store, shares: &[Share]) -> Result<(), Problem> {
    if let Some(share) = shares.iter().find(|share| !share.replica.path().is_dir()) {
        return Err(Problem::failed(format_args!("{} is not a folder", share.replica.name())));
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
    if std::io::IsTerminal::is_terminal(&std::io::stderr()) {
        let until = Time { seconds: home.disk.now().seconds + args.expires.as_secs() as i64, nanos: 0 };
        let until = format_time(until, "%F %R");
        complain(
            "sync-server",
            format_args!(
                "this token works once, until {until}. On {name}, run: sync-client --pair TOKEN DIR HOST PORT"
            ),
        );
    }
    Ok(())
}

fn revoke(shares: &[Share], name: &str) -> Result<(), Problem> {
    let mut found = false;
    for share in shares {
        if share.access.borrow_mut().revoke(name)? {
            found = true;
            say(format_args!("{name} no longer has access to {}", share.replica.name()));
        }
    }
    found.then_some(()).ok_or_else(|| {
        Problem::failed(format_args!("there is no client called {name}; --clients lists them"))
    })
}

fn list(share: &Share, as_json: bool, several: bool) -> Result<(), Problem> {
    let mut access = share.access.borrow_mut();
    let clients = access.list()?;
    let width = clients.iter().map(|client| client.name.chars().count()).max().unwrap_or(0).max(6);
    if !as_json {
        if several {
            say(format_args!("{}:", state::text::harmless(&share.name)));
        }
        match clients.is_empty() {
            true => say("No client is paired. Invite one with: sync-server --invite NAME DIR"),
            false => say(format_args!(
                "{:width$}  {:10}  {:30}  {:>10}  {:>10}",
                "client", "access", "last visit", "received", "sent"
            )),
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
            let (name, last) = (&client.name, last.unwrap_or("never".into()));
            say(format_args!(
                "{name:width$}  {rights:10}  {last:30}  {:>10}  {:>10}",
                size(visits.received),
                size(visits.sent)
            ));
        }
    }
    Ok(())
}

//! Taking connections on a port, and deciding who is calling.

use crate::args::Args;
use crate::log::Log;
use crate::server::in_time;
use crate::server::serve;
use crate::service::{Caller, HANDSHAKE_TIME, IDLE_TIME, Server, not_paired, refuse_plainly};
use link::tls::Key;
use link::{Channel, Link, Listener, Reactor};
use replica::{Scope, Store, View};
use rustix::process::{Resource, getrlimit, setrlimit};
use settings::{complain, say};
use state::{Cause, Problem};
use std::collections::BTreeMap;
use std::io::{ErrorKind, IsTerminal};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::rc::Rc;
use std::time::Duration;

const MAX_CONNECTIONS: usize = 1000;
const MAX_FROM_ONE_ADDRESS: usize = 250;
/// How many more are kept open just to be told so.
const MAX_REFUSALS: usize = 64;
/// How long `accept` rests after an error, such as running out of descriptors.
const ACCEPT_REST: Duration = Duration::from_millis(200);

/// Serves until a signal comes.
pub(crate) async fn listen(
    reactor: &Rc<Reactor>,
    server: &Server,
    home: &Store,
    args: &Args,
    port: u16,
) -> Result<(), Problem> {
    let limit = getrlimit(Resource::Nofile);
    let _ = setrlimit(Resource::Nofile, rustix::process::Rlimit { current: limit.maximum, ..limit });
    let listeners = bind(reactor, &args.bind, port)?;
    for share in &server.shares {
        if !share.replica.path().exists() && !share.replica.is_known() {
            let similar = settings::similar_folder(share.replica.path());
            let hint = similar
                .map_or("If that is a typo, stop the server".into(), |name| format!("Did you mean {name}?"));
            let name = share.replica.name();
            complain(
                "sync-server",
                format_args!("warning: {name} does not exist, so it is created and served empty. {hint}"),
            );
        }
        if share.is_vault().await {
            continue;
        }
        // A disk that is not mounted yet is reported, and to each client, until it is.
        match View::new(&share.replica).open(&Scope::default()) {
            Err(problem) if problem.cause == Cause::Refused && share.replica.is_known() => {
                complain("sync-server", problem)
            }
            result => drop(result?),
        }
    }
    announce(server, args, &listeners)?;
    let (mut connections, mut resting_until) = (turn::Tasks::default(), Duration::ZERO);
    let mut chores = turn::Tasks::default();
    chores.add(crate::vault::scrub(server));
    let mut seats = BTreeMap::<IpAddr, Rc<()>>::new();
    loop {
        turn::spend(500).await;
        let accepted = turn::wait(|| {
            connections.advance();
            chores.advance();
            let accept = || listeners.iter().find_map(Listener::accept);
            if turn::stopping() {
                Some(None)
            } else {
                turn::reached(resting_until).then(accept).flatten().map(Some)
            }
        });
        match accepted.await {
            None => break,
            Some(Ok((link, own, peer))) if connections.count() < MAX_CONNECTIONS + MAX_REFUSALS => {
                seats.retain(|_, seat| Rc::strong_count(seat) > 1);
                let seat = seats.entry(peer.ip()).or_default().clone();
                if Rc::strong_count(&seat) <= MAX_FROM_ONE_ADDRESS + 1
                    || peer.ip().to_canonical().is_loopback()
                {
                    let crowded = connections.count() >= MAX_CONNECTIONS;
                    connections.add(async move {
                        connection(server, home, link, (own, peer), args.insecure, crowded).await;
                        drop(seat);
                    });
                }
            }
            Some(Ok(_)) => {}
            Some(Err(error)) if error.kind() == ErrorKind::ConnectionAborted => {}
            Some(Err(_)) => resting_until = turn::now() + ACCEPT_REST,
        }
    }
    turn::unless(turn::sleep(Duration::from_secs(3)), connections.finish()).await;
    Ok(())
}

fn bind(reactor: &Rc<Reactor>, names: &[String], mut port: u16) -> Result<Vec<Listener>, Problem> {
    let failed = |error: std::io::Error, what: String| match error.kind() {
        ErrorKind::AddrInUse => Problem::failed(format_args!(
            "{what} is already in use; stop the program that has it, or pick another port"
        )),
        _ => Problem::from(error).during(format_args!("cannot listen on {what}")),
    };
    if names.is_empty() {
        let listener = Listener::bind(reactor, (Ipv6Addr::UNSPECIFIED, port).into()).or_else(|error| {
            match error.kind() {
                ErrorKind::AddrInUse => Err(error),
                _ => Listener::bind(reactor, (Ipv4Addr::UNSPECIFIED, port).into()),
            }
        });
        return Ok(vec![listener.map_err(|error| failed(error, format!("port {port}")))?]);
    }
    let mut addresses =
        names.iter().map(|name| link::resolve(name, port)).collect::<Result<Vec<_>, _>>()?.concat();
    addresses.sort();
    addresses.dedup();
    let bind = |mut address: SocketAddr| {
        address.set_port(port);
        let listener =
            Listener::bind(reactor, address).map_err(|error| failed(error, address.to_string()))?;
        port = listener.address()?.port();
        Ok(listener)
    };
    addresses.into_iter().map(bind).collect()
}

fn announce(server: &Server, args: &Args, listeners: &[Listener]) -> Result<(), Problem> {
    let port = listeners.first().map(Listener::address).transpose()?.map_or(0, |address| address.port());
    match server.log {
        Log::Json => say(serde_json::json!({"op": "listening", "port": port})),
        _ => say(format_args!("listening on port {port}")),
    }
    if args.insecure {
        complain(
            "sync-server",
            "warning: with --insecure, anyone who reaches this port can read, change and delete the files",
        );
    }
    let lonely =
        |share: &&crate::Share| share.access.borrow_mut().list().is_ok_and(|clients| clients.is_empty());
    for share in
        server.shares.iter().filter(lonely).filter(|_| std::io::stderr().is_terminal() && !args.insecure)
    {
        let folder = state::text::shell_quoted(share.replica.name().as_bytes());
        complain(
            "sync-server",
            format_args!(
                "so far only you can connect, and only from this machine. To let another machine in, run `sync-server --invite NAME {}`",
                String::from_utf8_lossy(&folder)
            ),
        );
    }
    Ok(())
}

async fn connection(
    server: &Server,
    home: &Store,
    mut link: Link,
    (own, peer): (SocketAddr, SocketAddr),
    insecure: bool,
    crowded: bool,
) {
    let (address, channel) = (peer.ip().to_canonical(), Channel::default());
    let identify = async {
        link.greet().await?;
        if link.starts_tls().await? {
            let seed = settings::key_seed(home, "server", None)?;
            // Before its first invitation a server has no key, and any will do to fail the pin.
            let key = Key::from_seed(&seed.map_or_else(link::tls::secret, Ok)?)?;
            return Ok(Ok(Caller {
                name: address.to_string(),
                key: Some(link.secure(key.server()?).await?),
                server_key: Some(key.id),
            }));
        }
        let is_owner = |user| user == 0 || user == rustix::process::geteuid().as_raw();
        if insecure || (address.is_loopback() && crate::neighbour::user_of(own, peer).is_some_and(is_owner)) {
            let server_key = settings::key_seed(home, "server", None)
                .ok()
                .flatten()
                .and_then(|seed| Key::from_seed(&seed).ok());
            return Ok(Ok(Caller {
                server_key: server_key.map(|key| key.id),
                ..Caller::owner(&address.to_string())
            }));
        }
        Ok::<_, Problem>(Err(not_paired()))
    };
    let Ok(caller) = in_time(HANDSHAKE_TIME, identify).await else { return };
    let logic = async {
        // Inside TLS the protocol starts over, with the header.
        if caller.as_ref().is_ok_and(|caller| caller.key.is_some()) {
            channel.send_raw(&tlv::GREETING).await?;
        }
        let full = || {
            Problem::refused(format_args!(
                "the server has {MAX_CONNECTIONS} connections already; try again later"
            ))
        };
        match &caller {
            Ok(_) if crowded => refuse_plainly(&channel, full()).await,
            Ok(caller) => serve(server, &channel, caller).await,
            Err(problem) => refuse_plainly(&channel, problem.clone()).await,
        }
    };
    channel.limit_silence(Some(IDLE_TIME));
    if let Err(problem) = link.drive(&channel, None, logic).await
        && !problem.text.starts_with(link::CLOSED)
        && problem.cause != Cause::Stopped
    {
        let op = if problem.cause == Cause::Refused { "refused" } else { "error" };
        server.log.event(home.disk.now(), op, &address.to_string(), &problem);
    }
    link.linger().await;
}

//! Taking connections on a port, and deciding who is calling.

use crate::args::Args;
use crate::presence::Presence;
use crate::server::in_time;
use crate::server::serve;
use crate::service::{Caller, HANDSHAKE_TIME, IDLE_TIME, Server, not_paired, refuse_plainly};
use link::tls::Key;
use link::{Channel, Link, Listener, Reactor};
use replica::{Scope, Store, View};
use settings::complain;
use state::{Cause, Problem};
use std::collections::BTreeMap;
use std::io::IsTerminal;
use std::net::{IpAddr, SocketAddr};
use std::rc::Rc;
use std::time::Duration;

const MAX_CONNECTIONS: usize = 1000;
const MAX_FROM_ONE_ADDRESS: usize = 250;
/// How many more are kept open just to be told so.
const MAX_REFUSALS: usize = 64;

/// How a connection has come.
#[derive(Clone, Copy)]
enum Way {
    /// To this address of our own.
    Port(SocketAddr),
    /// Punched or spliced. Its address is hearsay, so only TLS can say who is calling.
    Relay,
}

/// Serves until a signal comes.
pub(crate) async fn listen(
    reactor: &Rc<Reactor>,
    server: &Server,
    home: &Store,
    args: &Args,
    port: u16,
) -> Result<(), Problem> {
    let presence = &Presence::new(reactor, server, home, &args.finding)?;
    let listeners = crate::ports::bind(reactor, &args.bind, port)?;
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
    let mut errands = presence.start(listeners.iter().map(Listener::address).collect::<Result<_, _>>()?)?;
    server.log.listening(&listeners)?;
    warn(server, args);
    let (mut connections, mut acceptor) = (turn::Tasks::default(), link::Acceptor::default());
    let mut chores = turn::Tasks::default();
    chores.add(crate::vault::scrub(server));
    let mut seats = BTreeMap::<IpAddr, Rc<()>>::new();
    loop {
        turn::spend(500).await;
        let accepted = turn::wait(|| {
            connections.advance();
            chores.advance();
            errands.advance();
            if turn::stopping() {
                return Some(None);
            }
            let at_port =
                || acceptor.accept(&listeners).map(|(link, own, peer)| (link, Way::Port(own), peer));
            presence.next_arrival().map(|(link, peer)| (link, Way::Relay, peer)).or_else(at_port).map(Some)
        });
        match accepted.await {
            None => break,
            Some((link, way, peer)) if connections.count() < MAX_CONNECTIONS + MAX_REFUSALS => {
                seats.retain(|_, seat| Rc::strong_count(seat) > 1);
                let seat = seats.entry(peer.ip()).or_default().clone();
                if Rc::strong_count(&seat) <= MAX_FROM_ONE_ADDRESS + 1
                    || peer.ip().to_canonical().is_loopback()
                {
                    let crowded = connections.count() >= MAX_CONNECTIONS;
                    connections.add(async move {
                        connection(server, home, presence, link, (way, peer), args.insecure, crowded).await;
                        drop(seat);
                    });
                }
            }
            Some(_) => {}
        }
    }
    turn::unless(turn::sleep(Duration::from_secs(3)), connections.finish()).await;
    Ok(())
}

fn warn(server: &Server, args: &Args) {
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
}

async fn connection(
    server: &Server,
    home: &Store,
    presence: &Presence<'_>,
    mut link: Link,
    (way, peer): (Way, SocketAddr),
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
        let Way::Port(own) = way else { return Err(not_paired()) };
        if insecure || (address.is_loopback() && link::is_from_owner(own, peer)) {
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
    let is_sought = link.has_seeker();
    let logic = async {
        if let Some(key) = caller.as_ref().ok().and_then(|caller| caller.key).filter(|_| is_sought) {
            in_time(HANDSHAKE_TIME, presence.brief(&channel, key)).await?;
        }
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

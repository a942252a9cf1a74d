//! Making and taking TCP connections.

use crate::channel::lost;
use crate::reactor::Descriptor;
use crate::{Link, Reactor, Socket};
use rustix::net::{self, AddressFamily, SocketFlags, SocketType, sockopt};
use state::Problem;
use std::io::{self, ErrorKind};
use std::net::{SocketAddr, ToSocketAddrs};
use std::os::fd::OwnedFd;
use std::rc::Rc;
use std::time::Duration;

const CONNECT_TIME: Duration = Duration::from_secs(10);

/// The addresses of a name, an IPv4 address, or an IPv6 address with or without brackets.
pub fn resolve(host: &str, port: u16) -> Result<Vec<SocketAddr>, Problem> {
    let bare = host.strip_prefix('[').and_then(|rest| rest.strip_suffix(']')).unwrap_or(host);
    let found = (bare, port).to_socket_addrs().map(Vec::from_iter);
    found.map_err(|error| lost(format_args!("unknown host {}: {error}", state::text::harmless(host))))
}

/// [`resolve`] for a running loop. The C library can only block, so a name, unlike an address, is
/// looked up on a thread that lives just that long.
pub async fn look_up(reactor: &Reactor, host: &str, port: u16) -> Result<Vec<SocketAddr>, Problem> {
    if host.parse::<std::net::IpAddr>().is_ok() {
        return resolve(host, port);
    }
    let (host, wake, (sender, answer)) = (host.to_owned(), reactor.waker(), std::sync::mpsc::channel());
    std::thread::Builder::new().spawn(move || (sender.send(resolve(&host, port)), wake()))?;
    turn::wait(|| answer.try_recv().ok()).await
}

fn socket(address: SocketAddr) -> io::Result<OwnedFd> {
    let family = if address.is_ipv4() { AddressFamily::INET } else { AddressFamily::INET6 };
    let socket =
        net::socket_with(family, SocketType::STREAM, SocketFlags::CLOEXEC | SocketFlags::NONBLOCK, None)?;
    // The channel gathers small messages itself. Accepted sockets inherit this.
    sockopt::set_tcp_nodelay(&socket, true)?;
    Ok(socket)
}

/// Tries each address in turn.
pub async fn connect(reactor: &Rc<Reactor>, addresses: &[SocketAddr]) -> io::Result<Link> {
    Ok(Link::of(connect_socket(reactor, addresses).await?.0, None))
}

/// [`connect`] for a protocol that is not ours.
pub async fn connect_socket(reactor: &Rc<Reactor>, addresses: &[SocketAddr]) -> io::Result<Socket> {
    let mut failure = ErrorKind::AddrNotAvailable.into();
    for &address in addresses {
        let attempt = async {
            let socket = socket(address)?;
            net::connect(&socket, &address)
                .or_else(|error| if error == rustix::io::Errno::INPROGRESS { Ok(()) } else { Err(error) })?;
            let source = reactor.register(socket)?;
            turn::unless(turn::sleep(CONNECT_TIME), turn::until(|| source.is_writable()))
                .await
                .ok_or(ErrorKind::TimedOut)?;
            sockopt::socket_error(&source.file)??;
            Ok(Socket(source))
        };
        match attempt.await {
            Ok(socket) => return Ok(socket),
            Err(error) => failure = error,
        }
    }
    Err(failure)
}

/// A socket that accepts connections.
pub struct Listener {
    source: Descriptor,
    reactor: Rc<Reactor>,
}

impl Listener {
    /// The unspecified IPv6 address takes IPv4 too.
    pub fn bind(reactor: &Rc<Reactor>, address: SocketAddr) -> io::Result<Self> {
        let socket = socket(address)?;
        sockopt::set_socket_reuseaddr(&socket, true)?;
        if address.is_ipv6() {
            sockopt::set_ipv6_v6only(&socket, false)?;
        }
        net::bind(&socket, &address)?;
        net::listen(&socket, 1024)?;
        Ok(Self { source: reactor.register(socket)?, reactor: reactor.clone() })
    }

    /// Where it listens.
    pub fn address(&self) -> io::Result<SocketAddr> {
        Ok(net::getsockname(&self.source.file)?.try_into()?)
    }

    /// A waiting connection, if there is one, with its own address and then its peer's.
    pub fn accept(&self) -> Option<io::Result<(Link, SocketAddr, SocketAddr)>> {
        self.source.read(|listener| {
            let (socket, peer) = net::acceptfrom_with(listener, SocketFlags::CLOEXEC)?;
            let (own, peer) =
                (net::getsockname(&socket)?.try_into()?, peer.ok_or(ErrorKind::NotConnected)?.try_into()?);
            Ok((Link::of(self.reactor.register(socket)?, None), own, peer))
        })
    }
}

/// Takes connections from listeners. After a failure, as when descriptors run out, it rests for a moment.
#[derive(Default)]
pub struct Acceptor {
    resting_until: Duration,
}

impl Acceptor {
    const REST: Duration = Duration::from_millis(200);

    /// Like [`Listener::accept`], from any of `listeners`.
    pub fn accept(&mut self, listeners: &[Listener]) -> Option<(Link, SocketAddr, SocketAddr)> {
        while turn::reached(self.resting_until) {
            match listeners.iter().find_map(Listener::accept)? {
                Ok(accepted) => return Some(accepted),
                Err(error) if error.kind() == ErrorKind::ConnectionAborted => {}
                Err(_) => self.resting_until = turn::now() + Self::REST,
            }
        }
        None
    }
}

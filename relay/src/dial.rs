//! Connections from a port that further sockets can share, as punching needs.

use crate::message::{JOIN, PATIENCE, Ticket, in_time, lost};
use link::tls::{Key, KeyId};
use link::{Link, Reactor, Socket};
use rustix::net::{self, AddressFamily, SocketFlags, SocketType, sockopt};
use state::{Cause, Problem};
use std::io;
use std::net::SocketAddr;
use std::os::fd::OwnedFd;
use std::rc::Rc;
use std::time::Duration;

/// How long one address of a relay is tried while it has others.
const ONE_OF_SEVERAL: Duration = Duration::from_secs(2);

pub(crate) fn sharing_socket(like: SocketAddr) -> io::Result<OwnedFd> {
    let family = if like.is_ipv4() { AddressFamily::INET } else { AddressFamily::INET6 };
    let socket =
        net::socket_with(family, SocketType::STREAM, SocketFlags::CLOEXEC | SocketFlags::NONBLOCK, None)?;
    sockopt::set_socket_reuseaddr(&socket, true)?;
    sockopt::set_socket_reuseport(&socket, true)?;
    sockopt::set_tcp_nodelay(&socket, true)?;
    Ok(socket)
}

pub(crate) async fn connect(reactor: &Rc<Reactor>, socket: OwnedFd, to: SocketAddr) -> io::Result<Socket> {
    match net::connect(&socket, &to) {
        Err(rustix::io::Errno::INPROGRESS) => {}
        result => result?,
    }
    let socket = Socket::new(reactor, socket)?;
    turn::wait(|| socket.writing(|socket| Ok(sockopt::socket_error(socket)??))).await?;
    Ok(socket)
}

pub(crate) fn broken(error: io::Error) -> Problem {
    lost(Problem::from(error))
}

/// A new connection to the relay, and our end of it.
async fn open(reactor: &Rc<Reactor>, relay: SocketAddr) -> Result<(Socket, SocketAddr), Problem> {
    let attempt = async {
        let socket = connect(reactor, sharing_socket(relay)?, relay).await?;
        let own = net::getsockname(&socket)?.try_into()?;
        Ok((socket, own))
    };
    attempt.await.map_err(broken)
}

/// A TLS connection to a relay, with the addresses of its two ends.
pub(crate) struct Control {
    pub link: Link,
    pub own: SocketAddr,
    pub relay: SocketAddr,
}

impl Control {
    pub(crate) async fn open(
        reactor: &Rc<Reactor>,
        (host, port): (&str, u16),
        pinned: KeyId,
        key: &Key,
    ) -> Result<Self, Problem> {
        let addresses = in_time(PATIENCE, link::look_up(reactor, host, port)).await?;
        let mut failure = lost("it has no address");
        for (at, &relay) in addresses.iter().enumerate() {
            let patience = if at + 1 < addresses.len() { ONE_OF_SEVERAL } else { PATIENCE };
            match in_time(patience, open(reactor, relay)).await {
                Ok((socket, own)) => {
                    let mut link = Link::from(socket);
                    return match in_time(PATIENCE, link.secure(key.client(vec![pinned])?)).await {
                        Ok(_) => Ok(Self { link, own, relay }),
                        Err(problem) if problem.cause == Cause::Refused => {
                            Err(lost("what answers there has another key than the relay of the token"))
                        }
                        Err(problem) => Err(lost(problem)),
                    };
                }
                Err(problem) => failure = problem.during("cannot connect"),
            }
        }
        Err(failure)
    }
}

/// Reads just so many bytes, and none of those behind them.
pub(crate) async fn read_exactly<const N: usize>(socket: &Socket) -> Result<[u8; N], Problem> {
    let (mut bytes, mut filled) = ([0; N], 0);
    while filled < N {
        match socket.receive(&mut bytes[filled..]).await.map_err(broken)? {
            0 => return Err(lost(link::CLOSED)),
            count => filled += count,
        }
    }
    Ok(bytes)
}

/// A connection that the relay is to splice to the other end of a call, and our address on it.
pub(crate) async fn join(
    reactor: &Rc<Reactor>,
    relay: SocketAddr,
    ticket: Ticket,
) -> Result<(Link, SocketAddr), Problem> {
    let attempt = async {
        let (socket, own) = open(reactor, relay).await?;
        socket.send(&[&[JOIN][..], &ticket].concat()).await.map_err(broken)?;
        read_exactly::<{ tlv::GREETING.len() }>(&socket).await?;
        Ok((socket.into(), own))
    };
    in_time(PATIENCE, attempt).await
}

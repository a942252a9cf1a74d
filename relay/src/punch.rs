//! A connection through two NATs, by TCP simultaneous open.
//!
//! Each side connects from the port at which the relay has seen it, to the address at which the relay has
//! seen the other. A router lets the other's SYN in once its own side's has gone out. One that comes
//! earlier is dropped, or answered with a reset that closes the hole in the first router too. So both
//! start at the same moment, and after a reset again in rounds, which the caller shifts a little each
//! time, since a round trip tells only roughly how long one way takes.

use crate::dial::{broken, connect, sharing_socket};
use crate::message::lost;
use link::{Link, Reactor, Socket};
use rustix::net::{self, SocketFlags};
use state::Problem;
use std::io;
use std::net::SocketAddr;
use std::os::fd::OwnedFd;
use std::rc::Rc;
use std::time::Duration;

/// How long it is tried, counted from the relay's word.
const PUNCH_TIME: Duration = Duration::from_millis(1500);
/// After a reset, both sides start again at the next multiple of this.
const ROUND: Duration = Duration::from_millis(150);
/// The milliseconds into each round at which a server starts, and at which a caller does.
pub(crate) const STEADY: &[u64] = &[0, 32, 32, 32, 32, 32, 32, 32, 32];
pub(crate) const SHIFTING: &[u64] = &[0, 32, 26, 38, 16, 48, 0, 64, 32];
/// How long `accept` rests after an error or a stranger.
const ACCEPT_REST: Duration = Duration::from_millis(20);

/// Waits for `wait`, and tries to connect `own` and `other` in the rounds of `schedule`.
pub(crate) async fn punch(
    reactor: &Rc<Reactor>,
    own: SocketAddr,
    other: SocketAddr,
    wait: Duration,
    schedule: &[u64],
) -> Result<Link, Problem> {
    if own.is_ipv4() != other.is_ipv4() {
        return Err(lost("one side reaches the relay over IPv4 and the other over IPv6"));
    }
    let (start, mut failure) = (turn::now() + wait, None);
    let listener = listen(reactor, own).map_err(broken)?;
    let connecting = async {
        let starts =
            (0..).zip(schedule).map(|(round, shift)| start + round * ROUND + Duration::from_millis(*shift));
        for start in starts.filter(|&start| start >= turn::now()) {
            turn::until(|| turn::reached(start)).await;
            match async { connect(reactor, bound(own)?, other).await }.await {
                Ok(socket) => return socket,
                Err(error) => failure = Some(error),
            }
        }
        std::future::pending().await
    };
    let socket =
        turn::unless(turn::sleep(PUNCH_TIME), turn::race(accept(reactor, &listener, other), connecting))
            .await;
    socket.map(Link::from).ok_or_else(|| {
        let why = failure.map_or("no answer".into(), |error| Problem::from(error).text);
        lost(format_args!("no hole could be punched to {other} ({why})"))
    })
}

fn bound(own: SocketAddr) -> io::Result<OwnedFd> {
    let socket = sharing_socket(own)?;
    net::bind(&socket, &own)?;
    Ok(socket)
}

/// Takes the other's SYN where no router stands in its way.
fn listen(reactor: &Rc<Reactor>, own: SocketAddr) -> io::Result<Socket> {
    let socket = bound(own)?;
    net::listen(&socket, 8)?;
    Socket::new(reactor, socket)
}

/// The other's router may have picked a new port, so only the address has to match.
async fn accept(reactor: &Rc<Reactor>, listener: &Socket, other: SocketAddr) -> Socket {
    loop {
        let accepted = turn::wait(|| {
            listener.reading(|listener| Ok(net::acceptfrom_with(listener, SocketFlags::CLOEXEC)?))
        });
        match accepted.await {
            Ok((socket, Some(from)))
                if SocketAddr::try_from(from.clone()).is_ok_and(|from| from.ip() == other.ip()) =>
            {
                if let Ok(socket) = Socket::new(reactor, socket) {
                    return socket;
                }
            }
            _ => turn::sleep(ACCEPT_REST).await,
        }
    }
}

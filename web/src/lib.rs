//! The page in the browser, and the server that it comes from.
//!
//! This crate knows nothing of pairs or files. It admits the user's own browser, and hands each of
//! the page's requests to a helper process, as one line on its standard input. What the helper prints
//! is the answer. So no run, however long or broken, holds up the page.

mod gate;
mod helper;
mod http;
mod routes;

use gate::Gate;
use helper::Helpers;
use link::{Reactor, Socket};
use state::Problem;
use std::net::{Ipv4Addr, SocketAddr, TcpListener};
use std::process::Command;
use std::rc::Rc;
use std::time::Duration;

/// Any more connections wait in the kernel's queue.
const MAX_CONNECTIONS: usize = 512;

/// The page's server, listening on the loopback address.
pub struct Server {
    reactor: Rc<Reactor>,
    listener: Socket,
    gate: Gate,
}

impl Server {
    /// Port 0 picks a free one.
    pub fn bind(reactor: &Rc<Reactor>, port: u16) -> Result<Self, Problem> {
        let failed = |error| Problem::from(error).during(format_args!("cannot listen on port {port}"));
        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, port)).map_err(failed)?;
        let gate = Gate::new(listener.local_addr()?, &link::tls::secret::<16>()?);
        Ok(Self { reactor: reactor.clone(), listener: Socket::new(reactor, listener.into())?, gate })
    }

    /// What to open in a browser. It holds the secret.
    pub fn address(&self) -> String {
        self.gate.address()
    }

    /// Serves until the process is told to stop. `helper` makes the command that answers one request.
    pub async fn serve(&self, helper: &dyn Fn() -> Command) {
        let helpers = Helpers::new(&self.reactor, helper);
        let visits = async {
            let (mut visits, mut rest_until) = (turn::Tasks::default(), Duration::ZERO);
            loop {
                let accepted = turn::wait(|| {
                    visits.advance();
                    (visits.count() < MAX_CONNECTIONS && turn::reached(rest_until))
                        .then(|| self.listener.accept())?
                });
                match accepted.await {
                    Ok(socket) if self.is_owners(&socket) => {
                        visits.add(routes::attend(socket, &self.gate, &helpers))
                    }
                    // It holds no place, so that another user cannot keep the owner out.
                    Ok(socket) => http::turn_away(socket),
                    // There may be no descriptor left just now.
                    Err(_) => rest_until = turn::now() + Duration::from_secs(1),
                }
            }
        };
        turn::race(turn::until(turn::stopping), turn::race(visits, helpers.follow())).await;
    }

    fn is_owners(&self, socket: &Socket) -> bool {
        // An answer is written in parts, none of which should wait for an acknowledgement.
        let _ = rustix::net::sockopt::set_tcp_nodelay(socket, true);
        let peer =
            rustix::net::getpeername(socket).ok().flatten().and_then(|peer| SocketAddr::try_from(peer).ok());
        peer.is_some_and(|peer| link::is_from_owner(self.gate.own, peer))
    }
}

/// Reads `bytes` as a request, and judges it. That may not panic.
#[doc(hidden)]
pub fn fuzz(bytes: &[u8]) {
    if let Ok(Some(head)) = http::Head::parse(bytes) {
        let gate = Gate::new((Ipv4Addr::LOCALHOST, 1).into(), b"secret");
        let _ = (gate.check_place(&head), gate.check_secret(&head), head.body_length());
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn no_mangled_request_panics() {
        let sample = b"POST /ask HTTP/1.1\r\nHost: 127.0.0.1:1\r\nContent-Length: 2\r\nAuthorization: Bearer 73\r\n\r\n{}";
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..20_000 {
            let mut bytes = sample[..random.usize(sample.len() / 2..=sample.len())].to_vec();
            for _ in 0..random.usize(..4) {
                let at = random.usize(..bytes.len());
                bytes[at] = random.u8(..);
            }
            super::fuzz(&bytes);
        }
        assert!(matches!(super::http::Head::parse(sample), Ok(Some(head)) if head.body_length() == Ok(2)));
    }
}

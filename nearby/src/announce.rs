//! A server's side: announcing, answering, and following the machine's addresses.

use crate::addresses::{self, Address, Changes};
use crate::packet::{LIFETIME, Service};
use crate::trail::Trail;
use crate::wire::{PORT, Port, Wire};
use link::{Allowance, Reactor};
use state::Problem;
use std::net::{IpAddr, SocketAddr};
use std::rc::Rc;
use std::time::Duration;

/// How long a name and its tags last.
const ROTATION: Duration = Duration::from_secs(15 * 60);
/// News is told twice, this far apart.
const REPEAT: Duration = Duration::from_secs(1);
/// When a port that could not be had is tried again.
const RETRY: Duration = Duration::from_secs(10);
/// Answers a second on one wire, and in a burst. The gap is shorter than a client's wait before it calls the relay.
const ANSWERS: (u64, u64) = (4, 10);

/// Makes a server known on the local network.
pub struct Announcer {
    reactor: Rc<Reactor>,
    changes: Changes,
    listening: Vec<SocketAddr>,
    clues: Vec<[u8; 16]>,
    service: Service,
    trail: Trail,
    /// The addresses that `posts` were made for, under the present name.
    settled: Option<Vec<Address>>,
    posts: Vec<Post>,
}

/// A wire, and what is owed to it.
struct Post {
    wire: Wire,
    /// When announcements are due, the next one last.
    due: Vec<Duration>,
    to_group: Allowance,
    direct: Allowance,
}

impl Post {
    fn ips(&self) -> Vec<IpAddr> {
        self.wire.addresses.iter().map(|address| address.ip).collect()
    }

    /// Does one thing, if there is any. A packet that cannot be sent is as good as lost.
    fn serve(&mut self, service: &Service) -> bool {
        if self.due.last().is_some_and(|&due| turn::reached(due)) && self.to_group.take() {
            self.due.pop();
            let _ = self.wire.send(&service.announcement(&self.ips(), LIFETIME), None);
            return true;
        }
        let Some((mut packet, source)) = self.wire.receive() else { return false };
        match self.wire.is_local(source.ip()).then(|| service.query(&mut packet)).flatten() {
            // One answer serves all who have asked, so a flood delays nobody for long.
            Some(_) if source.port() == PORT && self.due.last().is_none_or(|&due| due > turn::now()) => {
                self.due.push(turn::now());
            }
            Some(query) if source.port() != PORT && self.direct.take() => {
                let _ = self.wire.send(&service.direct_answer(&query, &self.ips()), Some(source));
            }
            _ => {}
        }
        true
    }
}

fn new_service(listening: &[SocketAddr], clues: &[[u8; 16]]) -> Result<Service, Problem> {
    Ok(Service::new(link::tls::secret()?, listening.first().map_or(0, SocketAddr::port), clues))
}

impl Announcer {
    /// For a server that listens at these addresses, all with one port. It shows a tag for each clue.
    pub fn new(
        reactor: &Rc<Reactor>,
        listening: Vec<SocketAddr>,
        clues: Vec<[u8; 16]>,
    ) -> Result<Self, Problem> {
        let (changes, service) = (Changes::new(reactor)?, new_service(&listening, &clues)?);
        let (trail, settled, posts) = Default::default();
        Ok(Self { reactor: reactor.clone(), changes, listening, clues, service, trail, settled, posts })
    }

    /// Goes on until the process is told to stop, and then says goodbye. `warn` hears of each new trouble.
    pub async fn run(mut self, warn: impl Fn(&Problem)) {
        let (mut rotation, mut trouble) = (turn::now() + ROTATION, None);
        while !turn::stopping() {
            let failure = self.settle().err();
            failure.iter().filter(|_| failure != trouble).for_each(&warn);
            trouble = failure;
            let next = if trouble.is_some() { turn::now() + RETRY } else { rotation };
            let Self { posts, service, changes, .. } = &mut self;
            let answering = async {
                loop {
                    turn::until(|| {
                        posts.iter_mut().filter_map(|post| post.serve(service).then_some(())).count() > 0
                    })
                    .await;
                    turn::spend(500).await;
                }
            };
            let end = turn::race(turn::until(|| turn::stopping() || turn::reached(next)), changes.next());
            turn::race(end, answering).await;
            if turn::stopping() || turn::now() >= rotation {
                for post in &self.posts {
                    let _ = post.wire.send(&self.service.announcement(&post.ips(), 0), None);
                }
                self.rename();
                rotation = turn::now() + ROTATION;
            }
        }
    }

    fn rename(&mut self) {
        if let Ok(service) = new_service(&self.listening, &self.clues) {
            (self.service, self.settled) = (service, None);
        }
    }

    /// Takes up the addresses that the machine has now.
    fn settle(&mut self) -> Result<(), Problem> {
        let takes = |listener: IpAddr, ip: IpAddr| {
            listener == ip || (listener.is_unspecified() && (listener.is_ipv6() || ip.is_ipv4()))
        };
        let mut addresses = addresses::list()?;
        addresses.retain(|own| self.listening.iter().any(|listener| takes(listener.ip(), own.ip)));
        if addresses.iter().any(|own| !own.ip.is_loopback()) {
            addresses.retain(|own| !own.ip.is_loopback());
        }
        if self.settled.as_ref() == Some(&addresses) {
            return Ok(());
        }
        self.settled = None;
        if self.trail.leads_elsewhere(&addresses) {
            self.rename();
        }
        self.posts.clear();
        let wires = Wire::all(&self.reactor, &addresses, Port::Shared)
            .map_err(|error| Problem::from(error).during(format_args!("cannot share UDP port {PORT}")))?;
        let (allowance, due) =
            (Allowance::new(ANSWERS.0, ANSWERS.1), vec![turn::now() + REPEAT, turn::now()]);
        let post = |wire| Post { wire, due: due.clone(), to_group: allowance, direct: allowance };
        self.posts = wires.into_iter().map(post).collect();
        self.settled = Some(addresses);
        Ok(())
    }
}

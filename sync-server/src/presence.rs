//! `--announce` and `--via`: being where paired clients look.

use crate::directions;
use crate::finding_flags::Finding;
use crate::service::{Server, Share, not_paired};
use link::tls::{Key, KeyId};
use link::{Channel, Link, Reactor};
use nearby::{Announcer, Changes};
use protocol::{Directions, Inquiry, Reception, RelayAddress, Standing};
use relay::{Host, Registration, RelayToken};
use replica::Store;
use settings::complain;
use state::Problem;
use std::cell::RefCell;
use std::collections::VecDeque;
use std::net::{IpAddr, SocketAddr};
use std::rc::Rc;

pub(crate) struct Presence<'a> {
    reactor: &'a Rc<Reactor>,
    server: &'a Server,
    home: &'a Store,
    announces: bool,
    relay: Option<(RelayAddress, RelayToken)>,
    /// Connections that have come by way of the relay, punched or spliced.
    arrivals: RefCell<VecDeque<(Link, SocketAddr)>>,
}

impl<'a> Presence<'a> {
    pub(crate) fn new(
        reactor: &'a Rc<Reactor>,
        server: &'a Server,
        home: &'a Store,
        flags: &Finding,
    ) -> Result<Self, Problem> {
        let presence = Self {
            reactor,
            server,
            home,
            announces: flags.announce,
            relay: flags.relay()?,
            arrivals: RefCell::default(),
        };
        if presence.is_on() && server.shares.len() > nearby::MAX_TAGS {
            return Err(Problem::failed(format_args!(
                "with --announce or --via, one server has at most {} shares",
                nearby::MAX_TAGS
            )));
        }
        Ok(presence)
    }

    fn is_on(&self) -> bool {
        self.announces || self.relay.is_some()
    }

    fn directions(&self, share: &Share, seed: &[u8; 32]) -> Directions {
        directions::of(share, seed, self.announces, self.relay.as_ref().map(|(address, _)| address.clone()))
    }

    /// Leaves word for `--invite`, and gives the work that goes on until the server is told to stop.
    pub(crate) fn start(&self, listening: Vec<SocketAddr>) -> Result<turn::Tasks<'_>, Problem> {
        let (mut tasks, mut clues) = (turn::Tasks::default(), Vec::new());
        if !self.is_on() {
            // A token that says too much still pairs, so a full disk does not stop a plain server here.
            self.server.shares.iter().for_each(|share| _ = directions::note(share, None));
            return Ok(tasks);
        }
        let seed = directions::seed(self.home)?;
        for share in &self.server.shares {
            let directions = self.directions(share, &seed);
            directions::note(share, Some(&directions))?;
            clues.push(directions.clue);
        }
        if self.announces {
            let announcer = Announcer::new(self.reactor, listening, clues.clone())
                .map_err(|problem| problem.during("cannot announce"))?;
            tasks.add(announcer.run(|problem| {
                complain("sync-server", format_args!("warning: not announced for now: {problem}"))
            }));
        }
        if let Some((address, token)) = &self.relay {
            let registration = Registration::new(
                self.reactor,
                (&address.host, address.port),
                token.clone(),
                Key::from_seed(&seed)?,
                clues,
            );
            tasks.add(
                async move { _ = turn::unless(turn::until(turn::stopping), registration.keep(self)).await },
            );
        }
        Ok(tasks)
    }

    pub(crate) fn next_arrival(&self) -> Option<(Link, SocketAddr)> {
        self.arrivals.borrow_mut().pop_front()
    }

    /// Tells a client that has looked for us whether it is at the right server, and how we are found today.
    /// Nothing follows until it speaks again, so it can read this much on a channel of its own.
    pub(crate) async fn brief(&self, channel: &Channel, caller: KeyId) -> Result<(), Problem> {
        let inquiry = Inquiry::receive(channel).await?;
        let seed = settings::key_seed(self.home, "server", None)?.ok_or_else(not_paired)?;
        let shares = || self.server.shares.iter();
        let is_paired = |share: &Share| share.access.borrow_mut().find(caller).is_some();
        let standing = match shares().find(|share| inquiry.clue == Some(self.directions(share, &seed).clue)) {
            None => Standing::Elsewhere,
            Some(share) if is_paired(share) => Standing::Open,
            Some(_) => Standing::Closed,
        };
        let share = match inquiry.secret {
            Some(secret) => shares().find(|share| invites(share, KeyId::of(&secret))),
            None => shares().find(|share| is_paired(share)),
        };
        Reception::new(standing, share.map(|share| self.directions(share, &seed))).send(channel).await?;
        turn::until(|| channel.has_message() || !channel.wants_input()).await;
        Ok(())
    }
}

/// Whether `hash` is that of the secret of an open invitation to `share`.
fn invites(share: &Share, hash: KeyId) -> bool {
    share.access.borrow_mut().invitation(hash).is_ok_and(|found| found.is_some())
}

impl Host for Presence<'_> {
    fn admits(&self, caller: KeyId, invitation: Option<KeyId>) -> bool {
        self.server.shares.iter().any(|share| {
            let is_paired = share.access.borrow_mut().find(caller).is_some();
            is_paired || invitation.is_some_and(|hash| invites(share, hash))
        })
    }

    fn arrive(&self, link: Link, address: SocketAddr) {
        self.arrivals.borrow_mut().push_back((link, address));
    }

    fn report(&self, state: Result<(), &Problem>) {
        let Some((address, _)) = &self.relay else { return };
        let (op, text) = match state {
            Ok(()) => ("registered", "clients can find this server there".into()),
            Err(problem) => ("unregistered", format!("{problem}; trying again")),
        };
        self.server.log.relay(self.home.disk.now(), op, &address.to_string(), &text);
    }

    async fn loss_of(&self, own: IpAddr) {
        match Changes::new(self.reactor) {
            Ok(changes) => changes.loss_of(own).await,
            Err(_) => std::future::pending().await,
        }
    }
}

//! Trying each way to a server. Every connection is TLS with its pinned key, whatever its address.

use super::book::Known;
use crate::context::Context;
use crate::event::way::Via;
use link::tls::Key;
use link::{Channel, Link, Reactor};
use nearby::Search;
use protocol::{Directions, Inquiry, Reception, RelayAddress, Standing};
use relay::Call;
use state::{Cause, Problem};
use std::cell::{Cell, RefCell};
use std::collections::BTreeSet;
use std::net::SocketAddr;
use std::rc::Rc;
use std::time::Duration;

/// How long the local network is tried alone.
const HEAD_START: Duration = Duration::from_millis(400);
/// How long it is listened to, and how long an address that was heard of there is tried.
const LOCAL_TIME: Duration = Duration::from_secs(3);
/// The wait between trying two such addresses, and the most that are tried.
const STAGGER: Duration = Duration::from_millis(100);
const MAX_ADDRESSES: usize = 32;
/// When the relay is used at the latest, counted from the start of punching.
const DIRECT_TIME: Duration = Duration::from_millis(2400);

/// A connection to the server that holds the pinned key.
pub(super) struct Found {
    pub link: Link,
    pub via: Via,
    /// Of the folder that was asked about.
    pub standing: Standing,
    pub directions: Directions,
}

pub(super) struct Seeker<'a> {
    reactor: &'a Rc<Reactor>,
    key: &'a Key,
    peer: &'a Known,
    pub inquiry: Inquiry,
    timeout: Duration,
}

fn lost(text: impl std::fmt::Display) -> Problem {
    Problem::new(Cause::Lost, text)
}

async fn in_time<T>(span: Duration, task: impl Future<Output = Result<T, Problem>>) -> Result<T, Problem> {
    turn::unless(turn::sleep(span), task).await.unwrap_or_else(|| Err(lost("it does not answer")))
}

impl<'a> Seeker<'a> {
    pub(super) fn new(context: &'a Context, key: &'a Key, peer: &'a Known, timeout: Duration) -> Self {
        Self { reactor: &context.reactor, key, peer, inquiry: Inquiry::new(peer.clue(), None), timeout }
    }
    pub(super) fn expects_announcement(&self) -> bool {
        self.peer.directions.as_ref().is_none_or(|directions| directions.announces)
    }

    /// The best way that works. An error's cause is `Refused` if the server has turned this client down,
    /// and else its text has each way with why it failed.
    pub(super) async fn find(&self) -> Result<Found, Problem> {
        let announces = self.expects_announcement();
        let failures = [(); 2].map(|()| RefCell::new(None::<Problem>));
        let settle = async |at: usize, result: Result<Found, Problem>| match result {
            Err(problem) if problem.cause != Cause::Refused => {
                failures[at].replace(Some(problem));
                std::future::pending().await
            }
            result => result,
        };
        let near = async { settle(0, self.nearby().await).await };
        let far = async {
            let head_start = turn::now() + if announces { HEAD_START } else { Duration::ZERO };
            turn::until(|| turn::reached(head_start) || failures[0].borrow().is_some()).await;
            settle(1, self.afar().await).await
        };
        let both_failed = turn::until(|| failures.iter().all(|failure| failure.borrow().is_some()));
        turn::unless(both_failed, turn::race(near, far)).await.unwrap_or_else(|| {
            let [near, far] = failures
                .each_ref()
                .map(|failure| failure.take().map(|problem| problem.text).unwrap_or_default());
            Err(lost(format_args!("no way works. Local network: {near}. {far}")))
        })
    }

    /// Whether a connection could be had now that is not spliced.
    pub(super) async fn does_without_relay(&self, may_punch: bool) -> bool {
        if self.nearby().await.is_ok() {
            return true;
        }
        match self.relay().filter(|_| may_punch) {
            Some((relay, clue)) => async { self.punch(&self.call(relay, clue).await?).await }.await.is_ok(),
            None => false,
        }
    }

    fn turned_down(&self) -> Problem {
        Problem::refused(match self.inquiry.secret {
            Some(_) => {
                "the token was used already or has expired; get a new one with `sync-server --invite NAME DIR` on the server"
            }
            None => {
                "this client is not paired with the server, or was revoked. On the server, run `sync-server --invite NAME DIR` to get a token. \
                 Then run `sync-client --pair TOKEN --peer NAME DIR` here"
            }
        })
    }

    /// Has whoever is at the other end prove that it is the server.
    async fn verify(&self, mut link: Link, via: Via) -> Result<Found, Problem> {
        link.secure(self.key.seeker(self.peer.key)?).await.map_err(lost)?;
        let channel = Channel::default();
        let Reception { standing, directions, .. } =
            link.drive(&channel, None, self.inquiry.ask(&channel)).await?;
        let has_clue = self.peer.directions.is_some();
        if has_clue && self.inquiry.secret.is_none() && standing == Standing::Elsewhere {
            return Err(lost("the server of another folder on that machine answers there"));
        }
        match directions {
            Some(directions) => Ok(Found { link, via, standing, directions }),
            None if has_clue => Err(self.turned_down()),
            // The next server of that machine may be the one.
            None => Err(lost(self.turned_down())),
        }
    }

    async fn dial(&self, address: SocketAddr) -> Result<Found, Problem> {
        let link = in_time(LOCAL_TIME, async {
            link::connect(self.reactor, &[address]).await.map_err(|error| lost(Problem::from(error)))
        });
        in_time(self.timeout.min(3 * LOCAL_TIME), self.verify(link.await?, Via::Lan)).await
    }

    async fn nearby(&self) -> Result<Found, Problem> {
        let (mut search, clue) =
            (Search::new(self.reactor)?, self.peer.directions.as_ref().map(|directions| &directions.clue));
        let (outcome, failures, is_over) = (Cell::new(None), RefCell::new(Vec::new()), Cell::new(false));
        let (outcome, failures, dials) = (&outcome, &failures, RefCell::new(turn::Tasks::default()));
        let (mut tried, mut next_start) = (BTreeSet::new(), turn::now());
        let listening = async {
            while tried.len() < MAX_ADDRESSES {
                let neighbour = search.next().await;
                // Without a clue, anyone's key may turn out to be the right one.
                let addresses =
                    neighbour.addresses.iter().filter(|_| clue.is_none_or(|clue| neighbour.fits(clue)));
                for &address in
                    addresses.filter(|&&address| tried.len() < MAX_ADDRESSES && tried.insert(address))
                {
                    let start = next_start.max(turn::now());
                    next_start = start + STAGGER;
                    dials.borrow_mut().add(async move {
                        turn::until(|| turn::reached(start)).await;
                        match self.dial(address).await {
                            Err(problem) if problem.cause != Cause::Refused => {
                                failures.borrow_mut().push(problem.during(address).text)
                            }
                            result => outcome.set(Some(result)),
                        }
                    });
                }
            }
        };
        let listening = async {
            turn::unless(turn::sleep(LOCAL_TIME), listening).await;
            is_over.set(true);
            std::future::pending().await
        };
        let dialling = turn::wait(|| {
            dials.borrow_mut().advance();
            outcome.take().map(Some).or((is_over.get() && dials.borrow().count() == 0).then_some(None))
        });
        turn::race(listening, dialling).await.unwrap_or_else(|| {
            let failures = failures.borrow();
            Err(lost(match &self.peer.directions {
                _ if !failures.is_empty() => format!("tried {}", failures[..failures.len().min(4)].join("; ")),
                Some(Directions { announces: true, .. }) => "the server was not heard there".into(),
                Some(_) => "the server was not heard there, and last ran without --announce".into(),
                None => "no server was heard there, and the token does not say how to find one. Start the server with --announce or --via \
                         before --invite, or give its HOST PORT in place of --peer"
                    .into(),
            }))
        })
    }

    fn relay(&self) -> Option<(&RelayAddress, &[u8; 16])> {
        let directions = self.peer.directions.as_ref()?;
        Some((directions.relay.as_ref()?, &directions.clue))
    }

    async fn call(&self, relay: &RelayAddress, clue: &[u8; 16]) -> Result<Call, Problem> {
        let call = Call::place(
            self.reactor,
            (&relay.host, relay.port, relay.key),
            self.key,
            (self.peer.key, clue),
            self.inquiry.secret.as_ref().map(|secret| &secret[..]),
        );
        in_time(self.timeout, call)
            .await
            .map_err(|problem| if problem.cause == Cause::Refused { self.turned_down() } else { problem })
    }

    async fn punch(&self, call: &Call) -> Result<Found, Problem> {
        in_time(DIRECT_TIME, async { self.verify(call.punch().await?, Via::Direct).await }).await
    }

    /// The two ways that need the relay. Unless the server refuses, an error names both.
    async fn afar(&self) -> Result<Found, Problem> {
        let Some((relay, clue)) = self.relay() else {
            return Err(lost("Direct and relay: not tried, as the server has no relay (--via)"));
        };
        let failed = |direct: &str, problem: Problem| match problem.cause {
            Cause::Refused => problem,
            _ => lost(format_args!("Direct: {direct}. Relay {relay}: {problem}")),
        };
        let call = self
            .call(relay, clue)
            .await
            .map_err(|problem| failed("not tried, as the relay has to arrange it", problem))?;
        let direct = match self.punch(&call).await {
            Err(problem) if problem.cause != Cause::Refused => problem,
            result => return result,
        };
        let spliced = in_time(self.timeout, async { self.verify(call.splice().await?, Via::Relay).await });
        spliced.await.map_err(|problem| failed(&direct.text, problem))
    }
}

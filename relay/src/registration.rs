//! A server's side: staying registered with a relay, and taking its calls.

use crate::RelayToken;
use crate::dial::{self, Control};
use crate::message::{Message, PATIENCE, PING_EVERY, SILENCE, Ticket, in_time, locator, lost};
use crate::punch::{STEADY, punch};
use link::tls::{Key, KeyId};
use link::{Channel, Link, Reactor};
use state::Problem;
use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr};
use std::rc::Rc;
use std::time::Duration;

/// The waits before connecting again.
const BACK_OFF: (Duration, Duration) = (Duration::from_millis(250), Duration::from_secs(5));
/// The most calls that are being set up at once.
const MAX_CALLS: usize = 256;

/// The server, as a registration sees it.
pub trait Host {
    /// Whether the holder of this key is paired, or `invitation` is the hash of an open one.
    fn admits(&self, caller: KeyId, invitation: Option<KeyId>) -> bool;

    /// Takes a connection on which a caller may speak, whom the relay claims to see at `address`.
    fn arrive(&self, link: Link, address: SocketAddr);

    /// Hears that the server is registered, or why it is not. The same is never told twice in a row.
    fn report(&self, state: Result<(), &Problem>);

    /// Ends if the machine loses this address, on which a connection would only fall silent.
    fn loss_of(&self, own: IpAddr) -> impl Future<Output = ()>;
}

/// A server's place at a relay.
pub struct Registration {
    reactor: Rc<Reactor>,
    host: String,
    port: u16,
    token: RelayToken,
    key: Key,
    clues: Vec<[u8; 16]>,
}

/// The calls that wait for the relay to say where the caller is, and when to start.
type Waiting = RefCell<BTreeMap<Ticket, Option<(SocketAddr, Duration)>>>;

impl Registration {
    /// For the server that holds `key`, and that its clients know by one of `clues`.
    pub fn new(
        reactor: &Rc<Reactor>,
        (host, port): (&str, u16),
        token: RelayToken,
        key: Key,
        clues: Vec<[u8; 16]>,
    ) -> Self {
        Self { reactor: reactor.clone(), host: host.into(), port, token, key, clues }
    }

    /// Connects again and again, and never ends.
    pub async fn keep(&self, host: &impl Host) {
        let (mut wait, mut told) = (BACK_OFF.0, None);
        loop {
            let (began, was_registered) = (turn::now(), Cell::new(false));
            let Err(problem) = self.attend(host, &was_registered).await;
            if was_registered.get() || told.as_ref() != Some(&problem) {
                host.report(Err(&problem));
            }
            told = Some(problem);
            if was_registered.get() && turn::now() > began + BACK_OFF.1 {
                wait = BACK_OFF.0;
            }
            // Servers that lost a relay together do not all come back at once.
            let share = link::tls::secret().map_or(255, |[byte]| byte | 128);
            turn::sleep(wait * share.into() / 255).await;
            wait = (2 * wait).min(BACK_OFF.1);
        }
    }

    async fn attend(
        &self,
        host: &impl Host,
        is_registered: &Cell<bool>,
    ) -> Result<std::convert::Infallible, Problem> {
        let Control { mut link, own, relay } =
            Control::open(&self.reactor, (&self.host, self.port), self.token.key(), &self.key).await?;
        let (channel, waiting) = (Channel::default(), Waiting::default());
        let calls = RefCell::new(turn::Tasks::default());
        let listening = async {
            let locators = self.clues.iter().map(locator).collect();
            Message::Register { secret: self.token.secret, locators }.send(&channel).await?;
            loop {
                match in_time(SILENCE, Message::receive(&channel)).await? {
                    Message::Pong if !is_registered.replace(true) => host.report(Ok(())),
                    Message::Ring { ticket, caller, invitation, address }
                        if calls.borrow().count() < MAX_CALLS =>
                    {
                        let is_welcome = host.admits(caller, invitation);
                        Message::Verdict { ticket, is_welcome }.send(&channel).await?;
                        if is_welcome {
                            calls.borrow_mut().add(self.take(host, &waiting, relay, ticket, address));
                        }
                    }
                    Message::Meet { ticket, address, wait } => {
                        waiting.borrow_mut().entry(ticket).and_modify(|word| *word = Some((address, wait)));
                    }
                    _ => {}
                }
            }
        };
        let pinging = async {
            loop {
                let due = turn::now() + PING_EVERY;
                turn::until(|| {
                    calls.borrow_mut().advance();
                    turn::reached(due)
                })
                .await;
                Message::Ping.send(&channel).await?;
            }
        };
        let logic = link.drive(&channel, None, turn::race(listening, pinging));
        let moved = || Err(lost("this machine's address has changed"));
        turn::unless(host.loss_of(own.ip()), logic).await.unwrap_or_else(moved)
    }

    /// Offers the caller both ways. The one that it does not use ends by itself.
    async fn take(
        &self,
        host: &impl Host,
        waiting: &Waiting,
        relay: SocketAddr,
        ticket: Ticket,
        caller: SocketAddr,
    ) {
        waiting.borrow_mut().insert(ticket, None);
        let attempt = async {
            let (link, own) = dial::join(&self.reactor, relay, ticket).await?;
            host.arrive(link, caller);
            let word = turn::wait(|| waiting.borrow().get(&ticket).copied().flatten().map(Ok));
            let (address, wait) = in_time(PATIENCE, word).await?;
            punch(&self.reactor, own, address, wait, STEADY).await
        };
        if let Ok(link) = attempt.await {
            host.arrive(link, caller);
        }
        waiting.borrow_mut().remove(&ticket);
    }
}

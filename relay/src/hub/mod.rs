//! The relay itself: who is registered, and what each new connection wants.

mod door;
mod meeting;
mod splice;
mod station;

use crate::RelayToken;
use crate::dial::read_exactly;
use crate::message::{JOIN, Message, PATIENCE, Refusal, SILENCE, in_time, lost};
use door::{Door, Seat};
use link::tls::{Key, KeyId};
use link::{Channel, Link, Listener, Socket};
use meeting::Tickets;
use state::Problem;
use station::Station;
use std::cell::{Cell, RefCell};
use std::net::SocketAddr;
use std::rc::Rc;
use std::time::Duration;

const MAX_SERVERS: usize = 1000;
/// Calls and spliced connections, in all and for one server.
const MAX_CALLS: usize = 1000;
const MAX_CALLS_OF_ONE: usize = 250;

/// How often a connection that goes on has its bytes reported.
const REPORT_EVERY: Duration = Duration::from_secs(600);

/// While bytes flow, all other connections get a turn only this often. Hundreds of idle servers would
/// otherwise be looked at for each packet.
const GLANCE: Duration = Duration::from_millis(4);

/// What a relay has to report. A server is named by its key.
#[non_exhaustive]
pub enum News<'a> {
    /// A server has registered from this address.
    Registered(KeyId, SocketAddr),
    /// It has gone, for this reason.
    Left(KeyId, &'a Problem),
    /// The bytes that one connection has carried to a server and from it, since it was last reported.
    Carried(KeyId, [u64; 2]),
    /// Somebody was turned away. At most a few a second are reported.
    Refused(SocketAddr, &'a Problem),
}

/// A TLS connection that has said what it wants.
struct Opening {
    link: Link,
    channel: Rc<Channel>,
    key: KeyId,
    message: Message,
}

/// A call whose two ends are there.
struct Joined {
    station: Rc<Station>,
    ends: [Socket; 2],
    _call: Rc<()>,
}

/// Introduces clients to servers, and forwards their ciphertext.
pub struct Relay<'a> {
    key: Key,
    /// The hash of the token's secret, so that comparing takes no telling time.
    password: KeyId,
    rate: Option<u64>,
    report: &'a dyn Fn(News<'_>),
    /// The newest last. A server that has come back may still have its old place.
    stations: RefCell<Vec<Rc<Station>>>,
    tickets: Tickets,
    /// Has a copy for each call.
    calls: Rc<()>,
    /// The calls that are to be spliced, and when a splice last moved bytes.
    joined: RefCell<Vec<Joined>>,
    flowed: Cell<Duration>,
    refusals: RefCell<link::Allowance>,
}

impl<'a> Relay<'a> {
    /// The relay whose key grows from `seed`. It carries at most `rate` bytes a second each way for one server.
    pub fn new(seed: &[u8; 32], rate: Option<u64>, report: &'a dyn Fn(News<'_>)) -> Result<Self, Problem> {
        Ok(Self {
            key: Key::from_seed(seed)?,
            password: KeyId::of(&RelayToken::of(seed)?.secret),
            rate,
            report,
            stations: RefCell::default(),
            tickets: Tickets::default(),
            calls: Rc::default(),
            joined: RefCell::default(),
            flowed: Cell::default(),
            refusals: link::Allowance::new(1, 10).into(),
        })
    }

    /// Serves until the process is told to stop.
    pub async fn run(&self, listeners: &[Listener]) {
        let (mut connections, mut door, mut acceptor) =
            (turn::Tasks::default(), Door::default(), link::Acceptor::default());
        let (mut splices, mut glanced) = (turn::Tasks::default(), Duration::ZERO);
        loop {
            turn::spend(100).await;
            let accepted = turn::wait(|| {
                if turn::now() > self.flowed.get() + GLANCE || turn::reached(glanced + GLANCE) {
                    connections.advance();
                    glanced = turn::now();
                }
                for joined in self.joined.take() {
                    splices.add(async { _ = self.carry(joined).await });
                }
                splices.advance();
                if turn::stopping() { Some(None) } else { acceptor.accept(listeners).map(Some) }
            });
            let Some((link, _, from)) = accepted.await else { break };
            let from = SocketAddr::new(from.ip().to_canonical(), from.port());
            match door.admit(from.ip()) {
                Ok(seat) => connections.add(async move { _ = self.connection(link, from, seat).await }),
                Err(why) => self.note_refusal(from, &lost(why)),
            }
        }
        splices.finish().await;
    }

    fn note_refusal(&self, from: SocketAddr, problem: &Problem) {
        if self.refusals.borrow_mut().take() {
            (self.report)(News::Refused(from, problem));
        }
    }

    async fn refuse(&self, channel: &Channel, from: SocketAddr, refusal: Refusal) -> Result<(), Problem> {
        let why = match refusal {
            Refusal::BadToken => Some("its relay token is wrong"),
            Refusal::Full => Some("a limit of servers or of calls is reached"),
            _ => None,
        };
        why.iter().for_each(|why| self.note_refusal(from, &lost(why)));
        in_time(PATIENCE, Message::Refused(refusal).send(channel)).await
    }

    /// A connection up to its first message. `None` if it has come to be spliced, or for nothing.
    async fn opening(&self, mut link: Link, from: SocketAddr) -> Result<Option<Opening>, Problem> {
        link.greet().await?;
        if !link.starts_tls().await? {
            let socket = link.into_socket();
            if read_exactly(&socket).await? == [JOIN] {
                self.tickets.redeem(&read_exactly(&socket).await?, socket, from);
            }
            return Ok(None);
        }
        let (key, channel) = (link.secure(self.key.server()?).await?, Rc::<Channel>::default());
        let message = link.drive(&channel, None, Message::receive(&channel)).await?;
        Ok(Some(Opening { link, channel, key, message }))
    }

    async fn connection(&self, link: Link, from: SocketAddr, seat: Seat) -> Result<(), Problem> {
        let eviction = async move {
            turn::until(|| seat.is_lost()).await;
            let problem = lost("too many connections have not said what they want, and it is the oldest");
            self.note_refusal(from, &problem);
            Err(problem)
        };
        let opening = in_time(PATIENCE, turn::race(self.opening(link, from), eviction)).await?;
        let Some(Opening { mut link, channel, key, message }) = opening else { return Ok(()) };
        match message {
            Message::Register { secret, locators } => {
                let refusal = if KeyId::of(&secret) != self.password {
                    Refusal::BadToken
                } else if self.stations.borrow().len() >= MAX_SERVERS {
                    Refusal::Full
                } else {
                    let station = Station::new(key, locators, channel.clone(), self.rate);
                    self.host(link, Rc::new(station), from).await;
                    return Ok(());
                };
                link.drive(&channel, None, self.refuse(&channel, from, refusal)).await
            }
            Message::Call { server, locator, invitation } => {
                // Without the locator, a caller cannot tell a server that is here from one that is not.
                let station =
                    self.stations.borrow().iter().rfind(|station| station.is(server, &locator)).cloned();
                let meeting = async {
                    let station = station.ok_or(Refusal::Absent)?;
                    if Rc::strong_count(&self.calls) > MAX_CALLS
                        || Rc::strong_count(&station) > MAX_CALLS_OF_ONE + 2
                    {
                        return Err(Refusal::Full);
                    }
                    let _call = self.calls.clone();
                    let ends = self.tickets.arrange(&station, &channel, (key, invitation, from)).await?;
                    Ok(Joined { station, ends, _call })
                };
                match link.drive(&channel, None, meeting).await {
                    Ok(joined) => {
                        self.joined.borrow_mut().push(joined);
                        Ok(())
                    }
                    Err(refusal) => link.drive(&channel, None, self.refuse(&channel, from, refusal)).await,
                }
            }
            _ => Ok(()),
        }
    }

    /// Keeps a server on the list for as long as it shows signs of life.
    async fn host(&self, mut link: Link, station: Rc<Station>, from: SocketAddr) {
        self.stations.borrow_mut().push(station.clone());
        (self.report)(News::Registered(station.key, from));
        let channel = &station.channel;
        let logic = async {
            Message::Pong.send(channel).await?;
            loop {
                match in_time(SILENCE, Message::receive(channel)).await? {
                    Message::Ping => in_time(SILENCE, Message::Pong.send(channel)).await?,
                    Message::Verdict { ticket, is_welcome } => self.tickets.judge(&ticket, is_welcome),
                    _ => {}
                }
            }
        };
        let Err::<std::convert::Infallible, Problem>(problem) = link.drive(channel, None, logic).await;
        station.has_left.set(true);
        self.stations.borrow_mut().retain(|other| !Rc::ptr_eq(other, &station));
        (self.report)(News::Left(station.key, &problem));
    }

    async fn carry(&self, Joined { station, ends, _call }: Joined) -> Result<(), Problem> {
        let mut splice = splice::Splice::new(ends)?;
        loop {
            let due = turn::now() + REPORT_EVERY;
            let pause = turn::until(|| turn::stopping() || turn::reached(due));
            let has_ended = turn::unless(pause, splice.run(&station, &self.flowed)).await.is_some();
            (self.report)(News::Carried(station.key, splice.take_counts()));
            if has_ended || turn::stopping() {
                return Ok(());
            }
        }
    }
}

//! One connection to a store: a request out, and its reply in.

use crate::pace::Pace;
use crate::refusal::quote;
use crate::reply::{Garbled, Parser, Reply};
use crate::trust::distrust;
use link::Socket;
use rustls::ClientConnection;
use state::text::count;
use state::{Cause, Problem};
use std::io::{self, ErrorKind, Read, Write};
use std::time::Duration;

/// How long silence is borne once the user has asked to stop. A store that answers can still be
/// given the last commit.
const PARTING: Duration = Duration::from_secs(1);

/// Why there is no reply.
#[derive(Debug)]
pub(crate) enum Fault {
    /// No connection came about, so nothing was sent.
    Unreachable(Problem),
    /// The connection ended before any byte of a reply.
    Unanswered,
    /// It ended in the middle of one.
    Dropped,
    /// Nothing moved for this long.
    Silent(Duration),
    /// What came makes no sense.
    Garbled(Garbled),
    /// Another try would end in the same way.
    Final(Problem),
}

impl From<Garbled> for Problem {
    fn from(Garbled(why): Garbled) -> Self {
        Self::failed(format_args!("the store's answer cannot be used: {why}"))
    }
}

impl From<Fault> for Problem {
    fn from(fault: Fault) -> Self {
        let text = match fault {
            Fault::Unreachable(problem) | Fault::Final(problem) => return problem,
            Fault::Garbled(garbled) => return garbled.into(),
            Fault::Unanswered => "the store closed the connection without an answer".into(),
            Fault::Dropped => "the store closed the connection in the middle of its answer".into(),
            Fault::Silent(span) => {
                format!("the store has not answered for {}", count(span.as_secs(), "second"))
            }
        };
        Self::new(Cause::Lost, text)
    }
}

/// What all connections to a store keep to.
pub(crate) struct Limits {
    pub silence: Duration,
    pub sending: Pace,
    pub receiving: Pace,
}

impl Limits {
    /// The fault, if there has been silence for too long since `heard`.
    pub(crate) fn overdue(&self, heard: Duration) -> Option<Fault> {
        if turn::stopping() && turn::reached(heard + PARTING) {
            return Some(Fault::Final(Problem::stopped()));
        }
        turn::reached(heard.saturating_add(self.silence)).then_some(Fault::Silent(self.silence))
    }
}

/// What one step did. A count of 0 means that only TLS got further.
enum Step {
    Sent(io::Result<usize>),
    Received(io::Result<usize>),
}

/// A socket, with TLS or without.
pub(crate) struct Connection {
    socket: Socket,
    tls: Option<ClientConnection>,
}

fn unless_blocked(result: io::Result<usize>) -> Option<io::Result<usize>> {
    Some(result).filter(|result| !result.as_ref().is_err_and(|error| error.kind() == ErrorKind::WouldBlock))
}

impl Connection {
    /// The handshake is made along with the first request.
    pub(crate) fn new(socket: Socket, tls: Option<ClientConnection>) -> Self {
        Self { socket, tls }
    }

    /// Whether the store has neither spoken nor hung up since its last reply.
    pub(crate) fn is_quiet(&mut self) -> bool {
        unless_blocked(self.receive(&mut [0])).is_none()
    }

    /// Sends the `parts` of a request and reads the reply. It listens while it sends, because a store
    /// may refuse a body and never take the rest of it.
    pub(crate) async fn exchange(
        &mut self,
        mut parts: [&[u8]; 2],
        limit: usize,
        limits: &Limits,
    ) -> Result<Reply, Fault> {
        let (mut parser, mut room) = (Parser::new(limit), vec![0; limits.receiving.portion()]);
        let (mut heard, mut can_send) = (turn::now(), true);
        while !parser.is_done() {
            let part = &mut parts[usize::from(parts[0].is_empty())];
            let portion = &part[..part.len().min(limits.sending.portion())];
            let step = turn::wait(|| {
                let step = unless_blocked(self.receive(&mut room)).map(Step::Received);
                let step =
                    step.or_else(|| can_send.then(|| unless_blocked(self.send(portion)))?.map(Step::Sent));
                step.map(Ok).or_else(|| limits.overdue(heard).map(Err))
            });
            match step.await? {
                // Records that carry nothing are no sign of life, or they could go on for ever.
                Step::Received(Ok(0)) => {
                    turn::pause().await;
                    limits.overdue(heard).map_or(Ok(()), Err)?;
                    continue;
                }
                Step::Received(Ok(count)) => {
                    parser.feed(&room[..count]).map_err(Fault::Garbled)?;
                    limits.receiving.pay(count).await;
                }
                Step::Received(Err(error)) => {
                    self.check_tls(&error)?;
                    break;
                }
                Step::Sent(Ok(count)) => {
                    *part = &part[count..];
                    limits.sending.pay(count).await;
                }
                // The reason may still be there to read.
                Step::Sent(Err(_)) => can_send = false,
            }
            heard = turn::now();
        }
        let fault = if parser.has_begun() { Fault::Dropped } else { Fault::Unanswered };
        let mut reply = parser.finish().ok_or(fault)?;
        let is_early = parts.iter().any(|part| !part.is_empty());
        if is_early && reply.is_success() {
            return Err(Fault::Garbled(Garbled("it reports success before it has had the whole request")));
        }
        reply.keeps_alive &= !is_early && !self.tls.as_ref().is_some_and(|tls| tls.wants_write());
        Ok(reply)
    }

    /// Fails if `error` is from a handshake that the two sides cannot agree on.
    fn check_tls(&self, error: &io::Error) -> Result<(), Fault> {
        match error.get_ref().and_then(|inner| inner.downcast_ref()) {
            Some(rustls::Error::InvalidCertificate(why)) => Err(Fault::Final(distrust(why))),
            Some(other) if self.tls.as_ref().is_some_and(|tls| tls.is_handshaking()) => {
                let why = quote(&other.to_string());
                let text =
                    format!("TLS failed ({why}); if the store speaks plain HTTP, start its URL with http://");
                Err(Fault::Unreachable(Problem::new(Cause::Lost, text)))
            }
            _ => Ok(()),
        }
    }

    /// The end of the connection is an error.
    fn receive(&mut self, room: &mut [u8]) -> io::Result<usize> {
        let count = match &mut self.tls {
            None => self.socket.read(room)?,
            Some(tls) => match unless_blocked(tls.reader().read(room)) {
                Some(result) => result?,
                None => {
                    tls.read_tls(&mut self.socket)?;
                    return tls.process_new_packets().map(|_| 0).map_err(io::Error::other);
                }
            },
        };
        if count == 0 { Err(ErrorKind::UnexpectedEof.into()) } else { Ok(count) }
    }

    fn send(&mut self, bytes: &[u8]) -> io::Result<usize> {
        match &mut self.tls {
            Some(tls) if tls.wants_write() => tls.write_tls(&mut self.socket).map(|_| 0),
            Some(tls) if !tls.is_handshaking() && !bytes.is_empty() => tls.writer().write(bytes),
            None if !bytes.is_empty() => self.socket.write(bytes),
            _ => Err(ErrorKind::WouldBlock.into()),
        }
    }
}

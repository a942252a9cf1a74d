//! Moving bytes between a channel and a socket or a pair of pipes.

use crate::channel::lost;
use crate::reactor::Descriptor;
use crate::tls::{self, KeyId};
use crate::{Channel, Reactor, Socket};
use rustix::net::{RecvFlags, Shutdown};
use state::Problem;
use std::io::{self, ErrorKind, Read, Write};
use std::os::fd::OwnedFd;
use std::rc::Rc;
use std::time::Duration;

/// The ordinary end of a connection.
pub const CLOSED: &str = "the other side closed the connection";
/// How long the last bytes may take to leave.
const LINGER: Duration = Duration::from_secs(5);

/// How long an extended connection stays quiet before it pings.
const PING_AFTER: Duration = Duration::from_secs(3);

/// One connection: it moves bytes between a socket or pipes and a [`Channel`].
pub struct Link {
    input: Descriptor,
    /// Where that is not the same descriptor.
    output: Option<Descriptor>,
    tls: Option<Box<rustls::Connection>>,
    /// Whether rustls may hold decrypted bytes that the channel has not taken.
    decrypted: bool,
}

/// Spreads bytes over time.
struct Pace {
    rate: Option<u64>,
    free_at: Duration,
}

impl Pace {
    const BURST: Duration = Duration::from_millis(50);

    fn allows(&self) -> bool {
        turn::reached(self.free_at)
    }

    fn portion(&self, wanted: usize) -> usize {
        self.rate.map_or(wanted, |rate| wanted.min((rate / 20).max(1).try_into().unwrap_or(usize::MAX)))
    }

    fn used(&mut self, count: usize) {
        if let Some(rate) = self.rate {
            let start = self.free_at.max(turn::now().saturating_sub(Self::BURST));
            self.free_at = start + Duration::from_secs_f64(count as f64 / rate.max(1) as f64);
        }
    }
}

impl From<Socket> for Link {
    fn from(socket: Socket) -> Self {
        Self::of(socket.0, None)
    }
}

impl Link {
    pub(crate) fn of(input: Descriptor, output: Option<Descriptor>) -> Self {
        Self { input, output, tls: None, decrypted: false }
    }

    /// A link over a socket, or over a pipe each way.
    pub fn new(reactor: &Rc<Reactor>, input: OwnedFd, output: Option<OwnedFd>) -> io::Result<Self> {
        // A larger buffer lets two local processes work at once. Pipes refuse, which is no harm.
        let _ = rustix::net::sockopt::set_socket_send_buffer_size(output.as_ref().unwrap_or(&input), 4 << 20);
        Ok(Self::of(reactor.register(input)?, output.map(|output| reactor.register(output)).transpose()?))
    }

    /// The bare socket of a link that has no TLS.
    pub fn into_socket(self) -> Socket {
        Socket(self.input)
    }

    /// Whether the TLS client was made by [`tls::Key::seeker`].
    pub fn has_seeker(&self) -> bool {
        self.tls.as_ref().is_some_and(|tls| tls.alpn_protocol() == Some(tls::SEEKER))
    }

    fn writer(&self) -> &Descriptor {
        self.output.as_ref().unwrap_or(&self.input)
    }

    /// Writes the version 1 header, which a server sends before it knows who is calling.
    pub async fn greet(&self) -> io::Result<()> {
        let written = turn::wait(|| self.writer().write(|mut file| file.write(&tlv::GREETING))).await?;
        if written == tlv::GREETING.len() { Ok(()) } else { Err(ErrorKind::WriteZero.into()) }
    }

    /// Whether the peer's first byte starts a TLS handshake.
    pub async fn starts_tls(&self) -> io::Result<bool> {
        let mut first = [0];
        turn::wait(|| self.input.read(|socket| Ok(rustix::net::recv(socket, &mut first, RecvFlags::PEEK)?)))
            .await?;
        Ok(first == [0x16])
    }

    /// Runs a TLS handshake, and gives the key that the peer proved to hold. A client has to skip
    /// the header that the server sent in the clear.
    pub async fn secure(&mut self, mut connection: rustls::Connection) -> Result<KeyId, Problem> {
        let failed = |error: io::Error| lost(Problem::from(error));
        let mut header =
            vec![
                0;
                if matches!(connection, rustls::Connection::Client(_)) { tlv::GREETING.len() } else { 0 }
            ];
        while connection.is_handshaking() || connection.wants_write() {
            if connection.wants_write() {
                turn::wait(|| self.writer().write(|mut file| connection.write_tls(&mut file)))
                    .await
                    .map_err(failed)?;
                continue;
            }
            let mut read = |mut file: &std::fs::File| {
                if header.is_empty() { connection.read_tls(&mut file) } else { file.read(&mut header) }
            };
            let count = turn::wait(|| self.input.read(&mut read)).await.map_err(failed)?;
            if count == 0 {
                return Err(lost(format_args!("{CLOSED} during the TLS handshake")));
            }
            header.truncate(header.len().saturating_sub(count));
            connection.process_new_packets().map_err(tls::problem)?;
        }
        let key = connection.peer_certificates().and_then(|keys| keys.first()).map(|key| KeyId::of(key));
        (self.tls, self.decrypted) = (Some(connection.into()), true);
        key.ok_or_else(|| lost("the other side showed no key"))
    }

    /// Runs `logic` while moving its bytes, at most `rate` a second each way, and then sends what it
    /// left behind.
    pub async fn drive<T>(
        &mut self,
        channel: &Channel,
        rate: Option<u64>,
        logic: impl Future<Output = T>,
    ) -> T {
        let result = turn::race(logic, async { match self.pump(channel, rate).await {} }).await;
        let drain = async {
            while self.has_output(channel) {
                turn::until(|| self.writer().is_writable()).await;
                self.send(channel, &Pace { rate: None, free_at: Duration::ZERO });
            }
        };
        turn::unless(turn::until(turn::stopping), turn::unless(turn::sleep(LINGER), drain)).await;
        result
    }

    /// Waits for the peer to close. Closing on unread bytes would reset the connection, and could
    /// take our last words with it.
    pub async fn linger(self) {
        let mut rest = [0; 4096];
        let drain = async {
            while turn::wait(|| self.input.read(|mut file| file.read(&mut rest)))
                .await
                .is_ok_and(|count| count > 0)
            {
                turn::spend(20).await;
            }
        };
        if rustix::net::shutdown(&self.writer().file, Shutdown::Write).is_ok() {
            turn::unless(
                turn::until(turn::stopping),
                turn::unless(turn::sleep(Duration::from_secs(1)), drain),
            )
            .await;
        }
    }

    fn has_output(&self, channel: &Channel) -> bool {
        channel.has_output() || self.tls.as_ref().is_some_and(|tls| tls.wants_write())
    }

    async fn pump(&mut self, channel: &Channel, rate: Option<u64>) -> std::convert::Infallible {
        let [mut reading, mut writing] = [(); 2].map(|()| Pace { rate, free_at: turn::now() });
        let (mut heard, mut spoke, mut was_waiting) = (turn::now(), turn::now(), false);
        loop {
            let (read, write) = turn::wait(|| {
                let read =
                    channel.wants_input() && (self.input.is_readable() || self.decrypted) && reading.allows();
                if !(std::mem::replace(&mut was_waiting, channel.is_waiting()) && was_waiting) {
                    heard = turn::now();
                }
                if let Some(limit) = channel
                    .silence()
                    .map(|limit| {
                        if channel.is_extended() {
                            limit.max(PING_AFTER + Duration::from_secs(1))
                        } else {
                            limit
                        }
                    })
                    .filter(|&limit| was_waiting && !read && turn::reached(heard + limit))
                {
                    let why = format!("the other side has not answered for {} seconds", limit.as_secs());
                    channel.end_input(&why);
                    channel.end_output(why);
                    heard = turn::now();
                    return Some((false, false));
                }
                if channel.silence().is_some()
                    && channel.is_extended()
                    && !channel.has_output()
                    && turn::reached(spoke + PING_AFTER)
                {
                    spoke = turn::now();
                    channel.ping();
                }
                let write = self.has_output(channel) && self.writer().is_writable() && writing.allows();
                (read || write).then_some((read, write))
            })
            .await;
            if write && let Some(count) = self.send(channel, &writing) {
                writing.used(count);
                spoke = turn::now();
                // A dead peer's socket still takes pings, so it has to speak where it can.
                if !channel.is_extended() || !channel.wants_input() {
                    heard = turn::now();
                }
            }
            if read && let Some(count) = self.receive(channel, &reading) {
                reading.used(count);
                heard = turn::now();
            }
            turn::spend(400).await;
        }
    }

    fn send(&mut self, channel: &Channel, pace: &Pace) -> Option<usize> {
        let sent = self.output.as_ref().unwrap_or(&self.input).write(|mut file| match &mut self.tls {
            None => channel.output(|bytes| file.write(&bytes[..pace.portion(bytes.len())])),
            Some(tls) => {
                if !tls.wants_write() {
                    channel.output(|bytes| tls.writer().write(&bytes[..pace.portion(bytes.len())]))?;
                }
                tls.write_tls(&mut file)
            }
        });
        match sent? {
            Ok(count) => Some(count),
            Err(error) => {
                channel.end_output(describe(error));
                // What rustls still holds can never go.
                while self
                    .tls
                    .as_mut()
                    .is_some_and(|tls| tls.write_tls(&mut io::sink()).is_ok_and(|count| count > 0))
                {
                }
                None
            }
        }
    }

    fn receive(&mut self, channel: &Channel, pace: &Pace) -> Option<usize> {
        let take = |source: &mut dyn Read| {
            channel.input(|room| {
                let portion = pace.portion(room.len());
                source.read(&mut room[..portion])
            })
        };
        let received = match &mut self.tls {
            None => self.input.read(|mut file| take(&mut file))?,
            Some(tls) => match take(&mut tls.reader()) {
                Err(error) if error.kind() == ErrorKind::WouldBlock => {
                    self.decrypted = false;
                    let read = self.input.read(|mut file| tls.read_tls(&mut file))?;
                    self.decrypted = true;
                    channel.hear();
                    Err(read.and_then(|_| tls.process_new_packets().map_err(io::Error::other)).err()?)
                }
                result => result,
            },
        };
        match received {
            Ok(0) => channel.end_input(CLOSED),
            Ok(count) => return Some(count),
            Err(error) => channel.end_input(describe(error)),
        }
        None
    }
}

fn describe(error: io::Error) -> String {
    match error.kind() {
        ErrorKind::BrokenPipe | ErrorKind::ConnectionReset | ErrorKind::UnexpectedEof => CLOSED.into(),
        _ => Problem::from(error).text,
    }
}

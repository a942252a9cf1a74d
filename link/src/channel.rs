//! The buffers between protocol logic and a transport.

use crate::pack::{PACKED, Packer, Unpacker};
use crate::queue::Queue;
use state::{Cause, Problem};
use std::cell::RefCell;
use std::io;
use std::time::Duration;
use tlv::{Frame, MAX_VALUE, Malformed};

/// The start of a message that is too long for one frame.
const PART: u8 = 9;
/// A sign of life, and nothing else.
const PING: u8 = 11;

/// The longest extended message.
pub const MAX_MESSAGE: usize = 8 << 20;
/// A sender waits while this much is queued, and a transport stops reading at as much.
const HIGH_WATER: usize = 256 * 1024;
/// Short messages may queue beyond that, so that requests get past a stream of file content.
const SHORT: usize = 1024;

/// A message's type and value.
type Received = (u8, Vec<u8>);

#[derive(Default)]
struct Buffers {
    incoming: Queue,
    /// Grows while reads fill it, so that an idle connection stays small.
    read_size: usize,
    unpacker: Unpacker,
    unpacked: Queue,
    parts: Vec<u8>,
    /// Whole messages, not yet compressed.
    queued: Vec<u8>,
    packer: Option<Packer>,
    /// What the transport is sending, and how much of it has gone.
    outgoing: Vec<u8>,
    sent: usize,
    extended: bool,
    silence: Option<Duration>,
    /// Why nothing more will come, and why nothing more can go.
    ended: Option<Problem>,
    broken: Option<Problem>,
    /// The last turn in which the logic waited for the peer.
    waited: Option<Duration>,
    /// When bytes last came, even if only a part of a TLS record.
    heard: Duration,
    traffic: (u64, u64),
}

/// One end of a connection, as protocol logic sees it.
#[derive(Default)]
pub struct Channel(RefCell<Buffers>);

pub(crate) fn lost(text: impl std::fmt::Display) -> Problem {
    Problem::new(Cause::Lost, text)
}

impl Buffers {
    /// `None` until more has come. An inner `None` is a frame that was no whole message.
    fn next_frame(&mut self) -> Result<Option<Option<Received>>, Malformed> {
        let inner = Frame::parse(self.unpacked.data())?;
        let Some(frame) =
            inner.map_or_else(|| Frame::parse(self.incoming.data()), |frame| Ok(Some(frame)))?
        else {
            return Ok(None);
        };
        let (kind, length, is_inner) = (frame.kind, frame.length(), inner.is_some());
        let is_framing = self.extended && matches!(kind, PART | PACKED | PING);
        if self.parts.len() + frame.value.len() > MAX_MESSAGE {
            return Err(Malformed("it is longer than 8 MiB"));
        }
        match kind {
            PACKED if is_framing && is_inner => return Err(Malformed("it is compressed twice")),
            PACKED if is_framing => {
                self.unpacker.unpack(&self.incoming.data()[tlv::HEADER..length], &mut self.unpacked)?
            }
            PING if is_framing => {}
            _ => {
                // Most long messages are two such frames and a few bytes.
                if kind == PART && self.parts.is_empty() {
                    self.parts.reserve(2 * MAX_VALUE + SHORT);
                }
                self.parts.extend_from_slice(frame.value)
            }
        }
        if is_inner { &mut self.unpacked } else { &mut self.incoming }.consume(length);
        Ok(Some((!is_framing).then(|| (kind, std::mem::take(&mut self.parts)))))
    }

    /// `None` means waiting, unless the wait is known to be in vain.
    fn or_wait<T>(&mut self, ready: Option<T>) -> Option<Result<T, Problem>> {
        if ready.is_none() {
            self.waited = Some(turn::now());
        }
        ready.map(Ok).or_else(|| self.ended.clone().map(Err))
    }
}

impl Channel {
    /// From here on both ends know long messages, compression and pings.
    pub fn extend(&self) {
        self.0.borrow_mut().extended = true;
    }

    /// Sets how long the peer may keep us waiting without a sign of life. With a limit, an extended
    /// connection sends pings too.
    pub fn limit_silence(&self, limit: Option<Duration>) {
        self.0.borrow_mut().silence = limit;
    }

    /// Compresses what is sent from here on.
    pub fn compress(&self) {
        let buffers = &mut *self.0.borrow_mut();
        buffers.outgoing.append(&mut buffers.queued);
        buffers.packer = Some(Packer::default());
    }

    /// Queues a message once there is room. A long one is split, and no other gets in between.
    pub async fn send(&self, kind: u8, value: &[u8]) -> Result<(), Problem> {
        self.room_for(value.len()).await?;
        let queued = &mut self.0.borrow_mut().queued;
        let (parts, last) = value.split_at(value.len().saturating_sub(1) / MAX_VALUE * MAX_VALUE);
        parts.chunks(MAX_VALUE).for_each(|value| Frame { kind: PART, value }.write(queued));
        Frame { kind, value: last }.write(queued);
        Ok(())
    }

    /// Queues bytes outside any frame, as version 1 sends a file.
    pub async fn send_raw(&self, bytes: &[u8]) -> Result<(), Problem> {
        self.room_for(bytes.len()).await?;
        self.0.borrow_mut().queued.extend_from_slice(bytes);
        Ok(())
    }

    async fn room_for(&self, length: usize) -> Result<(), Problem> {
        turn::spend(1).await;
        turn::wait(|| {
            let buffers = &mut *self.0.borrow_mut();
            let room = buffers.queued.len() < if length < SHORT { 2 * HIGH_WATER } else { HIGH_WATER };
            if !room {
                buffers.waited = Some(turn::now());
            }
            buffers.broken.clone().map(Err).or(room.then_some(Ok(())))
        })
        .await
    }

    /// The type and value of the next message. Nothing is lost if the wait is given up.
    pub async fn receive(&self) -> Result<Received, Problem> {
        loop {
            turn::spend(1).await;
            let frame = turn::wait(|| {
                let buffers = &mut *self.0.borrow_mut();
                match buffers.next_frame() {
                    Ok(frame) => buffers.or_wait(frame),
                    Err(malformed) => Some(Err(lost(format_args!("the peer sent a {malformed}")))),
                }
            });
            if let Some(message) = frame.await? {
                return Ok(message);
            }
        }
    }

    /// At least one and at most `limit` bytes outside any frame.
    pub async fn receive_raw(&self, limit: u64) -> Result<Vec<u8>, Problem> {
        turn::wait(|| {
            let buffers = &mut *self.0.borrow_mut();
            let data = buffers.incoming.data();
            let bytes = data[..limit.min(data.len() as u64) as usize].to_vec();
            buffers.incoming.consume(bytes.len());
            buffers.or_wait(Some(bytes).filter(|bytes| !bytes.is_empty()))
        })
        .await
    }

    /// Whether a whole frame has come and not been taken.
    pub fn has_message(&self) -> bool {
        !matches!(Frame::parse(self.0.borrow().incoming.data()), Ok(None))
    }

    /// The last time at which the peer was heard, or could not have been for lack of room.
    pub fn heard(&self) -> Duration {
        if self.wants_input() { self.0.borrow().heard } else { turn::now() }
    }

    /// The bytes received and sent so far.
    pub fn traffic(&self) -> (u64, u64) {
        self.0.borrow().traffic
    }
}

/// The side of a transport.
impl Channel {
    /// Whether there is room for more bytes from the peer.
    pub fn wants_input(&self) -> bool {
        let buffers = self.0.borrow();
        buffers.ended.is_none() && buffers.incoming.data().len() < HIGH_WATER
    }

    /// Lets `read` add what has come from the peer.
    pub fn input(&self, read: impl FnOnce(&mut [u8]) -> io::Result<usize>) -> io::Result<usize> {
        let buffers = &mut *self.0.borrow_mut();
        let room = buffers.read_size.max(4096);
        let count = buffers.incoming.fill(room, read)?;
        buffers.read_size = room.max(2 * count).min(HIGH_WATER);
        buffers.traffic.0 += count as u64;
        buffers.heard = turn::now();
        Ok(count)
    }

    /// Whether bytes wait to be sent.
    pub fn has_output(&self) -> bool {
        let buffers = self.0.borrow();
        buffers.broken.is_none() && (buffers.sent < buffers.outgoing.len() || !buffers.queued.is_empty())
    }

    /// Lets `write` take bytes for the peer.
    pub fn output(&self, write: impl FnOnce(&[u8]) -> io::Result<usize>) -> io::Result<usize> {
        let buffers = &mut *self.0.borrow_mut();
        if buffers.sent == buffers.outgoing.len() {
            buffers.sent = 0;
            buffers.outgoing.clear();
            let packed =
                buffers.packer.as_mut().map(|packer| packer.pack(&buffers.queued, &mut buffers.outgoing));
            if packed.transpose()? != Some(true) {
                std::mem::swap(&mut buffers.queued, &mut buffers.outgoing);
            }
            buffers.queued.clear();
        }
        let count = write(&buffers.outgoing[buffers.sent..])?;
        buffers.sent += count;
        buffers.traffic.1 += count as u64;
        Ok(count)
    }

    /// Nothing more will come. What has come can still be received.
    pub fn end_input(&self, why: impl std::fmt::Display) {
        self.0.borrow_mut().ended.get_or_insert_with(|| lost(why));
    }

    /// Nothing more can be sent.
    pub fn end_output(&self, why: impl std::fmt::Display) {
        self.0.borrow_mut().broken.get_or_insert_with(|| lost(why));
    }

    pub(crate) fn hear(&self) {
        self.0.borrow_mut().heard = turn::now();
    }

    pub(crate) fn silence(&self) -> Option<Duration> {
        self.0.borrow().silence
    }

    pub(crate) fn is_extended(&self) -> bool {
        self.0.borrow().extended
    }

    pub(crate) fn is_waiting(&self) -> bool {
        self.0.borrow().waited == Some(turn::now())
    }

    pub(crate) fn ping(&self) {
        Frame { kind: PING, value: &[] }.write(&mut self.0.borrow_mut().queued);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Sends `messages` in pieces of random size, and gives the bytes that it took.
    fn carry(messages: &[Vec<u8>], compress: bool) -> u64 {
        let (near, far, mut random) = (Channel::default(), Channel::default(), fastrand::Rng::with_seed(7));
        near.extend();
        far.extend();
        if compress {
            near.compress();
        }
        let send = async {
            for message in messages {
                near.send(20, message).await?;
                near.ping();
            }
            Ok(())
        };
        let receive = async {
            for message in messages {
                assert!(far.receive().await? == (20, message.clone()));
            }
            Ok::<(), Problem>(())
        };
        let pump = async {
            loop {
                turn::until(|| near.has_output() && far.wants_input()).await;
                let most = random.usize(1..70_000);
                near.output(|bytes| {
                    far.input(|room| io::Read::read(&mut &bytes[..most.min(bytes.len())], room))
                })
                .unwrap();
            }
        };
        turn::complete(turn::race(turn::both(send, receive), pump)).expect("no deadlock").unwrap();
        far.traffic().0
    }

    #[test]
    fn messages_of_every_length_arrive_whole() {
        let lengths = [0, 1, MAX_VALUE - 1, MAX_VALUE, MAX_VALUE + 1, 2 * MAX_VALUE, 5, MAX_MESSAGE];
        let messages = lengths.map(|length| (0..length).map(|at| (at % 251) as u8).collect());
        assert!(carry(&messages, true) * 20 < carry(&messages, false));
    }

    #[test]
    fn compression_backs_off_on_noise_and_comes_back_for_text() {
        let mut random = fastrand::Rng::with_seed(3);
        let noise = (0..32).map(|_| std::iter::repeat_with(|| random.u8(..)).take(1 << 17).collect());
        let messages: Vec<_> = noise.chain(vec![vec![b'a'; 1 << 17]; 256]).collect();
        assert!(carry(&messages, true) < 33 << 17);
    }

    fn refusal(bytes: &[u8]) -> String {
        let (channel, mut rest) = (Channel::default(), bytes);
        channel.extend();
        while channel.input(|room| io::Read::read(&mut rest, room)).unwrap() > 0 {}
        turn::complete(channel.receive()).unwrap().unwrap_err().text
    }

    #[test]
    fn a_bomb_and_an_endless_message_are_refused() {
        let mut bomb = Vec::new();
        Frame { kind: PACKED, value: &zstd::bulk::compress(&vec![0; 50 << 20], 1).unwrap() }.write(&mut bomb);
        assert!(refusal(&bomb).contains("unpacks to more than"));
        let mut endless = Vec::new();
        (0..200).for_each(|_| Frame { kind: PART, value: &[0; MAX_VALUE] }.write(&mut endless));
        assert!(refusal(&endless).contains("longer than 8 MiB"));
    }
}

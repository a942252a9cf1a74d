//! Version 1 messages over a channel.

use link::Channel;
use replica::Piece;
use state::{Cause, File, Hasher, Problem, Time};
pub use tlv::{Message, errno};

/// Queues `message` on `channel`.
pub async fn send(channel: &Channel, message: Message) -> Result<(), Problem> {
    let mut bytes = Vec::new();
    message.encode(&mut bytes);
    channel.send_raw(&bytes).await
}

/// The next message of a known type.
pub async fn receive(channel: &Channel) -> Result<Message, Problem> {
    loop {
        let (kind, value) = channel.receive().await?;
        if let Some(message) =
            Message::decode(tlv::Frame { kind, value: &value }).map_err(crate::malformed)?
        {
            return Ok(message);
        }
    }
}

/// Takes the peer's header. It is read byte by byte, so that other talk is noticed at once.
pub async fn expect_header(channel: &Channel) -> Result<(), Problem> {
    let mut heard = Vec::new();
    while heard.len() < tlv::GREETING.len() && tlv::GREETING.starts_with(&heard) {
        heard.extend(channel.receive_raw(1).await?);
    }
    match heard[..] {
        _ if heard == tlv::GREETING => Ok(()),
        [1, 0, 5, version] => Err(Problem::failed(format_args!(
            "the other side speaks version {version} of the protocol, not 1"
        ))),
        _ => {
            // What else has come already makes the message clearer.
            heard.extend(
                turn::unless(async {}, channel.receive_raw(60))
                    .await
                    .and_then(Result::ok)
                    .unwrap_or_default(),
            );
            let heard = state::text::printable(&heard);
            Err(Problem::failed(format_args!(
                "the other side is no sync-server: it does not speak this protocol; it began with \"{heard}\""
            )))
        }
    }
}

/// A time as version 1 carries it: whole seconds, and none before 1970.
pub fn seconds(time: Time) -> u64 {
    u64::try_from(time.seconds).unwrap_or(0)
}

/// An unread file as version 1 describes it.
pub fn file(mtime: u64, size: u64, mode: Option<u16>) -> File {
    let time = Time { seconds: mtime.try_into().unwrap_or(i64::MAX), nanos: 0 };
    File { size, time, mode: mode.map(|mode| mode & 0o777), ..File::default() }
}

/// The raw bytes that follow a file header, as pieces.
pub struct Body<'a> {
    channel: &'a Channel,
    left: u64,
    hasher: Hasher,
}

impl<'a> Body<'a> {
    /// The body of `size` bytes that comes next on `channel`.
    pub fn new(channel: &'a Channel, size: u64) -> Self {
        Self { channel, left: size, hasher: Hasher::default() }
    }

    /// The next bytes, and after the last an `End` with the fingerprint.
    pub async fn next(&mut self) -> Result<Piece<'static>, Problem> {
        if self.left == 0 {
            return Ok(Piece::End(self.hasher.digest()));
        }
        let bytes = self.channel.receive_raw(self.left).await?;
        self.left -= bytes.len() as u64;
        self.hasher.add(&bytes);
        turn::spend_bytes(bytes.len()).await;
        Ok(Piece::Data(bytes.into()))
    }

    /// Reads the rest, and gives the fingerprint of the whole.
    pub async fn skip(mut self) -> Result<state::Digest, Problem> {
        while !self.next().await?.is_last() {}
        Ok(self.hasher.digest())
    }
}

/// Sends a file's pieces as a header and raw bytes.
///
/// Version 1 cannot take a file back. So the last byte is held until the source is known to be
/// whole, and if it is not, the connection is given up and the peer is left with a broken transfer.
pub struct Upload<'a> {
    channel: &'a Channel,
    header: Option<Message>,
    held: Vec<u8>,
}

impl<'a> Upload<'a> {
    /// Prepares to send `file` under `name`.
    pub fn new(channel: &'a Channel, name: &[u8], file: &File) -> Self {
        let header = Message::FileHeader {
            mtime: seconds(file.time),
            size: file.size,
            mode: file.mode.unwrap_or(0o644),
            name: name.into(),
        };
        Self { channel, header: Some(header), held: Vec::new() }
    }

    /// Takes a piece. Gives the outcome after the last, if the connection can go on.
    pub async fn add(&mut self, piece: Piece<'_>) -> Result<Option<Result<state::Digest, Problem>>, Problem> {
        match piece {
            Piece::Abort(problem) if self.header.is_some() => return Ok(Some(Err(problem))),
            Piece::Abort(problem) => {
                return Err(Problem::new(Cause::Lost, problem.during("a transfer was broken off")));
            }
            Piece::End(fingerprint) => return self.release(Vec::new()).await.map(|()| Some(Ok(fingerprint))),
            // A file of one piece is held whole, so that a change to it costs no connection.
            Piece::Data(bytes) if self.held.is_empty() => self.held = bytes.into(),
            Piece::Data(bytes) => self.release(bytes.into()).await?,
            hole => {
                for start in (0..hole.length()).step_by(1 << 16) {
                    self.release(vec![0; (hole.length() - start).min(1 << 16) as usize]).await?;
                }
            }
        }
        Ok(None)
    }

    async fn release(&mut self, next: Vec<u8>) -> Result<(), Problem> {
        if let Some(header) = self.header.take() {
            send(self.channel, header).await?;
        }
        self.channel.send_raw(&std::mem::replace(&mut self.held, next)).await
    }
}

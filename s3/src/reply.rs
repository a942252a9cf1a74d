//! Reading an HTTP/1.1 reply from bytes that come in pieces of any size.

use storage::Range;

/// How much of a body is always kept: room for any account of an error.
pub(crate) const SHORT_BODY: usize = 64 << 10;
/// The most bytes in all heads and trailers of one reply, those of `100 Continue` included.
const MAX_HEADS: usize = 64 << 10;
const MAX_HEADERS: usize = 128;
const MAX_CHUNK_LINE: usize = 256;

/// What is wrong with a reply.
#[derive(Debug, PartialEq, Eq)]
pub(crate) struct Garbled(pub &'static str);

/// How a body came to its end.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Ending {
    /// Where the reply said that it would.
    #[default]
    Whole,
    /// At our limit, with more to come.
    Cut,
    /// With the connection, so some of it may be missing.
    Closed,
}

/// A final reply.
#[derive(Debug, Default)]
pub(crate) struct Reply {
    pub status: u16,
    /// Names are in lower case.
    headers: Vec<(String, String)>,
    pub body: Vec<u8>,
    pub ending: Ending,
    /// Whether the connection can carry another request.
    pub keeps_alive: bool,
}

impl Reply {
    pub(crate) fn header(&self, name: &str) -> Option<&str> {
        self.headers.iter().find(|(own, _)| own == name).map(|(_, value)| value.as_str())
    }

    pub(crate) fn is_success(&self) -> bool {
        (200..300).contains(&self.status)
    }

    /// The bytes of `range`, from a reply that holds either just those or the object from its start.
    pub(crate) fn into_range(mut self, range: Range) -> Result<Vec<u8>, Garbled> {
        let (count, end) = (self.body.len() as u64, range.offset.saturating_add(range.length));
        match (self.status, self.header("content-range")) {
            (200 | 206, Some(stated)) => {
                let stop = end_of_range(stated, range)
                    .ok_or(Garbled("it holds another range than was asked for"))?;
                if self.ending == Ending::Cut || count != stop - range.offset {
                    return Err(Garbled("it is not as long as its range"));
                }
            }
            (200, None) if self.ending == Ending::Whole || count >= end => {
                self.body.truncate(end.min(count) as usize);
                self.body.drain(..range.offset.min(count) as usize);
                self.body.shrink_to_fit();
            }
            (200, None) if self.ending == Ending::Cut => return Err(Garbled("the object is too large")),
            _ => return Err(Garbled("it does not say how much of the object it holds")),
        }
        Ok(self.body)
    }
}

/// Where `bytes FIRST-LAST/SIZE` ends, if it is all that the object has of `range`.
fn end_of_range(stated: &str, range: Range) -> Option<u64> {
    let (span, size) = stated.strip_prefix("bytes ")?.split_once('/')?;
    let (first, last) = span.split_once('-')?;
    let (first, stop) = (first.parse::<u64>().ok()?, last.parse::<u64>().ok()?.checked_add(1)?);
    let size = if size == "*" { u64::MAX } else { size.parse().ok()? };
    (first == range.offset && first < stop && stop == size.min(first.saturating_add(range.length)))
        .then_some(stop)
}

/// What the next bytes are.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Stage {
    Head,
    /// So many more bytes of a body with a length.
    Sized(u64),
    UntilClosed,
    ChunkSize,
    Chunk(u64),
    ChunkEnd,
    Trailer,
    Done,
}

/// Gathers one reply.
pub(crate) struct Parser {
    stage: Stage,
    /// The head or the line so far.
    text: Vec<u8>,
    head_bytes: usize,
    limit: usize,
    reply: Reply,
}

impl Parser {
    /// A parser that keeps `limit` bytes of the body of a success, or [`SHORT_BODY`] if that is more.
    pub(crate) fn new(limit: usize) -> Self {
        let limit = limit.max(SHORT_BODY);
        Self { stage: Stage::Head, text: Vec::new(), head_bytes: 0, limit, reply: Reply::default() }
    }

    pub(crate) fn has_begun(&self) -> bool {
        self.head_bytes > 0
    }

    pub(crate) fn is_done(&self) -> bool {
        self.stage == Stage::Done
    }

    /// The reply, once no more will come. `None` if it broke off.
    pub(crate) fn finish(self) -> Option<Reply> {
        match self.stage {
            Stage::Done => Some(self.reply),
            Stage::UntilClosed => Some(Reply { ending: Ending::Closed, keeps_alive: false, ..self.reply }),
            _ => None,
        }
    }

    pub(crate) fn feed(&mut self, mut bytes: &[u8]) -> Result<(), Garbled> {
        while !bytes.is_empty() {
            let used = match self.stage {
                Stage::Sized(left) | Stage::Chunk(left) => self.take_body(bytes, left),
                Stage::UntilClosed => self.take_body(bytes, u64::MAX),
                Stage::Head | Stage::ChunkSize | Stage::ChunkEnd | Stage::Trailer => self.take_line(bytes)?,
                Stage::Done => {
                    // These would pass for the start of the next reply.
                    self.reply.keeps_alive = false;
                    bytes.len()
                }
            };
            bytes = &bytes[used..];
        }
        Ok(())
    }

    fn take_body(&mut self, bytes: &[u8], left: u64) -> usize {
        let (offered, room) = (left.min(bytes.len() as u64) as usize, self.limit - self.reply.body.len());
        self.reply.body.extend_from_slice(&bytes[..offered.min(room)]);
        self.stage = match (self.stage, left - offered as u64) {
            _ if offered > room => {
                (self.reply.ending, self.reply.keeps_alive) = (Ending::Cut, false);
                Stage::Done
            }
            (Stage::Sized(_), 0) => Stage::Done,
            (Stage::Sized(_), left) => Stage::Sized(left),
            (Stage::Chunk(_), 0) => Stage::ChunkEnd,
            (Stage::Chunk(_), left) => Stage::Chunk(left),
            (stage, _) => stage,
        };
        offered
    }

    fn take_line(&mut self, bytes: &[u8]) -> Result<usize, Garbled> {
        let used = bytes.iter().position(|&byte| byte == b'\n').map_or(bytes.len(), |end| end + 1);
        if matches!(self.stage, Stage::Head | Stage::Trailer) {
            self.head_bytes += used;
            if self.head_bytes > MAX_HEADS {
                return Err(Garbled("its headers are too long"));
            }
        } else if self.text.len() + used > MAX_CHUNK_LINE {
            return Err(Garbled("its chunks are malformed"));
        }
        self.text.extend_from_slice(&bytes[..used]);
        if !self.text.ends_with(b"\n") {
            return Ok(used);
        }
        let is_blank = self.text.trim_ascii().is_empty();
        self.stage = match self.stage {
            Stage::Head => match self.read_head()? {
                Some(stage) => stage,
                None => return Ok(used),
            },
            Stage::ChunkSize if !is_blank => match httparse::parse_chunk_size(&self.text) {
                Ok(httparse::Status::Complete((_, 0))) => Stage::Trailer,
                Ok(httparse::Status::Complete((_, size))) => Stage::Chunk(size),
                _ => return Err(Garbled("its chunks are malformed")),
            },
            Stage::ChunkEnd if is_blank => Stage::ChunkSize,
            Stage::Trailer if is_blank => Stage::Done,
            Stage::Trailer => Stage::Trailer,
            _ => return Err(Garbled("its chunks are malformed")),
        };
        self.text.clear();
        Ok(used)
    }

    /// What follows the head, once that is whole.
    fn read_head(&mut self) -> Result<Option<Stage>, Garbled> {
        let mut headers = [httparse::EMPTY_HEADER; MAX_HEADERS];
        let mut head = httparse::Response::new(&mut headers);
        if self.text.trim_ascii().is_empty() {
            return Ok(Some(Stage::Head));
        }
        if head.parse(&self.text).map_err(|_| Garbled("it is not HTTP"))?.is_partial() {
            return Ok(None);
        }
        let owned = |header: &httparse::Header<'_>| {
            (header.name.to_ascii_lowercase(), String::from_utf8_lossy(header.value).trim().to_owned())
        };
        let reply = &mut self.reply;
        (reply.status, reply.headers) = (head.code.unwrap_or(0), head.headers.iter().map(owned).collect());
        let closes =
            reply.header("connection").is_some_and(|value| value.to_ascii_lowercase().contains("close"));
        reply.keeps_alive = head.version == Some(1) && !closes;
        self.start_body().map(Some)
    }

    fn start_body(&mut self) -> Result<Stage, Garbled> {
        match self.reply.status {
            100..200 => return Ok(Stage::Head),
            204 | 304 => return Ok(Stage::Done),
            200..300 => {}
            _ => self.limit = SHORT_BODY,
        }
        match (self.reply.header("transfer-encoding"), self.reply.header("content-length")) {
            (Some(coding), _) if coding.eq_ignore_ascii_case("chunked") => Ok(Stage::ChunkSize),
            (Some(_), _) => Err(Garbled("its transfer encoding is unknown")),
            (None, None) => Ok(Stage::UntilClosed),
            (None, Some(text)) => {
                if self.reply.headers.iter().any(|(name, other)| name == "content-length" && other != text) {
                    return Err(Garbled("it has two lengths"));
                }
                let length: u64 = text.parse().map_err(|_| Garbled("its length is not a number"))?;
                self.reply.body.reserve_exact(length.min(self.limit as u64) as usize);
                Ok(if length == 0 { Stage::Done } else { Stage::Sized(length) })
            }
        }
    }
}

//! As much of HTTP/1.1 as one page needs.

use link::Socket;
use std::io;

const MAX_HEAD: usize = 32 << 10;
const MAX_HEADERS: usize = 64;
/// The longest path, with each byte escaped twice, fits.
const MAX_BODY: usize = 4 << 20;

/// On every answer. The page runs its own scripts and nothing else, and cannot turn text into markup.
const PRECAUTIONS: &str = "Content-Security-Policy: default-src 'none'; script-src 'self'; style-src 'self'; \
    img-src 'self'; connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'; \
    require-trusted-types-for 'script'; trusted-types 'none'\r\n\
    X-Content-Type-Options: nosniff\r\n\
    X-Frame-Options: DENY\r\n\
    Referrer-Policy: no-referrer\r\n\
    Cross-Origin-Opener-Policy: same-origin\r\n\
    Cross-Origin-Resource-Policy: same-origin\r\n\
    Cache-Control: no-store\r\n";

pub(crate) const TEXT: &str = "text/plain; charset=utf-8";

/// Why a request is not served. The connection ends with it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Refusal {
    Malformed,
    NoSecret,
    OtherSite,
    OtherUser,
    NotFound,
    LongBody,
    LongHead,
    Busy,
}

impl Refusal {
    pub(crate) fn answer(self) -> Vec<u8> {
        let (status, text) = match self {
            Self::Malformed => ("400 Bad Request", "This request cannot be read."),
            Self::NoSecret => {
                ("401 Unauthorized", "Open the whole address that sync-client --web has printed.")
            }
            Self::OtherSite => ("403 Forbidden", "Open the very address that sync-client --web has printed."),
            Self::OtherUser => ("403 Forbidden", "This page belongs to another user of this machine."),
            Self::NotFound => ("404 Not Found", "There is no such page."),
            Self::LongBody => ("413 Content Too Large", "A request may hold 4 MiB."),
            Self::LongHead => {
                ("431 Request Header Fields Too Large", "A request may have 64 headers, of 32 KiB in all.")
            }
            Self::Busy => ("503 Service Unavailable", "Too much is going on at once. Try again in a moment."),
        };
        answer(status, "Connection: close\r\n", TEXT, text.as_bytes())
    }
}

/// `headers` are whole lines.
pub(crate) fn answer(status: &str, headers: &str, kind: &str, body: &[u8]) -> Vec<u8> {
    let head = format!(
        "HTTP/1.1 {status}\r\n{PRECAUTIONS}{headers}Content-Type: {kind}\r\nContent-Length: {}\r\n\r\n",
        body.len()
    );
    [head.as_bytes(), body].concat()
}

/// Begins an answer that comes in [`chunk`]s.
pub(crate) fn stream() -> String {
    format!(
        "HTTP/1.1 200 OK\r\n{PRECAUTIONS}Content-Type: application/x-ndjson\r\nTransfer-Encoding: chunked\r\n\r\n"
    )
}

/// An empty one is the last.
pub(crate) fn chunk(bytes: &[u8]) -> Vec<u8> {
    [format!("{:x}\r\n", bytes.len()).as_bytes(), bytes, b"\r\n"].concat()
}

/// Says why, if that takes no waiting.
pub(crate) fn turn_away(socket: Socket) {
    let _ = rustix::io::read(&socket, &mut [0; 4096]);
    let _ = rustix::io::write(&socket, &Refusal::OtherUser.answer());
    let _ = rustix::net::shutdown(&socket, rustix::net::Shutdown::Write);
}

/// A request up to its body.
pub(crate) struct Head {
    pub method: String,
    pub target: String,
    headers: Vec<(String, Vec<u8>)>,
    length: usize,
}

impl Head {
    /// `None` if more has to come.
    pub(crate) fn parse(bytes: &[u8]) -> Result<Option<Self>, Refusal> {
        let mut room = [httparse::EMPTY_HEADER; MAX_HEADERS];
        let mut request = httparse::Request::new(&mut room);
        match request.parse(&bytes[..bytes.len().min(MAX_HEAD)]) {
            Ok(httparse::Status::Complete(length)) => Ok(Some(Self {
                method: request.method.unwrap_or_default().into(),
                target: request.path.unwrap_or_default().into(),
                headers: request
                    .headers
                    .iter()
                    .map(|header| (header.name.to_lowercase(), header.value.into()))
                    .collect(),
                length,
            })),
            Ok(httparse::Status::Partial) if bytes.len() < MAX_HEAD => Ok(None),
            Ok(httparse::Status::Partial) | Err(httparse::Error::TooManyHeaders) => Err(Refusal::LongHead),
            Err(_) => Err(Refusal::Malformed),
        }
    }

    /// One that is given twice could be read in two ways, and is refused.
    pub(crate) fn header(&self, name: &str) -> Result<Option<&[u8]>, Refusal> {
        let mut values = self.headers.iter().filter(|(given, _)| given == name).map(|(_, value)| &value[..]);
        let first = values.next();
        if values.next().is_some() { Err(Refusal::Malformed) } else { Ok(first) }
    }

    pub(crate) fn body_length(&self) -> Result<usize, Refusal> {
        let digits = self.header("content-length")?.unwrap_or(b"0");
        if self.header("transfer-encoding")?.is_some()
            || digits.is_empty()
            || !digits.iter().all(u8::is_ascii_digit)
        {
            return Err(Refusal::Malformed);
        }
        String::from_utf8_lossy(digits)
            .parse()
            .ok()
            .filter(|&length| length <= MAX_BODY)
            .ok_or(Refusal::LongBody)
    }

    /// Whether the client wants no further request on this connection.
    pub(crate) fn is_last(&self) -> bool {
        self.header("connection")
            .is_ok_and(|value| value.is_some_and(|value| value.eq_ignore_ascii_case(b"close")))
    }
}

/// Reads one request and its body. `input` keeps what came beyond it. No stranger's body is read, since
/// any site can have the browser send hundreds.
pub(crate) async fn receive(
    socket: &Socket,
    input: &mut Vec<u8>,
    admit: impl Fn(&Head) -> Result<(), Refusal>,
) -> io::Result<Result<(Head, Vec<u8>), Refusal>> {
    let mut room = vec![0; 16 << 10];
    loop {
        match take_request(input, &admit).transpose() {
            Some(request) => return Ok(request),
            None => match socket.receive(&mut room).await? {
                0 => return Err(io::ErrorKind::UnexpectedEof.into()),
                count => input.extend(&room[..count]),
            },
        }
    }
}

fn take_request(
    input: &mut Vec<u8>,
    admit: impl Fn(&Head) -> Result<(), Refusal>,
) -> Result<Option<(Head, Vec<u8>)>, Refusal> {
    let Some(head) = Head::parse(input)? else { return Ok(None) };
    let end = head.length + head.body_length()?;
    if end > head.length {
        admit(&head)?;
    }
    let Some(body) = input.get(head.length..end).map(Vec::from) else { return Ok(None) };
    input.drain(..end);
    Ok(Some((head, body)))
}

//! A store with the bucket `box` on loopback, which misbehaves to order.

use super::Caller;
use rustls::{ServerConfig, ServerConnection, StreamOwned};
use state::text::{hex, unhex};
use std::collections::{BTreeMap, VecDeque};
use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::{Arc, Mutex, MutexGuard};
use std::thread;

/// What to do with one request.
#[derive(Clone)]
pub(super) enum Play {
    /// Serve it.
    Fair,
    /// Send this instead.
    Say(Vec<u8>),
    /// Send this, and hang up.
    SayLast(Vec<u8>),
    /// Send this before reading the body, and hang up.
    Interrupt(Vec<u8>),
    /// Carry it out, but hang up instead of answering.
    LoseReply,
    /// Say nothing until the caller hangs up.
    Stall,
}

/// The head of a request.
#[derive(Clone, Default)]
pub(super) struct Seen {
    pub method: String,
    pub path: String,
    pub query: BTreeMap<String, String>,
    pub headers: BTreeMap<String, String>,
}

#[derive(Default)]
pub(super) struct State {
    pub objects: BTreeMap<String, Vec<u8>>,
    /// For the next requests. Once it runs out, they are served.
    pub script: VecDeque<Play>,
    pub seen: Vec<Seen>,
    pub connections: usize,
    /// What the last TLS handshake asked for.
    pub server_name: Option<String>,
    pub ignores_conditions: bool,
    pub ignores_ranges: bool,
    is_closed: bool,
}

pub(super) struct Mock {
    pub port: u16,
    state: Arc<Mutex<State>>,
}

/// A whole reply. Each of `headers` ends its line.
pub(super) fn http(status: u16, headers: &str, body: impl AsRef<[u8]>) -> Vec<u8> {
    let body = body.as_ref();
    [format!("HTTP/1.1 {status} X\r\n{headers}Content-Length: {}\r\n\r\n", body.len()).as_bytes(), body]
        .concat()
}

/// An error as S3 words it, with `more` after its code.
pub(super) fn error(status: u16, code: &str, more: &str) -> Vec<u8> {
    http(status, "", format!("<?xml version=\"1.0\"?>\n<Error><Code>{code}</Code>{more}</Error>"))
}

/// A page of a listing.
pub(super) fn page(objects: &[(String, usize)], next: Option<&str>) -> Vec<u8> {
    let mut xml = format!("<ListBucketResult xmlns=\"x\"><IsTruncated>{}</IsTruncated>", next.is_some());
    xml.extend(next.map(|token| format!("<NextContinuationToken>{token}</NextContinuationToken>")));
    for (key, size) in objects {
        xml += &format!("<Contents><Key>{}</Key><Size>{size}</Size></Contents>", key.replace('&', "&amp;"));
    }
    http(200, "", xml + "</ListBucketResult>")
}

impl Mock {
    pub(super) fn new() -> Self {
        Self::start(None)
    }

    pub(super) fn start(tls: Option<Arc<ServerConfig>>) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let mock = Self { port: listener.local_addr().unwrap().port(), state: Arc::default() };
        let state = mock.state.clone();
        thread::spawn(move || {
            for socket in listener.incoming().flatten().take_while(|_| !state.lock().unwrap().is_closed) {
                state.lock().unwrap().connections += 1;
                let _ = socket.set_nodelay(true);
                let (state, tls) = (state.clone(), tls.clone());
                thread::spawn(move || match tls {
                    Some(tls) => serve_tls(socket, tls, &state),
                    None => serve(socket, &state),
                });
            }
        });
        mock
    }

    pub(super) fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap()
    }

    /// Sets the script, and forgets the requests so far.
    pub(super) fn play(&self, script: impl IntoIterator<Item = Play>) {
        let mut state = self.state();
        (state.script, state.seen) = (script.into_iter().collect(), Vec::new());
    }

    pub(super) fn say(&self, replies: impl IntoIterator<Item = Vec<u8>>) {
        self.play(replies.into_iter().map(Play::Say));
    }

    pub(super) fn requests(&self) -> usize {
        self.state().seen.len()
    }

    /// Waits until so many requests have come. The mock's threads cannot start a turn, so this looks.
    pub(super) async fn has_seen(&self, count: usize) {
        while self.requests() < count {
            turn::sleep(std::time::Duration::from_millis(1)).await;
        }
    }

    pub(super) fn caller<'a>(&self) -> Caller<'a> {
        Caller::of(format!("http://127.0.0.1:{}", self.port))
    }
}

impl Drop for Mock {
    fn drop(&mut self) {
        if let Ok(mut state) = self.state.lock() {
            state.is_closed = true;
            let _ = TcpStream::connect(("127.0.0.1", self.port));
        }
    }
}

fn decode(text: &str) -> String {
    let mut parts = text.split('%');
    let mut bytes = parts.next().unwrap().replace('+', " ").into_bytes();
    for part in parts {
        bytes.extend(unhex::<1>(&part[..2]).unwrap());
        bytes.extend(part[2..].replace('+', " ").bytes());
    }
    String::from_utf8(bytes).unwrap()
}

fn read_head(stream: &mut impl BufRead) -> Option<Seen> {
    let lines: Vec<_> = stream.lines().map_while(Result::ok).take_while(|line| !line.is_empty()).collect();
    let (method, target) = lines.first()?.strip_suffix(" HTTP/1.1")?.split_once(' ')?;
    let (path, query) = target.split_once('?').unwrap_or((target, ""));
    let query = query.split('&').filter_map(|pair| pair.split_once('='));
    let headers = lines[1..].iter().filter_map(|line| line.split_once(": "));
    Some(Seen {
        method: method.into(),
        path: decode(path),
        query: query.map(|(name, value)| (decode(name), decode(value))).collect(),
        headers: headers.map(|(name, value)| (name.into(), value.into())).collect(),
    })
}

fn serve_tls(mut socket: TcpStream, config: Arc<ServerConfig>, state: &Mutex<State>) -> io::Result<()> {
    let mut tls = ServerConnection::new(config).unwrap();
    tls.complete_io(&mut socket)?;
    state.lock().unwrap().server_name = tls.server_name().map(String::from);
    serve(StreamOwned::new(tls, socket), state)
}

fn serve(stream: impl Read + Write, state: &Mutex<State>) -> io::Result<()> {
    let mut stream = BufReader::new(stream);
    while let Some(request) = read_head(&mut stream) {
        let play = {
            let mut state = state.lock().unwrap();
            state.seen.push(request.clone());
            state.script.pop_front().unwrap_or(Play::Fair)
        };
        let mut body = vec![0; request.headers.get("content-length").map_or(0, |text| text.parse().unwrap())];
        if !matches!(play, Play::Interrupt(_)) {
            stream.read_exact(&mut body)?;
        }
        let (reply, is_last) = match play {
            Play::Fair => (state.lock().unwrap().answer(&request, body), false),
            Play::Say(reply) => (reply, false),
            Play::SayLast(reply) | Play::Interrupt(reply) => (reply, true),
            Play::LoseReply => {
                state.lock().unwrap().answer(&request, body);
                break;
            }
            Play::Stall => return io::copy(&mut stream, &mut io::sink()).map(drop),
        };
        stream.get_mut().write_all(&reply)?;
        stream.get_mut().flush()?;
        if is_last {
            break;
        }
    }
    Ok(())
}

impl State {
    fn answer(&mut self, request: &Seen, body: Vec<u8>) -> Vec<u8> {
        let header = |name| request.headers.get(name).map_or("", String::as_str);
        if !header("authorization").starts_with("AWS4-HMAC-SHA256 Credential=id/")
            || header("x-amz-date").is_empty()
        {
            return error(403, "InvalidAccessKeyId", "");
        }
        if header("x-amz-content-sha256") != hex(ring::digest::digest(&ring::digest::SHA256, &body).as_ref())
        {
            return error(400, "XAmzContentSHA256Mismatch", "");
        }
        if request.path == "/box" {
            return self.list(&request.query);
        }
        let Some(key) = request.path.strip_prefix("/box/") else { return error(404, "NoSuchBucket", "") };
        match (request.method.as_str(), self.objects.get(key)) {
            ("PUT", Some(_)) if header("if-none-match") == "*" && !self.ignores_conditions => {
                error(412, "PreconditionFailed", "")
            }
            ("PUT", _) => {
                self.objects.insert(key.into(), body);
                http(200, "", "")
            }
            ("DELETE", _) => {
                self.objects.remove(key);
                b"HTTP/1.1 204 No Content\r\n\r\n".into()
            }
            (_, None) => error(404, "NoSuchKey", ""),
            (_, Some(object)) if self.ignores_ranges => http(200, "", object),
            (_, Some(object)) => part(object, header("range")),
        }
    }

    /// Three keys a page.
    fn list(&self, query: &BTreeMap<String, String>) -> Vec<u8> {
        let after = query.get("continuation-token").or(query.get("start-after"));
        let rest =
            self.objects.iter().filter(|(key, _)| key.starts_with(&query["prefix"]) && Some(*key) > after);
        let objects: Vec<_> = rest.take(3).map(|(key, object)| (key.clone(), object.len())).collect();
        page(&objects, objects.get(2).map(|(key, _)| key.replace('&', "&amp;")).as_deref())
    }
}

fn part(object: &[u8], range: &str) -> Vec<u8> {
    let (first, last) = range.strip_prefix("bytes=").unwrap().split_once('-').unwrap();
    let (first, size) = (first.parse::<usize>().unwrap(), object.len());
    if first >= size {
        return error(416, "InvalidRange", "");
    }
    let last = last.parse::<usize>().unwrap().min(size - 1);
    http(206, &format!("Content-Range: bytes {first}-{last}/{size}\r\n"), &object[first..=last])
}

//! Making a request, and making it again where that can help.

use crate::connection::Fault;
use crate::pool::Pool;
use crate::refusal::Refusal;
use crate::reply::{Garbled, Reply};
use crate::settings::Settings;
use crate::sign::{Unsigned, payload_hash};
use jiff::Timestamp;
use state::Problem;
use std::time::Duration;

/// The pause before the second try, at most. Each further one is twice as long.
pub(crate) const FIRST_PAUSE: Duration = Duration::from_millis(200);
/// The longest pause, whatever the store asks for.
const MAX_PAUSE: Duration = Duration::from_secs(20);
/// How often a request is made to a store that is busy, or that drops the connection.
pub(crate) const MAX_TRIES: u32 = 8;

/// What to ask of the bucket.
#[derive(Default)]
pub(crate) struct Request<'a> {
    pub method: &'static str,
    /// The object's key, or none for the bucket itself.
    pub key: Option<String>,
    pub query: Vec<(&'static str, String)>,
    pub headers: Vec<(&'static str, String)>,
    pub body: Option<&'a [u8]>,
    /// How many bytes of a reply's body are of use.
    pub limit: usize,
}

/// Why a request did not succeed.
pub(crate) enum Failure {
    Refusal(Refusal),
    Fault(Fault),
}

impl Failure {
    /// After how many tries in all this is the last word.
    fn tries(&self) -> u32 {
        match self {
            Self::Refusal(refusal) if refusal.is_transient() => MAX_TRIES,
            Self::Fault(Fault::Unanswered | Fault::Dropped) => MAX_TRIES,
            Self::Fault(Fault::Unreachable(_)) => 3,
            Self::Fault(Fault::Silent(_)) => 2,
            Self::Refusal(_) | Self::Fault(Fault::Garbled(_) | Fault::Final(_)) => 1,
        }
    }

    /// Whether the request may have been carried out all the same.
    fn leaves_doubt(&self) -> bool {
        match self {
            Self::Refusal(refusal) => refusal.leaves_doubt(),
            Self::Fault(fault) => !matches!(fault, Fault::Unreachable(_) | Fault::Final(_)),
        }
    }
}

/// How the last try failed.
pub(crate) struct GaveUp {
    pub failure: Failure,
    /// Whether any try may have been carried out.
    pub in_doubt: bool,
}

impl GaveUp {
    pub(crate) fn refusal(&self) -> Option<&Refusal> {
        match &self.failure {
            Failure::Refusal(refusal) => Some(refusal),
            Failure::Fault(_) => None,
        }
    }

    pub(crate) fn status(&self) -> Option<u16> {
        self.refusal().map(|refusal| refusal.status)
    }

    pub(crate) fn is_absence(&self) -> bool {
        self.refusal().is_some_and(Refusal::is_absence)
    }
}

/// The way to one bucket.
pub(crate) struct Client {
    pub settings: Settings,
    pub pool: Pool,
    pub first_pause: Duration,
}

impl Client {
    /// Gives only a reply that is a success.
    pub(crate) async fn call(&self, request: &Request<'_>) -> Result<Reply, GaveUp> {
        let payload = payload_hash(request.body.unwrap_or_default()).await;
        let (mut tries, mut in_doubt) = (0, false);
        loop {
            let failure = match self.try_once(request, &payload).await {
                Ok(reply) => return Ok(reply),
                Err(failure) => failure,
            };
            tries += 1;
            in_doubt |= failure.leaves_doubt();
            if tries >= failure.tries() {
                return Err(GaveUp { failure, in_doubt });
            }
            turn::race(turn::until(turn::stopping), turn::sleep(self.pause(tries, &failure))).await;
            if turn::stopping() {
                return Err(GaveUp { failure: Failure::Fault(Fault::Final(Problem::stopped())), in_doubt });
            }
        }
    }

    /// Between half of its length and all of it, so that devices that collided do not again.
    fn pause(&self, tries: u32, failure: &Failure) -> Duration {
        let [chance] = link::tls::secret().unwrap_or([u8::MAX]);
        let own = self.first_pause * (1 << (tries - 1)) * (256 + u32::from(chance)) / 512;
        let asked = match failure {
            Failure::Refusal(refusal) => refusal.retry_after.unwrap_or_default(),
            Failure::Fault(_) => Duration::ZERO,
        };
        own.max(asked).min(MAX_PAUSE)
    }

    async fn try_once(&self, request: &Request<'_>, payload: &str) -> Result<Reply, Failure> {
        // The seat comes first, or a signature could grow old in the queue.
        let seat = self.pool.seat().await;
        let head = self.head(request, payload);
        let parts = [head.as_bytes(), request.body.unwrap_or_default()];
        let reply = seat.exchange(parts, request.limit).await.map_err(Failure::Fault)?;
        if let Some(refusal) = Refusal::of(&reply) {
            return Err(Failure::Refusal(refusal));
        }
        // Such as the login page of a network, or an error that was cut short.
        if request.body.is_some() && reply.header("etag").is_none() && !reply.body.trim_ascii().is_empty() {
            return Err(Failure::Fault(Fault::Garbled(Garbled("it does not confirm the write"))));
        }
        Ok(reply)
    }

    fn head(&self, request: &Request<'_>, payload: &str) -> String {
        let Settings { root, region, credentials, .. } = &self.settings;
        let path = match &request.key {
            Some(key) => format!("{}/{key}", root.path),
            None if root.path.is_empty() => "/".into(),
            None => root.path.clone(),
        };
        let mut headers = request.headers.clone();
        headers.push(("host", root.authority()));
        let unsigned =
            Unsigned { method: request.method, path: &path, query: &request.query, headers, payload };
        let mut head = unsigned.sign(credentials, region, Timestamp::now());
        if let Some(body) = request.body {
            head += &format!("content-type: application/octet-stream\r\ncontent-length: {}\r\n", body.len());
        }
        head + "accept-encoding: identity\r\nuser-agent: tlvsync\r\n\r\n"
    }
}

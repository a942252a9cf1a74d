//! What a store means when it says no, and the sentence for the user.

use crate::address::is_word;
use crate::reply::{Reply, SHORT_BODY};
use crate::xml::Element;
use jiff::Timestamp;
use jiff::fmt::rfc2822::DateTimeParser;
use state::text::{count, harmless};
use state::{Cause, Problem};
use std::time::Duration;

/// How many seconds a signature's time may be off.
const ALLOWED_SKEW: u64 = 15 * 60;
/// How many letters of a store's own words are shown.
const MAX_QUOTE: usize = 200;

const BAD_KEY: [&str; 4] =
    ["InvalidAccessKeyId", "SignatureDoesNotMatch", "InvalidSecurity", "InvalidAccessKey"];
const BAD_TOKEN: [&str; 4] = ["ExpiredToken", "InvalidToken", "InvalidTokenId", "TokenRefreshRequired"];
const TRANSIENT: [&str; 5] =
    ["InternalError", "SlowDown", "ServiceUnavailable", "RequestTimeout", "IncompleteBody"];
/// No code for a lack of room is standard, so these are looked for in the code and in the message.
const NO_ROOM: [&str; 7] = [
    "quotaexceeded",
    "exceededquota",
    "quotalimit",
    "storagefull",
    "insufficientstorage",
    "storagecapexceeded",
    "nospaceleft",
];

/// Text from a store, made short and fit for a terminal.
pub(crate) fn quote(text: &str) -> String {
    match text.char_indices().nth(MAX_QUOTE) {
        Some((end, _)) => harmless(&text[..end]) + "...",
        None => harmless(text),
    }
}

/// A reply that is no success.
#[derive(Debug)]
pub(crate) struct Refusal {
    pub status: u16,
    code: String,
    message: String,
    /// The bucket's region, if the store names one.
    region: Option<String>,
    /// The time by the store's clock.
    time: Option<Timestamp>,
    pub retry_after: Option<Duration>,
}

impl Refusal {
    /// `None` for a success. A 200 whose body is an error is none.
    pub(crate) fn of(reply: &Reply) -> Option<Self> {
        let may_be_error = reply.status != 206 && reply.body.len() <= SHORT_BODY;
        let error =
            may_be_error.then(|| Element::parse(&reply.body)).flatten().filter(|root| root.name == "Error");
        if reply.is_success() && error.is_none() {
            return None;
        }
        let field = |name| error.as_ref()?.text_of(name).map(str::trim);
        let date = reply.header("date").and_then(|date| DateTimeParser::new().parse_timestamp(date).ok());
        let region = reply.header("x-amz-bucket-region").or(field("Region"));
        Some(Self {
            status: reply.status,
            code: quote(field("Code").unwrap_or_default()),
            message: quote(field("Message").unwrap_or_default()),
            region: region.filter(|region| is_word(region, b"-_")).map(quote),
            time: field("ServerTime").and_then(|time| time.parse().ok()).or(date),
            retry_after: reply
                .header("retry-after")
                .and_then(|wait| wait.parse().ok())
                .map(Duration::from_secs),
        })
    }

    /// Whether the object is absent. A bare 404 may come from a proxy, or be about the bucket.
    pub(crate) fn is_absence(&self) -> bool {
        self.status == 404 && self.code == "NoSuchKey"
    }

    /// Whether the same request may succeed in a moment.
    pub(crate) fn is_transient(&self) -> bool {
        let by_status = matches!(self.status, 200..300 | 408 | 409 | 429 | 500 | 502..=504);
        (by_status || TRANSIENT.contains(&self.code.as_str())) && !self.is_full()
    }

    /// Whether the request may have been carried out all the same.
    pub(crate) fn leaves_doubt(&self) -> bool {
        matches!(self.status, 200..300 | 500 | 502..=504)
    }

    fn is_full(&self) -> bool {
        let words = format!("{}{}", self.code, self.message).to_ascii_lowercase().replace([' ', '_'], "");
        self.status == 507 || (self.status != 429 && NO_ROOM.iter().any(|sign| words.contains(sign)))
    }

    /// The cause and what to do about it, for a request that was signed for `region`.
    pub(crate) fn explain(&self, bucket: &str, region: &str, now: Timestamp) -> Problem {
        let (status, code) = (self.status, self.code.as_str());
        let said = match (code, self.message.as_str()) {
            ("", "") => format!("HTTP {status}"),
            (words, "") | ("", words) => format!("HTTP {status}, {words}"),
            (code, message) => format!("HTTP {status}, {code}: {message}"),
        };
        let ahead = self.time.map(|time| now.as_second() - time.as_second());
        let is_skewed = ahead.is_some_and(|ahead| ahead.unsigned_abs() > ALLOWED_SKEW);
        let elsewhere = self.region.as_ref().filter(|&own| own != region && matches!(status, 300..=400));
        let (cause, text) = if self.is_full() {
            (
                Cause::Full,
                format!("the store is full or over its quota ({said}); make room or raise the quota"),
            )
        } else if code == "RequestTimeTooSkewed" || (status == 403 && is_skewed) {
            (Cause::Failed, format!("this machine's clock is {} the store's; set it right", offset(ahead)))
        } else if BAD_TOKEN.contains(&code) {
            (
                Cause::Refused,
                format!("the session token is wrong or has expired ({code}); renew AWS_SESSION_TOKEN"),
            )
        } else if BAD_KEY.contains(&code) || status == 401 {
            let advice = "check AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or the profile";
            (Cause::Refused, format!("the store does not accept the credentials ({said}); {advice}"))
        } else if let Some(own) = elsewhere {
            (Cause::Failed, format!("the bucket is in the region {own}, not {region}; set AWS_REGION={own}"))
        } else if code == "NoSuchBucket" {
            (
                Cause::Refused,
                format!("there is no bucket {bucket}; create it, or check its name and the endpoint"),
            )
        } else if status == 403 {
            let advice = "give this key the rights to list, get, put and delete there";
            (Cause::Refused, format!("access to the bucket {bucket} is denied ({said}); {advice}"))
        } else if (300..400).contains(&status) {
            (
                Cause::Failed,
                format!("the store points elsewhere ({said}); check AWS_ENDPOINT_URL and AWS_REGION"),
            )
        } else if self.is_transient() {
            (Cause::Lost, format!("the store stays busy or out of order ({said}); try again later"))
        } else if code.is_empty() {
            (
                Cause::Failed,
                format!("the answer ({said}) is not that of an S3 service; check AWS_ENDPOINT_URL"),
            )
        } else {
            (Cause::Failed, format!("the store turned the request down ({said})"))
        };
        Problem::new(cause, text)
    }
}

/// Such as `20 minutes behind`.
fn offset(seconds_ahead: Option<i64>) -> String {
    let Some(ahead) = seconds_ahead else { return "too far from".into() };
    let seconds = ahead.unsigned_abs();
    let (unit, name) = match seconds {
        0..120 => (1, "second"),
        120..7200 => (60, "minute"),
        7200..172_800 => (3600, "hour"),
        _ => (86_400, "day"),
    };
    format!("{} {}", count((seconds + unit / 2) / unit, name), if ahead < 0 { "behind" } else { "ahead of" })
}

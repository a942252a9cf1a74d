//! Which service, which bucket, and how a request names them.

use state::Problem;
use state::text::harmless;
use std::fmt;
use std::net::{IpAddr, Ipv6Addr};

/// A key has at most 1024 bytes, and the names of objects need some of them.
const MAX_PREFIX: usize = 900;

/// What `s3://BUCKET/PREFIX` says.
#[derive(Debug, PartialEq, Eq)]
pub(crate) struct Location {
    pub bucket: String,
    /// Empty, or ending in a slash. It is taken letter for letter: `%20` is three of them.
    pub prefix: String,
}

impl Location {
    pub(crate) fn parse(url: &str) -> Result<Self, Problem> {
        let bad = |why| Problem::failed(format_args!("cannot use {}: {why}", harmless(url)));
        let rest = url.strip_prefix("s3://").ok_or_else(|| bad("write it as s3://BUCKET/PREFIX"))?;
        let (bucket, prefix) = rest.split_once('/').unwrap_or((rest, ""));
        if !is_word(bucket, b".-_") || !bucket.starts_with(char::is_alphanumeric) {
            return Err(bad(
                "a bucket's name is letters, digits, dots and dashes; a host goes in AWS_ENDPOINT_URL",
            ));
        }
        let prefix = prefix.trim_end_matches('/');
        if prefix.is_empty() {
            return Ok(Self { bucket: bucket.into(), prefix: String::new() });
        }
        // Some services would tidy such a path and others not, and XML cannot list control characters.
        if prefix.split('/').any(|part| matches!(part, "" | "." | "..")) || prefix.contains(char::is_control)
        {
            return Err(bad("the prefix may hold no control character, and no part that is empty, . or .."));
        }
        if prefix.len() > MAX_PREFIX {
            return Err(bad("the prefix is too long"));
        }
        Ok(Self { bucket: bucket.into(), prefix: format!("{prefix}/") })
    }

    /// Whether the bucket can be one label of a host's name, which a wildcard certificate covers.
    pub(crate) fn is_label(&self) -> bool {
        is_word(&self.bucket, b"-") && !self.bucket.contains(char::is_uppercase)
    }
}

/// Whether `text` is ASCII letters, digits and `others`, and of a sane length.
pub(crate) fn is_word(text: &str, others: &[u8]) -> bool {
    (1..=255).contains(&text.len())
        && text.bytes().all(|byte| byte.is_ascii_alphanumeric() || others.contains(&byte))
}

/// Where requests go.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Endpoint {
    pub is_secure: bool,
    /// In lower case. An IPv6 address has no brackets.
    pub host: String,
    pub port: u16,
    /// Empty, or a path with a slash before it and none after.
    pub path: String,
}

impl Endpoint {
    /// Amazon's own service in `region`.
    pub(crate) fn amazon(region: &str) -> Self {
        let country = if region.starts_with("cn-") { ".cn" } else { "" };
        let host = format!("s3.{region}.amazonaws.com{country}");
        Self { is_secure: true, host, port: 443, path: String::new() }
    }

    /// Reads `[http[s]://]HOST[:PORT][/PATH]`. With no scheme it is HTTPS.
    pub(crate) fn parse(url: &str) -> Option<Self> {
        let (scheme, rest) = url.split_once("://").unwrap_or(("https", url));
        let (is_secure, usual_port) = match scheme.to_ascii_lowercase().as_str() {
            "https" => (true, 443),
            "http" => (false, 80),
            _ => return None,
        };
        let (authority, path) = rest.split_at(rest.find('/').unwrap_or(rest.len()));
        let (host, port) = match authority.rsplit_once(':') {
            Some((host, port)) if !authority.ends_with(']') => (host, port.parse().ok()?),
            _ => (authority, usual_port),
        };
        let host = match host.strip_prefix('[') {
            Some(address) => address.strip_suffix(']')?.parse::<Ipv6Addr>().ok()?.to_string(),
            None => is_word(host, b".-_").then(|| host.to_ascii_lowercase())?,
        };
        let path = path.trim_end_matches('/');
        (path.is_empty() || is_word(path, b"/.-_~")).then(|| Self {
            is_secure,
            host,
            port,
            path: path.into(),
        })
    }

    /// The endpoint whose root is `bucket`. An address cannot take a label, so there it is in the path.
    pub(crate) fn with_bucket(&self, bucket: &str, in_host: bool) -> Self {
        if in_host && self.host.parse::<IpAddr>().is_err() {
            Self { host: format!("{bucket}.{}", self.host), ..self.clone() }
        } else {
            Self { path: format!("{}/{bucket}", self.path), ..self.clone() }
        }
    }

    /// The value of the `Host` header.
    pub(crate) fn authority(&self) -> String {
        let host = if self.host.contains(':') { format!("[{}]", self.host) } else { self.host.clone() };
        match (self.is_secure, self.port) {
            (true, 443) | (false, 80) => host,
            (_, port) => format!("{host}:{port}"),
        }
    }
}

impl fmt::Display for Endpoint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}://{}{}", if self.is_secure { "https" } else { "http" }, self.authority(), self.path)
    }
}

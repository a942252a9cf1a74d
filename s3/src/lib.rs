//! An S3 bucket as a [`storage::Storage`].
//!
//! [`Bucket`] turns each call into requests. Below it, `client` signs them and tries again where that
//! can help, `pool` and `connection` carry them, and `reply`, `xml` and `listing` read what comes
//! back. Those last three do no I/O and trust nothing.

mod address;
mod bucket;
mod client;
mod connection;
mod listing;
mod pace;
mod pool;
mod profile;
mod refusal;
mod reply;
mod settings;
mod sign;
#[cfg(test)]
mod tests;
mod trust;
mod xml;

pub use bucket::Bucket;

/// Feeds `bytes` to every parser. None may panic.
#[doc(hidden)]
pub fn fuzz(bytes: &[u8]) {
    for piece in [7, bytes.len().max(1)] {
        let mut parser = reply::Parser::new(1000);
        if bytes.chunks(piece).try_for_each(|piece| parser.feed(piece)).is_ok()
            && let Some(reply) = parser.finish()
        {
            if let Some(refusal) = refusal::Refusal::of(&reply) {
                refusal.explain("bucket", "region", jiff::Timestamp::UNIX_EPOCH);
            }
            let _ = reply.into_range(storage::Range { offset: 2, length: 5 });
        }
    }
    let _ = listing::Page::parse(bytes, "");
    let text = String::from_utf8_lossy(bytes);
    profile::section(&text, "default");
    let _ = (address::Location::parse(&text), address::Endpoint::parse(&text));
}

//! The first bytes on every connection.

use link::Channel;
use protocol::{Message, v1};
use state::Problem;

/// What a server answers to the greeting.
pub(crate) enum Answer {
    /// Ours names what it can do.
    Extended(Vec<String>),
    /// One of version 1 fails or ignores the probe, and begins a list of so many files.
    Version1(u64),
}

pub(crate) async fn answer(channel: &Channel) -> Result<Answer, Problem> {
    loop {
        let (kind, value) = channel.receive().await?;
        if let Ok(Some(Message::Welcome { capabilities })) = Message::decode(kind, &value) {
            return Ok(Answer::Extended(capabilities));
        }
        match v1::Message::decode(tlv::Frame { kind, value: &value }).map_err(protocol::malformed)? {
            Some(v1::Message::Notification { name, .. })
                if name.starts_with(protocol::REFUSAL.as_bytes()) =>
            {
                return Err(Problem::refused(String::from_utf8_lossy(&name[protocol::REFUSAL.len()..])));
            }
            Some(v1::Message::FileHeader { size, .. }) => _ = v1::Body::new(channel, size).skip().await?,
            Some(v1::Message::ListHeader { entries }) => return Ok(Answer::Version1(entries)),
            _ => {}
        }
    }
}

/// Sends the header and the probe for extensions, and takes the server's header.
pub async fn greet(channel: &Channel) -> Result<(), Problem> {
    // A peer that has gone may have left words that say more than the failure to send would.
    let _ = channel.send_raw(&tlv::GREETING).await;
    let _ = v1::send(channel, v1::Message::FileRequest { name: protocol::PROBE.into() }).await;
    let _ = v1::send(channel, v1::Message::ListRequest).await;
    v1::expect_header(channel).await
}

//! The first bytes on every connection.

use link::Channel;
use protocol::v1;
use state::Problem;

/// Sends the header and the probe for extensions, and takes the server's header.
pub async fn greet(channel: &Channel) -> Result<(), Problem> {
    // A peer that has gone may have left words that say more than the failure to send would.
    let _ = channel.send_raw(&tlv::GREETING).await;
    let _ = v1::send(channel, v1::Message::FileRequest { name: protocol::PROBE.into() }).await;
    let _ = v1::send(channel, v1::Message::ListRequest).await;
    v1::expect_header(channel).await
}

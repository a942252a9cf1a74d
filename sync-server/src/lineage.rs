//! Answering a client's questions about the lineage of a replica, and taking its lesson.

use link::Channel;
use protocol::{Addition, MAX_LINEAGE, Message, malformed, receive_bytes, send_object};
use replica::View;
use state::Problem;
use state::lineage::{Lesson, Query};

/// A query holds no records, and so is small.
const MAX_QUERY: u64 = 32 << 20;
const GARBLED: tlv::Malformed = tlv::Malformed("its lineage cannot be read");

/// Says how the lineage stands, unless the client knows that.
pub(crate) async fn announce(channel: &Channel, view: &View, peer: &str) -> Result<(), Problem> {
    match view.has_last_learned_from(peer) {
        true => Ok(()),
        false => Addition::Lineage { head: view.lineage_head(), has_learned: false }.send(channel).await,
    }
}

pub(crate) async fn trace(
    channel: &Channel,
    view: &mut View,
    peer: &str,
    size: u64,
    writable: bool,
) -> Result<(), Problem> {
    // The client has worked the answer out. The run still has to be recorded in the lineage.
    if size == 0 {
        return view.lineage().map(drop);
    }
    let query = Query::decode(&receive_bytes(channel, size, MAX_QUERY).await?).ok_or(malformed(GARBLED))?;
    if query.starts_over() && writable {
        view.forget_lineage();
    }
    let excerpt = view
        .lineage()?
        .answer_after(&view.indexed_for_lineage()?, &view.traced_tree(), &query)
        .with_returns(&view.returns(peer)?)
        .encode();
    Addition::Excerpt { size: excerpt.len() as u64 }.send(channel).await?;
    send_object(channel, &excerpt).await
}

pub(crate) async fn learn(channel: &Channel, view: &mut View, peer: &str, size: u64) -> Result<(), Problem> {
    let lesson =
        Lesson::decode(&receive_bytes(channel, size, MAX_LINEAGE).await?).ok_or(malformed(GARBLED))?;
    if let Some((head, has_learned)) = view.learn(Some(peer), |latest| latest.learn(&lesson)) {
        Addition::Lineage { head, has_learned }.send(channel).await?;
    }
    Message::Finished.send(channel).await
}

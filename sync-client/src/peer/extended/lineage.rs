//! Asking our own server about its lineage, without a round trip of its own where that can be.

use super::{Extended, listing};
use crate::peer::Known;
use link::Channel;
use protocol::{Addition, Incoming, MAX_LINEAGE, capability};
use state::lineage::{Excerpt, Head, Lineage, Query};
use state::{Entry, Problem};

/// A query that has gone ahead of the listing.
pub(super) struct Ahead {
    query: Vec<u8>,
    answer: Option<Vec<u8>>,
}

async fn receive_excerpt(channel: &Channel) -> Result<Vec<u8>, Problem> {
    loop {
        match Incoming::receive(channel).await? {
            Incoming::Addition(Addition::Excerpt { size }) => {
                return protocol::receive_bytes(channel, size, MAX_LINEAGE).await;
            }
            Incoming::Message(other) => return Err(other.unexpected()),
            _ => {}
        }
    }
}

impl Extended<'_> {
    /// Sends `bytes` behind the message that announces their size.
    pub(super) async fn send_with(
        &mut self,
        announce: fn(u64) -> Addition,
        bytes: &[u8],
    ) -> Result<(), Problem> {
        let channel = self.channel;
        let sent = async {
            announce(bytes.len() as u64).send(channel).await?;
            protocol::send_object(channel, bytes).await
        };
        self.explain(sent.await).await
    }

    pub(super) async fn ask_ahead(&mut self, query: &Query) -> Result<(), Problem> {
        let query = query.encode();
        self.is_settled = false;
        self.send_with(|size| Addition::Trace { size }, &query).await?;
        self.ahead = Some(Ahead { query, answer: None });
        Ok(())
    }

    /// Lists the tree. The answer to a query that has gone ahead comes first.
    pub(super) async fn list(&mut self, known: Known<'_>) -> Result<Entry, Problem> {
        let (channel, merkle) = (self.channel, self.can(capability::MERKLE));
        let owed = self.ahead.as_mut().filter(|ahead| ahead.answer.is_none());
        let first = async {
            if let Some(ahead) = owed {
                ahead.answer = Some(receive_excerpt(channel).await?);
            }
            Ok(())
        };
        listing::fetch(channel, self.top.clone(), known, merkle, listing::Of::Tree, first).await
    }

    pub(super) async fn excerpt(&mut self, query: &Query, tree: &Entry) -> Result<Excerpt, Problem> {
        let (asked, ahead) = (query.encode(), self.ahead.take());
        self.is_settled = false;
        let is_blank = self.lineage.0 == Some(Head::default())
            && tree.children().is_empty()
            && !self.top.hides
            && self.selection.is_empty();
        let bytes = match ahead.filter(|ahead| ahead.query == asked).and_then(|ahead| ahead.answer) {
            Some(answer) => answer,
            // An empty folder without a lineage can give only one answer.
            None if is_blank && !query.starts_over() && self.can(capability::BRIEF) => {
                self.send_with(|size| Addition::Trace { size }, &[]).await?;
                Lineage::default().answer(tree, query).encode()
            }
            None => {
                self.send_with(|size| Addition::Trace { size }, &asked).await?;
                receive_excerpt(self.channel).await?
            }
        };
        Excerpt::decode(&bytes).ok_or(protocol::malformed(tlv::Malformed("its lineage cannot be read")))
    }
}

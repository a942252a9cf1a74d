//! A client's side: asking a relay for a server.

use crate::dial::{self, Control};
use crate::message::{Message, PATIENCE, Ticket, in_time, locator};
use crate::punch::{SHIFTING, punch};
use link::tls::{Key, KeyId};
use link::{Channel, Link, Reactor};
use state::Problem;
use std::net::SocketAddr;
use std::rc::Rc;
use std::time::Duration;

/// A call that the server has taken. Dropping it hangs up, but ends no connection that is in use.
pub struct Call {
    reactor: Rc<Reactor>,
    control: Control,
    ticket: Ticket,
    server: SocketAddr,
    wait: Duration,
}

impl Call {
    /// Asks the relay at this host and port, which has to hold the key `pinned`, for the server that has
    /// this key and clue. `invitation` is the secret of a token that is yet to be used; only its hash is
    /// sent. The cause of an error is `Refused` only if the server does not admit the holder of `key`.
    pub async fn place(
        reactor: &Rc<Reactor>,
        (host, port, pinned): (&str, u16, KeyId),
        key: &Key,
        (server, clue): (KeyId, &[u8; 16]),
        invitation: Option<&[u8]>,
    ) -> Result<Self, Problem> {
        let (mut control, channel) =
            (Control::open(reactor, (host, port), pinned, key).await?, Channel::default());
        let logic = async {
            Message::Call { server, locator: locator(clue), invitation: invitation.map(KeyId::of) }
                .send(&channel)
                .await?;
            loop {
                match Message::receive(&channel).await? {
                    Message::Ping => Message::Pong.send(&channel).await?,
                    Message::Meet { ticket, address, wait } => return Ok((ticket, address, wait)),
                    _ => {}
                }
            }
        };
        // Longer than the relay waits for the server, so that it can say so.
        let (ticket, server, wait) = control.link.drive(&channel, None, in_time(2 * PATIENCE, logic)).await?;
        Ok(Self { reactor: reactor.clone(), control, ticket, server, wait })
    }

    /// Tries for a connection that does without the relay. The server has begun, so this must follow at once.
    pub async fn punch(&self) -> Result<Link, Problem> {
        punch(&self.reactor, self.control.own, self.server, self.wait, SHIFTING).await
    }

    /// A connection through the relay. The call has to last until the server is heard on it.
    pub async fn splice(&self) -> Result<Link, Problem> {
        Ok(dial::join(&self.reactor, self.control.relay, self.ticket).await?.0)
    }
}

//! One call: asking the server, timing the punch, and collecting the two ends to splice.

use super::station::Station;
use crate::message::{Message, PATIENCE, Refusal, Ticket, in_time};
use link::tls::{self, KeyId};
use link::{Channel, Socket};
use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::rc::Rc;
use std::time::Duration;

/// A round trip that is longer than this says more about load than about distance.
const LONGEST_TRIP: Duration = Duration::from_secs(1);

/// What has come for one ticket.
#[derive(Default)]
struct Slot {
    verdict: Cell<Option<bool>>,
    end: RefCell<Option<(Socket, SocketAddr)>>,
}

/// The tickets that are out.
#[derive(Default)]
pub(super) struct Tickets(RefCell<BTreeMap<Ticket, Rc<Slot>>>);

/// A ticket that is valid until this is dropped.
struct Issued<'a> {
    tickets: &'a Tickets,
    ticket: Ticket,
    slot: Rc<Slot>,
}

impl Drop for Issued<'_> {
    fn drop(&mut self) {
        self.tickets.0.borrow_mut().remove(&self.ticket);
    }
}

impl Tickets {
    fn issue(&self) -> Result<Issued<'_>, Refusal> {
        let (ticket, slot) = (tls::secret().map_err(|_| Refusal::Other)?, Rc::<Slot>::default());
        self.0.borrow_mut().insert(ticket, slot.clone());
        Ok(Issued { tickets: self, ticket, slot })
    }

    pub(super) fn judge(&self, ticket: &Ticket, is_welcome: bool) {
        if let Some(slot) = self.0.borrow().get(ticket) {
            slot.verdict.set(Some(is_welcome));
        }
    }

    /// Hands a connection to the call that waits for it. Without one it is closed.
    pub(super) fn redeem(&self, ticket: &Ticket, socket: Socket, from: SocketAddr) {
        if let Some(slot) = self.0.borrow_mut().remove(ticket) {
            // To join is to agree, and the verdict on the other connection may be slower.
            slot.verdict.set(Some(true));
            slot.end.replace(Some((socket, from)));
        }
    }

    /// Gives the caller's end and the server's, unless the caller does without them.
    pub(super) async fn arrange(
        &self,
        station: &Station,
        channel: &Channel,
        (caller, invitation, address): (KeyId, Option<KeyId>, SocketAddr),
    ) -> Result<[Socket; 2], Refusal> {
        let (callers, servers, began) = (self.issue()?, self.issue()?, turn::now());
        let trip = || (turn::now() - began).min(LONGEST_TRIP);
        let ping = async {
            Message::Ping.send(channel).await.or(Err(Refusal::Other))?;
            while Message::receive(channel).await.or(Err(Refusal::Other))? != Message::Pong {}
            Ok(trip())
        };
        let ring = async {
            let ring = Message::Ring { ticket: servers.ticket, caller, invitation, address };
            ring.send(&station.channel).await.or(Err(Refusal::Silent))?;
            // This does not wait for the ping, or a revoked client could keep all the server's calls busy.
            if !turn::wait(|| servers.slot.verdict.get()).await {
                return Err(Refusal::Unwelcome);
            }
            Ok((trip(), turn::wait(|| servers.slot.end.take()).await))
        };
        let answers = turn::unless(turn::sleep(PATIENCE), turn::both(ping, ring));
        let answers = turn::unless(turn::until(|| station.has_left.get()), answers).await;
        let (callers_trip, (servers_trip, (servers_end, servers_address))) =
            answers.ok_or(Refusal::Absent)?.ok_or(Refusal::Silent)??;
        // The nearer side waits until the word has reached the farther.
        let wait = |own: Duration, other: Duration| other.saturating_sub(own) / 2;
        let meet = async {
            Message::Meet { ticket: servers.ticket, address, wait: wait(servers_trip, callers_trip) }
                .send(&station.channel)
                .await?;
            Message::Meet {
                ticket: callers.ticket,
                address: servers_address,
                wait: wait(callers_trip, servers_trip),
            }
            .send(channel)
            .await?;
            let hang_up = async {
                loop {
                    Message::receive(channel).await?;
                }
            };
            turn::race(turn::wait(|| callers.slot.end.take().map(Ok)), hang_up).await
        };
        let (callers_end, _) = in_time(PATIENCE, meet).await.map_err(|_| Refusal::Other)?;
        Ok([callers_end, servers_end])
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_refused_caller_that_stays_silent_holds_no_call() {
        let (key, tickets, channel) = (KeyId::of(b"key"), Tickets::default(), Channel::default());
        let station = Station::new(key, Vec::new(), Rc::default(), None);
        let server = async {
            turn::until(|| station.channel.has_output()).await;
            tickets.0.borrow().keys().for_each(|ticket| tickets.judge(ticket, false));
            std::future::pending().await
        };
        let call = tickets.arrange(&station, &channel, (key, None, "192.0.2.1:9".parse().unwrap()));
        assert_eq!(turn::complete(turn::race(call, server)).unwrap().err(), Some(Refusal::Unwelcome));
        assert!(turn::now().is_zero() && tickets.0.borrow().is_empty());
    }
}

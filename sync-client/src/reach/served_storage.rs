//! A folder of a `sync-server` as the storage of a vault.

use super::greeting::{Answer, answer};
use link::Channel;
use protocol::{Addition, Incoming, Message, capability, receive_object, send_object};
use state::{Cause, Problem};
use std::cell::Cell;
use storage::{MAX_LISTED, Name, Range, Reply, Section, Storage};

/// Calls are sent as they come, and answered in that order.
pub(super) struct ServedStorage<'a> {
    channel: &'a Channel,
    is_writable: bool,
    /// How many calls have been made, sent whole, and answered whole.
    made: Cell<u64>,
    sent: Cell<u64>,
    answered: Cell<u64>,
    /// Set once a call has ended half way, after which no answer can be matched to its call.
    broken: Cell<Option<Problem>>,
}

/// Breaks the connection if its call is given up.
struct Call<'a>(&'a Cell<Option<Problem>>, Option<Problem>);

impl Drop for Call<'_> {
    fn drop(&mut self) {
        self.0.set(self.0.take().or(self.1.take()));
    }
}

fn out_of_turn() -> Problem {
    Problem::new(Cause::Lost, "the server answered out of turn")
}

impl<'a> ServedStorage<'a> {
    /// Asks the server at the other end of a channel that has been greeted for `share`.
    pub(super) async fn choose(channel: &'a Channel, share: &str) -> Result<Self, Problem> {
        if !matches!(answer(channel).await?, Answer::Extended(offered) if offered.iter().any(|name| name == capability::VAULT))
        {
            return Err(Problem::failed(
                "this server cannot keep a vault: that needs sync-server 0.2 or later",
            ));
        }
        Message::Choose { capabilities: vec![capability::VAULT.into()], share: share.into() }
            .send(channel)
            .await?;
        channel.extend();
        let Addition::Storing { writable } = next(channel).await? else { return Err(out_of_turn()) };
        let [made, sent, answered] = Default::default();
        Ok(Self { channel, is_writable: writable, made, sent, answered, broken: Cell::default() })
    }

    /// Waits until `count` has got to `ticket`.
    async fn await_turn(&self, count: &Cell<u64>, ticket: u64) -> Result<(), Problem> {
        turn::wait(|| {
            let broken = self.broken.take();
            self.broken.set(broken.clone());
            broken.map(Err).or((count.get() == ticket).then_some(Ok(())))
        })
        .await
    }

    /// The outer error of `hear` is the connection's, and the inner the call's.
    async fn call<T>(
        &self,
        request: Addition,
        bytes: &[u8],
        hear: impl AsyncFnOnce(Addition) -> Result<Result<T, Problem>, Problem>,
    ) -> Result<T, Problem> {
        let ticket = self.made.replace(self.made.get() + 1);
        let mut call =
            Call(&self.broken, Some(Problem::new(Cause::Lost, "a call to the server was given up")));
        let exchange = async {
            self.await_turn(&self.sent, ticket).await?;
            // A server that has hung up may have said why, which is heard in any case.
            let sent =
                async { request.send(self.channel).await.and(send_object(self.channel, bytes).await) }.await;
            self.sent.set(ticket + 1);
            self.await_turn(&self.answered, ticket).await?;
            let answer = next(self.channel).await?;
            sent?;
            hear(answer).await
        };
        let result = exchange.await;
        call.1 = result.as_ref().err().cloned();
        self.answered.set(ticket + 1);
        result?
    }

    async fn change(&self, request: Addition, bytes: &[u8]) -> Result<bool, Problem> {
        if !self.is_writable {
            return Err(Problem::refused("this client has read-only access"));
        }
        self.call(request, bytes, async |answer| {
            if let Addition::Stored { result } = answer { Ok(result) } else { Err(out_of_turn()) }
        })
        .await
    }
}

/// The next answer. A `Changed` that crossed a request is none.
async fn next(channel: &Channel) -> Result<Addition, Problem> {
    loop {
        match Incoming::receive(channel).await? {
            Incoming::Addition(answer) => return Ok(answer),
            Incoming::Message(Message::Changed) => {}
            _ => return Err(out_of_turn()),
        }
    }
}

impl Storage for ServedStorage<'_> {
    fn create<'a>(&'a self, name: Name, bytes: &'a [u8]) -> Reply<'a, bool> {
        Box::pin(self.change(Addition::Create { name, size: bytes.len() as u64 }, bytes))
    }

    fn read(&self, name: Name, range: Range) -> Reply<'_, Option<Vec<u8>>> {
        Box::pin(self.call(Addition::Read { name, range }, &[], async move |answer| match answer {
            Addition::Found { result: Ok(Some(size)) } if size <= range.length => {
                Ok(Ok(Some(receive_object(self.channel, size).await?)))
            }
            Addition::Found { result: Ok(None) } => Ok(Ok(None)),
            Addition::Found { result: Err(problem) } => Ok(Err(problem)),
            _ => Err(out_of_turn()),
        }))
    }

    fn list(&self, section: Section, after: Option<Name>) -> Reply<'_, Vec<(Name, u64)>> {
        Box::pin(self.call(Addition::Browse { section, after }, &[], async move |mut answer| {
            let mut objects = Vec::new();
            loop {
                match answer {
                    Addition::Objects { result: Ok(batch) } if batch.is_empty() => break,
                    Addition::Objects { result: Ok(batch) } if objects.len() < MAX_LISTED => {
                        objects.extend(batch)
                    }
                    Addition::Objects { result: Err(problem) } => return Ok(Err(problem)),
                    _ => return Err(out_of_turn()),
                }
                answer = next(self.channel).await?;
            }
            let is_right = objects.is_sorted()
                && objects.iter().all(|(name, _)| name.section() == Some(section) && Some(*name) > after);
            if is_right { Ok(Ok(objects)) } else { Err(out_of_turn()) }
        }))
    }

    fn delete(&self, name: Name) -> Reply<'_, ()> {
        Box::pin(async move { self.change(Addition::Delete { name }, &[]).await.map(drop) })
    }

    fn stranger(&self) -> Reply<'_, Option<String>> {
        Box::pin(self.call(Addition::Inspect, &[], async |answer| match answer {
            Addition::Stranger { result } => Ok(result.map(|name| name.map(String::from))),
            _ => Err(out_of_turn()),
        }))
    }

    fn is_writable(&self) -> bool {
        self.is_writable
    }

    fn await_commit(&self, last: u64) -> Reply<'_, ()> {
        Box::pin(async move {
            Addition::Await { last }.send(self.channel).await?;
            match Message::receive(self.channel).await? {
                Message::Changed => Ok(()),
                other => Err(other.unexpected()),
            }
        })
    }
}

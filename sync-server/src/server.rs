//! The start of every connection: which protocol, and which folder.

use crate::access::Access;
use crate::log::Log;
use crate::visit::Visit;
use crate::{extended, version1};
use link::Channel;
use link::tls::KeyId;
use protocol::{Message, capability, v1};
use replica::{Replica, Wake};
use state::{Cause, Problem};
use std::cell::RefCell;
use std::rc::Rc;
use std::time::Duration;

/// How long a caller has to show who it is, and again to say what it wants.
pub(crate) const HANDSHAKE_TIME: Duration = Duration::from_secs(10);

#[derive(Default)]
pub struct Server {
    pub(crate) shares: Vec<Share>,
    /// Without it nothing is watched.
    pub(crate) wake: Option<Wake>,
    pub(crate) log: Log,
    /// The client started this server, and so sets the limits of its history.
    pub(crate) private: bool,
    /// Why there is nothing to serve.
    pub(crate) trouble: Option<Problem>,
}

impl Server {
    /// A silent server of one folder.
    pub fn of(share: Share) -> Self {
        Self { shares: vec![share], ..Self::default() }
    }
}

/// A folder on offer.
pub struct Share {
    pub(crate) name: String,
    pub(crate) replica: Rc<Replica>,
    pub(crate) access: RefCell<Access>,
}

impl Share {
    pub fn new(name: &str, replica: Rc<Replica>) -> Result<Self, Problem> {
        Ok(Self { name: name.into(), access: Access::load(replica.store())?.into(), replica })
    }
}

/// The other end of a connection.
pub struct Caller {
    pub(crate) name: String,
    /// The key that it proved to hold. Without one, it was let in as the owner.
    pub(crate) key: Option<KeyId>,
    pub(crate) server_key: Option<KeyId>,
}

impl Caller {
    /// One who may do anything; `name` is for the log.
    pub fn owner(name: &str) -> Self {
        Self { name: name.into(), key: None, server_key: None }
    }
}

pub(crate) fn not_paired() -> Problem {
    Problem::refused(
        "this client is not paired with the server, or was revoked. On the server, run: sync-server --invite NAME DIR \
         and then here, with the token that it prints: sync-client --pair TOKEN DIR HOST PORT",
    )
}

/// Turns a caller away in a form that version 1 allows.
pub(crate) async fn refuse_plainly(channel: &Channel, problem: Problem) -> Result<(), Problem> {
    let name = format!("{}{problem}", protocol::REFUSAL).into_bytes();
    v1::send(channel, v1::Message::Notification { errno: v1::errno::FAILED, name }).await?;
    Err(problem)
}

pub(crate) async fn in_time<T>(
    patience: Duration,
    task: impl Future<Output = Result<T, Problem>>,
) -> Result<T, Problem> {
    let late = turn::race(turn::sleep(patience), turn::until(turn::stopping));
    turn::unless(late, task)
        .await
        .unwrap_or_else(|| Err(Problem::failed("the client took too long to begin")))
}

/// Answers one caller until it leaves. The version 1 header has been sent to it already.
pub async fn serve(server: &Server, channel: &Channel, caller: &Caller) -> Result<(), Problem> {
    let patience = if server.private { crate::listen::IDLE_TIME } else { HANDSHAKE_TIME };
    in_time(patience, v1::expect_header(channel)).await?;
    // A version 1 client that was let in may take its time; a key proves nothing yet.
    let patience = if caller.key.is_some() { HANDSHAKE_TIME } else { crate::listen::IDLE_TIME };
    let first = in_time(patience, v1::receive(channel)).await?;
    if first != (v1::Message::FileRequest { name: protocol::PROBE.into() }) {
        return match Visit::choose(server, channel, caller, "") {
            Ok(visit) => version1::serve(&visit, first).await,
            Err(problem) => refuse_plainly(channel, problem).await,
        };
    }
    Message::Welcome { capabilities: capability::ALL.map(String::from).into() }.send(channel).await?;
    let served = match in_time(patience, negotiate(server, channel, caller)).await {
        Ok((visit, capabilities)) => extended::serve(&visit, &capabilities).await,
        Err(problem) => Err(problem),
    };
    if let Err(problem) = &served
        && !problem.text.starts_with(link::CLOSED)
    {
        let cause = if problem.cause == Cause::Stopped { Cause::Lost } else { problem.cause };
        let farewell = Message::Refused { problem: Problem::new(cause, problem) };
        turn::unless(turn::sleep(Duration::from_secs(1)), farewell.send(channel)).await;
    }
    served
}

/// The list request that followed the probe is of no extended type, and so is skipped.
async fn negotiate<'a>(
    server: &'a Server,
    channel: &'a Channel,
    caller: &'a Caller,
) -> Result<(Visit<'a>, Vec<String>), Problem> {
    loop {
        match Message::receive(channel).await? {
            Message::Choose { capabilities, share } => {
                return Ok((Visit::choose(server, channel, caller, &share)?, capabilities));
            }
            Message::Pair { secret } => {
                let key = caller.key.ok_or_else(|| Problem::refused("pairing needs TLS"))?;
                let redeem = |share: &'a Share| {
                    Some(
                        share
                            .access
                            .borrow_mut()
                            .redeem(&secret, key)
                            .transpose()?
                            .map(|client| (share, client)),
                    )
                };
                let (share, client) = server.shares.iter().find_map(redeem).transpose()?.ok_or_else(|| {
                    Problem::refused("the token was used already, has expired or is for another folder; ask for a new one from: sync-server --invite NAME DIR")
                })?;
                let news = Problem::failed(format_args!("from {}, for {}", caller.name, share.name));
                server.log.event(share.replica.store().disk.now(), "paired", &client.name, &news);
                Message::Finished.send(channel).await?;
            }
            Message::Shares => {
                let shares: Vec<_> = Visit::all(server, channel, caller)
                    .map(|visit| (visit.share.name.clone(), visit.is_writable()))
                    .collect();
                if shares.is_empty() {
                    return Err(server.trouble.clone().unwrap_or_else(not_paired));
                }
                let name = rustix::system::uname().nodename().to_string_lossy().into();
                Message::Offer {
                    name,
                    key: caller.server_key.map(|key| key.to_string()).unwrap_or_default(),
                    shares,
                }
                .send(channel)
                .await?;
            }
            other => return Err(other.unexpected()),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use replica::{Linux, Options, Scope, Store};
    use std::io::Read;

    /// Our own client does not even try, so the server is fed the requests directly.
    #[test]
    fn a_read_only_key_changes_nothing_in_either_protocol() {
        let top = std::env::temp_dir().join(format!("tlvsync-read-only-{}", std::process::id()));
        std::fs::create_dir_all(top.join("root"))
            .and_then(|()| std::fs::write(top.join("root/f"), "x"))
            .unwrap();
        let home = Store { disk: Rc::new(Linux), path: top.join("state") };
        let share =
            Share::new("", Replica::new(&home, &top.join("root"), Options::default()).unwrap()).unwrap();
        let key = KeyId::of(b"reader");
        share.access.borrow_mut().invite("reader", b"secret", false, Duration::from_secs(600)).unwrap();
        share.access.borrow_mut().redeem(b"secret", key).unwrap().unwrap();
        let (server, caller) = (Server::of(share), Caller { key: Some(key), ..Caller::owner("") });

        let [mut plain, mut extended] = [(); 2].map(|()| tlv::GREETING.to_vec());
        v1::Message::DeleteRequest { name: "f".into() }.encode(&mut plain);
        v1::Message::FileRequest { name: protocol::PROBE.into() }.encode(&mut extended);
        for message in [
            Message::Choose { capabilities: capability::ALL.map(String::from).into(), share: String::new() },
            Message::Begin { scope: Scope::default(), retention: None, watch: false },
            Message::Scan { places: None },
            Message::Change { run: "run".into() },
            Message::Step { step: state::Step::Remove { path: state::RelPath::default().join(b"f") } },
        ] {
            let mut value = Vec::new();
            tlv::Frame { kind: message.encode(&mut value), value: &value }.write(&mut extended);
        }
        for (requests, ending) in [(plain, link::CLOSED), (extended, "this client has read-only access")] {
            let channel = Channel::default();
            channel.input(|room| (&requests[..]).read(room)).unwrap();
            channel.end_input(link::CLOSED);
            assert_eq!(turn::complete(serve(&server, &channel, &caller)).unwrap().unwrap_err().text, ending);
            assert!(top.join("root/f").exists());
        }
        std::fs::remove_dir_all(top).unwrap();
    }
}

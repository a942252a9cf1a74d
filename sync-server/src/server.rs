//! The start of every connection: which protocol, and which folder.

use crate::service::Server;
use crate::service::{Caller, HANDSHAKE_TIME, IDLE_TIME, Share, not_paired, refuse_plainly};
use crate::visit::Visit;
use crate::{extended, vault, version1};
use link::Channel;
use protocol::{Message, capability, v1};
use state::{Cause, Problem};
use std::time::Duration;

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
    let patience = if server.private { IDLE_TIME } else { HANDSHAKE_TIME };
    in_time(patience, v1::expect_header(channel)).await?;
    // A version 1 client that was let in may take its time; a key proves nothing yet.
    let patience = if caller.key.is_some() { HANDSHAKE_TIME } else { IDLE_TIME };
    let first = in_time(patience, v1::receive(channel)).await?;
    if first != (v1::Message::FileRequest { name: protocol::PROBE.into() }) {
        return match Visit::choose(server, channel, caller, "") {
            Ok(visit) => version1::serve(&visit, first).await,
            Err(problem) => refuse_plainly(channel, problem).await,
        };
    }
    let capabilities = capability::known().chain([capability::VAULT]).map(String::from).collect();
    Message::Welcome { capabilities }.send(channel).await?;
    let served = match in_time(patience, negotiate(server, channel, caller)).await {
        Ok((visit, capabilities)) if capabilities == [capability::VAULT] => vault::serve(&visit).await,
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
                    Problem::refused("the token was used already, has expired or is for another folder; get a new one with `sync-server --invite NAME DIR` on the server")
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
    use link::tls::KeyId;
    use replica::{Linux, Options, Replica, Scope, Store};
    use std::io::Read;
    use std::rc::Rc;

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

//! Deciding whether a TCP connection has to be TLS, and with which pinned key.

use super::book::{self, Book};
use super::greeting::greet;
use crate::context::Context;
use crate::job::Job;
use link::tls::KeyId;
use link::{Channel, Link};
use protocol::{Message, Token};
use replica::Ledger;
use state::{Cause, Problem};
use std::net::SocketAddr;

/// The server keys that this user has pinned, under `host port` and under `address port`.
struct Pins {
    ledger: Ledger,
    /// The notes that stand for this server, the most specific first.
    names: Vec<String>,
}

impl Pins {
    fn load(context: &Context, host: &str, addresses: &[SocketAddr], port: u16) -> Result<Self, Problem> {
        let ledger = book::open(&context.home, "servers")?;
        let hosts = [host.to_lowercase()]
            .into_iter()
            .chain(addresses.iter().map(|address| address.ip().to_canonical().to_string()));
        Ok(Self { ledger, names: hosts.map(|host| format!("{host} {port}")).collect() })
    }

    fn own(&self) -> Option<KeyId> {
        self.names.iter().find_map(|name| state::text::unhex(self.ledger.note(name)?)).map(KeyId)
    }

    /// Whether a server on another port of this host is pinned.
    fn knows_host(&self) -> bool {
        let host = |name: &String| name.rsplit_once(' ').map(|(host, _)| host.to_owned());
        self.ledger.notes().keys().any(|pinned| self.names.iter().any(|name| host(name) == host(pinned)))
    }

    fn all(&self) -> Vec<KeyId> {
        self.ledger.notes().values().filter_map(|key| state::text::unhex(key)).map(KeyId).collect()
    }

    fn pin(&mut self, key: KeyId) -> Result<(), Problem> {
        self.ledger.update(|contents| {
            contents.notes.extend(self.names.iter().map(|name| (name.clone(), key.to_string())));
            Ok(())
        })
    }
}

/// Connects to the job's server, pairing with it first if there is a token.
pub(crate) async fn connect(context: &Context, job: &Job, host: &str, port: u16) -> Result<Link, Problem> {
    let addresses = link::look_up(&context.reactor, host, port).await?;
    let mut pins = Pins::load(context, host, &addresses, port)?;
    let dial = async || {
        link::connect(&context.reactor, &addresses).await.map_err(|error| {
            let hint = if error.kind() == std::io::ErrorKind::ConnectionRefused {
                ". Is sync-server running there?"
            } else {
                ""
            };
            Problem::new(
                Cause::Lost,
                format_args!("cannot connect to {}: {}{hint}", job.target, Problem::from(error)),
            )
        })
    };
    let secure = async |pinned: Vec<KeyId>, wrong_key: String| {
        let key = book::own_key(&context.home, job.token.is_some())?;
        let key = key.ok_or_else(|| Problem::failed(not_paired(job, host, port)))?;
        let mut link = dial().await?;
        let shaken = turn::unless(turn::sleep(job.timeout), link.secure(key.client(pinned)?)).await;
        match shaken.unwrap_or_else(|| Err(Problem::new(Cause::Lost, "it does not answer the TLS handshake")))
        {
            Ok(_) => Ok(link),
            Err(problem) if problem.cause == Cause::Refused => Err(Problem::failed(wrong_key)),
            Err(problem) => Err(problem.during(&job.target)),
        }
    };
    if let Some(token) =
        job.token.as_ref().map(|invitation| &invitation.token).filter(|_| !context.paired.get())
    {
        let wrong_key = format!(
            "{} is not the server that made this token: it has another key. Check the host and the port",
            job.target
        );
        redeem(secure(vec![token.server], wrong_key).await?, token, job).await?;
        pins.pin(token.server)?;
        context.paired.set(true);
        settings::complain(
            "sync-client",
            format_args!("paired with {}; from now on no token is needed", job.target),
        );
    }
    if let Some(key) = pins.own() {
        let wrong_key = format!(
            "the key of {} has changed since pairing, so someone may be posing as it. Nothing was sent. \
             If the server was set up anew, pair again with a new token",
            job.target
        );
        return secure(vec![key], wrong_key).await;
    }
    if addresses.iter().all(|address| address.ip().to_canonical().is_loopback()) {
        return dial().await;
    }
    if job.insecure && !pins.knows_host() {
        return dial().await;
    }
    // A paired server may have moved to another address or port, and is then known by its key.
    let known =
        match [pins.all(), Book::load(&context.home)?.all().map(|(_, peer)| peer.key).collect()].concat() {
            keys if keys.is_empty() => Err(Problem::failed(not_paired(job, host, port))),
            keys => secure(keys, not_paired(job, host, port)).await,
        };
    if known.is_err() && job.insecure { dial().await } else { known }
}

fn not_paired(job: &Job, host: &str, port: u16) -> String {
    let quoted = |word: &[u8]| String::from_utf8_lossy(&state::text::shell_quoted(word)).into_owned();
    let [folder, host] = [job.local.as_os_str().as_encoded_bytes(), host.as_bytes()].map(quoted);
    format!(
        "this client is not paired with {}. On the server, run `sync-server --invite NAME DIR` to get a token. \
         Then run `sync-client --pair TOKEN {folder} {host} {port}` here. \
         To do without pairing and encryption, give --insecure on both sides",
        job.target
    )
}

pub(super) async fn redeem(mut link: Link, token: &Token, job: &Job) -> Result<(), Problem> {
    let channel = Channel::default();
    channel.limit_silence(Some(job.timeout));
    let logic = async {
        greet(&channel).await?;
        Message::Pair { secret: token.secret }.send(&channel).await?;
        while !matches!(Message::receive(&channel).await?, Message::Finished) {}
        Ok(())
    };
    link.drive(&channel, None, logic).await
}

//! The passive side of a sync: answers one client's requests from a replica.
//!
//! [`serve`] is all of the protocol logic, and does no I/O but through its channel and its disk.
//! [`main`] puts it behind a port, standard input, or the socket pair of a local sync.

mod access;
mod admin;
mod args;
mod configured;
mod directions;
mod extended;
mod finding_flags;
mod lineage;
mod listen;
mod log;
mod outbox;
mod ports;
mod presence;
mod properties;
mod relaying;
mod rights;
mod server;
mod service;
mod vault;
mod version1;
mod visit;

pub use args::{command, fits_a_share};
pub use finding_flags::{fits_a_relay, fits_a_server};
pub use server::serve;
pub use service::{Caller, Server, Share};

use args::Args;
use link::{Channel, Link, Reactor};
use log::Log;
use replica::{Options, Replica};
use service::IDLE_TIME;
use state::Problem;
use state::properties::Classes;
use std::ffi::OsString;
use std::os::fd::AsFd;
use std::path::Path;
use std::process::ExitCode;

/// The `sync-server` program.
pub fn main(words: Vec<OsString>) -> ExitCode {
    ExitCode::from(match Args::read(words) {
        Ok(args) => exit_status(run(&args)),
        Err(error) => settings::explain(&error),
    })
}

/// Serves `root` on standard input and output for the `sync-client` that started this process, and
/// whose own root is `sibling`.
pub fn serve_parent(root: &Path, sibling: &Path) -> ExitCode {
    let _ = rustix::process::set_parent_process_death_signal(Some(rustix::process::Signal::KILL));
    ExitCode::from(exit_status(stdio(
        root,
        Options { sibling: Some(sibling.into()), ..Options::default() },
        None,
        Classes::NONE,
    )))
}

fn exit_status(result: Result<(), Problem>) -> u8 {
    result
        .inspect_err(|problem| settings::complain("sync-server", problem))
        .map_or(settings::COULD_NOT_RUN, |()| 0)
}

fn run(args: &Args) -> Result<(), Problem> {
    if let Some(root) = &args.stdio {
        return stdio(root, args.options(), Some(IDLE_TIME), args.rights.withheld_from_login());
    }
    let home = settings::home()?;
    if args.finding.relay_token {
        return relaying::print_token(&home);
    }
    let (typed, args) = (args, &configured::configured(args)?);
    let log = if args.json { Log::Json } else { Log::Text };
    if let Some(port) = args.finding.relay {
        return relaying::run(args, &home, port, log);
    }
    let (shares, port) = args.shares(&home)?;
    let Some(port) = port else { return admin::run(typed, &args.finding, &home, &shares) };
    let reactor = Reactor::new()?;
    let server = Server { shares, wake: Some(reactor.waker()), log, ..Server::default() };
    reactor.run(listen::listen(&reactor, &server, &home, args, port))?
}

/// Whoever can start this process can reach the folder anyway, so nothing is checked.
fn stdio(
    root: &Path,
    options: Options,
    silence: Option<std::time::Duration>,
    withheld: Classes,
) -> Result<(), Problem> {
    let (reactor, channel) = (Reactor::new()?, Channel::default());
    let (input, output) =
        (std::io::stdin().as_fd().try_clone_to_owned()?, std::io::stdout().as_fd().try_clone_to_owned()?);
    let mut link = Link::new(&reactor, input, Some(output))
        .map_err(|_| Problem::failed("--stdio is for sync-client, which starts it through ssh. To serve a folder, run `sync-server DIR PORT`"))?;
    let mut server = Server { wake: Some(reactor.waker()), private: true, ..Server::default() };
    // The client is the one to tell the user.
    match settings::home().and_then(|home| Share::new("", Replica::new(&home, root, options)?)) {
        Ok(share) => server.shares.push(share.withholding(withheld)),
        Err(problem) => server.trouble = Some(problem),
    }
    let logic = async {
        channel.send_raw(&tlv::GREETING).await?;
        serve(&server, &channel, &Caller::owner("stdio")).await
    };
    channel.limit_silence(silence);
    let _ = reactor.run(link.drive(&channel, None, logic))?;
    // The client waits for this process to end, and freeing a large index entry by entry takes a while.
    std::mem::forget(server);
    Ok(())
}

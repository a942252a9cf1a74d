//! `--relay` and `--relay-token`.

use crate::args::Args;
use crate::log::Log;
use crate::ports;
use link::{Reactor, tls};
use relay::{News, Relay, RelayToken};
use replica::Store;
use state::Problem;

/// Whichever of the two commands comes first makes the key.
fn seed(home: &Store) -> Result<[u8; 32], Problem> {
    settings::key_seed(home, "relay", Some(tls::secret()?))?
        .ok_or_else(|| Problem::failed("the relay has no key"))
}

pub(crate) fn print_token(home: &Store) -> Result<(), Problem> {
    settings::say(RelayToken::of(&seed(home)?)?.reveal());
    Ok(())
}

pub(crate) fn run(args: &Args, home: &Store, port: Option<u16>, log: Log) -> Result<(), Problem> {
    let port = port.ok_or_else(|| {
        Problem::failed("which port? Write `sync-server --relay 4211`, or put `port = 4211` under [relay] in the configuration file")
    })?;
    let (reactor, report) = (Reactor::new()?, |news: News<'_>| log.news(home.disk.now(), &news));
    let relay = Relay::new(&seed(home)?, args.finding.relay_rate, &report)?;
    let listeners = ports::bind(&reactor, &args.bind, port)?;
    log.listening(&listeners)?;
    Ok(reactor.run(relay.run(&listeners))?)
}

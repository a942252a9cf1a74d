//! Opening the port of a server or of a relay.

use link::{Listener, Reactor};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use state::Problem;
use std::io::ErrorKind;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::rc::Rc;

/// Listens on the addresses of `names`, or on all, and makes room for as many connections as are allowed.
pub(crate) fn bind(reactor: &Rc<Reactor>, names: &[String], mut port: u16) -> Result<Vec<Listener>, Problem> {
    let limit = getrlimit(Resource::Nofile);
    let _ = setrlimit(Resource::Nofile, Rlimit { current: limit.maximum, ..limit });
    let failed = |error: std::io::Error, what: String| match error.kind() {
        ErrorKind::AddrInUse => Problem::failed(format_args!(
            "{what} is already in use; stop the program that has it, or pick another port"
        )),
        _ => Problem::from(error).during(format_args!("cannot listen on {what}")),
    };
    if names.is_empty() {
        let listener = Listener::bind(reactor, (Ipv6Addr::UNSPECIFIED, port).into()).or_else(|error| {
            match error.kind() {
                ErrorKind::AddrInUse => Err(error),
                _ => Listener::bind(reactor, (Ipv4Addr::UNSPECIFIED, port).into()),
            }
        });
        return Ok(vec![listener.map_err(|error| failed(error, format!("port {port}")))?]);
    }
    let mut addresses =
        names.iter().map(|name| link::resolve(name, port)).collect::<Result<Vec<_>, _>>()?.concat();
    addresses.sort();
    addresses.dedup();
    let bind = |mut address: SocketAddr| {
        address.set_port(port);
        let listener =
            Listener::bind(reactor, address).map_err(|error| failed(error, address.to_string()))?;
        port = listener.address()?.port();
        Ok(listener)
    };
    addresses.into_iter().map(bind).collect()
}

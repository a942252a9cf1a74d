//! A few connections, kept from one request to the next.

use crate::address::Endpoint;
use crate::connection::{Connection, Fault, Limits};
use crate::reply::Reply;
use crate::trust::Trust;
use link::Reactor;
use state::{Cause, Problem};
use std::cell::{Cell, RefCell};
use std::path::Path;
use std::rc::Rc;
use std::time::Duration;

/// How many requests are under way at once. The others wait.
pub(crate) const MAX_CONNECTIONS: usize = 8;
/// After this long a router may have forgotten a connection without telling either end.
const MAX_IDLE: Duration = Duration::from_secs(30);

/// The connections to one endpoint. One that is in use belongs to its request, and so is closed if
/// that is given up.
pub(crate) struct Pool {
    reactor: Rc<Reactor>,
    endpoint: Endpoint,
    trust: Option<Trust>,
    limits: Limits,
    /// Each with the time of its last use.
    idle: RefCell<Vec<(Connection, Duration)>>,
    busy: Cell<usize>,
}

/// The right to use one connection.
pub(crate) struct Seat<'a>(&'a Pool);

impl Pool {
    pub(crate) fn new(
        reactor: &Rc<Reactor>,
        endpoint: Endpoint,
        ca_bundle: Option<&Path>,
        limits: Limits,
    ) -> Result<Self, Problem> {
        let trust = endpoint.is_secure.then(|| Trust::new(&endpoint.host, ca_bundle)).transpose()?;
        Ok(Self {
            reactor: reactor.clone(),
            endpoint,
            trust,
            limits,
            idle: RefCell::default(),
            busy: Cell::new(0),
        })
    }

    pub(crate) async fn seat(&self) -> Seat<'_> {
        turn::until(|| self.busy.get() < MAX_CONNECTIONS).await;
        self.busy.set(self.busy.get() + 1);
        Seat(self)
    }

    fn take_idle(&self) -> Option<Connection> {
        let mut idle = self.idle.borrow_mut();
        idle.retain_mut(|(connection, since)| turn::now() < *since + MAX_IDLE && connection.is_quiet());
        idle.pop().map(|(connection, _)| connection)
    }

    async fn connect(&self) -> Result<Connection, Fault> {
        let connecting = async {
            let addresses = link::look_up(&self.reactor, &self.endpoint.host, self.endpoint.port).await?;
            Ok(link::connect_socket(&self.reactor, &addresses).await?)
        };
        let unreachable = |why: Problem| {
            let text = format!(
                "{} cannot be reached ({why}); check the network and the endpoint",
                self.endpoint.authority()
            );
            Fault::Unreachable(Problem::new(Cause::Lost, text))
        };
        let start = turn::now();
        let overdue = async { Err(turn::wait(|| self.limits.overdue(start)).await) };
        let socket = turn::race(async { connecting.await.map_err(unreachable) }, overdue).await?;
        let tls = self.trust.as_ref().map(Trust::start).transpose().map_err(Fault::Final)?;
        Ok(Connection::new(socket, tls))
    }
}

impl Seat<'_> {
    /// Sends a head and a body, and keeps `limit` bytes of the reply's body.
    pub(crate) async fn exchange(self, parts: [&[u8]; 2], limit: usize) -> Result<Reply, Fault> {
        let pool = self.0;
        let mut connection = match pool.take_idle() {
            Some(connection) => connection,
            None => pool.connect().await?,
        };
        let reply = connection.exchange(parts, limit, &pool.limits).await.inspect_err(|_| {
            // Whatever broke this one has probably broken the others.
            pool.idle.borrow_mut().clear();
        })?;
        if reply.keeps_alive {
            pool.idle.borrow_mut().push((connection, turn::now()));
        }
        Ok(reply)
    }
}

impl Drop for Seat<'_> {
    fn drop(&mut self) {
        self.0.busy.set(self.0.busy.get() - 1);
    }
}

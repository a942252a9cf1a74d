//! What a caller may do with a folder, for as long as it may, and the record of what it did.

use crate::access::Client;
use crate::log::Tally;
use crate::service::Server;
use crate::service::{Caller, Share, not_paired};
use link::Channel;
use replica::View;
use state::{Cause, Problem};
use std::cell::RefCell;
use std::time::Duration;

/// A watching client's visits are written down this often.
const VISIT_INTERVAL: Duration = Duration::from_secs(60);

/// One caller's use of one folder.
pub(crate) struct Visit<'a> {
    pub server: &'a Server,
    pub channel: &'a Channel,
    pub share: &'a Share,
    pub caller: &'a Caller,
    pub client: Option<Client>,
    pub tally: RefCell<Tally>,
    /// When the visit was last written down, and the traffic until then.
    counted: RefCell<Option<(Duration, (u64, u64))>>,
}

impl<'a> Visit<'a> {
    /// The folders that `caller` may use.
    pub(crate) fn all(
        server: &'a Server,
        channel: &'a Channel,
        caller: &'a Caller,
    ) -> impl Iterator<Item = Self> {
        server.shares.iter().filter_map(move |share| {
            let client =
                caller.key.map(|key| share.access.borrow_mut().find(key).ok_or(())).transpose().ok()?;
            Some(Self {
                server,
                channel,
                share,
                caller,
                client,
                tally: RefCell::default(),
                counted: RefCell::default(),
            })
        })
    }

    /// The folder called `name`, or without a name the only one.
    pub(crate) fn choose(
        server: &'a Server,
        channel: &'a Channel,
        caller: &'a Caller,
        name: &str,
    ) -> Result<Self, Problem> {
        if let Some(trouble) = &server.trouble {
            return Err(trouble.clone());
        }
        let mut visits: Vec<_> = Self::all(server, channel, caller).collect();
        let names = visits.iter().map(|visit| &*visit.share.name).collect::<Vec<_>>().join(", ");
        match visits.iter().position(|visit| visit.share.name == name) {
            Some(index) => Ok(visits.swap_remove(index)),
            None if visits.is_empty() => Err(not_paired()),
            None if name.is_empty() && visits.len() == 1 => Ok(visits.swap_remove(0)),
            None if name.is_empty() => Err(Problem::refused(format_args!(
                "the server offers several folders; pick one with --share: {names}"
            ))),
            None => Err(Problem::refused(format_args!(
                "the server offers this client no folder called {name}; it offers: {names}"
            ))),
        }
    }

    pub(crate) fn is_writable(&self) -> bool {
        self.client.as_ref().is_none_or(|client| client.writable)
    }

    pub(crate) fn check_access(&self) -> Result<(), Problem> {
        let admitted =
            self.client.as_ref().is_none_or(|client| self.share.access.borrow_mut().still_admits(client));
        if admitted { Ok(()) } else { Err(not_paired()) }
    }

    /// Ends when the caller is revoked or the server is told to stop.
    pub(crate) async fn interruption(&self) -> Result<(), Problem> {
        let revocation = async {
            turn::until(|| self.client.is_some()).await;
            loop {
                // All connections look in the same turn, so an idle server wakes once a second.
                turn::until({
                    let next = Duration::from_secs(turn::now().as_secs() + 1);
                    move || turn::reached(next)
                })
                .await;
                self.check_access()?;
            }
        };
        turn::unless(turn::until(turn::stopping), revocation)
            .await
            .unwrap_or(Err(Problem::new(Cause::Stopped, "the server was stopped")))
    }

    /// Logs the run that has just ended. One that changed nothing only if `even_idle`.
    pub(crate) fn log_run(&self, even_idle: bool) {
        let tally = self.tally.take();
        if even_idle || !tally.is_empty() {
            let name = self.client.as_ref().map_or(&self.caller.name, |client| &client.name);
            self.server.log.run(self.share.replica.store().disk.now(), name, &self.share.name, &tally);
        }
        if self.counted.borrow().is_none_or(|(at, _)| turn::now() > at + VISIT_INTERVAL) {
            self.count();
        }
    }

    fn count(&self) {
        let (traffic, before) =
            (self.channel.traffic(), self.counted.borrow().map(|(_, traffic)| traffic).unwrap_or_default());
        self.counted.replace(Some((turn::now(), traffic)));
        if let Some(client) = &self.client {
            self.share.access.borrow().count_visit(&client.name, traffic.0 - before.0, traffic.1 - before.1);
        }
    }

    /// Keeps what arrived whole before the connection ended, unless the caller was revoked.
    pub(crate) async fn leave(&self, view: &mut View) {
        if view.is_changing() && self.check_access().is_ok() {
            view.cut_short();
            view.commit().await;
            view.outcomes().iter().for_each(|outcome| self.tally.borrow_mut().add(outcome));
            let _ = view.save(None).await;
            view.abort();
        }
        self.end();
    }

    /// Writes down what the visit has done since its last run.
    pub(crate) fn end(&self) {
        self.log_run(false);
        self.count();
    }
}

//! A client's side: asking who is there.

use crate::addresses;
use crate::packet::{self, Neighbour};
use crate::wire::{Port, Wire};
use link::Reactor;
use state::{Cause, Problem};
use std::collections::VecDeque;
use std::rc::Rc;
use std::time::Duration;

/// The wait before the question is asked again. It doubles each time.
const FIRST_WAIT: Duration = Duration::from_millis(250);

/// A look around the local network.
pub struct Search {
    wires: Vec<Wire>,
    heard: VecDeque<Neighbour>,
    due: Duration,
    wait: Duration,
}

impl Search {
    /// Asks on every interface.
    pub fn new(reactor: &Rc<Reactor>) -> Result<Self, Problem> {
        let failed = |error| Problem::new(Cause::Lost, Problem::from(error).during("cannot ask"));
        let addresses = addresses::list().map_err(failed)?;
        let open = |port| Wire::all(reactor, &addresses, port);
        let wires = open(Port::Shared).or_else(|_| open(Port::Own)).map_err(failed)?;
        let mut search = Self { wires, heard: VecDeque::new(), due: turn::now(), wait: FIRST_WAIT };
        if search.ask() {
            Ok(search)
        } else {
            Err(Problem::new(Cause::Lost, "this machine is on no network"))
        }
    }

    /// False if the question could be sent nowhere.
    fn ask(&mut self) -> bool {
        (self.due, self.wait) = (turn::now() + self.wait, self.wait.saturating_mul(2));
        let question = packet::question();
        self.wires.iter().filter(|wire| wire.send(&question, None).is_ok()).count() > 0
    }

    /// The next server that is heard of. One may come many times.
    pub async fn next(&mut self) -> Neighbour {
        loop {
            if let Some(neighbour) = self.heard.pop_front() {
                return neighbour;
            }
            turn::spend(500).await;
            turn::until(|| {
                let mut has_moved = turn::reached(self.due);
                if has_moved {
                    self.ask();
                }
                for wire in &self.wires {
                    if let Some((mut bytes, source)) = wire.receive() {
                        self.heard.extend(packet::neighbours(&mut bytes, source, wire.interface));
                        has_moved = true;
                    }
                }
                has_moved
            })
            .await;
        }
    }
}

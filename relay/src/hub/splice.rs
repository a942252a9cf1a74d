//! Moving bytes between two sockets, inside the kernel.
//!
//! Each direction has one pipe, which is filled only when it is empty. So a side that does not read
//! holds the other back, and costs the relay no memory.

use super::station::Station;
use link::Socket;
use rustix::net::{Shutdown, shutdown};
use rustix::pipe::{PipeFlags, SpliceFlags, pipe_with, splice};
use std::cell::Cell;
use std::io;
use std::os::fd::OwnedFd;
use std::time::Duration;

/// A little more than a server bears. The two sides ping each other far more often.
const IDLE_TIME: Duration = Duration::from_secs(330);
/// How long one direction may be idle once the other has ended.
const HALF_OPEN_TIME: Duration = Duration::from_secs(10);

struct Direction {
    outlet: OwnedFd,
    inlet: OwnedFd,
    /// The bytes in the pipe.
    held: usize,
    count: u64,
    /// Under a limit, when it is its turn to read again.
    resting_until: Duration,
    has_ended: bool,
}

impl Direction {
    fn new() -> io::Result<Self> {
        let (outlet, inlet) = pipe_with(PipeFlags::CLOEXEC | PipeFlags::NONBLOCK)?;
        Ok(Self { outlet, inlet, held: 0, count: 0, resting_until: Duration::ZERO, has_ended: false })
    }

    /// Makes one call, if any can be made, and gives the bytes that it has read.
    fn step(&mut self, from: &Socket, to: &Socket, room: usize) -> Option<usize> {
        if self.has_ended {
            return None;
        }
        let (is_sending, flags) = (self.held > 0, SpliceFlags::MOVE | SpliceFlags::NONBLOCK);
        let result = if is_sending {
            to.writing(|to| Ok(splice(&self.outlet, None, to, None, self.held, flags)?))?
        } else {
            turn::reached(self.resting_until).then_some(())?;
            from.reading(|from| Ok(splice(from, None, &self.inlet, None, room, flags)?))?
        };
        match result {
            Ok(0) | Err(_) => {
                self.has_ended = true;
                let _ = shutdown(to, Shutdown::Write);
            }
            Ok(count) if is_sending => {
                (self.held, self.count) = (self.held - count, self.count + count as u64)
            }
            Ok(count) => self.held = count,
        }
        Some(if is_sending { 0 } else { self.held })
    }
}

/// A caller's end and a server's.
pub(super) struct Splice {
    ends: [Socket; 2],
    /// From each end to the other.
    directions: [Direction; 2],
    active: Duration,
}

impl Splice {
    pub(super) fn new(ends: [Socket; 2]) -> io::Result<Self> {
        Ok(Self { ends, directions: [Direction::new()?, Direction::new()?], active: turn::now() })
    }

    /// The bytes that went to the server and came from it, since this was last asked.
    pub(super) fn take_counts(&mut self) -> [u64; 2] {
        self.directions.each_mut().map(|direction| std::mem::take(&mut direction.count))
    }

    /// Until both directions have ended, or nothing moves for too long. It can be given up and begun again.
    pub(super) async fn run(&mut self, station: &Station, flowed: &Cell<Duration>) {
        loop {
            let ended = self.directions.iter().filter(|direction| direction.has_ended).count();
            let Some(patience) = [IDLE_TIME, HALF_OPEN_TIME].get(ended) else { return };
            let deadline = self.active + *patience;
            if !turn::wait(|| self.step(station).then_some(true).or(turn::reached(deadline).then_some(false)))
                .await
            {
                return;
            }
            self.active = turn::now();
            flowed.set(self.active);
            turn::spend(30).await;
        }
    }

    fn step(&mut self, station: &Station) -> bool {
        let mut has_moved = false;
        for (at, direction) in self.directions.iter_mut().enumerate() {
            if let Some(count) = direction.step(&self.ends[at], &self.ends[1 - at], station.portion) {
                if let Some(rates) = station.rates.as_ref().filter(|_| count > 0) {
                    direction.resting_until = rates[at].borrow_mut().spend(count as u64);
                }
                has_moved = true;
            }
        }
        has_moved
    }
}

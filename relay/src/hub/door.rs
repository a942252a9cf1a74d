//! Limits on connections that have not said what they want yet.
//!
//! When there are too many, the oldest has to go. A real caller speaks at once, so idle ones keep nobody out.

use link::Allowance;
use std::collections::{BTreeMap, VecDeque};
use std::net::{IpAddr, Ipv6Addr};
use std::rc::Rc;

const MAX_WAITING: usize = 2000;
const MAX_WAITING_FROM_ONE: usize = 250;
/// New connections from one address: a second, and in a burst.
const ARRIVALS: (u64, u64) = (50, 1000);
/// How many addresses are remembered before the idle ones are forgotten.
const REMEMBERED: usize = 2 * MAX_WAITING;

/// The place of one waiting connection. The connection has one copy and the door the other.
#[derive(Clone, Default)]
pub(super) struct Seat(Rc<()>);

impl Seat {
    /// Whether the other holder has given it up.
    pub(super) fn is_lost(&self) -> bool {
        Rc::strong_count(&self.0) == 1
    }
}

#[derive(Default)]
pub(super) struct Door {
    /// The oldest first.
    seats: VecDeque<(IpAddr, Seat)>,
    arrivals: BTreeMap<IpAddr, Allowance>,
}

impl Door {
    pub(super) fn admit(&mut self, from: IpAddr) -> Result<Seat, String> {
        if self.arrivals.len() >= REMEMBERED {
            self.arrivals.retain(|_, arrivals| !arrivals.is_whole());
        }
        if self.arrivals.len() >= REMEMBERED {
            self.arrivals.clear();
        }
        // One machine can have a whole /64.
        let from = match from {
            IpAddr::V6(ip) => Ipv6Addr::from_bits(ip.to_bits() >> 64 << 64).into(),
            v4 => v4,
        };
        if !self.arrivals.entry(from).or_insert_with(|| Allowance::new(ARRIVALS.0, ARRIVALS.1)).take() {
            return Err(format!("it connects more than {} times a second", ARRIVALS.0));
        }
        self.seats.retain(|(_, seat)| !seat.is_lost());
        let own: Vec<_> = (0..self.seats.len()).filter(|&at| self.seats[at].0 == from).collect();
        if own.len() >= MAX_WAITING_FROM_ONE {
            self.seats.remove(own[0]);
        } else if self.seats.len() >= MAX_WAITING {
            self.seats.pop_front();
        }
        let seat = Seat::default();
        self.seats.push_back((from, seat.clone()));
        Ok(seat)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn nobody_can_fill_the_door_or_hammer_on_it() {
        let (mut door, ip) = (Door::default(), |text: String| text.parse::<IpAddr>().unwrap());
        let kept = |seats: &[Seat]| seats.iter().skip_while(|seat| seat.is_lost()).count();
        let first = door.admit(ip("192.0.2.2".into())).unwrap();
        let seats: Vec<_> = (0..300).map(|at| door.admit(ip(format!("2001:db8::{at}"))).unwrap()).collect();
        assert_eq!(kept(&seats), MAX_WAITING_FROM_ONE);
        let quick = (0..2000).filter(|_| door.admit(ip("192.0.2.1".into())).is_ok()).count();
        assert!(quick as u64 == ARRIVALS.1 && !first.is_lost());
        let others: Vec<_> =
            (0..4500).map(|at| door.admit(ip(format!("2001:db8:1:{at}::1"))).unwrap()).collect();
        assert_eq!((kept(&seats), kept(&others)), (0, MAX_WAITING));
        assert!(door.arrivals.len() <= REMEMBERED);
    }
}

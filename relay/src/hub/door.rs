//! Limits on connections that are neither registered nor spliced yet.

use link::Allowance;
use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv6Addr};
use std::rc::Rc;

const MAX_WAITING: usize = 2000;
const MAX_WAITING_FROM_ONE: usize = 250;
/// New connections from one address: a second, and in a burst.
const ARRIVALS: (u64, u64) = (50, 1000);
/// How many addresses are remembered before the idle ones are forgotten.
const REMEMBERED: usize = 2 * MAX_WAITING;

/// Counts one waiting connection until it is dropped.
pub(super) struct Seat {
    _counts: [Rc<()>; 2],
}

#[derive(Default)]
pub(super) struct Door {
    all: Rc<()>,
    addresses: BTreeMap<IpAddr, (Rc<()>, Allowance)>,
}

impl Door {
    pub(super) fn admit(&mut self, from: IpAddr) -> Result<Seat, String> {
        if Rc::strong_count(&self.all) > MAX_WAITING {
            return Err(format!("{MAX_WAITING} connections are waiting already"));
        }
        if self.addresses.len() >= REMEMBERED {
            self.addresses.retain(|_, (seats, arrivals)| Rc::strong_count(seats) > 1 || !arrivals.is_whole());
        }
        if self.addresses.len() >= REMEMBERED {
            self.addresses.retain(|_, (seats, _)| Rc::strong_count(seats) > 1);
        }
        // One machine can have a whole /64.
        let from = match from {
            IpAddr::V6(ip) => Ipv6Addr::from_bits(ip.to_bits() >> 64 << 64).into(),
            v4 => v4,
        };
        let new = || (Rc::default(), Allowance::new(ARRIVALS.0, ARRIVALS.1));
        let (seats, arrivals) = self.addresses.entry(from).or_insert_with(new);
        if Rc::strong_count(seats) > MAX_WAITING_FROM_ONE {
            return Err(format!("it has {MAX_WAITING_FROM_ONE} connections waiting already"));
        }
        if !arrivals.take() {
            return Err(format!("it connects more than {} times a second", ARRIVALS.0));
        }
        Ok(Seat { _counts: [self.all.clone(), seats.clone()] })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_address_cannot_fill_the_door_or_hammer_on_it() {
        let (mut door, ip) = (Door::default(), |text: String| text.parse::<IpAddr>().unwrap());
        let seats: Vec<_> =
            (0..300).filter_map(|at| door.admit(ip(format!("2001:db8::{at}"))).ok()).collect();
        assert_eq!(seats.len(), MAX_WAITING_FROM_ONE);
        let quick = (0..2000).filter(|_| door.admit(ip("192.0.2.1".into())).is_ok()).count();
        assert_eq!(quick as u64, ARRIVALS.1);
        let others: Vec<_> =
            (0..9000).filter_map(|at| door.admit(ip(format!("2001:db8:1:{at}::1"))).ok()).collect();
        assert_eq!(seats.len() + others.len(), MAX_WAITING);
        drop((seats, others));
        assert!((0..9000).all(|at| door.admit(ip(format!("2001:db8:2:{at}::1"))).is_ok()));
        assert!(door.addresses.len() <= REMEMBERED);
    }
}

//! Noticing a move to another network. A name that came along would let the machine be followed.

use crate::addresses::{Address, is_link_local};

#[derive(Default)]
pub(crate) struct Trail {
    /// An address in each subnet that the machine has been in since it last moved.
    subnets: Vec<Address>,
    last: Vec<Address>,
}

impl Trail {
    /// Takes the addresses of now. It is a move if one turns up outside the known subnets while one of those is
    /// gone. Others may stay, as that of a container's bridge or a VPN does, and the first address on a new
    /// network is mostly a link-local one.
    pub(crate) fn leads_elsewhere(&mut self, addresses: &[Address]) -> bool {
        let is_known = |subnets: &[Address], own: &Address| subnets.iter().any(|old| old.covers(own.ip));
        let has_left = self.subnets.iter().any(|old| !addresses.iter().any(|own| old.covers(own.ip)));
        let addresses: Vec<_> = addresses.iter().filter(|own| !own.ip.is_loopback()).copied().collect();
        let has_moved =
            has_left && addresses.iter().any(|own| !self.last.contains(own) && !is_known(&self.subnets, own));
        if has_moved {
            self.subnets.clear();
        }
        for own in addresses.iter().filter(|own| !is_link_local(own.ip)) {
            if !is_known(&self.subnets, own) {
                self.subnets.push(*own);
            }
        }
        self.last = addresses;
        has_moved
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_move_is_noticed_at_the_first_new_address_whatever_else_stays() {
        let mut trail = Trail::default();
        for (ips, is_move) in [
            ("172.17.0.1 fe80::1 10.1.0.2", false),
            ("172.17.0.1 fe80::1 10.1.0.2 2001:db8::2", false),
            ("172.17.0.1 fe80::1 2001:db8::2", false),
            ("172.17.0.1 fe80::1 10.1.0.77 2001:db8::2", false),
            ("172.17.0.1 fe80::1 10.2.0.2 2001:db8::2", true),
            ("172.17.0.1", false),
            ("172.17.0.1 fe80::1", true),
            ("172.17.0.1 fe80::1 10.3.0.2", false),
            ("127.0.0.1", false),
            ("10.4.0.2", true),
        ] {
            let address = |ip: &str| Address { interface: 2, ip: ip.parse().unwrap(), prefix: 24 };
            let addresses: Vec<_> = ips.split(' ').map(address).collect();
            assert_eq!(trail.leads_elsewhere(&addresses), is_move, "{ips}");
        }
    }
}

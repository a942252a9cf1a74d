//! The mDNS group on one interface, for one version of IP.

use crate::addresses::{Address, is_link_local};
use link::{Reactor, Socket};
use rustix::net::{self, AddressFamily, RecvFlags, SendFlags, SocketFlags, SocketType, sockopt};
use std::collections::BTreeSet;
use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, SocketAddrV6};
use std::rc::Rc;

pub(crate) const PORT: u16 = 5353;
const GROUP_4: Ipv4Addr = Ipv4Addr::new(224, 0, 0, 251);
const GROUP_6: Ipv6Addr = Ipv6Addr::new(0xff02, 0, 0, 0, 0, 0, 0, 0xfb);
/// The longest packet of mDNS. A longer one is cut, and so does not parse.
const MAX_PACKET: usize = 9000;

/// Which port a wire sends from.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Port {
    /// 5353, beside whoever else has it.
    Shared,
    /// Any, to which answers come directly.
    Own,
}

pub(crate) struct Wire {
    socket: Socket,
    group: SocketAddr,
    pub interface: u32,
    /// Those of the interface, of both versions.
    pub addresses: Vec<Address>,
}

impl Wire {
    /// A wire for each interface and version among `addresses`. It fails only if all do.
    pub(crate) fn all(reactor: &Rc<Reactor>, addresses: &[Address], port: Port) -> io::Result<Vec<Self>> {
        let (mut seen, mut wires, mut failure) = (BTreeSet::new(), Vec::new(), None);
        // The loopback interface carries no multicast for IPv6.
        for own in addresses.iter().filter(|own| own.ip != Ipv6Addr::LOCALHOST) {
            if seen.insert((own.interface, own.ip.is_ipv4())) {
                match Self::open(reactor, own, addresses, port) {
                    Ok(wire) => wires.push(wire),
                    Err(error) => failure = Some(error),
                }
            }
        }
        failure.filter(|_| wires.is_empty()).map_or(Ok(wires), Err)
    }

    fn open(reactor: &Rc<Reactor>, own: &Address, addresses: &[Address], port: Port) -> io::Result<Self> {
        let interface = own.interface;
        let family = if own.ip.is_ipv4() { AddressFamily::INET } else { AddressFamily::INET6 };
        let socket = net::socket_with(family, SocketType::DGRAM, SocketFlags::CLOEXEC, None)?;
        let group = match own.ip {
            IpAddr::V4(ip) => {
                sockopt::set_ip_add_membership_with_ifindex(&socket, &GROUP_4, &ip, interface)?;
                sockopt::set_ip_multicast_if_with_ifindex(&socket, &GROUP_4, &ip, interface)?;
                sockopt::set_ip_multicast_ttl(&socket, 255)?;
                sockopt::set_ip_ttl(&socket, 255)?;
                SocketAddr::from((GROUP_4, PORT))
            }
            IpAddr::V6(_) => {
                sockopt::set_ipv6_add_membership(&socket, &GROUP_6, interface)?;
                sockopt::set_ipv6_multicast_if(&socket, interface)?;
                sockopt::set_ipv6_multicast_hops(&socket, 255)?;
                sockopt::set_ipv6_unicast_hops(&socket, Some(255))?;
                SocketAddrV6::new(GROUP_6, PORT, 0, interface).into()
            }
        };
        if port == Port::Shared {
            sockopt::set_socket_reuseaddr(&socket, true)?;
            sockopt::set_socket_reuseport(&socket, true)?;
            // Bound to the group, it takes no packet that is meant for avahi alone, and none from afar.
            net::bind(&socket, &group)?;
        }
        let addresses = addresses.iter().filter(|address| address.interface == interface).copied().collect();
        Ok(Self { socket: Socket::new(reactor, socket)?, group, interface, addresses })
    }

    /// Whether `source` is on this link. An IPv4 wire hears the group of every interface.
    pub(crate) fn is_local(&self, source: IpAddr) -> bool {
        (source.is_ipv6() && is_link_local(source)) || self.addresses.iter().any(|own| own.covers(source))
    }

    /// Sends to one address, or else to the group.
    pub(crate) fn send(&self, packet: &[u8], to: Option<SocketAddr>) -> io::Result<()> {
        net::sendto(&self.socket, packet, SendFlags::empty(), &to.unwrap_or(self.group))?;
        Ok(())
    }

    /// A packet that has come, and its source.
    pub(crate) fn receive(&self) -> Option<(Vec<u8>, SocketAddr)> {
        let read = |socket: std::os::fd::BorrowedFd<'_>| {
            let mut packet = vec![0; MAX_PACKET];
            let (length, _, source) = net::recvfrom(socket, &mut packet[..], RecvFlags::empty())?;
            packet.truncate(length);
            Ok((packet, source.ok_or(io::ErrorKind::NotConnected)?.try_into()?))
        };
        // An error is reported once, and packets may wait behind it.
        self.socket.reading(read)?.ok().or_else(|| self.socket.reading(read)?.ok())
    }
}

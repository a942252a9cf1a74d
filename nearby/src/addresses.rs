//! This machine's addresses, and news of their changes, from the kernel's routing socket.

use link::{Reactor, Socket};
use rustix::net::netlink::SocketAddrNetlink;
use rustix::net::{self, AddressFamily, RecvFlags, SendFlags, SocketFlags, SocketType};
use std::io;
use std::net::IpAddr;
use std::os::fd::OwnedFd;
use std::rc::Rc;
use std::time::Duration;

const HEADER: usize = 16;
const ERROR: u16 = 2;
const DONE: u16 = 3;
const NEW_ADDRESS: u16 = 20;
const GET_ADDRESS: u16 = 22;
const REQUEST_DUMP: u16 = 0x301;
/// The attributes with an address. On a point-to-point link the first is that of the other end.
const ADDRESS: u16 = 1;
const LOCAL: u16 = 2;
/// An IPv6 address that is still being checked for a twin, or has one.
const UNUSABLE: u8 = 0x40 | 0x08;
/// The groups that report links, IPv4 addresses and IPv6 addresses.
const GROUPS: u32 = 0x1 | 0x10 | 0x100;
/// Changes come in bunches.
const SETTLE: Duration = Duration::from_millis(100);

/// One address of one interface.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Address {
    pub interface: u32,
    pub ip: IpAddr,
    pub prefix: u8,
}

impl Address {
    /// Whether `other` is in its subnet.
    pub(crate) fn covers(&self, other: IpAddr) -> bool {
        let same_bits = match (self.ip, other) {
            (IpAddr::V4(own), IpAddr::V4(other)) => (own.to_bits() ^ other.to_bits()).leading_zeros(),
            (IpAddr::V6(own), IpAddr::V6(other)) => (own.to_bits() ^ other.to_bits()).leading_zeros(),
            _ => return false,
        };
        same_bits >= self.prefix.into()
    }
}

pub(crate) fn is_link_local(ip: IpAddr) -> bool {
    match ip {
        IpAddr::V4(ip) => ip.is_link_local(),
        IpAddr::V6(ip) => ip.is_unicast_link_local(),
    }
}

fn routing_socket() -> io::Result<OwnedFd> {
    Ok(net::socket_with(AddressFamily::NETLINK, SocketType::RAW, SocketFlags::CLOEXEC, None)?)
}

/// All that can be used now. The kernel answers at once, so this does not wait.
pub(crate) fn list() -> io::Result<Vec<Address>> {
    let (socket, mut room, mut found) = (routing_socket()?, vec![0; 32 << 10], Vec::new());
    let request =
        [&24u32.to_ne_bytes()[..], &GET_ADDRESS.to_ne_bytes(), &REQUEST_DUMP.to_ne_bytes(), &[0; 16]];
    net::send(&socket, &request.concat(), SendFlags::empty())?;
    loop {
        let (length, _) = net::recv(&socket, &mut room[..], RecvFlags::DONTWAIT)?;
        if read_dump(&room[..length], &mut found).is_none() {
            return Ok(found);
        }
    }
}

/// Adds the addresses in one part of the answer. `None` if it is the last.
pub(crate) fn read_dump(mut bytes: &[u8], found: &mut Vec<Address>) -> Option<()> {
    loop {
        let length = u32::from_ne_bytes(*bytes.first_chunk()?) as usize;
        let body = bytes.get(HEADER..length)?;
        match u16::from_ne_bytes([bytes[4], bytes[5]]) {
            ERROR | DONE => return None,
            NEW_ADDRESS => found.extend(read_address(body)),
            _ => {}
        }
        bytes = bytes.get(length.next_multiple_of(4)..).unwrap_or_default();
        if bytes.is_empty() {
            return Some(());
        }
    }
}

fn read_address(body: &[u8]) -> Option<Address> {
    let (&[_, prefix, flags, _, interface @ ..], mut attributes) = body.split_first_chunk::<8>()?;
    let mut ip = None;
    while let Some(&[a, b, c, d]) = attributes.first_chunk() {
        let (length, kind) = (usize::from(u16::from_ne_bytes([a, b])), u16::from_ne_bytes([c, d]));
        let value = attributes.get(4..length)?;
        if kind == LOCAL || (kind == ADDRESS && ip.is_none()) {
            let v4 = <[u8; 4]>::try_from(value).map(IpAddr::from);
            ip = v4.or_else(|_| <[u8; 16]>::try_from(value).map(IpAddr::from)).ok();
        }
        attributes = attributes.get(length.next_multiple_of(4)..).unwrap_or_default();
    }
    (flags & UNUSABLE == 0).then_some(Address { interface: u32::from_ne_bytes(interface), ip: ip?, prefix })
}

/// Tells when this machine's links or addresses change.
pub struct Changes(Socket);

impl Changes {
    /// Starts to listen.
    pub fn new(reactor: &Rc<Reactor>) -> io::Result<Self> {
        let socket = routing_socket()?;
        net::bind(&socket, &SocketAddrNetlink::new(0, GROUPS))?;
        Socket::new(reactor, socket).map(Self)
    }

    /// Whether there was a report. An overflow of reports is one too.
    fn take(&self) -> bool {
        self.0.reading(|socket| Ok(net::recv(socket, &mut [0; 1], RecvFlags::empty())?)).is_some()
    }

    /// Waits for a change, and for those that come with it.
    pub async fn next(&self) {
        turn::until(|| self.take()).await;
        turn::sleep(SETTLE).await;
        while self.take() {
            turn::spend(10).await;
        }
    }

    /// Waits until `ip` is no address of this machine any more.
    pub async fn loss_of(&self, ip: IpAddr) {
        loop {
            self.next().await;
            if list().is_ok_and(|addresses| addresses.iter().all(|address| address.ip != ip)) {
                return;
            }
        }
    }
}

//! Finding out which local user is at the other end of a loopback connection.

use std::io::{BufRead, BufReader};
use std::net::{IpAddr, SocketAddr};

/// Whether the loopback connection from `peer` to `own` comes from this process's user, or from root.
pub fn is_from_owner(own: SocketAddr, peer: SocketAddr) -> bool {
    user_of(own, peer).is_some_and(|user| user == 0 || user == rustix::process::geteuid().as_raw())
}

/// The owner of the socket at `peer` that is connected to `own`, from the kernel's tables.
fn user_of(own: SocketAddr, peer: SocketAddr) -> Option<u32> {
    // A table that changes while it is read can skip a row.
    let tables = ["/proc/net/tcp", "/proc/net/tcp6"];
    let tables = if canonical(peer).0.is_ipv4() { &tables[..] } else { &tables[1..] };
    tables.iter().cycle().take(3 * tables.len()).find_map(|table| {
        let rows = BufReader::new(std::fs::File::open(table).ok()?).lines().map_while(Result::ok);
        rows.into_iter().find_map(|row| owner(&row, own, peer))
    })
}

fn owner(row: &str, own: SocketAddr, peer: SocketAddr) -> Option<u32> {
    let fields: Vec<_> = row.split_whitespace().collect();
    let &[_, local, remote, _, _, _, _, user, _, inode, ..] = &fields[..] else { return None };
    // A socket that was closed already has no inode, and shows root as its owner.
    (inode != "0" && address(local)? == canonical(peer) && address(remote)? == canonical(own))
        .then(|| user.parse().ok())?
}

fn canonical(address: SocketAddr) -> (IpAddr, u16) {
    (address.ip().to_canonical(), address.port())
}

/// The tables print an address as 32-bit words in the machine's byte order.
fn address(text: &str) -> Option<(IpAddr, u16)> {
    let (words, port) = text.split_once(':')?;
    let word = |at| Some(u32::from_str_radix(words.get(at..at + 8)?, 16).ok()?.to_ne_bytes());
    let bytes = (0..words.len()).step_by(8).map(word).collect::<Option<Vec<_>>>()?.concat();
    let ip = <[u8; 4]>::try_from(&bytes[..])
        .map(IpAddr::from)
        .or_else(|_| <[u8; 16]>::try_from(&bytes[..]).map(IpAddr::from));
    Some((ip.ok()?.to_canonical(), u16::from_str_radix(port, 16).ok()?))
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::net::{TcpListener, TcpStream};

    #[test]
    fn an_open_socket_has_an_owner_and_a_closed_one_does_not_pass_for_root() {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let client = TcpStream::connect(listener.local_addr().unwrap()).unwrap();
        let (accepted, peer) = listener.accept().unwrap();
        assert_eq!(user_of(accepted.local_addr().unwrap(), peer), Some(rustix::process::geteuid().as_raw()));
        drop(client);
        assert_eq!(user_of(accepted.local_addr().unwrap(), peer), None);
    }
}

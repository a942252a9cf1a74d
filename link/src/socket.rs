//! A connection with no channel, for a protocol that is not ours.

use crate::reactor::{Descriptor, Reactor};
use rustix::net::{SocketFlags, accept_with};
use std::io::{self, ErrorKind, Read, Write};
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::rc::Rc;

/// Bytes as they come and go. After a call that fails with `WouldBlock`, there will be a turn when
/// it can succeed.
pub struct Socket(pub(crate) Descriptor);

impl Read for Socket {
    fn read(&mut self, room: &mut [u8]) -> io::Result<usize> {
        self.0.read(|mut file| file.read(room)).unwrap_or_else(|| Err(ErrorKind::WouldBlock.into()))
    }
}

impl Write for Socket {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0.write(|mut file| file.write(bytes)).unwrap_or_else(|| Err(ErrorKind::WouldBlock.into()))
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Socket {
    /// Takes any descriptor that can be polled: a socket, a listening one, a pipe.
    pub fn new(reactor: &Rc<Reactor>, descriptor: OwnedFd) -> io::Result<Self> {
        reactor.register(descriptor).map(Self)
    }

    /// Makes a call that takes from the socket. `None` if it has to be made again in a later turn.
    pub fn reading<T>(&self, call: impl FnOnce(BorrowedFd<'_>) -> io::Result<T>) -> Option<io::Result<T>> {
        self.0.read(|file| call(file.as_fd()))
    }

    /// The same for a call that needs room in the socket, or the end of its `connect`.
    pub fn writing<T>(&self, call: impl FnOnce(BorrowedFd<'_>) -> io::Result<T>) -> Option<io::Result<T>> {
        self.0.write(|file| call(file.as_fd()))
    }

    /// For a listening socket: a waiting connection, if there is one.
    pub fn accept(&self) -> Option<io::Result<Self>> {
        self.0.read(|listener| Self::new(&self.0.reactor, accept_with(listener, SocketFlags::CLOEXEC)?))
    }

    /// Waits for some bytes, and gives their number. That is 0 at the end.
    pub async fn receive(&self, room: &mut [u8]) -> io::Result<usize> {
        turn::wait(|| self.0.read(|mut file| file.read(room))).await
    }

    /// Waits for a line of at most `limit` bytes, and gives it without its end. `input` keeps what was
    /// read beyond it, so the wait can be dropped.
    pub async fn receive_line(&self, input: &mut Vec<u8>, limit: usize) -> io::Result<Vec<u8>> {
        let (mut searched, mut room) = (0, vec![0; 16 * 1024]);
        loop {
            if let Some(length) = input[searched..].iter().position(|&byte| byte == b'\n') {
                let mut line: Vec<_> = input.drain(..=searched + length).collect();
                line.pop();
                return Ok(line);
            }
            searched = input.len();
            if searched > limit {
                return Err(ErrorKind::InvalidData.into());
            }
            match self.receive(&mut room).await? {
                0 => return Err(ErrorKind::UnexpectedEof.into()),
                count => input.extend(&room[..count]),
            }
        }
    }

    /// Waits until all of `bytes` are written.
    pub async fn send(&self, mut bytes: &[u8]) -> io::Result<()> {
        while !bytes.is_empty() {
            bytes = &bytes[turn::wait(|| self.0.write(|mut file| file.write(bytes))).await?..];
        }
        Ok(())
    }
}

impl AsFd for Socket {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.file.as_fd()
    }
}

//! A connection with no channel, for a protocol that is not ours.

use crate::reactor::Descriptor;
use std::io::{self, ErrorKind, Read, Write};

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

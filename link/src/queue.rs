//! Bytes that wait to be taken from the front.

use std::io;

/// Bytes that are added at the back and used from the front.
#[derive(Default)]
pub(crate) struct Queue {
    bytes: Vec<u8>,
    start: usize,
    end: usize,
}

impl Queue {
    pub(crate) fn data(&self) -> &[u8] {
        &self.bytes[self.start..self.end]
    }

    pub(crate) fn consume(&mut self, count: usize) {
        self.start += count;
        if self.start == self.end {
            (self.start, self.end) = (0, 0);
        }
    }

    /// Lets `write` add up to `room` bytes, and say how many it did.
    pub(crate) fn fill(
        &mut self,
        room: usize,
        write: impl FnOnce(&mut [u8]) -> io::Result<usize>,
    ) -> io::Result<usize> {
        if self.start > 0 && self.end + room > self.bytes.len() {
            self.bytes.copy_within(self.start..self.end, 0);
            (self.start, self.end) = (0, self.end - self.start);
        }
        self.bytes.resize(self.bytes.len().max(self.end + room), 0);
        write(&mut self.bytes[self.end..self.end + room]).inspect(|count| self.end += count)
    }
}

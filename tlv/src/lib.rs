//! The frames of the protocol and its eight version 1 messages, to bytes and back.
//!
//! This crate does no I/O and knows nothing of files: a name is just bytes.

use std::fmt;

/// The bytes of type and length that start every frame.
pub const HEADER: usize = 3;
/// The most that one frame can carry, since its 16-bit length counts the header too.
pub const MAX_VALUE: usize = u16::MAX as usize - HEADER;
/// What both sides write first: version 1, magic 116.
pub const GREETING: [u8; 5] = [1, 0, 5, 1, 116];

/// Why some bytes are no message.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Malformed(pub &'static str);

impl fmt::Display for Malformed {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "malformed message: {}", self.0)
    }
}

impl std::error::Error for Malformed {}

/// One type and its value, not yet interpreted.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Frame<'a> {
    /// The type of the message.
    pub kind: u8,
    /// The bytes after the frame's header.
    pub value: &'a [u8],
}

impl<'a> Frame<'a> {
    /// The frame that `bytes` start with, or `None` until all of it has come.
    pub fn parse(bytes: &'a [u8]) -> Result<Option<Self>, Malformed> {
        let Some(&[kind, high, low]) = bytes.first_chunk() else { return Ok(None) };
        let length = usize::from(u16::from_be_bytes([high, low]));
        if length < HEADER {
            return Err(Malformed("its length is under 3"));
        }
        Ok(bytes.get(HEADER..length).map(|value| Frame { kind, value }))
    }

    /// How many bytes the frame takes on the wire.
    pub fn length(&self) -> usize {
        HEADER + self.value.len()
    }

    /// Appends the frame. The caller keeps the value within [`MAX_VALUE`].
    pub fn write(&self, out: &mut Vec<u8>) {
        assert!(self.value.len() <= MAX_VALUE, "a frame was not split");
        out.push(self.kind);
        out.extend((self.length() as u16).to_be_bytes());
        out.extend_from_slice(self.value);
    }
}

/// Appends `number` as LEB128: seven bits a byte, the lowest first. Version 1 has no such numbers.
pub fn put_number(out: &mut Vec<u8>, mut number: u64) {
    while number >= 0x80 {
        out.push(number as u8 | 0x80);
        number >>= 7;
    }
    out.push(number as u8);
}

/// The unread rest of a value.
#[derive(Debug)]
pub struct Fields<'a>(pub &'a [u8]);

impl<'a> Fields<'a> {
    /// The next `count` bytes.
    #[inline]
    pub fn take(&mut self, count: usize) -> Result<&'a [u8], Malformed> {
        self.0.split_off(..count).ok_or(Malformed("it ends early"))
    }

    /// The next `N` bytes.
    pub fn array<const N: usize>(&mut self) -> Result<[u8; N], Malformed> {
        let mut bytes = [0; N];
        bytes.copy_from_slice(self.take(N)?);
        Ok(bytes)
    }

    /// The next byte.
    #[inline]
    pub fn byte(&mut self) -> Result<u8, Malformed> {
        self.array().map(u8::from_be_bytes)
    }

    /// The next number, as [`put_number`] writes it.
    #[inline]
    pub fn number(&mut self) -> Result<u64, Malformed> {
        let mut value = 0;
        for shift in (0..64).step_by(7) {
            let byte = self.byte()?;
            let group = u64::from(byte & 0x7f);
            if group.leading_zeros() < shift {
                break;
            }
            value |= group << shift;
            if byte < 0x80 {
                return Ok(value);
            }
        }
        Err(Malformed("a number is too long"))
    }

    fn long(&mut self) -> Result<u64, Malformed> {
        self.array().map(u64::from_be_bytes)
    }

    fn name(&mut self) -> Result<Vec<u8>, Malformed> {
        let end =
            self.0.iter().position(|&byte| byte == 0).ok_or(Malformed("a name lacks its terminator"))?;
        let name = self.take(end)?.to_vec();
        self.take(1)?;
        Ok(name)
    }
}

/// The values of a notification's `errno` that report trouble.
pub mod errno {
    /// The request failed.
    pub const FAILED: u8 = 1;
    /// The file has changed on the server.
    pub const CHANGED: u8 = 2;
}

/// A version 1 message. Sub-TLVs after a name are skipped.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Message {
    /// The first message of both sides.
    Header {
        /// Always 1.
        version: u8,
        /// Always 116.
        magic: u8,
    },
    /// Asks for a listing.
    ListRequest,
    /// Starts a listing.
    ListHeader {
        /// How many files follow.
        entries: u64,
    },
    /// One file of a listing.
    ListEntry {
        /// In Unix seconds.
        mtime: u64,
        /// In bytes.
        size: u64,
        /// Its path below the root.
        name: Vec<u8>,
    },
    /// Asks for a file.
    FileRequest {
        /// Its path below the root.
        name: Vec<u8>,
    },
    /// Followed by `size` raw bytes, outside any frame.
    FileHeader {
        /// In Unix seconds.
        mtime: u64,
        /// How many raw bytes follow.
        size: u64,
        /// Its permission bits.
        mode: u16,
        /// Its path below the root.
        name: Vec<u8>,
    },
    /// Asks for a file to be deleted.
    DeleteRequest {
        /// Its path below the root.
        name: Vec<u8>,
    },
    /// Tells how a request went.
    Notification {
        /// One of [`errno`], or 0 for success.
        errno: u8,
        /// The path that the request named.
        name: Vec<u8>,
    },
}

impl Message {
    /// `None` for a type that version 1 does not define, which a reader skips.
    pub fn decode(frame: Frame<'_>) -> Result<Option<Self>, Malformed> {
        let mut fields = Fields(frame.value);
        if matches!(frame.kind, 3 | 4 | 6) {
            let _reserved = fields.byte()?;
        }
        Ok(Some(match frame.kind {
            1 => Self::Header { version: fields.byte()?, magic: fields.byte()? },
            2 => Self::ListRequest,
            3 => Self::ListHeader { entries: fields.long()? },
            4 => Self::ListEntry { mtime: fields.long()?, size: fields.long()?, name: fields.name()? },
            5 => Self::FileRequest { name: fields.name()? },
            6 => Self::FileHeader {
                mtime: fields.long()?,
                size: fields.long()?,
                mode: u16::from_be_bytes(fields.array()?),
                name: fields.name()?,
            },
            7 => Self::DeleteRequest { name: fields.name()? },
            8 => Self::Notification { errno: fields.byte()?, name: fields.name()? },
            _ => return Ok(None),
        }))
    }

    /// Appends the message as one frame. A name that cannot fit is cut: only a peer's own
    /// overlong name, echoed in a notification, can be.
    pub fn encode(&self, out: &mut Vec<u8>) {
        let stamp = |mtime: &u64, size: &u64| [&[0][..], &mtime.to_be_bytes(), &size.to_be_bytes()].concat();
        let (kind, mut value, name) = match self {
            Self::Header { version, magic } => (1, vec![*version, *magic], None),
            Self::ListRequest => (2, vec![], None),
            Self::ListHeader { entries } => (3, [&[0][..], &entries.to_be_bytes()].concat(), None),
            Self::ListEntry { mtime, size, name } => (4, stamp(mtime, size), Some(name)),
            Self::FileRequest { name } => (5, vec![], Some(name)),
            Self::FileHeader { mtime, size, mode, name } => {
                (6, [&stamp(mtime, size)[..], &mode.to_be_bytes()].concat(), Some(name))
            }
            Self::DeleteRequest { name } => (7, vec![], Some(name)),
            Self::Notification { errno, name } => (8, vec![*errno], Some(name)),
        };
        if let Some(name) = name {
            value.extend(name);
            value.truncate(MAX_VALUE - 1);
            value.push(0);
        }
        Frame { kind, value: &value }.write(out);
    }
}

#[cfg(test)]
mod tests;

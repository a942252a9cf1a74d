//! The name of an entry.

use std::cmp::Ordering;
use std::fmt;

/// As long as an entry's allocation has room for.
const SHORT: usize = 30;

/// Bytes that lie inside their entry where they fit, which saves most files a second allocation.
#[derive(Clone)]
pub struct Name(Bytes);

#[derive(Clone)]
enum Bytes {
    Short(u8, [u8; SHORT]),
    Long(Box<[u8]>),
}

impl From<&[u8]> for Name {
    fn from(name: &[u8]) -> Self {
        let mut short = [0; SHORT];
        let Some(start) = short.get_mut(..name.len()) else { return Self(Bytes::Long(name.into())) };
        start.copy_from_slice(name);
        Self(Bytes::Short(name.len() as u8, short))
    }
}

impl std::ops::Deref for Name {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        match &self.0 {
            Bytes::Short(length, bytes) => &bytes[..usize::from(*length)],
            Bytes::Long(bytes) => bytes,
        }
    }
}

impl PartialEq for Name {
    fn eq(&self, other: &Self) -> bool {
        **self == **other
    }
}

impl Eq for Name {}

impl Ord for Name {
    #[inline]
    fn cmp(&self, other: &Self) -> Ordering {
        // The padding is zeros, so most pairs are told apart as numbers, without a call.
        let start = |bytes: &[u8; SHORT]| u64::from_be_bytes(std::array::from_fn(|at| bytes[at]));
        match (&self.0, &other.0) {
            (Bytes::Short(_, own), Bytes::Short(_, other)) if start(own) != start(other) => {
                start(own).cmp(&start(other))
            }
            _ => (**self).cmp(other),
        }
    }
}

impl PartialOrd for Name {
    #[inline]
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl fmt::Debug for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&crate::text::printable(self))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn short_and_long_names_keep_their_bytes_and_their_order() {
        let words = [&b""[..], &[b'a'; SHORT], &[b'a'; SHORT + 1], b"b", b"b\0", b"b\x01", b"b\xff", b"c"];
        let names = words.map(Name::from);
        assert_eq!(names.each_ref().map(|name| &**name), words);
        assert!(names.is_sorted_by(|a, b| a < b));
    }
}

//! Paths inside a root.

use std::cmp::Ordering;
use std::fmt;
use std::rc::Rc;

/// A path below a root. It cannot be absolute or hold `..`, so it cannot name anything outside.
/// The default is the root itself. Paths sort as a tree is walked: a folder, then all within it.
#[derive(Clone, Default, PartialEq, Eq)]
pub struct RelPath(Rc<[u8]>);

/// Why some bytes are no [`RelPath`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct BadPath(pub &'static str);

impl RelPath {
    pub(crate) const MAX_LENGTH: usize = 16 * 1024;
    pub(crate) const MAX_DEPTH: usize = 512;
    /// Longer than the usual 255 bytes: exFAT and NTFS count 255 characters.
    const MAX_NAME: usize = 1024;

    /// Accepts `./` and doubled or trailing slashes, as people and version 1 peers write them.
    pub fn parse(bytes: &[u8]) -> Result<Self, BadPath> {
        if bytes.starts_with(b"/") {
            return Err(BadPath("the path is absolute"));
        }
        let parts: Vec<_> =
            bytes.split(|&byte| byte == b'/').filter(|part| !matches!(*part, b"" | b".")).collect();
        parts.iter().try_for_each(|part| Self::check_name(part))?;
        Self(parts.join(&b'/').into()).within_limits()
    }

    /// Checks one part of a path.
    pub fn check_name(name: &[u8]) -> Result<(), BadPath> {
        match name {
            b"" | b"." => Err(BadPath("the name is empty")),
            b".." => Err(BadPath("the path leads out of the folder")),
            _ if name.len() > Self::MAX_NAME => Err(BadPath("a name is longer than 1024 bytes")),
            _ if name.contains(&b'/') || name.contains(&0) => Err(BadPath("a name holds a slash or a zero")),
            _ => Ok(()),
        }
    }

    /// Checks a path that was built by [`Self::join`] from untrusted names.
    pub fn within_limits(self) -> Result<Self, BadPath> {
        if self.0.len() > Self::MAX_LENGTH {
            Err(BadPath("the path is longer than 16384 bytes"))
        } else if self.0.len() > Self::MAX_DEPTH && self.parts().count() > Self::MAX_DEPTH {
            Err(BadPath("the path is more than 512 folders deep"))
        } else {
            Ok(self)
        }
    }

    /// Appends the name of an entry, or another relative path.
    pub fn join(&self, name: &[u8]) -> Self {
        match (self.is_root(), name) {
            (_, []) => self.clone(),
            (true, _) => Self(name.into()),
            (false, _) => {
                // In one allocation, since a scan does this for each entry.
                let mut path: Rc<[u8]> = std::iter::repeat_n(b'/', self.0.len() + 1 + name.len()).collect();
                if let Some(bytes) = Rc::get_mut(&mut path) {
                    bytes[..self.0.len()].copy_from_slice(&self.0);
                    bytes[self.0.len() + 1..].copy_from_slice(name);
                }
                Self(path)
            }
        }
    }

    /// Whether it names the root itself.
    pub fn is_root(&self) -> bool {
        self.0.is_empty()
    }

    /// Its parts, joined by slashes.
    pub fn bytes(&self) -> &[u8] {
        &self.0
    }

    /// Its names, from the root down.
    pub fn parts(&self) -> impl DoubleEndedIterator<Item = &[u8]> {
        self.0.split(|&byte| byte == b'/').filter(|part| !part.is_empty())
    }

    /// The last part; empty for the root.
    pub fn name(&self) -> &[u8] {
        self.0.iter().rposition(|&byte| byte == b'/').map_or(&self.0, |at| &self.0[at + 1..])
    }

    /// The folder that holds this path. The root is its own parent.
    pub fn parent(&self) -> Self {
        Self(self.0[..(self.0.len() - self.name().len()).saturating_sub(1)].into())
    }

    /// This path, then each folder above it, without the root.
    pub fn lineage(&self) -> impl Iterator<Item = Self> + use<> {
        std::iter::successors(Some(self.clone()), |path| Some(path.parent()))
            .take_while(|path| !path.is_root())
    }

    /// What remains of this path below `folder`, if it is that folder or lies in it.
    pub fn below(&self, folder: &Self) -> Option<&[u8]> {
        match self.0.strip_prefix(&*folder.0)? {
            [b'/', rest @ ..] => Some(rest),
            rest => (rest.is_empty() || folder.is_root()).then_some(rest),
        }
    }

    /// Whether it is `folder` or lies in it.
    pub fn is_within(&self, folder: &Self) -> bool {
        self.below(folder).is_some()
    }
}

impl Ord for RelPath {
    fn cmp(&self, other: &Self) -> Ordering {
        let rank = |&byte: &u8| if byte == b'/' { 0 } else { byte };
        let common = self.0.iter().zip(other.0.iter()).take_while(|(own, other)| own == other).count();
        self.0.get(common).map(rank).cmp(&other.0.get(common).map(rank))
    }
}

impl PartialOrd for RelPath {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl fmt::Display for RelPath {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.is_root() { f.pad(".") } else { f.pad(&crate::text::printable(&self.0)) }
    }
}

impl fmt::Debug for RelPath {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

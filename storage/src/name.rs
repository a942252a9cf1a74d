//! The names of objects. They cannot say anything but these, so none leads out of its place.

use state::text::{hex, unhex};
use std::fmt;

/// The plain BLAKE3 hash of an object.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Hash(pub [u8; 32]);

impl Hash {
    /// The hash of `bytes`.
    pub fn of(bytes: &[u8]) -> Self {
        Self(blake3::hash(bytes).into())
    }
}

impl fmt::Display for Hash {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&hex(&self.0))
    }
}

/// A kind of object, and the folder that holds those.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Section {
    /// `keys`
    Keys,
    /// `log`
    Log,
    /// `packs`
    Packs,
}

impl Section {
    /// Each of them.
    pub const ALL: &[Self] = &[Self::Keys, Self::Log, Self::Packs];

    /// The name of its folder.
    pub fn folder(self) -> &'static str {
        match self {
            Self::Keys => "keys",
            Self::Log => "log",
            Self::Packs => "packs",
        }
    }
}

/// The name of an object. Within a section, names sort as their text does.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub enum Name {
    /// `tlvsync-vault`, which says that the place is one.
    Marker,
    /// `keys/HASH`: the master key, wrapped.
    Key(Hash),
    /// `log/NUMBER`, with twenty digits: one commit.
    Log(u64),
    /// `packs/HASH`: chunks.
    Pack(Hash),
}

impl Name {
    /// The name that is written just so, if there is one.
    pub fn parse(text: &str) -> Option<Self> {
        let name = match text.split_once('/') {
            Some(("keys", hash)) => Self::Key(Hash(unhex(hash)?)),
            Some(("log", number)) => Self::Log(number.parse().ok()?),
            Some(("packs", hash)) => Self::Pack(Hash(unhex(hash)?)),
            _ => Self::Marker,
        };
        (name.to_string() == text).then_some(name)
    }

    /// Where it lies. The marker lies at the top.
    pub fn section(self) -> Option<Section> {
        match self {
            Self::Marker => None,
            Self::Key(_) => Some(Section::Keys),
            Self::Log(_) => Some(Section::Log),
            Self::Pack(_) => Some(Section::Packs),
        }
    }

    /// The last part of the name.
    pub(crate) fn leaf(self) -> String {
        match self {
            Self::Marker => replica::VAULT_MARKER.into(),
            Self::Key(hash) | Self::Pack(hash) => hash.to_string(),
            Self::Log(number) => format!("{number:020}"),
        }
    }

    /// False if the name is a hash, and not that of `bytes`. This needs no key.
    pub fn fits(self, bytes: &[u8]) -> bool {
        !matches!(self, Self::Key(hash) | Self::Pack(hash) if hash != Hash::of(bytes))
    }
}

impl fmt::Display for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.section() {
            Some(section) => write!(f, "{}/{}", section.folder(), self.leaf()),
            None => f.write_str(&self.leaf()),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_has_one_spelling() {
        for name in [Name::Marker, Name::Key(Hash::of(b"k")), Name::Log(u64::MAX), Name::Pack(Hash::of(b"p"))]
        {
            assert_eq!(Name::parse(&name.to_string()), Some(name));
        }
        let loud = Name::Pack(Hash([0xab; 32])).to_string().replace("ab", "AB");
        for text in ["", "log/1", "log/+0000000000000000001", "packs/../x", "keys/", "log", &loud] {
            assert_eq!(Name::parse(text), None, "{text}");
        }
    }
}

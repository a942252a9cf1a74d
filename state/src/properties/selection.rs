//! Which properties a run carries.

use super::{Acl, AclEntry, Id, Properties, Property, Value};
use std::ops::{BitAnd, BitOr, Sub};

/// A set of the classes of properties. Each is seen or not, and allowed or not, as a whole.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Classes(u8);

impl Classes {
    /// The empty set.
    pub const NONE: Self = Self(0);
    /// The attributes `user.*`.
    pub const USER: Self = Self(1);
    /// The attributes `trusted.*`, which only root can see.
    pub const TRUSTED: Self = Self(2);
    /// All other attributes.
    pub const SYSTEM: Self = Self(4);
    /// Both access lists.
    pub const ACLS: Self = Self(8);
    /// Owner and group.
    pub const OWNERS: Self = Self(16);
    /// The set-id bits.
    pub const SET_ID: Self = Self(32);
    /// The classes of attributes.
    pub const ATTRIBUTES: Self = Self(7);
    /// All of them.
    pub const ALL: Self = Self(63);

    /// As a byte.
    pub fn bits(self) -> u8 {
        self.0
    }

    /// Leaves out what this release does not know.
    pub fn from_bits(bits: u8) -> Self {
        Self(bits) & Self::ALL
    }

    /// Whether it has all of `other`.
    pub fn contains(self, other: Self) -> bool {
        self & other == other
    }

    /// Whether it has none.
    pub fn is_empty(self) -> bool {
        self == Self::NONE
    }
}

impl BitOr for Classes {
    type Output = Self;
    fn bitor(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }
}

impl BitAnd for Classes {
    type Output = Self;
    fn bitand(self, other: Self) -> Self {
        Self(self.0 & other.0)
    }
}

impl Sub for Classes {
    type Output = Self;
    fn sub(self, other: Self) -> Self {
        Self(self.0 & !other.0)
    }
}

/// The properties that a run carries. The default is none.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Selection {
    /// Nothing outside these.
    pub classes: Classes,
    /// Each adds names of attributes to `user.*`, or after `!` leaves them out. The last that matches counts.
    pub patterns: Vec<String>,
    /// Users and groups go by number alone.
    pub numeric_ids: bool,
}

/// Our marks, and the lists, which travel in a form of their own.
const NEVER: [&[u8]; 2] = [b"user.tlvsync.", b"system.posix_acl_"];
/// What means something else on another machine. No wildcard adds these.
const ONLY_IF_NAMED: [&[u8]; 3] = [b"security.selinux", b"security.ima", b"security.evm"];

impl Selection {
    /// The most patterns.
    pub const MAX_PATTERNS: usize = 64;
    /// The most bytes in one.
    pub const MAX_PATTERN: usize = 256;

    /// Whether the run carries nothing.
    pub fn is_empty(&self) -> bool {
        self.classes.is_empty()
    }

    /// The part of it that lies in `classes`.
    pub fn within(&self, classes: Classes) -> Self {
        Some(Self { classes: self.classes & classes, ..self.clone() })
            .filter(|part| !part.is_empty())
            .unwrap_or_default()
    }

    /// Whether the run carries `property`.
    pub fn covers(&self, property: &Property) -> bool {
        self.classes.contains(property.class())
            && if let Property::Attribute(name) = property { self.names(name) } else { true }
    }

    fn names(&self, name: &[u8]) -> bool {
        let verdict = |pattern: &String| match pattern.strip_prefix('!') {
            Some(pattern) => matches(pattern.as_bytes(), name).then_some(false),
            None if ONLY_IF_NAMED.contains(&name) => (pattern.as_bytes() == name).then_some(true),
            None => matches(pattern.as_bytes(), name).then_some(true),
        };
        !NEVER.iter().any(|start| name.starts_with(start))
            && self.patterns.iter().rev().find_map(verdict).unwrap_or(name.starts_with(b"user."))
    }

    /// What the run sees of `properties`.
    pub fn narrow(&self, properties: &Properties) -> Properties {
        let id = |id: &Id| if self.numeric_ids { Id { name: "".into(), ..id.clone() } } else { id.clone() };
        let entry = |entry: &AclEntry| AclEntry { id: entry.id.as_ref().map(id), ..entry.clone() };
        let seen = |value: &Value| match value {
            Value::Id(own) => Value::Id(id(own)),
            Value::Acl(Acl(entries)) => Value::Acl(Acl(entries.iter().map(entry).collect())),
            other => other.clone(),
        };
        let values = properties.values().iter();
        let values = values.filter(|(property, _)| self.covers(property) && properties.knows(property));
        Properties::new(
            properties.known() & self.classes,
            values.map(|(property, value)| (property.clone(), seen(value))).collect(),
        )
    }

    /// As one line of text, for a note.
    pub fn encode(&self) -> String {
        serde_json::json!([self.classes.bits(), self.patterns, self.numeric_ids]).to_string()
    }

    /// The inverse of [`Self::encode`]. `None` beyond the limits, too.
    pub fn decode(text: &str) -> Option<Self> {
        let (classes, patterns, numeric_ids): (u8, Vec<String>, bool) = serde_json::from_str(text).ok()?;
        let fits = patterns.len() <= Self::MAX_PATTERNS
            && patterns.iter().all(|pattern| pattern.len() <= Self::MAX_PATTERN);
        fits.then(|| Self { classes: Classes::from_bits(classes), patterns, numeric_ids })
    }
}

/// `*` stands for any bytes, and `?` for one.
fn matches(pattern: &[u8], name: &[u8]) -> bool {
    let (mut at, mut matched, mut star) = (0, 0, None);
    while matched < name.len() {
        match (pattern.get(at), &mut star) {
            (Some(b'*'), _) => (at, star) = (at + 1, Some((at + 1, matched))),
            (Some(&byte), _) if byte == b'?' || byte == name[matched] => {
                (at, matched) = (at + 1, matched + 1)
            }
            (_, Some((after, from))) => {
                *from += 1;
                (at, matched) = (*after, *from);
            }
            (_, None) => return false,
        }
    }
    pattern[at..].iter().all(|&byte| byte == b'*')
}

//! The rest of a file: its owner, set-id bits, access lists and extended attributes.
//!
//! They lie beside the tree, in a [`Table`] that exists only for a run that carries them.

mod acl;
mod codec;
mod graft;
mod merge;
mod policy;
mod selection;
mod table;

pub use acl::{Acl, AclEntry};
pub use merge::{Merged, Rows, Settling, merge};
pub use selection::{Classes, Selection};
pub use table::Table;

use crate::text::printable;
use crate::{Digest, RelPath};
use std::collections::BTreeMap;
use std::fmt;
use std::rc::Rc;

/// One thing about an entry that merges by itself.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub enum Property {
    /// The user that owns it.
    Owner,
    /// The group that owns it.
    Group,
    /// The set-user-id and set-group-id bits, and the sticky bit of a file.
    SetId,
    /// What its access list says beyond the mode.
    Acl,
    /// The list that a folder hands to new entries.
    DefaultAcl,
    /// The extended attribute of this name.
    Attribute(Box<[u8]>),
}

impl Property {
    /// The class that it is seen, and allowed, with.
    pub fn class(&self) -> Classes {
        match self {
            Self::Owner | Self::Group => Classes::OWNERS,
            Self::SetId => Classes::SET_ID,
            Self::Acl | Self::DefaultAcl => Classes::ACLS,
            Self::Attribute(name) if name.starts_with(b"user.") => Classes::USER,
            Self::Attribute(name) if name.starts_with(b"trusted.") => Classes::TRUSTED,
            Self::Attribute(_) => Classes::SYSTEM,
        }
    }

    /// Whether a new entry can get it from its folder.
    pub fn is_hereditary(&self) -> bool {
        matches!(self, Self::Group | Self::SetId | Self::Acl | Self::DefaultAcl)
    }

    /// Whether it vouches for one content, or gives rights to it, so that new content goes without.
    pub fn is_tied_to_content(&self) -> bool {
        match self {
            Self::Attribute(name) => {
                matches!(&**name, b"security.capability" | b"security.ima" | b"security.evm")
            }
            other => *other == Self::SetId,
        }
    }
}

impl fmt::Display for Property {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Owner => f.write_str("owner"),
            Self::Group => f.write_str("group"),
            Self::SetId => f.write_str("set-id bits"),
            Self::Acl => f.write_str("ACL"),
            Self::DefaultAcl => f.write_str("default ACL"),
            Self::Attribute(name) => write!(f, "attribute {}", printable(name)),
        }
    }
}

/// A user or a group.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Id {
    /// On the machine that told of it.
    pub number: u32,
    /// Empty if it has none there, or if names are not used.
    pub name: Box<str>,
    /// It is that of the syncing process, which a copy has unless someone has chosen another.
    pub is_default: bool,
}

impl Id {
    /// One that somebody has chosen.
    pub fn new(number: u32, name: &str) -> Self {
        Self { number, name: name.into(), is_default: false }
    }

    /// By name, and then by number.
    fn same(&self, other: &Self) -> bool {
        match self.name.is_empty() || other.name.is_empty() {
            true => self.number == other.number,
            false => self.name == other.name,
        }
    }
}

/// What a [`Property`] is set to.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Value {
    /// Of an owner or a group.
    Id(Id),
    /// Some of 0o7000, and never none.
    Bits(u16),
    /// Of either list.
    Acl(Acl),
    /// Of an attribute.
    Bytes(Box<[u8]>),
}

impl Value {
    /// Whether both mean the same, perhaps on two machines. `None` is a property that is not set.
    pub fn same(one: Option<&Self>, other: Option<&Self>) -> bool {
        match (one, other) {
            (Some(Self::Id(one)), Some(Self::Id(other))) => one.same(other),
            (Some(Self::Acl(one)), Some(Self::Acl(other))) => one.same(other),
            _ => one == other,
        }
    }
}

/// The properties that are set.
pub type Values = BTreeMap<Property, Value>;

/// All that is known of one entry. The default knows nothing, which is not to say that nothing is set.
#[derive(Clone, Debug)]
pub struct Properties(Rc<Inner>);

#[derive(Debug)]
struct Inner {
    known: Classes,
    values: Values,
    digest: Digest,
    size: usize,
}

impl Default for Properties {
    fn default() -> Self {
        Self::new(Classes::NONE, Values::new())
    }
}

impl PartialEq for Properties {
    fn eq(&self, other: &Self) -> bool {
        self.digest() == other.digest()
    }
}

impl Properties {
    /// The most bytes that the attributes of one entry may have together.
    pub const MAX_SIZE: usize = 1 << 20;

    /// Of the `known` classes, just `values` are set.
    pub fn new(known: Classes, values: Values) -> Self {
        let bytes = codec::encode(known, &values);
        Self(Rc::new(Inner { known, values, digest: Digest::of(&bytes), size: bytes.len() }))
    }

    /// The classes that could be seen.
    pub fn known(&self) -> Classes {
        self.0.known
    }

    /// Whether a missing value of `property` means that it is not set.
    pub fn knows(&self, property: &Property) -> bool {
        self.known().contains(property.class())
    }

    /// All that is set.
    pub fn values(&self) -> &Values {
        &self.0.values
    }

    /// One value.
    pub fn get(&self, property: &Property) -> Option<&Value> {
        self.0.values.get(property)
    }

    /// The hash of [`Self::encode`].
    pub fn digest(&self) -> Digest {
        self.0.digest
    }

    /// The length of [`Self::encode`].
    pub fn size(&self) -> usize {
        self.0.size
    }

    /// These, with other values for some properties, which then count as known.
    pub fn with<'a>(&self, changes: impl IntoIterator<Item = (&'a Property, Option<&'a Value>)>) -> Self {
        let mut changes = changes.into_iter().peekable();
        if changes.peek().is_none() {
            return self.clone();
        }
        let (mut known, mut values) = (self.known(), self.values().clone());
        for (property, value) in changes {
            known = known | property.class();
            values.remove(property);
            values.extend(value.map(|value| (property.clone(), value.clone())));
        }
        Self::new(known, values)
    }

    /// The properties that `other` knows to be different from what these have.
    pub fn differences<'a>(&'a self, other: &'a Self) -> impl Iterator<Item = &'a Property> {
        let removed = self.values().keys().filter(|property| other.get(property).is_none());
        other
            .values()
            .keys()
            .chain(removed)
            .filter(|property| other.knows(property) && !Value::same(self.get(property), other.get(property)))
    }

    /// These, with all that `other` knows in place of their own.
    pub fn overlaid(&self, other: &Self) -> Self {
        let changed = self.with(self.differences(other).map(|property| (property, other.get(property))));
        match changed.known().contains(other.known()) {
            true => changed,
            false => Self::new(changed.known() | other.known(), changed.values().clone()),
        }
    }
}

/// What goes with a step: the properties that its entry is to have afterwards.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Wish {
    /// The digest of those that the run saw there. The step fails if they have changed since.
    pub seen: Option<Digest>,
    /// What it does not know stays as it is.
    pub target: Properties,
}

impl Wish {
    /// A wish for `target`, in place of what was `seen`.
    pub fn new(seen: Option<Digest>, target: Properties) -> Self {
        Self { seen, target }
    }

    /// Whether it may be granted to an entry that has `present`.
    pub fn fits(&self, present: &Properties) -> bool {
        self.seen.is_none_or(|seen| seen == present.digest()) || self.target == *present
    }
}

/// What an entry has after a step, where that is not just what was wished.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Granted {
    /// The path of the step.
    pub path: RelPath,
    /// As a scan would find them.
    pub properties: Properties,
    /// What could not be stored, and why.
    pub refused: Vec<(Property, Box<str>)>,
}

impl Granted {
    /// The account of one step.
    pub fn new(path: RelPath, properties: Properties, refused: Vec<(Property, Box<str>)>) -> Self {
        Self { path, properties, refused }
    }

    /// Whether it only lists what a new entry has inherited from its folder. Such a row knows no class.
    pub fn is_inheritance(&self) -> bool {
        self.properties.known().is_empty() && !self.properties.values().is_empty()
    }
}

/// What a history knows of the properties at one path of one run.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Past {
    /// Those of the version that the run took or adjusted.
    pub before: Properties,
    /// If it only adjusted them: those that it left.
    pub after: Option<Properties>,
}

impl Past {
    /// The account of one path.
    pub fn new(before: Properties, after: Option<Properties>) -> Self {
        Self { before, after }
    }
}

//! POSIX access lists, in a form that means the same on another machine.

use super::Id;

/// One line of a list.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct AclEntry {
    /// One of the constants of [`Acl`].
    pub tag: u8,
    /// Whom it names, under [`Acl::NAMED_USER`] and [`Acl::NAMED_GROUP`].
    pub id: Option<Id>,
    /// Three bits.
    pub rights: u8,
}

impl AclEntry {
    /// An entry with these fields.
    pub fn new(tag: u8, id: Option<Id>, rights: u8) -> Self {
        Self { tag, id, rights: rights & 7 }
    }

    fn is_about_same(&self, other: &Self) -> bool {
        self.tag == other.tag
            && self.id.as_ref().zip(other.id.as_ref()).is_none_or(|(own, other)| own.same(other))
    }
}

/// A default list is whole. An access list leaves to the mode what that can say, so that each merges
/// by itself: it has no entry for the owner or for others, and that of the group has only the
/// rights which the mask takes away.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Acl(pub Vec<AclEntry>);

#[allow(missing_docs, reason = "they are the kernel's tags")]
impl Acl {
    pub const OWNER: u8 = 0x01;
    pub const NAMED_USER: u8 = 0x02;
    pub const GROUP: u8 = 0x04;
    pub const NAMED_GROUP: u8 = 0x08;
    pub const MASK: u8 = 0x10;
    pub const OTHERS: u8 = 0x20;
}

impl Acl {
    /// As many as fit into the largest attribute.
    pub(super) const MAX_ENTRIES: usize = 8191;

    /// A list of these entries.
    pub fn new(entries: Vec<AclEntry>) -> Self {
        Self(entries)
    }

    /// The rights of the first entry with `tag`.
    pub fn rights(&self, tag: u8) -> u8 {
        self.0.iter().find(|entry| entry.tag == tag).map_or(0, |entry| entry.rights)
    }

    /// The entry that is about the same as `like`. It is probably at `index`.
    fn find(&self, index: usize, like: &AclEntry) -> Option<&AclEntry> {
        self.0.get(index).into_iter().chain(&self.0).find(|entry| entry.is_about_same(like))
    }

    /// Whether both have the same entries in any order, of which those that `matter` have the same rights.
    fn agrees(&self, other: &Self, matters: impl Fn(&AclEntry) -> bool) -> bool {
        let is_shared = |(index, own)| {
            other.find(index, own).is_some_and(|entry| entry.rights == own.rights || !matters(own))
        };
        self.0.len() == other.0.len() && self.0.iter().enumerate().all(is_shared)
    }

    pub(super) fn same(&self, other: &Self) -> bool {
        self.agrees(other, |_| true)
    }

    /// Whether this could be the list that a copy of `original` has inherited from its folder. Such
    /// a copy got its mask from the mode alone.
    pub(super) fn is_narrowed(&self, original: &Self) -> bool {
        self.rights(Self::MASK) & !original.rights(Self::MASK) == 0 && self.names_same(original)
    }

    /// Whether both differ at most in what a change of mode touches.
    pub(super) fn names_same(&self, other: &Self) -> bool {
        self.agrees(other, |entry| entry.id.is_some())
    }

    /// A list that grants only what both do. Whom just one names gets nothing: without an entry he
    /// would have the rights of others, which that entry may be there to deny.
    pub(super) fn narrowest(one: Option<&Self>, other: Option<&Self>) -> Self {
        let mut entries = Vec::<AclEntry>::new();
        for (list, rival) in [(one, other), (other, one)] {
            for (index, entry) in list.iter().flat_map(|list| list.0.iter().enumerate()) {
                let limit = match rival.and_then(|rival| rival.find(index, entry)) {
                    Some(shared) => shared.rights,
                    None if entry.id.is_some() => 0,
                    None => entry.rights,
                };
                if !entries.iter().any(|known| known.is_about_same(entry)) {
                    entries.push(AclEntry { rights: entry.rights & limit, ..entry.clone() });
                }
            }
        }
        entries.sort_by_key(|entry| (entry.tag, entry.id.as_ref().map(|id| id.number)));
        Self(entries)
    }
}

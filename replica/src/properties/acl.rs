//! Between the access lists that travel and those that the kernel takes.

use super::Carrier;
use state::properties::{Acl, AclEntry};
use std::collections::BTreeMap;
use std::io;

pub(super) const ACCESS: &[u8] = b"system.posix_acl_access";
pub(super) const DEFAULT: &[u8] = b"system.posix_acl_default";
/// The version of the kernel's format. Each entry after it is a tag, rights, and a number.
const HEADER: [u8; 4] = [2, 0, 0, 0];
const NOBODY_NAMED: u32 = u32::MAX;

impl Carrier {
    pub(super) fn parse_acl(&self, bytes: &[u8], is_access: bool) -> io::Result<Acl> {
        let unknown = || io::Error::other("its access list is of an unknown kind");
        let entry = |&[tag, _, rights, _, a, b, c, d]: &[u8; 8]| {
            let number = u32::from_le_bytes([a, b, c, d]);
            let id = match tag {
                Acl::OWNER | Acl::GROUP | Acl::MASK | Acl::OTHERS => None,
                // An account from outside this user namespace has no number in it.
                Acl::NAMED_USER | Acl::NAMED_GROUP if number != NOBODY_NAMED => {
                    Some(self.id(self.database(tag == Acl::NAMED_USER), number))
                }
                _ => return None,
            };
            Some(AclEntry::new(tag, id, rights))
        };
        let entries = bytes.strip_prefix(&HEADER).ok_or_else(unknown)?.as_chunks().0;
        let mut acl = Acl::new(entries.iter().map(entry).collect::<Option<_>>().ok_or_else(unknown)?);
        if is_access {
            let mask = acl.rights(Acl::MASK);
            acl.0.retain(|entry| !matches!(entry.tag, Acl::OWNER | Acl::OTHERS));
            acl.0.iter_mut().filter(|entry| entry.tag == Acl::GROUP).for_each(|group| group.rights &= !mask);
        }
        Ok(acl)
    }

    /// The kernel's form of `entries`: sorted, and with nobody named twice.
    pub(super) fn format_acl<'a>(&self, entries: impl Iterator<Item = &'a AclEntry>) -> Vec<u8> {
        let mut sorted = BTreeMap::new();
        for AclEntry { tag, id, rights, .. } in entries {
            let number = id
                .as_ref()
                .map_or(NOBODY_NAMED, |id| self.number(self.database(*tag == Acl::NAMED_USER), id));
            *sorted.entry((*tag, number)).or_insert(7) &= rights;
        }
        let entry =
            |((tag, number), rights): ((u8, u32), u8)| [[tag, 0, rights, 0], number.to_le_bytes()].concat();
        HEADER.into_iter().chain(sorted.into_iter().flat_map(entry)).collect()
    }

    /// The list that gives an entry both `acl` and `mode` in one call. Without `acl` it says no more
    /// than the mode, and the kernel then drops the old list. Removing that by itself would hand
    /// the rights of its mask to the group.
    pub(super) fn format_access(&self, acl: Option<&Acl>, mode: u16) -> Vec<u8> {
        let [owner, group, others] = [6, 3, 0].map(|shift| (mode >> shift) as u8 & 7);
        let (surplus, mask) = acl.map_or((0, 0), |acl| (acl.rights(Acl::GROUP), acl.rights(Acl::MASK)));
        let plain = [(Acl::OWNER, owner), (Acl::GROUP, group | surplus & !mask), (Acl::OTHERS, others)];
        let unnamed = plain.into_iter().chain(acl.map(|_| (Acl::MASK, mask | group)));
        let unnamed: Vec<_> = unnamed.map(|(tag, rights)| AclEntry::new(tag, None, rights)).collect();
        self.format_acl(acl.iter().flat_map(|acl| &acl.0).filter(|entry| entry.id.is_some()).chain(&unnamed))
    }
}

//! Who may use a file. A sync carries the mode, and must not open a file to anyone beyond that.
//!
//! Where a file has an access list, the group's bits in `stat` are the list's *mask*: the most that
//! any named user or group may do. What the owning group may do is an entry of the list.

use super::abilities::Abilities;
use super::{Handle, Stat};
use state::Mode;
use std::io::{ErrorKind, Result};

const ACL: &[u8] = b"system.posix_acl_access";
/// These vouch for one content, or give rights to it.
const TIED_TO_CONTENT: [&[u8]; 3] = [b"security.capability", b"security.ima", b"security.evm"];
const GROUP_BITS: u16 = 0o070;

/// An access list as the kernel hands it out: a header of four bytes, and eight for each entry.
struct Acl(Vec<u8>);

impl Acl {
    const OWNER: u8 = 0x01;
    const GROUP: u8 = 0x04;
    const MASK: u8 = 0x10;
    const OTHERS: u8 = 0x20;

    fn read(folder: &Handle, name: &[u8]) -> Result<Option<Self>> {
        Ok(folder.attribute(name, ACL)?.map(Self).filter(|acl| acl.find(Self::MASK).is_some()))
    }

    /// Where the rights of an entry are.
    fn find(&self, tag: u8) -> Option<usize> {
        let entries = self.0.get(4..)?.as_chunks::<8>().0;
        entries.iter().position(|entry| entry[..2] == [tag, 0]).map(|index| 4 + 8 * index + 2)
    }

    fn rights(&self, tag: u8) -> u16 {
        self.find(tag).map_or(0, |at| u16::from(self.0[at] & 7))
    }

    fn set_rights(&mut self, tag: u8, rights: u16) {
        if let Some(at) = self.find(tag) {
            self.0[at] = (rights & 7) as u8;
        }
    }

    /// Follows a change of the mode from `old` to `new`. The mask gains and loses just what the
    /// group does, so named users keep the rest.
    fn follow(&mut self, old: u16, new: u16) {
        self.set_rights(Self::OWNER, new >> 6);
        self.set_rights(Self::OTHERS, new);
        if old & GROUP_BITS != new & GROUP_BITS {
            // Release 0.1 reported the mask, so `old` may have bits that the group never had.
            let had = old >> 3 & self.rights(Self::GROUP);
            self.set_rights(Self::MASK, self.rights(Self::MASK) & !had | new >> 3);
            self.set_rights(Self::GROUP, new >> 3);
        }
    }

    /// Gives `file` this list, and the bits of `mode` that a list does not hold.
    fn apply(&self, file: &Handle, mode: u16) -> Result<()> {
        file.set_attribute(ACL, Some(&self.0))?;
        file.set_mode(mode & !GROUP_BITS | self.rights(Self::MASK) << 3)
    }
}

/// The mode to report for the entry `name`, whose mode was `remembered`. The list is read only
/// when `stat` shows another.
pub(crate) fn mode_at(
    folder: &Handle,
    name: &[u8],
    abilities: Abilities,
    stat: &Stat,
    remembered: Mode,
) -> Result<Mode> {
    let (mode, mask) = (abilities.mode(stat, remembered), stat.mode & GROUP_BITS);
    if !abilities.modes || mask == 0 || remembered.is_some_and(|old| old & 0o777 == stat.mode & 0o777) {
        return Ok(mode);
    }
    let Some(acl) = Acl::read(folder, name)? else { return Ok(mode) };
    Ok(mode.map(|mode| mode & (!GROUP_BITS | acl.rights(Acl::GROUP) << 3)))
}

/// Changes the mode of `file`, which was reported as `old`.
pub(crate) fn change_mode(file: &Handle, old: Mode, new: u16) -> Result<()> {
    let Some((mut acl, old)) = Acl::read(file, b"")?.zip(old) else { return file.set_mode(new) };
    acl.follow(old, new);
    acl.apply(file, new)
}

/// Gives `new`, which only its owner can use yet, the owner, group, access list and attributes of
/// `old`, as far as we may. Its mode goes from `old_mode` to `mode`.
pub(crate) fn inherit(new: &Handle, old: &Handle, old_mode: Mode, mode: u16) -> Result<()> {
    let has_group = take_over_owner(new, old)?;
    copy_attributes(new, old)?;
    take_over_rights(new, old, old_mode, mode, has_group)
}

/// Gives the link `new` the owner and the group of the link `old` beside it, each if we may.
pub(crate) fn inherit_link(folder: &Handle, new: &[u8], old: &[u8]) {
    let (Ok(wanted), Ok(present)) = (folder.ownership(old), folder.ownership(new)) else { return };
    if wanted.group != present.group {
        let _ = folder.set_owner_at(new, None, Some(wanted.group));
    }
    if wanted.owner != present.owner {
        let _ = folder.set_owner_at(new, Some(wanted.owner), None);
    }
}

pub(crate) fn copy_attributes(new: &Handle, old: &Handle) -> Result<()> {
    for key in old.attributes()?.iter().filter(|key| *key != ACL && !TIED_TO_CONTENT.contains(&&key[..])) {
        if let Ok(Some(value)) = old.attribute(b"", key) {
            let _ = new.set_attribute(key, Some(&value));
        }
    }
    Ok(())
}

/// The last part of [`inherit`]. `has_group` says that `new` has the group that its mode is meant for.
pub(crate) fn take_over_rights(
    new: &Handle,
    old: &Handle,
    old_mode: Mode,
    mut mode: u16,
    has_group: bool,
) -> Result<()> {
    let mut acl = Acl::read(old, b"")?;
    if let Some(acl) = &mut acl {
        acl.follow(old_mode.unwrap_or(mode), mode);
    }
    // Another group gets no more than everyone has.
    if !has_group {
        mode &= !GROUP_BITS | mode << 3;
    }
    match &mut acl {
        Some(acl) if has_group => acl.apply(new, mode),
        Some(acl) => {
            acl.set_rights(Acl::GROUP, acl.rights(Acl::GROUP) & mode);
            acl.apply(new, mode)
        }
        None => {
            // The folder may hand a list to each new file, which the old one did not have.
            if Acl::read(new, b"")?.is_some() {
                new.set_attribute(ACL, None)?;
            }
            new.set_mode(mode)
        }
    }
}

/// Gives `copy`, which has the content of `old`, what [`inherit`] leaves out, if it has the same owners.
pub(crate) fn copy_privileges(copy: &Handle, old: &Handle, old_mode: u16) -> Result<()> {
    let owners = |file: &Handle| file.ownership(b"").map(|ownership| (ownership.owner, ownership.group));
    if owners(copy)? != owners(old)? {
        return Ok(());
    }
    if old_mode & 0o6000 != 0 {
        copy.set_mode(copy.stat()?.mode | old_mode & 0o6000)?;
    }
    for key in old.attributes()?.iter().filter(|key| TIED_TO_CONTENT.contains(&&key[..])) {
        copy.set_attribute(key, old.attribute(b"", key)?.as_deref())?;
    }
    Ok(())
}

/// Whether `new` has the group of `old` afterwards.
fn take_over_owner(new: &Handle, old: &Handle) -> Result<bool> {
    let (wanted, present) = match old.ownership(b"") {
        Err(error) if error.kind() == ErrorKind::Unsupported => return Ok(true),
        wanted => (wanted?, new.ownership(b"")?),
    };
    if wanted.owner != present.owner && new.set_owner(Some(wanted.owner), wanted.group).is_ok() {
        return Ok(true);
    }
    Ok(wanted.group == present.group || new.set_owner(None, wanted.group).is_ok())
}

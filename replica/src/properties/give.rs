//! Giving an entry its properties and its mode, in an order that never leaves it more open than it
//! was or will be. What cannot be stored is told, and fails no step.
//!
//! A change of owner clears the set-id bits and `security.capability`, so it comes first, and the
//! bits come last. Neither comes back unless it is wished.

use super::{Carrier, Subject, acl};
use crate::disk::access::{change_mode, copy_attributes, take_over_rights};
use crate::disk::{Handle, Stat, Type};
use crate::root::unlock::{self, writable};
use crate::root::{Place, Root};
use rustix::io::Errno;
use state::properties::{Acl, Classes, Granted, Properties, Property, Value};
use state::{Mode, Problem, RelPath, STICKY};
use std::collections::BTreeMap;
use std::io::{self, ErrorKind};
use std::rc::Rc;

const SET_ID: u16 = 0o6000;
const SET_USER: u16 = 0o4000;
pub(super) const SET_GROUP: u16 = 0o2000;
/// A quota does not count attributes, so they must not be a way around it.
const MAX_UNDER_QUOTA: usize = 4096;
/// With less room than the largest attribute takes, a disk may really be full.
const NEARLY_FULL: u64 = 64 * 1024;

/// The bits that travel as a property. Only a folder's mode has room for the sticky bit.
pub(super) fn special_bits(kind: Type) -> u16 {
    if kind == Type::File { SET_ID | STICKY } else { SET_ID }
}

/// How an entry came by the rights that it has.
#[derive(Clone, Copy)]
pub(crate) enum Standing<'a> {
    /// It is staged, and only we can use it.
    Fresh,
    /// The same, and what is not wished comes from this file, whose mode was reported so.
    Successor(&'a Handle, Mode),
    /// It has rights of its own, and its mode was reported so.
    InPlace(Mode),
}

/// One entry that is being given its properties.
pub(crate) struct Gift<'a> {
    pub carrier: &'a Carrier,
    pub root: &'a Rc<Root>,
    /// The folder that holds the entry, or that it is.
    pub place: &'a Place,
    /// Where the entry is, or is to be.
    pub path: &'a RelPath,
    pub target: &'a Properties,
}

type Errors = BTreeMap<Property, io::Error>;

impl Gift<'_> {
    /// `mode` is `None` for a link, and where the filesystem has no modes.
    pub(crate) fn give(&self, subject: &Subject, standing: Standing<'_>, mode: Mode) -> io::Result<Granted> {
        let mut errors = Errors::new();
        let tags = match (subject, mode) {
            (Subject::Open(handle), Some(mode)) => self.give_open(handle, standing, mode, &mut errors)?,
            _ => self.set_owners(subject, None, &mut errors).map(|_| None)?,
        };
        if let Some((_, error)) = errors.extract_if(.., |_, error| self.may_pass(error)).next() {
            return Err(error);
        }
        let now = match tags {
            Some(tags) => self
                .carrier
                .read_classes(self.carrier.visible(&self.place.volume) - Classes::USER, subject)?
                .overlaid(&tags),
            None => self.carrier.read(&self.place.volume, subject)?,
        };
        let missing = now.differences(self.target).filter(|property| self.carrier.selection.covers(property));
        let refused = missing
            .filter_map(|property| Some((property.clone(), self.reason(property, &mut errors)?.into())));
        Ok(Granted::new(self.path.clone(), now.clone(), refused.collect()))
    }

    /// Whether a later run may well succeed. The step then fails, since a refusal is not tried again.
    fn may_pass(&self, error: &io::Error) -> bool {
        let is_full = || self.place.handle.filesystem().is_ok_and(|disk| disk.free < NEARLY_FULL);
        match error.raw_os_error().map(Errno::from_raw_os_error) {
            Some(Errno::NOSPC) => self.place.volume.abilities.native && is_full(),
            number => {
                matches!(number, Some(Errno::IO | Errno::DQUOT | Errno::NOMEM | Errno::ROFS | Errno::STALE))
            }
        }
    }

    fn is_wished(&self, class: Classes) -> bool {
        ((self.target.known() & self.carrier.visible(&self.place.volume)) - self.carrier.withheld)
            .contains(class)
    }

    /// Why `property` is not as wished. There is none if only its names differ here.
    fn reason(&self, property: &Property, errors: &mut Errors) -> Option<String> {
        let class = property.class();
        if self.carrier.withheld.contains(class) {
            let option = match class {
                Classes::ACLS => "acls",
                Classes::OWNERS | Classes::SET_ID => "owners",
                _ => "xattrs",
            };
            return Some(format!("the server does not allow it; its operator can add --allow-{option}"));
        }
        Some(match errors.remove(property) {
            _ if !self.is_wished(class) && class == Classes::TRUSTED => {
                "that takes root, and a filesystem with attributes".into()
            }
            _ if !self.is_wished(class) => "this filesystem cannot store it".into(),
            // That is how ext4 refuses what does not fit into one block.
            Some(error)
                if matches!(error.kind(), ErrorKind::StorageFull | ErrorKind::ArgumentListTooLong) =>
            {
                "this filesystem has no room for it beside the file".into()
            }
            Some(error) => Problem::from(error).text,
            None if class == Classes::OWNERS || class == Classes::ACLS => return None,
            None => "this filesystem did not keep it".into(),
        })
    }

    /// Gives the attributes `user.*` if `mode` keeps even the owner from reading them afterwards.
    fn give_open(
        &self,
        handle: &Handle,
        standing: Standing<'_>,
        mode: u16,
        errors: &mut Errors,
    ) -> io::Result<Option<Properties>> {
        let (subject, mut standing) = (Subject::Open(handle.clone()), standing);

        if let Standing::InPlace(old) = standing
            && self.changes_hands(handle)?
        {
            // Neither the old owners get the new rights, nor the new owners the old.
            let common = old.map_or(mode, |old| old & mode & 0o777 | (old | mode) & !0o777);
            self.set_rights(handle, standing, common, true, &mut Errors::new())?;
            standing = Standing::InPlace(Some(common));
        }
        let old = if let Standing::Successor(old, _) = standing { Some(old) } else { None };
        let has_group = self.set_owners(&subject, old, errors)?;

        if let Some(old) = old {
            copy_attributes(handle, old)?;
        }
        self.set_attributes(handle, errors)?;
        let read_tags =
            || self.carrier.read_classes(self.carrier.visible(&self.place.volume) & Classes::USER, &subject);
        let tags = (mode & 0o400 == 0).then(read_tags).transpose()?;
        if matches!(standing, Standing::InPlace(old) if old != Some(mode)) {
            // After a crash the new mode must not pass for one that we had opened up.
            unlock::release(self.root).map_err(io::Error::other)?;
        }
        self.set_rights(handle, standing, mode, has_group, errors)?;
        self.set_id_bits(handle, errors).map(|()| tags)
    }

    /// The number that the owner or the group is to have.
    fn number(&self, property: &Property) -> Option<u32> {
        let Value::Id(id) = self.target.get(property).filter(|_| self.is_wished(Classes::OWNERS))? else {
            return None;
        };
        Some(self.carrier.number(self.carrier.database(*property == Property::Owner), id))
    }

    fn changes_hands(&self, handle: &Handle) -> io::Result<bool> {
        if !self.is_wished(Classes::OWNERS) {
            return Ok(false);
        }
        let now = handle.ownership(b"")?;
        let differs = |property, now| self.number(&property).is_some_and(|wished| wished != now);
        Ok(differs(Property::Owner, now.owner) || differs(Property::Group, now.group))
    }

    /// Sets each to what is wished, or else to that of `old`. False if the group is now neither.
    fn set_owners(&self, subject: &Subject, old: Option<&Handle>, errors: &mut Errors) -> io::Result<bool> {
        if old.is_none() && !self.is_wished(Classes::OWNERS) {
            return Ok(true);
        }
        let (handle, name) = subject.address();
        let (now, old) = (handle.ownership(name)?, old.map(|old| old.ownership(b"")).transpose()?);
        let mut set = |property: Property, now: u32, old: Option<u32>| {
            let call = |number| match property {
                _ if number == now => Ok(()),
                Property::Owner => handle.set_owner_at(name, Some(number), None),
                _ => handle.set_owner_at(name, None, Some(number)),
            };
            let wished = self.number(&property).map(call);
            let is_set = matches!(wished, Some(Ok(()))) || old.is_none_or(|old| call(old).is_ok());
            errors.extend(wished.and_then(Result::err).map(|error| (property, error)));
            is_set
        };
        let has_group = set(Property::Group, now.group, old.map(|old| old.group));
        set(Property::Owner, now.owner, old.map(|old| old.owner));
        Ok(has_group)
    }

    /// Sets the attributes and the default list. Removals come first, to make room.
    fn set_attributes(&self, handle: &Handle, errors: &mut Errors) -> io::Result<()> {
        let now = self.carrier.read(&self.place.volume, &Subject::Open(handle.clone()))?;
        let is_due = |property: &&Property| {
            self.is_wished(property.class()) && self.carrier.selection.covers(property)
        };
        let mut due: Vec<_> = now.differences(self.target).filter(is_due).collect();
        due.sort_by_key(|property| self.target.get(property).is_some());
        let itself =
            Place { path: self.path.clone(), handle: handle.clone(), volume: self.place.volume.clone() };
        let is_over_quota = self.root.replica.quota().is_some() && self.target.size() > MAX_UNDER_QUOTA;
        for property in due {
            let result = match (property, self.target.get(property)) {
                (Property::Attribute(_), Some(_)) if is_over_quota => Err(io::Error::other(
                    "under a quota, the attributes of a file may take only 4 KiB together",
                )),
                (Property::DefaultAcl, Some(Value::Acl(list))) => {
                    handle.set_attribute(acl::DEFAULT, Some(&self.carrier.format_acl(list.0.iter())))
                }
                (Property::DefaultAcl, _) => handle.set_attribute(acl::DEFAULT, None),
                (Property::Attribute(name), value) => {
                    let value = if let Some(Value::Bytes(bytes)) = value { Some(&**bytes) } else { None };
                    let set = || handle.set_attribute(name, value);
                    // Not even its owner may do that to what is read-only.
                    if property.class() == Classes::USER {
                        writable(self.root, &[&itself], set)
                    } else {
                        set()
                    }
                }
                _ => continue,
            };
            errors.extend(result.err().map(|error| (property.clone(), error)));
        }
        Ok(())
    }

    /// Sets the access list and the mode, without adding a set-id bit.
    fn set_rights(
        &self,
        handle: &Handle,
        standing: Standing<'_>,
        mode: u16,
        has_group: bool,
        errors: &mut Errors,
    ) -> io::Result<()> {
        let stat = handle.stat()?;
        let special = special_bits(stat.kind);
        let is_new_mode = !matches!(standing, Standing::InPlace(old) if old == Some(mode));
        let bits = match self.target.get(&Property::SetId) {
            Some(Value::Bits(bits)) if self.is_wished(Classes::SET_ID) => stat.mode & special & bits,
            _ if self.is_wished(Classes::SET_ID) => 0,
            _ if is_new_mode && stat.kind == Type::File => 0,
            _ => stat.mode & special,
        };
        if stat.mode & special != bits {
            let dropped = handle.set_mode(stat.mode & !special | bits);
            errors.extend(dropped.err().map(|error| (Property::SetId, error)));
        }
        if self.is_wished(Classes::ACLS) {
            // Another group gets no more than everyone has.
            let mode = if has_group { mode } else { mode & (!0o070 | mode << 3) };
            let list =
                if let Some(Value::Acl(list)) = self.target.get(&Property::Acl) { Some(list) } else { None };
            let Err(error) = self.set_access(handle, list, bits | mode) else { return Ok(()) };
            errors.insert(Property::Acl, error);
            if let Standing::Fresh = standing {
                return self.set_access(handle, None, bits | mode);
            }
        }
        match standing {
            Standing::Fresh => handle.set_mode(bits | mode),
            Standing::Successor(old, old_mode) => take_over_rights(handle, old, old_mode, mode, has_group),
            Standing::InPlace(old) if is_new_mode => change_mode(handle, old, bits | mode),
            Standing::InPlace(_) => Ok(()),
        }
    }

    fn set_access(&self, handle: &Handle, list: Option<&Acl>, mode: u16) -> io::Result<()> {
        let (old, new) = (handle.attribute(b"", acl::ACCESS)?, self.carrier.format_access(list, mode));
        if old.map_or(list.is_some(), |old| old != new) {
            handle.set_attribute(acl::ACCESS, Some(&new))?;
        }
        // With a list, the group's bits are its mask.
        let now = handle.stat()?.mode;
        let mode = if list.is_some() { mode & !0o070 | now & 0o070 } else { mode };
        if now == mode { Ok(()) } else { handle.set_mode(mode) }
    }

    /// A bit is set only beside the owner or the group that it is meant to lend.
    fn set_id_bits(&self, handle: &Handle, errors: &mut Errors) -> io::Result<()> {
        let wished = self.target.get(&Property::SetId).filter(|_| self.is_wished(Classes::SET_ID));
        let Some(&Value::Bits(wished)) = wished else { return Ok(()) };
        let (Stat { mode, kind, .. }, now) = (handle.stat()?, handle.ownership(b"")?);
        let lent = |property, now, bit: u16| if self.number(&property) == Some(now) { bit } else { 0 };
        let bits = wished
            & (special_bits(kind) & STICKY
                | lent(Property::Owner, now.owner, SET_USER)
                | lent(Property::Group, now.group, SET_GROUP));
        let result = match mode & bits == bits {
            true => Ok(()),
            false => handle.set_mode(mode | bits),
        };
        let withheld = (bits != wished)
            .then(|| io::Error::other("they would lend the rights of another owner or group"));
        errors.extend(result.err().or(withheld).map(|error| (Property::SetId, error)));
        Ok(())
    }
}

//! Reading the owner, access lists and attributes of an entry, and giving it others.

mod acl;
pub(crate) mod give;
pub(crate) mod index;
pub(crate) mod inherited;

use crate::disk::{Accounts, Database, Handle, Open, Type};
use crate::root::{Place, Volume};
use state::properties::{Classes, Id, Properties, Property, Selection, Value, Values};
use std::cell::RefCell;
use std::collections::BTreeMap;
use std::io;

/// For each class of attributes, one name by which to ask whether a filesystem has such a thing.
const SAMPLES: [(Classes, &[u8]); 4] = [
    (Classes::USER, b"user.tlvsync.probe"),
    (Classes::TRUSTED, b"trusted.tlvsync.probe"),
    (Classes::SYSTEM, b"security.tlvsync.probe"),
    (Classes::ACLS, acl::ACCESS),
];

/// What has properties.
#[derive(Clone)]
pub(crate) enum Subject {
    /// A file or a folder.
    Open(Handle),
    /// A link cannot be opened, so this is its folder and its name. It has only an owner and a group.
    Link(Handle, Box<[u8]>),
}

impl Subject {
    pub(crate) fn at(folder: &Handle, name: &[u8], kind: Type) -> io::Result<Self> {
        match kind {
            Type::Link => Ok(Self::Link(folder.clone(), name.into())),
            Type::Folder => folder.open(name, Open::Folder).map(Self::Open),
            _ => folder.open(name, Open::Read).map(Self::Open),
        }
    }

    /// A handle, and the name in it; an empty name is the handle itself.
    fn address(&self) -> (&Handle, &[u8]) {
        match self {
            Self::Open(handle) => (handle, b""),
            Self::Link(folder, name) => (folder, name),
        }
    }
}

/// What one run carries, and all that it needs to know for that.
pub(crate) struct Carrier {
    pub selection: Selection,
    /// What the operator of a server does not let clients set.
    withheld: Classes,
    accounts: Accounts,
    visible: RefCell<BTreeMap<(u64, u64), Classes>>,
}

impl Carrier {
    pub(crate) fn new(selection: Selection, withheld: Classes, accounts: Accounts) -> Self {
        Self { selection, withheld, accounts, visible: RefCell::default() }
    }

    /// Differs whenever the same entry could be read or changed differently.
    pub(crate) fn terms(&self) -> String {
        format!("{} {} {}", self.selection.encode(), self.withheld.bits(), self.accounts.version)
    }

    /// The classes that can be seen on `volume`. An empty list of attributes proves nothing: ramfs
    /// gives one, and so does any filesystem of those that only root may see.
    fn visible(&self, volume: &Volume) -> Classes {
        // Without modes there is no change time to go by either.
        let wanted = if volume.abilities.modes { self.selection.classes } else { Classes::NONE };
        let wanted = wanted - (self.withheld & Classes::TRUSTED);
        *self.visible.borrow_mut().entry(volume.id).or_insert_with(|| {
            let is_hidden = |(class, key): &&(Classes, &[u8])| {
                wanted.contains(*class) && !volume.handle.shows_attribute(key)
            };
            SAMPLES.iter().filter(is_hidden).fold(wanted, |visible, (class, _)| visible - *class)
        })
    }

    /// What this run may see of `properties`.
    pub(crate) fn narrow(&self, properties: &Properties) -> Properties {
        self.selection.within(Classes::ALL - (self.withheld & Classes::TRUSTED)).narrow(properties)
    }

    fn id(&self, database: &Database, number: u32) -> Id {
        Id::new(number, &if self.selection.numeric_ids { Box::default() } else { database.name(number) })
    }

    /// What `id` is on this machine: by name, and then by number.
    fn number(&self, database: &Database, id: &Id) -> u32 {
        let by_name = (!self.selection.numeric_ids).then(|| database.number(&id.name));
        by_name.flatten().unwrap_or(id.number)
    }

    fn database(&self, is_user: bool) -> &Database {
        if is_user { &self.accounts.users } else { &self.accounts.groups }
    }

    /// The properties of the entry `name` in `place`, which is of this `kind`.
    pub(crate) fn read_at(&self, place: &Place, name: &[u8], kind: Type) -> io::Result<Properties> {
        self.read(&place.volume, &Subject::at(&place.handle, name, kind)?)
    }

    pub(crate) fn read(&self, volume: &Volume, subject: &Subject) -> io::Result<Properties> {
        self.read_classes(self.visible(volume), subject)
    }

    fn read_classes(&self, mut known: Classes, subject: &Subject) -> io::Result<Properties> {
        let mut values = Values::new();
        if known.contains(Classes::OWNERS) {
            let (handle, name) = subject.address();
            let ownership = handle.ownership(name)?;
            for (property, number) in [(Property::Owner, ownership.owner), (Property::Group, ownership.group)]
            {
                let database = self.database(property == Property::Owner);
                let mut id = self.id(database, number);
                id.is_default = number == database.own;
                values.insert(property, Value::Id(id));
            }
        }
        match subject {
            Subject::Open(handle) => self.read_open(handle, known, &mut values)?,
            Subject::Link(..) => known = known & Classes::OWNERS,
        }
        Ok(Properties::new(known, values))
    }

    fn read_open(&self, handle: &Handle, known: Classes, values: &mut Values) -> io::Result<()> {
        if known.contains(Classes::SET_ID) {
            let stat = handle.stat()?;
            let bits = stat.mode & give::special_bits(stat.kind);
            values.extend((bits != 0).then_some((Property::SetId, Value::Bits(bits))));
        }
        if (known & (Classes::ATTRIBUTES | Classes::ACLS)).is_empty() {
            return Ok(());
        }
        let mut size = 0;
        for key in handle.attributes()? {
            let property = match &key[..] {
                acl::ACCESS => Property::Acl,
                acl::DEFAULT => Property::DefaultAcl,
                name => Property::Attribute(name.into()),
            };
            if !known.contains(property.class()) || !self.selection.covers(&property) {
                continue;
            }
            let Some(bytes) = handle.attribute(b"", &key)? else { continue };
            size += key.len() + bytes.len();
            if size > Properties::MAX_SIZE {
                return Err(io::Error::other("they take more than 1 MiB"));
            }
            let value = match property {
                Property::Attribute(_) => Value::Bytes(bytes.into()),
                _ => Value::Acl(self.parse_acl(&bytes, property == Property::Acl)?),
            };
            values.insert(property, value);
        }
        Ok(())
    }
}

//! Properties as bytes: the same on the wire, in the state and in a vault. See `docs/metadata.md`.

use super::{Acl, AclEntry, Classes, Id, Properties, Property, Value, Values};

const VERSION: u8 = 1;
/// The longest name of an attribute, a user or a group, and the longest value.
const MAX_NAME: usize = 255;
const MAX_VALUE: usize = 64 * 1024;

fn put_number(out: &mut Vec<u8>, number: u32) {
    tlv::put_number(out, number.into());
}

fn put_bytes(out: &mut Vec<u8>, bytes: &[u8]) {
    put_number(out, bytes.len() as u32);
    out.extend(bytes);
}

fn put_id(out: &mut Vec<u8>, id: &Id) {
    put_number(out, id.number);
    put_bytes(out, id.name.as_bytes());
    out.push(id.is_default.into());
}

pub(super) fn encode(known: Classes, values: &Values) -> Vec<u8> {
    let mut out = vec![VERSION, known.bits()];
    for (property, value) in values {
        out.extend(property.encode());
        match value {
            Value::Id(id) => put_id(&mut out, id),
            Value::Bits(bits) => out.push((bits >> 9) as u8),
            Value::Bytes(bytes) => put_bytes(&mut out, bytes),
            Value::Acl(Acl(entries)) => {
                put_number(&mut out, entries.len() as u32);
                for entry in entries {
                    out.extend([entry.tag, entry.rights]);
                    entry.id.iter().for_each(|id| put_id(&mut out, id));
                }
            }
        }
    }
    out
}

struct Input<'a>(&'a [u8]);

impl<'a> Input<'a> {
    fn byte(&mut self) -> Option<u8> {
        self.0.split_off_first().copied()
    }

    fn number(&mut self) -> Option<u32> {
        let mut fields = tlv::Fields(self.0);
        let number = fields.number().ok()?;
        self.0 = fields.0;
        number.try_into().ok()
    }

    fn bytes(&mut self, limit: usize) -> Option<&'a [u8]> {
        let length = Some(self.number()? as usize).filter(|length| *length <= limit)?;
        self.0.split_off(..length)
    }

    fn id(&mut self) -> Option<Id> {
        // The highest number tells `chown` to leave the owner alone.
        let number = self.number().filter(|number| *number != u32::MAX)?;
        let name = str::from_utf8(self.bytes(MAX_NAME)?).ok()?.into();
        Some(Id { number, name, is_default: self.byte()? != 0 })
    }

    fn acl(&mut self) -> Option<Acl> {
        let count = self.number().filter(|count| *count as usize <= Acl::MAX_ENTRIES)?;
        let entry = |_| {
            let (tag, rights) = (self.byte()?, self.byte()?);
            let id = match tag {
                Acl::NAMED_USER | Acl::NAMED_GROUP => Some(self.id()?),
                Acl::OWNER | Acl::GROUP | Acl::MASK | Acl::OTHERS => None,
                _ => return None,
            };
            Some(AclEntry::new(tag, id, rights))
        };
        (0..count).map(entry).collect::<Option<_>>().map(Acl)
    }

    fn property(&mut self) -> Option<Property> {
        let is_name = |name: &&[u8]| !name.is_empty() && !name.contains(&0);
        Some(match self.byte()? {
            0 => Property::Owner,
            1 => Property::Group,
            2 => Property::SetId,
            3 => Property::Acl,
            4 => Property::DefaultAcl,
            5 => Property::Attribute(self.bytes(MAX_NAME).filter(is_name)?.into()),
            _ => return None,
        })
    }

    fn value(&mut self, property: &Property) -> Option<Value> {
        Some(match property {
            Property::Owner | Property::Group => Value::Id(self.id()?),
            Property::SetId => Value::Bits(u16::from(self.byte().filter(|bits| (1..8).contains(bits))?) << 9),
            Property::Acl | Property::DefaultAcl => Value::Acl(self.acl()?),
            Property::Attribute(_) => Value::Bytes(self.bytes(MAX_VALUE)?.into()),
        })
    }
}

impl Property {
    /// Its tag, and the name of an attribute.
    pub fn encode(&self) -> Vec<u8> {
        let name = match self {
            Self::Owner => return vec![0],
            Self::Group => return vec![1],
            Self::SetId => return vec![2],
            Self::Acl => return vec![3],
            Self::DefaultAcl => return vec![4],
            Self::Attribute(name) => name,
        };
        let mut out = vec![5];
        put_bytes(&mut out, name);
        out
    }

    /// The inverse of [`Self::encode`].
    pub fn decode(bytes: &[u8]) -> Option<Self> {
        Input(bytes).property()
    }
}

impl Properties {
    /// Their one form as bytes.
    pub fn encode(&self) -> Vec<u8> {
        encode(self.known(), self.values())
    }

    /// `None` for bytes that are malformed, too many, or of a later version.
    pub fn decode(bytes: &[u8]) -> Option<Self> {
        let input = &mut Input(bytes);
        if input.byte()? != VERSION || bytes.len() > 2 * Self::MAX_SIZE {
            return None;
        }
        let (known, mut values) = (Classes::from_bits(input.byte()?), Values::new());
        while !input.0.is_empty() {
            let property = input.property()?;
            let value = input.value(&property)?;
            values.insert(property, value);
        }
        Some(Self::new(known, values))
    }
}

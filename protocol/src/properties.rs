//! How properties are written inside an extended message.

use crate::field::{Bytes, Field};
use state::properties::{Granted, Past, Properties, Property, Selection, Wish};
use tlv::{Fields, Malformed};

/// A type that has its own form as bytes.
macro_rules! encoded {
    ($type:ty, $decode:expr) => {
        impl Field for $type {
            fn put(&self, out: &mut Vec<u8>) {
                Bytes(self.encode().into()).put(out);
            }

            fn take(fields: &mut Fields<'_>) -> Result<Self, Malformed> {
                let decode: fn(&[u8]) -> Option<Self> = $decode;
                decode(&Bytes::take(fields)?.0).ok_or(Malformed("its properties are unknown or too large"))
            }
        }
    };
}

/// A type that is written as its fields, and made by `new`.
macro_rules! made {
    ($type:ty { $($field:ident),* }) => {
        impl Field for $type {
            fn put(&self, out: &mut Vec<u8>) {
                $(self.$field.put(out);)*
            }

            fn take(fields: &mut Fields<'_>) -> Result<Self, Malformed> {
                $(let $field = Field::take(fields)?;)*
                Ok(Self::new($($field),*))
            }
        }
    };
}

encoded!(Property, Property::decode);
encoded!(Properties, Properties::decode);
encoded!(Selection, |bytes| Selection::decode(str::from_utf8(bytes).ok()?));
made!(Wish { seen, target });
made!(Granted { path, properties, refused });
made!(Past { before, after });

//! Numbers, byte strings and lists. Reading allocates only for bytes that are really there.

use state::Time;
use tlv::{Fields, Malformed};

pub(crate) type Decoded<T> = Result<T, Malformed>;

/// A value with one encoding.
pub(crate) trait Codec: Sized {
    fn put(&self, out: &mut Vec<u8>);
    fn take(input: &mut Fields<'_>) -> Decoded<Self>;

    fn to_bytes(&self) -> Vec<u8> {
        let mut out = Vec::new();
        self.put(&mut out);
        out
    }

    /// What follows the value is padding.
    fn from_bytes(bytes: &[u8]) -> Decoded<Self> {
        Self::take(&mut Fields(bytes))
    }
}

/// A struct that is written as its fields.
macro_rules! fields {
    ($type:ty { $($field:tt),* }) => {
        impl Codec for $type {
            fn put(&self, out: &mut Vec<u8>) {
                $(self.$field.put(out);)*
            }

            fn take(input: &mut tlv::Fields<'_>) -> Decoded<Self> {
                Ok(Self { $($field: Codec::take(input)?),* })
            }
        }
    };
}
pub(crate) use fields;

const OUT_OF_RANGE: Malformed = Malformed("a number is out of range");

impl Codec for u64 {
    fn put(&self, out: &mut Vec<u8>) {
        tlv::put_number(out, *self);
    }

    fn take(input: &mut Fields<'_>) -> Decoded<Self> {
        input.number()
    }
}

impl Codec for u32 {
    fn put(&self, out: &mut Vec<u8>) {
        u64::from(*self).put(out);
    }

    fn take(input: &mut Fields<'_>) -> Decoded<Self> {
        u64::take(input)?.try_into().map_err(|_| OUT_OF_RANGE)
    }
}

impl<const N: usize> Codec for [u8; N] {
    fn put(&self, out: &mut Vec<u8>) {
        out.extend_from_slice(self);
    }

    fn take(input: &mut Fields<'_>) -> Decoded<Self> {
        input.array()
    }
}

impl Codec for Box<[u8]> {
    fn put(&self, out: &mut Vec<u8>) {
        (self.len() as u64).put(out);
        out.extend_from_slice(self);
    }

    fn take(input: &mut Fields<'_>) -> Decoded<Self> {
        let length = u32::take(input)?;
        Ok(input.take(length as usize)?.into())
    }
}

impl Codec for String {
    fn put(&self, out: &mut Vec<u8>) {
        Box::<[u8]>::from(self.as_bytes()).put(out);
    }

    fn take(input: &mut Fields<'_>) -> Decoded<Self> {
        let bytes = Box::<[u8]>::take(input)?;
        Self::from_utf8(bytes.into())
            .ok()
            .filter(|text| text.len() <= 255)
            .ok_or(Malformed("an id is no short text"))
    }
}

impl<T: Codec> Codec for Vec<T> {
    fn put(&self, out: &mut Vec<u8>) {
        (self.len() as u64).put(out);
        self.iter().for_each(|item| item.put(out));
    }

    fn take(input: &mut Fields<'_>) -> Decoded<Self> {
        let mut items = (0..u64::take(input)?).map(|_| T::take(input)).collect::<Decoded<Self>>()?;
        items.shrink_to_fit();
        Ok(items)
    }
}

impl<T: Codec> Codec for Option<T> {
    fn put(&self, out: &mut Vec<u8>) {
        out.push(self.is_some().into());
        self.iter().for_each(|value| value.put(out));
    }

    fn take(input: &mut Fields<'_>) -> Decoded<Self> {
        (input.byte()? != 0).then(|| T::take(input)).transpose()
    }
}

impl Codec for Time {
    fn put(&self, out: &mut Vec<u8>) {
        (self.seconds as u64).put(out);
        { self.nanos }.put(out);
    }

    fn take(input: &mut Fields<'_>) -> Decoded<Self> {
        let time = Self { seconds: u64::take(input)? as i64, nanos: u32::take(input)? };
        if time.nanos < 1_000_000_000 { Ok(time) } else { Err(OUT_OF_RANGE) }
    }
}

fields!(state::Digest { 0 });
fields!(storage::Hash { 0 });

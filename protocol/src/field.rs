//! How each type is written inside an extended message. Reading checks every rule of the type, and
//! allocates only for bytes that have really come.

use crate::listed::Listed;
use replica::{
    Basis, Cut, Deed, Kept, Opened, Outline, Overlap, Piece, Record, Retention, Run, Scope, Terms,
};
use state::lineage::Head;
use state::{
    Algorithm, Cause, Digest, Entry, File, Folder, Guard, Kind, Mode, Node, Origin, Problem, RelPath,
    RuleSource, STICKY, Skip, Source, Stamp, Step, Time,
};
use storage::{Name, Range, Section};
use tlv::{Fields, Malformed};

type Taken<T> = Result<T, Malformed>;

pub(crate) trait Field: Sized {
    fn put(&self, out: &mut Vec<u8>);
    fn take(fields: &mut Fields<'_>) -> Taken<Self>;
}

/// The most items in one list.
const MAX_ITEMS: u64 = 65_536;
const UNKNOWN: Malformed = Malformed("it holds an unknown variant");

impl Field for u64 {
    fn put(&self, out: &mut Vec<u8>) {
        tlv::put_number(out, *self);
    }

    fn take(fields: &mut Fields<'_>) -> Taken<Self> {
        fields.number()
    }
}

/// A type that is written as another.
macro_rules! via {
    ($type:ty as $wire:ty, $put:expr, $take:expr) => {
        impl Field for $type {
            fn put(&self, out: &mut Vec<u8>) {
                let convert: fn(&Self) -> $wire = $put;
                convert(self).put(out);
            }

            fn take(fields: &mut Fields<'_>) -> Taken<Self> {
                let convert: fn($wire) -> Taken<Self> = $take;
                convert(Field::take(fields)?)
            }
        }
    };
}

/// A struct that is written as its fields.
macro_rules! record {
    ($type:ty { $($field:ident),* }) => {
        impl Field for $type {
            fn put(&self, out: &mut Vec<u8>) {
                $(self.$field.put(out);)*
            }

            fn take(fields: &mut Fields<'_>) -> Taken<Self> {
                Ok(Self { $($field: Field::take(fields)?),* })
            }
        }
    };
}

/// An enum that is written as a tag byte and the fields of the variant.
macro_rules! choice {
    ($type:ty { $($tag:literal [$($shape:tt)*] $($field:ident)*,)* } $($rest:pat)?) => {
        impl Field for $type {
            fn put(&self, out: &mut Vec<u8>) {
                match self {
                    $(Self::$($shape)* => {
                        out.push($tag);
                        $($field.put(out);)*
                    })*
                    $($rest => out.push(u8::MAX),)?
                }
            }

            fn take(fields: &mut Fields<'_>) -> Taken<Self> {
                match fields.byte()? {
                    $($tag => {
                        $(let $field = Field::take(fields)?;)*
                        Ok(Self::$($shape)*)
                    })*
                    _ => Err(UNKNOWN),
                }
            }
        }
    };
}

/// A longer name or message is cut, since the receiver may keep many of them.
const MAX_TEXT: usize = 1024;

/// Comes last, since replacing and escaping make a text longer.
fn cut(text: &str) -> &str {
    &text[..text.floor_char_boundary(MAX_TEXT)]
}

const TOO_LARGE: Malformed = Malformed("a number is out of range");

via!(bool as u64, |flag| u64::from(*flag), |number| Ok(number != 0));
via!(u32 as u64, |number| u64::from(*number), |number| number.try_into().map_err(|_| TOO_LARGE));
via!(Digest as [u8; 20], |digest| digest.0, |bytes| Ok(Digest(bytes)));
via!(String as Bytes, |text| Bytes(text.as_bytes().into()), |Bytes(bytes)| Ok(cut(
    &String::from_utf8_lossy(&bytes)
)
.into()));
via!(
    RuleSource as (String, (RelPath, Bytes)),
    |rules| (rules.origin.clone(), (rules.folder.clone(), Bytes(rules.text.as_bytes().into()))),
    |(origin, (folder, Bytes(text)))| Ok(RuleSource {
        origin,
        folder,
        text: String::from_utf8_lossy(&text).into()
    })
);
via!(RelPath as Bytes, |path| Bytes(path.bytes().into()), |Bytes(bytes)| RelPath::parse(&bytes)
    .map_err(|bad| Malformed(bad.0)));
via!(Box<str> as String, |text| text.to_string(), |text| Ok(cut(&state::text::harmless(&text)).into()));
via!(Problem as (Cause, Box<str>), |problem| (problem.cause, (*problem.text).into()), |(cause, text)| Ok(
    Problem::new(cause, text)
));
via!(Time as (u64, u32), |time| (time.seconds as u64, time.nanos), |(seconds, nanos)| {
    (nanos < 1_000_000_000).then_some(Time { seconds: seconds as i64, nanos }).ok_or(TOO_LARGE)
});
via!(
    Basis as (Option<(u64, Digest)>, (u32, Bytes)),
    |basis| (basis.partial, (basis.scale.into(), Bytes(basis.chunks.clone()))),
    |(partial, (scale, Bytes(chunks)))| Ok(Basis {
        partial,
        scale: scale.try_into().map_err(|_| TOO_LARGE)?,
        chunks
    })
);

via!(
    Cut as (RelPath, (u32, Vec<(u64, u64)>)),
    |cut| (cut.path.clone(), (cut.scale, cut.parts.clone())),
    |(path, (scale, parts))| Ok(Cut::new(path, scale, parts))
);
via!(Outline as Bytes, |outline| Bytes(outline.0.clone()), |Bytes(records)| Ok(records.into()));
via!(Overlap as (u64, (u64, u64)), |overlap| (overlap.offset, (overlap.from, overlap.length)), |(
    offset,
    (from, length),
)| Ok(
    Overlap::new(offset, from, length)
));

via!(Head as (u64, u32), |head| (head.id, head.serial), |(id, serial)| Ok(Head::new(id, serial)));
via!(Name as String, |name| name.to_string(), |text| Name::parse(&text)
    .ok_or(Malformed("it names no object")));
via!(Section as String, |section| section.folder().into(), |text| Section::ALL
    .iter()
    .copied()
    .find(|section| section.folder() == text)
    .ok_or(UNKNOWN));

record!(Range { offset, length });
record!(Source { kept, path });
record!(Scope { dry_run, allow_mass_delete, merge, verify, gitignore, max_size, only, rules, unshared });
record!(Retention { enabled, days, bytes });
record!(Opened { id, ancestry, rules, reflinks });
record!(Listed { entry, digest, hides });
record!(Run { id, time, files, bytes });
record!(Kept { run, time, path, entry });

choice!(Cause { 1 [Failed], 2 [Changed], 3 [Refused], 4 [Full], 5 [Stopped], 6 [Lost], });
choice!(Skip { 0 [Ignored], 1 [Special], 2 [TooLarge], 3 [Outside], 4 [Unreadable(reason)] reason, });
choice!(Origin { 0 [Peer(source)] source, 1 [Own(source)] source, 2 [Sibling], });
choice!(Step {
    0 [Write { path, entry, origin, replace }] path entry origin replace,
    1 [Move { from, path, entry, replace }] from path entry replace,
    2 [Remove { path }] path,
    3 [Adjust { path, entry }] path entry,
});
choice!(Piece<'static> {
    0 [Zeros(length)] length,
    1 [Reuse { offset, length }] offset length,
    2 [Resume(length)] length,
    3 [End(fingerprint)] fingerprint,
    4 [Abort(problem)] problem,
} Self::Data(_));

via!(
    Algorithm as u32,
    |algorithm| Algorithm::ALL.iter().take_while(|known| *known != algorithm).count() as u32,
    |number| { Algorithm::ALL.get(number as usize).copied().ok_or(UNKNOWN) }
);

const GUARDS: [Guard; 3] = [Guard::MissingRoot, Guard::Deletion, Guard::Rollback];
via!(Guard as u32, |guard| GUARDS.iter().take_while(|known| *known != guard).count() as u32, |number| {
    GUARDS.get(number as usize).copied().ok_or(UNKNOWN)
});

impl Field for Terms {
    fn put(&self, out: &mut Vec<u8>) {
        (self.partner_mode.map(u32::from), self.restoring).put(out);
        (self.history_days, self.history_bytes).put(out);
    }

    fn take(fields: &mut Fields<'_>) -> Taken<Self> {
        let mut terms = Self::default();
        terms.partner_mode = <Option<u32> as Field>::take(fields)?.map(|mode| mode as u16);
        (terms.restoring, (terms.history_days, terms.history_bytes)) = Field::take(fields)?;
        Ok(terms)
    }
}

impl Field for Record {
    fn put(&self, out: &mut Vec<u8>) {
        let (deed, to) = match &self.deed {
            Deed::Deleted => (1u32, None),
            Deed::Replaced => (2, None),
            Deed::MovedOver => (3, None),
            Deed::Moved(to) => (4, Some(to.clone())),
            Deed::Adjusted => (5, None),
            Deed::Made => (6, None),
            _ => (0, None),
        };
        self.kept.put(out);
        ((deed, to), (self.born, self.left)).put(out);
    }

    fn take(fields: &mut Fields<'_>) -> Taken<Self> {
        let kept = Kept::take(fields)?;
        let deed = match <(u32, Option<RelPath>)>::take(fields)? {
            (0, _) => Deed::Took,
            (1, _) => Deed::Deleted,
            (2, _) => Deed::Replaced,
            (3, _) => Deed::MovedOver,
            (4, Some(to)) if !to.is_root() => Deed::Moved(to),
            (5, _) => Deed::Adjusted,
            (6, _) => Deed::Made,
            _ => return Err(UNKNOWN),
        };
        let mut record = Self::new(kept, deed);
        (record.born, record.left) = Field::take(fields)?;
        Ok(record)
    }
}

impl Field for () {
    fn put(&self, _: &mut Vec<u8>) {}

    fn take(_: &mut Fields<'_>) -> Taken<Self> {
        Ok(())
    }
}

impl<const N: usize> Field for [u8; N] {
    fn put(&self, out: &mut Vec<u8>) {
        out.extend(self);
    }

    fn take(fields: &mut Fields<'_>) -> Taken<Self> {
        fields.array()
    }
}

pub(crate) struct Bytes(pub Vec<u8>);

impl Field for Bytes {
    fn put(&self, out: &mut Vec<u8>) {
        (self.0.len() as u64).put(out);
        out.extend(&self.0);
    }

    fn take(fields: &mut Fields<'_>) -> Taken<Self> {
        let length = u64::take(fields)?.try_into().map_err(|_| TOO_LARGE)?;
        Ok(Self(fields.take(length)?.into()))
    }
}

impl<A: Field, B: Field> Field for (A, B) {
    fn put(&self, out: &mut Vec<u8>) {
        self.0.put(out);
        self.1.put(out);
    }

    fn take(fields: &mut Fields<'_>) -> Taken<Self> {
        Ok((A::take(fields)?, B::take(fields)?))
    }
}

impl<T: Field> Field for Option<T> {
    fn put(&self, out: &mut Vec<u8>) {
        self.is_some().put(out);
        self.iter().for_each(|value| value.put(out));
    }

    fn take(fields: &mut Fields<'_>) -> Taken<Self> {
        bool::take(fields)?.then(|| T::take(fields)).transpose()
    }
}

impl<T: Field> Field for Result<T, Problem> {
    fn put(&self, out: &mut Vec<u8>) {
        self.is_ok().put(out);
        match self {
            Ok(value) => value.put(out),
            Err(problem) => problem.put(out),
        }
    }

    fn take(fields: &mut Fields<'_>) -> Taken<Self> {
        Ok(if bool::take(fields)? { Ok(T::take(fields)?) } else { Err(Problem::take(fields)?) })
    }
}

impl<T: Field> Field for Vec<T> {
    fn put(&self, out: &mut Vec<u8>) {
        (self.len() as u64).put(out);
        self.iter().for_each(|item| item.put(out));
    }

    fn take(fields: &mut Fields<'_>) -> Taken<Self> {
        match u64::take(fields)? {
            count @ ..=MAX_ITEMS => (0..count).map(|_| T::take(fields)).collect(),
            _ => Err(Malformed("a list has more than 65536 items")),
        }
    }
}

/// The longest target that Linux gives a link.
const MAX_TARGET: usize = 4096;

/// A name, a tag, and the fields of the kind. A folder's children do not go with it.
impl Field for Entry {
    fn put(&self, out: &mut Vec<u8>) {
        Bytes(self.name.to_vec()).put(out);
        let mode = self.mode().map(u32::from);
        match &self.kind {
            Kind::File(file) => {
                (0u32, (mode, (file.size, file.time))).put(out);
                (file.fingerprint.get().copied(), (file.coarse, file.corrupt)).put(out);
            }
            Kind::Link(target) => (1u32, Bytes(target.to_vec())).put(out),
            Kind::Folder(_) => (2u32, mode).put(out),
            Kind::Skipped(skip) => (3u32, skip.clone()).put(out),
        }
    }

    fn take(fields: &mut Fields<'_>) -> Taken<Self> {
        let Bytes(name) = Field::take(fields)?;
        let mode = |fields: &mut Fields<'_>, bits: u16| -> Taken<Mode> {
            Ok(<Option<u32> as Field>::take(fields)?.map(|mode| mode as u16 & bits))
        };
        let kind = match u32::take(fields)? {
            0 => {
                let (mode, (size, time)) = (mode(fields, 0o777)?, <(u64, Time)>::take(fields)?);
                let (fingerprint, (coarse, corrupt)) = <(Option<Digest>, _)>::take(fields)?;
                i64::try_from(size).map_err(|_| TOO_LARGE)?;
                let fingerprint = fingerprint.map_or_else(Default::default, Into::into);
                Kind::File(File { size, time, mode, fingerprint, coarse, corrupt, ..File::default() })
            }
            1 => match Field::take(fields)? {
                Bytes(target) if target.len() <= MAX_TARGET => Kind::Link(target.into()),
                _ => return Err(Malformed("a link's target is longer than 4096 bytes")),
            },
            2 => Kind::Folder(Folder::new(mode(fields, 0o777 | STICKY)?, Stamp::NONE, Vec::new())),
            3 => Kind::Skipped(Field::take(fields)?),
            _ => return Err(UNKNOWN),
        };
        // Only a root has no name.
        (!name.is_empty()).then(|| RelPath::check_name(&name)).transpose().map_err(|bad| Malformed(bad.0))?;
        Ok(Node::new(&name, kind))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_text_stays_within_its_limit_when_its_bytes_are_replaced_or_escaped() {
        for byte in [0xff, 0x01] {
            let mut sent = Vec::new();
            Bytes(vec![byte; MAX_TEXT]).put(&mut sent);
            let name = String::take(&mut Fields(&sent)).unwrap();
            let message = Box::<str>::take(&mut Fields(&sent)).unwrap();
            assert!(
                [name.len(), message.len()].iter().all(|length| (MAX_TEXT - 2..=MAX_TEXT).contains(length))
            );
        }
    }
}

//! The bytes of a lineage's changes. See `docs/lineage.md`.
//!
//! Authors, modes and marks are written in full once, and then by their place in a table.

mod messages;

use super::chain::{Chain, Chains, MAX_AUTHORS, MAX_TOKENS};
use super::dot::{Dot, Vector};
use super::knowledge::{Knowledge, MAX_PLACES};
use super::record::{Leaves, Look, Marks, Record, Shape, Trail, by_key, paired};
use super::value::{Head, Lineage};
use crate::RelPath;
use std::collections::HashMap;
use std::hash::Hash;
use std::rc::Rc;

const GONE: u64 = 0;
const LEAF: u64 = 1;
const FOLDER: u64 = 2;
const UNSHARED: u64 = 3;
/// The most records for which a count that may be wrong takes room in advance.
const MAX_RESERVED: usize = 256;
/// A facet's key follows those of the deepest path.
const MAX_DEPTH: usize = RelPath::MAX_DEPTH + 2;

#[derive(Default)]
struct Writer {
    out: Vec<u8>,
    authors: Table<u64>,
    modes: Table<u16>,
    marks: Table<Marks>,
    vectors: Vec<Vector>,
}

#[derive(Default)]
struct Table<T> {
    places: HashMap<T, u64>,
    /// Most values are the one before.
    last: Option<(T, u64)>,
}

impl<T: Copy + Eq + Hash> Table<T> {
    /// The place of `value`, from 1; or 0, if it has just been added.
    fn place(&mut self, value: T) -> u64 {
        let next = self.places.len() as u64 + 1;
        let place = match self.last {
            Some((last, place)) if last == value => place,
            _ => *self.places.entry(value).or_insert(next),
        };
        self.last = Some((value, place));
        if place == next { 0 } else { place }
    }
}

impl Writer {
    fn number(&mut self, number: impl Into<u64>) {
        tlv::put_number(&mut self.out, number.into());
    }

    fn list<T>(&mut self, items: impl IntoIterator<Item = T>, mut put: impl FnMut(&mut Self, T)) {
        let items: Vec<_> = items.into_iter().collect();
        self.number(items.len() as u64);
        items.into_iter().for_each(|item| put(self, item));
    }

    fn head(&mut self, head: Head) {
        self.number(head.id);
        self.number(head.serial);
    }

    fn dot(&mut self, dot: Dot) {
        let known = self.authors.place(dot.author);
        self.number(known);
        if known == 0 {
            self.number(dot.author);
        }
        self.number(dot.count);
    }

    fn trail(&mut self, trail: &Trail) {
        self.list(trail, |writer, key| writer.out.extend(key));
    }

    fn chains<'a>(&mut self, chains: impl IntoIterator<Item = (&'a u64, &'a Chain)>) {
        self.list(chains, |writer, (&author, chain)| {
            writer.dot(Dot { author, count: chain.count });
            writer.list(&*chain.tokens, |writer, token| writer.out.extend(token.to_be_bytes()));
        });
    }

    fn knowledge(&mut self, old: &Knowledge, new: &Knowledge) {
        self.list(old.0.keys().filter(|trail| !new.0.contains_key(*trail)), Self::trail);
        self.list(
            new.0.iter().filter(|(trail, vector)| old.0.get(*trail) != Some(vector)),
            |writer, (trail, vector)| {
                writer.trail(trail);
                let known = writer.vectors.iter().rposition(|known| known == vector);
                writer.number(known.map_or(0, |place| place as u64 + 1));
                if known.is_none() {
                    writer.vectors.push(vector.clone());
                    writer.list(vector.dots(), Self::dot);
                }
            },
        );
    }

    /// What turns the records `old` into `new`.
    fn records(&mut self, old: &[Record], new: &[Record]) {
        let is_same = |old: &Record, new: &Record| {
            old.look == new.look && (Rc::ptr_eq(&old.detail, &new.detail) || old == new)
        };
        let changes = || {
            paired(by_key(old), by_key(new))
                .filter(|(_, old, new)| !old.zip(*new).is_some_and(|(old, new)| is_same(old, new)))
        };
        self.number(changes().count() as u64);
        for (key, old, new) in changes() {
            self.out.extend(key);
            match new {
                Some(new) => self.record(old, new),
                None => self.number(GONE),
            }
        }
    }

    fn record(&mut self, old: Option<&Record>, new: &Record) {
        let (Marks { dots, since }, known) = (new.marks(), self.marks.place(new.marks()));
        let shape = match new.detail.shape {
            Shape::Leaf => LEAF,
            Shape::Folder(_) => FOLDER,
            Shape::Unshared => UNSHARED,
        };
        self.number(known << 2 | shape);
        if known == 0 {
            let repeats = |facet: usize| facet > 0 && dots[facet] == dots[facet - 1];
            self.number(
                (0..dots.len()).fold(u64::from(since), |bits, facet| bits << 1 | u64::from(repeats(facet))),
            );
            (0..dots.len()).filter(|&facet| !repeats(facet)).for_each(|facet| self.dot(dots[facet]));
        }
        let known = self.modes.place(new.look.mode);
        self.number(known);
        if known == 0 {
            self.number(new.look.mode);
        }
        self.out.extend(new.look.content.to_be_bytes());
        self.out.extend(new.look.time.to_be_bytes());
        if new.is_folder() {
            self.records(old.map_or(&[], Record::children), new.children());
        }
    }
}

#[derive(Default)]
struct Reader<'a> {
    rest: &'a [u8],
    authors: Vec<u64>,
    modes: Vec<u16>,
    marks: Vec<Marks>,
    vectors: Vec<Vector>,
    leaves: Leaves,
}

impl<'a> Reader<'a> {
    fn new(bytes: &'a [u8]) -> Self {
        Self { rest: bytes, ..Self::default() }
    }

    fn array<const N: usize>(&mut self) -> Option<[u8; N]> {
        self.rest.split_off(..N)?.try_into().ok()
    }

    fn number<T: TryFrom<u64>>(&mut self) -> Option<T> {
        let mut fields = tlv::Fields(self.rest);
        let number = fields.number().ok()?;
        self.rest = fields.0;
        number.try_into().ok()
    }

    fn list<T, C: FromIterator<T>>(
        &mut self,
        most: usize,
        mut take: impl FnMut(&mut Self) -> Option<T>,
    ) -> Option<C> {
        (0..self.number::<usize>().filter(|&count| count <= most)?).map(|_| take(self)).collect()
    }

    /// The value at `place` in a table, or else the one that follows, which is added.
    fn tabled<T: Clone>(
        &mut self,
        place: usize,
        table: fn(&mut Self) -> &mut Vec<T>,
        take: impl FnOnce(&mut Self) -> Option<T>,
    ) -> Option<T> {
        match place.checked_sub(1) {
            Some(index) => table(self).get(index).cloned(),
            None => take(self).inspect(|value| table(self).push(value.clone())),
        }
    }

    fn head(&mut self) -> Option<Head> {
        Some(Head::new(self.number()?, self.number()?))
    }

    fn dot(&mut self) -> Option<Dot> {
        let place = self.number()?;
        Some(Dot {
            author: self.tabled(place, |reader| &mut reader.authors, Self::number)?,
            count: self.number()?,
        })
    }

    fn trail(&mut self) -> Option<Trail> {
        self.list(MAX_DEPTH, Self::array)
    }

    fn chains(&mut self) -> Option<Chains> {
        let chain = |reader: &mut Self| {
            let Dot { author, count } = reader.dot()?;
            let tokens: Rc<[u32]> =
                reader.list(MAX_TOKENS, |reader| reader.array().map(u32::from_be_bytes))?;
            (1..=count as usize).contains(&tokens.len()).then_some((author, Chain { count, tokens }))
        };
        self.list(MAX_AUTHORS, chain).map(Chains)
    }

    fn knowledge(&mut self, mut known: Knowledge) -> Option<Rc<Knowledge>> {
        self.list::<_, ()>(MAX_PLACES, |reader| reader.trail().map(|trail| _ = known.0.remove(&trail)))?;
        self.list::<_, ()>(MAX_PLACES, |reader| {
            let (trail, place) = (reader.trail()?, reader.number()?);
            let vector = |reader: &mut Self| {
                Some(Vector::default().with(reader.list::<_, Vec<_>>(MAX_AUTHORS, Self::dot)?))
            };
            known.0.insert(trail, reader.tabled(place, |reader| &mut reader.vectors, vector)?);
            Some(())
        })?;
        Some(Rc::new(known))
    }

    fn marks(&mut self) -> Option<Marks> {
        let (bits, mut marks): (u64, _) = (self.number()?, Marks::default());
        marks.since = (bits >> marks.dots.len()).try_into().ok()?;
        for facet in 0..marks.dots.len() {
            let repeats = facet > 0 && bits >> (marks.dots.len() - 1 - facet) & 1 == 1;
            marks.dots[facet] = if repeats { marks.dots[facet - 1] } else { self.dot()? };
        }
        Some(marks)
    }

    fn records(&mut self, mut old: &[Record], depth: usize) -> Option<Vec<Record>> {
        let count: usize = self.number().filter(|_| depth <= MAX_DEPTH)?;
        let (mut records, mut last) = (Vec::with_capacity(old.len().max(count.min(MAX_RESERVED))), None);
        for _ in 0..count {
            let key = self.array().filter(|&key| last.replace(key) < Some(key))?;
            records.extend_from_slice(old.split_off(..old.partition_point(|record| record.key < key))?);
            let before = old.first().filter(|first| first.key == key).and_then(|_| old.split_off_first());
            let code: u64 = self.number()?;
            if code & 3 == GONE {
                continue;
            }
            let marks = self.tabled((code >> 2).try_into().ok()?, |reader| &mut reader.marks, Self::marks)?;
            let place = self.number()?;
            let look = Look {
                mode: self.tabled(place, |reader| &mut reader.modes, Self::number)?,
                content: self.array().map(u32::from_be_bytes)?,
                time: self.array().map(u16::from_be_bytes)?,
            };
            records.push(match code & 3 {
                LEAF => self.leaves.make(key, look, marks),
                FOLDER => {
                    let children = self.records(before.map_or(&[], Record::children), depth + 1)?;
                    Record::new(key, look, marks, Shape::Folder(children.into()))
                }
                _ => Record::new(key, look, marks, Shape::Unshared),
            });
        }
        records.extend_from_slice(old);
        Some(records)
    }
}

impl Lineage {
    /// What turns `old` into this. From the default, that is all of it.
    pub fn patch(&self, old: &Self) -> Vec<u8> {
        let mut writer = Writer::default();
        writer.head(self.head);
        writer.dot(self.authored);
        let chains = self.chains.beyond(&old.chains);
        writer.chains(chains.0.iter().filter(|(author, chain)| chain.count != old.chains.count(**author)));
        writer.knowledge(&old.knowledge, &self.knowledge);
        writer.number(self.root.look.content);
        writer.records(old.root.children(), self.root.children());
        writer.out
    }

    /// The inverse of [`Self::patch`]. `None` if `bytes` are none.
    pub fn patched(&self, bytes: &[u8]) -> Option<Self> {
        let mut reader = Reader::new(bytes);
        Some(Self {
            head: reader.head()?,
            authored: reader.dot()?,
            chains: Rc::new(self.chains.joined(&reader.chains()?)?),
            knowledge: reader.knowledge(Knowledge::clone(&self.knowledge))?,
            root: Record::root(reader.number()?, reader.records(self.root.children(), 0)?),
        })
    }
}

//! What a lineage holds about one entry. It has no names, only hashes: it is always read beside a tree.

use super::dot::Dot;
use super::latest::Latest;
use crate::{Digest, Entry, Kind, RelPath};
use std::cell::OnceCell;
use std::collections::HashMap;
use std::rc::Rc;

/// The hash of a name, and those of the names on a path.
pub(super) type Key = [u8; 6];
pub(super) type Trail = Vec<Key>;

/// The things about an entry that each have a dot: that it exists, its mode, its content,
/// and its time.
pub(super) const BORN: usize = 0;
pub(super) const MODE: usize = 1;
pub(super) const MADE: usize = 2;
pub(super) const TIME: usize = 3;
pub(super) type Dots = [Dot; 4];

/// Content can agree while a mode or a time does not, so these have knowledge of their own, under a key
/// below the entry's.
pub(super) fn facet_key(facet: usize) -> Option<Key> {
    matches!(facet, MODE | TIME).then_some([0, 0, 0, 0, 0, facet as u8])
}

/// FNV-1a, and then the finalizer of SplitMix64. Each name in a folder is hashed when one changes.
fn hash(bytes: &[u8]) -> u64 {
    let add = |sum: u64, byte: &u8| (sum ^ u64::from(*byte)).wrapping_mul(0x100_0000_01b3);
    let sum = bytes.iter().fold(0xcbf2_9ce4_8422_2325, add);
    let sum = (sum ^ sum >> 30).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    let sum = (sum ^ sum >> 27).wrapping_mul(0x94d0_49bb_1331_11eb);
    sum ^ sum >> 31
}

/// How the name of a folder starts that only some runs add to the root. No real name does.
pub(crate) const GRAFT: &[u8] = b"/";

pub(super) fn key_of(name: &[u8]) -> Key {
    let [_, _, mut key @ ..] = hash(name).to_be_bytes();
    key[0] = if name.starts_with(GRAFT) { u8::MAX } else { key[0].min(u8::MAX - 1) };
    key
}

pub(super) fn trail_of(path: &RelPath) -> Trail {
    path.parts().map(key_of).collect()
}

/// A run without such a folder cannot see it, and has not found it deleted.
pub(super) fn is_graft(key: Key) -> bool {
    key[0] == u8::MAX
}

/// The children of a folder in the order of their records. Names that share a key have no entry.
pub(super) fn keyed(folder: &Entry) -> Vec<(Key, Option<&Entry>)> {
    let mut all: Vec<_> = folder.children().iter().map(|child| (key_of(&child.name), Some(child))).collect();
    all.sort_unstable_by_key(|(key, _)| *key);
    all.dedup_by(|next, kept| {
        kept.1 = kept.1.filter(|_| next.0 != kept.0);
        next.0 == kept.0
    });
    all
}

/// Two lists that are sorted by key, side by side.
pub(super) fn paired<A, B>(
    one: impl IntoIterator<Item = (Key, A)>,
    other: impl IntoIterator<Item = (Key, B)>,
) -> impl Iterator<Item = (Key, Option<A>, Option<B>)> {
    let (mut one, mut other) = (one.into_iter().peekable(), other.into_iter().peekable());
    std::iter::from_fn(move || {
        let key = one.peek().map(|next| next.0).into_iter().chain(other.peek().map(|next| next.0)).min()?;
        let own = one.next_if(|next| next.0 == key).map(|next| next.1);
        Some((key, own, other.next_if(|next| next.0 == key).map(|next| next.1)))
    })
}

pub(super) fn by_key(records: &[Record]) -> impl Iterator<Item = (Key, &Record)> {
    records.iter().map(|record| (record.key, record))
}

pub(super) fn find(records: &[Record], key: Key) -> Option<&Record> {
    records.binary_search_by_key(&key, |record| record.key).ok().map(|at| &records[at])
}

/// Enough of a version to notice that it has changed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Look {
    /// Part of the fingerprint. For a folder it is part of the digest, if the records below match its
    /// entries one for one.
    pub content: u32,
    pub mode: u16,
    pub time: u16,
}

impl Look {
    /// A mode or a time that the filesystem does not keep, and one that such an entry does not have.
    pub(super) const UNKNOWN: u16 = 0;
    const NONE: u16 = 1;

    pub(super) fn of(entry: &Entry) -> Self {
        let mode = entry.mode().map_or(Self::UNKNOWN, |mode| mode | 0x8000);
        let (content, mode, time) = match &entry.kind {
            Kind::File(file) => {
                let time = (hash(&file.time.as_nanos().to_be_bytes()) as u16).max(Self::NONE + 1);
                (
                    file.fingerprint.get().map(Digest::short),
                    mode,
                    if file.coarse { Self::UNKNOWN } else { time },
                )
            }
            Kind::Link(target) => (Some(hash(target)), Self::NONE, Self::NONE),
            Kind::Folder(folder) => (folder.digest().as_ref().map(Digest::short), mode, Self::NONE),
            Kind::Skipped(_) => return Self::default(),
        };
        Self { content: content.map_or(0, |hash| (hash as u32).max(1)), mode, time }
    }

    pub(super) fn attribute(self, facet: usize) -> Option<u16> {
        match facet {
            MODE => Some(self.mode),
            TIME => Some(self.time),
            _ => None,
        }
    }

    /// The dots of a version that has just appeared.
    pub(super) fn first_dots(self) -> Dots {
        let is_guessed = |facet| self.attribute(facet) == Some(Self::UNKNOWN);
        std::array::from_fn(|facet| if is_guessed(facet) { Dot::GUESSED } else { Dot::UNSHARED })
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub(super) struct Marks {
    pub dots: Dots,
    /// The serial of the lineage in which this content appeared at this path.
    pub since: u32,
}

#[derive(Debug, PartialEq, Eq)]
pub(super) enum Shape {
    /// A file or a link.
    Leaf,
    /// Sorted by key.
    Folder(Box<[Record]>),
    /// Nothing at or below it has been shared, and all is as old as it. In a stored lineage, this holds
    /// the place of what no run has been able to look at.
    Unshared,
}

/// Shared by the files that have one history, which is most.
#[derive(Debug, Eq)]
pub(super) struct Detail {
    pub marks: Marks,
    pub shape: Shape,
    latest: OnceCell<Box<Latest>>,
}

impl Detail {
    fn new(marks: Marks, shape: Shape) -> Rc<Self> {
        Rc::new(Self { marks, shape, latest: OnceCell::new() })
    }
}

impl PartialEq for Detail {
    fn eq(&self, other: &Self) -> bool {
        self.marks == other.marks && self.shape == other.shape
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Record {
    pub key: Key,
    pub look: Look,
    pub detail: Rc<Detail>,
}

impl Record {
    pub(super) fn new(key: Key, look: Look, marks: Marks, shape: Shape) -> Self {
        Self { key, look, detail: Detail::new(marks, shape) }
    }

    /// The record of a root, which is no entry of anything and so has only children.
    pub(super) fn root(content: u32, children: Vec<Self>) -> Self {
        let look = Look { content, ..Look::default() };
        Self::new(Key::default(), look, Marks::default(), Shape::Folder(children.into()))
    }

    pub(super) fn marks(&self) -> Marks {
        self.detail.marks
    }

    pub(super) fn is_folder(&self) -> bool {
        matches!(self.detail.shape, Shape::Folder(_))
    }

    pub(super) fn is_unshared(&self) -> bool {
        matches!(self.detail.shape, Shape::Unshared)
    }

    pub(super) fn children(&self) -> &[Self] {
        if let Shape::Folder(children) = &self.detail.shape { children } else { &[] }
    }

    /// Sums up the records below it. A change makes new records only on its way, so the others keep theirs.
    pub(super) fn latest(&self) -> &Latest {
        self.detail.latest.get_or_init(|| Box::new(Latest::of(self.children())))
    }

    /// Whether it is known to be that of the folder `entry`, and those below it of all that is in there.
    pub(super) fn covers(&self, entry: &Entry) -> bool {
        self.is_folder() && entry.is_folder() && self.look.content != 0 && {
            self.look.content == Look::of(entry).content
        }
    }

    /// Whether `look` shows another kind or content. An unread file may be the same.
    pub(super) fn is_replaced_by(&self, look: Look, is_folder: bool) -> bool {
        let is_known = self.look.content != 0 && look.content != 0;
        self.is_folder() != is_folder || (!is_folder && is_known && self.look.content != look.content)
    }

    /// Its dots, less those of what `look` shows to have changed.
    pub(super) fn dots_for(&self, look: Look, is_folder: bool) -> Dots {
        if self.is_unshared() || self.is_folder() != is_folder {
            return look.first_dots();
        }
        let mut dots = self.marks().dots;
        if self.is_replaced_by(look, is_folder) {
            dots[MADE] = Dot::UNSHARED;
        }
        for facet in [MODE, TIME] {
            match (self.look.attribute(facet), look.attribute(facet)) {
                (_, Some(Look::UNKNOWN)) => dots[facet] = Dot::GUESSED,
                // A lossy replica has been told what to remember, which is nobody's change.
                (Some(Look::UNKNOWN), _) => {}
                (old, new) if old != new => dots[facet] = Dot::UNSHARED,
                _ => {}
            }
        }
        dots
    }

    /// Whether both say the same, at any depth. The digests of folders are only an aid.
    pub(super) fn says_the_same(&self, other: &Self) -> bool {
        let look = |record: &Self| Look {
            content: if record.is_folder() { 0 } else { record.look.content },
            ..record.look
        };
        let (own, others) = (self.children(), other.children());
        (self.key, look(self)) == (other.key, look(other))
            && (Rc::ptr_eq(&self.detail, &other.detail)
                || ((self.marks(), self.is_folder(), self.is_unshared(), own.len())
                    == (other.marks(), other.is_folder(), other.is_unshared(), others.len())
                    && own.iter().zip(others).all(|(own, other)| own.says_the_same(other))))
    }
}

/// Makes the records of files and links, sharing what can be.
#[derive(Default)]
pub(super) struct Leaves {
    last: Option<Rc<Detail>>,
    all: HashMap<Marks, Rc<Detail>>,
}

impl Leaves {
    pub(super) fn make(&mut self, key: Key, look: Look, marks: Marks) -> Record {
        let detail = self.last.take().filter(|last| last.marks == marks).unwrap_or_else(|| {
            self.all.entry(marks).or_insert_with(|| Detail::new(marks, Shape::Leaf)).clone()
        });
        Record { key, look, detail: self.last.insert(detail).clone() }
    }
}

//! The tree model. Trees are immutable and share their entries, so the base, an index and both
//! sides of a run cost little more memory than one tree.

mod inside;

pub(crate) use inside::Packed;

use crate::{Digest, Hasher, Name, RelPath, Time};
use inside::Inside;
use std::cell::{Cell, OnceCell};
use std::rc::Rc;

/// A named file, link or folder, with all that is below it. A tree is its root's entry.
pub type Entry = Rc<Node>;

/// The nine permission bits. `None` where the filesystem or the peer cannot tell: such a side has
/// no opinion, so its loss never travels back.
pub type Mode = Option<u16>;

/// The one further bit that a folder's [`Mode`] has, between peers that both know of it.
pub const STICKY: u16 = 0o1000;

/// What an [`Entry`] points to.
#[derive(Debug)]
pub struct Node {
    /// Its name in its folder; empty for a root.
    pub name: Name,
    /// What it is.
    pub kind: Kind,
}

/// The kinds of entry.
#[derive(Clone, Debug)]
pub enum Kind {
    /// A regular file.
    File(File),
    /// A symbolic link, with its target.
    Link(Box<[u8]>),
    /// A folder, with its children.
    Folder(Folder),
    /// Something is there, but the run must leave it alone. It is never taken for deleted.
    Skipped(Skip),
}

/// Why a run leaves an entry alone.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Skip {
    /// A rule matches it, or it is nobody's file.
    Ignored,
    /// A socket, pipe or device.
    Special,
    /// It is over `--max-size`.
    TooLarge,
    /// Not among the paths to which the run is limited.
    Outside,
    /// It cannot be read, for this reason.
    Unreadable(Box<str>),
}

impl Skip {
    /// A hidden entry is no part of its folder's digest, and the base forgets its path.
    pub fn hides(&self) -> bool {
        matches!(self, Self::Ignored | Self::Special)
    }
}

/// A hash of what `stat` says about a file. While it stays the same, so does the content.
/// It means something only to the replica that made it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Stamp(pub u64);

impl Stamp {
    /// The entry did not come from this process's replica.
    pub const NONE: Self = Self(0);
    /// The file was too fresh: it could change again without its stamp moving.
    pub const UNTRUSTED: Self = Self(1);

    /// A stamp from what `stat` says. It is never one of the two special values.
    pub fn of(numbers: &[u64]) -> Self {
        let mut hasher = Hasher::default();
        for numbers in numbers.chunks(8) {
            let bytes: [_; 8] =
                std::array::from_fn(|at| numbers.get(at).map_or([0; 8], |number| number.to_be_bytes()));
            hasher.add(bytes[..numbers.len()].as_flattened());
        }
        Self(hasher.digest().short().max(2))
    }
}

/// One version of a regular file.
#[derive(Clone, Debug, Default)]
pub struct File {
    /// In bytes.
    pub size: u64,
    /// When it was last modified.
    pub time: Time,
    /// Who may use it.
    pub mode: Mode,
    /// Empty until something has read this version, so that a new file is read only as it is sent.
    pub fingerprint: OnceCell<Digest>,
    /// How it looked on disk when it was seen.
    pub stamp: Cell<Stamp>,
    /// The time may have been rounded by up to two seconds.
    pub coarse: bool,
    /// The content no longer matches the fingerprint, though the stamp never moved.
    pub corrupt: bool,
}

impl File {
    /// An unread file is the same as no other.
    pub fn same_content(&self, other: &Self) -> bool {
        self.size == other.size
            && self.fingerprint.get().is_some_and(|own| other.fingerprint.get() == Some(own))
    }

    /// Whether both have one mode and one time.
    pub fn same_attributes(&self, other: &Self) -> bool {
        (self.mode, self.time, self.coarse) == (other.mode, other.time, other.coarse)
    }

    /// Notes the fingerprint that reading gave. False if another was known.
    pub fn learn(&self, fingerprint: Digest) -> bool {
        *self.fingerprint.get_or_init(|| fingerprint) == fingerprint
    }

    /// This content with the mode and time of `other`, and no stamp.
    pub fn with_attributes(&self, other: &Self) -> Self {
        let (mode, time, coarse) = (other.mode, other.time, other.coarse);
        Self { mode, time, coarse, stamp: Cell::default(), corrupt: false, ..self.clone() }
    }
}

/// A folder and all below it.
#[derive(Clone, Debug, Default)]
pub struct Folder {
    /// Who may use it.
    pub mode: Mode,
    /// Stands for the inode, by which a scan recognizes a renamed folder.
    pub stamp: Stamp,
    inside: Rc<Inside>,
}

/// Counts over an entry and all below it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Totals {
    /// Files and links.
    pub files: u64,
    /// Folders, the entry itself included.
    pub folders: u64,
    /// The size of all files.
    pub bytes: u64,
    /// Entries that their folder's digest leaves out.
    pub hidden: u64,
    /// Other skipped entries, and corrupt files.
    pub skipped: u64,
}

impl std::ops::AddAssign for Totals {
    fn add_assign(&mut self, other: Self) {
        // Sizes come from peers, and one shared folder can be counted many times.
        self.files = self.files.saturating_add(other.files);
        self.folders = self.folders.saturating_add(other.folders);
        self.bytes = self.bytes.saturating_add(other.bytes);
        self.hidden = self.hidden.saturating_add(other.hidden);
        self.skipped = self.skipped.saturating_add(other.skipped);
    }
}

impl Folder {
    /// `children` must be sorted by name, with no name twice.
    pub fn new(mode: Mode, stamp: Stamp, children: Vec<Entry>) -> Self {
        debug_assert!(children.is_sorted_by(|a, b| a.name < b.name));
        Self { mode, stamp, inside: Rc::new(Inside::of(children)) }
    }

    /// The same children under another mode.
    pub fn with_mode(&self, mode: Mode) -> Self {
        Self { mode, ..self.clone() }
    }

    /// The Merkle digest of the children. `None` while a file below is unread.
    pub fn digest(&self) -> Option<Digest> {
        let digest = &self.inside.digest;
        if digest.get().is_none() {
            let _ = digest.set(Self::digest_of(self.inside.children().iter())?);
        }
        digest.get().copied()
    }

    /// The digest of a folder that holds just these.
    pub fn digest_of<'a>(children: impl Iterator<Item = &'a Entry>) -> Option<Digest> {
        let mut hasher = Hasher::default();
        let mode = |mode: Mode| u64::from(mode.unwrap_or(u16::MAX));
        for child in children.filter(|child| !child.is_hidden()) {
            hasher.field(&child.name);
            match &child.kind {
                Kind::File(file) => {
                    hasher.add(&[b'f', file.coarse.into(), file.corrupt.into()]).number(mode(file.mode));
                    hasher.number(file.size).number(file.time.seconds as u64).number(file.time.nanos.into());
                    hasher.add(&file.fingerprint.get()?.0)
                }
                Kind::Link(target) => hasher.add(b"l").field(target),
                Kind::Folder(folder) => hasher.add(b"d").number(mode(folder.mode)).add(&folder.digest()?.0),
                Kind::Skipped(_) => hasher.add(b"s"),
            };
        }
        Some(hasher.digest())
    }

    /// Whether both are known to hold the same, hidden entries aside.
    fn same_children(&self, other: &Self) -> bool {
        self.digest().is_some_and(|digest| other.digest() == Some(digest))
    }
}

impl Node {
    /// An entry of this name and kind.
    pub fn new(name: &[u8], kind: Kind) -> Entry {
        Rc::new(Self { name: name.into(), kind })
    }

    /// A tree with nothing in it.
    pub fn empty() -> Entry {
        Self::new(b"", Kind::Folder(Folder::default()))
    }

    /// This entry under another name.
    pub fn named(self: &Entry, name: &[u8]) -> Entry {
        if *self.name == *name { self.clone() } else { Self::new(name, self.kind.clone()) }
    }

    /// This folder with other children; the very same entry if they are the very same.
    pub fn with_children(self: &Entry, children: Vec<Entry>) -> Entry {
        let same = children.iter().map(Rc::as_ptr).eq(self.children().iter().map(Rc::as_ptr));
        match self.folder() {
            Some(folder) if !same => {
                Self::new(&self.name, Kind::Folder(Folder::new(folder.mode, folder.stamp, children)))
            }
            _ => self.clone(),
        }
    }

    /// The file that it is, if it is one.
    pub fn file(&self) -> Option<&File> {
        if let Kind::File(file) = &self.kind { Some(file) } else { None }
    }

    /// The folder that it is, if it is one.
    pub fn folder(&self) -> Option<&Folder> {
        if let Kind::Folder(folder) = &self.kind { Some(folder) } else { None }
    }

    /// Why it is left alone, if it is.
    pub fn skip(&self) -> Option<&Skip> {
        if let Kind::Skipped(skip) = &self.kind { Some(skip) } else { None }
    }

    /// Whether it is a folder.
    pub fn is_folder(&self) -> bool {
        self.folder().is_some()
    }

    /// Whether it is left out of its folder's digest.
    pub fn is_hidden(&self) -> bool {
        self.skip().is_some_and(Skip::hides)
    }

    /// The mode of a file or folder.
    pub fn mode(&self) -> Mode {
        match &self.kind {
            Kind::File(File { mode, .. }) | Kind::Folder(Folder { mode, .. }) => *mode,
            Kind::Link(_) | Kind::Skipped(_) => None,
        }
    }

    /// A folder's digest.
    pub fn digest(&self) -> Option<Digest> {
        self.folder()?.digest()
    }

    /// Sorted by name; empty unless this is a folder.
    pub fn children(&self) -> &[Entry] {
        self.folder().map_or(&[], |folder| folder.inside.children())
    }

    /// The child of this name.
    pub fn child(&self, name: &[u8]) -> Option<&Entry> {
        let children = self.children();
        children.binary_search_by(|child| (*child.name).cmp(name)).ok().map(|at| &children[at])
    }

    /// The entry at `path` below this one.
    pub fn at<'a>(self: &'a Entry, path: &RelPath) -> Option<&'a Entry> {
        path.parts().try_fold(self, |entry, name| entry.child(name))
    }

    /// Whether both are files with one content, or links with one target.
    pub fn same_content(&self, other: &Self) -> bool {
        match (&self.kind, &other.kind) {
            (Kind::File(own), Kind::File(other)) => own.same_content(other),
            (Kind::Link(own), Kind::Link(other)) => own == other,
            _ => false,
        }
    }

    /// Whether both are known to be alike in all that travels, at any depth.
    pub fn same(&self, other: &Self) -> bool {
        match (&self.kind, &other.kind) {
            (Kind::File(own), Kind::File(other)) => own.same_content(other) && own.same_attributes(other),
            (Kind::Folder(own), Kind::Folder(other)) => own.mode == other.mode && own.same_children(other),
            _ => self.same_content(other),
        }
    }

    /// The counts over it and all below it.
    pub fn totals(&self) -> Totals {
        let none = Totals::default();
        match &self.kind {
            Kind::File(file) => Totals { files: 1, bytes: file.size, skipped: file.corrupt.into(), ..none },
            Kind::Link(_) => Totals { files: 1, ..none },
            Kind::Skipped(skip) if skip.hides() => Totals { hidden: 1, ..none },
            Kind::Skipped(_) => Totals { skipped: 1, ..none },
            Kind::Folder(folder) => *folder.inside.totals.get_or_init(|| {
                let mut totals = Totals { folders: 1, ..none };
                self.children().iter().for_each(|child| totals += child.totals());
                totals
            }),
        }
    }

    /// Whether nothing here or below is skipped, hidden or corrupt.
    pub fn is_whole(&self) -> bool {
        matches!(self.totals(), Totals { hidden: 0, skipped: 0, .. })
    }
}

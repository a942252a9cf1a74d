//! Folders and history, as they are written into chunks.

use super::codec::{Codec, Decoded, fields};
use super::keys::ChunkId;
use replica::Deed;
use state::{Digest, Entry, File, Folder, Kind, Mode, Node, RelPath, STICKY, Stamp, Time};
use tlv::{Fields, Malformed};

/// Some bytes, as their chunks in order.
pub(crate) type Content = Vec<ChunkId>;
/// Room for what the first release did not know. What is unknown in it is carried along.
pub(crate) type Extras = Box<[u8]>;

/// The children of a folder.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct NodeRef {
    /// The digest that a [`Folder`] with them has, by which a device that has them already can tell.
    pub digest: Digest,
    pub content: Content,
}
fields!(NodeRef { digest, content });

impl Default for NodeRef {
    fn default() -> Self {
        Self { digest: Node::empty().digest().unwrap_or_default(), content: Content::new() }
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct StoredFile {
    pub size: u64,
    pub time: Time,
    pub coarse: bool,
    /// It had holes, and gets them back.
    pub sparse: bool,
    pub fingerprint: Digest,
    pub content: Content,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Body {
    File(StoredFile),
    Link(Box<[u8]>),
    Folder(NodeRef),
}

/// A file, link or folder, without its name.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Item {
    pub mode: Mode,
    pub body: Body,
    pub extras: Extras,
}

impl Item {
    pub(crate) fn new(mode: Mode, body: Body) -> Self {
        Self { mode, body, extras: Extras::default() }
    }

    pub(crate) fn file(&self) -> Option<&StoredFile> {
        if let Body::File(file) = &self.body { Some(file) } else { None }
    }

    pub(crate) fn node(&self) -> Option<&NodeRef> {
        if let Body::Folder(node) = &self.body { Some(node) } else { None }
    }

    /// The entry that it stands for; a folder with these children.
    pub(crate) fn entry(&self, name: &[u8], children: Vec<Entry>) -> Entry {
        let mode = self.mode;
        let kind = match &self.body {
            &Body::File(StoredFile { size, time, coarse, fingerprint, .. }) => Kind::File(File {
                size,
                time,
                mode,
                coarse,
                fingerprint: fingerprint.into(),
                ..File::default()
            }),
            Body::Link(target) => Kind::Link(target.clone()),
            Body::Folder(_) => Kind::Folder(Folder::new(mode, Stamp::NONE, children)),
        };
        Node::new(name, kind)
    }

    /// Takes the mode and time of `entry`.
    pub(crate) fn adjust(&mut self, entry: &Entry) {
        self.mode = entry.mode();
        if let (Body::File(own), Some(file)) = (&mut self.body, entry.file()) {
            (own.time, own.coarse) = (file.time, file.coarse);
        }
    }
}

impl Codec for Item {
    fn put(&self, out: &mut Vec<u8>) {
        self.mode.map(u32::from).put(out);
        match &self.body {
            Body::File(file) => {
                out.extend([b'f', u8::from(file.coarse) | u8::from(file.sparse) << 1]);
                file.size.put(out);
                file.time.put(out);
                file.fingerprint.put(out);
                file.content.put(out);
            }
            Body::Link(target) => {
                out.push(b'l');
                target.put(out);
            }
            Body::Folder(node) => {
                out.push(b'd');
                node.put(out);
            }
        }
        self.extras.put(out);
    }

    fn take(input: &mut Fields<'_>) -> Decoded<Self> {
        let mode = <Option<u32> as Codec>::take(input)?;
        let body = match input.byte()? {
            b'f' => {
                let (flags, size, time) = (input.byte()?, Codec::take(input)?, Codec::take(input)?);
                let (fingerprint, content) = (Codec::take(input)?, Codec::take(input)?);
                Body::File(StoredFile {
                    size,
                    time,
                    coarse: flags & 1 != 0,
                    sparse: flags & 2 != 0,
                    fingerprint,
                    content,
                })
            }
            b'l' => Body::Link(Codec::take(input)?),
            b'd' => Body::Folder(Codec::take(input)?),
            _ => return Err(Malformed("an entry is of an unknown kind")),
        };
        let allowed = if matches!(body, Body::Folder(_)) { 0o777 | STICKY } else { 0o777 };
        Ok(Self { mode: mode.map(|mode| mode as u16 & allowed), body, extras: Codec::take(input)? })
    }
}

#[derive(Clone)]
pub(crate) struct Child {
    pub name: Box<[u8]>,
    pub item: Item,
}
fields!(Child { name, item });

/// What a [`NodeRef`] leads to. One with nothing in it is written as no bytes.
#[derive(Default)]
pub(crate) struct Listing {
    pub extras: Extras,
    /// Sorted by name.
    pub children: Vec<Child>,
}

impl Listing {
    /// There is no count in front, so that a new child leaves the first chunk of a huge folder alone.
    pub(crate) fn encode(&self) -> Vec<u8> {
        let mut out = Vec::new();
        if !self.extras.is_empty() || !self.children.is_empty() {
            self.extras.put(&mut out);
        }
        self.children.iter().for_each(|child| child.put(&mut out));
        out
    }

    pub(crate) fn decode(bytes: &[u8]) -> Decoded<Self> {
        let input = &mut Fields(bytes);
        let extras = if bytes.is_empty() { Extras::default() } else { Codec::take(input)? };
        let children: Vec<Child> = until_end(input)?;
        children
            .iter()
            .try_for_each(|child| RelPath::check_name(&child.name))
            .map_err(|bad| Malformed(bad.0))?;
        if !children.is_sorted_by(|a, b| a.name < b.name)
            || children.iter().any(|child| replica::is_reserved(&child.name))
        {
            return Err(Malformed("a folder's names are out of order or reserved"));
        }
        Ok(Self { extras, children })
    }

    pub(crate) fn child(&self, name: &[u8]) -> Option<&Item> {
        let at = self.children.binary_search_by(|child| (*child.name).cmp(name)).ok()?;
        Some(&self.children[at].item)
    }
}

fn until_end<T: Codec>(input: &mut Fields<'_>) -> Decoded<Vec<T>> {
    std::iter::from_fn(|| (!input.0.is_empty()).then(|| T::take(input))).collect()
}

/// One thing that a commit did, as the history tells it.
pub(crate) struct Change {
    pub deed: Deed,
    pub path: RelPath,
    /// What was there; for something that was made, that.
    pub item: Item,
    /// The token of what the commit left.
    pub left: Option<Digest>,
}
fields!(Change { deed, path, item, left });

impl Change {
    pub(crate) fn encode_all(changes: &[Self]) -> Vec<u8> {
        changes.iter().flat_map(Self::to_bytes).collect()
    }

    pub(crate) fn decode_all(bytes: &[u8]) -> Decoded<Vec<Self>> {
        until_end(&mut Fields(bytes))
    }
}

impl Codec for RelPath {
    fn put(&self, out: &mut Vec<u8>) {
        Box::<[u8]>::from(self.bytes()).put(out);
    }

    fn take(input: &mut Fields<'_>) -> Decoded<Self> {
        let path = Self::parse(&Box::<[u8]>::take(input)?).map_err(|bad| Malformed(bad.0))?;
        let is_usable = !path.is_root() && !path.parts().any(replica::is_reserved);
        if is_usable { Ok(path) } else { Err(Malformed("a path is empty or reserved")) }
    }
}

impl Codec for Deed {
    fn put(&self, out: &mut Vec<u8>) {
        out.push(match self {
            Self::Deleted => 1,
            Self::Replaced => 2,
            Self::MovedOver => 3,
            Self::Moved(_) => 4,
            Self::Adjusted => 5,
            Self::Made => 6,
            _ => 0,
        });
        if let Self::Moved(to) = self {
            to.put(out);
        }
    }

    fn take(input: &mut Fields<'_>) -> Decoded<Self> {
        Ok(match input.byte()? {
            0 => Self::Took,
            1 => Self::Deleted,
            2 => Self::Replaced,
            3 => Self::MovedOver,
            4 => Self::Moved(Codec::take(input)?),
            5 => Self::Adjusted,
            6 => Self::Made,
            _ => return Err(Malformed("a change is of an unknown kind")),
        })
    }
}

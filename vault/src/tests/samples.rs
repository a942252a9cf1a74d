//! Valid values of each kind.

use crate::format::commit::{Commit, LEVEL};
use crate::format::keys::{ChunkId, Keys};
use crate::format::node::{Body, Change, Child, Item, Listing, NodeRef, StoredFile};
use crate::format::pack::{OpenBlock, OpenPack, Pack, PackRef};
use replica::Deed;
use state::{Digest, RelPath, Time};
use storage::Hash;

pub(super) fn keys() -> Keys {
    Keys::new([1; 16], [2; 32])
}

pub(super) fn noise(seed: u64, length: usize) -> Vec<u8> {
    let mut bytes = vec![0; length];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes
}

fn node() -> NodeRef {
    NodeRef { digest: Digest::of(b"folder"), content: vec![ChunkId([3; 32])] }
}

/// A file, a link and a folder.
pub(super) fn items() -> [Item; 3] {
    let file = StoredFile {
        size: 1 << 40,
        time: Time { seconds: -5, nanos: 999_999_999 },
        coarse: false,
        sparse: true,
        fingerprint: Digest::of(b"file"),
        content: vec![ChunkId([4; 32]), ChunkId([5; 32])],
    };
    [
        Item { mode: Some(0o640), body: Body::File(file), extras: b"of a later release"[..].into() },
        Item::new(None, Body::Link(b"../\xff"[..].into())),
        Item::new(Some(0o1777), Body::Folder(node())),
    ]
}

pub(super) fn listing(names: &[&str]) -> Listing {
    let child = |(name, item): (&&str, Item)| Child { name: name.as_bytes().into(), item };
    Listing { extras: b"more"[..].into(), children: names.iter().zip(items()).map(child).collect() }
}

/// One for each deed.
pub(super) fn changes() -> Vec<Change> {
    let path = RelPath::parse(b"a/b").unwrap();
    let moved = Deed::Moved(path.parent());
    let deeds = [Deed::Deleted, Deed::Replaced, Deed::MovedOver, moved, Deed::Adjusted, Deed::Made];
    let change = |(deed, item)| Change { deed, path: path.clone(), item, left: Some(Digest::of(b"left")) };
    deeds.into_iter().zip(items().into_iter().cycle()).map(change).collect()
}

pub(super) fn commit() -> Commit {
    Commit {
        readers: LEVEL,
        writers: LEVEL,
        previous: Hash::of(b"previous"),
        time: Time { seconds: 1_700_000_000, nanos: 7 },
        device: "device".into(),
        run: "run".into(),
        root: node(),
        changes: vec![ChunkId([6; 32])],
        taken_files: 3,
        taken_bytes: 300,
        horizon: 2,
        added: vec![PackRef { hash: Hash::of(b"added"), size: 4096, salt: [7; 32] }],
        retired: vec![Hash::of(b"retired")],
        extras: b"more"[..].into(),
    }
}

/// A pack with these blocks of chunks.
pub(super) fn pack(blocks: &[&[&[u8]]]) -> Pack {
    let mut pack = OpenPack::new(&keys()).unwrap();
    for chunks in blocks {
        let mut block = OpenBlock::default();
        chunks.iter().for_each(|chunk| block.add(keys().chunk_id(chunk), chunk));
        turn::at_once(pack.add(&mut block)).unwrap();
    }
    pack.finish()
}

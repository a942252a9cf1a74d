//! Sealed commits and packs, and their padding.

use super::samples::{commit, keys, noise, pack};
use crate::content::catalog::BlockAt;
use crate::format::codec::Codec;
use crate::format::commit::{Commit, LEVEL};
use crate::format::keys::{ChunkId, Flaw, Keys, padded};
use crate::format::pack::{Block, Ending, Listed, PackRef, parse_table};

#[test]
fn a_commit_opens_only_whole_under_its_number_in_its_vault() {
    let (keys, object) = (keys(), commit().seal(&keys(), 9).unwrap());
    assert_eq!(Commit::open(&keys, 9, &object).unwrap().to_bytes(), commit().to_bytes());
    assert_eq!(Commit::open(&keys, 10, &object).err(), Some(Flaw::Damaged));
    for other in [Keys::new([9; 16], keys.master), Keys::new(keys.id, [9; 32])] {
        assert_eq!(Commit::open(&other, 9, &object).err(), Some(Flaw::Damaged));
    }
    for at in 0..object.len() {
        assert_eq!(Commit::open(&keys, 9, &object[..at]).err(), Some(Flaw::Damaged));
        let mut altered = object.clone();
        altered[at] ^= 2;
        // The first two bytes are the version and the key epoch.
        assert_eq!(
            Commit::open(&keys, 9, &altered).err(),
            Some(if at < 2 { Flaw::Newer } else { Flaw::Damaged })
        );
    }
}

#[test]
fn a_commit_says_which_releases_can_read_it() {
    let flaw = |commit: Commit| Commit::open(&keys(), 9, &commit.seal(&keys(), 9).unwrap()).err();
    assert_eq!(flaw(Commit { readers: LEVEL + 1, ..commit() }), Some(Flaw::Newer));
    assert_eq!(flaw(Commit { writers: LEVEL + 1, ..commit() }), None);
    assert_eq!(flaw(Commit { horizon: 9, ..commit() }), Some(Flaw::Damaged));
}

/// The blocks of a pack, opened.
fn unpack(pack: PackRef, bytes: &[u8]) -> Result<Vec<Vec<u8>>, Flaw> {
    let Ending::Table(table, _) = pack.table(&keys(), bytes)? else { return Err(Flaw::Missing) };
    let open = |(at, _): (BlockAt, _)| {
        pack.open_block(&keys(), at.offset, at.plain, &bytes[at.offset as usize..][..at.stored as usize])
    };
    BlockAt::all(pack, &table).map(open).collect()
}

#[test]
fn a_pack_gives_its_chunks_back_and_never_other_bytes() {
    let blocks: &[&[&[u8]]] = &[&[b"one", b"two"], &[b"three"]];
    let (made, twin) = (pack(blocks), pack(blocks));
    let plain = Ok(vec![b"onetwo".to_vec(), b"three".to_vec()]);
    assert_eq!(unpack(made.reference, &made.bytes), plain);
    assert_eq!(unpack(made.reference, &twin.bytes), Err(Flaw::Damaged));

    // The padding and the envelope are not read; only the pack's name covers them.
    let blocks_end = made.table.iter().map(|block| block.stored as usize).sum();
    let unread = [blocks_end..made.bytes.len() - made.ending, made.bytes.len() - 34..made.bytes.len()];
    for at in 0..made.bytes.len() {
        assert!(unpack(made.reference, &made.bytes[..at]).is_err());
        let mut altered = made.bytes.clone();
        altered[at] ^= 1;
        let expected =
            if unread.iter().any(|range| range.contains(&at)) { &plain } else { &Err(Flaw::Damaged) };
        assert_eq!(unpack(made.reference, &altered), *expected, "byte {at}");
    }
}

#[test]
fn a_short_read_of_a_pack_tells_how_much_its_table_needs() {
    let made = pack(&[&[b"one", b"two"]]);
    let table = |length| made.reference.table(&keys(), &made.bytes[made.bytes.len() - length..]);
    assert!(matches!(table(made.ending - 1), Ok(Ending::Short(needed)) if needed == made.ending));
    assert!(matches!(table(made.ending), Ok(Ending::Table(_, used)) if used == made.ending));
    for size in [0, made.reference.size + 1, u64::MAX] {
        assert!(PackRef { size, ..made.reference }.table(&keys(), &made.bytes).is_err());
    }
}

#[test]
fn a_table_cannot_claim_huge_blocks_or_more_than_its_pack() {
    let is_read = |stored, length| {
        let table = vec![Block { stored, chunks: vec![Listed { id: ChunkId([0; 32]), length }] }];
        parse_table(&table.to_bytes(), 1000).is_ok()
    };
    assert!(is_read(1000, 5 << 20));
    assert!(!is_read(1001, 1) && !is_read(16, 1) && !is_read(1000, (5 << 20) + 1));

    let made = pack(&[&[&[0; 100_000]]]);
    let sealed = &made.bytes[..made.table[0].stored as usize];
    for (claimed, is_right) in [(99_999, false), (100_000, true), (100_001, false)] {
        assert_eq!(made.reference.open_block(&keys(), 0, claimed, sealed).is_ok(), is_right);
    }
}

#[test]
fn padding_hides_small_differences_and_costs_little() {
    let mut sizes = std::collections::BTreeSet::new();
    for length in (1..32 << 20).step_by(997) {
        let size = padded(length, 4096);
        assert!(size >= length && size.is_multiple_of(4096) && size - length <= 4096.max(length * 12 / 100));
        sizes.insert(size);
    }
    assert!(sizes.len() < 300, "{} sizes can be told apart", sizes.len());
    assert_eq!([1, 3000].map(|length| pack(&[&[&noise(0, length)]]).bytes.len()), [4096; 2]);
    assert_eq!([Commit::default(), commit()].map(|commit| commit.seal(&keys(), 9).unwrap().len()), [1024; 2]);
}

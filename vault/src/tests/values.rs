//! Numbers, listings and changes, and hostile bytes for every parser.

use super::samples::{changes, commit, items, keys, listing, pack};
use crate::format::codec::Codec;
use crate::format::key_file::{KeyFile, Opener, marker, recovery_key};
use crate::format::keys::ChunkId;
use crate::format::node::{Change, Item, Listing};
use state::{RelPath, Time};

/// Gives `value` as it is read back, after seeing that no shorter part of its bytes reads as one.
fn round_trip<T: Codec>(value: &T) -> T {
    let bytes = value.to_bytes();
    assert!((0..bytes.len()).all(|length| T::from_bytes(&bytes[..length]).is_err()));
    let read = T::from_bytes(&bytes).unwrap();
    assert_eq!(read.to_bytes(), bytes);
    read
}

#[test]
fn numbers_are_leb128_and_never_overflow() {
    assert_eq!(624_485_u64.to_bytes(), [0xe5, 0x8e, 0x26]);
    for number in (0..64).flat_map(|bit| [1 << bit, (1 << bit) - 1]).chain([u64::MAX]) {
        assert_eq!(round_trip(&number), number);
    }
    assert!(u64::from_bytes(&[&[0xff; 9][..], &[2]].concat()).is_err());
    assert!(u64::from_bytes(&[&[0x80; 10][..], &[0]].concat()).is_err());
    assert!(u32::from_bytes(&(1_u64 << 32).to_bytes()).is_err());
    assert!(Time::from_bytes(&Time { seconds: 0, nanos: 1_000_000_000 }.to_bytes()).is_err());
}

#[test]
fn a_count_is_not_believed_before_its_values_are_there() {
    assert!(Vec::<ChunkId>::from_bytes(&u64::MAX.to_bytes()).is_err());
    assert!(Box::<[u8]>::from_bytes(&u32::MAX.to_bytes()).is_err());
    assert!(String::from_bytes(&"x".repeat(256).to_bytes()).is_err());
}

#[test]
fn values_read_back_and_not_at_all_if_cut() {
    items().iter().for_each(|item| assert_eq!(round_trip(item), *item));
    for change in changes() {
        let read = round_trip(&change);
        assert!(read.deed == change.deed && read.path == change.path && read.left == change.left);
    }
    assert_eq!(round_trip(&commit()).added, commit().added);
    assert_eq!(round_trip(&pack(&[&[b"a", b"bc"]]).table)[0].plain(), 3);
}

#[test]
fn a_mode_brings_no_setuid_bit() {
    let [file, _, folder] = items().map(|item| Item { mode: Some(0o7777), ..item }.to_bytes());
    assert_eq!(
        [file, folder].map(|bytes| Item::from_bytes(&bytes).unwrap().mode),
        [Some(0o777), Some(0o1777)]
    );
}

#[test]
fn a_listing_and_the_changes_end_only_after_a_whole_entry() {
    let bytes = listing(&["a", "b", "c"]).encode();
    assert_eq!(Listing::decode(&bytes).unwrap().encode(), bytes);
    let readable = (0..=bytes.len()).filter_map(|length| Listing::decode(&bytes[..length]).ok());
    assert_eq!(Vec::from_iter(readable.map(|listing| listing.children.len())), [0, 0, 1, 2, 3]);
    assert!(Listing::default().encode().is_empty());

    let bytes = Change::encode_all(&changes());
    let readable = (0..=bytes.len()).filter_map(|length| Change::decode_all(&bytes[..length]).ok());
    assert!(readable.map(|changes| changes.len()).eq(0..=changes().len()));
}

#[test]
fn no_name_leads_out_of_its_folder_or_comes_twice() {
    for names in [&["b", "a"][..], &["a", "a"], &[""], &["."], &[".."], &["a/b"], &["a\0"], &[".tlvsync"]] {
        assert!(Listing::decode(&listing(names).encode()).is_err(), "{names:?}");
    }
    for path in ["", "../a", "a/../../b", "a/.tlvsync/b"] {
        assert!(RelPath::from_bytes(&path.to_string().to_bytes()).is_err(), "{path}");
    }
}

#[test]
fn no_mutation_of_valid_input_panics() {
    let (keys, pack, mut random) = (keys(), pack(&[&[b"a", b"bc"], &[b"d"]]), fastrand::Rng::with_seed(0));
    for valid in [
        marker(&keys.id),
        KeyFile::new(&keys, Opener::Recovery, 0, recovery_key(&keys).as_bytes()).unwrap().bytes,
        commit().to_bytes(),
        commit().seal(&keys, 9).unwrap(),
        pack.table.to_bytes(),
        pack.bytes,
        listing(&["a", "b", "c"]).encode(),
        Change::encode_all(&changes()),
    ] {
        for _ in 0..2000 {
            let mut bytes = valid.clone();
            for _ in 0..random.usize(1..4) {
                let start = random.usize(..=bytes.len());
                let end = bytes.len().min(start + random.usize(..4));
                let number = u64::MAX >> random.u8(..64);
                let new = [vec![], vec![random.u8(..)], number.to_bytes()];
                bytes.splice(start..end, random.choice(new).unwrap());
            }
            assert!(std::panic::catch_unwind(|| crate::fuzz(&bytes)).is_ok(), "{bytes:?}");
        }
    }
}

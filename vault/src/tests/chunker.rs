//! Where chunks are cut.

use super::samples::{keys, noise};
use crate::format::chunker::{Chunker, Class, Gear, MAX_CHUNK};
use crate::format::keys::Keys;

fn cut(keys: &Keys, class: Class, bytes: &[u8], portion: usize) -> Vec<Vec<u8>> {
    let (mut chunker, mut chunks) = (Chunker::new(&Gear::new(keys), class), Vec::new());
    for (portion, is_whole) in bytes.chunks(portion).map(|portion| (portion, false)).chain([(&[][..], true)])
    {
        chunker.add(portion);
        while let Some(chunk) = chunker.next(is_whole) {
            chunks.push(chunk.to_vec());
        }
    }
    assert!(chunks.concat() == bytes);
    chunks
}

#[test]
fn any_portions_give_the_same_chunks_within_their_bounds() {
    for (class, most) in [(Class::Outline, 256 << 10), (Class::Data, MAX_CHUNK)] {
        // Zeros have no place to cut, so they give the longest chunks.
        let bytes = [noise(1, 2 * most), vec![0; 2 * most], noise(2, most / 2 + 1)].concat();
        let chunks = cut(&keys(), class, &bytes, bytes.len());
        assert!(chunks.iter().rev().skip(1).all(|chunk| chunk.len() >= most / 16));
        assert_eq!(chunks.iter().map(Vec::len).max(), Some(most));
        for portion in [most / 30_000, 65_537, most - 1, most, most + 1] {
            assert!(cut(&keys(), class, &bytes, portion) == chunks, "in portions of {portion}");
        }
    }
    assert!(cut(&keys(), Class::Data, &[], 1).is_empty());
}

#[test]
fn an_insertion_changes_few_chunks_and_another_key_changes_all() {
    let bytes = noise(3, 2 << 20);
    let chunks = cut(&keys(), Class::Outline, &bytes, 1 << 16);
    let new = |keys, bytes| {
        cut(&keys, Class::Outline, bytes, 1 << 16).iter().filter(|chunk| !chunks.contains(chunk)).count()
    };
    let edited = [&bytes[..500_000], b"inserted", &bytes[500_000..]].concat();
    assert!((1..=2).contains(&new(keys(), &edited)));
    assert!(new(Keys::new(keys().id, [9; 32]), &bytes) >= 16);
}

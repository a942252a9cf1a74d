//! The marker, and the objects that hold the master key.

use super::samples::keys;
use crate::format::key_file::{KeyFile, Opener, SIZE, marker, parse_marker, recovery_key};
use crate::format::keys::{Flaw, Keys};

/// A key object that opens without Argon2.
fn recovery_file() -> Vec<u8> {
    KeyFile::new(&keys(), Opener::Recovery, 7, recovery_key(&keys()).as_bytes()).unwrap().bytes
}

#[test]
fn a_marker_has_one_spelling_and_a_newer_one_is_refused() {
    let text = format!("tlvsync vault 1\n{}\n", "ab".repeat(16));
    assert_eq!(marker(&[0xab; 16]), text.as_bytes());
    assert_eq!(parse_marker(text.as_bytes()), Ok([0xab; 16]));
    let cut = (0..text.len()).map(|length| text[..length].to_string());
    for other in cut.chain([text.replace("ab", "AB"), text.replace('1', "01"), text.clone() + "\n"]) {
        assert_eq!(parse_marker(other.as_bytes()), Err(Flaw::Damaged), "{other}");
    }
    assert_eq!(parse_marker(b"tlvsync vault 2\nanything"), Err(Flaw::Newer));
}

#[test]
fn a_passphrase_opens_its_key_however_an_accent_is_spelled() {
    let made = KeyFile::new(&keys(), Opener::Passphrase, 7, "caf\u{e9}".as_bytes()).unwrap();
    let file = KeyFile::parse(&made.bytes).unwrap();
    assert_eq!(
        (file.opener, file.vault, file.serial, file.bytes.len()),
        (Opener::Passphrase, keys().id, 7, 150)
    );
    assert_eq!(file.open("cafe\u{301}".as_bytes()).unwrap().master, keys().master);
    assert!(file.open(b"cafe").is_none());
}

#[test]
fn the_recovery_key_may_be_typed_loosely_but_not_wrongly() {
    let (file, key) = (KeyFile::parse(&recovery_file()).unwrap(), recovery_key(&keys()));
    for typed in [key.clone(), key.to_uppercase(), key.replace('-', " "), key.replace('-', "")] {
        assert_eq!(file.open(typed.as_bytes()).unwrap().master, keys().master);
    }
    let other = Keys::new(keys().id, [9; 32]);
    assert!(
        file.open(recovery_key(&other).as_bytes()).is_none() && file.open(&key.as_bytes()[1..]).is_none()
    );
    assert!(file.is_signed(&keys()) && !file.is_signed(&other));
}

#[test]
fn a_key_that_is_cut_or_altered_is_told_from_a_whole_one() {
    let (bytes, secret) = (recovery_file(), recovery_key(&keys()));
    for at in 0..SIZE {
        assert_eq!(KeyFile::parse(&bytes[..at]).err(), Some(Flaw::Damaged));
        let mut altered = bytes.clone();
        altered[at] ^= 2;
        if let Ok(file) = KeyFile::parse(&altered) {
            assert!(!file.is_signed(&keys()), "byte {at}");
            assert_eq!(file.open(secret.as_bytes()).is_some(), at >= SIZE - 32, "byte {at}");
        }
    }
    assert_eq!(KeyFile::parse(&[&bytes[..], &[0]].concat()).err(), Some(Flaw::Damaged));
    for start in [[2, 0], [1, 2]] {
        assert_eq!(KeyFile::parse(&[&start, &bytes[2..]].concat()).err(), Some(Flaw::Newer));
    }
}

#[test]
fn a_store_can_make_argon2_neither_cheap_nor_endless() {
    // Memory, passes and lanes.
    for (offset, least, most) in [(26, 1 << 16, 1 << 20), (30, 1, 16), (34, 1, 16)] {
        for value in [0, least - 1, least, most, most + 1, u32::MAX] {
            let mut bytes = recovery_file();
            bytes[offset..offset + 4].copy_from_slice(&value.to_be_bytes());
            assert_eq!(
                KeyFile::parse(&bytes).is_ok(),
                (least..=most).contains(&value),
                "{value} at {offset}"
            );
        }
    }
}

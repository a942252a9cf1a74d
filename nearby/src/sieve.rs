//! Parsing only those records of a packet that concern us.
//!
//! The DNS parser gives up a whole packet for one record that it does not like, and other programs do send
//! such records beside good ones. So all other kinds are first relabelled as bytes without a meaning.

use simple_dns::{OPCODE, Packet};

const HEADER: usize = 12;
/// The most questions and records in a packet that is read.
const MAX_RECORDS: usize = 256;
/// A, PTR, TXT, AAAA, SRV, and the question for any.
const KINDS: [u16; 6] = [1, 12, 16, 28, 33, 255];
/// The kind NULL, in the class of the internet.
const MEANINGLESS: [u8; 4] = [0, 10, 0, 1];

fn number(bytes: &[u8], at: usize) -> Option<u16> {
    Some(u16::from_be_bytes(*bytes.get(at..)?.first_chunk()?))
}

/// Where the name that starts at `at` ends.
fn after_name(bytes: &[u8], mut at: usize) -> Option<usize> {
    loop {
        match *bytes.get(at)? {
            0 => return Some(at + 1),
            0xc0.. => return Some(at + 2),
            length => at += 1 + usize::from(length),
        }
    }
}

/// `None` if the packet is broken, too large, or goes the other way.
pub(crate) fn parse(bytes: &mut [u8], is_response: bool) -> Option<Packet<'_>> {
    let count = |at| number(bytes, at).map(usize::from);
    let (questions, records) = (count(4)?, count(6)? + count(8)? + count(10)?);
    if questions + records > MAX_RECORDS || (bytes[2] & 0x80 != 0) != is_response {
        return None;
    }
    let mut at = HEADER;
    for index in 0..questions + records {
        at = after_name(bytes, at)?;
        let (kind, class) = (number(bytes, at)?, number(bytes, at + 2)? & 0x7fff);
        if !KINDS.contains(&kind) || !matches!(class, 1 | 255) {
            bytes[at..at + 4].copy_from_slice(&MEANINGLESS);
        }
        at += if index < questions { 4 } else { 10 + usize::from(number(bytes, at + 8)?) };
    }
    Packet::parse(bytes).ok().filter(|packet| packet.opcode() == OPCODE::StandardQuery)
}

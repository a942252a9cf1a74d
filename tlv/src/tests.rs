use super::*;

fn bytes(hex: &str) -> Vec<u8> {
    let digits = hex.replace(' ', "");
    (0..digits.len()).step_by(2).map(|at| u8::from_str_radix(&digits[at..at + 2], 16).unwrap()).collect()
}

fn encoded(message: &Message) -> Vec<u8> {
    let mut out = Vec::new();
    message.encode(&mut out);
    out
}

fn decoded(bytes: &[u8]) -> Result<Option<Message>, Malformed> {
    Message::decode(Frame::parse(bytes)?.expect("a whole frame"))
}

fn all_eight(mtime: u64, size: u64, mode: u16, name: &[u8]) -> [Message; 8] {
    [
        Message::Header { version: 1, magic: 116 },
        Message::ListRequest,
        Message::ListHeader { entries: size },
        Message::ListEntry { mtime, size, name: name.into() },
        Message::FileRequest { name: name.into() },
        Message::FileHeader { mtime, size, mode, name: name.into() },
        Message::DeleteRequest { name: name.into() },
        Message::Notification { errno: errno::CHANGED, name: name.into() },
    ]
}

#[test]
fn every_message_has_its_exact_bytes() {
    let vectors = [
        "01 0005 01 74",
        "02 0003",
        "03 000c 00 0000000000000002",
        "04 0016 00 0000000059682f00 0000000000000002 6100",
        "05 0005 6100",
        "06 0018 00 0000000059682f00 0000000000000002 01a4 6100",
        "07 0005 6100",
        "08 0006 02 6100",
    ];
    for (message, hex) in all_eight(1_500_000_000, 2, 0o644, b"a").into_iter().zip(vectors) {
        assert_eq!(encoded(&message), bytes(hex));
        assert_eq!(decoded(&bytes(hex)), Ok(Some(message)));
    }
    assert_eq!(bytes(vectors[0]), GREETING);
}

#[test]
fn any_message_survives_the_round_trip_and_no_prefix_parses() {
    let mut random = fastrand::Rng::with_seed(1);
    for _ in 0..300 {
        let name: Vec<u8> = (0..random.usize(..300)).map(|_| random.u8(1..)).collect();
        for message in all_eight(random.u64(..), random.u64(..), random.u16(..), &name) {
            let wire = encoded(&message);
            assert_eq!(Frame::parse(&wire[..random.usize(..wire.len())]), Ok(None));
            assert_eq!(decoded(&wire), Ok(Some(message)));
        }
    }
}

#[test]
fn reserved_bytes_sub_tlvs_and_unknown_types_are_skipped() {
    let entry = bytes("04 001a ff 0000000000000001 0000000000000002 6100 c8 0004 ee");
    assert_eq!(decoded(&entry), Ok(Some(Message::ListEntry { mtime: 1, size: 2, name: b"a".into() })));
    assert_eq!(decoded(&bytes("63 0004 00")), Ok(None));
}

#[test]
fn damaged_messages_name_their_fault() {
    assert_eq!(decoded(&bytes("02 0002")), Err(Malformed("its length is under 3")));
    assert_eq!(decoded(&bytes("05 0004 61")), Err(Malformed("a name lacks its terminator")));
    assert_eq!(decoded(&bytes("03 0005 0000")), Err(Malformed("it ends early")));
}

#[test]
fn the_longest_name_a_peer_can_send_can_be_echoed() {
    let echo = Message::Notification { errno: errno::FAILED, name: vec![b'x'; MAX_VALUE - 1] };
    assert_eq!(encoded(&echo).len(), usize::from(u16::MAX));
}

#[test]
fn numbers_come_back_and_one_beyond_64_bits_is_refused() {
    for number in [0, 127, 128, 300, u64::MAX] {
        let mut bytes = Vec::new();
        put_number(&mut bytes, number);
        assert_eq!(Fields(&bytes).number(), Ok(number));
        assert!(Fields(&bytes[..bytes.len() - 1]).number().is_err());
    }
    assert_eq!(Fields(&[0xac, 2]).number(), Ok(300));
    assert!(Fields(&[&[0xff; 9][..], &[2]].concat()).number().is_err());
}

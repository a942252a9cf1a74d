//! The readers of replies and of XML, on their own.

use super::mock::{error, http, page};
use crate::reply::{Garbled, Parser};
use crate::xml::Element;

const CHUNKED: &str = "HTTP/1.1 100 Continue\r\n\r\nHTTP/1.1 200 OK\r\nTransfer-Encoding: Chunked\r\n\r\n\
                       3;note=1\r\nabc\r\nA\r\n0123456789\r\n0\r\nTrailer: x\r\n\r\n";

#[test]
fn a_reply_reads_the_same_in_any_pieces_and_not_at_all_if_cut() {
    for size in 1..=CHUNKED.len() {
        let mut parser = Parser::new(0);
        CHUNKED.as_bytes().chunks(size).for_each(|piece| parser.feed(piece).unwrap());
        let reply = parser.finish().unwrap();
        assert_eq!((reply.status, reply.keeps_alive, &reply.body[..]), (200, true, &b"abc0123456789"[..]));

        let mut parser = Parser::new(0);
        parser.feed(&CHUNKED.as_bytes()[..size - 1]).unwrap();
        assert!(parser.finish().is_none());
    }
}

#[test]
fn a_connection_is_kept_only_after_a_clean_reply() {
    let old = b"HTTP/1.0 200 OK\r\nContent-Length: 0\r\n\r\n".to_vec();
    let surplus = [http(200, "", ""), b"more".into()].concat();
    for bytes in [http(200, "Connection: Close\r\n", ""), old, surplus, http(500, "", [0; 1 << 17])] {
        let mut parser = Parser::new(1 << 20);
        parser.feed(&bytes).unwrap();
        assert!(!parser.finish().unwrap().keeps_alive);
    }
}

#[test]
fn endless_and_ambiguous_replies_are_refused() {
    let chunked = "HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n";
    for (text, why) in [
        ("HTTP/1.1 100 Continue\r\n\r\n".repeat(9999), "its headers are too long"),
        (format!("{chunked}0\r\n{}", "a: b\r\n".repeat(99_999)), "its headers are too long"),
        (format!("{chunked}{}", "0".repeat(999)), "its chunks are malformed"),
        (format!("{chunked}1\r\nab\r\n"), "its chunks are malformed"),
        ("HTTP/1.1 200 OK\r\nContent-Length: 1\r\nContent-Length: 2\r\n\r\n".into(), "it has two lengths"),
        ("HTTP/1.1 200 OK\r\nContent-Length: -1\r\n\r\n".into(), "its length is not a number"),
        ("SSH-2.0-x\r\n".into(), "it is not HTTP"),
    ] {
        assert_eq!(Parser::new(0).feed(text.as_bytes()), Err(Garbled(why)));
    }
}

#[test]
fn xml_is_read_only_if_it_is_well_formed() {
    let text = "<?xml?><!-- <c> --><s:a x=\"1\"><e/><b> &lt;&#x41;&#66;<![CDATA[<&]]></b ></s:a>\n";
    let root = Element::parse(text.as_bytes()).unwrap();
    assert_eq!((root.name, root.text_of("b"), root.text_of("e")), ("a", Some(" <AB<&"), Some("")));
    let deep = "<a>".repeat(99) + &"</a>".repeat(99);
    for text in
        ["", "<a>", "</a>", "<a></b>", "<a/><a/>", "x<a/>", "<a>&x;</a>", "<!DOCTYPE a><a/>", "<>", &deep]
    {
        assert!(Element::parse(text.as_bytes()).is_none(), "{text}");
    }
}

fn good_input() -> [Vec<u8>; 6] {
    [
        CHUNKED.into(),
        error(403, "RequestTimeTooSkewed", "<ServerTime>9999-12-30T00:00:00Z</ServerTime>&#xe9;"),
        http(206, "Content-Range: bytes 2-6/18446744073709551615\r\n", "abcde"),
        page(&[("é".into(), 1)], Some("t")).rsplit(|&byte| byte == b'\n').next().unwrap().into(),
        b"[default]\ns3 =\n  a = b #c\n".into(),
        b"http://[::1]:80/a".into(),
    ]
}

#[test]
fn no_small_change_to_good_input_panics() {
    for seed in good_input() {
        for at in 0..seed.len() {
            crate::fuzz(&seed[..at]);
            for &byte in b"\0\n /9:<>&-\xff" {
                crate::fuzz(&[&seed[..at], &[byte], &seed[at + 1..]].concat());
            }
        }
    }
}

#[test]
fn nor_does_splicing_parts_of_good_input_into_one_another() {
    let (inputs, mut random) = (good_input(), fastrand::Rng::with_seed(0));
    for _ in 0..10_000 {
        let mut bytes = random.choice(&inputs).unwrap().clone();
        for _ in 0..random.usize(1..4) {
            let (donor, start) = (random.choice(&inputs).unwrap(), random.usize(..=bytes.len()));
            let end = bytes.len().min(start + random.usize(..8));
            let part = donor[random.usize(..donor.len())..].iter().take(random.usize(..24));
            bytes.splice(start..end, part.copied());
        }
        assert!(std::panic::catch_unwind(|| crate::fuzz(&bytes)).is_ok(), "{}", bytes.escape_ascii());
    }
}

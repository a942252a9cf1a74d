//! Any bytes, read as a connection of either protocol. Whatever decodes must encode to itself.
#![no_main]

use link::Channel;
use protocol::{Addition, Message, v1};
use std::io::Read;

fn channel(mut bytes: &[u8]) -> Channel {
    let channel = Channel::default();
    while channel.input(|room| bytes.read(room)).unwrap() > 0 {}
    channel.end_input("the end");
    channel
}

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let (plain, extended) = (channel(bytes), channel(bytes));
    while let Some(Ok(_)) = turn::complete(v1::receive(&plain)) {}
    extended.extend();
    while let Some(Ok((kind, value))) = turn::complete(extended.receive()) {
        if let Ok(Some(message)) = Message::decode(kind, &value) {
            let (mut once, mut twice) = (Vec::new(), Vec::new());
            assert_eq!(message.encode(&mut once), kind);
            Message::decode(kind, &once).unwrap().unwrap().encode(&mut twice);
            assert_eq!(once, twice);
        }
        if let Ok(Some(addition)) = Addition::decode(kind, &value) {
            let (mut once, mut twice) = (Vec::new(), Vec::new());
            assert_eq!(addition.encode(&mut once), kind);
            Addition::decode(kind, &once).unwrap().unwrap().encode(&mut twice);
            assert_eq!(once, twice);
        }
    }
});

//! Any bytes, read as a packet of mDNS, as a relay's message, and as a token.
#![no_main]

use protocol::{Directions, Invitation};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    nearby::fuzz(bytes);
    relay::fuzz(bytes);
    let _ = String::from_utf8_lossy(bytes).parse::<Invitation>();
    if let Ok(directions) = Directions::decode(bytes) {
        assert_eq!(Directions::from_hex(&directions.to_hex()), Some(directions));
    }
});

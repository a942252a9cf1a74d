//! Bytes to text and back: names for terminals, files as editors save them, sizes as people read them.

use std::fmt::Write;
use unicode_normalization::UnicodeNormalization;

/// `bytes` as one line that cannot steer a terminal or pass for another name.
pub fn printable(bytes: &[u8]) -> String {
    escape(bytes, true)
}

/// Like [`printable`], for prose that may hold names which were escaped already.
pub fn harmless(text: &str) -> String {
    escape(text.as_bytes(), false)
}

fn escape(bytes: &[u8], backslashes: bool) -> String {
    let mut out = String::with_capacity(bytes.len());
    for chunk in bytes.utf8_chunks() {
        for letter in chunk.valid().chars() {
            let reorders = matches!(letter, '\u{61c}' | '\u{200e}' | '\u{200f}' | '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}');
            if letter.is_control() || reorders || (backslashes && letter == '\\') {
                out.extend(letter.escape_default());
            } else {
                out.push(letter);
            }
        }
        for byte in chunk.invalid() {
            let _ = write!(out, "\\x{byte:02x}");
        }
    }
    out
}

/// `word` as sh, fish and csh read it back, whatever it holds. Only a line feed is beyond csh.
pub fn shell_quoted(word: &[u8]) -> Vec<u8> {
    if !word.is_empty() && word.iter().all(|byte| byte.is_ascii_alphanumeric() || b"/._-:@+,".contains(byte))
    {
        return word.to_vec();
    }
    let mut quoted = vec![b'\''];
    for &byte in word {
        match byte {
            // Even between quotes fish acts on a backslash, and csh on `!`. Outside, all shells agree.
            b'\'' | b'\\' | b'!' => quoted.extend([b'\'', b'\\', byte, b'\'']),
            _ => quoted.push(byte),
        }
    }
    quoted.push(b'\'');
    quoted
}

/// `stem` and then `suffix` as a file name: the stem is cut, between letters, to fit in 255 bytes.
pub fn fitted(stem: &[u8], suffix: &[u8]) -> Vec<u8> {
    let room = stem.len().min(255usize.saturating_sub(suffix.len()));
    let splits_a_letter = |at: usize| stem.get(at).is_some_and(|byte| byte & 0xc0 == 0x80);
    let cut = (room.saturating_sub(3)..=room).rfind(|&at| !splits_a_letter(at)).unwrap_or(room);
    [&stem[..cut], suffix].concat()
}

/// The name `stem`, `mark`, `extension`, with the number of any later `attempt` after the mark.
pub fn numbered(stem: &[u8], mark: &str, attempt: u32, extension: &[u8]) -> Vec<u8> {
    let mark = if attempt == 1 { mark.into() } else { format!("{mark}-{attempt}") };
    fitted(stem, &[mark.as_bytes(), extension].concat())
}

/// Whether a filesystem that ignores case and the spelling of accents takes both for one name.
pub fn fold_together(one: &[u8], other: &[u8]) -> bool {
    let folded = |name| String::from_utf8_lossy(name).to_uppercase().nfc().collect::<String>();
    folded(one) == folded(other)
}

/// Two lowercase hex digits for each byte.
pub fn hex(bytes: &[u8]) -> String {
    String::from_utf8(bytes.iter().flat_map(|&byte| hex_digits(byte)).collect()).unwrap_or_default()
}

pub(crate) fn hex_digits(byte: u8) -> [u8; 2] {
    [byte >> 4, byte & 15].map(|value| b"0123456789abcdef"[usize::from(value)])
}

/// The inverse of [`hex`], for exactly `N` bytes.
pub fn unhex<const N: usize>(text: &str) -> Option<[u8; N]> {
    let (pairs, []) = text.as_bytes().as_chunks::<2>() else { return None };
    let (mut bytes, value) = ([0; N], |digit: u8| (digit & 15) + 9 * (digit >> 6));
    for (byte, &[high, low]) in bytes.iter_mut().zip(pairs) {
        *byte = value(high) << 4 | value(low);
    }
    // Checked apart from the sum, and without a branch: digits and letters come in random order.
    let is_hex = text
        .bytes()
        .fold(true, |all, digit| all & (digit.is_ascii_digit() | (b'a'..=b'f').contains(&(digit | 0x20))));
    (is_hex && pairs.len() == N).then_some(bytes)
}

/// A size such as `1.5 MiB`.
pub fn size(bytes: u64) -> String {
    match bytes.max(1).ilog2() / 10 {
        0 => format!("{bytes} B"),
        power => {
            let unit = ["KiB", "MiB", "GiB", "TiB", "PiB", "EiB"][power as usize - 1];
            format!("{:.1} {unit}", bytes as f64 / (1u64 << (10 * power)) as f64)
        }
    }
}

/// `1 file`, `2 files`.
pub fn count(number: u64, noun: &str) -> String {
    format!("{number} {noun}{}", if number == 1 { "" } else { "s" })
}

/// Decodes a file that a person saved: UTF-8, UTF-16 or UTF-32, with or without a byte-order mark,
/// and with any kind of line end. A legacy code page cannot be told from another, so it is an
/// error, which gives the line and the fix.
pub fn decode(bytes: &[u8]) -> Result<String, (usize, &'static str)> {
    // A zero stands for whatever did not decode: text holds none of its own.
    let text = decode_units(bytes, |_| '\0').replace("\r\r\n", "\n");
    let text = text.replace("\r\n", "\n").replace('\r', "\n");
    match text.lines().position(|line| line.contains('\0')) {
        Some(line) => Err((line + 1, "this is not UTF-8 or UTF-16 text; save the file as UTF-8")),
        None => Ok(text),
    }
}

/// The letters of a file, with its line ends as they are. A byte that is not UTF-8 becomes what
/// `stand_in` gives, and a broken unit of UTF-16 or UTF-32 a zero.
pub(crate) fn decode_units(bytes: &[u8], stand_in: fn(u8) -> char) -> String {
    let (width, big, body) = match bytes {
        [0xff, 0xfe, 0, 0, rest @ ..] => (4, false, rest),
        [0, 0, 0xfe, 0xff, rest @ ..] => (4, true, rest),
        [0xff, 0xfe, rest @ ..] => (2, false, rest),
        [0xfe, 0xff, rest @ ..] => (2, true, rest),
        [1..=255, 0, ..] => (2, false, bytes),
        [0, 1..=255, ..] => (2, true, bytes),
        _ => (1, false, bytes),
    };
    // A unit that is cut short becomes a lone surrogate, which no encoding allows.
    let units = body.chunks(width).map(|unit| match (unit.len() == width, big) {
        (false, _) => 0xd800,
        (true, true) => unit.iter().fold(0, |value, &byte| value << 8 | u32::from(byte)),
        (true, false) => unit.iter().rfold(0, |value, &byte| value << 8 | u32::from(byte)),
    });
    let text: String = match width {
        1 => body
            .utf8_chunks()
            .flat_map(|chunk| chunk.valid().chars().chain(chunk.invalid().iter().copied().map(stand_in)))
            .collect(),
        2 => char::decode_utf16(units.map(|unit| unit as u16)).map(|letter| letter.unwrap_or('\0')).collect(),
        _ => units.map(|unit| char::from_u32(unit).unwrap_or('\0')).collect(),
    };
    // Joined files have a mark in the middle, and DOS tools end a file with Ctrl-Z.
    text.trim_end_matches('\x1a').replace('\u{feff}', "")
}

//! Reading back a name that was stored in its printable form.

/// The inverse of [`state::text::printable`], in which form names are stored.
pub(crate) fn unescaped(mut text: &str) -> Vec<u8> {
    let mut bytes = Vec::new();
    while let Some((plain, escape)) = text.split_once('\\') {
        let (meaning, rest) = read_escape(escape).unwrap_or((b"\\".into(), escape));
        bytes.extend(plain.bytes().chain(meaning));
        text = rest;
    }
    bytes.extend(text.bytes());
    bytes
}

/// From the text after a backslash: the bytes that it stands for, and what follows.
fn read_escape(text: &str) -> Option<(Vec<u8>, &str)> {
    let (kind, rest) = text.split_at_checked(1)?;
    Some(match kind {
        "\\" => (b"\\".into(), rest),
        "n" => (b"\n".into(), rest),
        "r" => (b"\r".into(), rest),
        "t" => (b"\t".into(), rest),
        "x" => {
            let (digits, rest) = rest.split_at_checked(2)?;
            (state::text::unhex::<1>(digits)?.into(), rest)
        }
        "u" => {
            let (digits, rest) = rest.strip_prefix('{')?.split_once('}')?;
            (char::from_u32(u32::from_str_radix(digits, 16).ok()?)?.to_string().into(), rest)
        }
        _ => return None,
    })
}

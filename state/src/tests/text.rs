use super::*;
use crate::text::*;

#[test]
fn a_path_cannot_leave_its_root() {
    assert_eq!(path("./a//b/"), path("a").join(b"b"));
    let (deep, long) = ("a/".repeat(513), format!("{}/", "n".repeat(255)).repeat(65));
    for bad in ["/etc", "..", "a/../../b", "a\0b", &deep, &long] {
        assert!(RelPath::parse(bad.as_bytes()).is_err(), "{bad}");
    }
    assert!(path("a/b").is_within(&path("a")) && !path("ab").is_within(&path("a")));
    assert!(path("a") < path("a/z") && path("a/z") < path("a.b"));
}

#[test]
fn a_name_stays_text() {
    assert_eq!(printable(b"a\nb\x1b[31m\xff\\ \xc3\xa9\xe2\x80\xae"), "a\\nb\\u{1b}[31m\\xff\\\\ é\\u{202e}");
    assert_eq!(shell_quoted(b"it's $(x)"), b"'it'\\''s $(x)'");
    assert_eq!([size(0), size(1023), size(1536), size(u64::MAX)], ["0 B", "1023 B", "1.5 KiB", "16.0 EiB"]);
}

#[test]
fn files_are_decoded_as_editors_save_them() {
    let wide = |mark: &str, bytes: fn(u16) -> [u8; 2]| {
        format!("{mark}a\r\ncafé\r\n").encode_utf16().flat_map(bytes).collect::<Vec<_>>()
    };
    let narrow = ["a\ncafé\n", "\u{feff}a\r\ncafé\r\n", "a\rcafé\r"].map(Vec::from);
    for form in narrow.into_iter().chain(
        ["", "\u{feff}"]
            .into_iter()
            .flat_map(|mark| [wide(mark, u16::to_le_bytes), wide(mark, u16::to_be_bytes)]),
    ) {
        assert_eq!(decode(&form).unwrap(), "a\ncafé\n");
    }
    assert_eq!(decode(b"a\ncaf\xe9\n").unwrap_err().0, 2);
}

fn rules(text: &str) -> Result<Rules, String> {
    let mut rules = Rules::default();
    rules
        .add(&RuleSource { origin: "file".into(), folder: RelPath::default(), text: text.into() })
        .map(|()| rules)
        .map_err(|problem| problem.text)
}

#[test]
fn no_rule_is_dropped_silently() {
    for (text, name) in [
        ("  *.log", "a.log"),
        ("*.log\t", "a.log"),
        ("*.log\u{a0}", "a.log"),
        ("caf\u{e9}", "cafe\u{301}"),
        ("a\\ ", "a "),
    ] {
        assert!(rules(text).unwrap().matches(&path(name), false), "{text:?}");
    }
    for bad in ["[abc", "build\\", "./build", "[[:nope:]]"] {
        assert!(
            rules(&format!("# note [\n{bad}")).err().unwrap().starts_with("file:2: bad pattern"),
            "{bad}"
        );
    }
}

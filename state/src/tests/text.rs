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

#[test]
fn every_bidi_control_is_escaped() {
    let controls =
        "\u{61c}\u{200e}\u{200f}\u{202a}\u{202b}\u{202c}\u{202d}\u{202e}\u{2066}\u{2067}\u{2068}\u{2069}";
    assert!(printable(controls.as_bytes()).is_ascii() && harmless(controls).is_ascii());
}

#[test]
fn a_gitignore_gets_a_few_notices_for_its_dead_lines() {
    let notices = |text: &[u8]| RuleSource::from_file(&path("d/.gitignore"), text).unwrap().notices();
    assert!(notices(b"# caf\xe9 [\nIcon[\r]\nIcon\r\r\ncaf\xe9\r\n").is_empty());
    assert!(notices(b"*.aux\n./auto/*\n")[0].starts_with("d/.gitignore:2: `./auto/*` can never match: "));
    assert!(notices(b"one\rtwo\r")[0].contains("a lone CR"));
    let many = notices(format!("[{}\n", "x".repeat(500)).repeat(1000).as_bytes());
    assert!(many.len() == 6 && many.concat().len() < 2000 && many[5].contains("995 more"));
}

#[test]
fn only_a_pattern_that_names_git_applies_inside_it() {
    let text = "*.idx\nlogs/\n**/.git/hooks\n.git/config\nold/.git\n";
    let (own, mut gitignores, mut atomic) = (rules(text).unwrap(), Gitignores::default(), Rules::default());
    let source = RuleSource::from_file(&path(".gitignore"), text.as_bytes()).unwrap();
    gitignores.push([&source, &source]).unwrap();
    for (name, by_own, by_gitignore) in [
        ("a.git/p.idx", true, true),
        ("old/.git", true, true),
        (".git/objects/p.idx", false, false),
        ("a/.git/logs", false, false),
        ("a/.git/hooks", true, false),
        (".git/config", true, false),
    ] {
        let found = (own.matches(&path(name), true), gitignores.matches(&path(name), true));
        assert_eq!(found, (by_own, by_gitignore), "{name}");
    }
    atomic.add(&RuleSource { origin: "--atomic".into(), ..source }).unwrap();
    assert!(atomic.matches(&path("a/.git/logs"), true));
}

#[test]
fn the_last_match_decides_among_looked_up_patterns_and_wildcards() {
    let forms = ["a.b.c", "/d/a.b.c", "*.c", "*.b.c", "a*", "a\\.b.c", "a.b.c/", "*.c/"];
    for (first, second) in forms.iter().flat_map(|first| forms.map(|second| (first, second))) {
        let rules = rules(&format!("{first}\n!{second}\n")).unwrap();
        assert!(!rules.matches(&path("d/a.b.c"), true), "{first} {second}");
        let stays_ignored = !first.ends_with('/') && second.ends_with('/');
        assert_eq!(rules.matches(&path("d/a.b.c"), false), stays_ignored, "{first} {second}");
    }
    let many: String = (0..10_000).map(|n| format!("name{n}\n/d/{n}\n*.e{n}\n")).collect();
    assert_eq!(rules(&many).unwrap().cost(), 0);
}

//! From a file of rules to its patterns, and what is wrong with them.

use crate::text::{decode, decode_units, harmless, printable};
use crate::{Problem, RelPath};
use gix_glob::Pattern;
use unicode_normalization::UnicodeNormalization;

/// Lines of patterns and where they came from. This is the form in which rules cross the wire.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct RuleSource {
    /// What an error calls it: a file's name or a flag.
    pub origin: String,
    /// The folder that the patterns start from, and outside which they match nothing.
    pub folder: RelPath,
    /// The patterns, one a line.
    pub text: String,
}

/// Whose rules a source holds.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Dialect {
    /// Written for us, so a slip is an error.
    Own,
    /// Written for git, often by someone else, so whatever git accepts has to pass.
    Git,
}

/// The most lines of one source that get a notice.
pub(super) const MAX_NOTICES: usize = 5;
/// The most bytes of a pattern that a notice shows.
const MAX_SHOWN: usize = 100;
/// Git matches bytes, but rules travel as text. So a byte of a `.gitignore` that is not UTF-8 is
/// kept as the private-use letter this far above it.
const RAW_BYTES: u32 = 0x10_ff00;

impl RuleSource {
    /// The most bytes in one file of rules.
    pub const MAX_SIZE: usize = 1 << 20;

    /// The rules in a file that lies at `path`: a `.gitignore` as git reads it, any other as an
    /// editor saved it.
    pub fn from_file(path: &RelPath, bytes: &[u8]) -> Result<Self, Problem> {
        if bytes.len() > Self::MAX_SIZE {
            return Err(Problem::failed(format_args!("{path} is larger than 1 MiB")));
        }
        let text = if path.name() == b".gitignore" {
            decode_units(bytes, |byte| char::from_u32(RAW_BYTES + u32::from(byte)).unwrap_or('?'))
        } else {
            decode(bytes).map_err(|(line, fix)| Problem::failed(format_args!("{path}:{line}: {fix}")))?
        };
        Ok(Self { origin: path.to_string(), folder: path.parent(), text })
    }

    /// For a `.gitignore`: the first few lines that git passes over, each with its place and why.
    pub fn notices(&self) -> Vec<String> {
        let mut flawed = self.lines(Dialect::Git).filter_map(|line| {
            let why = line.flaw().or_else(|| joined_by_carriage_returns(line.text))?;
            Some((line, why))
        });
        let mut notices = Vec::new();
        for (line, why) in flawed.by_ref().take(MAX_NOTICES) {
            let shown = shown(line.text);
            notices.push(format!("{}:{}: `{shown}` can never match: {why}", self.origin, line.number));
        }
        let more = flawed.count();
        if more > 0 {
            notices.push(format!("{}: and {more} more that can never match", self.origin));
        }
        notices
    }

    /// The patterns that start with `!`, without it, each with the number of its line.
    pub(super) fn exceptions(&self, dialect: Dialect) -> impl Iterator<Item = (usize, &str)> {
        self.lines(dialect).filter_map(|line| Some((line.number, line.text.strip_prefix('!')?)))
    }

    /// The patterns in order, or which line of our own can never match and how to mend it.
    pub(super) fn patterns(&self, dialect: Dialect) -> Result<Vec<Pattern>, Problem> {
        let mut patterns = Vec::new();
        for line in self.lines(dialect) {
            if dialect == Dialect::Own
                && let Some(fix) = line.flaw()
            {
                let (origin, text) = (&self.origin, harmless(line.text));
                return Err(Problem::failed(format_args!(
                    "{origin}:{}: bad pattern `{text}`: {fix}",
                    line.number
                )));
            }
            for form in [line.text].into_iter().chain(line.tidy) {
                patterns.extend(spellings(form).iter().filter_map(gix_glob::parse));
            }
        }
        Ok(patterns)
    }

    /// The lines that are no comments.
    fn lines(&self, dialect: Dialect) -> impl Iterator<Item = Line<'_>> {
        let numbered = self.text.split_inclusive('\n').zip(1..);
        numbered.filter(|(text, _)| !text.starts_with('#')).map(move |(text, number)| {
            let text = match (text.strip_suffix('\n'), dialect) {
                (Some(text), _) => text.strip_suffix('\r').unwrap_or(text),
                // Git supplies the last line's LF.
                (None, Dialect::Git) => text.strip_suffix('\r').unwrap_or(text),
                (None, Dialect::Own) => text,
            };
            // To git a zero ends the pattern.
            let text = without_trailing_spaces(text.split('\0').next().unwrap_or_default());
            // A CR that is left in a `.gitignore` is meant: macOS has files called `Icon\r`.
            let is_blank =
                |letter: char| letter.is_whitespace() && (letter != '\r' || dialect == Dialect::Own);
            let tidy = text.trim_matches(is_blank);
            let is_other_rule = tidy != text && !tidy.starts_with(['#', '!']) && !tidy.ends_with('\\');
            Line { number, text, tidy: is_other_rule.then_some(tidy) }
        })
    }
}

struct Line<'a> {
    number: usize,
    text: &'a str,
    /// Git takes stray blanks for part of the name. That would drop the rule silently, so a rule
    /// that keeps something back is also read without them.
    tidy: Option<&'a str>,
}

impl Line<'_> {
    fn flaw(&self) -> Option<&'static str> {
        let is_indented_comment = self.text.trim_start().starts_with('#');
        if is_indented_comment { None } else { flaw(self.tidy.unwrap_or(self.text)) }
    }
}

/// A pattern as a notice shows it.
pub(super) fn shown(pattern: &str) -> String {
    printable(&raw_bytes(&pattern[..pattern.floor_char_boundary(MAX_SHOWN)])).replace(r"\\", r"\")
}

/// The byte that a letter stands for, if it is one of [`RAW_BYTES`].
fn raw_byte(letter: char) -> Option<u8> {
    let byte = u8::try_from(u32::from(letter).checked_sub(RAW_BYTES)?).ok()?;
    (!byte.is_ascii()).then_some(byte)
}

/// `text` as the file had it.
fn raw_bytes(text: &str) -> Vec<u8> {
    let mut bytes = Vec::with_capacity(text.len());
    for letter in text.chars() {
        match raw_byte(letter) {
            Some(byte) => bytes.push(byte),
            None => bytes.extend(letter.encode_utf8(&mut [0; 4]).bytes()),
        }
    }
    bytes
}

/// A pattern's bytes and, if it keeps something back, the other ways to spell its accents:
/// composed and decomposed, with what is not UTF-8 read as Latin-1.
fn spellings(pattern: &str) -> Vec<Vec<u8>> {
    let mut forms = vec![raw_bytes(pattern)];
    if pattern.is_ascii() || pattern.starts_with('!') || pattern.contains('[') {
        return forms;
    }
    let letters = || pattern.chars().map(|letter| raw_byte(letter).map_or(letter, char::from));
    for form in [letters().nfc().collect::<String>(), letters().nfd().collect()].map(String::into_bytes) {
        if !forms.contains(&form) {
            forms.push(form);
        }
    }
    forms
}

/// Notices a file with the line ends of classic Mac OS, which to git is one long pattern.
fn joined_by_carriage_returns(line: &str) -> Option<&'static str> {
    let joins = |after: &str| !after.is_empty() && !after.starts_with(']');
    line.split('\r').skip(1).any(joins).then_some("to git a lone CR ends no line; save the file with LF")
}

fn without_trailing_spaces(line: &str) -> &str {
    let bare = line.trim_end_matches(' ');
    let escaped = (bare.len() - bare.trim_end_matches('\\').len()) % 2 == 1;
    &line[..line.len().min(bare.len() + usize::from(escaped))]
}

/// What keeps a pattern from ever matching. Git skips such a line without a word.
fn flaw(pattern: &str) -> Option<&'static str> {
    const CLASSES: &str = "alnum alpha blank cntrl digit graph lower print punct space upper xdigit";
    let path = pattern.trim_start_matches('!');
    if path.split('/').any(|part| matches!(part, "." | "..")) || path.contains("//") {
        return Some("no path holds `.`, `..` or `//`; write `/name` for a name at the top");
    }
    let (mut rest, mut in_brackets) = (pattern, false);
    while let Some(letter) = rest.chars().next() {
        rest = &rest[letter.len_utf8()..];
        match letter {
            '\\' if rest.is_empty() => return Some("it ends in a backslash; use `/` after a folder"),
            '\\' => rest = &rest[rest.ceil_char_boundary(1)..],
            '[' if in_brackets => {
                if let Some((class, after)) = rest.strip_prefix(':').and_then(|rest| rest.split_once(":]")) {
                    if !CLASSES.split(' ').any(|known| known == class) {
                        return Some("there is no such class; use one like `[:digit:]` or `[:alpha:]`");
                    }
                    rest = after;
                }
            }
            '[' => {
                in_brackets = true;
                rest = rest.strip_prefix(['!', '^']).unwrap_or(rest);
                rest = rest.strip_prefix(']').unwrap_or(rest);
            }
            ']' => in_brackets = false,
            _ => {}
        }
    }
    in_brackets.then_some("`[` is never closed; add `]`, or write `\\[` for the bracket itself")
}

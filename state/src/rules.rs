//! Patterns with the meaning that they have in `.gitignore`.

use crate::{Problem, RelPath};
use gix_glob::pattern::Case;
use gix_glob::{Pattern, wildmatch};
use unicode_normalization::UnicodeNormalization;

/// Lines of patterns and where they came from. This is the form in which rules cross the wire.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct RuleSource {
    /// What an error calls it: a file's name or a flag.
    pub origin: String,
    /// The folder that the patterns start from, and outside which they match nothing.
    pub folder: RelPath,
    pub text: String,
}

impl RuleSource {
    pub const MAX_SIZE: usize = 1 << 20;

    /// The rules in a file that lies at `path`, as an editor saved it.
    pub fn from_file(path: &RelPath, bytes: &[u8]) -> Result<Self, Problem> {
        if bytes.len() > Self::MAX_SIZE {
            return Err(Problem::failed(format_args!("{path} is larger than 1 MiB")));
        }
        let text = crate::text::decode(bytes)
            .map_err(|(line, fix)| Problem::failed(format_args!("{path}:{line}: {fix}")))?;
        Ok(Self { origin: path.to_string(), folder: path.parent(), text })
    }
}

const MAX_PATTERNS: usize = 50_000;

/// Lists of patterns. Within a list the last match decides, so `!` can take a path back.
#[derive(Clone, Default)]
pub struct Rules(Vec<(RelPath, Vec<Pattern>)>);

impl Rules {
    /// Adds a list, or says which line can never match and how to mend it.
    pub fn add(&mut self, source: &RuleSource) -> Result<(), Problem> {
        let mut patterns = Vec::new();
        for (index, line) in source.text.lines().enumerate().filter(|(_, line)| !line.starts_with('#')) {
            let line = without_trailing_spaces(line);
            // Git takes stray blanks for part of the name. That would drop the rule silently, so a
            // rule that keeps something back is also read without them.
            let tidy = Some(line.trim_matches(char::is_whitespace))
                .filter(|tidy| *tidy != line && !tidy.starts_with(['#', '!']) && !tidy.ends_with('\\'));
            if let Some(fix) = flaw(tidy.unwrap_or(line)).filter(|_| !line.trim_start().starts_with('#')) {
                let line = crate::text::harmless(line);
                return Err(Problem::failed(format_args!(
                    "{}:{}: bad pattern `{line}`: {fix}",
                    source.origin,
                    index + 1
                )));
            }
            for form in [line].into_iter().chain(tidy) {
                patterns.extend(gix_glob::parse(form));
                // An accent can be spelled in two ways that look alike.
                if !form.is_ascii() && !form.starts_with('!') && !form.contains('[') {
                    patterns.extend(
                        [form.nfc().collect::<String>(), form.nfd().collect()]
                            .iter()
                            .filter_map(gix_glob::parse),
                    );
                }
            }
        }
        if self.0.iter().map(|(_, list)| list.len()).sum::<usize>() + patterns.len() > MAX_PATTERNS {
            return Err(Problem::failed(format_args!(
                "{}: more than {MAX_PATTERNS} patterns apply at once",
                source.origin
            )));
        }
        self.0.push((source.folder.clone(), patterns));
        Ok(())
    }

    pub fn is_empty(&self) -> bool {
        self.0.iter().all(|(_, patterns)| patterns.is_empty())
    }

    /// Roughly the microseconds that matching one path takes.
    pub fn cost(&self) -> u64 {
        self.0.iter().map(|(_, patterns)| patterns.len() as u64).sum::<u64>() / 16
    }

    /// Whether any list matches: one side's `!` cannot send what the other keeps back.
    /// The caller goes from the root down, and does not enter a folder that matches.
    pub fn matches(&self, path: &RelPath, is_folder: bool) -> bool {
        self.verdicts(path, is_folder).any(|matched| matched)
    }

    fn verdicts(&self, path: &RelPath, is_folder: bool) -> impl Iterator<Item = bool> {
        self.0.iter().rev().filter_map(move |(folder, patterns)| {
            let rest = path.below(folder).filter(|rest| !rest.is_empty())?;
            let name_at = rest.iter().rposition(|&byte| byte == b'/').map(|slash| slash + 1);
            let mode = wildmatch::Mode::NO_MATCH_SLASH_LITERAL;
            let matches = |pattern: &&Pattern| {
                pattern.matches_repo_relative_path(
                    rest.into(),
                    name_at,
                    Some(is_folder),
                    Case::Sensitive,
                    mode,
                )
            };
            patterns.iter().rfind(matches).map(|pattern| !pattern.is_negative())
        })
    }
}

/// The `.gitignore` files of both sides, outer ones first. On each side the innermost file with an
/// opinion decides, as in git; a path is ignored if it is on either.
#[derive(Default)]
pub struct Gitignores([Rules; 2]);

impl Gitignores {
    /// Adds one folder's file, as each side has it.
    pub fn push(&mut self, versions: [&RuleSource; 2]) -> Result<(), Problem> {
        self.0.iter_mut().zip(versions).try_for_each(|(rules, source)| rules.add(source))
    }

    pub fn pop(&mut self) {
        self.0.iter_mut().for_each(|rules| _ = rules.0.pop());
    }

    pub fn matches(&self, path: &RelPath, is_folder: bool) -> bool {
        self.0.iter().any(|rules| rules.verdicts(path, is_folder).next() == Some(true))
    }

    pub fn cost(&self) -> u64 {
        self.0.iter().map(Rules::cost).sum()
    }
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

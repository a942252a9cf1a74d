//! Finding the last pattern of a list that matches, without trying each.

use gix_glob::pattern::{Case, Mode};
use gix_glob::{Pattern, wildmatch};
use std::collections::HashMap;

/// A pattern that matched. The later one is the greater.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Match {
    position: usize,
    is_negative: bool,
}

/// Of the patterns with one text, the last that applies to a file and the last that applies to a folder.
#[derive(Default)]
struct Last {
    file: Option<Match>,
    folder: Option<Match>,
}

#[derive(Default)]
pub(super) struct PatternIndex {
    names: HashMap<Vec<u8>, Last>,
    paths: HashMap<Vec<u8>, Last>,
    /// `*.ext`, by `.ext`.
    extensions: HashMap<Vec<u8>, Last>,
    /// The rest, in order.
    wildcards: Vec<(Match, Pattern)>,
}

impl PatternIndex {
    pub(super) fn new(patterns: impl IntoIterator<Item = Pattern>) -> Self {
        let mut index = Self::default();
        for (position, pattern) in patterns.into_iter().enumerate() {
            let found = Match { position, is_negative: pattern.is_negative() };
            let Some(last) = index.slot(&pattern) else {
                index.wildcards.push((found, pattern));
                continue;
            };
            last.folder = Some(found);
            if !pattern.mode.contains(Mode::MUST_BE_DIR) {
                last.file = Some(found);
            }
        }
        index
    }

    /// Where a pattern is filed, if a look-up can stand for it.
    fn slot(&mut self, pattern: &Pattern) -> Option<&mut Last> {
        let at_any_depth = pattern.mode.contains(Mode::NO_SUB_DIR) && !pattern.mode.contains(Mode::ABSOLUTE);
        let (table, text) = match &pattern.text[..] {
            text if !at_any_depth => (&mut self.paths, text),
            text if text.starts_with(b"*.") => (&mut self.extensions, &text[1..]),
            text => (&mut self.names, text),
        };
        Some(table.entry(literal(text)?).or_default())
    }

    /// How many patterns' worth of work one path takes.
    pub(super) fn tries(&self) -> usize {
        let tables = [&self.names, &self.paths, &self.extensions];
        self.wildcards.len() + tables.iter().filter(|table| !table.is_empty()).count()
    }

    /// Whether the last pattern that matches keeps `path` back. `None` if none matches.
    pub(super) fn verdict(&self, path: &[u8], is_folder: bool) -> Option<bool> {
        let name_at = path.iter().rposition(|&byte| byte == b'/').map(|slash| slash + 1);
        let name = &path[name_at.unwrap_or(0)..];
        let dots = (0..name.len()).filter(|&at| name[at] == b'.');
        let filed = [self.names.get(name), self.paths.get(path)]
            .into_iter()
            .chain(dots.map(|dot| self.extensions.get(&name[dot..])))
            .flatten()
            .filter_map(|last| if is_folder { last.folder } else { last.file })
            .max();
        let mode = wildmatch::Mode::NO_MATCH_SLASH_LITERAL;
        let mut later = self.wildcards.iter().rev().take_while(|(found, _)| Some(*found) > filed);
        let wildcard = later.find(|(_, pattern)| {
            pattern.matches_repo_relative_path(path.into(), name_at, Some(is_folder), Case::Sensitive, mode)
        });
        wildcard.map(|(found, _)| *found).or(filed).map(|found| !found.is_negative)
    }
}

/// The one text that `pattern` matches, if it has no wildcard.
fn literal(pattern: &[u8]) -> Option<Vec<u8>> {
    let (mut text, mut bytes) = (Vec::with_capacity(pattern.len()), pattern.iter());
    while let Some(&byte) = bytes.next() {
        match byte {
            b'*' | b'?' | b'[' => return None,
            b'\\' => text.push(*bytes.next()?),
            _ => text.push(byte),
        }
    }
    Some(text)
}

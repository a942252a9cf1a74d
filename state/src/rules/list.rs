//! One source of rules, ready to be matched.

use super::index::PatternIndex;
use super::source::{Dialect, RuleSource};
use crate::{Problem, RelPath};
use gix_glob::Pattern;
use std::rc::Rc;

pub(super) const MAX_PATTERNS_IN_A_SOURCE: usize = 50_000;
/// The origin of the patterns that group files. They leave nothing out, so they hold in `.git` too.
const ATOMIC_ORIGIN: &str = "--atomic";

/// The patterns of one source.
pub(super) struct List {
    folder: RelPath,
    pub length: usize,
    outside_git: PatternIndex,
    /// A repository that lacks some of its files is broken, and `*.idx` was not written for it.
    inside_git: PatternIndex,
}

impl List {
    pub(super) fn new(source: &RuleSource, dialect: Dialect) -> Result<Rc<Self>, Problem> {
        let patterns = source.patterns(dialect)?;
        if patterns.len() > MAX_PATTERNS_IN_A_SOURCE {
            return Err(too_many(source, MAX_PATTERNS_IN_A_SOURCE));
        }
        let applies_inside_git = |pattern: &&Pattern| {
            dialect == Dialect::Own && (source.origin == ATOMIC_ORIGIN || is_inside_git(&pattern.text))
        };
        Ok(Rc::new(Self {
            folder: source.folder.clone(),
            length: patterns.len(),
            inside_git: PatternIndex::new(patterns.iter().filter(applies_inside_git).cloned()),
            outside_git: PatternIndex::new(patterns),
        }))
    }

    /// How many patterns' worth of work one path takes.
    pub(super) fn tries(&self) -> usize {
        self.outside_git.tries()
    }

    pub(super) fn verdict(&self, path: &RelPath, is_folder: bool) -> Option<bool> {
        let rest = path.below(&self.folder).filter(|rest| !rest.is_empty())?;
        let patterns = if is_inside_git(path.bytes()) { &self.inside_git } else { &self.outside_git };
        patterns.verdict(rest, is_folder)
    }
}

/// Whether a path, or a pattern, goes on after a part called `.git`.
fn is_inside_git(path: &[u8]) -> bool {
    path.rsplit(|&byte| byte == b'/').skip(1).any(|part| part == b".git")
}

pub(super) fn too_many(source: &RuleSource, limit: usize) -> Problem {
    Problem::failed(format_args!("{}: more than {limit} patterns apply at once", source.origin))
}

//! Patterns with the meaning that they have in `.gitignore`.

mod index;
mod source;

pub use source::RuleSource;

use crate::{Problem, RelPath};
use gix_glob::Pattern;
use index::PatternIndex;
use source::Dialect;
use std::rc::Rc;

const MAX_PATTERNS_IN_A_SOURCE: usize = 50_000;
/// Room for a full `.syncignore` on each side, and for `--ignore`.
const MAX_PATTERNS_AT_ONCE: usize = 3 * MAX_PATTERNS_IN_A_SOURCE;
/// The origin of the patterns that group files. They leave nothing out, so they hold in `.git` too.
const ATOMIC_ORIGIN: &str = "--atomic";

/// The patterns of one source.
struct List {
    folder: RelPath,
    length: usize,
    outside_git: PatternIndex,
    /// A repository that lacks some of its files is broken, and `*.idx` was not written for it.
    inside_git: PatternIndex,
}

impl List {
    fn new(source: &RuleSource, dialect: Dialect) -> Result<Rc<Self>, Problem> {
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

    fn verdict(&self, path: &RelPath, is_folder: bool) -> Option<bool> {
        let rest = path.below(&self.folder).filter(|rest| !rest.is_empty())?;
        let patterns = if is_inside_git(path.bytes()) { &self.inside_git } else { &self.outside_git };
        patterns.verdict(rest, is_folder)
    }
}

/// Whether a path, or a pattern, goes on after a part called `.git`.
fn is_inside_git(path: &[u8]) -> bool {
    path.rsplit(|&byte| byte == b'/').skip(1).any(|part| part == b".git")
}

fn too_many(source: &RuleSource, limit: usize) -> Problem {
    Problem::failed(format_args!("{}: more than {limit} patterns apply at once", source.origin))
}

/// Lists of patterns. Within a list the last match decides, so `!` can take a path back.
#[derive(Clone, Default)]
pub struct Rules(Vec<Rc<List>>);

impl Rules {
    /// Adds a list, or says which line can never match and how to mend it.
    pub fn add(&mut self, source: &RuleSource) -> Result<(), Problem> {
        let list = List::new(source, Dialect::Own)?;
        self.check_room(&list, source)?;
        self.0.push(list);
        Ok(())
    }

    fn check_room(&self, list: &List, source: &RuleSource) -> Result<(), Problem> {
        if self.0.iter().map(|list| list.length).sum::<usize>() + list.length > MAX_PATTERNS_AT_ONCE {
            return Err(too_many(source, MAX_PATTERNS_AT_ONCE));
        }
        Ok(())
    }

    /// Whether there is no pattern at all.
    pub fn is_empty(&self) -> bool {
        self.0.iter().all(|list| list.length == 0)
    }

    /// Roughly the microseconds that matching one path takes.
    pub fn cost(&self) -> u64 {
        self.0.iter().map(|list| list.outside_git.tries() as u64).sum::<u64>() / 16
    }

    /// Whether any list matches: one side's `!` cannot send what the other keeps back.
    /// Inside a `.git` folder, only an ignore pattern that itself names `.git/…` applies.
    /// The caller goes from the root down, and does not enter a folder that matches.
    pub fn matches(&self, path: &RelPath, is_folder: bool) -> bool {
        self.verdicts(path, is_folder).any(|matched| matched)
    }

    fn verdicts(&self, path: &RelPath, is_folder: bool) -> impl Iterator<Item = bool> {
        self.0.iter().rev().filter_map(move |list| list.verdict(path, is_folder))
    }
}

/// The `.gitignore` files of both sides, outer ones first. On each side the innermost file with an
/// opinion decides, as in git; a path is ignored if it is on either. None applies inside `.git`.
#[derive(Default)]
pub struct Gitignores([Rules; 2]);

impl Gitignores {
    /// Adds one folder's file, as each side has it. A line that can never match is no error here:
    /// see [`RuleSource::notices`].
    pub fn push(&mut self, [one, other]: [&RuleSource; 2]) -> Result<(), Problem> {
        let first = List::new(one, Dialect::Git)?;
        let second = if one == other { first.clone() } else { List::new(other, Dialect::Git)? };
        self.0[0].check_room(&first, one)?;
        self.0[1].check_room(&second, other)?;
        self.0[0].0.push(first);
        self.0[1].0.push(second);
        Ok(())
    }

    /// Takes back the last [`Self::push`].
    pub fn pop(&mut self) {
        self.0.iter_mut().for_each(|rules| _ = rules.0.pop());
    }

    /// Whether either side ignores `path`.
    pub fn matches(&self, path: &RelPath, is_folder: bool) -> bool {
        self.0.iter().any(|rules| rules.verdicts(path, is_folder).next() == Some(true))
    }

    /// Roughly the microseconds that matching one path takes.
    pub fn cost(&self) -> u64 {
        self.0.iter().map(Rules::cost).sum()
    }
}

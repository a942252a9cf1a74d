//! Patterns with the meaning that they have in `.gitignore`.

mod exceptions;
mod index;
mod list;
mod source;

pub use source::RuleSource;

use crate::{Problem, RelPath};
use list::{List, MAX_PATTERNS_IN_A_SOURCE, too_many};
use source::Dialect;
use std::rc::Rc;

/// Room for a full `.syncignore` on each side, and for `--ignore`.
const MAX_PATTERNS_AT_ONCE: usize = 3 * MAX_PATTERNS_IN_A_SOURCE;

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

    /// A notice for each `!` exception of `sources` that can never hold while they apply together.
    pub fn futile_exceptions(sources: &[RuleSource]) -> Vec<String> {
        exceptions::notices(sources, Dialect::Own)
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
        self.0.iter().map(|list| list.tries() as u64).sum::<u64>() / 16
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

    /// [`Rules::futile_exceptions`] for one `.gitignore`.
    pub fn futile_exceptions(source: &RuleSource) -> Vec<String> {
        exceptions::notices(std::slice::from_ref(source), Dialect::Git)
    }

    /// Takes back the last [`Self::push`].
    pub fn pop(&mut self) {
        self.0.iter_mut().for_each(|rules| _ = rules.0.pop());
    }

    /// Whether there is no pattern at all.
    pub fn is_empty(&self) -> bool {
        self.0.iter().all(Rules::is_empty)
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

//! The terms of a run.

use state::{Problem, RelPath, RuleSource, Rules};
use std::collections::BTreeSet;

const MAX_ONLY: usize = 1000;

/// What a run covers, and what the user has consented to. Both sides get the same.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Scope {
    /// Write nothing: no file, no state, no probe.
    pub dry_run: bool,
    /// The user consents to the deletions that a guard would refuse.
    pub allow_mass_delete: bool,
    /// Take the root as it is now, even if it is new or missing.
    pub merge: bool,
    /// Read every file, whatever its stamp says.
    pub verify: bool,
    /// `.gitignore` files count as rules.
    pub gitignore: bool,
    /// Larger files are left alone.
    pub max_size: Option<u64>,
    /// If not empty, only these paths.
    pub only: Vec<RelPath>,
    /// The ignore rules of the flags and of both roots.
    pub rules: Vec<RuleSource>,
    /// For each folder whose `.gitignore` differs between the sides, both versions.
    pub unshared: Vec<(RuleSource, RuleSource)>,
}

impl Scope {
    /// Whether `path` is one that the run is limited to, lies in one, or leads to one.
    pub fn covers(&self, path: &RelPath) -> bool {
        self.only.is_empty() || self.only.iter().any(|only| path.is_within(only) || only.is_within(path))
    }

    /// All its ignore rules.
    pub fn compile(&self) -> Result<Rules, Problem> {
        if self.only.len() > MAX_ONLY {
            return Err(Problem::failed(format_args!("a run can be limited to at most {MAX_ONLY} paths")));
        }
        let mut rules = Rules::default();
        // Once a `.syncignore` is synced, both sides bring the same one under different names.
        let mut seen = BTreeSet::new();
        for source in &self.rules {
            if seen.insert((&source.folder, &source.text)) {
                rules.add(source)?;
            }
        }
        Ok(rules)
    }
}

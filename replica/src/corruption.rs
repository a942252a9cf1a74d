//! Remembering which content was found corrupt.
//!
//! A chmod, a new link or a rename moves a stamp, after which the damage would pass for an edit. So
//! the index notes the size, time and fingerprint of what is bad, with the fingerprint that it should have.

use crate::disk::Stat;
use crate::store::Ledger;
use state::Digest;
use state::ledger::Notes;

const CORRUPT: &str = "corrupt:";

#[derive(Default)]
pub(crate) struct Corruption {
    known: Notes,
    /// What the scan at hand has come across.
    met: Notes,
    /// Whether that scan covers the whole root, so that the rest is mended or gone.
    pub is_complete: bool,
}

fn prefix(stat: &Stat) -> String {
    format!("{CORRUPT}{} {} ", stat.size, stat.modified.as_nanos())
}

impl Corruption {
    pub(crate) fn load(index: &Ledger) -> Self {
        let known = index.notes_under(CORRUPT).map(|(key, good)| (format!("{CORRUPT}{key}"), good.into()));
        Self { known: known.collect(), ..Self::default() }
    }

    /// Whether a file has to be read, because a corrupt one had its size and time.
    pub(crate) fn suspects(&self, stat: &Stat) -> bool {
        let is_noted = |prefix: String| {
            self.known.range(prefix.clone()..).next().is_some_and(|(key, _)| key.starts_with(&prefix))
        };
        !self.known.is_empty() && is_noted(prefix(stat))
    }

    /// If a file with the fingerprint `found` is corrupt, the one that it should have. `expected` is
    /// what an unchanged stamp vouches for.
    pub(crate) fn judge(&mut self, stat: &Stat, found: Digest, expected: Option<Digest>) -> Option<Digest> {
        if expected.map_or(self.known.is_empty(), |expected| expected == found) {
            return None;
        }
        let key = format!("{}{found}", prefix(stat));
        let good = expected.or_else(|| state::text::unhex(self.known.get(&key)?).map(Digest))?;
        self.met.insert(key, good.to_string());
        Some(good)
    }

    pub(crate) fn annotate(&self, notes: &mut Notes) {
        if self.is_complete {
            notes.retain(|key, _| !self.known.contains_key(key));
        }
        notes.extend(self.met.clone());
    }
}

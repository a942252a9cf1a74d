//! Remembering which content was found corrupt.
//!
//! A chmod, a new link or a rename moves a stamp, after which the damage would pass for an edit. So
//! the index notes the size, time and fingerprint of what is bad, with the fingerprint that it should
//! have and the path where it was last seen.

use crate::disk::Stat;
use crate::sight::is_out_of_sight;
use crate::store::ledger::Ledger;
use state::ledger::{Notes, escape, unescape};
use state::{Digest, Entry, RelPath};

const CORRUPT: &str = "corrupt:";

/// The notes as one run found and leaves them.
#[derive(Clone)]
pub(crate) struct Corruption {
    known: Notes,
    met: Notes,
    mended: Vec<String>,
}

fn prefix(stat: &Stat) -> String {
    format!("{CORRUPT}{} {} ", stat.size, stat.modified.as_nanos())
}

fn parse(note: &str) -> Option<(Digest, RelPath)> {
    let (good, path) = note.split_once(' ')?;
    Some((Digest(state::text::unhex(good)?), RelPath::parse(&unescape(path)?).ok()?))
}

impl Corruption {
    pub(crate) fn load(index: &Ledger) -> Self {
        let known = index.notes_under(CORRUPT).map(|(key, note)| (format!("{CORRUPT}{key}"), note.into()));
        Self { known: known.collect(), met: Notes::new(), mended: Vec::new() }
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
    pub(crate) fn judge(
        &mut self,
        path: &RelPath,
        stat: &Stat,
        found: Digest,
        expected: Option<Digest>,
    ) -> Option<Digest> {
        if expected.map_or(self.known.is_empty(), |expected| expected == found) {
            return None;
        }
        let key = format!("{}{found}", prefix(stat));
        let good = expected.or_else(|| Some(parse(self.known.get(&key)?)?.0))?;
        self.met.insert(key, format!("{good} {}", escape(path.bytes())));
        Some(good)
    }

    /// After a scan of the whole root gave `tree`: what it did not skip, and did not meet, is mended or gone.
    pub(crate) fn review(&mut self, tree: &Entry) {
        let is_skipped = |path: RelPath| is_out_of_sight(&path, |above| tree.at(above));
        let seen =
            self.known.iter().filter(|(_, note)| !parse(note).is_some_and(|(_, path)| is_skipped(path)));
        self.mended = seen.map(|(key, _)| key.clone()).collect();
    }

    pub(crate) fn annotate(&self, notes: &mut Notes) {
        for key in &self.mended {
            notes.remove(key);
        }
        notes.extend(self.met.clone());
    }
}

//! What earlier runs of a pair have said, so that a quiet run can keep to what is new.

use state::Digest;
use std::collections::BTreeSet;

/// How many things are remembered. Any more are news each time.
const REMEMBERED: usize = 10_000;

/// Things that were said, by their hashes.
#[derive(Default)]
pub(crate) struct News {
    before: BTreeSet<u64>,
    now: BTreeSet<u64>,
}

impl News {
    /// Takes what [`Self::stored`] gave at the end of the last run.
    pub(crate) fn recall(&mut self, stored: &str) {
        self.before = stored.split(' ').filter_map(|hash| u64::from_str_radix(hash, 16).ok()).collect();
    }

    pub(super) fn is_known(&self, thing: &[u8]) -> bool {
        !self.before.is_empty() && self.before.contains(&Digest::of(thing).short())
    }

    pub(super) fn note(&mut self, thing: &[u8]) {
        if self.now.len() < REMEMBERED {
            self.now.insert(Digest::of(thing).short());
        }
    }

    /// What still stands. A run that `is_partial` cannot tell that anything has ceased to.
    pub(crate) fn stored(&self, is_partial: bool) -> String {
        let all = if is_partial { &self.now | &self.before } else { self.now.clone() };
        all.iter().take(REMEMBERED).map(|hash| format!("{hash:x}")).collect::<Vec<_>>().join(" ")
    }
}

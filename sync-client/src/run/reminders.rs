//! What a pair's runs tell one another apart from the base, so that it holds before a first record too.

use replica::{Ledger, Store};
use state::ledger::Notes;
use state::{Entry, Problem};

/// Notes by topic. A topic is how their keys start.
#[derive(Default)]
pub(super) struct Reminders {
    ledger: Option<Ledger>,
    is_writable: bool,
}

impl Reminders {
    pub(super) fn load(store: &Store, is_writable: bool) -> Result<Self, Problem> {
        Ok(Self { ledger: Some(Ledger::load(store, "reminders")?), is_writable })
    }

    pub(super) fn about(&self, topic: &str) -> Notes {
        let notes = self.ledger.iter().flat_map(|ledger| ledger.notes_under(topic));
        notes.map(|(key, value)| (key.into(), value.into())).collect()
    }

    /// Replaces all notes about `topic`. A run has to work on a full disk, so a failure is no error.
    pub(super) fn set(&mut self, topic: &str, notes: Notes) {
        self.set_with_tree(topic, notes, None);
    }

    /// The entries that the notes of one topic speak of.
    pub(super) fn tree(&self) -> Option<&Entry> {
        self.ledger.as_ref().map(Ledger::tree)
    }

    /// [`Self::set`] for that topic.
    pub(super) fn set_with_tree(&mut self, topic: &str, notes: Notes, tree: Option<Entry>) {
        let is_due = self.is_writable && self.about(topic) != notes;
        let Some(ledger) = self.ledger.as_mut().filter(|_| is_due) else { return };
        let _ = ledger.update(|contents| {
            contents.tree = tree.unwrap_or(contents.tree.clone());
            contents.notes.retain(|key, _| !key.starts_with(topic));
            contents.notes.extend(notes.into_iter().map(|(key, value)| (format!("{topic}{key}"), value)));
            Ok(())
        });
    }
}

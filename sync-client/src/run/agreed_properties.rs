//! The properties that each side of a pair had when they were last in sync, and those that it is owed.
//!
//! They have a ledger of their own, so that a run which carries none reads it only if it changes a tree.

use replica::{Ledger, Store};
use state::ledger::Contents;
use state::properties::{Properties, Rows, Selection, Table};
use state::{Problem, RelPath, Side, Sides, Stamp};

const LEDGER: &str = "properties";
/// The names of the tables, for the local and the remote side of the run that saved them.
const BASE: [&str; 2] = ["base-local", "base-remote"];
const OWED: [&str; 2] = ["owed-local", "owed-remote"];
/// The notes: the id of that remote side, what the last sync carried, and what both sides could then set.
const REMOTE: &str = "remote";
const SELECTION: &str = "selection";
const TERMS: &str = "terms";

#[derive(Clone, Default)]
pub(crate) struct Tables {
    pub base: Sides<Table>,
    pub owed: Sides<Table>,
}

impl Tables {
    pub(crate) fn all(&mut self) -> impl Iterator<Item = &mut Table> {
        self.base.0.iter_mut().chain(&mut self.owed.0)
    }

    /// The rows at `path`, with what the sides have `now`.
    pub(crate) fn rows(&self, path: &RelPath, now: Sides<Properties>) -> Rows {
        let at = |tables: &Sides<Table>| {
            Sides(tables.0.each_ref().map(|table| table.get(path).cloned().unwrap_or_default()))
        };
        let mut rows = Rows::default();
        (rows.now, rows.base, rows.owed) = (now, at(&self.base), at(&self.owed));
        rows
    }
}

#[derive(Default)]
pub(crate) struct AgreedProperties {
    ledger: Option<Ledger>,
    pub tables: Tables,
    /// What the last sync carried that changed anything.
    pub selection: Selection,
    pub terms: String,
    /// Whether the above have moved on from the ledger.
    pub has_news: bool,
}

impl AgreedProperties {
    /// Reads what is stored. Unless the base of the tree `is_trusted`, it is void too.
    pub(crate) fn load(&mut self, store: &Store, remote_id: &str, is_trusted: bool) -> Result<(), Problem> {
        let mut ledger = self.ledger.take().map_or_else(|| Ledger::load(store, LEDGER), Ok)?;
        ledger.refresh()?;
        *self = Self { has_news: !is_trusted && !ledger.notes().is_empty(), ..Self::default() };
        self.selection = ledger.note(SELECTION).and_then(Selection::decode).unwrap_or_default();
        if is_trusted {
            let load = |mut names: [&str; 2]| {
                names.rotate_left((ledger.note(REMOTE) != Some(remote_id)).into());
                Sides(names.map(|name| Table::load(ledger.tree(), ledger.notes(), name)))
            };
            self.tables = Tables { base: load(BASE), owed: load(OWED) };

            self.terms = ledger.note(TERMS).unwrap_or_default().into();
        }
        self.ledger = Some(ledger);
        Ok(())
    }

    /// Whether a run of this pair has ever carried any.
    pub(crate) fn is_stored(&self) -> bool {
        self.ledger.as_ref().is_some_and(|ledger| !ledger.notes().is_empty())
    }

    /// Forgets all at and below `path`.
    pub(crate) fn forget(&mut self, path: &RelPath) {
        for table in self.tables.all() {
            self.has_news |= table.remove(path);
        }
    }

    pub(crate) fn set(&mut self, path: &RelPath, is_folder: bool, rows: &Rows) {
        for side in Side::BOTH {
            let (base, owed) = (&mut self.tables.base[side], &mut self.tables.owed[side]);
            let debt = Some(&rows.owed[side]).filter(|owed| !owed.values().is_empty());
            if base.get(path) != Some(&rows.base[side]) || owed.get(path) != debt {
                base.set(path, is_folder, &rows.base[side], Stamp::NONE);
                match debt {
                    Some(debt) => owed.set(path, is_folder, debt, Stamp::NONE),
                    None => owed.unset(path),
                }
                self.has_news = true;
            }
        }
    }

    pub(crate) fn save(&mut self, remote_id: &str) -> Result<(), Problem> {
        let Some(ledger) = self.ledger.as_mut().filter(|_| self.has_news) else { return Ok(()) };
        ledger.update(|contents: &mut Contents| {
            Table::store(
                contents,
                &mut BASE.into_iter().chain(OWED).zip(self.tables.all()).collect::<Vec<_>>(),
            );
            let notes = [
                (REMOTE, remote_id.into()),
                (SELECTION, self.selection.encode()),
                (TERMS, self.terms.clone()),
            ];
            contents.notes.extend(notes.map(|(key, value)| (key.into(), value)));
            Ok(())
        })?;
        self.has_news = false;
        Ok(())
    }
}

//! The table of a view's properties. A row holds while the stamp of its entry does, which moves with
//! the change time, so only what has changed is read again.

use super::{Carrier, Subject};
use crate::disk::access::mode_at;
use crate::disk::flush::{flush, flush_all};
use crate::disk::{Stat, Type, changed_if_gone};
use crate::root::index::FEW;
use crate::root::{Folders, Place, Root};
use crate::store::ledger::Ledger;
use state::properties::{Properties, Property, Table};
use state::{Cause, Draft, Entry, File, Kind, Node, Problem, RelPath, Stamp};
use std::collections::BTreeSet;
use std::rc::Rc;

/// The note of what the rows were read under, and the name of their table.
const TERMS: &str = "terms";
const TABLE: &str = "rows";
/// More places than this to look at become one look at everything.
const MAX_PLACES: usize = 4096;
/// The most entries of which one look says that they cannot be read.
const MAX_NOTICES: usize = 5;

pub(crate) struct Index {
    terms: String,
    ledger: Ledger,
    pub table: Table,
    /// The rows that are known to be durable in the tree.
    flushed: Table,
    has_news: bool,
    /// Where the table may be out of date.
    due: BTreeSet<RelPath>,
}

impl Index {
    /// Clients that carry different classes each have a file, so that they do not void each other's.
    pub(crate) fn load(root: &Root, carrier: &Carrier) -> Result<Self, Problem> {
        let name = format!("properties-{}", carrier.selection.classes.bits());
        let (ledger, terms) = (Ledger::load(&root.store, &name)?.keeping_stamps(), carrier.terms());
        let table = match ledger.note(TERMS) == Some(&terms) {
            true => Table::load(ledger.tree(), ledger.notes(), TABLE),
            false => Table::default(),
        };
        let due = BTreeSet::from([RelPath::default()]);
        Ok(Self { terms, ledger, flushed: table.clone(), table, has_news: false, due })
    }

    pub(crate) fn suits(&self, carrier: &Carrier) -> bool {
        self.terms == carrier.terms()
    }

    /// Has the next look cover `path` and all below it.
    pub(crate) fn doubt(&mut self, path: &RelPath) {
        if self.due.len() < MAX_PLACES {
            self.due.insert(path.clone());
        } else {
            self.due.insert(RelPath::default());
        }
    }

    /// Brings the table up to date with `tree`, and gives what the user should know. With `anew`,
    /// no row is believed.
    pub(crate) async fn refresh(
        &mut self,
        root: &Rc<Root>,
        carrier: &Carrier,
        tree: &mut Draft,
        anew: bool,
    ) -> Findings {
        let mut look =
            Look { index: self, carrier, folders: Folders::new(root), anew, findings: Findings::default() };
        while let Some(top) = look.index.due.first().cloned() {
            let entry = tree.subtree(&top);
            look.index.table.trim(&top, entry.as_ref());
            for (path, entry) in entry.iter().flat_map(|entry| state::walk(top.clone(), entry)) {
                if !path.is_root() && entry.skip().is_none() {
                    look.entry(&path, &entry).await;
                }
            }
            while look.index.due.first().is_some_and(|next| next.is_within(&top)) {
                look.index.due.pop_first();
            }
        }
        look.findings
    }

    /// Makes the properties in the table durable, since a base is about to rely on them, and then
    /// the table if it is to be `kept`.
    pub(crate) async fn save(&mut self, root: &Rc<Root>, tree: &Draft, kept: bool) -> Result<(), Problem> {
        if !self.has_news {
            return Ok(());
        }
        // A file's stamp has moved too, so it is flushed for the index of the tree.
        let mut changed = self.table.changed_since(&mut self.flushed);
        changed.retain(|path| {
            tree.get(path).is_some_and(|entry| entry.file().is_none() && entry.skip().is_none())
        });
        let is_many = changed.len() > FEW
            || changed.iter().any(|path| !tree.get(path).is_some_and(|entry| entry.is_folder()));
        let volumes: Vec<_> = root.volumes.borrow().values().chain([&root.top.volume]).cloned().collect();
        for volume in volumes.iter().filter(|volume| is_many && volume.abilities.native) {
            flush_all(&volume.handle).await?;
        }
        if !is_many || !volumes.iter().all(|volume| volume.flushes_at_once) {
            let mut folders = Folders::new(root);
            for place in changed.iter().filter_map(|path| folders.open(path).ok()) {
                flush(&place.handle).await?;
            }
        }
        if kept {
            // Without it the next run only has more to read.
            let _ = self.ledger.update(|contents| {
                Table::store(contents, &mut [(TABLE, &mut self.table)]);
                contents.notes.insert(TERMS.into(), self.terms.clone());
                Ok(())
            });
        }
        (self.flushed, self.has_news) = (self.table.clone(), false);
        Ok(())
    }
}

#[derive(Default)]
pub(crate) struct Findings {
    pub notices: Vec<String>,
    /// Entries with their true modes. A scan misses a list that narrows the group and leaves the
    /// mode's bits as they were, since it reads a list only when they differ.
    pub corrections: Vec<(RelPath, Entry)>,
}

struct Look<'a> {
    index: &'a mut Index,
    carrier: &'a Carrier,
    folders: Folders,
    anew: bool,
    findings: Findings,
}

impl Look<'_> {
    async fn entry(&mut self, path: &RelPath, entry: &Entry) {
        let known = self.index.table.stamp(path, entry.is_folder());
        let known = known.filter(|stamp| !self.anew && *stamp > Stamp::UNTRUSTED);
        if entry.file().is_some_and(|file| Some(file.stamp.get()) == known) {
            return turn::spend(1).await;
        }
        turn::spend(15).await;
        match self.read(path, entry, known) {
            Ok(None) => return,
            Ok(Some((properties, stamp))) => {
                self.index.table.set(path, entry.is_folder(), &properties, stamp)
            }
            Err(problem) => {
                self.index.table.unset(path);
                if problem.cause != Cause::Changed && self.findings.notices.len() < MAX_NOTICES {
                    let notice = format!(
                        "warning: cannot read the attributes of {path}, so they are left alone: {problem}"
                    );
                    self.findings.notices.push(notice);
                }
            }
        }
        self.index.has_news = true;
    }

    /// `None` if the stamp is still the `known` one.
    fn read(
        &mut self,
        path: &RelPath,
        entry: &Entry,
        known: Option<Stamp>,
    ) -> Result<Option<(Properties, Stamp)>, Problem> {
        let (parent, now) = (self.folders.open(&path.parent())?, self.folders.root.replica.disk().now());
        let stat = parent.handle.stat_at(path.name()).map_err(changed_if_gone)?;
        let place = match (&entry.kind, stat.kind) {
            (Kind::Folder(_), Type::Folder) => self.folders.open(path)?,
            (Kind::File(_), Type::File) | (Kind::Link(_), Type::Link) => parent,
            _ => return Err(Problem::changed()),
        };
        let abilities = place.volume.abilities;
        let stamp = abilities.stamp(&stat);
        if Some(stamp) == known {
            return Ok(None);
        }
        let subject = match stat.kind {
            Type::Folder => Subject::Open(place.handle.clone()),
            kind => Subject::at(&place.handle, path.name(), kind).map_err(changed_if_gone)?,
        };
        let properties = self.carrier.read(&place.volume, &subject).map_err(changed_if_gone)?;
        if properties.get(&Property::Acl).is_some() {
            self.check_mode(&place, path, entry, &subject, &stat)?;
        }
        Ok(Some((properties, if abilities.is_settled(&stat, now) { stamp } else { Stamp::UNTRUSTED })))
    }

    fn check_mode(
        &mut self,
        place: &Place,
        path: &RelPath,
        entry: &Entry,
        subject: &Subject,
        stat: &Stat,
    ) -> Result<(), Problem> {
        let Some(told) = entry.mode().filter(|mode| mode & 0o777 == stat.mode & 0o777) else { return Ok(()) };
        let real = mode_at(subject.address().0, b"", place.volume.abilities, stat, None)?;
        let mode = real.map(|real| real | told & !0o777);
        let kind = match &entry.kind {
            Kind::File(file) if mode != file.mode => Kind::File(File { mode, ..file.clone() }),
            Kind::Folder(folder) if mode != folder.mode => Kind::Folder(folder.with_mode(mode)),
            _ => return Ok(()),
        };
        self.findings.corrections.push((path.clone(), Node::new(path.name(), kind)));
        Ok(())
    }
}

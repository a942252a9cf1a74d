//! The owners, access lists and attributes of what a view has seen, and the times of its folders and links.

use super::View;
use crate::disk::Type;
use crate::history::read::KeptProperties;
use crate::properties::Carrier;
use crate::properties::index::{Findings, Index};
use crate::root::Folders;
use state::properties::{Granted, Past, Selection, Table, Wish};
use state::{Digest, Entry, Kind, Problem, RelPath, Source, Step, Time};
use std::rc::Rc;

/// All that a view needs to carry properties. It holds nothing while none are selected.
#[derive(Default)]
pub(super) struct Carrying {
    selection: Selection,
    /// Made anew for each run.
    carrier: Option<Rc<Carrier>>,
    index: Option<Index>,
    kept: KeptProperties,
    /// For the next step.
    wish: Option<Wish>,
}

impl Carrying {
    /// Hears that a scan is about to look at `places`, or at everything.
    pub(super) fn doubt(&mut self, places: Option<&[RelPath]>) {
        (self.carrier, self.kept) = Default::default();
        if let Some(index) = &mut self.index {
            places.unwrap_or(&[RelPath::default()]).iter().for_each(|place| index.doubt(place));
        }
    }
}

impl View {
    /// Sets which properties the following scans read and steps may set.
    pub fn carry(&mut self, selection: &Selection) {
        if self.carrying.selection != *selection {
            self.carrying = Carrying { selection: selection.clone(), ..Carrying::default() };
        }
    }

    fn carrier(&mut self) -> Rc<Carrier> {
        let Carrying { selection, carrier, .. } = &mut self.carrying;
        let new = || Carrier::new(selection.clone(), self.terms.withheld, self.replica.disk().accounts());
        carrier.get_or_insert_with(|| new().into()).clone()
    }

    async fn refresh_properties(&mut self, anew: bool) -> Result<Findings, Problem> {
        let Some(root) = self.root.clone().filter(|_| !self.carrying.selection.is_empty()) else {
            self.carrying.index = None;
            return Ok(Findings::default());
        };
        let carrier = self.carrier();
        let index = match self.carrying.index.take().filter(|index| index.suits(&carrier)) {
            Some(index) => index,
            None => Index::load(&root, &carrier)?,
        };
        Ok(self.carrying.index.insert(index).refresh(&root, &carrier, &mut self.tree, anew).await)
    }

    /// The last part of a scan. Gives what the user should know.
    pub(super) async fn scan_properties(&mut self) -> Result<Vec<String>, Problem> {
        let Findings { notices, corrections } = self.refresh_properties(self.scope.verify).await?;
        corrections.into_iter().for_each(|(path, entry)| self.tree.update(&path, entry));
        Ok(notices)
    }

    /// The first part of a save.
    pub(super) async fn save_properties(&mut self) -> Result<(), Problem> {
        if self.carrying.index.is_none() {
            return Ok(());
        }
        self.refresh_properties(false).await?;
        let (Some(root), Some(index)) = (&self.root, &mut self.carrying.index) else { return Ok(()) };
        let saved = index.save(root, &self.tree, self.scope.only.is_empty() && !self.terms.visiting).await;
        saved.map_err(|problem| problem.during(format_args!("cannot flush {}", root.replica.name())))
    }

    /// The properties of the scanned tree, and a token that changes with what this replica may set.
    pub async fn properties(&mut self) -> Result<(Table, Digest), Problem> {
        self.refresh_properties(false).await?;
        let terms = Digest::of(self.carrier().terms().as_bytes());
        Ok((self.carrying.index.as_ref().map(|index| index.table.clone()).unwrap_or_default(), terms))
    }

    /// The tree as its lineage sees it: with the properties, if the run carries any.
    pub fn traced_tree(&mut self) -> Entry {
        let (tree, Carrying { selection, index, .. }) = (self.tree.tree(), &mut self.carrying);
        index.as_mut().map_or(tree.clone(), |index| index.table.grafted(selection, &tree))
    }

    /// Says which properties the entry of the next step is to have.
    pub fn wish(&mut self, wish: Option<Wish>) {
        self.carrying.wish = wish;
    }

    /// Hands the wish for `step` to the writer.
    pub(super) fn pass_wish(&mut self, step: &Step) {
        if let Some(index) = &mut self.carrying.index {
            index.doubt(step.path());
            if let Step::Move { from, .. } = step {
                index.doubt(from);
            }
        }
        let Some(wish) = self.carrying.wish.take() else { return };
        let carrier = self.carrier();
        self.writer.iter_mut().for_each(|writer| writer.wish(step.path(), &carrier, &wish));
    }

    /// Tells of the steps since the last call that left other properties than were wished.
    pub fn granted(&mut self) -> Vec<Granted> {
        self.writer.as_mut().map(|writer| writer.granted()).unwrap_or_default()
    }

    /// What the history knows of the properties of each of `sources`.
    pub async fn past_properties(&mut self, sources: &[Source]) -> Result<Vec<Past>, Problem> {
        let (carrier, mut found) = (self.carrier(), Vec::new());
        let root = self.root()?.clone();
        for source in sources {
            turn::spend(30).await;
            found.push(self.carrying.kept.of(&root, &carrier, source).unwrap_or_default());
        }
        Ok(found)
    }

    /// When each of `sources`, a folder or a link, was last modified.
    pub async fn times(&mut self, sources: &[Source]) -> Vec<Option<Time>> {
        let (mut reader, mut times) = (self.reader(), Vec::new());
        for source in sources {
            turn::spend(10).await;
            times.push(reader.time(source));
        }
        times
    }

    /// Gives folders and links that a run has made their times. Nothing depends on those, so a
    /// failure is no error.
    pub async fn set_times(&mut self, times: &[(RelPath, Time)]) {
        let Some(root) = self.root.as_ref().filter(|root| !root.dry_run) else { return };
        let mut folders = Folders::new(root);
        for (path, time) in times.iter().filter(|(path, _)| !path.is_root()) {
            turn::spend(10).await;
            let kind = match self.tree.get(path).map(|entry| &entry.kind) {
                Some(Kind::Folder(_)) => Type::Folder,
                Some(Kind::Link(_)) => Type::Link,
                _ => continue,
            };
            let Ok(place) = folders.open(&path.parent()) else { continue };
            // On a file that has taken the name, an old time could hide an edit.
            if place.handle.stat_at(path.name()).is_ok_and(|stat| stat.kind == kind) {
                let _ = place.handle.set_time_at(path.name(), *time);
            }
            self.carrying.index.iter_mut().for_each(|index| index.doubt(path));
        }
        self.writer.iter_mut().for_each(|writer| writer.last_change = root.replica.disk().now());
    }
}

//! Winding the tree back, run by run, to find what stood where, and where its content is now.

use super::compare::is_saved_after;
use super::properties::is_only_about_properties;
use super::version;
use crate::event::PastRun;
use crate::run::base::Base;
use crate::tasks::fetch::Wanted;
use replica::{Deed, Record, Run};
use state::{Entry, Kind, Node, RelPath, Side, Sides, Time};
use std::collections::{BTreeMap, BTreeSet};

#[derive(Clone)]
pub(super) struct Version {
    pub wanted: Wanted,
    /// When the file was made on the side that has kept it.
    pub born: Option<Time>,
    /// The side whose history has put it at its path.
    witness: Option<Side>,
}

impl Version {
    /// One of which no history has more to say.
    pub(super) fn of(wanted: Wanted) -> Self {
        Self { wanted, born: None, witness: None }
    }
    pub(super) fn is_kept(&self) -> bool {
        self.wanted.source.kept.is_some()
    }
}

/// What one run took at and below a path, and the folders above it.
pub(super) struct Taking<'a> {
    pub run: &'a PastRun,
    pub versions: Vec<Version>,
}

/// The tree as it was before the runs that have been wound back.
pub(super) struct Timeline(BTreeMap<RelPath, Version>);

impl Timeline {
    /// Starts from the present. The local side has the say, unless only its file was saved after `time`.
    pub(super) fn new(trees: &Sides<Entry>, time: Option<Time>) -> Self {
        let is_later = |entry: &Entry| time.is_some_and(|time| is_saved_after(entry, time));
        let mut versions = BTreeMap::<_, Version>::new();
        for holder in [Side::Remote, Side::Local] {
            for (path, entry) in state::walk(RelPath::default(), &trees[holder]).skip(1) {
                let is_older = |Version { wanted, .. }: &Version| {
                    wanted.entry.file().is_some() && !is_later(&wanted.entry)
                };
                if entry.skip().is_some() || (is_later(&entry) && versions.get(&path).is_some_and(is_older)) {
                    continue;
                }
                let entry = entry.with_children(Vec::new());
                let wanted = Wanted { holder, source: path.clone().into(), path: path.clone(), entry };
                versions.insert(path, Version::of(wanted));
            }
        }
        Self(versions)
    }

    /// All at and below `path`, sorted.
    pub(super) fn at<'a>(&'a self, path: &'a RelPath) -> impl Iterator<Item = &'a Version> {
        self.0.range(path..).take_while(|(below, _)| below.is_within(path)).map(|(_, version)| version)
    }

    fn take(&mut self, path: &RelPath) -> Vec<Version> {
        let paths: Vec<_> = self.at(path).map(|version| version.wanted.path.clone()).collect();
        paths.iter().filter_map(|path| self.0.remove(path)).collect()
    }

    fn put(&mut self, version: Version) {
        let path = version.wanted.path.clone();
        if !version.wanted.entry.is_folder() {
            self.take(&path);
        }
        self.0.insert(path, version);
    }

    /// Takes back `run`, and gives the versions that it took from their paths, by deleting,
    /// replacing or renaming them.
    pub(super) fn rewind(&mut self, run: &PastRun, base: &Base) -> Vec<Version> {
        let is_foreign = base.run_number(&run.id).is_none();
        let with = |deed: fn(&Deed) -> bool| run.records.iter().filter(move |(_, record)| deed(&record.deed));
        let mut taken = Vec::new();
        for (side, record) in &run.records {
            let Deed::Moved(to) = &record.deed else { continue };
            // A third machine's rename is in both histories once it has been passed on. Taking it
            // back twice would move whatever had the new name before.
            let is_taken_back = |path| self.0.get(path).is_some_and(|now| now.witness == Some(side.other()));
            if is_foreign && (is_taken_back(&record.kept.path) || is_taken_back(to)) {
                continue;
            }
            for mut version in self.take(to) {
                version.witness = Some(*side);
                version.wanted.path =
                    record.kept.path.join(version.wanted.path.below(to).unwrap_or_default());
                taken.push(version);
            }
        }
        // A restore may have made on one side what the other had all along.
        let mut made = BTreeSet::new();
        for (_, Record { kept, .. }) in with(|deed| *deed == Deed::Made) {
            if !made.insert(&kept.path) || (kept.entry.is_folder() && self.at(&kept.path).nth(1).is_none()) {
                self.take(&kept.path);
            }
        }
        taken.extend(with(Deed::keeps).map(|(side, record)| Version {
            wanted: version(*side, record),
            // Before a restore took it, its birth was not known. A second one has to choose as the first did.
            born: record.born.filter(|_| !run.id.starts_with(Run::RESTORE)),
            witness: Some(*side),
        }));
        // In reverse, so that of several for one path the first stands.
        for version in taken.iter().rev() {
            self.put(version.clone());
        }
        for (_, Record { kept, .. }) in
            with(|deed| *deed == Deed::Adjusted).filter(|(_, record)| !is_only_about_properties(record))
        {
            if let Some(Version { wanted, .. }) = self.0.get_mut(&kept.path) {
                wanted.entry = with_attributes(&wanted.entry, &kept.entry);
            }
        }
        taken
    }
}

/// `entry` with the mode and time of `old`, if both are of one kind.
pub(super) fn with_attributes(entry: &Entry, old: &Entry) -> Entry {
    match (&entry.kind, &old.kind) {
        (Kind::File(file), Kind::File(old)) if file.size == old.size && !file.corrupt => {
            Node::new(&entry.name, Kind::File(file.with_attributes(old)))
        }
        (Kind::Folder(folder), Kind::Folder(old)) => {
            Node::new(&entry.name, Kind::Folder(folder.with_mode(old.mode)))
        }
        _ => entry.clone(),
    }
}

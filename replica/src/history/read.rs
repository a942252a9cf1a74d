//! Listing and opening what the history holds.

use super::folder::{RunFolder, source_name, visit};
use super::head::Head;
use super::list;
use super::notes::RunNotes;
use super::{Deed, HISTORY, Kept, Record, Run};
use crate::content::file::OpenFile;
use crate::disk::abilities::Abilities;
use crate::disk::access::mode_at;
use crate::disk::{Handle, Open, Stat, Type, if_present};
use crate::properties::{Carrier, Subject};
use crate::root::Root;
use crate::root::stores::stores;
use state::properties::Past;
use state::{Entry, Folder, Kind, Node, Problem, RelPath, Source, Stamp};
use std::io;
use std::rc::Rc;

pub(crate) async fn runs(root: &Rc<Root>) -> Result<Vec<Run>, Problem> {
    let mut runs = Vec::new();
    for mut folder in list::folders(root)? {
        folder.measure().await;
        runs.push(folder.run);
    }
    Ok(runs)
}

/// Tells `emit` what all runs, or the one named, did at or below `path`, oldest first. The folders
/// above a version count, and so does a move of one above `path`.
pub(crate) async fn records(
    root: &Rc<Root>,
    run: Option<&str>,
    path: &RelPath,
    mut emit: impl AsyncFnMut(Record) -> Result<(), Problem>,
) -> Result<(), Problem> {
    for folder in list::folders(root)?.iter().filter(|folder| run.is_none_or(|id| id == folder.run.id)) {
        turn::spend(20).await;
        let Some(top) = if_present(folder.open())? else { continue };
        let (notes, abilities) = (RunNotes::load(&top), abilities_of(root, &top)?);
        let kept = |path, entry| Kept { run: folder.run.id.clone(), time: folder.run.time, path, entry };
        let mut version = async |parent: &Handle, path: RelPath, stat: Stat| {
            let Some(entry) = entry_of(parent, &path, &stat, abilities)? else { return Ok(()) };
            let entry = notes.with_attributes(&path, &entry).unwrap_or(entry);
            // Only a run that has ended in order has noted every deed but its deletions.
            let is_deleted = folder.order.is_some() && folder.sealed && !entry.is_folder();
            let (deed, left, born) = match notes.taking(&path) {
                Some(noted) => (noted.deed, noted.left, noted.born),
                None => (if is_deleted { Deed::Deleted } else { Deed::Took }, None, stat.born),
            };
            emit(Record { kept: kept(path, entry), deed, born, left }).await
        };
        if let Ok((parent, name)) = folder.descend(path)
            && parent.stat_at(name).is_ok()
        {
            for above in path.parent().lineage() {
                let (parent, name) = folder.descend(&above)?;
                version(&parent, above.clone(), parent.stat_at(name)?).await?;
            }
            visit(&parent, name, path.clone(), &mut version).await?;
        }
        for (at, noted) in notes.other_deeds() {
            let overlaps = |other: &RelPath| other.is_within(path) || path.is_within(other);
            if overlaps(&at) || matches!(&noted.deed, Deed::Moved(to) if overlaps(to)) {
                emit(Record { kept: kept(at, noted.entry), deed: noted.deed, born: None, left: noted.left })
                    .await?;
            }
        }
    }
    Ok(())
}

fn entry_of(parent: &Handle, path: &RelPath, stat: &Stat, abilities: Abilities) -> io::Result<Option<Entry>> {
    let kind = match stat.kind {
        _ if path.is_root() => return Ok(None),
        Type::File => {
            // Release 0.1 did not note the mode of a file with an access list.
            let mode =
                mode_at(parent, path.name(), abilities, stat, None).unwrap_or(abilities.mode(stat, None));
            Kind::File(state::File { mode, ..abilities.file(stat, None) })
        }
        Type::Link => Kind::Link(parent.read_link(path.name())?.into()),
        Type::Folder => Kind::Folder(Folder::new(abilities.mode(stat, None), Stamp::NONE, Vec::new())),
        Type::Special => return Ok(None),
    };
    Ok(Some(Node::new(path.name(), kind)))
}

fn abilities_of(root: &Root, folder: &Handle) -> io::Result<Abilities> {
    let (id, volumes) = (folder.stat()?.volume(), root.volumes.borrow());
    let volume = volumes.values().chain([&root.top.volume]).find(|volume| volume.id == id);
    Ok(volume.map_or(Abilities::NATIVE, |volume| volume.abilities))
}

/// The folder that holds `path` in the run's folder of this name.
pub(crate) fn open_parent(root: &Rc<Root>, name: &str, path: &RelPath) -> Result<Handle, Problem> {
    let open = || {
        let folders = root.run_folders.borrow();
        folders.get(name).and_then(|(history, name)| history.open(name, Open::Folder).ok())
    };
    let top = match open() {
        Some(top) => top,
        // Sealing and pruning rename a folder.
        None => {
            let named = |folder: RunFolder| {
                (source_name(folder.run.time, &folder.run.id), (folder.history, folder.name))
            };
            root.run_folders.replace(list::folders(root)?.into_iter().map(named).collect());
            open().ok_or_else(|| Problem::failed("that run is no longer in the history"))?
        }
    };
    Ok(path.parent().parts().try_fold(top, |folder, name| folder.open(name, Open::Folder))?)
}

pub(crate) fn open_kept(root: &Rc<Root>, folder: &str, path: &RelPath) -> Result<OpenFile, Problem> {
    let parent = open_parent(root, folder, path)?;
    OpenFile::new(&parent, path.name(), abilities_of(root, &parent)?)
}

/// Looks up the properties of versions, and of what runs adjusted. It holds the notes of the run's
/// folder that was last asked about.
#[derive(Default)]
pub(crate) struct KeptProperties(Option<(String, RunNotes)>);

impl KeptProperties {
    pub(crate) fn of(
        &mut self,
        root: &Rc<Root>,
        carrier: &Carrier,
        Source { kept, path }: &Source,
    ) -> Option<Past> {
        let run = kept.as_ref().filter(|_| !path.is_root())?;
        if self.0.as_ref().is_none_or(|(known, _)| known != run) {
            self.0 = Some((run.clone(), RunNotes::load(&open_parent(root, run, &RelPath::default()).ok()?)));
        }
        if let Some(Past { before, after, .. }) = self.0.as_ref()?.1.properties(path) {
            let narrow = |properties| carrier.narrow(&properties);
            return Some(Past::new(narrow(before), after.map(narrow)));
        }
        let parent = open_parent(root, run, path).ok()?;
        let (stat, volumes) = (parent.stat_at(path.name()).ok()?, root.volumes.borrow());
        let volume = volumes.values().chain([&root.top.volume]).find(|volume| volume.id == stat.volume())?;
        let subject = Subject::at(&parent, path.name(), stat.kind).ok()?;
        Some(Past::new(carrier.read(volume, &subject).ok()?, None))
    }
}

/// Tells, once, of versions that a program has written to since the last runs took them. That is a
/// program which had the file open, and which this user could not see.
pub(crate) async fn late_writes(root: &Rc<Root>) -> Result<Vec<String>, Problem> {
    let (notices, told) = find_late_writes(root).await?;
    if !told.is_empty() {
        Head::edit(root, |head| head.recent.retain(|name| !told.contains(name)))?;
    }
    Ok(notices)
}

/// Whether [`late_writes`] may have something to say.
pub(crate) async fn has_late_writes(root: &Rc<Root>) -> bool {
    !find_late_writes(root).await.is_ok_and(|(notices, _)| notices.is_empty())
}

/// The notices, and the runs that they are about.
async fn find_late_writes(root: &Rc<Root>) -> Result<(Vec<String>, Vec<String>), Problem> {
    let (mut notices, mut told) = (Vec::new(), Vec::new());
    let recent = Head::read(root)?.recent;
    let histories = stores(root)?
        .into_iter()
        .filter(|_| !recent.is_empty())
        .filter_map(|store| store.open(HISTORY, Open::Folder).ok());
    for history in histories {
        for folder in recent.iter().filter_map(|name| RunFolder::parse(&history, name.as_bytes().into())) {
            // A write gives a file one time for both; the rename into the history moved only the second.
            let taken = folder.run.time.as_nanos() + 10_000_000;
            let tell = |path: RelPath, stat: &Stat| {
                if stat.kind == Type::File
                    && stat.modified == stat.changed
                    && stat.modified.as_nanos() > taken
                {
                    notices.push(format!(
                        "warning: a program wrote to the old {path} in {} after a sync had replaced or deleted it. \
                         To see what it wrote, run with: --restore {path} --at {} --to PLACE",
                        root.replica.name(),
                        folder.run.id
                    ));
                    told.push(String::from_utf8_lossy(&folder.name).into_owned());
                }
            };
            folder.each_version(tell).await;
        }
    }
    Ok((notices, told))
}

//! Listing and opening what the history holds.

use super::attributes::Attributes;
use super::{Kept, Run, Shelf, all_shelves, folder_name};
use crate::content::file::OpenFile;
use crate::disk::abilities::Abilities;
use crate::disk::{Handle, Open, Type, if_present};
use crate::names::is_reserved;
use crate::root::Root;
use state::{Entry, Folder, Kind, Node, Problem, RelPath, Stamp};
use std::io;
use std::rc::Rc;

pub(crate) async fn runs(root: &Rc<Root>) -> Result<Vec<Run>, Problem> {
    let mut runs = Vec::new();
    for mut shelf in all_shelves(root)? {
        shelf.measure().await;
        runs.push(shelf.run);
    }
    Ok(runs)
}

pub(crate) async fn versions(
    root: &Rc<Root>,
    run: Option<&str>,
    path: &RelPath,
    mut emit: impl AsyncFnMut(Kept) -> Result<(), Problem>,
) -> Result<(), Problem> {
    for shelf in all_shelves(root)?.iter().filter(|shelf| run.is_none_or(|id| id == shelf.run.id)) {
        turn::spend(20).await;
        let Ok((folder, name)) = descend(shelf, path) else { continue };
        let abilities = abilities_of(root, &folder)?;
        let top = shelf.history.open(&shelf.name, Open::Folder).ok();
        let attributes = top.and_then(|top| Attributes::load(&top)).unwrap_or_default();
        let mut kept = async |path: RelPath, entry: Entry| {
            if path.is_root() {
                return Ok(());
            }
            let entry = attributes.restore(&path, &entry).unwrap_or(entry);
            emit(Kept { run: shelf.run.id.clone(), time: shelf.run.time, path, entry }).await
        };
        if folder.stat_at(name).is_ok() {
            for above in path.parent().lineage() {
                let (parent, name) = descend(shelf, &above)?;
                let folder =
                    Folder::new(abilities.mode(&parent.stat_at(name)?, None), Stamp::NONE, Vec::new());
                kept(above.clone(), Node::new(name, Kind::Folder(folder))).await?;
            }
        }
        visit(&folder, name, path.clone(), abilities, &mut kept).await?;
    }
    Ok(())
}

fn abilities_of(root: &Root, folder: &Handle) -> io::Result<Abilities> {
    let (id, volumes) = (folder.stat()?.volume(), root.volumes.borrow());
    Ok(volumes
        .values()
        .chain([&root.top.volume])
        .find(|volume| volume.id == id)
        .map_or(Abilities::NATIVE, |volume| volume.abilities))
}

/// The folder that would hold `path` in a run, and its name there.
fn descend<'a>(shelf: &'a Shelf, path: &'a RelPath) -> io::Result<(Handle, &'a [u8])> {
    path.parts().try_fold((shelf.history.clone(), &*shelf.name), |(folder, name), next| {
        Ok((folder.open(name, Open::Folder)?, next))
    })
}

pub(super) async fn visit(
    folder: &Handle,
    name: &[u8],
    path: RelPath,
    abilities: Abilities,
    emit: &mut impl AsyncFnMut(RelPath, Entry) -> Result<(), Problem>,
) -> Result<(), Problem> {
    turn::spend(5).await;
    let Some(stat) = if_present(folder.stat_at(name))?.filter(|_| !is_reserved(name)) else { return Ok(()) };
    let kind = match stat.kind {
        Type::File => Kind::File(abilities.file(&stat, None)),
        Type::Link => Kind::Link(folder.read_link(name)?.into()),
        Type::Folder => Kind::Folder(Folder::new(abilities.mode(&stat, None), Stamp::NONE, Vec::new())),
        Type::Special => return Ok(()),
    };
    emit(path.clone(), Node::new(path.name(), kind)).await?;
    if stat.kind == Type::Folder {
        let inner = folder.open(name, Open::Folder)?;
        let mut names = inner.list()?;
        names.sort_unstable();
        for name in names {
            Box::pin(visit(&inner, &name, path.join(&name).within_limits()?, abilities, emit)).await?;
        }
    }
    Ok(())
}

pub(crate) fn open_kept(root: &Rc<Root>, folder: &str, path: &RelPath) -> Result<OpenFile, Problem> {
    let cached = root.last_shelf.borrow().clone().filter(|(name, _)| name == folder);
    let shelf = match cached {
        Some((_, shelf)) => shelf,
        None => {
            let found = all_shelves(root)?
                .into_iter()
                .find(|shelf| folder_name(shelf.run.time, &shelf.run.id) == folder);
            let found = found.ok_or_else(|| Problem::failed("that run is no longer in the history"))?;
            found.history.open(&found.name, Open::Folder)?
        }
    };
    root.last_shelf.replace(Some((folder.into(), shelf.clone())));
    let parent = path.parent().parts().try_fold(shelf, |folder, name| folder.open(name, Open::Folder))?;
    OpenFile::new(&parent, path.name(), abilities_of(root, &parent)?)
}

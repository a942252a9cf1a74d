//! The last-moment checks, by which no step takes a version that the scan has not seen.

use crate::content::file::OpenFile;
use crate::disk::access::mode_at;
use crate::disk::{Handle, Open, Stat, Type, Writers, changed_if_gone, if_present};
use crate::root::{Place, Root, fresh_stat};
use state::{Entry, Kind, Mode, Problem};
use std::time::Duration;

/// A listing of the files that are open for writing serves for this long.
const WRITERS_FRESH: Duration = Duration::from_secs(1);

/// What is at `name`, provided that it is the file or link `seen`.
pub(crate) async fn verify(
    root: &Root,
    place: &Place,
    name: &[u8],
    seen: &Entry,
) -> Result<Option<Stat>, Problem> {
    let Some(stat) = if_present(fresh_stat(place, &place.handle, name))? else { return Ok(None) };
    let abilities = place.volume.abilities;
    let same = match (&seen.kind, stat.kind) {
        (Kind::File(file), Type::File) if file.stamp.get() == abilities.stamp(&stat) => true,
        // The stamp was too fresh to trust, or moved when another hard link to the file went.
        (Kind::File(file), Type::File)
            if file.size == stat.size && has_mode(place, name, &stat, file.mode) =>
        {
            let handle = place.handle.open(name, Open::Read).map_err(changed_if_gone)?;
            let found = OpenFile { handle, stat, abilities }.fingerprint(root.algorithm.get()).await?;
            // Reading took time, in which the name may have gone to another file.
            let after = fresh_stat(place, &place.handle, name).map_err(changed_if_gone)?;
            file.fingerprint.get() == Some(&found) && abilities.stamp(&after) == abilities.stamp(&stat)
        }
        (Kind::Link(target), Type::Link) => **target == *place.handle.read_link(name)?,
        _ => false,
    };
    if same { Ok(Some(stat)) } else { Err(Problem::changed()) }
}

pub(super) fn has_mode(place: &Place, name: &[u8], stat: &Stat, mode: Mode) -> bool {
    mode_at(&place.handle, name, place.volume.abilities, stat, mode).is_ok_and(|now| now == mode)
}

/// Whether what is at `name`, perhaps after a rename, is what was checked before.
pub(super) fn is_still(place: &Place, folder: &Handle, name: &[u8], before: &Stat) -> Option<Stat> {
    let same = |now: &Stat| now.kind == Type::Folder || before.same_data(now);
    let same_inode = |now: &Stat| !place.volume.abilities.native || before.same_inode(now);
    fresh_stat(place, folder, name).ok().filter(|now| same(now) && same_inode(now))
}

/// Keeps a file in the tree while another program may still write to it through a handle.
#[derive(Default)]
pub(crate) struct OpenFiles(Option<(Duration, Writers)>);

impl OpenFiles {
    pub(crate) fn refuse_if_open(&mut self, root: &Root, name: &[u8], stat: &Stat) -> Result<(), Problem> {
        if stat.kind != Type::File {
            return Ok(());
        }
        self.0.take_if(|(listed, _)| turn::now() > *listed + WRITERS_FRESH);
        let (_, writers) = self.0.get_or_insert_with(|| (turn::now(), root.replica.disk().writers()));
        match writers.of(name, stat) {
            Some(writer) => Err(Problem::failed(format_args!(
                "{writer} has it open for writing, so it is left as it is; close it there, and sync again"
            ))),
            None => Ok(()),
        }
    }
}

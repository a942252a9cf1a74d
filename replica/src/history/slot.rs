//! The place to which one version goes when it leaves the tree.

use super::budget::reserve;
use crate::content::file::OpenFile;
use crate::content::fill::Filling;
use crate::content::piece::Piece;
use crate::disk::access::{copy_privileges, inherit};
use crate::disk::flush::flush;
use crate::disk::{Handle, Open, Rename, Stat, Type, if_present, try_set_time};
use crate::root::Place;
use state::{Algorithm, Problem};
use std::cell::Cell;

/// A free name for a version that is about to leave the tree.
pub(crate) struct Slot {
    pub folder: Handle,
    pub name: Vec<u8>,
    /// If not, it is a staging name beside the file, and the version is removed once it is checked.
    pub is_history: bool,
    pub(super) spared: Cell<bool>,
}

impl Slot {
    /// Fills the slot with a copy of the file or link at `name`.
    pub(crate) async fn copy_from(&self, place: &Place, name: &[u8], stat: &Stat) -> Result<(), Problem> {
        if !self.is_history {
            return Ok(());
        }
        if stat.kind == Type::Link {
            return Ok(self.folder.create_link(&self.name, &place.handle.read_link(name)?)?);
        }
        self.copy(&OpenFile::new(&place.handle, name, place.volume.abilities)?, Rename::NoReplace).await
    }

    /// Gives the version an inode of its own if it has other names, through which it could be
    /// changed. That is left where the copy would eat into the disk's reserve.
    pub(super) async fn unshare(&self, place: &Place, stat: &Stat) {
        let is_shared =
            stat.kind == Type::File && self.folder.ownership(&self.name).is_ok_and(|file| file.links > 1);
        let fits = || {
            self.folder
                .filesystem()
                .is_ok_and(|disk| disk.free.saturating_sub(stat.size) > reserve(&self.folder))
        };
        if is_shared
            && fits()
            && let Ok(source) = OpenFile::new(&self.folder, &self.name, place.volume.abilities)
        {
            let _ = self.copy(&source, Rename::Replace).await;
        }
    }

    async fn copy(&self, source: &OpenFile, how: Rename) -> Result<(), Problem> {
        // Under a staging name, so that a crash cannot leave half a version in the history.
        let draft = b".tlvsync-0000000000000000";
        if_present(self.folder.remove(draft))?;
        let (copy, file) =
            (self.folder.open(draft, Open::PRIVATE)?, source.abilities.file(&source.stat, None));
        let copied = async {
            let mut filling = Filling::new(&copy, &file, false, Algorithm::Blake3);
            let fingerprint = filling.copy(source).await?;
            filling.add(&Piece::End(fingerprint)).await?;
            try_set_time(&copy, file.time)?;
            file.mode.map(|mode| inherit(&copy, &source.handle, None, mode)).transpose()?;
            let _ = copy_privileges(&copy, &source.handle, source.stat.mode);
            flush(&copy).await?;
            self.folder.rename(draft, &self.folder, &self.name, how)?;
            Ok(flush(&self.folder).await?)
        };
        copied.await.inspect_err(|_: &Problem| _ = self.folder.remove(draft))
    }

    /// The slot holds something that nobody has seen. Without a history, it gets a name in plain sight.
    pub(crate) fn spare(&self) {
        if !self.is_history {
            let _ = self.folder.rename(
                &self.name,
                &self.folder,
                &[b"rescued", &self.name[..]].concat(),
                Rename::NoReplace,
            );
        }
        self.spared.set(true);
    }
}

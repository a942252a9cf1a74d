//! The folder of one run: `TIME_ID_nORDER`, and once it is sealed `TIME_ID_FILES_BYTES_nORDER`.

use super::Run;
use crate::disk::{Handle, Open, Rename, Stat, Type, destroy, if_present};
use crate::names::is_reserved;
use jiff::Timestamp;
use state::{Problem, RelPath, Time};
use std::io;

/// What a run or a version costs beside its bytes, so that many tiny ones are bounded too.
pub(super) const OVERHEAD: u64 = 8192;

/// How a [`state::Source`] names the folder, which stays the same when it is sealed.
pub(super) fn source_name(time: Time, id: &str) -> String {
    let time = Timestamp::new(time.seconds, time.nanos as i32).unwrap_or_default();
    format!("{}_{id}", time.strftime("%Y%m%dT%H%M%S%.9fZ"))
}

pub(super) struct RunFolder {
    pub history: Handle,
    pub name: Box<[u8]>,
    pub run: Run,
    /// Its place in the history. Release 0.1 wrote none.
    pub order: Option<u64>,
    pub sealed: bool,
}

impl RunFolder {
    pub(super) fn create(history: &Handle, id: &str, time: Time, order: u64) -> io::Result<Self> {
        let name = format!("{}_n{order}", source_name(time, id)).into_bytes().into_boxed_slice();
        history.create_folder(&name, 0o700)?;
        let run = Run { id: id.into(), time, files: 0, bytes: 0 };
        Ok(Self { history: history.clone(), name, run, order: Some(order), sealed: false })
    }

    pub(super) fn parse(history: &Handle, name: Box<[u8]>) -> Option<Self> {
        let fields: Vec<_> = str::from_utf8(&name).ok()?.split('_').collect();
        let [time, id, rest @ ..] = &fields[..] else { return None };
        let time = jiff::civil::DateTime::strptime("%Y%m%dT%H%M%S%.fZ", time).ok()?;
        let time = jiff::tz::Offset::UTC.to_timestamp(time).ok()?;
        let time = Time { seconds: time.as_second(), nanos: time.subsec_nanosecond().try_into().ok()? };
        let number = |at: usize| rest.get(at)?.parse().ok();
        let totals = number(0).zip(number(1));
        let (files, bytes) = totals.unwrap_or_default();
        let order = rest.last().and_then(|field| field.strip_prefix('n')?.parse().ok());
        let run = Run { id: (*id).into(), time, files, bytes };
        Some(Self { history: history.clone(), run, order, sealed: totals.is_some(), name })
    }

    pub(super) fn open(&self) -> io::Result<Handle> {
        self.history.open(&self.name, Open::Folder)
    }

    pub(super) fn device(&self) -> u64 {
        self.history.stat().map_or(0, |stat| stat.device)
    }

    pub(super) fn cost(&self) -> u64 {
        self.run.bytes.saturating_add(self.run.files.saturating_add(1).saturating_mul(OVERHEAD))
    }

    /// Writes the run's totals into its name, so that nobody needs to count them again.
    pub(super) fn seal(&mut self) {
        let Run { id, time, files, bytes } = &self.run;
        let order = self.order.map(|order| format!("_n{order}")).unwrap_or_default();
        let name = format!("{}_{files}_{bytes}{order}", source_name(*time, id)).into_bytes();
        if self.history.rename(&self.name, &self.history, &name, Rename::NoReplace).is_ok() {
            (self.name, self.sealed) = (name.into(), true);
        }
    }

    /// Counts what an interrupted or unfinished run holds.
    pub(super) async fn measure(&mut self) {
        if !self.sealed {
            let (mut files, mut bytes) = (0, 0u64);
            self.each_version(|_, stat| (files, bytes) = (files + 1, bytes.saturating_add(stat.size))).await;
            (self.run.files, self.run.bytes) = (files, bytes);
        }
    }

    /// Tells `see` of each file and link, as far as they can be listed.
    pub(super) async fn each_version(&self, mut see: impl FnMut(RelPath, &Stat)) {
        let mut files = async |_: &Handle, path, stat: Stat| {
            if stat.kind != Type::Folder {
                see(path, &stat);
            }
            Ok(())
        };
        let _ = visit(&self.history, &self.name, RelPath::default(), &mut files).await;
    }

    /// Removes one version, and the folders that this leaves empty.
    pub(super) fn remove(&self, path: &RelPath) -> io::Result<()> {
        let (folder, name) = self.descend(path)?;
        folder.remove(name)?;
        for above in path.parent().lineage() {
            if self.descend(&above).and_then(|(folder, name)| folder.remove_folder(name)).is_err() {
                break;
            }
        }
        Ok(())
    }

    /// The folder that would hold `path`, and its name there.
    pub(super) fn descend<'a>(&'a self, path: &'a RelPath) -> io::Result<(Handle, &'a [u8])> {
        path.parts().try_fold((self.history.clone(), &*self.name), |(folder, name), next| {
            Ok((folder.open(name, Open::Folder)?, next))
        })
    }

    pub(super) async fn destroy(&self) {
        // Renamed first, so that a crash cannot leave part of a run that passes for the whole.
        let doomed = [DOOMED, &self.name[..]].concat();
        let renamed = self.history.rename(&self.name, &self.history, &doomed, Rename::NoReplace).is_ok();
        let _ = destroy(&self.history, if renamed { &doomed } else { &self.name }).await;
    }
}

/// How the name of a folder starts that is being removed.
pub(super) const DOOMED: &[u8] = b"doomed_";

/// Tells `see` of the entry `name` and all below it, each with the folder that holds it.
pub(super) async fn visit(
    folder: &Handle,
    name: &[u8],
    path: RelPath,
    see: &mut impl AsyncFnMut(&Handle, RelPath, Stat) -> Result<(), Problem>,
) -> Result<(), Problem> {
    turn::spend(5).await;
    let Some(stat) = if_present(folder.stat_at(name))?.filter(|_| !is_reserved(name)) else { return Ok(()) };
    see(folder, path.clone(), stat).await?;
    if stat.kind == Type::Folder {
        let inner = folder.open(name, Open::Folder)?;
        let mut names = inner.list()?;
        names.sort_unstable();
        for name in names {
            Box::pin(visit(&inner, &name, path.join(&name).within_limits()?, see)).await?;
        }
    }
    Ok(())
}

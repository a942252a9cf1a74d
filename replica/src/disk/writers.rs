//! Which files other processes have open for writing.
//!
//! What such a process writes after we replace or delete its file goes to a file that has no name
//! in the tree. Only the processes of this user, on this machine, can be seen.

use super::Stat;
use rustix::fs::{self, AtFlags, Mode, OFlags, RawDir};
use std::collections::BTreeMap;
use std::mem::MaybeUninit;
use std::os::unix::fs::MetadataExt;

/// A snapshot of the descriptors that are open for writing.
#[derive(Default)]
pub struct Writers {
    /// The process and the descriptor, by the file's name.
    by_name: BTreeMap<Vec<u8>, Vec<(u32, String)>>,
}

impl Writers {
    pub(super) fn list() -> Self {
        let (mut writers, own) = (Self::default(), std::process::id());
        for entry in std::fs::read_dir("/proc").into_iter().flatten().flatten() {
            let process = entry.file_name().to_str().and_then(|name| name.parse().ok());
            if let Some(process) = process.filter(|&process| process != own) {
                let _ = writers.add(process);
            }
        }
        writers
    }

    /// Looks only at the links in `/proc`: following one could hang on a share that is down.
    fn add(&mut self, process: u32) -> std::io::Result<()> {
        let folder =
            fs::open(format!("/proc/{process}/fd"), OFlags::DIRECTORY | OFlags::CLOEXEC, Mode::empty())?;
        let mut buffer = [MaybeUninit::uninit(); 4096];
        let mut descriptors = RawDir::new(&folder, &mut buffer);
        while let Some(descriptor) = descriptors.next() {
            let descriptor = descriptor?;
            let number = descriptor.file_name();
            if number.to_bytes().starts_with(b".") {
                continue;
            }
            let Ok(target) = fs::readlinkat(&folder, number, Vec::new()) else { continue };
            let path = target.as_bytes();
            // The link's own mode says how the file was opened.
            let is_writing = || {
                fs::statat(&folder, number, AtFlags::SYMLINK_NOFOLLOW)
                    .is_ok_and(|link| link.st_mode & 0o200 != 0)
            };
            if path.starts_with(b"/") && is_writing() {
                let name = path.rsplit(|&byte| byte == b'/').next().unwrap_or_default();
                self.by_name.entry(name.into()).or_default().push((process, number.to_string_lossy().into()));
            }
        }
        Ok(())
    }

    /// Names a process that still has the file `stat`, called `name`, open for writing.
    pub(crate) fn of(&self, name: &[u8], stat: &Stat) -> Option<String> {
        let (process, _) = self.by_name.get(name)?.iter().find(|(process, descriptor)| {
            std::fs::metadata(format!("/proc/{process}/fd/{descriptor}"))
                .is_ok_and(|open| (open.dev(), open.ino()) == (stat.device, stat.inode))
        })?;
        let program = std::fs::read(format!("/proc/{process}/comm")).unwrap_or_default();
        Some(format!("process {process} ({})", state::text::printable(program.trim_ascii_end())))
    }
}

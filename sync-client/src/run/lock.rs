//! The lock by which one run at a time has a pair.

use replica::Store;
use replica::disk::{Handle, Lock};
use state::Problem;
use std::time::Duration;

/// How long a run waits for another on the same pair, which may just be ending.
const LOCK_PATIENCE: Duration = Duration::from_secs(2);

/// Whether a job takes the pair's lock, without which it does not save the base.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Locking {
    Never,
    IfFree,
    Always,
}

/// Locks the pair whose state is in `store`. The kernel lets go when this process ends, however it does.
pub(super) async fn take(store: &Store, locking: Locking) -> Result<Option<Handle>, Problem> {
    if locking == Locking::Never {
        return Ok(None);
    }
    let failed = |error| store.problem("lock", error);
    let (folder, deadline) = (store.at("lock").create().map_err(failed)?, turn::now() + LOCK_PATIENCE);
    while !folder.lock(Lock::Try).map_err(failed)? {
        if locking == Locking::IfFree {
            return Ok(None);
        }
        if turn::now() > deadline {
            let holder =
                folder.stat().ok().and_then(|stat| holder(stat.inode)).unwrap_or("another process".into());
            return Err(Problem::refused(format_args!(
                "{holder} is synchronizing this pair. Nothing was changed. Wait for it, or stop it"
            )));
        }
        turn::sleep(Duration::from_millis(20)).await;
    }
    Ok(Some(folder))
}

/// Who has locked an inode, from the kernel's table: a note of our own would be a write in every run.
fn holder(inode: u64) -> Option<String> {
    let (locks, suffix) = (std::fs::read_to_string("/proc/locks").ok()?, format!(":{inode}"));
    let process = locks.lines().find_map(|line| match line.split_whitespace().collect::<Vec<_>>()[..] {
        [_, "FLOCK", _, _, process, file, ..] if file.ends_with(&suffix) => Some(process),
        _ => None,
    })?;
    let command = std::fs::read(format!("/proc/{process}/cmdline")).unwrap_or_default();
    Some(format!("process {process} ({})", String::from_utf8_lossy(&command).replace('\0', " ").trim()))
}

//! Looking for rot in the vaults that a server keeps. A pack's name is its hash, so that needs no key.

use crate::service::{Server, Share};
use replica::Ledger;
use state::Problem;
use std::time::Duration;
use storage::{Range, Section, Storage};

/// Each vault is read in full this often, in seconds.
const INTERVAL: u64 = 7 * 86_400;
/// How often it is looked whether that is due.
const LOOK: Duration = Duration::from_secs(3600);
/// The bytes a second that it reads, which leaves the disk to the clients.
const RATE: f64 = (16 << 20) as f64;

/// Never ends.
pub(crate) async fn scrub(server: &Server) {
    loop {
        for share in &server.shares {
            if share.is_vault().await
                && let Err(problem) = scrub_if_due(server, share).await
            {
                server.log.event(share.replica.store().disk.now(), "error", &share.name, &problem);
            }
        }
        turn::sleep(LOOK).await;
    }
}

async fn scrub_if_due(server: &Server, share: &Share) -> Result<(), Problem> {
    let (store, folder) = (share.replica.store(), share.storage());
    let mut ledger = Ledger::load(store, "scrub")?;
    let last = ledger.note("finished").and_then(|time| time.parse::<i64>().ok());
    if last.is_some_and(|last| last.abs_diff(store.disk.now().unix()) < INTERVAL) {
        return Ok(());
    }
    folder.sweep();
    for section in [Section::Keys, Section::Packs] {
        for (name, size) in folder.list(section, None).await? {
            let trouble = match folder.read(name, Range::ALL).await {
                Ok(Some(bytes)) if !name.fits(&bytes) => {
                    Some(Problem::failed(format_args!("{name} has rotted")))
                }
                read => read.err(),
            };
            if let Some(trouble) = trouble {
                let advice = Problem::failed(format_args!(
                    "{trouble}. On a device, run sync-client --vault --verify --repair"
                ));
                server.log.event(store.disk.now(), "corrupt", &share.name, &advice);
            }
            turn::sleep(Duration::from_secs_f64(size.min(storage::MAX_OBJECT) as f64 / RATE)).await;
        }
    }
    ledger.set_note("finished", Some(store.disk.now().unix().to_string()))
}

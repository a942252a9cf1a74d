//! Flushes that let the loop go on when they take long, so that a slow disk is no lost connection.

use super::Handle;
use std::io::{Error, Result};
use std::sync::mpsc::RecvTimeoutError;
use std::time::Duration;

/// Most flushes end within this, and nothing else happens meanwhile.
const PATIENCE: Duration = Duration::from_secs(1);
/// After that, the other tasks get a turn this often.
const TURN: Duration = Duration::from_millis(20);

/// Flushes one file or folder.
pub async fn flush(handle: &Handle) -> Result<()> {
    wait(handle, false).await
}

/// Flushes the filesystem that `handle` is on.
pub(crate) async fn flush_all(handle: &Handle) -> Result<()> {
    wait(handle, true).await
}

async fn wait(handle: &Handle, all: bool) -> Result<()> {
    let Some(outcome) = handle.flush_aside(all) else {
        return if all { handle.flush_all() } else { handle.flush() };
    };
    let mut patience = PATIENCE;
    loop {
        match outcome.recv_timeout(patience) {
            Ok(result) => return result,
            Err(RecvTimeoutError::Timeout) => turn::pause().await,
            Err(RecvTimeoutError::Disconnected) => return Err(Error::other("the flush broke off")),
        }
        patience = TURN;
    }
}

//! Flushes that let the loop go on when they take long, so that a slow disk holds up no other client
//! and is no lost connection.

use super::Handle;
use std::io::{Error, Result};
use std::sync::mpsc::{Receiver, RecvTimeoutError};
use std::time::Duration;

/// Most flushes end within this, and nothing else happens meanwhile.
const PATIENCE: Duration = Duration::from_millis(5);
/// After that the loop goes on, and looks again within a 32nd of the time so far, or this.
const LONGEST_WAIT: Duration = Duration::from_millis(20);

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
        let result = if all { handle.flush_all() } else { handle.flush() };
        turn::spend(100).await;
        return result;
    };
    outcome_of(&outcome).await
}

/// `None` if it has not ended within `patience`.
fn receive(outcome: &Receiver<Result<()>>, patience: Duration) -> Option<Result<()>> {
    match outcome.recv_timeout(patience) {
        Ok(result) => Some(result),
        Err(RecvTimeoutError::Timeout) => None,
        Err(RecvTimeoutError::Disconnected) => Some(Err(Error::other("the flush broke off"))),
    }
}

async fn outcome_of(outcome: &Receiver<Result<()>>) -> Result<()> {
    let (began, mut last) = (turn::now(), turn::now());
    turn::wait(|| {
        // Time stands still at the first look, and for a caller that lets no other task in.
        let is_alone = std::mem::replace(&mut last, turn::now()) == turn::now();
        let result = receive(outcome, if is_alone { PATIENCE } else { Duration::ZERO });
        if result.is_none() {
            turn::reached(
                turn::now() + LONGEST_WAIT.min((turn::now().saturating_sub(began) + PATIENCE) / 32),
            );
        }
        result
    })
    .await
}

/// Flushes that run while more is written, so that the one which has to be waited for is short.
/// A filesystem tells of an error only once, so theirs count as that one's.
#[derive(Default)]
pub(crate) struct HeadStart {
    running: Option<Receiver<Result<()>>>,
    error: Option<Error>,
    bytes: u64,
}

impl HeadStart {
    const BYTES: u64 = 32 << 20;
    /// What a file takes beside its content.
    const OVERHEAD: u64 = 4096;

    /// Hears that a file of `size` was written on the filesystem of `handle`.
    pub(crate) fn add(&mut self, handle: &Handle, size: u64) {
        self.bytes = self.bytes.saturating_add(size).saturating_add(Self::OVERHEAD);
        if self.bytes < Self::BYTES {
            return;
        }
        let last = self.running.as_ref().map_or(Some(Ok(())), |outcome| receive(outcome, Duration::ZERO));
        if let Some(result) = last {
            self.error = self.error.take().or(result.err());
            (self.running, self.bytes) = (handle.flush_aside(true), 0);
        }
    }

    /// Whether all have succeeded.
    pub(crate) async fn finish(self) -> Result<()> {
        if let Some(outcome) = &self.running {
            outcome_of(outcome).await?;
        }
        self.error.map_or(Ok(()), Err)
    }
}

//! A limit on bytes a second that several connections share.

use std::cell::Cell;
use std::time::Duration;

/// The most bytes that move in one step.
pub(crate) const STEP: usize = 256 << 10;
/// How much idle time may be made up for.
const BURST: Duration = Duration::from_millis(50);

/// The limit in one direction.
pub(crate) struct Pace {
    rate: Option<u64>,
    free_at: Cell<Duration>,
}

impl Pace {
    pub(crate) fn new(rate: Option<u64>) -> Self {
        Self { rate: rate.map(|rate| rate.max(1)), free_at: Cell::default() }
    }

    /// How many bytes may move before they are paid for.
    pub(crate) fn portion(&self) -> usize {
        self.rate.map_or(STEP, |rate| (rate / 20).clamp(1, STEP as u64) as usize)
    }

    /// Waits out `count` bytes. Each caller queues behind the last, so no connection falls silent
    /// for so long that the store hangs up.
    pub(crate) async fn pay(&self, count: usize) {
        if let Some(rate) = self.rate.filter(|_| count > 0) {
            let start = self.free_at.get().max(turn::now().saturating_sub(BURST));
            let end = start + Duration::from_secs_f64(count as f64 / rate as f64);
            self.free_at.set(end);
            turn::until(|| turn::reached(end)).await;
        }
        turn::spend_bytes(count).await;
    }
}

//! Limiting how often something happens.

use std::time::Duration;

/// So much a second, of which a burst may be used ahead.
#[derive(Clone, Copy, Debug)]
pub struct Allowance {
    rate: u64,
    ahead: Duration,
    /// When all that was used will have been earned.
    earned_at: Duration,
}

impl Allowance {
    /// An allowance of which nothing is used yet.
    pub fn new(rate: u64, burst: u64) -> Self {
        let rate = rate.max(1);
        let ahead = Duration::from_secs_f64(burst.saturating_sub(1) as f64 / rate as f64);
        Self { rate, ahead, earned_at: Duration::ZERO }
    }

    /// Whether it is as good as new.
    pub fn is_whole(&self) -> bool {
        self.earned_at <= turn::now()
    }

    /// Uses `amount`, even if that is more than is left, and gives the time by which it is earned.
    pub fn spend(&mut self, amount: u64) -> Duration {
        let span = Duration::from_secs_f64(amount as f64 / self.rate as f64);
        self.earned_at = self.earned_at.max(turn::now()) + span;
        self.earned_at
    }

    /// Uses one, if any is left. If not, there will be a turn when some is.
    pub fn take(&mut self) -> bool {
        let is_left = turn::reached(self.earned_at.saturating_sub(self.ahead));
        self.spend(is_left.into());
        is_left
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_burst_is_followed_by_the_rate() {
        let mut allowance = Allowance::new(4, 8);
        let mut taken = || (0..100).filter(|_| allowance.take()).count();
        let counts = turn::complete(async {
            let first = taken();
            turn::sleep(Duration::from_secs(1)).await;
            let second = taken();
            turn::sleep(Duration::from_secs(60)).await;
            [first, second, taken()]
        });
        assert_eq!(counts, Some([8, 4, 8]));
    }
}

//! A token bucket, which bounds the calls that the API's callers can make us send to the node.

use std::time::{Duration, Instant};

use parking_lot::Mutex;

const INTERVAL: Duration = Duration::from_millis(100);
const BURST: u32 = 20;

/// Ten calls a second, in bursts of twenty. It holds the time at which the bucket is full again.
#[derive(Default)]
pub struct Throttle(Mutex<Option<Instant>>);

impl Throttle {
    /// Takes a token and returns how long to wait before using it. If `wait` is false and no token
    /// is available now, it takes nothing and returns `None`.
    pub fn take(&self, now: Instant, wait: bool) -> Option<Duration> {
        let mut full = self.0.lock();
        let next = full.map_or(now, |full| full.max(now)) + INTERVAL;
        let delay = (next - now).saturating_sub(INTERVAL * BURST);
        (wait || delay.is_zero()).then(|| {
            *full = Some(next);
            delay
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_allows_a_burst_of_twenty_and_then_ten_a_second() {
        let throttle = Throttle::default();
        let start = Instant::now();
        let granted = |seconds| {
            (0..100)
                .filter_map(|_| throttle.take(start + Duration::from_secs(seconds), false))
                .count()
        };
        assert_eq!([0, 1, 60].map(granted), [20, 10, 20]);
        assert_eq!(throttle.take(start + Duration::from_secs(60), true), Some(INTERVAL));
    }
}

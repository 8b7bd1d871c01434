//! Notices when this process has stalled, as one does whose machine is paused or swapping.
//!
//! Followers decide admissions meanwhile. So a leader that wakes within its term may take ports for
//! free that they have just given away, in writes that no watch or dry run shows yet. And a Service
//! that it was admitting has landed on the follower's ports, not on those that it remembers.

use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::time::{sleep, sleep_until};

use crate::model::deadlines::{SETTLE, STALL};

const BEAT: Duration = Duration::from_millis(250);

#[derive(Default)]
pub struct Pulse(Mutex<Beats>);

#[derive(Default)]
struct Beats {
    last: Option<Instant>,
    settled: Option<Instant>,
}

impl Beats {
    /// Notes that the process runs `now`. After a stall, says until when to write no status.
    fn beat(&mut self, now: Instant) -> Option<Instant> {
        if self.last.replace(now).is_some_and(|last| now - last > STALL) {
            self.settled = Some(now + SETTLE);
        }
        self.settled.filter(|settled| now < *settled)
    }
}

impl Pulse {
    /// Runs until it is dropped.
    pub async fn keep(&self) {
        self.0.lock().last = None;
        loop {
            self.0.lock().beat(Instant::now());
            sleep(BEAT).await;
        }
    }

    /// Says whether there has just been a stall, and if so waits for the followers' writes to land.
    pub async fn waits_out_a_stall(&self) -> bool {
        let Some(settled) = self.0.lock().beat(Instant::now()) else { return false };
        sleep_until(settled.into()).await;
        true
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_status_is_written_for_a_second_after_a_gap_of_more_than_one() {
        let (start, mut beats) = (Instant::now(), Beats::default());
        let at = |millis| start + Duration::from_millis(millis);
        for (now, until) in [
            (5000, None),
            (6000, None),
            (7001, Some(8001)),
            (8000, Some(8001)),
            (8001, None),
            (20_000, Some(21_000)),
        ] {
            assert_eq!(beats.beat(at(now)), until.map(at), "at {now}");
        }
    }
}

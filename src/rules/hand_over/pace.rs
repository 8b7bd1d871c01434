//! How long a write will take, judged from the latest ones.
//!
//! Work is counted in the apiserver's round trips to etcd. Each port that is taken or freed costs
//! two, one port after another.

use std::time::Duration;

pub type Trips = u32;

/// A write that takes no port.
pub const PLAIN: Trips = 1;
/// An update that takes one port and frees one.
pub const MOVE: Trips = 6;

pub fn create(ports: usize) -> Trips {
    2 + 2 * Trips::from(u16::try_from(ports).unwrap_or(u16::MAX))
}

pub fn delete(ports: usize) -> Trips {
    4 + create(ports)
}

/// What any call costs before etcd is asked.
const OVERHEAD: Duration = Duration::from_millis(2);

/// The time of a trip in each of the latest writes.
#[derive(Clone, Copy, Debug, Default)]
pub struct Pace([Option<Duration>; 3]);

impl Pace {
    pub fn note(&mut self, trips: Trips, took: Duration) {
        self.0.rotate_right(1);
        self.0[0] = took.saturating_sub(OVERHEAD).checked_div(trips);
    }

    /// The least of them: a slow etcd slows every write, and a busy processor only some.
    pub fn trip(&self) -> Duration {
        self.0.into_iter().flatten().min().unwrap_or_default()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_slow_write_changes_nothing_and_three_set_the_pace() {
        let mut pace = Pace::default();
        let trips = [(1, 3), (1, 502), (create(4), 502), (1, 62)].map(|(trips, millis)| {
            pace.note(trips, Duration::from_millis(millis));
            pace.trip().as_millis()
        });
        assert_eq!(trips, [1, 1, 1, 50]);
    }
}

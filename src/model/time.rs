//! Sums of times that cannot overflow.

use jiff::{SignedDuration, Timestamp};

pub fn span(time: std::time::Duration) -> SignedDuration {
    time.try_into().unwrap_or(SignedDuration::MAX)
}

pub fn later(start: Timestamp, by: SignedDuration) -> Timestamp {
    start.checked_add(by).unwrap_or(Timestamp::MAX)
}

/// As [`later`], in the whole seconds that Kubernetes keeps.
pub fn after(start: Timestamp, by: SignedDuration) -> Timestamp {
    Timestamp::from_second(later(start, by).as_second()).unwrap_or(Timestamp::MAX)
}

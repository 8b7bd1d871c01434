//! Time arithmetic that saturates instead of overflowing.

use jiff::{SignedDuration, Timestamp};

pub fn span(time: std::time::Duration) -> SignedDuration {
    time.try_into().unwrap_or(SignedDuration::MAX)
}

pub fn later(start: Timestamp, by: SignedDuration) -> Timestamp {
    start.checked_add(by).unwrap_or(Timestamp::MAX)
}

/// Like [`later`], but truncated to whole seconds, as Kubernetes stores times.
pub fn after(start: Timestamp, by: SignedDuration) -> Timestamp {
    Timestamp::from_second(later(start, by).as_second()).unwrap_or(Timestamp::MAX)
}

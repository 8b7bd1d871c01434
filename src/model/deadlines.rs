//! How long things may take, and how those times bear on each other.

use std::time::Duration;

const fn millis(count: u64) -> Duration {
    Duration::from_millis(count)
}

/// How long a write that we answered may still land. The apiserver gives up on it after 34 s.
pub const LANDING: Duration = millis(35_000);
/// The same for a write that takes no port, and so does not queue for one.
pub const PLAIN_LANDING: Duration = millis(2_000);
/// How long our own write of a Service's ports is left open. To hang up could cut it short.
pub const PORT_WRITE: Duration = millis(40_000);

/// The webhooks' timeouts, unless the chart has set others. Past them, a write goes on unchanged.
pub const SERVICE_WEBHOOK: Duration = millis(3_000);
pub const POD_WEBHOOK: Duration = millis(2_000);

/// In a burst a dry run queues for seconds. After this long the ledger is believed without it.
pub const DRY_RUN: Duration = millis(300);
/// How long a port that a dry run refused is left alone. Most often a delete is still freeing it.
pub const REFUSED_IN_DRY_RUN: Duration = millis(2_000);
/// The same after a repair was refused it. A port that the apiserver leaked stays so for minutes.
pub const REFUSED_IN_REPAIR: Duration = millis(10_000);
/// Between a call that failed and the next try, within an admission.
pub const RETRY: Duration = millis(25);

/// A leader that does not run for this long may have left a follower to decide by itself.
pub const STALL: Duration = millis(1_000);
/// How long after that such a follower may still decide, and its write land.
pub const SETTLE: Duration = millis(1_000);

/// How an admission's time is shared out, counted from its start.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Shares {
    /// The leader must have decided by then.
    pub leader: Duration,
    /// A follower waits this long for that answer.
    pub forwarding: Duration,
    /// It must then have decided by itself. The rest is for the way there and back.
    pub follower: Duration,
}

pub fn shares(timeout: Duration) -> Shares {
    Shares { leader: timeout / 2, forwarding: timeout * 3 / 5, follower: timeout * 17 / 20 }
}

//! The timeouts, and how they depend on each other.

use std::time::Duration;

const fn millis(count: u64) -> Duration {
    Duration::from_millis(count)
}

/// How long an admitted write counts as in flight. The apiserver times the write out after 34 s.
pub const IN_FLIGHT: Duration = millis(35_000);
/// The in-flight timeout of a write that takes no port, and so does not queue for the apiserver's
/// port allocator.
pub const PLAIN_IN_FLIGHT: Duration = millis(2_000);
/// The timeout of our own write of a Service's ports. It outlasts the apiserver's, because hanging
/// up in an update can leave the Service's live ports marked as free.
pub const PORT_WRITE: Duration = millis(40_000);
/// How long the apiserver may take to free a Service's ports, one by one, after the watch has shown
/// the delete.
pub const FREEING: Duration = millis(10_000);

/// The pause between a failed call and its retry, within an admission.
pub const RETRY: Duration = millis(25);
/// How long a repair waits before it retries a port that the apiserver has refused.
pub const REFUSED_IN_REPAIR: Duration = millis(10_000);

/// The timeouts of the webhooks' first calls, unless the chart has set others.
pub const SERVICE_WEBHOOK: Duration = millis(2_000);
pub const POD_WEBHOOK: Duration = millis(1_000);
/// The timeout of the second call, which follows if no replica has answered the first. It is also
/// the shortest that Kubernetes allows.
pub const SECOND_CALL: Duration = millis(1_000);

/// How a webhook's timeout is divided. Each time counts from the start of the admission.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Shares {
    /// A follower tries this long to reach a leader that has not given up its Lease.
    pub reaching: Duration,
    /// In a clean hand-over, a follower waits this long for the next leader.
    pub hand_over: Duration,
    /// The leader must have decided by this time.
    pub leader: Duration,
    /// A follower waits this long for the leader's answer.
    pub forwarding: Duration,
    /// The follower must have decided on its own by this time. The rest of the timeout is for the
    /// round trip from the apiserver.
    pub follower: Duration,
}

pub fn shares(timeout: Duration) -> Shares {
    Shares {
        reaching: timeout / 8,
        hand_over: timeout * 2 / 5,
        leader: timeout / 2,
        forwarding: timeout * 3 / 5,
        follower: timeout * 17 / 20,
    }
}

//! The inputs of the rules besides the cluster's state: the settings, and the leader's term.

use jiff::{SignedDuration, Timestamp};

/// The operator's settings, as far as the rules depend on them.
#[derive(Clone, Debug)]
pub struct Policy {
    pub bid_ttl: SignedDuration,
    pub manifest_ttl: SignedDuration,
    /// How long after a Service got a wrong port it may still be repaired. Later the tenant may
    /// depend on that port.
    pub repair_window: SignedDuration,
    /// How long after its admission a write may still be stored by the apiserver.
    pub in_flight_timeout: SignedDuration,
    /// How long a Manifest keeps its ports without a Namespace.
    pub abandon_after: SignedDuration,
    /// How long, and how many, Released reservations are kept.
    pub retention: SignedDuration,
    pub retained: usize,
    pub offers: Offers,
    /// Whether a pod that lacks the right value of a variable may be evicted.
    pub evicts: bool,
    /// The first pause after an eviction that did not help. Each further one is twice as long.
    pub eviction_pause: SignedDuration,
    pub limits: Limits,
    /// Whether the operator follows the chain. Otherwise a reservation's `lease_is_live` may be
    /// stale.
    pub follows_chain: bool,
}

/// The features that a new lease may use. A lease that already uses a feature keeps it.
#[derive(Clone, Copy, Debug)]
pub struct Offers {
    /// The second protocol of a port, which the provider drops.
    pub pairs: bool,
    pub passthrough: bool,
}

impl Offers {
    pub const ALL: Self = Self { pairs: true, passthrough: true };
}

/// Limits on how many ports open bids may hold.
#[derive(Clone, Copy, Debug)]
pub struct Limits {
    pub per_owner: usize,
    pub open_bids: usize,
}

/// What the leader found when it took over.
#[derive(Clone, Copy, Debug, Default)]
pub struct Term {
    pub began: Timestamp,
    /// Before this term, no operator had been running for longer than the repair window.
    pub after_absence: bool,
    /// When the operator's work namespace was created, which counts as the time of the install.
    pub installed: Timestamp,
}

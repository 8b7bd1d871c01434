//! What the rules go by, besides the facts.

use jiff::{SignedDuration, Timestamp};

/// The settings that the rules go by.
#[derive(Clone, Debug)]
pub struct Policy {
    pub bid_ttl: SignedDuration,
    pub manifest_ttl: SignedDuration,
    /// How long after a Service got a wrong port it may be changed under the tenant.
    pub repair_window: SignedDuration,
    /// How long a write that we answered may still land.
    pub landing_window: SignedDuration,
    /// How long a Manifest keeps its ports without a Namespace.
    pub abandon_after: SignedDuration,
    /// How long, and how many, Released reservations are kept.
    pub retention: SignedDuration,
    pub retained: usize,
    /// Whether a new Service gets the second protocol of a port, which the provider drops.
    pub pairing: bool,
    /// Whether a new lease may have passthrough.
    pub passthrough: bool,
    /// Whether a pod that lacks its variables may be evicted.
    pub evicts: bool,
    pub limits: Limits,
    /// Only then is the chain's word that a lease is live kept up to date.
    pub follows_chain: bool,
}

/// On the ports of open bids.
#[derive(Clone, Copy, Debug)]
pub struct Limits {
    pub per_owner: usize,
    pub open_bids: usize,
}

/// What the leader found when it took over.
#[derive(Clone, Copy, Debug, Default)]
pub struct Term {
    pub began: Timestamp,
    /// No operator had been at work for longer than the repair window.
    pub after_absence: bool,
    /// When the operator's work namespace was made.
    pub installed: Timestamp,
}

//! The labels and annotations that the operator writes.

/// On a hold: every port of the reservation, in order.
pub const RECORD: &str = "ports.akash.network/ports";
/// On a hold. kube-proxy leaves a Service with this label to someone else, and writes no rules for it.
pub const OTHER_PROXY: &str = "service.kubernetes.io/service-proxy-name";
/// On a lease's Service: what it is meant to have. See [`super::intent`].
pub const INTENT: &str = "ports.akash.network/intent";
/// On a lease's pod that has all its variables.
pub const VARIABLES_LABEL: &str = "ports.akash.network/variables";
/// The label of a dry run that asks whether the webhook works, and the annotation that answers.
pub const PROBE: &str = "ports.akash.network/probe";
/// On a reservation that was made from the chain, with the value `chain`.
pub const SOURCE_LABEL: &str = "ports.akash.network/source";
/// On a reservation whose lease the chain says is live.
pub const LEASE_LIVE: &str = "ports.akash.network/lease-live";
/// On a reservation whose bid is not its provider's first on the order: its `bseq`.
pub const BID_NUMBER: &str = "ports.akash.network/bseq";
/// On the leader's Lease: its settings and progress.
pub const BULLETIN: &str = "ports.akash.network/operator";

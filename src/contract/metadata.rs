//! The labels and annotations that the operator writes or obeys.

/// On the dry run of a lease's Service: its promised ports. Before 0.3.0, also on a Service that
/// held ports.
pub const RECORD: &str = "ports.akash.network/ports";
/// Set to `false` on a Service outside any lease, it leaves the choice of NodePorts to the
/// apiserver.
pub const FILL: &str = "ports.akash.network/fill";
/// On a reservation that was waiting for ports when a new leader took over: the time of the
/// takeover.
pub const TAKEN_OVER: &str = "ports.akash.network/taken-over";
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
pub const LEADER_STATUS: &str = "ports.akash.network/operator";
/// On the leader's Lease: which port numbers each replica prefers to fill in.
pub const LANES: &str = "ports.akash.network/lanes";
/// On a reservation whose broken promise the admin has seen: its `status.summary` at the time.
pub const ACCEPTED: &str = "ports.akash.network/accepted";
/// The label of a ConfigMap of the history, and its annotation with the time of the last record.
pub const HISTORY: &str = "ports.akash.network/history";
/// On a lease's pod: the IP variables that the webhook added. Any others were set by the tenant.
pub const IP_VARIABLES: &str = "ports.akash.network/ip-variables";
/// On a lease's pod: the variables that it needs, and their values. See [`super::told`].
pub const TOLD: &str = "ports.akash.network/told";
/// On the operator's Deployment: the kinds of route to the API that the chart created,
/// comma-separated.
pub const ROUTES: &str = "ports.akash.network/routes";

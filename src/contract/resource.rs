//! The PortReservation resource. `crds/` is generated from these types.

#![allow(clippy::duplicated_attributes, reason = "it takes two columns of one type for a mistake")]

use jiff::Timestamp;
use kube::{CustomResource, CustomResourceExt};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

pub use super::promise::{MAX_COUNT, MAX_TTL_SECONDS, Phase, is_consecutive};
use super::reason::Reason;
use crate::akash::{
    id::BidId,
    layout::{Protocol, Target},
};

/// The bid to reserve ports for.
#[derive(CustomResource, Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[kube(
    group = "akash.network",
    version = "v1alpha1",
    kind = "PortReservation",
    shortname = "portres",
    status = "Stored",
    doc = "The NodePorts promised to one Akash bid, and to its lease if it wins.",
    selectable = ".spec.bidID.owner",
    selectable = ".spec.bidID.dseq",
    selectable = ".status.phase",
    printcolumn(name = "DSeq", type_ = "string", json_path = ".spec.bidID.dseq"),
    printcolumn(name = "Phase", type_ = "string", json_path = ".status.phase"),
    printcolumn(name = "Ports", type_ = "string", json_path = ".status['shortSummary','summary']"),
    printcolumn(name = "Age", type_ = "date", json_path = ".metadata.creationTimestamp"),
    printcolumn(name = "Problem", type_ = "string", json_path = ".status.problem"),
    printcolumn(name = "Owner", type_ = "string", json_path = ".spec.bidID.owner", priority = "1"),
    // Not a date column: kubectl prints a date in the future as <invalid>.
    printcolumn(name = "Expires", type_ = "string", json_path = ".status.expiresAt", priority = "1"),
    printcolumn(
        name = "Reason",
        type_ = "string",
        json_path = ".status.conditions[?(@.type==\"Ready\")].reason",
        priority = "1"
    )
)]
#[serde(rename_all = "camelCase")]
#[schemars(extend("x-kubernetes-validations" = [
    {"rule": "!has(self.ports) || size(self.ports) == self.count", "message": "count must be the number of ports"},
    {"rule": "has(self.ports) == has(oldSelf.ports) && (!has(self.ports) || self.ports == oldSelf.ports)", "message": "ports is immutable"}
]))]
#[non_exhaustive]
pub struct Spec {
    /// The bid. It cannot be changed.
    #[serde(rename = "bidID")]
    #[schemars(extend("x-kubernetes-validations" = [
        {"rule": "self == oldSelf", "message": "bidID is immutable"}
    ]))]
    pub bid: BidId,
    /// How many ports to promise. It cannot be changed.
    #[schemars(with = "i32", range(min = 1, max = MAX_COUNT), extend("x-kubernetes-validations" = [
        {"rule": "self == oldSelf", "message": "count is immutable"}
    ]))]
    pub count: u16,
    /// The very ports to promise, `count` of them: all, or none until all are free. It cannot be changed.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(with = "Vec<i32>", length(max = MAX_COUNT), inner(range(min = 1, max = 65_535)), extend("x-kubernetes-list-type" = "set"))]
    pub ports: Vec<u16>,
    /// How long the ports are kept for an open bid, from creation. The default is --bid-ttl.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(with = "Option<i32>", range(min = 1, max = MAX_TTL_SECONDS))]
    pub ttl_seconds: Option<u32>,
    /// What became of the bid, set by whoever learns it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub outcome: Option<Outcome>,
}

impl Spec {
    /// For `count` ports of the operator's choice, with its default TTL.
    pub fn new(bid: BidId, count: u16) -> Self {
        Self { bid, count, ports: Vec::new(), ttl_seconds: None, outcome: None }
    }
}

/// What became of a bid.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub enum Outcome {
    Won,
    Closed,
}

/// What the operator has done about it.
// The last two fields are for kubectl's columns. They are never read back, so a CRD that drops them does no harm.
#[derive(Clone, Debug, Default, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Stored {
    #[serde(flatten)]
    status: Status,
    /// If the summary is long: its start, and how many more ports there are.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    short_summary: Option<String>,
    /// The worst of its conditions, if any is bad.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    problem: Option<String>,
}

impl std::ops::Deref for Stored {
    type Target = Status;

    fn deref(&self) -> &Status {
        &self.status
    }
}

impl Stored {
    pub(crate) fn of(status: &Status) -> Self {
        // With a dseq of 13 digits, a row then has at most 120 characters.
        const WIDTH: usize = 14;
        let ports = Vec::from_iter(status.promised());
        let short_summary = ports
            .split_first()
            .filter(|_| status.summary.len() > WIDTH)
            .map(|(first, rest)| format!("{first} +{}", rest.len()));
        let problem = status.problems().next().map(|worst| match worst.kind.as_str() {
            READY | MANIFEST_AWAITED => worst.reason.clone(),
            kind => kind.to_owned(),
        });
        Self { status: status.clone(), short_summary, problem }
    }
}

/// What the operator has done about it.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct Status {
    pub phase: Phase,
    /// The lease, once the bid has won.
    #[serde(rename = "leaseID", default, skip_serializing_if = "Option::is_none")]
    pub lease: Option<BidId>,
    /// When the ports are released, unless the bid wins or the manifest arrives first.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(with = "Option<String>", extend("format" = "date-time"))]
    pub expires_at: Option<Timestamp>,
    /// When it was released.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(with = "Option<String>", extend("format" = "date-time"))]
    pub released_at: Option<Timestamp>,
    /// Whether the lease's Manifest has been seen. From then on, its absence closes the lease.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub manifest_seen: bool,
    /// The n-th port goes to the n-th entry of the lease's current manifest. Once Released, those that it had.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub ports: Vec<Port>,
    /// The promised ports on one line.
    #[serde(default, skip_serializing_if = "String::is_empty")]
    pub summary: String,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(extend("x-kubernetes-list-type" = "map", "x-kubernetes-list-map-keys" = ["type"]))]
    pub conditions: Vec<Condition>,
}

impl Status {
    /// The one of this type, such as `Ready` or `PromiseBroken`.
    pub fn condition(&self, kind: &str) -> Option<&Condition> {
        self.conditions.iter().find(|condition| condition.kind == kind)
    }

    /// The value of the annotation that accepts a broken promise.
    pub(crate) fn acceptance(&self) -> &str {
        if self.summary.is_empty() { "none" } else { &self.summary }
    }

    /// Since when the condition has been as it is.
    pub(crate) fn since(&self, kind: &str) -> Option<Timestamp> {
        self.condition(kind).map(|condition| condition.last_transition_time)
    }

    pub(crate) fn says(&self, kind: &str, reason: Reason) -> bool {
        self.condition(kind).is_some_and(|condition| condition.reason == reason.as_str())
    }

    /// The conditions that say something bad, the worst first.
    pub(crate) fn problems(&self) -> impl Iterator<Item = &Condition> {
        let kinds = [
            READY,
            PROMISE_BROKEN,
            SERVICE_DIFFERS,
            OTHER_PORTS,
            PORTS_PENDING,
            VARIABLES_MISSING,
            NAMESPACE_MISSING,
            PAIR_REFUSED,
            PASSTHROUGH_REFUSED,
            MANIFEST_AWAITED,
        ];
        let is_bad = |found: &&Condition| match found.kind.as_str() {
            _ if self.phase == Phase::Released => false,
            READY => found.status != Truth::True,
            MANIFEST_AWAITED => found.reason == Reason::ManifestOverdue.as_str(),
            _ => true,
        };
        kinds.into_iter().filter_map(|kind| self.condition(kind)).filter(is_bad)
    }

    /// The ports that are promised now, in their order.
    pub fn promised(&self) -> impl Iterator<Item = u16> {
        self.ports.iter().filter(|_| self.phase.promises()).map(|port| port.port)
    }
}

/// A NodePort, and where it leads once the manifest has arrived. One that leads nowhere is a spare.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct Port {
    #[schemars(with = "i32", range(min = 1, max = 65_535))]
    pub port: u16,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub service: Option<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(with = "Option<i32>", range(min = 1, max = 65_535))]
    pub service_port: Option<u16>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(with = "Option<i32>", range(min = 1, max = 65_535))]
    pub container_port: Option<u16>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub protocol: Option<Protocol>,
}

impl Port {
    pub(crate) fn new(port: u16, target: Option<&Target>) -> Self {
        Self {
            port,
            service: target.map(|target| target.service.clone()),
            service_port: target.map(|target| target.service_port),
            container_port: target.map(|target| target.container_port),
            protocol: target.map(|target| target.protocol),
        }
    }

    pub(crate) fn target(&self) -> Option<Target> {
        Some(Target {
            service: self.service.clone()?,
            service_port: self.service_port?,
            container_port: self.container_port?,
            protocol: self.protocol?,
        })
    }
}

pub const READY: &str = "Ready";
pub const PROMISE_BROKEN: &str = "PromiseBroken";
pub const PORTS_PENDING: &str = "PortsPending";
pub const PREEMPTED: &str = "Preempted";
pub const MANIFEST_AWAITED: &str = "ManifestAwaited";
pub const NAMESPACE_MISSING: &str = "NamespaceMissing";
pub const PAIR_REFUSED: &str = "PairRefused";
pub const SERVICE_DIFFERS: &str = "ServiceDiffers";
pub const OTHER_PORTS: &str = "OtherPorts";
pub const PASSTHROUGH_REFUSED: &str = "PassthroughRefused";
/// Its time is that of the lease's first Service, from before the operator's install.
pub const ADOPTED: &str = "Adopted";
pub const VARIABLES_MISSING: &str = "VariablesMissing";

/// A condition, as Kubernetes has them.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct Condition {
    #[serde(rename = "type")]
    pub kind: String,
    pub status: Truth,
    pub reason: String,
    pub message: String,
    #[schemars(with = "String", extend("format" = "date-time"))]
    pub last_transition_time: Timestamp,
}

/// The status of a condition.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub enum Truth {
    True,
    False,
    Unknown,
}

/// Ports in their order, with runs of three or more as `first-last`.
pub fn summary(ports: &[u16]) -> String {
    let runs = ports.chunk_by(|a, b| a.checked_add(1) == Some(*b)).map(|run| match run {
        [first, _, .., last] => format!("{first}-{last}"),
        short => list(short),
    });
    runs.collect::<Vec<_>>().join(",")
}

/// Ports in their order, separated by commas.
pub fn list(ports: &[u16]) -> String {
    ports.iter().map(u16::to_string).collect::<Vec<_>>().join(",")
}

pub fn crd_yaml() -> Result<String, serde_yaml::Error> {
    let crd = serde_yaml::to_string(&PortReservation::crd())?;
    Ok(format!("# Generated by `just generate`.\n{crd}"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_committed_crd_is_the_generated_one() {
        let committed = include_str!("../../crds/portreservations.yaml");
        assert!(committed == crd_yaml().unwrap(), "crds/ is stale: run `just generate`");
    }

    #[test]
    fn a_summary_keeps_the_order_and_folds_long_runs() {
        for (ports, expected) in [
            (&[][..], ""),
            (&[30106, 30107], "30106,30107"),
            (&[30106, 30107, 30108, 30100], "30106-30108,30100"),
            (&[3, 2, 1], "3,2,1"),
            (&[65535, 1], "65535,1"),
        ] {
            assert_eq!(summary(ports), expected);
        }
    }
}

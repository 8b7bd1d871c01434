//! What is known of pods and their nodes. Of what a tenant wrote in a pod, only the parts that
//! concern our variables are kept.

use std::{collections::BTreeMap, net::IpAddr};

use jiff::{SignedDuration, Timestamp};
use k8s_openapi::api::core::v1::{NodeSelectorRequirement, Taint, Toleration};

use super::time::later;
use crate::{akash::id::LeaseName, contract::told::Told};

/// How long the controller manager may take to see a new pod. After an outage of the apiserver, its
/// watch backs off for up to a minute.
const LONGEST_UNSEEN: SignedDuration = SignedDuration::from_mins(2);

/// A pod that has `hostPort`s. Traffic to those ports would go to the pod, and not to a Service.
#[derive(Clone, Debug, PartialEq)]
pub struct HostPod {
    /// As `namespace/name`.
    pub name: String,
    pub ports: Vec<u16>,
    /// The pod belongs to k3s's ServiceLB, which serves a LoadBalancer on the nodes' own addresses.
    pub is_service_lb: bool,
}

/// The metadata of a lease's pod that has not ended, and is not being deleted.
#[derive(Clone, Debug, PartialEq)]
pub struct LeasePod {
    pub lease: LeaseName,
    pub service: String,
    pub name: String,
    pub uid: String,
    pub created: Timestamp,
    /// The version of the Manifest that the pod's template was made from.
    pub manifest_version: u64,
    /// A controller owns the pod, and would create a replacement.
    pub is_managed: bool,
    /// The name of that controller, if it is a ReplicaSet.
    pub replica_set: Option<String>,
    /// The webhook gave the pod a port for every entry of its lease.
    pub is_complete: bool,
    /// The variables that the pod needs and their values, from its annotation. `None` if the pod
    /// needs none, missed the webhook, or was admitted by an earlier release of the operator.
    pub told: Option<Told>,
}

impl LeasePod {
    /// The pod's ReplicaSet, if the pod is so new that the ReplicaSet may not have seen it yet.
    pub fn replica_set_to_ask(&self, now: Timestamp) -> Option<&str> {
        self.replica_set.as_deref().filter(|_| now < later(self.created, LONGEST_UNSEEN))
    }
}

/// How many pods a ReplicaSet has seen, according to its status.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct ReplicaCount {
    pub replicas: usize,
    /// When the ReplicaSet was last written, in whole seconds.
    pub written: Timestamp,
}

/// What a read of the whole pod has shown. The watch delivers only a pod's metadata.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Inspection {
    pub read_at: Timestamp,
    pub told: Told,
    pub placement: Placement,
    /// `None` if the pod has no ReplicaSet to ask, or that ReplicaSet is gone.
    pub replica_count: Option<ReplicaCount>,
    /// The pod has ended or is being deleted, and the watch has not shown that yet.
    pub is_gone: bool,
}

/// Where a pod runs, and what it asks of a node.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Placement {
    /// `None` until the pod is scheduled.
    pub node: Option<String>,
    pub node_selector: BTreeMap<String, String>,
    /// The terms of the pod's required node affinity. A node must meet all requirements of one
    /// term.
    pub affinity: Vec<Vec<NodeSelectorRequirement>>,
    pub tolerations: Vec<Toleration>,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Node {
    pub labels: BTreeMap<String, String>,
    /// Only the taints that keep new pods away.
    pub taints: Vec<Taint>,
    pub is_cordoned: bool,
    pub is_ready: bool,
    pub addresses: Vec<IpAddr>,
}

/// Why a pod that has a wrong value is left running.
#[derive(Clone, Copy, Debug, PartialEq, thiserror::Error)]
pub enum Obstacle {
    #[error("this provider has turned evictions off")]
    EvictionsOff,
    #[error("it is from before the operator's install")]
    BeforeInstall,
    #[error("no controller would make it again")]
    Unmanaged,
    #[error("its rollout is to replace it")]
    Rollout,
    #[error("some of the lease's ports are not known yet")]
    PortsUnknown,
    #[error("its node is cordoned")]
    Cordoned,
    #[error("its node is not Ready")]
    NotReady,
    #[error("its node has a taint that keeps new pods away")]
    Tainted,
    #[error("its node lacks a label that the pod requires")]
    LabelMissing,
    #[error("the operator's webhook does not answer")]
    WebhookDown,
    #[error("the cluster has refused its eviction")]
    Refused,
    #[error("the last eviction did not help, so the next one waits")]
    DidNotHelp,
}

//! What is known of pods. Of a tenant's text, only what concerns our variables.

use std::net::IpAddr;

use jiff::Timestamp;

use crate::akash::id::LeaseName;

/// A pod that takes ports of its node. Their traffic would go to it, and not to a Service.
#[derive(Clone, Debug, PartialEq)]
pub struct HostPod {
    /// As `namespace/name`.
    pub name: String,
    pub ports: Vec<u16>,
}

/// A lease's pod that did not get its variables.
#[derive(Clone, Debug, PartialEq)]
pub struct BarePod {
    pub lease: LeaseName,
    pub service: String,
    pub name: String,
    pub uid: String,
    pub created: Timestamp,
    pub manifest_version: u64,
}

/// What a pod's `env`, `args` and `command` have to do with our variables.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct PodVariables {
    pub name: String,
    pub uid: String,
    pub created: Timestamp,
    /// It was given all that there were.
    pub is_complete: bool,
    /// Those that it has, where the value is a port.
    pub ports: Vec<(String, u16)>,
    /// Those that it refers to and does not have, or has only its own default for.
    pub missed: Vec<String>,
    /// The IP variables that it uses and leaves to us, each with the address that it has.
    pub ips: Vec<(String, Option<IpAddr>)>,
    /// A controller would make it again.
    pub is_managed: bool,
    /// `None` until it is scheduled.
    pub node: Option<String>,
}

/// Why a pod is not evicted from its node. The provider takes its label from such a node, so the
/// next pod might have nowhere to run.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum NodeTrouble {
    Cordoned,
    NotReady,
}

//! The few fields of each Kubernetes object that the operator uses. A tenant's `env` and
//! `credentials` must never be kept here.

use std::{
    collections::{BTreeMap, BTreeSet},
    net::IpAddr,
};

use jiff::Timestamp;

use crate::{
    akash::{
        id::{BidId, LeaseName},
        layout::{Entry, Protocol, Target},
        passthrough::Wish,
    },
    contract::{
        intent::Intent,
        resource::{Phase, Spec, Status},
    },
};

#[derive(Clone, Debug, PartialEq)]
pub struct Reservation {
    pub name: String,
    pub uid: String,
    pub version: u64,
    pub created: Timestamp,
    /// The resourceVersion at which the reservation was first seen. It orders reservations that
    /// were created within the same second.
    pub arrival: u64,
    /// The resourceVersion at which the lease was first seen closed. Leases may be released in
    /// another order than they were closed in.
    pub closed: Option<u64>,
    pub deleting: bool,
    pub lease: LeaseName,
    pub from_chain: bool,
    /// The chain has reported that the lease is live.
    pub lease_is_live: bool,
    /// Which of the provider's bids on the order was last seen alive.
    pub bseq: u32,
    /// The admin has accepted the broken promise, with an annotation that names the current ports.
    pub is_accepted: bool,
    pub spec: Spec,
    pub status: Status,
}

impl Reservation {
    /// The key that sorts reservations by the time of their release. `None` unless the phase is
    /// Released.
    pub fn release_order(&self) -> Option<(Timestamp, u64)> {
        let when = self.status.released_at.unwrap_or(self.created);
        (self.status.phase == Phase::Released).then_some((when, self.version))
    }
}

/// A Service that has NodePorts, or a leased IP.
#[derive(Clone, Debug, PartialEq)]
pub struct Service {
    pub namespace: String,
    pub name: String,
    pub version: u64,
    pub created: Timestamp,
    /// When its ports last changed, as nearly as can be told.
    pub changed: Timestamp,
    /// When this replica saw the NodePorts change, or else when the Service was created.
    pub numbered: Timestamp,
    pub deleting: bool,
    pub role: Role,
    pub ports: Vec<ServicePort>,
    pub health_check_port: Option<u16>,
    /// The version of the Manifest that the provider last wrote the Service from.
    pub manifest_version: u64,
    /// The intent annotation. Empty unless the Service belongs to a lease.
    pub intent: Intent,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Role {
    /// The provider's `<service>-np`.
    Lease {
        lease: LeaseName,
        service: String,
    },
    /// The LoadBalancer of one port of a leased IP. It gets its address some time after it is made.
    LeasedIp {
        lease: LeaseName,
        service: String,
        /// Read from the LoadBalancer's labels, because the lease may have no reservation, and its
        /// Manifest may be deleted before the LoadBalancer is.
        bid: Option<Box<BidId>>,
        /// The addresses in the LoadBalancer's status, IPv4 first, and then those that recently
        /// left the status.
        addresses: Vec<Address>,
    },
    Foreign,
}

/// One address of a LoadBalancer.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Address {
    pub ip: IpAddr,
    /// When this replica saw the address leave the status.
    pub lost: Option<Timestamp>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub struct ServicePort {
    pub service_port: u16,
    /// The container port in the manifest, even where passthrough has changed `target_port`.
    pub container_port: u16,
    pub target_port: u16,
    pub protocol: Protocol,
    pub node_port: Option<u16>,
}

impl ServicePort {
    pub fn target(&self, service: &str) -> Target {
        let Self { service_port, container_port, protocol, .. } = *self;
        Target { service: service.to_owned(), service_port, container_port, protocol }
    }
}

impl Service {
    /// Each NodePort once.
    pub fn node_ports(&self) -> Vec<u16> {
        let ports = self.ports.iter().filter_map(|port| port.node_port);
        let mut ports: Vec<_> = ports.chain(self.health_check_port).collect();
        ports.sort_unstable();
        ports.dedup();
        ports
    }

    pub fn has(&self, port: u16) -> bool {
        self.ports.iter().any(|entry| entry.node_port == Some(port))
    }

    /// Whether the Service has two entries on this NodePort.
    pub fn has_pair(&self, port: u16) -> bool {
        self.ports.iter().filter(|entry| entry.node_port == Some(port)).count() > 1
    }

    /// The lease whose NodePort Service this is. `None` for a leased IP's LoadBalancer, because its
    /// ports are never promised.
    pub fn lease(&self) -> Option<LeaseName> {
        match self.role {
            Role::Lease { lease, .. } => Some(lease),
            Role::LeasedIp { .. } | Role::Foreign => None,
        }
    }

    /// The lease that the Service belongs to. Unlike [`Self::lease`], this covers a leased IP's
    /// LoadBalancer.
    pub fn tenant(&self) -> Option<LeaseName> {
        match self.role {
            Role::Lease { lease, .. } | Role::LeasedIp { lease, .. } => Some(lease),
            Role::Foreign => None,
        }
    }

    /// The name of the manifest's service that this Service exposes. Empty unless it is a lease's
    /// NodePort Service.
    pub fn service(&self) -> &str {
        match &self.role {
            Role::Lease { service, .. } => service,
            _ => "",
        }
    }

    /// Where each NodePort leads. The second protocol of a pair is no route of its own.
    pub fn routes(&self) -> Vec<(u16, Target)> {
        let mut seen = std::collections::HashSet::new();
        let routes = self.ports.iter().filter_map(|port| {
            let number = port.node_port.filter(|number| seen.insert(*number))?;
            Some((number, port.target(self.service())))
        });
        routes.collect()
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct Manifest {
    pub lease: LeaseName,
    pub version: u64,
    pub changed: Timestamp,
    /// `None` if the Manifest cannot be read. Its existence then still shows that the lease is not
    /// closed.
    pub content: Option<(BidId, Vec<Entry>)>,
    /// One for each service that asks for passthrough.
    pub wishes: Vec<Wish>,
    /// How many ports are on leased IPs. Each will have a LoadBalancer.
    pub leased_ports: usize,
    /// The number of random ports in the lease's order, in which a pair counts twice.
    pub ordered_ports: usize,
    /// By service, the names of our variables that it needs. A service is listed only if it needs a
    /// variable or asks for passthrough.
    pub needs: BTreeMap<String, BTreeSet<String>>,
}

/// The ports that a NetworkPolicy of ours opens to one service's pods.
#[derive(Clone, Debug, PartialEq)]
pub struct Opening {
    pub service: String,
    /// Ascending.
    pub ports: Vec<(u16, Protocol)>,
}

/// A NetworkPolicy in a lease's namespace.
#[derive(Clone, Debug, PartialEq)]
pub struct NetworkPolicy {
    pub lease: LeaseName,
    /// For a policy of the operator's, the ports that it opens, which are none if somebody has
    /// edited it. `None` for a policy that isolates all pods of the namespace, as the provider's
    /// does.
    pub opening: Option<Box<Opening>>,
}

/// A ResourceQuota on the NodePorts of a lease's namespace.
#[derive(Clone, Debug, PartialEq)]
pub struct Quota {
    pub lease: LeaseName,
    pub name: String,
    pub most: usize,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Namespace {
    pub lease: LeaseName,
    pub created: Timestamp,
    pub terminating: bool,
}

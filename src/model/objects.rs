//! The few fields of each Kubernetes object that matter. A tenant's `env` and `credentials` have no
//! place here.

use std::net::IpAddr;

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
    /// The version at which it was first seen. It orders those created within one second.
    pub arrival: u64,
    /// The version at which its lease was first seen closed. Releases may come in another order.
    pub closed: Option<u64>,
    pub deleting: bool,
    pub lease: LeaseName,
    pub from_chain: bool,
    /// The chain said so.
    pub lease_is_live: bool,
    /// Which of the provider's bids on the order was last seen alive.
    pub bseq: u32,
    /// The admin has seen that its promise was broken, and which ports it has now.
    pub is_accepted: bool,
    pub spec: Spec,
    pub status: Status,
}

impl Reservation {
    /// `None` unless it is Released.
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
    /// When this replica saw its NodePorts change, or else when it was made.
    pub numbered: Timestamp,
    pub deleting: bool,
    pub role: Role,
    pub ports: Vec<ServicePort>,
    pub health_check_port: Option<u16>,
    /// Of the Manifest that the provider last wrote it from.
    pub manifest_version: u64,
    /// Empty unless it is a lease's.
    pub intent: Intent,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Role {
    /// Releases before 0.3.0 kept promised ports in these. `record` is every port of the reservation.
    Hold {
        lease: LeaseName,
        record: Vec<u16>,
    },
    /// The provider's `<service>-np`.
    Lease {
        lease: LeaseName,
        service: String,
    },
    /// The LoadBalancer of one port of a leased IP. It gets its address some time after it is made.
    LeasedIp {
        lease: LeaseName,
        service: String,
        ip: Option<IpAddr>,
    },
    Foreign,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub struct ServicePort {
    pub service_port: u16,
    /// The manifest's, even where passthrough has changed the target.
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

    /// Whether it has two entries on this NodePort.
    pub fn has_pair(&self, port: u16) -> bool {
        self.ports.iter().filter(|entry| entry.node_port == Some(port)).count() > 1
    }

    /// Whose ports it has. Those of a leased IP's LoadBalancer are nobody's promise.
    pub fn lease(&self) -> Option<LeaseName> {
        match self.role {
            Role::Hold { lease, .. } | Role::Lease { lease, .. } => Some(lease),
            Role::LeasedIp { .. } | Role::Foreign => None,
        }
    }

    /// The manifest's service that it belongs to. Empty unless it is a lease's.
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
    /// `None` if it cannot be read. It then still shows that the lease is open.
    pub content: Option<(BidId, Vec<Entry>)>,
    /// Of the services that ask for passthrough.
    pub wishes: Vec<Wish>,
    /// How many ports are on leased IPs. Each will have a LoadBalancer.
    pub leased_ports: usize,
    /// Its order's number of random ports, in which a pair counts twice.
    pub ordered_ports: usize,
    /// The names of all its services, if it has a leased IP.
    pub services: Vec<String>,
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

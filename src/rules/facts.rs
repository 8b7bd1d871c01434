//! What is known about one bid and its lease: the few fields of each object that matter.
//! A tenant's `env` and `credentials` have no place here.

use std::{collections::BTreeMap, net::IpAddr, sync::Arc};

use jiff::{SignedDuration, Timestamp};

use super::{assign::Slot, report::Report};
use crate::{
    akash::{
        id::{BidId, LeaseName},
        layout::{Entry, Pair, Protocol, Target},
        passthrough::Wish,
    },
    contract::{
        intent::Intent,
        resource::{Phase, Spec, Status},
    },
};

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
    /// When the hold namespace was made.
    pub installed: Timestamp,
}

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

/// A Service that has NodePorts.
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

/// A write to a lease's Service that was admitted, and has not been seen to land.
#[derive(Clone, Debug, PartialEq)]
pub struct Landing {
    pub service: String,
    /// The ports that it was given for entries that had no promise.
    pub slots: Vec<Slot>,
    /// The write has landed when the Service has a later version than this.
    pub replaces: u64,
    pub until: Timestamp,
}

/// One write of a repair: each NodePort that it changes, and what to. However many those are, the
/// Service gains at most one port and loses at most one.
#[derive(Clone, Debug, PartialEq)]
pub struct Move(pub Vec<(u16, u16)>);

impl Move {
    pub fn applied_to(&self, port: u16) -> u16 {
        self.0.iter().find(|(from, _)| *from == port).map_or(port, |(_, to)| *to)
    }

    /// The port that the Service gains.
    pub fn takes(&self) -> Option<u16> {
        self.0.iter().map(|(_, to)| *to).find(|to| self.0.iter().all(|(from, _)| from != to))
    }
}

/// A write of ours a moment ago: the ports that it moved, if any, and the Service's versions before and after it.
#[derive(Clone, Debug, PartialEq)]
pub struct Moved {
    pub changes: Move,
    pub versions: (u64, u64),
    pub until: Timestamp,
}

/// The ports that a NetworkPolicy of ours opens to one service's pods.
#[derive(Clone, Debug, PartialEq)]
pub struct Opening {
    pub service: String,
    pub ports: Vec<(u16, Protocol)>,
}

/// The ports of a status that is being written, or whose write may yet land.
#[derive(Clone, Debug, PartialEq)]
pub struct Promising {
    pub ports: Vec<u16>,
    /// The write cannot land once the reservation has another version than this.
    pub replaces: u64,
}

/// What only this replica knows. None of it is needed after a restart.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Memory {
    pub promising: Option<Promising>,
    /// The version of the reservation whose ports a lease was given.
    pub gave_way_at: Option<u64>,
    pub landings: Vec<Landing>,
    pub moved: Vec<Moved>,
    /// How many of the provider's writes to the lease's Services wait for our answer.
    pub admissions: u32,
    /// What our NetworkPolicies were last seen to open.
    pub opened: Vec<Opening>,
    /// They may differ from that, and are to be looked at.
    pub doubts_openings: bool,
    /// Why a pod that has the wrong variables is left running.
    pub eviction_waits: Option<NodeTrouble>,
    /// A status whose write was not seen to land, and the phase before it.
    pub unannounced: Option<Box<(Phase, Report)>>,
    /// A write failed or was cut short, so the cache may be behind the cluster.
    pub unsure: bool,
}

/// All that is known about one bid, and about its lease if it has won.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct BidState {
    pub reservations: Vec<Arc<Reservation>>,
    /// Left by a release before 0.3.0. The oldest version first.
    pub holds: Vec<Arc<Service>>,
    /// In the order of their services' names.
    pub services: Vec<Arc<Service>>,
    /// The LoadBalancers of its leased IPs, in the order of their names.
    pub leased_ips: Vec<Arc<Service>>,
    pub manifest: Option<Arc<Manifest>>,
    pub namespace: Option<Arc<Namespace>>,
    pub quotas: Vec<Arc<Quota>>,
    /// By name.
    pub bare_pods: BTreeMap<String, Arc<BarePod>>,
    pub memory: Memory,
}

impl BidState {
    /// The one reservation of the bid that may have ports.
    pub fn reservation(&self) -> Option<&Arc<Reservation>> {
        self.reservations.iter().min_by_key(|reservation| {
            let Status { phase, ports, .. } = &reservation.status;
            (*phase == Phase::Released, ports.is_empty(), reservation.created, reservation.arrival)
        })
    }

    pub fn content(&self) -> Option<&(BidId, Vec<Entry>)> {
        self.manifest.as_ref()?.content.as_ref()
    }

    pub fn entries(&self) -> &[Entry] {
        self.content().map_or(&[], |(_, entries)| entries)
    }

    pub fn wishes(&self) -> &[Wish] {
        self.manifest.as_ref().map_or(&[], |manifest| &manifest.wishes)
    }

    pub fn has_live_namespace(&self) -> bool {
        self.namespace.as_ref().is_some_and(|namespace| !namespace.terminating)
    }

    /// A Manifest alone may be left over from a closed lease.
    pub fn is_deployed(&self) -> bool {
        self.manifest.is_some() && self.has_live_namespace()
    }

    /// The provider writes a Manifest first and deletes it last, so we are looking in the wrong
    /// namespace, or somebody else has deleted it.
    pub fn lacks_manifest(&self) -> bool {
        self.manifest.is_none() && self.has_live_namespace() && !self.services.is_empty()
    }

    pub fn service(&self, service: &str) -> Option<&Arc<Service>> {
        self.services.iter().find(|live| live.service() == service)
    }

    /// The address of each service that has one. Of several, its first LoadBalancer's counts.
    pub fn ips(&self) -> BTreeMap<&str, IpAddr> {
        let standing = self.leased_ips.iter().rev().filter(|one| !one.deleting);
        let ips = standing.filter_map(|one| match &one.role {
            Role::LeasedIp { service, ip, .. } => Some((&**service, (*ip)?)),
            _ => None,
        });
        ips.collect()
    }

    /// A Service with a port that the Manifest lacks is in the middle of an update, and is left alone.
    pub fn current_services(&self) -> impl Iterator<Item = &Arc<Service>> {
        let is_wanted = |(_, target): &(u16, Target)| self.entry(target).is_some();
        self.services.iter().filter(move |service| service.routes().iter().all(is_wanted))
    }

    pub fn entry(&self, target: &Target) -> Option<&Entry> {
        self.entries().iter().find(|entry| entry.target == *target)
    }

    /// The lease's Service that has `port`.
    pub fn user_of(&self, port: u16) -> Option<&Arc<Service>> {
        self.services.iter().find(|service| service.has(port))
    }

    /// Whether `port` is in one of the bid's own Services.
    pub fn has(&self, port: u16) -> bool {
        self.services.iter().chain(&self.holds).any(|service| service.has(port))
    }

    pub fn promises(&self, port: u16) -> bool {
        self.reservation().is_some_and(|found| found.status.promised().any(|told| told == port))
    }

    /// A quota counts each protocol of a pair, so ours could leave none for the provider's entries.
    pub fn has_quota_for_pairs(&self) -> bool {
        self.quotas.iter().all(|quota| {
            let entries = self.entries().iter().flat_map(Entry::container_ports).count();
            entries + self.manifest.as_ref().map_or(0, |found| found.leased_ports) <= quota.most
        })
    }

    /// The second protocol that the entry may have.
    pub fn pair_of(&self, entry: &Entry) -> Option<Pair> {
        entry.pair.filter(|_| self.has_quota_for_pairs())
    }

    /// The ports that were filled in for entries with no promise, and have not been seen to land.
    pub fn landing_slots(&self) -> impl Iterator<Item = &Slot> {
        self.memory.landings.iter().flat_map(|landing| &landing.slots)
    }

    pub fn is_landing(&self, port: u16) -> bool {
        self.landing_slots().any(|slot| slot.port == port)
    }

    /// Whether a write of the provider's to this service's Service may be about to land.
    pub fn expects_a_write(&self, service: &str) -> bool {
        self.memory.landings.iter().any(|landing| landing.service == service)
    }

    /// Whether a lease has been given its ports, and its status does not say so yet.
    pub fn gives_way(&self) -> bool {
        self.memory.gave_way_at.is_some()
    }

    /// Forgets the writes that have landed, or no longer can.
    pub fn settle(&mut self) {
        let mut landings = std::mem::take(&mut self.memory.landings);
        landings.retain(|landing| {
            let service = self.service(&landing.service);
            self.has_live_namespace() && service.is_none_or(|live| live.version <= landing.replaces)
        });
        self.memory.landings = landings;
        let version = self.reservation().map(|reservation| reservation.version);
        self.memory.promising.take_if(|promising| Some(promising.replaces) != version);
        self.memory.gave_way_at.take_if(|at| Some(*at) != version);
    }

    /// The ports that nobody else may be given, ascending.
    pub fn claims(&self) -> Vec<u16> {
        let promised = self.reservations.iter().flat_map(|r| r.status.promised());
        // After a restore, only its intent knows which ports a Service should get back.
        let intended = self.services.iter().flat_map(|service| service.intent.node_ports());
        let promising = self.memory.promising.iter().flat_map(|promising| &promising.ports);
        let mut claims: Vec<_> = promised.chain(intended).chain(promising.copied()).collect();
        claims.sort_unstable();
        claims.dedup();
        claims
    }
}

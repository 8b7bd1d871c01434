//! What is known about one bid and its lease: the few fields of each object that matter.
//! A tenant's `env` and `credentials` have no place here.

use std::sync::Arc;

use jiff::{SignedDuration, Timestamp};

use super::{assign::Slot, report::Report};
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

/// The settings that the rules go by.
#[derive(Clone, Debug)]
pub struct Policy {
    pub bid_ttl: SignedDuration,
    pub manifest_ttl: SignedDuration,
    /// How long after a Service got a wrong port it may be changed under the tenant.
    pub repair_window: SignedDuration,
    /// How long a write that we handed ports to may still land. The apiserver gives up at 34 s.
    pub transit_window: SignedDuration,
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
    pub deleting: bool,
    pub lease: LeaseName,
    pub from_chain: bool,
    /// The chain said so.
    pub lease_is_live: bool,
    /// Which of the provider's bids on the order was last seen alive.
    pub bseq: u32,
    pub spec: Spec,
    pub status: Status,
}

/// A Service that has NodePorts, or is a hold.
#[derive(Clone, Debug, PartialEq)]
pub struct Service {
    pub namespace: String,
    pub name: String,
    pub version: u64,
    pub created: Timestamp,
    /// When its ports last changed, as nearly as can be told.
    pub changed: Timestamp,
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
    /// `record` is every port of the reservation, in order, also those that were handed over.
    Hold {
        lease: LeaseName,
        number: u16,
        record: Vec<u16>,
        /// kube-proxy writes rules for it, as for the holds of 0.1.0.
        proxied: bool,
    },
    /// The provider's `<service>-np`.
    Lease {
        lease: LeaseName,
        service: String,
    },
    Foreign,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub struct ServicePort {
    pub service_port: u16,
    /// The manifest's, even where passthrough has changed the target.
    pub container_port: u16,
    /// A replica of 0.1.0 does not say.
    #[serde(default)]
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
            Role::Foreign => None,
        }
    }

    /// `None` unless it is a hold.
    pub fn number(&self) -> Option<u16> {
        match self.role {
            Role::Hold { number, .. } => Some(number),
            _ => None,
        }
    }

    /// A hold's list of the reservation's ports. Empty unless it is a hold.
    pub fn record(&self) -> &[u16] {
        match &self.role {
            Role::Hold { record, .. } => record,
            _ => &[],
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
}

#[derive(Clone, Debug, PartialEq)]
pub struct Namespace {
    pub lease: LeaseName,
    pub terminating: bool,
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
    /// Those that it refers to, and does not have.
    pub missed: Vec<String>,
    /// A controller would make it again.
    pub is_managed: bool,
}

/// A write to a lease's Service that was admitted, and has not been seen to land.
#[derive(Clone, Debug, PartialEq)]
pub struct Transit {
    pub service: String,
    /// The ports that were handed over to it.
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

/// A port that the apiserver would not put into the hold.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Refusal {
    pub port: u16,
    pub first: Timestamp,
    pub last: Timestamp,
}

impl Refusal {
    pub fn length(&self) -> SignedDuration {
        self.last.duration_since(self.first)
    }
}

/// What only the leader knows. None of it is needed after a restart.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Memory {
    /// The ports that are on their way into or out of a hold.
    pub claim: Vec<u16>,
    pub transits: Vec<Transit>,
    pub moved: Vec<Moved>,
    /// How many of the provider's writes to the lease's Services wait for our answer.
    pub admissions: u32,
    /// What our NetworkPolicies were last seen to open.
    pub opened: Vec<Opening>,
    pub refusals: Vec<Refusal>,
    /// After a repair has failed, when to try the next. Each frees the promised port for a moment.
    pub repair_after: Option<Timestamp>,
    /// A status whose write was not seen to land, and the phase before it.
    pub unannounced: Option<Box<(Phase, Report)>>,
    /// A write failed or was cut short, so the cache may be behind the cluster.
    pub unsure: bool,
}

impl Memory {
    /// Has the NetworkPolicies looked at again. No opening that is wanted is empty.
    pub fn doubt_openings(&mut self) {
        self.opened = vec![Opening { service: String::new(), ports: Vec::new() }];
    }
}

/// All that is known about one bid, and about its lease if it has won.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct BidState {
    pub reservations: Vec<Arc<Reservation>>,
    /// The oldest version first.
    pub holds: Vec<Arc<Service>>,
    /// In the order of their services' names.
    pub services: Vec<Arc<Service>>,
    pub manifest: Option<Arc<Manifest>>,
    pub namespace: Option<Arc<Namespace>>,
    pub bare_pods: Vec<Arc<BarePod>>,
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

    pub fn service(&self, service: &str) -> Option<&Arc<Service>> {
        self.services.iter().find(|live| live.service() == service)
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

    pub fn hold_of(&self, port: u16) -> Option<&Arc<Service>> {
        self.holds.iter().find(|hold| hold.has(port))
    }

    pub fn held(&self) -> Vec<u16> {
        self.holds.iter().flat_map(|hold| &hold.ports).filter_map(|port| port.node_port).collect()
    }

    /// The newest hold's list of the reservation's ports. Empty without a hold.
    pub fn record(&self) -> &[u16] {
        self.holds
            .iter()
            .rfind(|hold| !hold.node_ports().is_empty())
            .map_or(&[], |hold| hold.record())
    }

    /// Whether `port` is in one of the lease's holds or Services.
    pub fn has(&self, port: u16) -> bool {
        self.hold_of(port).or(self.user_of(port)).is_some()
    }

    pub fn handed_over(&self) -> impl Iterator<Item = &Slot> {
        self.memory.transits.iter().flat_map(|transit| &transit.slots)
    }

    pub fn in_transit(&self, port: u16) -> bool {
        self.handed_over().any(|slot| slot.port == port)
    }

    pub fn refusal(&self, port: u16) -> Option<&Refusal> {
        self.memory.refusals.iter().find(|refusal| refusal.port == port)
    }

    /// Whether a write of the provider's to this service's Service may be about to land.
    pub fn expects_a_write(&self, service: &str) -> bool {
        self.memory.transits.iter().any(|transit| transit.service == service)
    }

    /// Forgets the transits whose write has landed, or no longer can.
    pub fn settle_transits(&mut self) {
        let mut transits = std::mem::take(&mut self.memory.transits);
        transits.retain(|transit| {
            let service = self.service(&transit.service);
            self.has_live_namespace() && service.is_none_or(|live| live.version <= transit.replaces)
        });
        self.memory.transits = transits;
    }

    /// The ports that no other bid may be given, beyond those in Services.
    pub fn claims(&self) -> Vec<u16> {
        let mut claims: Vec<_> =
            self.reservations.iter().flat_map(|r| r.status.promised()).collect();
        // After a restore, only its intent knows which ports a Service should get back.
        let intended = self.services.iter().flat_map(|service| service.intent.node_ports());
        let unlisted: Vec<_> = intended.filter(|port| !claims.contains(port)).collect();
        let in_transit = self.handed_over().map(|slot| slot.port);
        claims.extend(
            unlisted.into_iter().chain(in_transit).chain(self.memory.claim.iter().copied()),
        );
        claims
    }
}

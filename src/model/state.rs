//! All that is known about one bid, and the questions that the rules ask of it.

use std::{collections::BTreeMap, net::IpAddr, sync::Arc};

use super::{
    memory::Memory,
    objects::{Manifest, Namespace, Quota, Reservation, Role, Service},
    pods::BarePod,
    slots::Slot,
};
use crate::{
    akash::{
        id::BidId,
        layout::{Entry, Pair, Target},
        passthrough::Wish,
    },
    contract::{
        reason::Reason,
        resource::{MANIFEST_AWAITED, Phase, Status},
    },
};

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

    /// Whether it is an open bid, or counts as one: a lease whose manifest is overdue.
    pub fn is_open(&self) -> bool {
        self.reservation().is_some_and(|reservation| {
            let status = &reservation.status;
            let is_undecided =
                reservation.spec.outcome.is_none() && status.phase <= Phase::Reserved;
            self.manifest.is_none()
                && (is_undecided || status.says(MANIFEST_AWAITED, Reason::ManifestOverdue))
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
    pub fn forget_landed(&mut self) {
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

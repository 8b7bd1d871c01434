//! All that is known about one bid, and the questions that the rules ask of it.

use std::{collections::BTreeMap, sync::Arc};

use super::{
    memory::Memory,
    objects::{Manifest, Namespace, NetworkPolicy, Quota, Reservation, Service},
    pods::{Inspection, LeasePod},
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
        told::Told,
    },
};

/// All that is known about one bid, and about its lease if it has won.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct BidState {
    pub reservations: Vec<Arc<Reservation>>,
    /// In the order of their services' names.
    pub services: Vec<Arc<Service>>,
    /// The LoadBalancers of its leased IPs, in the order of their names.
    pub leased_ips: Vec<Arc<Service>>,
    pub manifest: Option<Arc<Manifest>>,
    pub namespace: Option<Arc<Namespace>>,
    pub quotas: Vec<Arc<Quota>>,
    /// By name.
    pub pods: BTreeMap<String, Arc<LeasePod>>,
    pub policies: Vec<Arc<NetworkPolicy>>,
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

    /// Whether the bid is open. A lease whose manifest is overdue counts as an open bid too.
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

    /// The Namespace must be live too, because a Manifest alone may be left over from a closed
    /// lease.
    pub fn is_deployed(&self) -> bool {
        self.manifest.is_some() && self.has_live_namespace()
    }

    /// Whether the lease runs with no Manifest. The provider writes a Manifest first and deletes it
    /// last, so either the operator watches the wrong namespace, or somebody else has deleted the
    /// Manifest.
    pub fn lacks_manifest(&self) -> bool {
        self.manifest.is_none() && self.has_live_namespace() && !self.services.is_empty()
    }

    pub fn service(&self, service: &str) -> Option<&Arc<Service>> {
        self.services.iter().find(|live| live.service() == service)
    }

    pub fn inspection(&self, pod: &LeasePod) -> Option<&Inspection> {
        self.memory.pods.as_ref()?.inspections.get(&pod.uid)
    }

    /// The variables that a pod was given. `None` if the pod has no annotation that records them,
    /// and has not been read whole.
    pub fn told<'a>(&'a self, pod: &'a LeasePod) -> Option<&'a Told> {
        pod.told.as_ref().or_else(|| Some(&self.inspection(pod)?.told))
    }

    /// The lease's pods, except those known to be gone before the watch shows it, such as a pod
    /// that was just evicted.
    pub fn live_pods(&self) -> impl Iterator<Item = &Arc<LeasePod>> {
        self.pods.values().filter(|pod| self.inspection(pod).is_none_or(|read| !read.is_gone))
    }

    /// The live pods that were made from the same Manifest as the Service.
    pub fn pods_behind(&self, service: &Service) -> impl Iterator<Item = &Arc<LeasePod>> {
        self.live_pods().filter(|pod| {
            pod.service == service.service() && pod.manifest_version == service.manifest_version
        })
    }

    /// Whether the Manifest has every port of the Service. If not, the Service is in the middle of
    /// an update, and is left alone.
    pub fn is_current(&self, service: &Service) -> bool {
        service.routes().iter().all(|(_, target)| self.entry(target).is_some())
    }

    pub fn current_services(&self) -> impl Iterator<Item = &Arc<Service>> {
        self.services.iter().filter(|service| self.is_current(service))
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
        self.user_of(port).is_some()
    }

    pub fn promises(&self, port: u16) -> bool {
        self.reservation().is_some_and(|found| found.status.promised().any(|told| told == port))
    }

    /// Whether every ResourceQuota has room for all entries with their pairs. A quota counts each
    /// protocol, so the protocols that we add could leave no room for the provider's entries.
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

    /// The ports that the webhook filled in for entries with no promise, and that the watch has not
    /// shown yet.
    pub fn in_flight_slots(&self) -> impl Iterator<Item = &Slot> {
        self.memory.in_flight.iter().flat_map(|write| &write.slots)
    }

    pub fn is_in_flight(&self, port: u16) -> bool {
        self.in_flight_slots().any(|slot| slot.port == port)
    }

    /// Whether the provider has a write in flight to this service's Service.
    pub fn expects_a_write(&self, service: &str) -> bool {
        self.memory.in_flight.iter().any(|write| write.service == service)
    }

    /// Forgets the in-flight writes that have been stored, or can no longer succeed.
    pub fn forget_finished_writes(&mut self) {
        let mut in_flight = std::mem::take(&mut self.memory.in_flight);
        in_flight.retain(|write| {
            let service = self.service(&write.service);
            self.has_live_namespace() && service.is_none_or(|live| live.version <= write.replaces)
        });
        self.memory.in_flight = in_flight;
        let version = self.reservation().map(|reservation| reservation.version);
        self.memory.promising.take_if(|promising| Some(promising.replaces) != version);
    }

    /// The ports that nobody else may be given, ascending.
    pub fn claims(&self) -> Vec<u16> {
        let promised = self.reservations.iter().flat_map(|r| r.status.promised());
        // After a restore, only a Service's intent annotation says which ports it should get back.
        let intended = self.services.iter().flat_map(|service| service.intent.node_ports());
        let promising = self.memory.promising.iter().flat_map(|promising| &promising.ports);
        let mut claims: Vec<_> = promised.chain(intended).chain(promising.copied()).collect();
        claims.sort_unstable();
        claims.dedup();
        claims
    }
}

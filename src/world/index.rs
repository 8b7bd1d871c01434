//! Applies a change of one object to the state of its bid, and to the ledger.

use std::{net::IpAddr, sync::Arc};

use super::{World, ledger::Use, store::Change};
use crate::contract::resource::{Outcome, Phase};
use crate::model::{
    history::UsageRecord,
    objects::{Reservation, Role, Service},
    pods::{HostPod, Node},
    state::BidState,
};

impl World {
    pub fn index_reservation(&mut self, (old, new): Change<Reservation>) {
        self.note_deletion(old.as_ref(), new.as_ref());
        if let Some(new) = &new {
            *self.providers.entry(new.spec.bid.provider.clone()).or_default() += 1;
            if let Some(order) = new.release_order() {
                self.released.insert((order, new.lease));
                let ports: Vec<_> = new.status.ports.iter().map(|port| port.port).collect();
                self.ledger.note_use(&ports, order.0);
            }
            // Add the new reservation before removing the old one, so that its ports are never free
            // in between.
            self.update_and_wake(new.lease, |state| {
                state.reservations.retain(|other| other.name != new.name);
                state.reservations.reserve_exact(1);
                state.reservations.push(new.clone());
            });
        }
        let Some(old) = old else { return };
        self.providers.entry(old.spec.bid.provider.clone()).and_modify(|count| *count -= 1);
        self.providers.retain(|_, count| *count > 0);
        if let Some(order) = old.release_order()
            && new.as_ref().is_none_or(|new| new.release_order() != Some(order))
        {
            self.released.remove(&(order, old.lease));
        }
        if new.is_none_or(|new| new.lease != old.lease) {
            self.update_and_wake(old.lease, |state| {
                state.reservations.retain(|r| r.name != old.name)
            });
        }
    }

    fn note_deletion(&mut self, old: Option<&Arc<Reservation>>, new: Option<&Arc<Reservation>>) {
        let is_gone = |old: &&Arc<Reservation>| {
            let Reservation { status, spec, from_chain, .. } = &***old;
            let was_promising = status.phase.promises() && spec.outcome != Some(Outcome::Closed);
            *from_chain
                && was_promising
                && !status.manifest_seen
                && new.is_none_or(|new| new.uid != old.uid)
        };
        if let Some(old) = old.filter(is_gone) {
            let now = self.now;
            self.deleted.retain(|_, old| old.status.expires_at.is_some_and(|expiry| now < expiry));
            self.deleted.insert(old.lease, old.clone());
        }
        if let Some(new) = new.filter(|new| new.status.phase != Phase::Pending) {
            self.deleted.remove(&new.lease);
        }
    }

    pub fn index_host_pod(&mut self, (old, new): Change<HostPod>) {
        let [old, new] = [&old, &new].map(|pod| pod.as_ref().map_or(&[][..], |pod| &pod.ports));
        if old != new {
            self.ledger.recount_on_hosts(old, new, self.now);
            self.note(|work| work.queue_moved = true);
        }
    }

    /// Queues the leases that a node's change can affect: an eviction may be waiting for the node,
    /// and a node's address never counts as a leased IP.
    pub fn index_node(&mut self, (old, new): Change<Node>) {
        if old != new {
            let is_concerned =
                |state: &BidState| state.memory.pods.is_some() || !state.leased_ips.is_empty();
            let concerned = self.states().filter(|(_, state)| is_concerned(state));
            let names = Vec::from_iter(concerned.map(|(name, _)| name));
            self.note(|work| work.changed.extend(names));
        }
    }

    fn index_leased_ip(&mut self, old: Option<&Arc<Service>>, new: Option<&Arc<Service>>) {
        for (service, is_there) in [(old, false), (new, true)] {
            if let Some(service) = service
                && let Role::LeasedIp { lease, .. } = service.role
            {
                self.update_and_wake(lease, |state| {
                    state.leased_ips.retain(|other| other.name != service.name);
                    state.leased_ips.extend(is_there.then(|| service.clone()));
                    state.leased_ips.sort_by(|a, b| a.name.cmp(&b.name));
                });
            }
        }
    }

    /// The current usage record of a lease's Service.
    pub fn usage(&self, service: &Service) -> Option<UsageRecord> {
        UsageRecord::of(service, self.state(service.tenant()?), |ip| self.is_node_address(ip))
    }

    pub fn is_node_address(&self, ip: IpAddr) -> bool {
        self.nodes.values().any(|node| node.addresses.contains(&ip))
    }

    pub fn index_service(&mut self, (old, new): Change<Service>) {
        let ports =
            |service: &Option<Arc<Service>>| service.iter().flat_map(|s| s.node_ports()).collect();
        let old_ports: Vec<_> = ports(&old);
        let new_ports: Vec<_> = ports(&new);
        let name = old.iter().chain(&new).find_map(|service| service.lease());
        self.recount(Use::Service, &old_ports, &new_ports, false);
        if let Some(new) = &new {
            self.ledger.note_stored(&new.namespace, &new.name, &new_ports);
        }
        self.wake_rivals(name, &new_ports);
        self.is_changed = true;
        self.index_leased_ip(old.as_ref(), new.as_ref());

        let usage = |service: &Service| self.usage(service);
        let ended = old
            .as_deref()
            .and_then(usage)
            .filter(|old| new.as_deref().and_then(usage).is_none_or(|new| !new.continues(old)));
        let ended = ended.map(|old| UsageRecord { until: old.until.or(Some(self.now)), ..old });
        self.ended.iter_mut().for_each(|all| all.extend(ended.clone()));

        // The old and the new Service have the same namespace and name, so they cannot belong to
        // two leases.
        let Some(name) = name else { return };
        self.update_and_wake(name, |state| {
            if let Some(old) = old {
                state.services.retain(|other| other.name != old.name);
            }
            if let Some(new) = new.filter(|new| new.lease().is_some()) {
                state.services.reserve_exact(1);
                state.services.push(new);
                state.services.sort_by(|a, b| a.service().cmp(b.service()));
            }
        });
    }
}

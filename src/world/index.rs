//! Files a change of one object under its bid, and in the ledger.

use std::sync::Arc;

use super::{World, ledger::Use, store::Change};
use crate::model::{
    history::Tenure,
    objects::{Reservation, Role, Service},
    pods::HostPod,
};

impl World {
    pub fn index_reservation(&mut self, (old, new): Change<Reservation>) {
        if let Some(new) = &new {
            *self.providers.entry(new.spec.bid.provider.clone()).or_default() += 1;
            if let Some(order) = new.release_order() {
                self.released.insert((order, new.lease));
                let ports: Vec<_> = new.status.ports.iter().map(|port| port.port).collect();
                self.ledger.note_use(&ports, order.0);
            }
            // The new one goes in first, so that its ports are never free in between.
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

    pub fn index_host_pod(&mut self, (old, new): Change<HostPod>) {
        let [old, new] = [&old, &new].map(|pod| pod.as_ref().map_or(&[][..], |pod| &pod.ports));
        if old != new {
            self.ledger.recount_on_hosts(old, new, self.now);
            self.note(|work| work.queue_moved = true);
        }
    }

    fn index_leased_ip(&mut self, old: Option<&Arc<Service>>, new: Option<&Arc<Service>>) {
        for (service, is_there) in [(old, false), (new, true)] {
            if let Some(service) = service
                && let Role::LeasedIp { lease, .. } = service.role
            {
                self.update(lease, |state| {
                    state.leased_ips.retain(|other| other.name != service.name);
                    state.leased_ips.extend(is_there.then(|| service.clone()));
                    state.leased_ips.sort_by(|a, b| a.name.cmp(&b.name));
                });
            }
        }
    }

    pub fn index_service(&mut self, (old, new): Change<Service>) {
        let ports =
            |service: &Option<Arc<Service>>| service.iter().flat_map(|s| s.node_ports()).collect();
        let (old_ports, new_ports): (Vec<_>, Vec<_>) = (ports(&old), ports(&new));
        let name = old.iter().chain(&new).find_map(|service| service.lease());
        self.recount(Use::Service, &old_ports, &new_ports, false);
        self.wake_rivals(name, &new_ports);
        self.is_changed = true;
        self.index_leased_ip(old.as_ref(), new.as_ref());

        // Both have one namespace and name, so they cannot belong to two leases.
        let Some(name) = name else { return };
        let tenure = |old: &Arc<Service>| Tenure::of(old, self.state(name), new.as_deref());
        let ended =
            old.as_ref().and_then(tenure).map(|one| Tenure { until: Some(self.now), ..one });
        self.ended.iter_mut().for_each(|all| all.extend(ended.clone()));
        self.update_and_wake(name, |state| {
            if let Some(old) = old {
                let is_other =
                    |one: &Arc<Service>| one.name != old.name || one.namespace != old.namespace;
                state.holds.retain(is_other);
                state.services.retain(is_other);
            }
            match new.as_ref().map(|new| &new.role) {
                Some(Role::Hold { .. }) => {
                    state.holds.reserve_exact(1);
                    state.holds.extend(new);
                    state.holds.sort_by_key(|hold| hold.version);
                }
                Some(Role::Lease { .. }) => {
                    state.services.reserve_exact(1);
                    state.services.extend(new);
                    state.services.sort_by(|a, b| a.service().cmp(b.service()));
                }
                _ => {}
            }
        });
    }
}

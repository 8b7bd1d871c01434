//! What to write into a lease's Service or pod at admission.
//!
//! A port is written into a Service only if it is in the hold, from where it is about to be taken,
//! or in the very Service that the write replaces. Any other might make the write fail.

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use super::{
    assign::{Slot, port_of},
    facts::{Lease, Service, ServicePort, Transit},
    goal,
};
use crate::{
    akash::{
        id::LeaseName,
        layout::{Entry, Twin},
        variables,
    },
    contract::resource::Phase,
};

/// An object of one of a lease's services, on its way into the cluster.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Subject {
    pub lease: LeaseName,
    pub service: String,
    /// The version of the Manifest that it was made from.
    pub manifest_version: u64,
    pub dry_run: bool,
}

impl Subject {
    /// Whether the facts are as new as the object. Its namespace must be live, or it would not
    /// have come this far.
    pub fn is_known(&self, lease: &Lease) -> bool {
        let manifest = lease.manifest.as_ref();
        lease.has_live_namespace() && manifest.is_some_and(|m| m.version >= self.manifest_version)
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct ServiceWrite {
    pub subject: Subject,
    pub ports: Vec<ServicePort>,
    /// The version that it replaces; 0 for a create.
    pub replaces: u64,
}

impl ServiceWrite {
    /// If not, even on fresh facts, the write is going to fail by itself.
    pub fn is_current(&self, lease: &Lease) -> bool {
        lease.service(&self.subject.service).map_or(0, |live| live.version) == self.replaces
    }
}

/// The answer for one entry of the Service's ports.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Granted {
    /// `None` leaves the choice to the apiserver.
    pub node_port: Option<u16>,
    /// An entry to add, on the same NodePort.
    pub twin: Option<Twin>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Grant {
    /// One for each entry, or none to leave the Service as it is.
    pub entries: Vec<Granted>,
    /// The ports that must leave the hold first.
    pub from_hold: Vec<u16>,
    /// What a dry run shows.
    pub promised: Vec<u16>,
}

impl Grant {
    pub fn leaves_a_choice(&self) -> bool {
        self.entries.is_empty() || self.entries.iter().any(|entry| entry.node_port.is_none())
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Terms {
    /// Whether a new Service gets the protocol that the provider drops.
    pub pairing: bool,
    /// Whether ports can be taken out of the hold.
    pub hand_over: bool,
}

fn slots(lease: &Lease) -> Vec<Slot> {
    let reservation = lease.reservation().filter(|r| r.status.phase != Phase::Released);
    reservation.map(|reservation| goal::assigned(reservation, lease)).unwrap_or_default()
}

/// A running Service keeps a second protocol that it has, and never gains one.
fn twin(entry: &Entry, live: Option<&Service>, port: Option<u16>, pairing: bool) -> Option<Twin> {
    let is_paired =
        |live: &Service| live.ports.iter().filter(|old| old.node_port == port).count() > 1;
    entry.twin.filter(|_| live.map_or(pairing, is_paired))
}

pub fn grant(write: &ServiceWrite, lease: &Lease, terms: Terms) -> Grant {
    if !write.is_current(lease) || !write.subject.is_known(lease) {
        return Grant::default();
    }
    let (slots, held, service) = (slots(lease), lease.held(), &write.subject.service);
    let live = lease.service(service).map(|live| &**live);
    let is_asked_for = |port| write.ports.iter().any(|entry| entry.node_port == Some(port));
    let is_ours =
        |port| (terms.hand_over && held.contains(&port)) || live.is_some_and(|l| l.has(port));

    let mut grant = Grant::default();
    for (index, incoming) in write.ports.iter().enumerate() {
        let same_port = |other: &ServicePort| other.service_port == incoming.service_port;
        let first = write.ports.iter().position(same_port).filter(|first| *first < index);
        let target = incoming.target(service);
        let promised = port_of(&slots, &target).filter(|_| first.is_none());
        let node_port = match (incoming.node_port, first) {
            (Some(asked_for), _) => Some(asked_for),
            (None, Some(first)) => grant.entries[first].node_port,
            (None, None) => promised.filter(|port| is_ours(*port) && !is_asked_for(*port)),
        };
        let alone = write.ports.iter().filter(|other| same_port(other)).count() == 1;
        let entry = lease.entries().iter().find(|entry| alone && entry.target == target);
        let twin = entry.and_then(|entry| twin(entry, live, node_port, terms.pairing));
        grant.entries.push(Granted { node_port, twin });
        grant.promised.extend(promised);
    }
    let granted = |port: &u16| grant.entries.iter().any(|entry| entry.node_port == Some(*port));
    grant.from_hold =
        held.iter().copied().filter(|port| terms.hand_over && granted(port)).collect();
    grant
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Variables {
    pub ports: Vec<(String, u16)>,
    /// Every entry of the lease has a port.
    pub complete: bool,
}

pub fn variables(subject: &Subject, lease: &Lease, pairing: bool) -> Variables {
    if !subject.is_known(lease) || lease.content().is_none() {
        return Variables::default();
    }
    let slots = slots(lease);
    let with_port = |entry: &Entry| {
        let port =
            port_of(&slots, &entry.target).filter(|p| lease.has(*p) || lease.in_transit(*p))?;
        let live = lease.service(&entry.target.service).map(|live| &**live);
        let twin = twin(entry, live, Some(port), pairing);
        Some((Entry { target: entry.target.clone(), twin }, port))
    };
    let entries: Vec<_> = lease.entries().iter().filter_map(with_port).collect();
    let complete = entries.len() == lease.entries().len();
    Variables { ports: variables::variables(&entries, &subject.service), complete }
}

/// The hand-overs that an earlier leader may have left under way: promised ports that are nowhere,
/// for entries that no Service has yet.
pub fn inherited_transits(lease: &Lease, until: Timestamp) -> Vec<Transit> {
    let mut transits = Vec::new();
    for Slot { port, target } in slots(lease) {
        let Some(target) = target.filter(|_| !lease.has(port)) else { continue };
        let live = lease.service(&target.service);
        if live.is_none_or(|live| live.routes().iter().all(|(_, route)| *route != target)) {
            let replaces = live.map_or(0, |live| live.version);
            transits.push(Transit { service: target.service, ports: vec![port], replaces, until });
        }
    }
    transits
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{
        akash::layout::Protocol,
        rules::fixtures::{Route, Scene, at},
    };

    const PAIR: &[Route] = &[("web", 1, 1), ("web", 2, 2)];

    fn reserved() -> Scene {
        Scene::new(2).phase(Phase::Reserved, &[11, 12]).deployed(PAIR)
    }

    #[test]
    fn only_a_port_that_is_known_to_be_ours_is_written() {
        let held = || reserved().hold(&[11, 12], &[11, 12]);
        type Case = (&'static str, Scene, u64, [u16; 2], &'static [u16], &'static [u16]);
        let cases: [Case; 7] = [
            // The version replaced, the ports asked for, those granted, and those from the hold.
            ("create", held(), 0, [0, 0], &[11, 12], &[11, 12]),
            ("one port is not held", reserved().hold(&[11, 12], &[12]), 0, [0, 0], &[0, 12], &[12]),
            ("called again", reserved(), 0, [11, 12], &[11, 12], &[]),
            ("asked for by number", held(), 0, [12, 0], &[12, 0], &[12]),
            ("the name exists", held().service(PAIR, &[5, 6]), 0, [0, 0], &[], &[]),
            ("update", reserved().service(PAIR, &[11, 12]), 1, [0, 12], &[11, 12], &[]),
            ("stale update", held().service(PAIR, &[5, 6]), 7, [0, 0], &[], &[]),
        ];
        for (name, scene, replaces, asked, granted, from_hold) in cases {
            let lease = scene.lease();
            let port = |(number, asked): (u16, u16)| ServicePort {
                service_port: number,
                container_port: number,
                protocol: Protocol::Tcp,
                node_port: Some(asked).filter(|port| *port != 0),
            };
            let (service, lease_name) = ("web".to_owned(), lease.reservations[0].lease);
            let subject =
                Subject { lease: lease_name, service, manifest_version: 1, dry_run: false };
            let write =
                ServiceWrite { subject, ports: (1..).zip(asked).map(port).collect(), replaces };
            let grant = grant(&write, &lease, Terms { pairing: true, hand_over: true });
            let numbers: Vec<_> = grant.entries.iter().map(|e| e.node_port.unwrap_or(0)).collect();
            assert_eq!((&numbers[..], &grant.from_hold[..]), (granted, from_hold), "{name}");
        }
    }

    #[test]
    fn a_new_leader_doubts_only_ports_that_a_deploy_may_be_taking() {
        let doubted = |scene: Scene| -> Vec<_> {
            inherited_transits(&scene.lease(), at(35)).into_iter().flat_map(|t| t.ports).collect()
        };
        assert_eq!(doubted(reserved().hold(&[11, 12], &[12])), [11]);
        assert_eq!(doubted(reserved().service(&PAIR[..1], &[11])), [12]);
        assert_eq!(doubted(reserved().service(PAIR, &[5, 6])), [0; 0]);
        assert_eq!(doubted(Scene::new(1).phase(Phase::Reserved, &[11])), [0; 0]);
    }
}

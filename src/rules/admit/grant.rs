//! What to write into a lease's Service, once its ports have been chosen.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::request::{ServiceWrite, Subject};
use crate::{
    akash::layout::{Entry, Pair, Target},
    contract::{
        intent::{Intended, Intent},
        resource::{Outcome, Phase},
    },
    model::{
        objects::{Reservation, Service, ServicePort},
        policy::Policy,
        slots::{Slot, port_of},
        state::BidState,
    },
    rules::{
        assigned::assigned,
        passthrough::{Listening, target_port},
    },
};

/// The answer for one of the Service's ports.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Granted {
    /// `None` leaves the choice to the apiserver.
    pub node_port: Option<u16>,
    /// An entry to add, on the same NodePort. Replicas of 0.2.0 know it by another name.
    #[serde(rename = "twin")]
    pub pair: Option<Pair>,
    /// For it and for that one. `None` leaves them as they are.
    pub target_ports: [Option<u16>; 2],
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Grant {
    /// One for each of its ports, or none to leave the Service as it is.
    pub entries: Vec<Granted>,
    /// What a dry run shows.
    pub promised: Vec<u16>,
    /// The version to put in place of one that only our own repairs have outdated.
    pub version: Option<u64>,
    /// Empty to leave the annotation as it is.
    pub intent: Intent,
}

/// A running Service keeps a second protocol that it has or is meant to have, and never gains one.
pub fn pair(entry: &Entry, port: Option<u16>, state: &BidState, policy: &Policy) -> Option<Pair> {
    let is_paired = |live: &Service| {
        port.is_some_and(|port| live.has_pair(port)) || live.intent.is_pair(&entry.target, port)
    };
    let live = state.service(&entry.target.service);
    state.pair_of(entry).filter(|_| live.map_or(policy.pairing, |live| is_paired(live)))
}

/// A write to the Service of a known lease, beside the ports that the lease has.
pub struct Draft<'a> {
    /// Brought up to date.
    write: ServiceWrite,
    is_rebased: bool,
    state: &'a BidState,
    /// Those of a reservation that has expired are only remembered.
    slots: Vec<Slot>,
}

impl<'a> Draft<'a> {
    /// `None` if the write is to be treated as anyone's.
    pub fn of(sent: &ServiceWrite, state: &'a BidState) -> Option<Self> {
        let mut write = sent.up_to_date(state).filter(|write| write.subject.is_known(state))?;
        let service = &sent.subject.service;
        // An update may name as its container port the very number that passthrough had put there.
        for port in &mut write.ports {
            let as_written = ServicePort { container_port: port.target_port, ..*port };
            if state.entry(&as_written.target(service)).is_some() {
                *port = as_written;
            }
        }
        let is_over = |found: &&Arc<Reservation>| {
            found.status.phase == Phase::Released && found.spec.outcome == Some(Outcome::Closed)
        };
        let reservation = state.reservation().filter(|found| !is_over(found));
        let slots = reservation.map(|found| assigned(found, state)).unwrap_or_default();
        let differs = |port: &ServicePort| {
            let target = port.target(service);
            write
                .intent
                .port_of(&target)
                .is_some_and(|meant| port_of(&slots, &target) != Some(meant))
        };
        // The intent of a restored Service must land as it is, for the controller to follow.
        let is_restored = write.replaces == 0 && write.ports.iter().any(differs);
        let is_rebased = write.replaces != sent.replaces;
        (!is_restored).then_some(Self { write, is_rebased, state, slots })
    }

    pub fn replaces(&self) -> u64 {
        self.write.replaces
    }

    fn live(&self) -> Option<&Service> {
        self.state.service(&self.write.subject.service).map(|live| &**live)
    }

    /// The index of the first entry on a service port. A second protocol shares its NodePort.
    fn first_on(&self, service_port: u16) -> Option<usize> {
        self.write.ports.iter().position(|entry| entry.service_port == service_port)
    }

    /// The lease's own port for the target, unless the write names it for another.
    fn own_port(&self, target: &Target) -> Option<u16> {
        let is_named = |port| self.write.ports.iter().any(|entry| entry.node_port == Some(port));
        port_of(&self.slots, target).filter(|port| !is_named(*port))
    }

    fn kept_port(&self, target: &Target) -> Option<u16> {
        self.own_port(target).filter(|port| self.live().is_some_and(|live| live.has(*port)))
    }

    /// The entries that need a port which the Service does not have, each with the lease's own.
    pub fn unfilled(&self) -> Vec<(Target, Option<u16>)> {
        let unset = self.write.ports.iter().enumerate().filter(|(index, entry)| {
            entry.node_port.is_none() && self.first_on(entry.service_port) == Some(*index)
        });
        let targets = unset.map(|(_, entry)| entry.target(&self.write.subject.service));
        let unfilled = targets.filter(|target| self.kept_port(target).is_none());
        unfilled.map(|target| (target.clone(), self.own_port(&target))).collect()
    }

    pub fn spares(&self) -> Vec<u16> {
        let spares = self.slots.iter().filter(|slot| slot.target.is_none());
        spares.map(|slot| slot.port).filter(|port| self.state.promises(*port)).collect()
    }

    pub fn promised_port(&self, target: &Target) -> Option<u16> {
        port_of(&self.slots, target).filter(|port| self.state.promises(*port))
    }

    /// `offers` has the ports for the entries that are [`Self::unfilled`].
    pub fn grant(&self, offers: &[Slot], policy: &Policy) -> Grant {
        let (listening, mut intended) = (self.listening(policy), Vec::new());
        let mut grant =
            Grant { version: self.is_rebased.then_some(self.write.replaces), ..Grant::default() };
        for (index, entry) in self.write.ports.iter().enumerate() {
            let target = entry.target(&self.write.subject.service);
            let first = self.first_on(entry.service_port).filter(|first| *first < index);
            let node_port = entry.node_port.or_else(|| match first {
                Some(first) => grant.entries[first].node_port,
                None => self.kept_port(&target).or(port_of(offers, &target)),
            });
            // It may run on another port for now, until a repair moves it to this one.
            let promised = self.promised_port(&target).filter(|_| first.is_none());
            let meant = promised.or(self.restored_port(&target)).or(node_port);
            let leads_to = |container_port| target_port(listening, container_port, meant);

            let (is_pair, to_add) = self.second_protocol(&target, node_port, policy);
            let target_ports = [
                first.is_none().then(|| leads_to(target.container_port)),
                to_add.map(|pair| leads_to(pair.container_port)),
            ];
            grant.promised.extend(promised);
            grant.entries.push(Granted { node_port, pair: to_add, target_ports });
            intended.push(Intended::new(&target, meant, leads_to(target.container_port), is_pair));
        }
        Grant { intent: Intent::new(intended, listening.map(Listening::intent)), ..grant }
    }

    /// Passthrough is decided only by a write that makes pods. Otherwise the controller asks those that run.
    fn listening(&self, policy: &Policy) -> Option<Listening<'a>> {
        let Subject { service, manifest_version, .. } = &self.write.subject;
        let makes_pods = self.live().is_none_or(|live| live.manifest_version != *manifest_version);
        Listening::of(self.state, service, policy).filter(|one| one.is_decided || makes_pods)
    }

    /// After a restore the status may still be empty, and the intent is all there is.
    fn restored_port(&self, target: &Target) -> Option<u16> {
        let has_no_status =
            self.state.reservation().is_none_or(|found| found.status.promised().count() == 0);
        self.write.intent.port_of(target).filter(|_| has_no_status)
    }

    /// Whether the entry is meant to have both protocols, and the one to add to this write.
    fn second_protocol(
        &self,
        target: &Target,
        node_port: Option<u16>,
        policy: &Policy,
    ) -> (bool, Option<Pair>) {
        let on_its_port =
            self.write.ports.iter().filter(|entry| entry.service_port == target.service_port);
        if on_its_port.count() > 1 {
            return (true, None);
        }
        let wanted =
            self.state.entry(target).and_then(|entry| pair(entry, node_port, self.state, policy));
        // In an update the apiserver would choose a number for each protocol. It is added later.
        let can_add = self.live().is_none() || node_port.is_some();
        (wanted.is_some(), wanted.filter(|_| can_add))
    }
}

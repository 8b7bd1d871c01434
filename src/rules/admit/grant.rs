//! What to write into a lease's Service, once its ports have been chosen.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::request::ServiceWrite;
use crate::{
    akash::layout::{Entry, Pair, Target},
    contract::{
        intent::{Intended, Intent},
        resource::{Outcome, Phase},
    },
    model::{
        objects::{Reservation, Service, ServicePort},
        pods::LeasePod,
        policy::{Offers, Policy},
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
    /// The second protocol to add as another entry, on the same NodePort.
    #[serde(rename = "twin")]
    pub pair: Option<Pair>,
    /// The target ports of the entry and of its second protocol. `None` leaves a target port as it
    /// is.
    pub target_ports: [Option<u16>; 2],
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Grant {
    /// One for each of the Service's ports, or empty to leave the Service as it is.
    pub entries: Vec<Granted>,
    /// The promised ports of the Service's entries, which a dry run shows in an annotation.
    pub promised: Vec<u16>,
    /// The resourceVersion to put into the write, if only our own repairs have made the provider's
    /// version stale.
    pub version: Option<u64>,
    /// Empty to leave the annotation as it is.
    pub intent: Intent,
}

/// The second protocol that the entry gets. An existing Service keeps a second protocol that it has
/// or that its intent records, and never gains a new one.
pub fn pair(entry: &Entry, port: Option<u16>, state: &BidState, offers: Offers) -> Option<Pair> {
    let is_paired = |live: &Service| {
        port.is_some_and(|port| live.has_pair(port)) || live.intent.is_pair(&entry.target, port)
    };
    let live = state.service(&entry.target.service);
    state.pair_of(entry).filter(|_| live.map_or(offers.pairs, |live| is_paired(live)))
}

/// A write to the Service of a known lease, together with the ports that the lease has.
pub struct Draft<'a> {
    /// The write, brought up to date with our own recent writes to the Service.
    write: ServiceWrite,
    is_rebased: bool,
    state: &'a BidState,
    /// The lease's ports. If the reservation has expired, its status still lists the ports, but the
    /// ports are no longer promised.
    slots: Vec<Slot>,
}

impl<'a> Draft<'a> {
    /// `None` if the write is to be admitted like that of any other Service: the cache is behind
    /// the write, the write is stale, or the write restores the Service with other ports in its
    /// intent.
    pub fn of(sent: &ServiceWrite, state: &'a BidState) -> Option<Self> {
        let mut write = sent.up_to_date(state).filter(|write| write.subject.is_known(state))?;
        let service = &sent.subject.service;
        // With passthrough, `targetPort` is the NodePort, and an update may choose that same number
        // as its new container port. So if the Manifest has an entry with that container port, read
        // `targetPort` as the container port.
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
        // A restored Service's intent must be stored unchanged, so that the controller can repair
        // the ports from it.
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

    /// The lease's own port for the target, unless the write already sets that port on some entry.
    fn own_port(&self, target: &Target) -> Option<u16> {
        let is_named = |port| self.write.ports.iter().any(|entry| entry.node_port == Some(port));
        port_of(&self.slots, target).filter(|port| !is_named(*port))
    }

    fn kept_port(&self, target: &Target) -> Option<u16> {
        self.own_port(target).filter(|port| self.live().is_some_and(|live| live.has(*port)))
    }

    /// The entries whose NodePort is unset and cannot be kept from the live Service, each with the
    /// lease's own port for that entry, if any.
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
        let listening = self.listening(policy);
        let routing = listening.map(|listening| listening.on(&self.meant_slots(offers)));
        let mut intended = Vec::new();
        let pods = self.running_pods();
        let mut grant =
            Grant { version: self.is_rebased.then_some(self.write.replaces), ..Grant::default() };
        for (index, entry) in self.write.ports.iter().enumerate() {
            let target = entry.target(&self.write.subject.service);
            let first = self.first_on(entry.service_port).filter(|first| *first < index);
            let node_port = entry.node_port.or_else(|| match first {
                Some(first) => grant.entries[first].node_port,
                None => self.kept_port(&target).or(port_of(offers, &target)),
            });
            // The entry may run on another port for now, until a repair moves it to the promised
            // port.
            let promised = self.promised_port(&target).filter(|_| first.is_none());
            let meant = promised.or(self.restored_port(&target)).or(node_port);
            let leads_to =
                |container_port| target_port(routing.as_ref(), container_port, meant, &pods);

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

    /// The ports that the entries are meant to have. Promised ports come first in the list, because
    /// only an entry's first slot is used.
    fn meant_slots(&self, offers: &[Slot]) -> Vec<Slot> {
        let promised = self.slots.iter().filter(|slot| self.state.promises(slot.port));
        promised.chain(offers).chain(&self.slots).cloned().collect()
    }

    /// Whether the write creates the Service or comes from another Manifest version, either of
    /// which means new pods.
    fn makes_pods(&self) -> bool {
        self.live().is_none_or(|live| live.manifest_version != self.write.subject.manifest_version)
    }

    /// The pods that will still be behind the Service after this write.
    fn running_pods(&self) -> Vec<&LeasePod> {
        let live = self.live().filter(|_| !self.makes_pods());
        live.into_iter().flat_map(|live| self.state.pods_behind(live)).map(|pod| &**pod).collect()
    }

    /// Only a write that comes with new pods decides passthrough. Otherwise a decision in the
    /// intent stands, or else the controller decides from the running pods.
    fn listening(&self, policy: &Policy) -> Option<Listening<'a>> {
        let listening = Listening::of(self.state, &self.write.subject.service, policy.offers);
        listening.filter(|one| one.is_decided || self.makes_pods())
    }

    /// After a restore the status may still be empty, and the intent is then the only record of the
    /// port.
    fn restored_port(&self, target: &Target) -> Option<u16> {
        let has_no_status =
            self.state.reservation().is_none_or(|found| found.status.promised().count() == 0);
        self.write.intent.port_of(target).filter(|_| has_no_status)
    }

    /// Whether the entry is meant to have both protocols, and the second protocol to add to this
    /// write, if any.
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
        let wanted = self
            .state
            .entry(target)
            .and_then(|entry| pair(entry, node_port, self.state, policy.offers));
        // In an update with no NodePort, the apiserver would choose a different port for each
        // protocol. So the controller adds the second protocol later.
        let can_add = self.live().is_none() || node_port.is_some();
        (wanted.is_some(), wanted.filter(|_| can_add))
    }
}

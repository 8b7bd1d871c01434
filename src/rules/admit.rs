//! What to write into a lease's Service or pod at admission.
//!
//! A port is written into a Service only if a hand-over has just freed it, or it is in the very
//! Service that the write replaces. Any other might make the write fail.

use std::collections::HashSet;

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use super::{
    assign::{self, Slot, port_of},
    facts::{BidState, Moved, Policy, Service, ServicePort, Transit},
    goal,
    hand_over::fence::Write,
    ledger::Ledger,
    passthrough::{Listening, target_port},
};
use crate::{
    akash::{
        id::LeaseName,
        layout::{Entry, Pair, Target},
        variables,
    },
    contract::{
        intent::{Intended, Intent},
        resource::{Outcome, Phase},
    },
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
    pub fn is_known(&self, state: &BidState) -> bool {
        let manifest = state.manifest.as_ref();
        state.has_live_namespace() && manifest.is_some_and(|m| m.version >= self.manifest_version)
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct ServiceWrite {
    pub subject: Subject,
    pub ports: Vec<ServicePort>,
    /// The version that it is meant to replace; 0 for a create.
    pub replaces: u64,
    /// That in its annotation. A create has one only if it comes from a backup.
    #[serde(default)]
    pub intent: Intent,
}

impl ServiceWrite {
    /// The write as it would be if the provider had read the Service after our writes to it.
    /// `None` if anything else has changed it: on fresh facts, the write is then sure to be refused.
    pub fn up_to_date(&self, state: &BidState) -> Option<Self> {
        let mut write = self.clone();
        for Moved { changes, versions: (before, after), .. } in &state.memory.moved {
            if *before == write.replaces {
                let ports = write.ports.iter_mut().filter_map(|port| port.node_port.as_mut());
                ports.for_each(|port| *port = changes.applied_to(*port));
                write.replaces = *after;
            }
        }
        let current = state.service(&self.subject.service).map_or(0, |live| live.version);
        (current == write.replaces).then_some(write)
    }

    pub fn at_the_fence(&self) -> Write {
        let unset = self.ports.iter().filter(|port| port.node_port.is_none()).count();
        Write::to(self.subject.lease, &self.subject.service, self.replaces, unset)
    }
}

/// The answer for one entry of the Service's ports.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Granted {
    /// `None` leaves the choice to the apiserver.
    pub node_port: Option<u16>,
    /// An entry to add, on the same NodePort. Replicas of 0.1.0 know it by another name.
    #[serde(rename = "twin")]
    pub pair: Option<Pair>,
    /// For it and for that one. `None` leaves them as they are.
    #[serde(default)]
    pub target_ports: [Option<u16>; 2],
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Grant {
    /// One for each entry, or none to leave the Service as it is.
    pub entries: Vec<Granted>,
    /// The ports that must be handed over first.
    pub from_hold: Vec<u16>,
    /// What a dry run shows.
    pub promised: Vec<u16>,
    /// The version to put in place of one that only our own repairs have outdated.
    #[serde(default)]
    pub version: Option<u64>,
    /// Empty to leave the annotation as it is.
    #[serde(default)]
    pub intent: Intent,
}

impl Grant {
    pub fn leaves_a_choice(&self) -> bool {
        self.entries.is_empty() || self.entries.iter().any(|entry| entry.node_port.is_none())
    }

    /// How many ports the apiserver will have to find.
    pub fn choices(&self, write: &ServiceWrite) -> usize {
        let granted = |index: usize| self.entries.get(index).and_then(|entry| entry.node_port);
        let unset = write
            .ports
            .iter()
            .enumerate()
            .filter(|(n, port)| port.node_port.or(granted(*n)).is_none());
        unset.map(|(_, port)| port.service_port).collect::<HashSet<_>>().len()
    }
}

/// Which ports may be handed over.
#[derive(Clone, Copy, Debug)]
pub enum Source<'a> {
    Nothing,
    Holds,
    /// Also those that are in no hold and seem to be free, and new ones for entries that have none.
    Anywhere(&'a Ledger),
}

pub fn slots(state: &BidState) -> Vec<Slot> {
    let reservation = state.reservation().filter(|r| r.status.phase != Phase::Released);
    reservation.map(|reservation| goal::assigned(reservation, state)).unwrap_or_default()
}

/// The port to hand over to each of the targets that can have one.
fn offers(targets: &[Target], state: &BidState, source: Source) -> Vec<Slot> {
    let reservation = state.reservation();
    let ledger = match source {
        Source::Nothing => return Vec::new(),
        Source::Anywhere(ledger)
            if reservation.is_none_or(|r| r.spec.outcome != Some(Outcome::Closed)) =>
        {
            Some(ledger)
        }
        _ => None,
    };
    // A reservation that has expired remembers its ports.
    let slots =
        reservation.map(|reservation| goal::assigned(reservation, state)).unwrap_or_default();
    let promised: Vec<_> = reservation.iter().flat_map(|r| r.status.promised()).collect();
    let is_claimed = |port| promised.contains(&port) || state.in_transit(port);
    let seems_free = |port, ledger: &Ledger| {
        ledger.is_free(port) || (is_claimed(port) && !ledger.in_service(port))
    };

    let (mut offers, mut unserved) = (Vec::new(), Vec::new());
    for target in targets {
        match port_of(&slots, target) {
            Some(port)
                if state.hold_of(port).is_some() || ledger.is_some_and(|l| seems_free(port, l)) =>
            {
                offers.push(Slot { port, target: Some(target.clone()) });
            }
            // It may yet be had, and if not, the apiserver's choice takes its place.
            Some(port) if is_claimed(port) || state.has(port) => {}
            _ if state.entry(target).is_some() => unserved.push(target),
            _ => {}
        }
    }
    let picked = ledger.into_iter().flat_map(|l| l.pick(unserved.len(), &assign::ports(&slots)));
    offers
        .extend(picked.zip(&unserved).map(|(port, to)| Slot { port, target: Some((*to).clone()) }));
    offers
}

/// A running Service keeps a second protocol that it has or is meant to have, and never gains one.
fn pair(entry: &Entry, live: Option<&Service>, port: Option<u16>, pairing: bool) -> Option<Pair> {
    let is_paired = |live: &Service| {
        port.is_some_and(|port| live.has_pair(port)) || live.intent.is_pair(&entry.target, port)
    };
    entry.pair.filter(|_| live.map_or(pairing, is_paired))
}

pub fn grant(sent: &ServiceWrite, state: &BidState, policy: &Policy, source: Source) -> Grant {
    let Some(mut write) = sent.up_to_date(state).filter(|write| write.subject.is_known(state))
    else {
        return Grant::default();
    };
    // An update may name as its container port the very number that passthrough had put there.
    for port in &mut write.ports {
        let as_written = ServicePort { container_port: port.target_port, ..*port };
        if state.entry(&as_written.target(&write.subject.service)).is_some() {
            *port = as_written;
        }
    }
    let (slots, service) = (slots(state), &write.subject.service);
    let differs = |port: &ServicePort| {
        let target = port.target(service);
        write.intent.port_of(&target).is_some_and(|meant| port_of(&slots, &target) != Some(meant))
    };
    if write.replaces == 0 && write.ports.iter().any(differs) {
        // Its intent must land as it is, for the controller to follow.
        return Grant::default();
    }
    let told: HashSet<_> = state.reservation().iter().flat_map(|r| r.status.promised()).collect();
    let live = state.service(service).map(|live| &**live);
    // An update that changes no Manifest makes no pods. The controller will ask those that run.
    let makes_pods =
        live.is_none_or(|live| live.manifest_version != write.subject.manifest_version);
    let listening =
        Listening::of(state, service, policy).filter(|one| one.is_decided || makes_pods);
    let first_on = |port| write.ports.iter().position(|entry| entry.service_port == port);
    let is_asked_for = |port| write.ports.iter().any(|entry| entry.node_port == Some(port));
    let unset = write.ports.iter().enumerate().filter(|(index, entry)| {
        entry.node_port.is_none() && first_on(entry.service_port) == Some(*index)
    });
    let unset: Vec<_> = unset.map(|(_, entry)| entry.target(service)).collect();
    let offers = offers(&unset, state, source);

    let version = (write.replaces != sent.replaces).then_some(write.replaces);
    let (mut grant, mut intended) = (Grant { version, ..Grant::default() }, Vec::new());
    for (index, incoming) in write.ports.iter().enumerate() {
        let first = first_on(incoming.service_port).filter(|first| *first < index);
        let target = incoming.target(service);
        let promised = port_of(&slots, &target).filter(|_| first.is_none());
        let kept = promised.filter(|port| live.is_some_and(|live| live.has(*port)));
        let node_port = match (incoming.node_port, first) {
            (Some(asked_for), _) => Some(asked_for),
            (None, Some(first)) => grant.entries[first].node_port,
            (None, None) => kept.or(port_of(&offers, &target)).filter(|port| !is_asked_for(*port)),
        };
        let same_port = |other: &&ServicePort| other.service_port == incoming.service_port;
        let alone = write.ports.iter().filter(same_port).count() == 1;
        let entry = state.entry(&target).filter(|_| alone);
        let pair = entry.and_then(|entry| pair(entry, live, node_port, policy.pairing));
        grant.promised.extend(promised);
        // After a restore the status may still be empty, and the intent is all there is.
        let restored = write.intent.port_of(&target).filter(|_| told.is_empty());
        let meant = promised.filter(|port| told.contains(port)).or(restored).or(node_port);
        let is_pair = pair.is_some() || !alone;
        // In an update the apiserver would choose a number for each protocol. It is added later.
        let pair = pair.filter(|_| live.is_none() || node_port.is_some());
        let leads_to = |container_port| target_port(listening, container_port, meant);
        let target_ports = [
            first.is_none().then_some(target.container_port),
            pair.map(|pair| pair.container_port),
        ];
        grant.entries.push(Granted {
            node_port,
            pair,
            target_ports: target_ports.map(|port| port.map(leads_to)),
        });
        intended.push(Intended::new(&target, meant, leads_to(target.container_port), is_pair));

        let needs_hand_over = |port: &u16| {
            let is_held = !matches!(source, Source::Nothing) && state.hold_of(*port).is_some();
            first.is_none() && (is_held || offers.iter().any(|offer| offer.port == *port))
        };
        grant.from_hold.extend(node_port.filter(needs_hand_over));
    }
    Grant { intent: Intent::new(intended, listening.map(Listening::intent)), ..grant }
}

/// Where each port that is handed over leads.
pub fn handed_over(write: &ServiceWrite, grant: &Grant) -> Vec<Slot> {
    let slot = |&port: &u16| {
        let index = grant.entries.iter().position(|entry| entry.node_port == Some(port))?;
        Some(Slot { port, target: Some(write.ports.get(index)?.target(&write.subject.service)) })
    };
    grant.from_hold.iter().filter_map(slot).collect()
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Variables {
    pub ports: Vec<(String, u16)>,
    /// Every entry of the lease has a port.
    pub complete: bool,
}

pub fn variables(subject: &Subject, state: &BidState, policy: &Policy) -> Variables {
    if !subject.is_known(state) || state.content().is_none() {
        return Variables::default();
    }
    let slots = slots(state);
    let promised: Vec<_> = state.reservation().iter().flat_map(|r| r.status.promised()).collect();
    let is_awaited = |port| state.memory.claim.contains(&port) || state.refusal(port).is_some();
    // A Service is moved only to a port that the status has, so a pod is told of no other.
    let is_ours = |port| match promised.contains(&port) {
        true => state.has(port) || state.in_transit(port) || is_awaited(port),
        false => state.user_of(port).is_some() || state.in_transit(port),
    };
    let with_port = |entry: &Entry| {
        let port = port_of(&slots, &entry.target).filter(|port| is_ours(*port))?;
        let live = state.service(&entry.target.service).map(|live| &**live);
        let pair = pair(entry, live, Some(port), policy.pairing);
        Some((Entry { target: entry.target.clone(), pair }, port))
    };
    let entries: Vec<_> = state.entries().iter().filter_map(with_port).collect();
    let complete = entries.len() == state.entries().len();
    let mut ports = variables::variables(&entries, &subject.service);
    ports.extend(
        Listening::of(state, &subject.service, policy)
            .into_iter()
            .flat_map(|one| one.variables(&entries)),
    );
    Variables { ports, complete }
}

/// The hand-overs that an earlier leader may have left under way: promised ports that are nowhere,
/// for entries that no Service has yet.
pub fn inherited_transits(state: &BidState, until: Timestamp) -> Vec<Transit> {
    let mut transits: Vec<Transit> = Vec::new();
    for slot in slots(state).into_iter().filter(|slot| !state.has(slot.port)) {
        let Some(target) = &slot.target else { continue };
        let (service, live) = (target.service.clone(), state.service(&target.service));
        if live.is_some_and(|live| live.routes().iter().any(|(_, route)| route == target)) {
            continue;
        }
        let replaces = live.map_or(0, |live| live.version);
        match transits.iter_mut().find(|transit| transit.service == service) {
            Some(transit) => transit.slots.push(slot),
            None => transits.push(Transit { service, slots: vec![slot], replaces, until }),
        }
    }
    transits
}

#[cfg(test)]
mod tests;

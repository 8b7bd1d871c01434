//! The variables that a lease's pod gets.

use std::{
    collections::{HashMap, HashSet},
    net::IpAddr,
};

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use super::grant::pair;
use crate::{
    akash::{
        layout::{Entry, Pair},
        variables::{self, HOST},
    },
    contract::{
        resource::Phase,
        told::{COPIED, Told},
    },
    model::{
        objects::Service,
        pods::Node,
        policy::Offers,
        slots::{Slot, port_of},
        state::BidState,
    },
    rules::{assigned::assigned, leased_ips, passthrough::Listening},
    world::store::Store,
};

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Variables {
    pub ports: Vec<(String, u16)>,
    /// The variables of leased IPs. An admission does not wait for a missing address.
    pub ips: Vec<(String, IpAddr)>,
    /// Every entry of the lease has a port.
    pub complete: bool,
}

/// The ports and addresses that a lease's variables are made from, worked out once for all its
/// services.
pub struct Addresses<'a> {
    state: &'a BidState,
    offers: Offers,
    slots: Vec<Slot>,
    /// Each entry that has a port, with that port.
    entries: Vec<(Entry, u16)>,
    is_complete: bool,
    /// Each LoadBalancer's service and address.
    balancers: Vec<(&'a str, Option<IpAddr>)>,
}

impl<'a> Addresses<'a> {
    pub fn of(state: &'a BidState, offers: Offers, nodes: &Store<Node>, now: Timestamp) -> Self {
        let slots = live_slots(state);
        // A port that is only in flight may never reach the Service, because the webhook's answer
        // can be lost.
        let is_ours = |port| state.promises(port) || state.has(port);
        let with_port = |entry: &Entry| {
            let port = port_of(&slots, &entry.target).filter(|port| is_ours(*port))?;
            let pair = pair(entry, Some(port), state, offers);
            Some((Entry { target: entry.target.clone(), pair }, port))
        };
        let mut entries = Vec::from_iter(state.entries().iter().filter_map(with_port));
        let mut is_complete = state.content().is_some() && entries.len() == state.entries().len();
        // If a running lease has no Manifest, its Services do not change, so the Services are a
        // complete record of the lease's ports.
        if state.lacks_manifest() {
            entries = state.services.iter().flat_map(|live| entries_of(live)).collect();
            is_complete = true;
        }
        let balancers = leased_ips::of_load_balancers(state, nodes, now);
        Self { state, offers, slots, entries, is_complete, balancers }
    }

    /// The variables that a new pod of `service` gets.
    pub fn variables(&self, service: &str) -> Variables {
        let mut ports = variables::variables(&self.entries, service);
        ports.extend(self.ports_to_listen_on(service));
        let ips = variables::ip_variables(&leased_ips::by_service(&self.balancers), service);
        Variables { ports, ips, complete: self.is_complete }
    }

    fn ports_to_listen_on(&self, service: &str) -> Vec<(String, u16)> {
        if let Some(listening) = Listening::of(self.state, service, self.offers) {
            return listening.on(&self.slots).variables(&self.entries);
        }
        let live = self.state.service(service).filter(|_| self.state.lacks_manifest());
        let passed = live.filter(|live| live.intent.passthrough.is_some());
        let mut seen = HashSet::new();
        let entries = passed.into_iter().flat_map(|live| &live.ports);
        let firsts = entries.filter(|entry| seen.insert(entry.container_port));
        firsts.map(|entry| (variables::listen(entry.container_port), entry.target_port)).collect()
    }

    pub fn expected(&self, service: &str) -> Expected {
        let Variables { ports, ips, complete } = self.variables(service);
        let mut values = HashMap::from([(HOST.to_owned(), COPIED.to_owned())]);
        values.extend(ports.into_iter().map(|(name, port)| (name, port.to_string())));
        values.extend(ips.into_iter().map(|(name, ip)| (name, ip.to_string())));
        let blank = self.balancers.iter().copied().filter(|(_, ip)| ip.is_none()).collect();
        let unsettled = variables::ip_variables(&blank, service).into_iter().map(|(name, _)| name);
        Expected { values, unsettled: unsettled.collect(), is_complete: complete }
    }
}

fn entries_of(service: &Service) -> impl Iterator<Item = (Entry, u16)> {
    service.routes().into_iter().map(|(port, target)| {
        let mut sharing =
            service.ports.iter().enumerate().filter(|(_, one)| one.node_port == Some(port));
        let pair = sharing.nth(1).map(|(index, second)| Pair {
            index,
            container_port: second.container_port,
            protocol: second.protocol,
        });
        (Entry { target, pair }, port)
    })
}

fn live_slots(state: &BidState) -> Vec<Slot> {
    let reservation = state.reservation().filter(|r| r.status.phase != Phase::Released);
    reservation.map(|reservation| assigned(reservation, state)).unwrap_or_default()
}

/// The [`Variables`] of a new pod, for comparison with a running pod.
pub struct Expected {
    values: HashMap<String, String>,
    /// The IP variables of a service whose LoadBalancer has no address just now. A running pod's
    /// value for such a variable is not judged, because it may be the missing address.
    unsettled: HashSet<String>,
    pub is_complete: bool,
}

impl Expected {
    /// The first variable in `told` for which a new pod would get another value, and the running
    /// pod's value.
    pub fn first_wrong<'a>(&self, told: &'a Told) -> Option<(&'a str, Option<&'a str>)> {
        let mut all = told.0.iter().map(|(name, has)| (name.as_str(), has.as_deref()));
        all.find(|(name, has)| {
            let is_other = self.values.get(*name).is_some_and(|value| *has != Some(value));
            is_other && (has.is_none() || !self.unsettled.contains(*name))
        })
    }
}

//! Which port a lease's server listens on. The pods' variables, the Service's target ports and the
//! NetworkPolicy all follow from this module.
//!
//! Passthrough is switched on only while pods are being created, because running pods would not
//! change their port. The Service's intent annotation then records the decision. Even with
//! passthrough on, the Service targets the port that its pods listen on, so a pod that missed its
//! variables stays reachable until it is replaced.

use std::{
    collections::{BTreeMap, BTreeSet},
    ops::RangeInclusive,
    sync::Arc,
};

use crate::{
    akash::{
        layout::Entry,
        passthrough::{Obstacle, VARIABLE, Wish},
        variables::listen,
    },
    contract::intent::Passthrough,
    model::{
        objects::{Opening, Service},
        pods::LeasePod,
        policy::Offers,
        slots::{Slot, port_of},
        state::BidState,
    },
};

/// One service's request for passthrough, and whether it is granted.
#[derive(Clone, Copy)]
pub struct Listening<'a> {
    state: &'a BidState,
    wish: &'a Wish,
    pub is_on: bool,
    /// `is_on` comes from the Service's intent annotation, and not from the operator's settings.
    pub is_decided: bool,
    manifest_version: u64,
}

impl<'a> Listening<'a> {
    /// `None` unless the service asks for passthrough.
    pub fn of(state: &'a BidState, service: &str, offers: Offers) -> Option<Self> {
        let wish = state.wishes().iter().find(|wish| wish.service == service)?;
        let manifest_version = state.manifest.as_ref()?.version;
        let (is_on, is_decided) =
            match state.service(service).and_then(|live| live.intent.passthrough) {
                Some(Passthrough::On) => (true, true),
                Some(Passthrough::OffAt(version)) if version == manifest_version => (false, true),
                _ => (offers.passthrough, false),
            };
        Some(Self { state, wish, is_on, is_decided, manifest_version })
    }

    pub fn all(state: &'a BidState, offers: Offers) -> impl Iterator<Item = Self> {
        state.wishes().iter().filter_map(move |wish| Self::of(state, &wish.service, offers))
    }

    pub fn service(self) -> &'a str {
        &self.wish.service
    }

    pub fn switched_off(self) -> Self {
        Self { is_on: false, ..self }
    }

    pub fn intent(self) -> Passthrough {
        if self.is_on { Passthrough::On } else { Passthrough::OffAt(self.manifest_version) }
    }

    /// `slots` has the NodePorts that the service's entries are meant to have.
    pub fn on(self, slots: &[Slot]) -> Routing<'a> {
        let own =
            self.state.entries().iter().filter(|entry| entry.target.service == self.service());
        let mut node_ports = BTreeMap::new();
        for entry in own {
            if let Some(node_port) = port_of(slots, &entry.target) {
                node_ports.extend(entry.container_ports().map(|(port, _)| (port, node_port)));
            }
        }
        let broken_ranges = self.wish.broken_ranges(|port| node_ports.get(&port).copied());
        Routing { listening: self, node_ports, broken_ranges }
    }
}

/// The effect of passthrough on one service, given the NodePorts that it has.
pub struct Routing<'a> {
    listening: Listening<'a>,
    /// By container port.
    node_ports: BTreeMap<u16, u16>,
    broken_ranges: Vec<RangeInclusive<u16>>,
}

impl Routing<'_> {
    /// Where a new pod is told to listen.
    fn port(&self, container_port: u16, node_port: u16) -> u16 {
        let Listening { wish, is_on, .. } = self.listening;
        let applies = is_on
            && wish.judge(container_port, node_port) == Some(Ok(()))
            && !self.broken_ranges.iter().any(|range| range.contains(&container_port));
        if applies { node_port } else { container_port }
    }

    /// The variables that tell a new pod where to listen. `entries` pairs each entry with its
    /// NodePort.
    pub fn variables(&self, entries: &[(Entry, u16)]) -> Vec<(String, u16)> {
        let mut ports = BTreeMap::new();
        let is_own = |(entry, _): &&(Entry, u16)| entry.target.service == self.listening.service();
        for (entry, node_port) in entries.iter().filter(is_own) {
            ports.extend(
                entry.container_ports().map(|(port, _)| (port, self.port(port, *node_port))),
            );
        }
        ports.into_iter().map(|(port, listens)| (listen(port), listens)).collect()
    }

    /// The port that a pod listens on in place of `container_port`. `None` if that is not known.
    fn port_of_pod(&self, pod: &LeasePod, container_port: u16) -> Option<u16> {
        let state = self.listening.state;
        if let Some(told) = state.told(pod) {
            let port = told.value(&listen(container_port)).and_then(|port| port.parse().ok());
            return port.or(Some(container_port));
        }
        if !pod.is_complete {
            return Some(container_port);
        }
        // An earlier release gave the pod its variables without recording them, and the pod has not
        // been read whole yet.
        let live = state.service(&pod.service).filter(|_| self.listening.is_decided)?;
        live.intent.target_port_of(container_port)
    }
}

/// The `targetPort` of a Service's entry: the port that most of `pods` listen on, or else the port
/// that a new pod is told to listen on. `node_port` is `None` if it is left to the apiserver.
pub fn target_port(
    routing: Option<&Routing>,
    container_port: u16,
    node_port: Option<u16>,
    pods: &[&LeasePod],
) -> u16 {
    let Some((routing, node_port)) = routing.filter(|one| one.listening.is_on).zip(node_port)
    else {
        return container_port;
    };
    let of_new_pods = routing.port(container_port, node_port);
    let mut counts = BTreeMap::from([(of_new_pods, 0)]);
    for pod in pods {
        let port = routing.port_of_pod(pod, container_port).unwrap_or(of_new_pods);
        *counts.entry(port).or_default() += 1;
    }
    let most = counts.into_iter().max_by_key(|(port, count)| (*count, *port == of_new_pods));
    most.map_or(of_new_pods, |(port, _)| port)
}

/// What our NetworkPolicies should open, by service: the ports that the provider's policy does not
/// open. Empty where no policy isolates the pods, because a first policy would block all their
/// other traffic.
pub fn openings(state: &BidState) -> Vec<Opening> {
    let is_isolated = state.policies.iter().any(|policy| policy.opening.is_none());
    let is_on = |live: &&Arc<Service>| live.intent.passthrough == Some(Passthrough::On);
    let services = state.services.iter().filter(|_| is_isolated).filter(is_on);
    let openings = services.map(|live| opening(live, state));
    openings.filter(|opening| !opening.ports.is_empty()).collect()
}

/// Opens the ports that the Service targets now, and those that it will target once its pods have
/// been replaced.
fn opening(live: &Service, state: &BidState) -> Opening {
    let as_intended = |(port, target)| Slot {
        port: live.intent.port_of(&target).unwrap_or(port),
        target: Some(target),
    };
    let slots = Vec::from_iter(live.routes().into_iter().map(as_intended));
    let routing = Listening::of(state, live.service(), Offers::ALL).map(|one| one.on(&slots));
    let mut ports = BTreeSet::new();
    for entry in &live.ports {
        let meant = live.intent.port_of(&entry.target(live.service()));
        let of_new_pods = target_port(routing.as_ref(), entry.container_port, meant, &[]);
        let passed = [entry.target_port, of_new_pods].into_iter();
        let passed = passed.filter(|port| *port != entry.container_port);
        ports.extend(passed.map(|port| (port, entry.protocol)));
    }
    Opening { service: live.service().to_owned(), ports: ports.into_iter().collect() }
}

/// What our NetworkPolicies do open, in the order of [`openings`].
pub fn opened(state: &BidState) -> Vec<Opening> {
    let ours = state.policies.iter().filter_map(|policy| policy.opening.as_deref());
    let mut opened = Vec::from_iter(ours.cloned());
    opened.sort_by(|a, b| a.service.cmp(&b.service));
    opened
}

/// By service, a sentence for each part of its passthrough request that is not granted.
pub fn refusals<'a>(state: &'a BidState, slots: &[Slot], offers: Offers) -> Vec<(&'a str, String)> {
    let all = Listening::all(state, offers)
        .map(|one| (one.service(), one.on(slots).refusals(offers).join(" ")));
    all.filter(|(_, text)| !text.is_empty()).collect()
}

impl Routing<'_> {
    fn refusals(&self, offers: Offers) -> Vec<String> {
        let Listening { wish, is_on, .. } = self.listening;
        let service = &wish.service;
        let mut sentences = Vec::new();
        if wish.is_malformed {
            sentences.push(format!(
                "The {VARIABLE} of {service} has something that is no port, which is passed over."
            ));
        }
        if !is_on {
            let why = if offers.passthrough {
                "its pods were made without it; update the deployment"
            } else {
                "this provider does not offer it"
            };
            sentences.push(format!("{service} has no passthrough: {why}."));
            return sentences;
        }
        let clashes = wish.possible().filter_map(|port| {
            Some((port.to_string(), wish.judge(port, *self.node_ports.get(&port)?)?.err()?))
        });
        // A range that still waits for some of its NodePorts may yet get consecutive ones, so it is
        // not reported.
        let has_all_ports = |range: &&RangeInclusive<u16>| {
            wish.possible()
                .all(|port| !range.contains(&port) || self.node_ports.contains_key(&port))
        };
        let broken_runs = self.broken_ranges.iter().filter(has_all_ports);
        let broken_runs = broken_runs
            .map(|range| (format!("{}-{}", range.start(), range.end()), Obstacle::BrokenRun));
        let refused = wish.refused().into_iter().chain(clashes).chain(broken_runs);
        let sentence =
            |(ports, why)| format!("Port {ports} of {service} has no passthrough: {why}.");
        sentences.extend(refused.map(sentence));
        sentences
    }
}

//! Which port a lease's server listens on. Its pods, its Service and its NetworkPolicy all go by this.
//!
//! Passthrough is switched on only while pods are being made, as those that run would not follow.
//! The Service's intent then remembers the answer.

use crate::{
    akash::{
        layout::Entry,
        passthrough::{VARIABLE, Wish},
        variables::listen,
    },
    contract::intent::Passthrough,
    model::{
        memory::Opening,
        policy::Policy,
        slots::{Slot, port_of},
        state::BidState,
    },
};

/// One service's wish, and the answer to it.
#[derive(Clone, Copy)]
pub struct Listening<'a> {
    wish: &'a Wish,
    pub is_on: bool,
    /// Its Service's intent says so.
    pub is_decided: bool,
    manifest_version: u64,
}

impl<'a> Listening<'a> {
    /// `None` unless the service asks for passthrough.
    pub fn of(state: &'a BidState, service: &str, policy: &Policy) -> Option<Self> {
        let wish = state.wishes().iter().find(|wish| wish.service == service)?;
        let manifest_version = state.manifest.as_ref()?.version;
        let (is_on, is_decided) =
            match state.service(service).and_then(|live| live.intent.passthrough) {
                Some(Passthrough::On) => (true, true),
                Some(Passthrough::OffAt(version)) if version == manifest_version => (false, true),
                _ => (policy.passthrough, false),
            };
        Some(Self { wish, is_on, is_decided, manifest_version })
    }

    pub fn all(state: &'a BidState, policy: &Policy) -> impl Iterator<Item = Self> {
        state.wishes().iter().filter_map(|wish| Self::of(state, &wish.service, policy))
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

    fn port(self, container_port: u16, node_port: u16) -> u16 {
        let applies = self.is_on && self.wish.judge(container_port, node_port) == Some(Ok(()));
        if applies { node_port } else { container_port }
    }

    /// Each container port of its entries, with its NodePort.
    fn routes(self, entries: &[(Entry, u16)]) -> impl Iterator<Item = (u16, u16)> {
        let own =
            entries.iter().filter(move |(entry, _)| entry.target.service == self.wish.service);
        own.flat_map(|(entry, node_port)| {
            entry.container_ports().map(|(port, _)| (port, *node_port))
        })
    }

    /// `entries` has the NodePort of each.
    pub fn variables(self, entries: &[(Entry, u16)]) -> Vec<(String, u16)> {
        let ports =
            self.routes(entries).map(|(port, node_port)| (port, self.port(port, node_port)));
        let ports: std::collections::BTreeMap<_, _> = ports.collect();
        ports.into_iter().map(|(port, listens)| (listen(port), listens)).collect()
    }
}

/// The target port of an entry of a Service, whose NodePort may be left to the apiserver.
pub fn target_port(
    listening: Option<Listening>,
    container_port: u16,
    node_port: Option<u16>,
) -> u16 {
    listening
        .zip(node_port)
        .map_or(container_port, |(listening, port)| listening.port(container_port, port))
}

/// The ports that the provider's own NetworkPolicy does not open.
pub fn openings(state: &BidState) -> Vec<Opening> {
    let on = state.services.iter().filter(|live| live.intent.passthrough == Some(Passthrough::On));
    let openings = on.map(|live| {
        let passed = live
            .ports
            .iter()
            .filter(|port| live.intent.node_ports().any(|meant| meant == port.target_port));
        let ports = passed.map(|port| (port.target_port, port.protocol)).collect();
        Opening { service: live.service().to_owned(), ports }
    });
    openings.filter(|opening| !opening.ports.is_empty()).collect()
}

/// By service, a sentence for each thing that it asked for and that is not done.
pub fn refusals<'a>(
    state: &'a BidState,
    slots: &[Slot],
    policy: &Policy,
) -> Vec<(&'a str, String)> {
    let with_port = |entry: &Entry| Some((entry.clone(), port_of(slots, &entry.target)?));
    let entries = || Vec::from_iter(state.entries().iter().filter_map(with_port));
    let all = Listening::all(state, policy)
        .map(|one| (one.service(), one.refusals(&entries(), policy).join(" ")));
    all.filter(|(_, text)| !text.is_empty()).collect()
}

impl Listening<'_> {
    fn refusals(self, entries: &[(Entry, u16)], policy: &Policy) -> Vec<String> {
        let (wish, service, mut sentences) = (self.wish, self.service(), Vec::new());
        if wish.is_malformed {
            sentences.push(format!(
                "The {VARIABLE} of {service} has something that is no port, which is passed over."
            ));
        }
        if !self.is_on {
            let why = if policy.passthrough {
                "its pods were made without it; update the deployment"
            } else {
                "this provider does not offer it"
            };
            sentences.push(format!("{service} has no passthrough: {why}."));
            return sentences;
        }
        let routes = std::collections::BTreeMap::from_iter(self.routes(entries));
        let clashes = wish.possible().filter_map(|port| {
            Some((port.to_string(), wish.judge(port, *routes.get(&port)?)?.err()?))
        });
        for (ports, why) in wish.refused().into_iter().chain(clashes) {
            sentences.push(format!("Port {ports} of {service} has no passthrough: {why}."));
        }
        sentences
    }
}

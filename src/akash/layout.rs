//! Which Service ports a manifest needs, in the order in which the provider makes them.
//!
//! The operator and the tenants' CLI both call [`layout`], so they cannot disagree about which
//! promised port goes where.

use std::{collections::HashMap, fmt};

use serde::{Deserialize, Serialize};

/// The provider names a service's NodePort Service with this ending.
pub const NODE_PORT_SUFFIX: &str = "-np";

/// That of a port.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize)]
#[cfg_attr(feature = "operator", derive(schemars::JsonSchema))]
#[serde(rename_all = "UPPERCASE")]
#[non_exhaustive]
pub enum Protocol {
    Tcp,
    Udp,
}

impl Protocol {
    /// Reads it as Akash does: in any letter case, and TCP when empty.
    pub(crate) fn parse(text: &str) -> Option<Self> {
        match text.to_ascii_uppercase().as_str() {
            "TCP" | "" => Some(Self::Tcp),
            "UDP" => Some(Self::Udp),
            _ => None,
        }
    }
}

impl fmt::Display for Protocol {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Tcp => "TCP",
            Self::Udp => "UDP",
        })
    }
}

/// One expose of a manifest's service.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Expose {
    pub container_port: u16,
    /// The SDL's `as`, or else the container port.
    pub external_port: u16,
    pub protocol: Protocol,
    pub global: bool,
    pub on_leased_ip: bool,
}

impl Expose {
    /// Whether the order has a `RANDOM_PORT` endpoint for it. TCP on port 80 goes by ingress.
    pub fn is_random_port(&self) -> bool {
        self.global && !(self.protocol == Protocol::Tcp && self.external_port == 80)
    }
}

/// Where a NodePort leads.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub struct Target {
    /// Its name in the SDL.
    pub service: String,
    /// The SDL's `as`, or else the container port.
    pub service_port: u16,
    /// The SDL's `port`.
    pub container_port: u16,
    pub protocol: Protocol,
}

/// The second protocol on an entry's service port. The provider leaves it out of the Service.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Pair {
    /// Its index among the service's exposes, which the provider uses in Service port names.
    pub(crate) index: usize,
    pub container_port: u16,
    pub protocol: Protocol,
}

impl Pair {
    /// The name that the provider would have given this Service port.
    pub(crate) fn name(&self, service_port: u16) -> String {
        format!("{}-{service_port}", self.index)
    }
}

/// One Service port that needs a NodePort.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Entry {
    pub target: Target,
    /// The second protocol, if TCP and UDP share the port.
    pub pair: Option<Pair>,
}

impl Entry {
    /// The container port of each of its protocols.
    pub(crate) fn container_ports(&self) -> impl Iterator<Item = (u16, Protocol)> + use<> {
        let pair = self.pair.map(|pair| (pair.container_port, pair.protocol));
        std::iter::once((self.target.container_port, self.target.protocol)).chain(pair)
    }
}

/// Whether Kubernetes would take it as the name of a Service or a namespace.
pub fn is_dns_label(name: &str) -> bool {
    let allowed = |byte| matches!(byte, b'a'..=b'z' | b'0'..=b'9' | b'-');
    let inner_hyphens = !name.starts_with('-') && !name.ends_with('-');
    (1..=63).contains(&name.len()) && name.bytes().all(allowed) && inner_hyphens
}

/// The n-th promised port goes to the n-th entry. Each service's exposes are in manifest order.
pub fn layout<'a>(services: impl IntoIterator<Item = (&'a str, &'a [Expose])>) -> Vec<Entry> {
    let mut services: Vec<_> = services.into_iter().collect();
    services.sort_by_key(|(name, _)| *name);
    let mut entries: Vec<Entry> = Vec::new();
    for (service, exposes) in services {
        let mut first_on_port = HashMap::new();
        for (index, expose) in exposes.iter().enumerate().filter(|(_, e)| e.is_random_port()) {
            let Expose { container_port, external_port: service_port, protocol, .. } = *expose;
            let position = *first_on_port.entry(service_port).or_insert(entries.len());
            match entries.get_mut(position) {
                None => {
                    let service = service.to_owned();
                    let target = Target { service, service_port, container_port, protocol };
                    entries.push(Entry { target, pair: None });
                }
                Some(first) if first.target.protocol != protocol => {
                    first.pair.get_or_insert(Pair { index, container_port, protocol });
                }
                Some(_) => {}
            }
        }
    }
    entries.shrink_to_fit();
    entries
}

#[cfg(test)]
pub mod tests {
    use super::{Protocol::*, *};

    pub fn target(service: &str, service_port: u16, container_port: u16) -> Target {
        Target { service: service.into(), service_port, container_port, protocol: Tcp }
    }

    pub fn global(container_port: u16, external_port: u16, protocol: Protocol) -> Expose {
        Expose { container_port, external_port, protocol, global: true, on_leased_ip: false }
    }

    #[test]
    fn services_come_in_name_order_without_ingress_or_local_ports() {
        let local = Expose { global: false, ..global(5432, 5432, Tcp) };
        let web = [global(80, 80, Tcp), global(81, 8081, Tcp), local];
        let bew = [global(53, 80, Udp)];
        let entries = layout([("web", &web[..]), ("bew", &bew[..])]);
        let targets: Vec<_> = entries.into_iter().map(|entry| entry.target).collect();
        assert_eq!(
            targets,
            [Target { protocol: Udp, ..target("bew", 80, 53) }, target("web", 8081, 81)]
        );
    }

    #[test]
    fn a_repeated_port_is_one_entry_and_its_other_protocol_makes_a_pair() {
        let exposes = [global(1, 4001, Tcp), global(2, 4001, Tcp), global(3, 4001, Udp)];
        let pair = Some(Pair { index: 2, container_port: 3, protocol: Udp });
        assert_eq!(
            layout([("p2p", &exposes[..])]),
            [Entry { target: target("p2p", 4001, 1), pair }]
        );
    }
}

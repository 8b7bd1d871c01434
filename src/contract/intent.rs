//! What a lease's Service is meant to have, as written in its own annotation.
//!
//! An update by the provider or a restore from backup can lose a pair's second protocol, a target
//! port, a NodePort or the reservation's status. Both keep annotations, so the intent survives.

use std::fmt;

use serde::{Deserialize, Serialize};

use crate::akash::layout::Target;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Intent {
    /// One for each of the provider's entries, in the order of their ports.
    ports: Vec<Intended>,
    /// `None` unless the service asks for passthrough.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub passthrough: Option<Passthrough>,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum Passthrough {
    /// On for as long as the tenant asks for it.
    On,
    /// Off while the Manifest has this version.
    OffAt(u64),
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Intended {
    pub port: u16,
    pub container_port: u16,
    /// `None` while the choice of NodePort is left to the apiserver.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub node_port: Option<u16>,
    /// The `targetPort`, if passthrough has made it differ from the container port.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub target_port: Option<u16>,
    /// Whether the port has both TCP and UDP.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub pair: bool,
}

impl Intended {
    pub fn new(target: &Target, node_port: Option<u16>, target_port: u16, pair: bool) -> Self {
        let Target { service_port: port, container_port, .. } = *target;
        let target_port = Some(target_port).filter(|port| *port != container_port);
        Self { port, container_port, node_port, target_port, pair }
    }
}

impl Intent {
    pub fn new(mut ports: Vec<Intended>, passthrough: Option<Passthrough>) -> Self {
        ports.sort_by_key(|entry| entry.port);
        ports.dedup_by_key(|entry| entry.port);
        ports.shrink_to_fit();
        Self { ports, passthrough }
    }

    /// An unreadable annotation gives an empty intent, so that it is written again.
    pub fn parse(text: &str) -> Self {
        let Self { mut ports, passthrough } = serde_json::from_str(text).unwrap_or_default();
        ports.retain(|entry| entry.node_port != Some(0));
        Self::new(ports, passthrough)
    }

    pub fn is_empty(&self) -> bool {
        self.ports.is_empty()
    }

    pub fn node_ports(&self) -> impl Iterator<Item = u16> {
        self.ports.iter().filter_map(|entry| entry.node_port)
    }

    pub fn port_of(&self, target: &Target) -> Option<u16> {
        self.entry(target.service_port)
            .filter(|entry| entry.container_port == target.container_port)?
            .node_port
    }

    /// The `targetPort` of the entry for this container port.
    pub fn target_port_of(&self, container_port: u16) -> Option<u16> {
        let entry = self.ports.iter().find(|entry| entry.container_port == container_port)?;
        entry.target_port.or(Some(container_port))
    }

    /// The manifest's container port, for an entry of the Service that leads to `target_port`.
    pub fn container_port(&self, port: u16, target_port: u16) -> u16 {
        let passed = self.entry(port).filter(|entry| entry.target_port == Some(target_port));
        passed.map_or(target_port, |entry| entry.container_port)
    }

    fn entry(&self, port: u16) -> Option<&Intended> {
        self.ports.get(self.ports.binary_search_by_key(&port, |entry| entry.port).ok()?)
    }

    /// Matches by service port or by NodePort, because an update may have changed either one.
    pub fn is_pair(&self, target: &Target, node_port: Option<u16>) -> bool {
        let mut pairs = self.ports.iter().filter(|entry| entry.pair);
        pairs.any(|pair| {
            pair.port == target.service_port || (node_port.is_some() && pair.node_port == node_port)
        })
    }
}

impl fmt::Display for Intent {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&serde_json::to_string(self).map_err(|_| fmt::Error)?)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::akash::layout::tests::target;

    #[test]
    fn the_stored_form_reads_back_and_nonsense_says_nothing() {
        let text = r#"{"ports":[{"port":53,"containerPort":5353,"nodePort":30101,"targetPort":30101,"pair":true},{"port":81,"containerPort":80}],"passthrough":"on"}"#;
        let intent = Intent::parse(text);
        assert_eq!(intent.to_string(), text);
        let ports =
            [(53, 5353), (53, 53), (81, 80)].map(|(a, b)| intent.port_of(&target("web", a, b)));
        assert_eq!(ports, [Some(30101), None, None]);
        assert_eq!([30101, 9].map(|target| intent.container_port(53, target)), [5353, 9]);
        for text in ["", "{}", "[1]", r#"{"ports":[{"port":1,"containerPort":1,"nodePort":0}]}"#] {
            assert!(Intent::parse(text).is_empty(), "{text}");
        }
    }
}

//! What a lease's Service is meant to have, as written in its own annotation.
//!
//! The provider's updates and a restore from backup both keep annotations, when they lose the second
//! protocol of a pair, a NodePort, or the reservation's status.

use std::fmt;

use serde::{Deserialize, Serialize};

use crate::akash::layout::Target;

/// One for each of the provider's entries, in the order of their ports.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Intent(Vec<Intended>);

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Intended {
    pub port: u16,
    pub container_port: u16,
    /// `None` while it is left to the apiserver.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub node_port: Option<u16>,
    /// It has both protocols.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub pair: bool,
}

impl Intended {
    pub fn new(target: &Target, node_port: Option<u16>, pair: bool) -> Self {
        Self { port: target.service_port, container_port: target.container_port, node_port, pair }
    }
}

impl Intent {
    /// What cannot be read says nothing, and is written afresh.
    pub fn parse(text: &str) -> Self {
        let entries = serde_json::from_str::<Vec<Intended>>(text).unwrap_or_default();
        entries.into_iter().filter(|entry| entry.node_port != Some(0)).collect()
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn node_ports(&self) -> impl Iterator<Item = u16> {
        self.0.iter().filter_map(|entry| entry.node_port)
    }

    pub fn port_of(&self, target: &Target) -> Option<u16> {
        let index = self.0.binary_search_by_key(&target.service_port, |entry| entry.port).ok()?;
        self.0[index].node_port.filter(|_| self.0[index].container_port == target.container_port)
    }

    /// An update may have changed either of the two numbers.
    pub fn is_pair(&self, target: &Target, node_port: Option<u16>) -> bool {
        let mut pairs = self.0.iter().filter(|entry| entry.pair);
        pairs.any(|pair| {
            pair.port == target.service_port || (node_port.is_some() && pair.node_port == node_port)
        })
    }
}

impl FromIterator<Intended> for Intent {
    fn from_iter<I: IntoIterator<Item = Intended>>(entries: I) -> Self {
        let mut entries = Vec::from_iter(entries);
        entries.sort_by_key(|entry| entry.port);
        entries.dedup_by_key(|entry| entry.port);
        entries.shrink_to_fit();
        Self(entries)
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
        let text = r#"[{"port":53,"containerPort":5353,"nodePort":30101,"pair":true},{"port":81,"containerPort":80}]"#;
        let intent = Intent::parse(text);
        assert_eq!(intent.to_string(), text);
        let ports =
            [(53, 5353), (53, 53), (81, 80)].map(|(a, b)| intent.port_of(&target("web", a, b)));
        assert_eq!(ports, [Some(30101), None, None]);
        for text in ["", "{}", "[1]", r#"[{"port":1,"containerPort":1,"nodePort":0}]"#] {
            assert!(Intent::parse(text).is_empty(), "{text}");
        }
    }
}

//! The API's answers to a tenant. The operator writes them, and `akash-ports` reads them.

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use super::promise::Phase;
use crate::akash::layout::{Protocol, is_dns_label};

/// The provider's attribute that gives the API's URL.
pub const URL_ATTRIBUTE: &str = "port-reservations";
/// The provider's attribute that an SDL can require. Its value is always `true`, because a
/// placement can only match an exact value.
pub const PROMISES_ATTRIBUTE: &str = "port-promises";

/// A provider's promise. Only `proposed_ports` is sure to be in another implementation's answer.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Proposal {
    /// The n-th goes to the n-th entry of the SDL's plan. After an update, that is the new SDL's.
    pub proposed_ports: Vec<u16>,
    /// Reserved while the bid is open, and then Allocated.
    pub state: Option<Phase>,
    /// When the ports are released, unless the bid wins or the manifest arrives first.
    pub expires_at: Option<Timestamp>,
    /// Where the ports are, if the provider says.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub host: Option<String>,
    /// Whether the provider offers passthrough to new leases.
    #[serde(default)]
    pub passthrough: bool,
    /// The ports that have only their first protocol, even where the SDL has TCP and UDP on one.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub unpaired_ports: Vec<u16>,
    /// Where each port leads. Only the owner's token gets this, once the lease is deployed.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub ports: Vec<Route>,
}

/// Where one protocol of a port leads.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Route {
    /// The outside port.
    pub port: u16,
    /// Its name in the SDL.
    pub service: String,
    /// The SDL's `port`.
    pub container_port: u16,
    pub protocol: Protocol,
}

/// Which provider an API belongs to.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct About {
    /// The provider's address. `None` if the operator does not follow the chain.
    pub provider: Option<String>,
    /// The host at which the provider's ports are reached, if the provider says.
    pub host: Option<String>,
    /// Whether the provider offers passthrough to new leases.
    pub passthrough: bool,
}

/// The body of every error.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Problem {
    /// One word for programs to go by, such as `NotFound` or `InsufficientPorts`.
    pub reason: String,
    /// A sentence for people.
    pub message: String,
}

/// Whether it is a hostname or an IP address, and nothing more.
pub fn is_host(text: &str) -> bool {
    let is_name = text.len() <= 253 && text.to_ascii_lowercase().split('.').all(is_dns_label);
    is_name || text.parse::<std::net::IpAddr>().is_ok()
}

//! The API's answers to a tenant. The operator writes them, and `akash-ports` reads them.

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use super::resource::Phase;
use crate::akash::layout::{Protocol, is_dns_label};

/// The provider's attribute that gives the API's URL.
pub const URL_ATTRIBUTE: &str = "port-reservations";
/// Its attribute with the value `true`. A placement can require only an exact value.
pub const PROMISES_ATTRIBUTE: &str = "port-promises";

/// A provider's promise. Only `proposed_ports` is sure to be in another implementation's answer.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Proposal {
    /// The n-th goes to the n-th entry of the SDL's plan.
    pub proposed_ports: Vec<u16>,
    /// Reserved while the bid is open, and then Allocated.
    pub state: Option<Phase>,
    /// When the ports are released, unless the bid wins or the manifest arrives first.
    pub expires_at: Option<Timestamp>,
    /// Where the ports are, if the provider says.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub host: Option<String>,
    /// Whether the provider offers it to new leases.
    #[serde(default)]
    pub passthrough: bool,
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

/// Whose API this is.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct About {
    /// Its address. `None` if it does not follow the chain.
    pub provider: Option<String>,
    /// Where its ports are, if it says.
    pub host: Option<String>,
    /// Whether it offers that to new leases.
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

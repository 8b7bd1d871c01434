//! The API's answers to a tenant. The operator writes them, and `akash-ports` reads them.

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use super::resource::Phase;
use crate::akash::layout::is_dns_label;

/// Only the ports are sure to be there in another implementation's answer.
#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Proposal {
    pub proposed_ports: Vec<u16>,
    pub state: Option<Phase>,
    pub expires_at: Option<Timestamp>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub host: Option<String>,
    /// Whether the provider offers it to new leases.
    #[serde(default)]
    pub passthrough: bool,
}

/// Whose API this is.
#[derive(Debug, Serialize, Deserialize)]
pub struct About {
    /// `None` if it does not follow the chain.
    pub provider: Option<String>,
    pub host: Option<String>,
    pub passthrough: bool,
}

/// The body of every error.
#[derive(Debug, Serialize, Deserialize)]
pub struct Problem {
    pub reason: String,
    pub message: String,
}

/// Whether it is a hostname or an IP address, and nothing more.
pub fn is_host(text: &str) -> bool {
    let is_name = text.len() <= 253 && text.to_ascii_lowercase().split('.').all(is_dns_label);
    is_name || text.parse::<std::net::IpAddr>().is_ok()
}

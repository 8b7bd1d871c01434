//! The API's answer to a tenant. The operator writes it, and `akash-ports` reads it.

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
}

/// Whether it is a hostname or an IP address, and nothing more.
pub fn is_host(text: &str) -> bool {
    let is_name = text.len() <= 253 && text.to_ascii_lowercase().split('.').all(is_dns_label);
    is_name || text.parse::<std::net::IpAddr>().is_ok()
}

//! A provider's promise as `bids` and `show` print it.

use jiff::{SignedDuration, Timestamp};
use serde_json::{Value, json};

use super::plan::{entry_json, entry_text};
use crate::{akash::layout::Entry, contract::proposal::Proposal};

fn address(proposal: &Proposal, port: u16) -> String {
    match &proposal.host {
        Some(host) if host.contains(':') => format!("[{host}]:{port}"),
        Some(host) => format!("{host}:{port}"),
        None => port.to_string(),
    }
}

/// A line for each port: with `entries`, for each of those.
pub fn ports_text(proposal: &Proposal, entries: Option<&[Entry]>) -> Vec<[String; 2]> {
    let addresses = proposal.proposed_ports.iter().map(|port| address(proposal, *port));
    let name = |entry: &Entry| format!("{} {}", entry.target.service, entry_text(entry));
    match entries {
        Some(entries) => {
            entries.iter().zip(addresses).map(|(entry, address)| [name(entry), address]).collect()
        }
        None => addresses.zip(1..).map(|(address, n)| [format!("#{n}"), address]).collect(),
    }
}

pub fn time_left(proposal: &Proposal) -> String {
    let left = |expires: Timestamp| {
        SignedDuration::from_secs(expires.duration_since(Timestamp::now()).as_secs().max(0))
    };
    proposal.expires_at.map_or("-".into(), |expires| format!("{:#}", left(expires)))
}

pub fn json(proposal: &Proposal, entries: Option<&[Entry]>) -> Value {
    let mut ports: Vec<_> = match entries {
        Some(entries) => entries.iter().map(entry_json).collect(),
        None => vec![json!({}); proposal.proposed_ports.len()],
    };
    ports
        .iter_mut()
        .zip(&proposal.proposed_ports)
        .for_each(|(entry, port)| entry["port"] = json!(port));
    json!({"host": proposal.host, "state": proposal.state, "expiresAt": proposal.expires_at, "passthrough": proposal.passthrough, "ports": ports})
}

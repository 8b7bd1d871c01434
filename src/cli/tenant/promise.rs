//! A provider's promise as `bids` and `show` print it.

use jiff::{SignedDuration, Timestamp};
use serde_json::{Value, json};

use super::plan::{entry_json, entry_text};
use crate::{
    akash::layout::Entry,
    contract::{
        promise::is_consecutive,
        proposal::{Proposal, Route},
    },
};

fn address(proposal: &Proposal, port: u16) -> String {
    match &proposal.host {
        Some(host) if host.contains(':') => format!("[{host}]:{port}"),
        Some(host) => format!("{host}:{port}"),
        None => port.to_string(),
    }
}

/// `None` for a single port.
pub fn succession(Proposal { proposed_ports: ports, .. }: &Proposal) -> Option<&'static str> {
    (ports.len() > 1).then(|| if is_consecutive(ports) { "consecutive" } else { "NOT consecutive" })
}

/// The file's entries, less the second protocols that the provider says it does not give.
fn as_given(proposal: &Proposal, entries: Option<&[Entry]>) -> Option<Vec<Entry>> {
    let mut entries = entries?.to_vec();
    for (entry, port) in entries.iter_mut().zip(&proposal.proposed_ports) {
        entry.pair.take_if(|_| proposal.unpaired_ports.contains(port));
    }
    Some(entries)
}

/// One line for each route that the provider reports. If it reports none, one for each of
/// `entries`.
pub fn ports_text(proposal: &Proposal, entries: Option<&[Entry]>) -> Vec<[String; 2]> {
    let addresses = proposal.proposed_ports.iter().map(|port| address(proposal, *port));
    let name = |entry: &Entry| format!("{} {}", entry.target.service, entry_text(entry));
    let of_route = |Route { port, service, container_port, protocol }: &Route| {
        [format!("{service} {container_port}/{protocol}"), address(proposal, *port)]
    };
    match as_given(proposal, entries) {
        _ if !proposal.ports.is_empty() => proposal.ports.iter().map(of_route).collect(),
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

/// In the form of [`entry_json`]. A spare has no routes.
fn routes_json<'a>(mut routes: impl Iterator<Item = &'a Route>) -> Value {
    let end =
        |route: &Route| json!({"containerPort": route.container_port, "protocol": route.protocol});
    let Some(first) = routes.next() else { return json!({}) };
    let mut entry = end(first);
    entry["service"] = json!(first.service);
    routes.next().inspect(|second| entry["secondProtocol"] = end(second));
    entry
}

pub fn json(proposal: &Proposal, entries: Option<&[Entry]>) -> Value {
    let mut ports: Vec<_> = match as_given(proposal, entries) {
        Some(entries) if proposal.ports.is_empty() => entries.iter().map(entry_json).collect(),
        _ => vec![json!({}); proposal.proposed_ports.len()],
    };
    for (entry, port) in ports.iter_mut().zip(&proposal.proposed_ports) {
        // After an update the order of the file no longer says where a port leads.
        if !proposal.ports.is_empty() {
            *entry = routes_json(proposal.ports.iter().filter(|route| route.port == *port));
        }
        entry["port"] = json!(port);
    }
    json!({"host": proposal.host, "state": proposal.state, "expiresAt": proposal.expires_at, "passthrough": proposal.passthrough, "consecutive": is_consecutive(&proposal.proposed_ports), "ports": ports})
}

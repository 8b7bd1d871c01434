//! The variables that a lease's pod gets.

use std::net::IpAddr;

use serde::{Deserialize, Serialize};

use super::{grant::pair, request::Subject};
use crate::{
    akash::{layout::Entry, variables},
    contract::resource::Phase,
    model::{
        policy::Policy,
        slots::{Slot, port_of},
        state::BidState,
    },
    rules::{assigned::assigned, passthrough::Listening},
};

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Variables {
    pub ports: Vec<(String, u16)>,
    /// Nothing waits for these. Replicas of 0.2.0 give none.
    #[serde(default)]
    pub ips: Vec<(String, IpAddr)>,
    /// Every entry of the lease has a port.
    pub complete: bool,
}

pub fn variables(subject: &Subject, state: &BidState, policy: &Policy) -> Variables {
    if !subject.is_known(state) || state.content().is_none() {
        return Variables::default();
    }
    let slots = live_slots(state);
    // A Service is moved only to a port that the status has, so a pod is told of no other.
    let is_ours =
        |port| state.promises(port) || state.user_of(port).is_some() || state.is_landing(port);
    let with_port = |entry: &Entry| {
        let port = port_of(&slots, &entry.target).filter(|port| is_ours(*port))?;
        let pair = pair(entry, Some(port), state, policy);
        Some((Entry { target: entry.target.clone(), pair }, port))
    };
    let entries: Vec<_> = state.entries().iter().filter_map(with_port).collect();
    let complete = entries.len() == state.entries().len();
    let mut ports = variables::variables(&entries, &subject.service);
    ports.extend(
        Listening::of(state, &subject.service, policy)
            .into_iter()
            .flat_map(|one| one.variables(&entries)),
    );
    Variables { ports, ips: variables::ip_variables(&state.ips(), &subject.service), complete }
}

fn live_slots(state: &BidState) -> Vec<Slot> {
    let reservation = state.reservation().filter(|r| r.status.phase != Phase::Released);
    reservation.map(|reservation| assigned(reservation, state)).unwrap_or_default()
}

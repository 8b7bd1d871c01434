//! Who has each port of the range.

use std::collections::BTreeMap;

use serde::Serialize;

use crate::{
    model::{
        objects::{Role, Service},
        state::BidState,
    },
    world::{World, ledger::Ledger},
};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum PortState {
    Free,
    /// Promised, and in no lease's Service yet.
    Held,
    Leased,
    /// In a Service that is no lease's, or a pod's host port.
    Foreign,
}

impl PortState {
    pub const ALL: [Self; 4] = [Self::Free, Self::Held, Self::Leased, Self::Foreign];

    pub fn as_str(self) -> &'static str {
        match self {
            Self::Free => "free",
            Self::Held => "held",
            Self::Leased => "leased",
            Self::Foreign => "foreign",
        }
    }

    pub fn of(service: &Service) -> Self {
        match service.role {
            Role::Lease { .. } | Role::LeasedIp { .. } => Self::Leased,
            Role::Foreign => Self::Foreign,
        }
    }
}

pub fn pool(world: &World) -> BTreeMap<u16, PortState> {
    let ledger = world.ledger();
    let unused =
        |port| if ledger.is_on_a_host(port) { PortState::Foreign } else { PortState::Free };
    let mut pool: BTreeMap<_, _> =
        ledger.range().ports().map(|port| (port, unused(port))).collect();
    let claimed =
        world.states().flat_map(|(_, state)| state.claims()).map(|port| (port, PortState::Held));
    let used = world.services().flat_map(|service| {
        service.node_ports().into_iter().map(|port| (port, PortState::of(service)))
    });
    for (port, state) in claimed.chain(used) {
        pool.entry(port).and_modify(|old| *old = state);
    }
    pool
}

/// The ports of leases and open bids that lie outside the operator's range, as after a change of
/// the range.
pub fn outside<'a>(
    ledger: &Ledger,
    states: impl Iterator<Item = &'a BidState>,
) -> BTreeMap<u16, PortState> {
    let of_bid = |state: &BidState| {
        let held = state.claims().into_iter().map(|port| (port, PortState::Held));
        let live = state.services.iter().flat_map(|service| service.node_ports());
        Vec::from_iter(held.chain(live.map(|port| (port, PortState::Leased))))
    };
    states.flat_map(of_bid).filter(|(port, _)| !ledger.range().contains(*port)).collect()
}

pub fn counts(pool: &BTreeMap<u16, PortState>) -> [(PortState, usize); 4] {
    PortState::ALL.map(|state| (state, pool.values().filter(|other| **other == state).count()))
}

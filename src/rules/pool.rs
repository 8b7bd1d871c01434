//! Who has each port of the range.

use std::{collections::BTreeMap, sync::Arc};

use serde::Serialize;

use super::{
    facts::{BidState, Role, Service},
    range::PortRange,
};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum PortState {
    Free,
    /// Promised, and in no lease's Service yet.
    Held,
    Leased,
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
            Role::Hold { .. } => Self::Held,
            Role::Lease { .. } => Self::Leased,
            Role::Foreign => Self::Foreign,
        }
    }
}

pub fn pool<'a>(
    range: &PortRange,
    states: impl Iterator<Item = &'a BidState>,
    services: impl Iterator<Item = &'a Arc<Service>>,
) -> BTreeMap<u16, PortState> {
    let mut pool: BTreeMap<_, _> = range.ports().map(|port| (port, PortState::Free)).collect();
    let claimed = states.flat_map(BidState::claims).map(|port| (port, PortState::Held));
    let used = services.flat_map(|service| {
        service.node_ports().into_iter().map(|port| (port, PortState::of(service)))
    });
    for (port, state) in claimed.chain(used) {
        pool.entry(port).and_modify(|old| *old = state);
    }
    pool
}

pub fn counts(pool: &BTreeMap<u16, PortState>) -> [(PortState, usize); 4] {
    PortState::ALL.map(|state| (state, pool.values().filter(|other| **other == state).count()))
}

//! A world for tests, made of the rules' scenes.

use std::sync::Arc;

use super::World;
use crate::rules::{
    facts::{BidState, Role},
    fixtures::{at, service},
};

/// The range is both ours and the cluster's. A foreign Service has the ports `foreign`.
pub fn world(range: &str, states: impl IntoIterator<Item = BidState>, foreign: &[u16]) -> World {
    let mut world = World::new(range.parse().unwrap());
    world.set_cluster_range(range.parse().unwrap());
    world.now = at(0);
    let foreign = service("foreign", Role::Foreign, foreign.iter().map(|port| (1, 1, *port)));
    let mut services = vec![Arc::new(foreign)];
    for state in states {
        services.extend(state.services.iter().chain(&state.holds).cloned());
        world.remember(state.reservations[0].lease, |empty| *empty = state);
    }
    for (service, version) in services.into_iter().zip(1..) {
        world.ledger.take(&service.node_ports(), crate::rules::ledger::Use::Service);
        world.services.watched(
            &version.to_string(),
            version,
            super::store::State::Present(service),
        );
    }
    world
}

//! What becomes of a promised port that somebody else has, or was promised too.

use jiff::Timestamp;

use super::assigned::assigned;
use crate::{
    akash::id::LeaseName,
    model::{objects::Service, policy::Policy, slots::port_of, state::BidState, time::later},
    world::World,
};

/// A promised port that is not to be had at present.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Contest {
    /// Another lease's Service is about to be moved off it.
    Awaited,
    Lost,
}

/// Those of the bid's promised ports that it cannot have at present.
pub fn contested(
    world: &World,
    name: LeaseName,
    policy: &Policy,
    now: Timestamp,
) -> Vec<(u16, Contest)> {
    let judge = |port| {
        if !world.ledger().exists(port) {
            return Some((port, Contest::Lost));
        }
        let user = world
            .user_of(port)
            .map(|service| (&**service, service.lease().map(|lease| world.state(lease))));
        let others = world.states().filter(|(other, state)| *other != name && state.promises(port));
        let rivals = Rivals { user, promised: others.map(|(_, state)| state).collect() };
        Some((port, contest(port, world.state(name), &rivals, policy, now)?))
    };
    world.doubtful(name).filter_map(judge).collect()
}

/// Everyone else who has a part in one port.
struct Rivals<'a> {
    /// The Service that has it, and the state of its lease, if it is a lease's.
    pub user: Option<(&'a Service, Option<&'a BidState>)>,
    /// Only a late write of a deposed leader, or a restore, promises a port twice.
    pub promised: Vec<&'a BidState>,
}

/// `None` if the port is `own`'s all the same.
fn contest(
    port: u16,
    own: &BidState,
    rivals: &Rivals,
    policy: &Policy,
    now: Timestamp,
) -> Option<Contest> {
    let rank = |state: &BidState| (state.is_open(), state.reservation().map(|found| found.version));
    if rivals.promised.iter().any(|other| rank(other) < rank(own)) {
        return Some(Contest::Lost);
    }
    let (service, lease) = rivals.user?;
    let is_recent = now < later(service.changed, policy.repair_window);
    Some(if is_recent && lease.is_some_and(|lease| is_to_move(port, service, lease)) {
        Contest::Awaited
    } else {
        Contest::Lost
    })
}

/// Whether the Service was promised another port for the entry that is on this one.
fn is_to_move(port: u16, service: &Service, lease: &BidState) -> bool {
    let Some(reservation) = lease.reservation() else { return false };
    let slots = assigned(reservation, lease);
    let routes = service.routes().into_iter().filter(|(live, _)| *live == port);
    let mut meant = routes.filter_map(|(_, target)| port_of(&slots, &target));
    meant.any(|meant| meant != port && reservation.status.promised().any(|told| told == meant))
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use super::{Contest::*, *};
    use crate::{
        contract::resource::{Outcome, Phase},
        testing::scenes::{Scene, at, policy},
    };

    #[test]
    fn a_port_is_awaited_only_from_a_lease_that_is_about_to_be_repaired() {
        let web = &[("web", 1, 1)];
        let own = Scene::new(1).phase(Phase::Reserved, &[1]).state();
        let on_it = |scene: Scene| scene.nth(2).deployed(web).service(web, &[1]).state();
        let told = |port| on_it(Scene::new(1).phase(Phase::Reserved, &[port]));
        for (name, lease, now, expected) in [
            ("promised another", told(2), 599, Awaited),
            ("too late for its repair", told(2), 600, Lost),
            ("it has adopted the port", told(1), 0, Lost),
            ("promised none", on_it(Scene::new(1)), 0, Lost),
        ] {
            let rivals =
                Rivals { user: Some((&lease.services[0], Some(&lease))), promised: Vec::new() };
            assert_eq!(contest(1, &own, &rivals, &policy(), at(now)), Some(expected), "{name}");
        }
    }

    #[test]
    fn of_two_promises_a_leases_stands_and_else_the_earlier() {
        let told = |version, outcome: Option<Outcome>| {
            let scene = Scene::new(1).phase(Phase::Reserved, &[1]);
            let mut state = outcome.into_iter().fold(scene, Scene::outcome).state();
            Arc::make_mut(&mut state.reservations[0]).version = version;
            state
        };
        for [winner, loser] in
            [[told(1, None), told(2, None)], [told(2, Some(Outcome::Won)), told(1, None)]]
        {
            let against = |own, other| {
                contest(1, own, &Rivals { user: None, promised: vec![other] }, &policy(), at(0))
            };
            assert_eq!([against(&winner, &loser), against(&loser, &winner)], [None, Some(Lost)]);
        }
    }
}

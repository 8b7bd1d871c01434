//! What becomes of a promised port that somebody else has, or was promised too.

use std::{collections::HashSet, iter};

use jiff::Timestamp;

use super::assigned::assigned;
use crate::{
    akash::id::LeaseName,
    model::{objects::Service, policy::Policy, slots::port_of, state::BidState, time::later},
    world::{World, ledger::Ledger},
};

/// Why a bid cannot have a promised port at present.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Contest {
    /// Another lease's Service has the port, and a repair is about to move that Service off it.
    Awaited,
    /// A Service in a lease's namespace has the port, and keeps it.
    LostToALease,
    Lost,
}

/// Whether a lease's write is about to take one of this open bid's ports.
pub fn gives_way(state: &BidState, ledger: &Ledger, now: Timestamp) -> bool {
    let mut promised = state.reservation().into_iter().flat_map(|found| found.status.promised());
    state.is_open() && promised.any(|port| ledger.is_preempted(port, now))
}

/// Those of the bid's promised ports that it cannot have at present.
pub fn contested(
    world: &World,
    name: LeaseName,
    policy: &Policy,
    now: Timestamp,
) -> Vec<(u16, Contest)> {
    let next_move = |port| {
        let service = world.user_of(port)?;
        destination(port, service, world.state(service.lease()?))
    };
    let judge = |port| {
        if !world.ledger().exists(port) {
            return Some((port, Contest::Lost));
        }
        let user = world
            .user_of(port)
            .map(|service| (&**service, service.lease().map(|lease| world.state(lease))));
        let others = world.states().filter(|(other, state)| *other != name && state.promises(port));
        let promised = others.map(|(_, state)| state).collect();
        let rivals = Rivals { user, promised, is_deadlocked: is_in_a_cycle(port, next_move) };
        Some((port, contest(port, world.state(name), &rivals, policy, now)?))
    };
    world.doubtful(name).filter_map(judge).collect()
}

/// Everyone else who uses one port, or was promised it.
struct Rivals<'a> {
    /// The Service that has the port, and the state of that Service's lease, if any.
    pub user: Option<(&'a Service, Option<&'a BidState>)>,
    /// The other bids that are promised the port. Only a late write of a deposed leader, or a
    /// restore, promises a port twice.
    pub promised: Vec<&'a BidState>,
    /// The Service's repair waits for other repairs, which in turn wait for this port.
    pub is_deadlocked: bool,
}

/// `None` if `own` keeps the port despite its rivals.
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
    let is_to_move = lease.is_some_and(|lease| destination(port, service, lease).is_some());
    Some(if is_recent && is_to_move && !rivals.is_deadlocked {
        Contest::Awaited
    } else if LeaseName::parse(&service.namespace).is_some() {
        Contest::LostToALease
    } else {
        Contest::Lost
    })
}

/// The other port that the Service's entry on `port` was promised, and to which a repair will move
/// that entry.
fn destination(port: u16, service: &Service, lease: &BidState) -> Option<u16> {
    let reservation = lease.reservation()?;
    let slots = assigned(reservation, lease);
    let routes = service.routes().into_iter().filter(|(live, _)| *live == port);
    let mut meant = routes.filter_map(|(_, target)| port_of(&slots, &target));
    meant.find(|meant| *meant != port && reservation.status.promised().any(|told| told == *meant))
}

/// Whether the moves that begin at `port` lead back to it. No write can move the ports of two
/// leases at once, so none of those moves can be the first.
fn is_in_a_cycle(port: u16, next_move: impl Fn(u16) -> Option<u16>) -> bool {
    let mut seen = HashSet::new();
    let moves = iter::successors(next_move(port), |from| next_move(*from));
    moves.take_while(|to| seen.insert(*to)).any(|to| to == port)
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
            let user = Some((&*lease.services[0], Some(&lease)));
            let rivals = Rivals { user, promised: Vec::new(), is_deadlocked: false };
            assert_eq!(contest(1, &own, &rivals, &policy(), at(now)), Some(expected), "{name}");
        }
    }

    #[test]
    fn only_moves_that_lead_back_to_the_port_are_its_cycle() {
        for (name, moves, expected) in [
            ("no move", &[][..], false),
            ("a chain", &[(1, 2), (2, 3)], false),
            ("a swap", &[(1, 2), (2, 1)], true),
            ("three leases", &[(1, 2), (2, 3), (3, 1)], true),
            ("a chain into a cycle of others", &[(1, 2), (2, 3), (3, 2)], false),
        ] {
            let next_move = |port| moves.iter().find(|(from, _)| *from == port).map(|(_, to)| *to);
            assert_eq!(is_in_a_cycle(1, next_move), expected, "{name}");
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
                let rivals = Rivals { user: None, promised: vec![other], is_deadlocked: false };
                contest(1, own, &rivals, &policy(), at(0))
            };
            assert_eq!([against(&winner, &loser), against(&loser, &winner)], [None, Some(Lost)]);
        }
    }
}

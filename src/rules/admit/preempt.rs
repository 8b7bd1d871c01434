//! Which open bids give up their ports, when a lease's Service needs more than the cluster has free.

use std::cmp::Reverse;

use crate::{akash::id::LeaseName, model::state::BidState};

/// An open bid, and those of its ports that the lease could use.
type Victim = (LeaseName, Vec<u16>);

/// The newest open bids that together have at least `short` `usable` ports, leaving out any bid
/// whose ports are not needed. If all open bids together have fewer, all are returned, and the
/// caller looks elsewhere for the rest.
pub fn victims<'a>(
    states: impl Iterator<Item = (LeaseName, &'a BidState)>,
    short: usize,
    usable: impl Fn(&u16) -> bool,
    gives_way: impl Fn(&BidState) -> bool,
) -> Vec<Victim> {
    let mut chosen = Vec::new();
    let mut freed = 0;
    for (name, ports) in newest_first(states, usable, gives_way) {
        if freed >= short {
            break;
        }
        freed += ports.len();
        chosen.push((name, ports));
    }
    let mut surplus = freed.saturating_sub(short);

    // The last bid chosen may be so large that some of the newer bids can be spared.
    let mut needed = Vec::new();
    for (name, ports) in chosen.into_iter().rev() {
        match surplus.checked_sub(ports.len()) {
            Some(left) => surplus = left,
            None => needed.push((name, ports)),
        }
    }
    needed
}

/// The open bids, newest first. A bid that is already being preempted comes before all others,
/// because it has nothing more to lose.
fn newest_first<'a>(
    states: impl Iterator<Item = (LeaseName, &'a BidState)>,
    usable: impl Fn(&u16) -> bool,
    gives_way: impl Fn(&BidState) -> bool,
) -> Vec<Victim> {
    let mut bids = Vec::new();
    for (name, state) in states.filter(|(_, state)| state.is_open()) {
        let Some(reservation) = state.reservation() else { continue };
        let order = Reverse((gives_way(state), reservation.created, reservation.arrival));
        bids.push((order, (name, Vec::from_iter(reservation.status.promised().filter(&usable)))));
    }
    bids.sort_unstable();
    bids.into_iter().map(|(_, bid)| bid).filter(|(_, ports)| !ports.is_empty()).collect()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{
        akash::id::tests::bid,
        contract::resource::{Outcome, Phase},
        testing::scenes::Scene,
    };

    fn promised(count: u16) -> Scene {
        let ports = Vec::from_iter(1..=count);
        Scene::new(count).phase(Phase::Reserved, &ports)
    }

    #[test]
    fn the_newest_open_bids_give_way_and_no_more_than_will_do() {
        let scenes = [
            promised(2),
            promised(5),
            promised(1),
            promised(1),
            promised(9).outcome(Outcome::Won),
            promised(9).manifest(&[("web", 1, 1)]),
        ];
        let states: Vec<_> =
            scenes.into_iter().zip(1..).map(|(scene, n)| scene.nth(n).state()).collect();
        let cases: [(usize, &[u64]); 7] = [
            (0, &[]),
            (1, &[4]),
            (2, &[3, 4]),
            (3, &[2]),
            (6, &[2, 4]),
            (9, &[1, 2, 3, 4]),
            (10, &[1, 2, 3, 4]),
        ];
        for (short, expected) in cases {
            let found = victims(
                states.iter().map(|state| (state.reservations[0].lease, state)),
                short,
                |_| true,
                |_| false,
            );
            assert_eq!(
                Vec::from_iter(found.into_iter().map(|(name, _)| name)),
                Vec::from_iter(expected.iter().map(|n| bid(*n).lease_name())),
                "{short}"
            );
        }
    }
}

//! Which open bids give up their ports, when a lease's Service needs more than the cluster has free.

use std::cmp::Reverse;

use crate::{akash::id::LeaseName, model::state::BidState};

/// The newest bids that together have `short` ports that are `usable`, each with those ports, and
/// without any bid that the others can do without. None if all of them would not be enough.
pub fn victims<'a>(
    states: impl Iterator<Item = (LeaseName, &'a BidState)>,
    short: usize,
    usable: impl Fn(&u16) -> bool,
) -> Vec<(LeaseName, Vec<u16>)> {
    let bid = |(name, state): (LeaseName, &BidState)| {
        let reservation = state.reservation().filter(|_| state.is_open())?;
        let ports = Vec::from_iter(reservation.status.promised().filter(&usable));
        // One that gives way already has nothing more to lose.
        let order = Reverse((state.gives_way(), reservation.created, reservation.arrival));
        (!ports.is_empty()).then_some((order, name, ports))
    };
    let mut candidates: Vec<_> = states.filter_map(bid).collect();
    candidates.sort_unstable();

    let (mut chosen, mut freed) = (Vec::new(), 0);
    for (_, name, ports) in candidates {
        if freed < short {
            freed += ports.len();
            chosen.push((name, ports));
        }
    }
    if freed < short {
        return Vec::new();
    }
    // The last one may be so large that some of the newer ones can be spared.
    chosen.reverse();
    chosen.retain(|(_, ports)| {
        let is_spared = freed - ports.len() >= short;
        if is_spared {
            freed -= ports.len();
        }
        !is_spared
    });
    chosen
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
            (10, &[]),
        ];
        for (short, expected) in cases {
            let found = victims(
                states.iter().map(|state| (state.reservations[0].lease, state)),
                short,
                |_| true,
            );
            assert_eq!(
                Vec::from_iter(found.into_iter().map(|(name, _)| name)),
                Vec::from_iter(expected.iter().map(|n| bid(*n).lease_name())),
                "{short}"
            );
        }
    }
}
